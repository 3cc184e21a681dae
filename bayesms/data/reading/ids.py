"""Subject ids: kept as typed, and put in an order that does not depend on that of the rows."""

import numpy as np
import pandas as pd
from numpy.dtypes import StringDType

from bayesms.data.files import Table
from bayesms.data.files.cells import unescape
from bayesms.data.files.table import cell_text
from bayesms.data.wording import if_any, say
from bayesms.numerics.arrays import Ints

_POWERS_OF_TEN = 10 ** np.arange(1, 19)


def read_ids(table: Table, column: str, missing_values: list[str]) -> tuple[Ints, np.ndarray]:
    """Each row's subject number (-1 without an id), and the id of each number."""
    codes, found = pd.factorize(table.frame[column])
    values = np.asarray(found)
    if values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values % 1 == 0).all():
        values = values.astype(np.int64)
    if values.dtype.kind in "iu":
        values = values.astype(np.int64) if values.dtype.itemsize < 8 else values
        return _numbered(codes, values, np.argsort(values))
    absent = missing_values if table.from_file else [""]
    codes, texts = _cleaned(table, codes, _as_text(values), absent)
    if table.from_file and (numbers := _plain_integers(texts)) is not None:
        return _numbered(codes, numbers, np.argsort(numbers))
    # Shorter ids first, so that P2 comes before P10.
    order = np.argsort(texts, kind="stable")
    order = order[np.argsort(np.strings.str_len(texts)[order], kind="stable")]
    return _numbered(codes, texts.astype(object), order)


def find_ids(ids: np.ndarray, among: np.ndarray) -> Ints:
    """The position of each id among others, which are distinct, or -1. "7" finds 7, and not 007."""
    if ids.dtype.kind not in "iu" or among.dtype.kind not in "iu":
        ids, among = (_as_text(side).astype(object) for side in (ids, among))
    index = pd.Index(among)
    return index.get_indexer(ids) if index.is_unique else np.full(len(ids), -1)


def _as_text(values: np.ndarray) -> np.ndarray:
    if pd.api.types.infer_dtype(values) == "string":
        return values.astype(StringDType())
    if values.dtype.kind in "mM":  # their text shows the unit, which pandas 2 and 3 choose apart
        values = values.astype(f"{values.dtype.kind}8[us]")
    return np.array([cell_text(value) for value in values], dtype=StringDType())


def _numbered(codes: Ints, ids: np.ndarray, order: Ints) -> tuple[Ints, np.ndarray]:
    rank = np.full(len(ids) + 1, -1)
    rank[order] = np.arange(len(ids))
    return rank[codes], ids[order]


def _plain_integers(texts: np.ndarray) -> Ints | None:
    """The ids as integers if nothing is lost by that, as it would be with 007."""
    lengths = np.strings.str_len(texts)
    if not np.strings.isdecimal(texts).all() or lengths.max(initial=0) > 18:
        return None
    numbers = texts.astype(np.int64)
    digits = np.searchsorted(_POWERS_OF_TEN, numbers, side="right") + 1
    return numbers if (digits == lengths).all() else None


def _without_point(table: Table, texts: np.ndarray) -> np.ndarray:
    """Whole numbers that a program wrote as 12.0."""
    pointed = np.strings.endswith(texts, ".0")
    if not pointed.any():
        return texts
    short = texts.copy()
    short[pointed] = [text[:-2] for text in texts[pointed]]
    if _plain_integers(short) is None:
        return texts
    table.notes.append(say(pointed.sum(), 'Removed ".0" from {n} id[|s].'))
    return short


def _cleaned(
    table: Table, codes: Ints, texts: np.ndarray, missing_values: list[str]
) -> tuple[Ints, np.ndarray]:
    clean = np.strings.strip(texts)
    table.notes += if_any((clean != texts).sum(), "Removed the spaces around {n} id[|s].")
    if table.from_file:
        clean = _without_point(table, clean)
        escaped = np.flatnonzero(np.strings.startswith(clean, "'"))
        clean[escaped] = [unescape(text) for text in clean[escaped]]
    suspects = np.strings.str_len(clean) <= max(map(len, missing_values))
    if (clean == texts).all() and not set(clean[suspects].tolist()) & set(missing_values):
        return codes, texts
    cells = pd.Series(clean.astype(object), dtype=object)
    merged, distinct = pd.factorize(cells.mask(cells.isin(missing_values)))
    return np.append(merged, -1)[codes], np.asarray(distinct).astype(StringDType())
