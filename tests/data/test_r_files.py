"""Files that R itself wrote, with `saved/make.R`."""

import lzma
from pathlib import Path

import numpy as np
import pytest

from bayesms import BayesmsWarning, EventHistory
from bayesms.data.files import Request, open_table
from tests.data.helpers import noted, refusal

SAVED = Path(__file__).parent / "saved"
WORKSPACE = SAVED / "workspace.RData"
TIMES = [10, 20, 30, 40]
subjects = EventHistory.from_subjects


def test_matrices_and_nested_tables_become_columns():
    history = subjects(WORKSPACE, sheet="matrices")
    stays = history.stays
    assert stays["z"].tolist() == [-1, -0.5, 0, 1.5]
    assert (stays["m.1"].tolist(), stays["m.2"].tolist()) == ([1, 2, 3, 4], [5, 6, 7, 8])
    np.testing.assert_array_equal(stays["lab.na"], [140, 141, np.nan, 139])
    assert stays["doses"].fillna("").tolist() == ["1", "1, 2", "", "none"]
    assert stays["grade"].cat.ordered
    assert stays["grade"].cat.codes.tolist() == [1, -1, 0, 0]
    assert noted(history, '"visit"', "not right-censored")


def test_a_surv_column_gives_the_time_and_the_status():
    named = subjects(WORKSPACE, sheet="matrices", time="y.time", status="y.status")
    assert named.stays["exit"].tolist() == TIMES
    assert named.stays["to"].tolist() == ["1", "cens", "1", "1"]
    alone = subjects(WORKSPACE, sheet="only_surv")
    assert alone.stays["exit"].tolist() == TIMES
    assert alone.stays["to"].tolist() == ["death", "cens", "relapse", "death"]


@pytest.mark.parametrize("origin", ["start", "local_start"])
@pytest.mark.parametrize("time", ["local_end", "fields"])
def test_local_midnights_are_dates_although_their_zone_is_not_saved(origin, time):
    history = subjects(WORKSPACE, sheet="dated", time=time, origin=origin)
    assert history.stays["exit"].tolist() == TIMES


def test_a_difftime_has_its_unit():
    assert subjects(WORKSPACE, sheet="dated", time="length").stays["exit"].tolist() == TIMES


def test_times_of_day_count_the_hours_that_passed():
    history = subjects(WORKSPACE, sheet="timed", time="left", origin="admitted", unit="hours")
    assert history.stays["exit"].tolist() == TIMES


def test_local_times_of_day_beside_a_plain_date_get_a_warning():
    with pytest.warns(BayesmsWarning, match="taken as UTC"):
        subjects(WORKSPACE, sheet="timed", time="unzoned", origin="2021-03-27")


def test_codes_that_haven_declares_missing_are_missing():
    stays = subjects(WORKSPACE, sheet="coded", time="last", status="died").stays
    np.testing.assert_array_equal(stays["age"], [61, np.nan, np.nan, 70])
    assert stays["sex"].cat.categories.tolist() == ["male", "female"]
    assert stays["sex"].cat.codes.tolist() == [1, 0, -1, 0]
    assert stays["to"].tolist() == ["dead", "cens", "dead", "dead"]
    table = open_table(WORKSPACE, Request(options={"sheet": "coded"}))
    assert table.declared_missing["relapse"].to_dict() == {1: "99"}
    assert table.declared_missing["tagged"].to_dict() == {1: ".b"}
    assert table.value_labels["died"] == {0: "alive", 1: "dead"}


def test_a_western_code_page_is_recognised():
    history = subjects(SAVED / "cp1252.rds")
    assert history.stays["site"][0] == history.stays["centre"][0] == "Zürich"
    assert noted(history, "Western European")


def test_another_code_page_is_asked_for_unless_the_file_names_it(tmp_path):
    path, word = SAVED / "cp1251.rds", "Москва"
    assert f'"{word}" in cp1251' in refusal(subjects, path)
    assert "another encoding=" in refusal(subjects, path, encoding="utf-8")
    assert subjects(path, encoding="cp1251").stays["centre"][0] == word
    content = lzma.decompress(path.read_bytes()).replace(b"\x05UTF-8", b"\x06CP1251")
    (tmp_path / "windows.rds").write_bytes(content)
    assert subjects(tmp_path / "windows.rds").stays["site"][0] == word


def test_a_vast_sequence_is_not_written_out():
    assert "100 MB" in refusal(subjects, SAVED / "sequence.rds")
