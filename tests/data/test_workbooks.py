"""Workbooks: typed cells, cells without a value, stray cells and damaged sheets."""

import datetime
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from bayesms import BayesmsWarning, EventHistory
from bayesms.data.files import Request, open_table
from tests.data.helpers import noted, refusal

subjects = EventHistory.from_subjects
KINDS = ["xlsx", "xls", "xlsb", "ods"]
CODES = {"#DIV/0!": 7, "#VALUE!": 15, "#REF!": 23, "#N/A": 42}
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def edited(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return zipped(path, members | {member: change(members[member])})


def write_xlsx(path, cells):
    book = openpyxl.Workbook()
    for (row, column), value in cells.items():
        book.active.cell(row + 1, column + 1, value)
    book.create_sheet("Remarks")["A1"] = "checked"
    book.save(path)


def write_xls(path, cells):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet")
    for (row, column), value in cells.items():
        if value in CODES:
            sheet.row(row).set_cell_error(column, CODES[value])
        elif isinstance(value, datetime.date):
            sheet.write(row, column, value, xlwt.easyxf(num_format_str="yyyy-mm-dd"))
        elif isinstance(value, datetime.timedelta):
            days = value / datetime.timedelta(1)
            sheet.write(row, column, days, xlwt.easyxf(num_format_str="[h]:mm"))
        else:
            sheet.write(row, column, value)
    book.save(path)


def write_xlsb(path, cells):
    def record(kind, content=b""):
        head = bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7])
        return head + bytes([len(content)]) + content

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    sheet = record(129) + record(148, bytes(16)) + record(145)
    for (row, column), value in cells.items():
        place = struct.pack("<II", column, 0)
        sheet += record(0, struct.pack("<I", row) + bytes(13))
        if value in CODES:
            sheet += record(3, place + bytes([CODES[value]]))
        elif isinstance(value, str):
            sheet += record(6, place + wide(value))
        else:
            sheet += record(5, place + struct.pack("<d", value))
    book = record(156, bytes(8) + wide("rId1") + wide("Sheet")) + record(144) + record(132)
    link = '<Relationships><Relationship {} Target="{}" Type="{}/{}"/></Relationships>'.format
    members = {
        "_rels/.rels": link('Id="rId1"', "xl/workbook.bin", RELATIONS, "officeDocument"),
        "xl/workbook.bin": book,
        "xl/_rels/workbook.bin.rels": link('Id="rId1"', "worksheets/1.bin", RELATIONS, "worksheet"),
        "xl/worksheets/1.bin": sheet + record(146),
    }
    zipped(path, members)


def write_ods(path, cells):
    def cell(value):
        if value in CODES:
            kind = 'table:formula="of:=1/0" office:value-type="string" office:string-value="" '
            kind += 'calcext:value-type="error"'
        elif isinstance(value, str):
            kind = 'office:value-type="string"'
        else:
            kind = f'office:value-type="float" office:value="{value}"'
        return f"<table:table-cell {kind}><text:p>{value}</text:p></table:table-cell>"

    def gap(element, unit, count):
        return f'<table:table-{element} table:number-{unit}-repeated="{count}">' * (count > 0)

    rows, last_row = "", -1
    for row in sorted({row for row, _ in cells}):
        if empty := gap("row", "rows", row - last_row - 1):
            rows += f"{empty}<table:table-cell/></table:table-row>"
        rows, last_row, last = rows + "<table:table-row>", row, -1
        for column in sorted(column for own, column in cells if own == row):
            empty = gap("cell", "columns", column - last - 1)
            rows += empty + "</table:table-cell>" * bool(empty) + cell(cells[row, column])
            last = column
        rows += "</table:table-row>"
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f'<book><table:table table:name="Sheet">{rows}</table:table></book>',
    }
    zipped(path, members)


@pytest.fixture
def workbook(tmp_path):
    def save(kind="xlsx", stray=None, **columns):
        columns = {"time": [1, 2, 3], "status": [1, 0, 1]} | columns
        rows = [list(columns), *zip(*columns.values(), strict=True)]
        cells = {
            (r, c): v for r, row in enumerate(rows) for c, v in enumerate(row) if v is not None
        }
        path = tmp_path / f"study.{kind}"
        globals()[f"write_{kind}"](path, cells | ({stray: "x"} if stray else {}))
        return path

    return save


