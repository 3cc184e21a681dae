"""Workbooks of Excel and OpenDocument. Each cell keeps the type that it has there."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.files import grid, survey
from bayesms.data.files.archives import check_swelling
from bayesms.data.files.cells import type_cells
from bayesms.data.files.grid import candidates, choose, library
from bayesms.data.files.missing import NOT_AVAILABLE, declare_missing, known_error, mark_errors
from bayesms.data.files.table import Request, Table, cell_text
from bayesms.data.wording import quoted
from bayesms.errors import DataError, listing, warn

Rows = list[list[Any]]
Sheets = dict[str, Callable[[], Rows]]

_SHARED = re.compile(r"(workbook|sharedstrings|styles)\.\w+$|\.rels$", re.IGNORECASE)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}


def read_workbook(path: Path, request: Request) -> Table:
    """Read the sheet that is named, or else the one with the layout's columns."""
    data = path.read_bytes()
    sheets = _old_sheets(data) if data.startswith(_OLD_EXCEL) else _zipped_sheets(data)
    rows, notes = _chosen_rows(sheets, request)
    skipped = _header_position(rows, request)
    cells = np.array(rows[skipped:], dtype=object)
    del rows
    # A stray cell must not cost a column of the table for each empty one on the way to it.
    filled = cells != ""
    used = np.flatnonzero(filled.any(axis=0))
    names = grid.column_names([cell_text(cell) for cell in cells[0]], cells.shape[1])
    body = pd.DataFrame({k: _blanked(cells[1:, k], filled[1:, k]) for k in used.tolist()})
    table = grid.trimmed(body, names, lambda row: f"row {skipped + row + 2}", skipped)
    table.notes[:0] = notes
    verbatim = request.verbatim(list(table.frame.columns))
    for name, column in table.frame.items():
        if name not in verbatim:
            declare_missing(table, name, (column == NOT_AVAILABLE).to_numpy())
    mark_errors(table, request)
    for name, column in table.frame.items():
        if name in verbatim:
            table.frame[name] = column.map(cell_text, "ignore").astype(object)
        else:
            table.frame[name] = _of_one_type(column)
    type_cells(table, request, point_is_usual=True, has_types=True)
    return table


def _header_position(rows: Rows, request: Request) -> int:
    top = rows[: grid.HEADER_SEARCH_ROWS]
    return grid.find_header([[cell_text(c) for c in row if c != ""] for row in top], request)


def _chosen_rows(sheets: Sheets, request: Request) -> tuple[Rows, list[str]]:
    """A sheet that cannot be read is passed over, if another has all the layout's columns."""
    headers, failures, best, kept = {}, {}, -1, []
    for name in candidates(sheets, request):
        try:
            rows = sheets[name]()
        except Exception as error:
            known = isinstance(error, DataError)
            failures[name] = error if known else ValueError(f"sheet {quoted(name)}: {error}")
            continue
        if rows:
            headers[name] = rows[_header_position(rows, request)]
            if (found := request.matches(headers[name])) > best:
                best, kept = found, rows
    if failures and best < max(1, request.matches(request.columns)):
        raise next(iter(failures.values()))
    name, notes = choose(headers, request)
    if failures:
        notes.append(
            f"Read {quoted(name)}, as {listing(failures)} cannot be read. If that is the right "
            "sheet, say so with sheet=."
        )
        warn(notes[-1])
    return kept, notes


def _zipped_sheets(data: bytes) -> Sheets:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "content.xml" in archive.namelist():
        _check_members(archive, archive.namelist(), len(data))
        surveys = survey.survey_ods(archive.open("content.xml"))
        # This format's sheets are all loaded at once.
        for name, found in surveys.items():
            found.check_size(name)
        book = _open(data)
        return {name: partial(_rows, book, name, found) for name, found in surveys.items()}
    _check_members(archive, [m for m in archive.namelist() if _SHARED.search(m)], len(data))
    parts, unopened = survey.sheet_parts(archive)
    book = _open(data)

    def load(name: str) -> Rows:
        check_swelling(archive.getinfo(parts[name]).file_size, len(data))
        stream, is_binary = archive.open(parts[name]), parts[name].endswith(".bin")
        found = survey.survey_xlsb(stream) if is_binary else survey.survey_xlsx(stream, unopened)
        found.check_size(name)
        return _rows(book, name, found) if found.filled else []

    return {name: partial(load, name) for name in parts}


