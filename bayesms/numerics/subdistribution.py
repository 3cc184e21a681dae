"""Risk sets in which those who had a competing event stay on, with a weight."""

import numpy as np

from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.cox import Band, Solution
from bayesms.numerics.risk_sets import (
    RiskSets,
    Stays,
    count_events,
    number_at_risk,
    remaining_total,
    running_product,
    running_total,
    sum_by,
)

# Everywhere here, stays are all in state 0 and a target above 0 ends the history.


def observable(stays: Stays, times: Floats) -> Floats:
    """How many would be under observation at each time if no event ended follow-up.

    This is Y(t) / S(t-), which is proportional to the product of the censoring and the
    truncation curve of Geskus (2011). It is infinite once S has reached 0.
    """
    counts = count_events(stays)
    survival = running_product(1 - counts.events.sum(axis=1) / counts.at_risk[:, 0])
    with np.errstate(divide="ignore"):
        return number_at_risk(stays, times)[:, 0] / survival[np.searchsorted(counts.times, times)]


def _censoring(stays: Stays) -> tuple[RiskSets, Floats]:
    """The risk sets for being censored, and their sizes."""
    sets = RiskSets(stays.entry, stays.exit, stays.last() & (stays.target < 0))
    return sets, sets.total(np.ones(len(stays)))


def uncensored(stays: Stays, times: Floats) -> Floats:
    """Fine and Gray's P(C >= t), in which an event tied with a censoring is at risk of it."""
    sets, at_risk = _censoring(stays)
    curve = running_product(1 - np.bincount(sets.event_steps) / at_risk)
    return curve[np.searchsorted(sets.times, times)]


class LingeringSets(RiskSets):
    """After a competing event at T, a row is at risk at t with the weight g(t) / g(T).

    `curve` has g at the exit of every row that ends in an event of either kind.
    """

    def __init__(self, stays: Stays, event: Flags, curve: Floats) -> None:
        super().__init__(stays.entry, stays.exit, event)
        self.lingering = np.flatnonzero((stays.target >= 0) & ~event)
        self.row_weight = 1 / curve[self.lingering]
        self.time_weight = np.zeros(len(self.times))
        self.time_weight[self.event_steps] = curve[self.event_rows]

    def total(self, values: Floats) -> Floats:
        rows = self.lingering
        joining = sum_by(self.stop[rows], (self.row_weight * values[rows].T).T, len(self.times) + 1)
        return super().total(values) + (self.time_weight * np.cumsum(joining, axis=0)[:-1].T).T

    def while_at_risk(self, values: Floats) -> Floats:
        total, later = (
            super().while_at_risk(values),
            remaining_total((self.time_weight * values.T).T),
        )
        total[self.lingering] += (self.row_weight * later[self.stop[self.lingering]].T).T
        return total


def censoring_scores(stays: Stays, sets: LingeringSets, fit: Solution) -> Floats:
    """What each row adds to the score by way of the estimated weights, (row, term).

    This is psi in Fine and Gray (1999).
    """
    censoring, at_risk = _censoring(stays)
    share = sum(_lingering_score(stays, sets, band, censoring.times) for band in fit.point.bands)
    share = share / at_risk[:, None]
    increments = np.bincount(censoring.event_steps) / at_risk
    scores = -censoring.while_at_risk(share * increments[:, None])
    scores[censoring.event_rows] += share[censoring.event_steps]
    return scores * fit.model.scale


def _lingering_score(stays: Stays, sets: LingeringSets, band: Band, times: Floats) -> Floats:
    """Minus the score from each time on, of those with a competing event before it."""
    rows = sets.lingering[order := np.argsort(stays.exit[sets.lingering])]
    hazard = band.model.per_step(np.c_[np.ones(len(band.total)), band.mean] / band.total[:, None])
    later = remaining_total(sets.time_weight[:, None] * hazard)[np.searchsorted(sets.times, times)]
    weight = band.risk[rows] * sets.row_weight[order]
    earlier = running_total(weight[:, None] * np.c_[np.ones(len(rows)), band.x[rows]])
    earlier = earlier[np.searchsorted(stays.exit[rows], times)]
    return earlier[:, 1:] * later[:, :1] - earlier[:, :1] * later[:, 1:]


def imputed_exits(stays: Stays, event: Flags, curve: Floats, uniform: Floats) -> Floats:
    """Exits in which each competing event is replaced by a censoring time drawn after it.

    `curve` is as in `LingeringSets`, and `uniform` has a draw per row. Only the order among the
    events matters, so the time is rounded down to the last event at which the row is at risk.
    """
    times, first = np.unique(stays.exit[event], return_index=True)
    falling = np.minimum.accumulate(curve[event][first])
    reached = np.searchsorted(-falling, -uniform * curve, side="right")
    drawn = np.maximum(np.r_[-np.inf, times][reached], stays.exit)
    return np.where((stays.target >= 0) & ~event, drawn, stays.exit)
