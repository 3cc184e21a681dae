"""Numbers that were stored in single precision, as the decimals that were typed."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesms.numerics.arrays import Floats

# Any decimal with this many digits comes back whole from single precision.
SURE_DIGITS = 6


def rounded(values: Floats, digits: int) -> Floats:
    """The values to so many significant digits."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.abs(values))), 0, 22)
        return np.rint(values * scale) / scale


def as_typed(values: np.ndarray) -> Floats:
    """The shortest decimals that give these narrow floats: 0.1 and not 0.10000000149."""
    wide = np.where(np.isnan(values), np.nan, values).astype(float)
    result = wide.copy()
    for digits in range(9, np.finfo(values.dtype).precision - 1, -1):
        short = rounded(wide, digits)
        with np.errstate(over="ignore"):
            np.copyto(result, short, where=short.astype(values.dtype) == values)
    return result


def widened(frame: pd.DataFrame) -> tuple[pd.DataFrame, set[Hashable]]:
    """The frame with all its floats in double precision, and the columns that were not."""
    result, single = frame.copy(deep=False), set()
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind not in "fO":
            continue
        column = frame.iloc[:, position]
        if column.dtype.kind == "f" and (values := _narrow(column)) is not None:
            result.isetitem(position, as_typed(values))
            single.add(name)
        elif column.dtype == "category" and column.dtype.categories.dtype == np.float32:
            levels = as_typed(column.dtype.categories.to_numpy())
            result.isetitem(position, column.cat.rename_categories(levels))
    return result, single


@np.errstate(all="ignore")
def _narrow(column: pd.Series) -> np.ndarray | None:
    size = getattr(column.dtype, "itemsize", 8)
    if size < 8:
        return column.to_numpy(f"f{size}", na_value=np.nan)
    # Another program may have widened them already, as R does with Stata's floats.
    values = column.to_numpy(float, na_value=np.nan)
    were_single = all(_same(part.astype(np.float32), part) for part in (values[:100], values))
    # Whole numbers, halves and quarters are spared the search for decimals.
    if were_single and not _same(np.rint(values * 4), values * 4):
        narrow = np.where(np.isnan(values), np.nan, values).astype(np.float32)
        typed = as_typed(narrow)
        if _same(typed, rounded(typed, SURE_DIGITS)) and not _same(typed, values):
            return narrow
    return None


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=True)