def relapses(path, **keywords):
    times = {"ill": "relapse", "dead": "time"}
    history = EventHistory.from_wide(path, time=times, status={"dead": "status"}, **keywords)
    return (history.stays["to"] == "ill").sum()


@pytest.mark.parametrize("kind", KINDS)
def test_a_number_stays_the_number_that_it_is(workbook, kind):
    path = workbook(kind, creatinine=[1.234, 2.125, "0,95"], dose=[1.234, 0.1 + 0.7, 1e-7])
    for decimal in (None, ","):
        stays = subjects(path, decimal=decimal).stays
        assert stays["creatinine"].tolist() == [1.234, 2.125, 0.95]
        assert stays["dose"].tolist() == [1.234, pytest.approx(0.8, rel=1e-15), 1e-7]


def test_text_beside_numbers_is_not_guessed_at(workbook):
    assert "decimal=" in refusal(subjects, workbook(dose=[1.5, "1,234", 2]))
    stays = subjects(workbook(bmi=[20.5, 21, 22], drugs=[1, "1,2", "2,3"])).stays
    assert stays["drugs"].tolist() == ["1", "1,2", "2,3"]
    stays = subjects(workbook(bmi=[20.5, 21, 22], time=[1, "1,2", 3])).stays
    assert stays["exit"].tolist() == [1, 1.2, 3]
    assert subjects(workbook(flag=[True, 1, "no"])).stays["flag"].tolist() == ["True", "1", "no"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("column", ["id", "time", "status"])
def test_an_error_in_a_column_of_the_layout_is_refused(workbook, kind, column):
    message = refusal(subjects, workbook(kind, **{column: [1, "#REF!", 0]}))
    assert f'"{column}" has no value (row 3: the spreadsheet error "#REF!")' in message


@pytest.mark.parametrize("kind", KINDS)
def test_an_error_is_not_the_absence_of_an_event(workbook, kind):
    path = workbook(kind, relapse=[0.5, None, "#DIV/0!"])
    assert "#DIV/0!" in refusal(relapses, path)
    assert relapses(path, missing_values=["#DIV/0!"]) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_an_error_in_a_covariate_is_a_missing_value_with_a_note(workbook, kind):
    history = subjects(workbook(kind, bmi=[22.5, "#VALUE!", "#N/A"], bed=["#1", "#2", "#REF"]))
    np.testing.assert_array_equal(history.stays["bmi"], [22.5, np.nan, np.nan])
    assert noted(history, '"bmi"', "#VALUE!", "missing")
    assert history.stays["bed"].tolist() == ["#1", "#2", "#REF"]


def test_an_error_does_no_harm_where_a_status_says_that_nothing_happened(workbook):
    def read(relapsed):
        path = workbook(relapse=[0.5, "#VALUE!", "#VALUE!"], relapsed=relapsed)
        time, status = {"ill": "relapse", "dead": "time"}, {"ill": "relapsed", "dead": "status"}
        return EventHistory.from_wide(path, time=time, status=status)

    history = read([1, 0, 0])
    assert history.stays["to"].tolist() == ["ill", "dead", "cens", "dead"]
    assert noted(history, '"relapse"', "#VALUE!")
    assert "happened but has no time" in refusal(read, [1, 1, 0])


def test_a_failed_lookup_is_kept_apart_from_an_empty_cell(workbook):
    table = open_table(workbook(relapse=[0.5, "#N/A", None]), Request(["time"]))
    assert table.declared_missing["relapse"].to_dict() == {1: "#N/A"}


@pytest.mark.parametrize("error", ["#VALUE!", "#WERT!", "#¡DIV/0!", "Err:502", "########"])
def test_errors_are_known_in_text_files_and_data_frames_too(error, tmp_path):
    frame = pd.DataFrame({"time": [1, 2, 3], "status": ["1", "0", error]})
    frame.to_csv(tmp_path / "study.csv", index=False)
    for source in (frame, frame.astype({"status": "category"}), tmp_path / "study.csv"):
        assert "spreadsheet error" in refusal(subjects, source)


@pytest.mark.parametrize(
    ("cell", "events"),
    [
        (b'<c r="C4"><f>1+1</f><v>2</v></c>', 2),
        (b'<c r="C4" t="str"><f>""</f><v></v></c>', 1),
        (b'<c r="C4"><f>1+1</f></c>', None),
        (b'<c><f t="shared" si="0"/><v/></c>', None),
        (b'<c r="C4"><f>1+1</f><v>0</v></c>', None),
    ],
)
def test_a_formula_counts_only_if_it_was_computed(workbook, cell, events):
    def change(sheet):
        start = sheet.index(b'<c r="C4"')
        return sheet[:start] + cell + sheet[sheet.index(b"</row>", start) :]

    path = edited(workbook(relapse=[0.5, None, "=1+1"]), "xl/worksheets/sheet1.xml", change)
    if events is None:
        assert "row 4: a formula that was never computed" in refusal(relapses, path)
    else:
        assert relapses(path) == events


@pytest.mark.parametrize("shown", ["[h]:mm", "h:mm", "d h:mm"])
def test_durations_over_a_day(workbook, shown):
    book = openpyxl.load_workbook(path := workbook(time=[2.5 / 24, 26 / 24, 2400 / 24]))
    for cell in book.active["A"][1:]:
        cell.number_format = shown
    book.save(path)
    assert subjects(path, unit="hours").stays["exit"].tolist() == [2.5, 26, 2400]


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_durations_stay_durations(workbook, kind):
    path = workbook(kind, time=[datetime.timedelta(hours=hours) for hours in (2.5, 26, 2400)])
    assert subjects(path, unit="hours").stays["exit"].tolist() == [2.5, 26, 2400]


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
def test_dates_stay_dates(workbook, kind):
    days = [datetime.date(2020, 1, day) for day in (2, 3, 25)]
    history = subjects(workbook(kind, time=days, seen=[*days[:2], None]), origin="2020-01-01")
    assert history.stays["exit"].tolist() == [1, 2, 24]
    assert history.stays["seen"].dt.day.fillna(0).tolist() == [2, 3, 0]


@pytest.mark.parametrize(
    ("kind", "stray", "address"),
    [(kind, (1_048_575, 16_383), "XFD1048576") for kind in ("xlsx", "xlsb", "ods")]
    + [("xls", (65_535, 255), "IV65536")],
)
def test_a_far_stray_cell_is_named(workbook, kind, stray, address):
    assert address in refusal(subjects, workbook(kind, stray=stray))


def test_a_remark_beside_the_table_and_a_far_empty_cell_do_no_harm(workbook):
    assert subjects(workbook(stray=(1, 16_383))).n_subjects == 3
    book = openpyxl.load_workbook(path := workbook())
    book.active["XFD1048576"].number_format = "0.00"
    book.save(path)
    assert subjects(path).n_subjects == 3


@pytest.mark.parametrize(
    "harm",
    [lambda sheet: sheet[:-150], lambda sheet: sheet.replace(b'r="A1"', b'r="XFD1048576"')],
    ids=["cut short", "stray cell"],
)
def test_harm_to_another_sheet_does_not_matter(workbook, harm):
    path = edited(workbook(), "xl/worksheets/sheet2.xml", harm)
    assert subjects(path, sheet="Sheet").n_subjects == 3
    assert "Remarks" in refusal(subjects, path, sheet="Remarks")
    with pytest.warns(BayesmsWarning, match='"Remarks" cannot be read'):
        assert subjects(path).n_subjects == 3


def test_a_sheet_that_is_cut_short_is_not_read_in_part(workbook):
    path = edited(workbook(), "xl/worksheets/sheet1.xml", lambda s: s[: s.rindex(b"<row")])
    assert "cannot be read" in refusal(subjects, path)


@pytest.mark.parametrize("member", ["xl/worksheets/sheet1.xml", "xl/styles.xml"])
def test_a_swelling_workbook_is_refused(workbook, member, monkeypatch):
    monkeypatch.setattr("bayesms.data.files.archives.MOST_BYTES", 10**6)
    path = edited(workbook(), member, lambda content: content + b" " * 2 * 10**6)
    assert "times its size" in refusal(subjects, path)
