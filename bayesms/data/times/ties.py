"""Times that are equal but for rounding error."""

from collections.abc import Sequence

import numpy as np

from bayesms.data.files.precision import SURE_DIGITS, as_typed, rounded
from bayesms.numerics.arrays import Flags, Floats

# Wide enough for differences of decimal calendar years, and narrow enough that a million
# continuous times rarely meet by chance. Both are relative, so the unit of time does not matter.
_OF_THE_TIME = 1e-10
_OF_THE_MEDIAN = 1e-13
# Two steps of single precision: what a sum or a quotient may be off by.
_OF_A_SINGLE = 2 * float(np.finfo(np.float32).eps)
# What whole days, hours and months are divided by to make a longer unit.
_DIVISORS = (7, 12, 24, 30, 60, 365, 365.25, 365.25 / 12, 365 / 12, 30.4, 30.44, 30.5, 365.24, 1440)


def tie_up(columns: Sequence[Floats], fixed: Floats | None = None) -> int:
    """Make nearly equal times equal, in place, and count the cells that changed.

    A group of them takes the value that is in `fixed`, or else the one with the fewest digits:
    0.3 rather than 0.30000000000000004.
    """
    if fixed is None:
        return _tie_double(columns, np.zeros(1))
    moved = sum(_meet_across_precisions(column, np.unique(fixed)) for column in columns)
    return moved + _tie_double(columns, fixed)


def tie_single(single: Sequence[Floats], double: Sequence[Floats]) -> int:
    """Give computed times of single precision their exact values, in place, where those show.

    Days divided by 30.4375 are computed again. Other times take the value of one that is all but
    the same, and was typed or has double precision. The count is of the latter.
    """
    for column in single:
        _divide_again(column)
    typed = [column[~_is_computed(column)] for column in single]
    exact, count = np.unique(np.concatenate([*typed, *double])), 0
    for column in single:
        nearest = _nearest(column, exact)
        close = _is_computed(column) & (np.abs(nearest - column) <= _OF_A_SINGLE * np.abs(column))
        count += int((close & (nearest != column)).sum())
        column[close] = nearest[close]
    return count


def _is_computed(times: Floats) -> Flags:
    """Marks the times with more digits than single precision is sure to keep."""
    return np.isfinite(times) & (rounded(times, SURE_DIGITS) != times)


def _divide_again(column: Floats) -> None:
    known = np.isfinite(column)
    times = column[known]
    # Beyond 100,000 steps, single precision cannot tell a whole number of them from any other.
    for divisor in _DIVISORS if _is_computed(times).any() else ():
        steps = np.rint(times * divisor)
        fits = np.abs(steps / divisor - times) <= _OF_A_SINGLE / 2 * np.abs(times)
        if fits.all() and np.abs(steps).max() < 1e5:
            column[known] = steps / divisor
            return


def _meet_across_precisions(column: Floats, fixed: Floats) -> int:
    """Move times to a fixed one, if either of the two is the other in single precision."""
    nearest = _nearest(column, fixed)
    with np.errstate(over="ignore"):
        narrow = column.astype(np.float32)
        alike = (narrow == nearest.astype(np.float32)) & (column != nearest)
    typed = as_typed(narrow)
    # 5 - 1e-9 is meant to be before 5, and large times such as seconds since 1970 are exact.
    is_single = (column == narrow) & _is_computed(column)
    is_single |= _is_computed(typed) & ((typed == column) | (typed == nearest))
    moved = alike & is_single & (np.abs(column) < 1e5)
    column[moved] = nearest[moved]
    return int(moved.sum())


def _nearest(times: Floats, known: Floats) -> Floats:
    """For each time the nearest of the sorted `known` ones, or NaN if there is none."""
    known = known[np.isfinite(known)]
    if not len(known):
        return np.full(len(times), np.nan)
    return known[np.searchsorted(known[1:] / 2 + known[:-1] / 2, times)]


def _tie_double(columns: Sequence[Floats], fixed: Floats) -> int:
    times = np.unique(np.concatenate([*columns, fixed]))
    times = times[np.isfinite(times)]
    floor = _OF_THE_MEDIAN * abs(times[len(times) // 2])
    close = np.diff(times) <= np.maximum(_OF_THE_TIME * np.abs(times[1:]), floor)
    if not close.any():
        return 0
    tied = np.append(close, False) | np.append(False, close)
    group = np.cumsum(~np.append(False, close)[tied]) - 1
    old = times[tied]
    digits = np.where(np.isin(old, fixed), 0, [len(repr(time)) for time in old.tolist()])
    best_first = np.lexsort((digits, group))
    new = old[best_first][np.searchsorted(group, group)]
    return sum(_replace(column, old[old != new], new[old != new]) for column in columns)


def _replace(column: Floats, old: Floats, new: Floats) -> int:
    position = np.minimum(np.searchsorted(old, column), len(old) - 1)
    found = old[position] == column
    column[found] = new[position[found]]
    return int(found.sum())
