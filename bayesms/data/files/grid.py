"""From what a file holds to its table: which sheet, which header, and which rows."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.files.cells import clean_text, narrow_numbers, unescape
from bayesms.data.files.missing import mark_errors
from bayesms.data.files.precision import widened
from bayesms.data.files.table import Request, Table, check_names, is_text
from bayesms.data.wording import if_any, quoted
from bayesms.errors import DataError, listing, suggest

HEADER_SEARCH_ROWS = 100
# A table is refused if its rectangle passes both limits: it is vast, and all but empty.
MOST_CELLS = 5_000_000
MOST_PER_FILLED = 50
_LETTER = re.compile(r"[^\W\d_]")


def find_header(rows: Sequence[Sequence[str]], request: Request) -> int:
    """The first row with most of the expected names and, among those, with most words."""
    scores = [
        (request.matches(row), sum(bool(_LETTER.search(cell)) for cell in row))
        for row in rows[:HEADER_SEARCH_ROWS]
    ]
    return scores.index(max(scores))


def column_names(header: Sequence[str], width: int) -> list[str]:
    """The header's cells, trimmed, with "" for a column that has no name."""
    names = [unescape(unicodedata.normalize("NFC", cell).strip()) for cell in header]
    check_names([name for name in names if name])
    return names + [""] * (width - len(names))


def trimmed(
    body: pd.DataFrame, names: Sequence[str], place: Callable[[int], str], skipped: int
) -> Table:
    """The rows under a header that had `skipped` rows above it, without the empty ones.

    The columns of the `body` are labelled with their positions.
    """
    notes = if_any(skipped, "Skipped {n} line[|s] above the header.")
    table = Table(body, place, notes)
    _skip_empty_rows(table, is_grid=True)
    columns = {}
    for position, column in table.frame.items():
        name = names[position]
        if not name and column.notna().any():
            name = f"column_{position + 1}"
            while name in names:
                name += "_"
            notes.append(f"Column {position + 1} has no name and is called {quoted(name)}.")
        if name:
            columns[name] = column
    return Table(pd.DataFrame(columns, copy=False), table.place, notes)


def library(module: str) -> Any:
    """A module of the extra "files"."""
    try:
        return import_module(module)
    except ImportError:
        raise DataError(
            f'Reading this kind of file needs {module}. Install "bayesms[files]", or save the '
            "table as CSV."
        ) from None


def candidates(names: Iterable[str], request: Request) -> list[str]:
    """The sheets or data frames that may be meant: the one that was named, or else all."""
    names, wanted = list(names), request.options.get("sheet")
    if not names:
        raise DataError("The file holds no table.")
    if wanted is not None and wanted not in names:
        raise DataError(f"The file has no table {quoted(wanted)}. {suggest(wanted, names)}")
    return names if wanted is None else [wanted]


def choose(headers: Mapping[str, Any], request: Request) -> tuple[str, list[str]]:
    """The sheet or data frame to read, and a note if there was a choice."""
    if not headers:
        raise DataError("The file holds no table.")
    if len(headers) == 1:
        return next(iter(headers)), []
    found = {name: request.matches(header) for name, header in headers.items()}
    # A second table with most of the columns may be the one that is meant.
    likely = [name for name, count in found.items() if 2 * count >= max(found.values())]
    if len(likely) > 1:
        raise DataError(f"The file holds the tables {listing(likely)}. Choose one with sheet=.")
    return likely[0], [f"Read {quoted(likely[0])}, of the {len(headers)} tables in the file."]


def typed_table(frame: pd.DataFrame, request: Request, **details: Any) -> Table:
    """The table of a file whose columns have their own types."""
    names = [str(name).strip() for name in frame.columns]
    check_names(names)
    frame, single = widened(frame.set_axis(names, axis=1).reset_index(drop=True))
    table = Table(frame, lambda row: f"row {row + 1}", single=single, **details)
    mark_errors(table, request)
    clean_text(table, request)
    _skip_empty_rows(table)
    narrow_numbers(table.frame)
    return table


def _skip_empty_rows(table: Table, is_grid: bool = False) -> None:
    """A data editor often leaves some. Those at the end of a text or a sheet need no note."""
    empty = np.ones(len(table.frame), dtype=bool)
    for name, column in table.frame.items():
        empty &= np.asarray(column.isna() | (not is_grid and is_text(column) and column.isin([""])))
        if name in table.declared_missing:
            empty[table.declared_missing[name].index] = False
        if not empty.any():
            return
    rows, place = np.flatnonzero(~empty), table.place
    table.frame = table.frame.iloc[rows].reset_index(drop=True)
    table.place = lambda row: place(int(rows[row]))
    for codes in table.declared_missing.values():
        codes.index = pd.Index(np.searchsorted(rows, codes.index))
    noted = empty[: rows.max(initial=0)] if is_grid else empty
    table.notes += if_any(noted.sum(), "Skipped {n} empty row[|s].")
