"""Three sample files, saved again as people and other programs save them."""

import csv
import gzip
import re
import sys
from collections import UserList
from functools import cache

import numpy as np
import pandas as pd
import pytest

from bayesms import EventHistory, datasets
from tests.data.helpers import assert_same, noted, refusal, rows_of

SAMPLES = {
    "sir.cont": (EventHistory.from_transitions, {}),
    "fourD": (EventHistory.from_subjects, {}),
    "los.data": (
        EventHistory.from_wide,
        {
            "id": "adm_id",
            "exit": "cens",
            "time": {f"{a}->{b}": f"j_{a}{b}" for a, b in ("01", "02", "03", "12", "13")},
        },
    ),
}


@cache
def sample(name):
    """The first 40 subjects, with an accent and with missing values."""
    frame = pd.read_csv(datasets.path(name)).rename(columns=lambda c: c.replace(".", "_"))
    frame = frame[frame.iloc[:, 0].isin(frame.iloc[:, 0].unique()[:40])]
    number = frame.iloc[:, 0]
    frame = frame.assign(site=np.where(number % 2, "Zürich", "Besançon"))
    return frame.assign(bmi=(number % 9 + 20.25).where(number % 5 > 0))


def load(name, source):
    read, keywords = SAMPLES[name]
    return read(source, **keywords)


@cache
def clean(name):
    return load(name, sample(name))


def text(frame, **keywords):
    return frame.to_csv(index=False, lineterminator="\n", **keywords)


def other_headers(frame):
    names = ("site", "bmi", "age", "sex", "medication", "treated")
    return frame.rename(columns=lambda c: f" {c if c in names else c.upper().replace('_', ' ')} ")


def mixed_states(frame):
    def spelt(column):
        forms = np.resize(["{}", "{}.0", '"{}"'], len(column))
        return [f.format(v) if v != "cens" else v for f, v in zip(forms, column, strict=True)]

    columns = {c: spelt(frame[c]) for c in ("from", "to", "status") if c in frame}
    return text(frame.assign(**columns), quoting=csv.QUOTE_NONE, quotechar="'")


TEXTS = {
    "plain": text,
    "semicolons": lambda f: text(f, sep=";"),
    "decimal comma": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal comma": lambda f: text(f, decimal=","),
    "tabs": lambda f: text(f, sep="\t"),
    "tabs and decimal comma": lambda f: text(f, sep="\t", decimal=","),
    "bars": lambda f: text(f, sep="|"),
    "spaces": lambda f: text(f, sep=" ", na_rep="NA"),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "padded cells": lambda f: text(f).replace(",", " , "),
    "Windows line ends": lambda f: text(f).replace("\n", "\r\n"),
    "old Mac line ends": lambda f: text(f).replace("\n", "\r"),
    "title": lambda f: 'Study 12, "wave 2\nExported: 2024-01-31; by id\n\n' + text(f),
    "separator line": lambda f: "sep=;\n" + text(f, sep=";"),
    "empty rows": lambda f: text(f).replace("\n", "\n\n,,,\n  \n", 3) + ",,,,\n\n",
    "empty last column": lambda f: text(f).replace("\n", ",\n"),
    "other headers": lambda f: text(other_headers(f)),
    "NA": lambda f: text(f, na_rep="NA"),
    "full stop": lambda f: text(f, na_rep=".", sep=";", decimal=","),
    "1, 1.0 and quoted 1": mixed_states,
    "ids like 12.0": lambda f: text(f.astype({f.columns[0]: float})),
    "decomposed accents": lambda f: text(f).replace("ü", "u\u0308"),
}
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"]


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("way", [*TEXTS, *ENCODINGS, "gzip"])
def test_a_text_file_saved_in_another_way_gives_the_same_history(name, way, tmp_path):
    content = TEXTS.get(way, text)(sample(name)).encode(way if way in ENCODINGS else "utf-8")
    (tmp_path / "data.CSV").write_bytes(gzip.compress(content) if way == "gzip" else content)
    assert_same(load(name, tmp_path / "data.CSV"), clean(name))


