"""Times recorded in whole days: find the grid, and place transitions within their day."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bayesms.data.arrays import StayArrays, is_first, is_last
from bayesms.errors import ModelError
from bayesms.numerics.arrays import Flags, Floats

_SHARE_ON_GRID = 0.95
_TOLERANCE = 1e-3  # of a step: days given in years are rounded in their last digits
_FEWEST_EXITS = 8  # fewer whole days are too often all even by chance
_FINEST = 1e-6  # of the last time; a finer grid changes nothing


def choose_resolution(resolution: Any, stays: StayArrays) -> float | None:
    if resolution is None:
        return None
    if isinstance(resolution, str) and resolution == "auto":
        return detect_grid(stays)
    if isinstance(resolution, bool) or not isinstance(resolution, Real):
        resolution = np.nan
    if not 0 < float(resolution) < np.inf:
        raise ModelError(
            'resolution= is "auto", None for exact times, or the positive step in which times '
            "were recorded, such as 1 for whole days."
        )
    return float(resolution)


def detect_grid(stays: StayArrays) -> float | None:
    """The coarsest step on whose multiples 95% of the exits lie, and 95% of the transitions.

    Candidates come from the gaps between times, so the unit of time does not matter. Asking it of
    the transitions too keeps a common closing date from passing for a grid.
    """
    moves = stays.target >= 0
    real = moves | ~continued(stays)  # a stay cut in two has one exit
    subject, exits, moves = stays.subject[real], stays.exit[real], moves[real]
    if not moves.any() or len(exits) < _FEWEST_EXITS:
        return None
    for step in _candidates(exits):
        on_grid = np.abs(exits / step - np.round(exits / step)) < _TOLERANCE
        # Transitions of one day that were put in order are off the grid, but within that day.
        day = grid_cell(exits, step)
        explained = on_grid | (~is_last(subject) & (day == np.roll(day, -1)))
        shares = explained.mean(), explained[moves].mean()
        if min(shares) >= _SHARE_ON_GRID and on_grid[moves].mean() >= 0.5:
            counted = on_grid & (day > 1 - _TOLERANCE)
            return float(f"{np.median(exits[counted] / day[counted]):.11g}")
    return None


def grid_cell(times: Floats, step: float) -> Floats:
    """The number of the day (left, right] that holds each time."""
    return np.maximum(np.ceil(times / step - _TOLERANCE), 1)


def continued(stays: StayArrays) -> Flags:
    """Marks the rows whose subject's next row begins where they end."""
    return ~is_last(stays.subject) & (np.roll(stays.entry, -1) == stays.exit)


def place_within_days(stays: StayArrays, step: float) -> StayArrays:
    """Move a subject's m transitions of one day to j / (m + 1) of the followed part of it.

    The next entry moves too. Censoring and study entry stay where they are.
    """
    rows = np.flatnonzero(stays.target >= 0)
    if len(rows) == 0:
        return stays
    goes_on, day = continued(stays), grid_cell(stays.exit[rows], step)
    joins = (np.diff(rows) == 1) & goes_on[rows[:-1]] & (np.diff(day) == 0)
    run = np.concatenate([[0], np.cumsum(~joins)])
    first, last = rows[is_first(run)], rows[is_last(run)]

    day_end = day[is_first(run)] * step
    lower = np.maximum(day_end - step, stays.entry[first])
    following = np.where(goes_on, np.roll(stays.exit, -1), np.roll(stays.entry, -1))
    limit = np.where(is_last(stays.subject), np.inf, following)[last]
    upper = np.maximum(np.minimum(day_end, limit), stays.exit[last])
    share = (rows - first[run] + 1) / (last - first + 2)[run]

    exits = stays.exit.copy()
    exits[rows] = lower[run] + share * (upper - lower)[run]
    entries = np.where(np.roll(goes_on, 1), np.roll(exits, 1), stays.entry)
    # A state's beginning moves with the entry of the row that began it.
    origin = np.maximum.accumulate(np.where(stays.began == stays.entry, np.arange(len(exits)), 0))
    begun_here = (stays.subject[origin] == stays.subject) & (stays.entry[origin] == stays.began)
    began = np.where(begun_here, entries[origin], stays.began)
    return replace(stays, entry=entries, exit=exits, began=began)


def _candidates(exits: Floats) -> list[float]:
    """The commonest and smallest gaps between times, then between those gaps; largest first."""
    finest, values, found = _FINEST * exits.max(), np.unique(exits), []
    for _ in range(3):
        gaps = np.sort(np.diff(values))
        gaps = gaps[gaps > finest]
        if len(gaps) == 0:
            break
        firsts = np.flatnonzero(np.diff(gaps, prepend=0.0) > finest)
        sizes = np.diff(firsts, append=len(gaps))
        values = np.add.reduceat(gaps, firsts) / sizes
        found += [*values[:2], *values[np.argsort(-sizes, kind="stable")[:3]]]
    return sorted(found, reverse=True)
