"""Record simulated times as a study would: in whole days, or any other step."""

import numpy as np

from bayesms.data.stay_arrays import StayArrays, follows, is_first
from bayesms.likelihood.resolution import with_times

_SLACK = 1e-9  # of a step: 0.3 / 0.1 must not be rounded up to 4
# Of the time. Readers tie up times that are 1e-10 apart, and the grid is found within 1e-3.
_APART = 1e-9


def round_stays(stays: StayArrays, step: float) -> StayArrays:
    """Move every exit to the end of its day, keeping each stay and the order within a day.

    The last exit of a subject's day lies on the grid, and earlier ones a hair before it, so
    `resolution="auto"` finds the grid and spreads them over their day. Entries into the study
    stay where they are. Censoring off the grid is rounded up too, which adds time in which
    no event was simulated: put it on the grid before simulating.
    """
    joined = follows(stays.subject, stays.entry, stays.exit)
    rows = np.arange(len(stays))
    joining = stays.entry[np.maximum.accumulate(np.where(joined, 0, rows))]
    day = np.maximum(np.ceil(stays.exit / step - _SLACK), np.floor(joining / step + _SLACK) + 1)
    run = np.cumsum(is_first(stays.subject) | (day != np.roll(day, 1))) - 1
    sizes = np.bincount(run)
    later = np.cumsum(sizes)[run] - 1 - rows  # exits that follow on the same day
    day_end = day * step
    room = day_end - np.maximum(day_end - step, joining)
    exits = day_end - later * np.minimum(_APART * day_end, room / sizes[run])

    before = np.where(is_first(stays.subject), -np.inf, np.roll(exits, 1))
    return with_times(stays, exits, np.maximum(stays.entry, before))


def on_grid(times: np.ndarray, step: float, up: bool) -> np.ndarray:
    """Round up or down to a multiple of the step."""
    return step * (np.ceil(times / step - _SLACK) if up else np.floor(times / step + _SLACK))