def _check_members(archive: zipfile.ZipFile, names: list[str], packed: int) -> None:
    """zipfile, unlike the loader, holds each member to the size that the archive gives for it."""
    check_swelling(sum(archive.getinfo(name).file_size for name in names), packed)
    for name in names:
        with archive.open(name) as stream:
            while stream.read(1 << 22):
                pass


def _open(data: bytes) -> Any:
    return library("python_calamine").CalamineWorkbook.from_filelike(io.BytesIO(data))


def _rows(book: Any, name: str, found: survey.Survey) -> Rows:
    rows: Rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    if found.failed:
        width = max(found.columns, len(rows[0]) if rows else 0)
        rows += [[] for _ in range(found.rows - len(rows))]
        for row in rows:
            row += [""] * (width - len(row))
    for (k, column), error in found.failed.items():
        rows[k][column] = known_error(error) if error else ""
    return rows


def _old_sheets(data: bytes) -> Sheets:
    """xlrd reads .xls, as it shows errors and loads one sheet at a time."""
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise DataError("The workbook is protected by a password. Save a copy without one.")
    xlrd = library("xlrd")
    options = {"on_demand": True, "ragged_rows": True, "logfile": io.StringIO()}
    book = xlrd.open_workbook(file_contents=data, **options)

    def value(kind: int, cell: Any) -> Any:
        if kind == xlrd.XL_CELL_DATE and 0 <= cell < 1:
            return datetime.timedelta(milliseconds=round(cell * 86_400_000))
        if kind == xlrd.XL_CELL_DATE and 0 < cell < 2_958_466:
            return xlrd.xldate_as_datetime(cell, book.datemode)
        if kind == xlrd.XL_CELL_ERROR:
            return survey.ERRORS.get(cell, survey.OTHER_ERROR)
        return bool(cell) if kind == xlrd.XL_CELL_BOOLEAN else cell

    def load(name: str) -> Rows:
        sheet, found = book.sheet_by_name(name), survey.Survey()
        rows = [[value(cell.ctype, cell.value) for cell in row] for row in sheet.get_rows()]
        for k, row in enumerate(rows):
            for column in (c for c, cell in enumerate(row) if cell != ""):
                found.add(k, column)
        found.check_size(name)
        return [row + [""] * (sheet.ncols - len(row)) for row in rows]

    return {name: partial(load, name) for name in book.sheet_names()}


def _blanked(cells: np.ndarray, filled: np.ndarray) -> pd.Series:
    result = np.full(len(cells), None)
    result[filled] = [None if isinstance(c, str) and c.isspace() else c for c in cells[filled]]
    return pd.Series(result, dtype=object)


def _of_one_type(column: pd.Series) -> pd.Series:
    """Numbers, dates or durations if all cells are. `type_cells` reads those with text."""
    kinds = set(map(type, column.dropna()))
    if kinds <= {int, float}:
        return column.astype(float)
    if kinds <= {datetime.date, datetime.datetime, datetime.time, datetime.timedelta}:
        lengths = column.map(_duration, "ignore")
        # Dates of birth in 1904, and 1 January 1900 for "unknown", are dates.
        timed = kinds - {datetime.date, datetime.datetime} or (
            datetime.datetime in kinds and column.dropna().iloc[0].year == 1900
        )
        if timed and lengths.notna().equals(column.notna()):
            return pd.to_timedelta(lengths)
        if kinds <= {datetime.date, datetime.datetime}:
            return pd.Series(column.where(column.notna(), None).to_numpy().astype("datetime64[us]"))
    # TRUE is equal to 1, and would be taken for it.
    return pd.Series([str(c) if isinstance(c, bool) else c for c in column], dtype=object)


def _duration(cell: Any) -> datetime.timedelta | None:
    """Shown as h:mm, a duration is a time of day or, if over a day, a date in the first year."""
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        return cell
    if cell.year not in _DAY_ZERO:
        return None
    # Excel counts a 29 February 1900.
    leap = datetime.timedelta(days=cell.year == 1900 and cell.month > 2)
    return pd.Timestamp(cell).to_pydatetime() - _DAY_ZERO[cell.year] + leap