def save(frame, path, **keywords):
    if path.suffix == ".csv":
        frame.to_csv(path, index=False, sep=";")
    elif path.suffix == ".xlsx":
        frame.to_excel(path, index=False, startrow=2, startcol=1)
    elif path.suffix == ".parquet":
        frame.to_parquet(path)
    elif path.suffix in (".rds", ".rda"):
        rdata = pytest.importorskip("rdata")
        frame = frame.astype({c: object for c in frame if frame[c].dtype.kind == "O"})
        write = rdata.write_rds if path.suffix == ".rds" else rdata.write_rda
        write(path, frame if path.suffix == ".rds" else {"study": frame})
    else:
        kind = {".xpt": "xport"}.get(path.suffix, path.suffix[1:])
        write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
        write(frame, path, **keywords)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".rds", ".rda", ".dta", ".sav", ".xpt"])
def test_another_programs_file_gives_the_same_history(name, suffix, tmp_path):
    frame, keywords, path = sample(name), {}, tmp_path / f"data{suffix}"
    if suffix in (".dta", ".sav", ".xpt"):
        # These programs have no infinity, and SPSS reserves the word "to".
        frame = frame.replace(np.inf, np.nan).rename(columns={"to": "next"})
        keywords = {"to_state": "next"} if "next" in frame else {}
    save(frame, path)
    read, usual = SAMPLES[name]
    assert_same(read(path, **usual, **keywords), clean(name))
    path.write_bytes(path.read_bytes()[:-200])
    assert "cannot be read as" in refusal(read, path, **usual, **keywords)


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_value_labels_name_states_and_levels(suffix, tmp_path):
    path = tmp_path / f"data{suffix}"
    frame = pd.DataFrame({"time": [3, 5, 8], "status": [0, 1, 2], "stage": [2, 1, 2]})
    labels = {
        "status": {0: "alive", 1: "relapse", 2: "death"},
        "stage": {1: "low", 2: "high"},
        "age": {999: "unknown"},
    }
    save(frame.assign(age=[61, 999, 70]), path, variable_value_labels=labels)
    for censored in (None, 0, "alive"):
        history = EventHistory.from_subjects(path, censored=censored)
        assert history.stays["to"].tolist() == ["cens", "relapse", "death"]
        assert history.states == ("start", "death", "relapse")
    assert history.stays["stage"].cat.categories.tolist() == ["low", "high"]
    assert noted(history, '999 is "unknown"')


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet", ".dta", ".sav"])
def test_dates_in_another_programs_file(suffix, tmp_path):
    days = pd.to_datetime(["2020-01-02", "2020-02-01"])
    frame = pd.DataFrame({"admitted": days[0], "time": days[1:], "status": 1})
    save(frame, tmp_path / f"data{suffix}")
    read = EventHistory.from_subjects
    assert read(tmp_path / f"data{suffix}", origin="admitted", censored=[]).end == 30


