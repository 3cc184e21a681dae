"""What text files and spreadsheets share: a header somewhere near the top, and empty rows."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayesms.data.files.cells import unescape
from bayesms.data.files.table import Request, Table, check_names
from bayesms.data.wording import quoted, say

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
    notes = [say(skipped, "Skipped {n} line[|s] above the header.")] if skipped else []
    rows = _filled_rows(body)
    if len(rows) < len(body):
        if len(rows) and (inside := rows[-1] + 1 - len(rows)):
            notes.append(say(inside, "Skipped {n} empty row[|s]."))
        body = body.iloc[rows].reset_index(drop=True)
    columns = {}
    for position, column in body.items():
        name = names[position]
        if not name and column.notna().any():
            name = f"column_{position + 1}"
            while name in names:
                name += "_"
            notes.append(f"Column {position + 1} has no name and is called {quoted(name)}.")
        if name:
            columns[name] = column
    return Table(pd.DataFrame(columns, copy=False), lambda row: place(int(rows[row])), notes)


def _filled_rows(body: pd.DataFrame) -> np.ndarray:
    empty = np.ones(len(body), dtype=bool)
    for _, column in body.items():
        empty &= column.isna().to_numpy()
        if not empty.any():
            break
    return np.flatnonzero(~empty)
