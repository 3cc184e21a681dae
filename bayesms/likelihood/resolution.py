"""Times recorded in whole days: find the grid, and place transitions within their day."""

from dataclasses import replace
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from bayesms.data.stay_arrays import StayArrays, is_first, is_last
from bayesms.errors import ModelError
from bayesms.numerics.arrays import Flags, Floats

SHARE_ON_GRID = 0.95
TOLERANCE = 1e-3  # of a step: days given in years are rounded in their last digits
_FEWEST_EXITS = 8  # fewer whole days are too often all even by chance
_FEWEST_EVENTS = 12  # to find a grid on which the censorings do not lie
_CHANCE = 1e-4  # that times fit a grid within their last decimal by accident
_FINEST = 1e-6  # of the last time; a finer grid changes nothing


def choose_resolution(resolution: Any, stays: StayArrays, rounded_up: bool = True) -> float | None:
    if resolution is None:
        return None
    if isinstance(resolution, str) and resolution == "auto":
        return detect_grid(stays, rounded_up)
    if isinstance(resolution, bool) or not isinstance(resolution, Real):
        resolution = np.nan
    if not 0 < float(resolution) < np.inf:
        raise ModelError(
            'resolution= is "auto", None for exact times, or the positive step in which times '
            "were recorded, such as 1 for whole days."
        )
    return float(resolution)


def detect_grid(stays: StayArrays, rounded_up: bool = True) -> float | None:
    """The coarsest step on whose multiples 95% of the transitions lie.

    Candidates come from the gaps between times, so the unit of time does not matter. Censoring may
    happen on any day, so it counts only where the transitions are too few to show a grid.
    """
    moves, goes_on = stays.target >= 0, continued(stays)
    real = moves | ~goes_on  # a stay cut in two has one exit
    if not moves.any() or real.sum() < _FEWEST_EXITS:
        return None
    opening = np.maximum.accumulate(np.where(np.roll(goes_on, 1), 0, np.arange(len(moves))))
    enough = moves.sum() >= _FEWEST_EVENTS and np.ptp(stays.exit[moves]) > 0
    for chosen in (moves, real) if enough else (real,):
        rows = np.flatnonzero(chosen)
        exits, joined = stays.exit[rows], stays.entry[opening[rows]]
        following = np.where(goes_on, np.roll(stays.exit, -1), np.inf)[rows]
        # Transitions that the reader moved would hide a step of 5 years; a subject's last never is.
        steps = {*_candidates(exits), *_candidates(exits[is_last(stays.subject[rows])])}
        for step in sorted(steps, reverse=True):
            on_grid, day = off_grid_by(exits, step) < TOLERANCE, grid_cell(exits, step)
            # The reader moves transitions off the grid, to order those of one day, or after entry.
            ordered = day == grid_cell(following, step)
            at_entry = (exits - joined <= step * (0.5 + TOLERANCE)) & ~on_grid
            explained, is_move = on_grid | ordered | at_entry, moves[rows]
            shown = on_grid if rounded_up else on_grid | at_entry
            if min(explained.mean(), explained[is_move].mean()) < SHARE_ON_GRID:
                continue
            # One day on which nearly all leave lies on many grids.
            distinct = len(np.unique(exits[on_grid])) > 2 * len(np.unique(exits[~explained]))
            if shown[is_move].mean() >= 0.5 and distinct:
                counted = on_grid & (day > 1 - TOLERANCE)
                step = float(f"{np.median(exits[counted] / day[counted]):.11g}")
                return _behind_decimals(exits[on_grid & is_move], step) or step
    return None


def _behind_decimals(times: Floats, unit: float) -> float | None:
    """A coarser step whose multiples were rounded to this unit: months in years, or in days."""
    values = np.unique(times)
    gaps = np.diff(values)
    if len(values) < 5 or gaps.min() < 2.5 * unit:
        return None
    rough = gaps[gaps < gaps.min() + 1.5 * unit].mean()
    numbers = np.cumsum(np.round(np.diff(values, prepend=0.0) / rough))
    if numbers[0] == 0 or (unit / rough) ** (len(values) - 1) > _CHANCE:
        return None
    reach = unit * (0.5 + 1e-9)
    low, high = np.max((values - reach) / numbers), np.min((values + reach) / numbers)
    if low > high:
        return None
    simple = (float(Fraction((low + high) / 2).limit_denominator(most)) for most in (12, 60, 400))
    return next((step for step in simple if low <= step <= high), float(low + high) / 2)


def written_unit(times: Floats) -> float:
    """The last decimal place that most times need, or 0 if they have very many."""
    some = times[:: len(times) // 1000 + 1]
    units = (10.0**-digits for digits in range(7))
    return next((unit for unit in units if np.mean(off_grid_by(some, unit) < 1e-6) >= 0.8), 0.0)


def off_grid_by(times: Floats, step: float) -> Floats:
    """The distance to the nearest multiple, in steps."""
    return np.abs(times / step - np.round(times / step))


def grid_cell(times: Floats, step: float) -> Floats:
    """The number of the day (left, right] that holds each time."""
    return np.maximum(np.ceil(times / step - TOLERANCE), 1)


def continued(stays: StayArrays) -> Flags:
    """Marks the rows whose subject's next row begins where they end."""
    return ~is_last(stays.subject) & (np.roll(stays.entry, -1) == stays.exit)


def place_within_days(stays: StayArrays, step: float, shift: float = 0.0) -> StayArrays:
    """Move a subject's m transitions of one day to j / (m + 1) of the followed part of it.

    The next entry moves too. Censoring and study entry stay where they are. Days end `shift` before
    the multiples of the step.
    """
    rows = np.flatnonzero(stays.target >= 0)
    if len(rows) == 0:
        return stays
    goes_on, day = continued(stays), grid_cell(stays.exit[rows] + shift, step)
    joins = (np.diff(rows) == 1) & goes_on[rows[:-1]] & (np.diff(day) == 0)
    run = np.concatenate([[0], np.cumsum(~joins)])
    first, last = rows[is_first(run)], rows[is_last(run)]

    day_end = day[is_first(run)] * step - shift
    lower = np.maximum(day_end - step, stays.entry[first])
    following = np.where(goes_on, np.roll(stays.exit, -1), np.roll(stays.entry, -1))
    limit = np.where(is_last(stays.subject), np.inf, following)[last]
    upper = np.maximum(np.minimum(day_end, limit), stays.exit[last])
    share = (rows - first[run] + 1) / (last - first + 2)[run]

    exits = stays.exit.copy()
    exits[rows] = lower[run] + share * (upper - lower)[run]
    return with_times(stays, exits)


def with_times(stays: StayArrays, exits: Floats, entries: Floats | None = None) -> StayArrays:
    """Other exits, with which the next entries move, and perhaps other entries into the study."""
    entries = stays.entry if entries is None else entries
    entries = np.where(np.roll(continued(stays), 1), np.roll(exits, 1), entries)
    # A state's beginning moves with the entry of the row that began it.
    origin = np.maximum.accumulate(np.where(stays.began == stays.entry, np.arange(len(exits)), 0))
    begun_here = (stays.subject[origin] == stays.subject) & (stays.entry[origin] == stays.began)
    began = np.where(begun_here, entries[origin], stays.began)
    return replace(stays, entry=entries, exit=exits, began=began)


def _candidates(exits: Floats) -> list[float]:
    """The commonest and smallest gaps between times, then between those gaps."""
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
    return [*found, 1.0] if finest < 1 else found  # 1, for sparse whole days