def test_r_dates_labels_and_long_integers(tmp_path):
    to_r = pytest.importorskip("rdata.conversion.to_r")
    from rdata import write_rds

    class Pair(UserList):
        """The values and the attributes of an R object."""

    labels = Pair([np.array([1.0, 2.0]), {"names": np.array(["M", "F"])}])
    columns = {
        "id": (np.array([10**12, 5]).view(float), {"class": "integer64"}),
        "admitted": (np.array([18262.0, 18263.0]), {"class": "Date"}),
        "time": (np.array([18265.0, 18264.5]) * 86400, {"class": np.array(["POSIXct", "POSIXt"])}),
        "status": (np.array([1.0, 0.0]), {}),
        "sex": (np.array([2.0, 1.0]), {"labels": labels, "class": "haven_labelled"}),
    }
    attributes = {"names": np.array(list(columns)), "class": "data.frame"}
    frame = (list(columns.values()), attributes | {"row.names": np.array([1, 2], dtype=np.int32)})

    def r_object(pair, converter):
        values, attributes = pair
        if isinstance(values, list):
            kind, values = to_r.RObjectType.VEC, [r_object(column, converter) for column in values]
        else:
            kind = to_r.RObjectType.REAL
        converted = converter.convert_to_r_attributes(attributes) if attributes else None
        is_object = "class" in attributes
        return to_r.build_r_object(kind, value=values, attributes=converted, is_object=is_object)

    write_rds(tmp_path / "data.rds", Pair(frame), constructor_dict={Pair: r_object})
    history = EventHistory.from_subjects(tmp_path / "data.rds", origin="admitted")
    assert rows_of(history) == [(5, "0", "cens", 0, 1.5), (10**12, "0", "1", 0, 3)]
    assert history.stays["sex"].tolist() == ["M", "F"]


def test_a_workbook_with_two_likely_sheets_asks_which(tmp_path):
    path = tmp_path / "book.xlsx"
    for second, cause in (
        (pd.DataFrame({"read me": ["x"]}), None),
        (sample("fourD")[:9], "sheet="),
    ):
        with pd.ExcelWriter(path) as book:
            second.to_excel(book, sheet_name="first", index=False)
            sample("fourD").to_excel(book, sheet_name="all", index=False)
        if cause:
            assert cause in refusal(EventHistory.from_subjects, path)
        history = EventHistory.from_subjects(path, sheet="all" if cause else None)
        assert history.n_subjects == 40


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    (tmp_path / "data.dta").touch()
    assert "bayesms[files]" in refusal(EventHistory.from_stays, tmp_path / "data.dta")


@pytest.fixture
def read_text(tmp_path):
    def read(content, **keywords):
        (tmp_path / "f.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return EventHistory.from_subjects(tmp_path / "f.csv", **keywords)

    return read


@pytest.mark.parametrize(
    ("content", "as_point", "as_comma"),
    [
        ("time;status\n1.234;1\n56;0\n", 1.234, 1234),
        ('time,status\n"1,234",1\n56,0\n', 1234, 1.234),
    ],
)
def test_a_mark_that_may_be_decimal_or_thousands_is_asked_about(
    read_text, content, as_point, as_comma
):
    assert re.search(r"line 2.*decimal=", refusal(read_text, content))
    assert read_text(content, decimal=".").arrays.exit[0] == as_point
    assert read_text(content, decimal=",").arrays.exit[0] == as_comma


def test_other_cells_settle_which_mark_is_decimal(read_text):
    assert read_text("time;status;bmi\n1.234;1;22,5\n56;0;1 020,5\n").end == 1234
    assert read_text('time,status\n"1,234",1\n5.5,0\n').end == 1234
    assert "one decimal mark" in refusal(read_text, "time;status\n1,5;1\n2.5;0\n")


@pytest.mark.parametrize(
    ("word", "encoding"), [("Москва", "cp1251"), ("Zürich", "mac_roman"), ("東京", "shift_jis")]
)
def test_an_unmarked_code_page_is_asked_about(read_text, word, encoding):
    content = f"time,status,site\n1,1,{word}\n2,0,x\n".encode(encoding)
    assert f'"{word}" in {encoding}' in refusal(read_text, content)
    assert read_text(content, encoding=encoding).stays["site"][0] == word


def test_what_was_skipped_or_assumed_is_noted(read_text):
    history = read_text("Title\ntime;status;site\n1,5;1;Zürich\n\n2;0;x\n".encode("cp1252"))
    for note in ("Western European", "1 line above the header", "1 empty row", "decimal comma"):
        assert noted(history, note)


def test_a_word_among_numbers_is_pointed_out(read_text):
    content = "time,status,age\n1,1,61\n2,0,unknown\n3,1,70\n"
    assert noted(read_text(content), '"age" is kept as text', 'line 3: "unknown"')
    ages = read_text(content, missing_values=["unknown"]).stays["age"]
    np.testing.assert_array_equal(ages, [61, np.nan, 70])


def test_levels_that_differ_only_in_spelling_are_pointed_out(read_text):
    assert noted(read_text("time,status,sex\n1,1,F\n2,0,f\n"), '"F", "f"', "different levels")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".dta"])
