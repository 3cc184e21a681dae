"""What the readers of other programs' files share."""

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.files.cells import clean_text, narrow_numbers
from bayesms.data.files.missing import mark_errors
from bayesms.data.files.precision import widened
from bayesms.data.files.table import Request, Table, check_names, is_text
from bayesms.data.wording import quoted, say
from bayesms.errors import DataError, listing, suggest
from bayesms.numerics.arrays import Floats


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


def _skip_empty_rows(table: Table) -> None:
    """A data editor, or an import from a spreadsheet, often leaves some."""
    empty = np.ones(len(table.frame), dtype=bool)
    for name, column in table.frame.items():
        cells = column[empty]
        empty[empty] = cells.isna() | (is_text(cells) and cells.isin([""]))
        if name in table.declared_missing:
            empty[table.declared_missing[name].index] = False
        if not empty.any():
            return
    rows, place = np.flatnonzero(~empty), table.place
    table.frame = table.frame.iloc[rows].reset_index(drop=True)
    table.place = lambda row: place(int(rows[row]))
    for codes in table.declared_missing.values():
        codes.index = pd.Index(np.searchsorted(rows, codes.index))
    table.notes.append(say(empty.sum(), "Skipped {n} empty row[|s]."))


def durations(seconds: Floats) -> np.ndarray:
    """Seconds as durations, with NaT for an infinite number: R's "never"."""
    seconds = np.where(np.isinf(seconds), np.nan, seconds)
    if (np.abs(seconds) > 9e12).any():
        raise ValueError("a date or a duration is out of range")
    # The fraction is kept apart, as microseconds since 1582 have more digits than a float.
    whole = np.floor(seconds)
    return whole.astype("timedelta64[s]") + np.rint((seconds - whole) * 1e6).astype("m8[us]")


def moments(seconds: Floats, since: str) -> np.ndarray:
    """Seconds since a date as dates."""
    return np.datetime64(since, "us") + durations(seconds)
