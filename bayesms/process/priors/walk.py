"""How far a hazard may move from one piece to the next, before its own data are seen.

One measure serves the default cuts and the random walk over them: the *progress* of a study. It
grows with the share of the events so far, with the share of the person-time so far, and with the
logit of the first, which stretches both ends of follow-up. Default pieces are equal steps of it,
and the walk's variance grows in proportion, so the prior means the same on any cuts.
"""

import numpy as np
import pandas as pd

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.segmentation import change_points

EVENT_WEIGHT = 6.0
PERSON_TIME_WEIGHT = 12.0
# The gain in log likelihood that marks a sudden change. A false one costs little: a freer step.
CHANGE_PENALTY = 6.0
_SURE_PENALTY, _STEEP = 10.0, np.log(4)  # chance gives such a change to under 1 hazard in 200
_FEWEST_AT_A_CHANGE = 3  # events: the last subject's event alone is no spike
_VARIANCE_PER_PROGRESS = 4.0
_JUMP_SD = 3.0  # of the step at a sudden change, in units of that change
_FOOT_SDS = (6.0, 6.0, 6.0)  # of the next steps, if the change may be a slope
_SLOPES = (1.0, 4.5)  # log ratios; a slope any deeper would have shown as several changes
_TREND_SDS = np.array([[2.0], [4.0]])


def progress(events_so_far: Floats, events: float, person_time_share: Floats) -> Floats:
    share = (events_so_far + 1) / (events + 2)
    logit = np.log(share / (1 - share))
    return logit + EVENT_WEIGHT * share + PERSON_TIME_WEIGHT * person_time_share


def baseline_steps(
    pieces: pd.DataFrame, first_entry: float, last_exit: float
) -> tuple[Floats, Floats]:
    """The variance of each step of a log hazard, and its trends as (trend, step), at scale 1.

    The trends are a power of time, which is linear in the log share of the events so far, and an
    exponential. Without them the walk would flatten Weibull and Gompertz hazards.
    """
    events, exposure = pieces["events"].to_numpy(float), pieces["exposure"].to_numpy()
    so_far, person_time = middles(events, exposure)
    variance = _VARIANCE_PER_PROGRESS * np.diff(progress(so_far, events.sum(), person_time))
    steps, sizes, foot = sudden_changes(events, exposure)
    variance[steps] += (_JUMP_SD * sizes) ** 2
    for distance, sd in enumerate(_FOOT_SDS, 1):
        near = (steps + distance * foot)[foot != 0]
        np.add.at(variance, near[(near >= 0) & (near < len(variance))], sd**2)

    middle = pieces[["left", "right"]].to_numpy().clip(first_entry, last_exit).mean(axis=1)
    weights = _shares(exposure) + (events + 0.5) / np.sum(events + 0.5)
    spread = np.sqrt(np.cov(middle, aweights=weights, ddof=0)) or 1.0
    # A few subjects who stay far longer than the rest must not stretch the trend.
    time = np.clip((middle - np.average(middle, weights=weights)) / spread, -2, 2)
    return variance, _TREND_SDS * np.diff([np.log(so_far + 1), time], axis=1)


def effect_steps(pieces: pd.DataFrame) -> Floats:
    """The variance of each step of a log hazard ratio, at scale 1."""
    events, exposure = pieces["events"].to_numpy(float), pieces["exposure"].to_numpy()
    so_far, person_time = middles(events, exposure)
    return np.diff(progress(so_far, events.sum(), person_time))


def sudden_changes(
    events: Floats, exposure: Floats, penalty: float = CHANGE_PENALTY
) -> tuple[Ints, Floats, Ints]:
    """The steps between pieces at which the rate changes suddenly, and its log ratio there.

    A steep change may be a slope, whose foot would be lost in a long, quiet piece. The third
    result says on which side that lies: -1 before, 1 after, and 0 if there is none to speak of.
    """
    seen = np.flatnonzero(exposure > 0)
    if len(seen) < 2:
        return np.empty(0, dtype=np.int64), np.empty(0), np.empty(0, dtype=np.int64)
    starts = seen[change_points(events[seen], exposure[seen], penalty)]
    while True:
        count, time = (np.add.reduceat(values, [0, *starts]) for values in (events, exposure))
        sizes = np.diff(np.log((count + 0.5) / time))
        higher, lower = np.where(sizes > 0, [count[1:], count[:-1]], [count[:-1], count[1:]])
        if len(slight := np.flatnonzero(higher < _FEWEST_AT_A_CHANGE)) == 0:
            break
        # One at a time: two close events at the edge of a real fall must not take that with them.
        starts = np.delete(starts, slight[np.abs(sizes[slight]).argmin()])
    may_slope = (_SLOPES[0] < np.abs(sizes)) & (np.abs(sizes) < _SLOPES[1])
    foot = np.where(sizes > 0, -1, 1) * (may_slope & (lower >= _FEWEST_AT_A_CHANGE))
    return starts - 1, sizes, foot


def doubtful_changes(events: Floats, exposure: Floats) -> Ints:
    """The steep ones of the `sudden_changes` that chance could have given."""
    steps, sizes, _ = sudden_changes(events, exposure)
    steep, sure = steps[np.abs(sizes) > _STEEP], sudden_changes(events, exposure, _SURE_PENALTY)[0]
    return steep[(np.abs(steep[:, None] - sure) > 1).all(axis=1)]


def middles(events: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """The events and the share of the person-time up to the middle of each piece."""
    so_far, person_time = (np.cumsum(own) - own / 2 for own in (events, _shares(exposure)))
    return so_far, person_time


def _shares(exposure: Floats) -> Floats:
    """With a twentieth more spread evenly, so that a piece without anybody still has a step."""
    shares = exposure / (exposure.sum() or 1.0) + 0.05 / len(exposure)
    return shares / shares.sum()
