"""Risk sets in which those who had a competing event stay on, with a weight."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.estimators.cox import Band, Solution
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
    truncation curve of Geskus (2011). If the last to leave take S to 0, it keeps its last value.
    It is not finite if S reaches 0 before others enter.
    """
    counts = count_events(stays)
    survival = running_product(1 - counts.events.sum(axis=1) / counts.at_risk[:, 0])
    times = np.minimum(times, stays.exit.max()) if survival[-1] == 0 else times
    with np.errstate(divide="ignore", invalid="ignore"):
        return number_at_risk(stays, times)[:, 0] / survival[np.searchsorted(counts.times, times)]


def _censoring(stays: Stays) -> RiskSets:
    """The risk sets for being censored."""
    return RiskSets(stays.entry, stays.exit, stays.last() & (stays.target < 0))


def uncensored(stays: Stays, times: Floats) -> Floats:
    """Fine and Gray's P(C >= t), in which an event tied with a censoring is at risk of it."""
    sets = _censoring(stays)
    return running_product(1 - sets.hazard())[np.searchsorted(sets.times, times)]


def follow_up_test(stays: Stays) -> Callable[[Ints], float]:
    """For any groups, the lower p of two log-rank tests: on censoring, and backward on entry."""
    late, counts = stays.first() & (stays.entry > stays.entry.min()), []
    for sets in (_censoring(stays), RiskSets(-stays.exit, -stays.entry, late)):
        seen = np.bincount(sets.event_rows, minlength=len(stays))
        counts.append([seen, sets.while_at_risk(sets.hazard())])

    def p_value(group: Ints) -> float:
        totals = np.array([[np.bincount(group, x) for x in pair] for pair in counts])
        seen, expected = totals[:, 0], totals[:, 1]
        statistic = ((seen - expected) ** 2 / np.where(expected > 0, expected, 1.0)).sum(axis=1)
        df = max(np.count_nonzero(np.bincount(group)) - 1, 1)
        return float(special.chdtrc(df, statistic.max()))

    return p_value


@dataclass(frozen=True, eq=False)
class _Group:
    """Subjects who share one curve g of being followed."""

    rows: Ints
    lingering: Ints  # those of the rows that end in a competing event
    row_weight: Floats  # 1 / g at their exits
    time_weight: Floats  # g at each event time


class LingeringSets(RiskSets):
    """After a competing event at T, a row is at risk at t with the weight g(t) / g(T).

    `curve` gives g from stays and times. Each `group` of rows has its own.
    """

    def __init__(
        self, stays: Stays, event: Flags, curve: Callable[[Stays, Floats], Floats], group: Ints
    ) -> None:
        super().__init__(stays.entry, stays.exit, event)
        self.groups = []
        for rows in (np.flatnonzero(group == code) for code in np.unique(group)):
            lingering = rows[(stays.target[rows] >= 0) & ~event[rows]]
            g = curve(stays.select(rows), np.r_[self.times, stays.exit[lingering]])
            at_events, at_exits = np.split(g, [len(self.times)])
            self.groups.append(_Group(rows, lingering, 1 / at_exits, at_events))

    def is_defined(self) -> bool:
        return all(np.isfinite(group.time_weight).all() for group in self.groups)

    def total(self, values: Floats) -> Floats:
        total = super().total(values)
        for group in self.groups:
            weighted = (group.row_weight * values[group.lingering].T).T
            joining = sum_by(self.stop[group.lingering], weighted, len(self.times) + 1)
            total += (group.time_weight * np.cumsum(joining, axis=0)[:-1].T).T
        return total

    def while_at_risk(self, values: Floats) -> Floats:
        total = super().while_at_risk(values)
        for group in self.groups:
            later = remaining_total((group.time_weight * values.T).T)[self.stop[group.lingering]]
            total[group.lingering] += (group.row_weight * later.T).T
        return total

    def imputed_exits(self, exit: Floats, uniform: Floats) -> Floats:
        """Exits in which each competing event is replaced by a censoring time drawn after it.

        `uniform` has a draw per row. Only the order among the events matters, so the time is
        rounded down to the last event at which the row is at risk.
        """
        drawn = exit.copy()
        for group in self.groups:
            rows, falling = group.lingering, np.minimum.accumulate(group.time_weight)
            reached = np.searchsorted(-falling, -uniform[rows] / group.row_weight, side="right")
            drawn[rows] = np.maximum(np.r_[-np.inf, self.times][reached], exit[rows])
        return drawn


def censoring_scores(stays: Stays, sets: LingeringSets, fit: Solution) -> Floats:
    """What each row adds to the score by way of the estimated weights, (row, term).

    This is psi in Fine and Gray (1999).
    """
    scores = np.zeros((len(stays), len(fit.coef)))
    for group in sets.groups:
        censoring = _censoring(stays.select(group.rows))
        share = sum(_lingering_score(stays, group, b, censoring.times) for b in fit.point.bands)
        share = share / censoring.total(np.ones((len(group.rows), 1)))
        scores[group.rows] = -censoring.while_at_risk(share * censoring.hazard()[:, None])
        scores[group.rows[censoring.event_rows]] += share[censoring.event_steps]
    return scores * fit.model.scale


def _lingering_score(stays: Stays, group: _Group, band: Band, times: Floats) -> Floats:
    """Minus the score from each time on, of those with a competing event before it."""
    rows = group.lingering[order := np.argsort(stays.exit[group.lingering])]
    hazard = band.model.per_step(np.c_[np.ones(len(band.total)), band.mean] / band.total[:, None])
    later = remaining_total(group.time_weight[:, None] * hazard)
    later = later[np.searchsorted(band.model.sets.times, times)]
    weight = band.risk[rows] * group.row_weight[order]
    earlier = running_total(weight[:, None] * np.c_[np.ones(len(rows)), band.x[rows]])
    earlier = earlier[np.searchsorted(stays.exit[rows], times)]
    return earlier[:, 1:] * later[:, :1] - earlier[:, :1] * later[:, 1:]