def test_a_numeric_code_for_missing_values_holds_for_any_source(suffix, tmp_path):
    frame = pd.DataFrame({"time": [1, 2], "status": [1, 0], "age": [-99, 60.5]})
    path = tmp_path / f"data{suffix}"
    save(frame, path)
    for source in (path, frame):
        ages = EventHistory.from_subjects(source, missing_values=[-99]).stays["age"]
        np.testing.assert_array_equal(ages, [np.nan, 60.5])
    assert frame["age"][0] == -99


def test_lines_are_counted_through_titles_empty_rows_and_broken_cells(read_text):
    content = 'Title\n\ntime,status,remark\n1,1,"two\nlines"\n\n2,0,\n-3,1,\n'
    assert "line 8" in refusal(read_text, content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,status\n", "no rows"),
        ("time,status,age\n1,1,60\n2,0\n", "Line 3 has 2 cells"),
        ("time,status\n1,5,1\n2,5,0\n", "Line 2 has 3 cells"),
        ("time,status\n" + "1,0\n" * 2500 + "2,5,1\n", "Line 2502 has 3 cells"),
        ('time,status,x\n1,1,"a\n2,0,b\n3,1,"c\n4,0,d\n', "opens on line 2"),
        ("time,status" + "," * 20_000 + "\n1,0" * 3000, "One line has 20,002 cells"),
        ('time,status,x\n1,1,a\n2,0,"b\n', "opens on line 3"),
        ("time,status,age,age\n1,1,2,3\n", '"age" occurs more than once'),
        ("Time,TIME,status\n1,1,1\n", "Give the exact name"),
        ("time,status\ndays,code\n1,0\n", "rows of units"),
        ("id,time,status\n1,2,1\n2,3,0\nTotal,5,1\n", "sum up the others"),
        ("time,status,x\n1,1,äöü\n".encode() + b"2,0,\xe9\n", "not valid utf-8 (line 3)"),
        (b"PK\x03\x04\0\0\xff", "not text"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_file_that_could_be_misread_is_refused(read_text, content, cause):
    assert cause in refusal(read_text, content)


def test_full_width_digits_are_digits(read_text):
    wide = {code: code + 0xFEE0 for code in b"0123456789./"}
    stays = read_text(
        f"time,status,age\n{'1.5'.translate(wide)},1,{'61'.translate(wide)}\n2,0,7"
    ).stays
    assert (stays["exit"].tolist(), stays["age"].tolist()) == ([1.5, 2], [61, 7])
    dated = f"time,status\n{'2020/1/3'.translate(wide)},1\n2020/1/4,0\n2020/1/5,0"
    assert read_text(dated, origin="2020-01-01").stays["exit"].tolist() == [2, 3, 4]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".dta"])
def test_a_locked_file_is_not_called_damaged(suffix, tmp_path, monkeypatch):
    def locked(*_):
        raise PermissionError(13, "Permission denied")

    save(sample("fourD"), path := tmp_path / f"data{suffix}")
    monkeypatch.setattr(type(path), "open", locked)
    assert "Close any program" in refusal(EventHistory.from_subjects, path)


def test_a_missing_file_gets_a_suggestion(read_text, tmp_path):
    assert rows_of(read_text("time,status\n1,1\n2,0\n"))[0] == (1, "0", "1", 0, 1)
    assert 'Did you mean "f.csv"' in refusal(EventHistory.from_stays, tmp_path / "ff.csv")
    assert "is a folder" in refusal(EventHistory.from_stays, tmp_path)
