"""Times that are equal but for rounding error."""

from collections.abc import Sequence

import numpy as np

from bayesms.numerics.arrays import Floats

# Wide enough for differences of decimal calendar years, and narrow enough that a million
# continuous times rarely meet by chance. Both are relative, so the unit of time does not matter.
_OF_THE_TIME = 1e-10
_OF_THE_MEDIAN = 1e-13


def tie_up(columns: Sequence[Floats], fixed: Floats | None = None) -> int:
    """Make nearly equal times equal, in place, and count the cells that changed.

    A group of them takes the value that is in `fixed`, or else the one with the fewest digits:
    0.3 rather than 0.30000000000000004.
    """
    fixed = np.zeros(1) if fixed is None else fixed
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
