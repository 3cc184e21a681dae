"""Censoring times for those whose own was hidden by an event."""

from dataclasses import dataclass

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.risk_sets import range_totals

_PER_STRATUM = 100
_MOST_STRATA = 20
_CERTAIN = 50.0  # a jump in a cumulative hazard that no exponential draw passes


def reverse_kaplan_meier(
    entry: Floats, exit: Floats, censored: Flags, weights: Floats | None = None
) -> tuple[Floats, Floats]:
    """The censoring times, and the share of those still followed who are censored at each.

    An event at the same time comes first.
    """
    weights = np.ones(len(exit)) if weights is None else weights
    times, tie = np.unique(exit[censored], return_inverse=True)
    count = np.bincount(tie, weights[censored])
    first, stop = np.searchsorted(times, entry, "right"), np.searchsorted(times, exit)
    later = np.maximum(range_totals(np.minimum(first, stop), stop, weights, len(times)), 0)
    return times, count / (later + count)


@dataclass(frozen=True, eq=False)
class Censoring:
    """The end of each spell of follow-up: as seen, or from the reverse Kaplan-Meier estimate.

    That is estimated among spells with a similar entry, and the same first state.
    """

    known: Floats
    hidden: Ints
    origin: Floats  # of the clock on which each hidden end is drawn
    reached: Floats  # the cumulative hazard of censoring that each hidden end lies beyond
    times: Floats  # of all strata end to end, each closed by infinity
    cumulative: Floats

    @classmethod
    def of(
        cls,
        entry: Floats,
        exit: Floats,
        censored: Flags,
        state: Ints,
        weights: Floats | None = None,
    ) -> "Censoring":
        # Follow-up may end a similar time after entry, rather than at a similar time.
        from_entry = censored.sum() > 1 and np.std((exit - entry)[censored]) < exit[censored].std()
        origin = entry * from_entry
        left, right, stratum = entry - origin, exit - origin, _strata(entry, state)
        times, jumps, passed = list[Floats](), [], np.zeros(len(entry), dtype=np.int64)
        for rows in (stratum == label for label in np.unique(stratum)):
            counting = None if weights is None else weights[rows]
            own, share = reverse_kaplan_meier(left[rows], right[rows], censored[rows], counting)
            passed[rows] = sum(map(len, times)) + np.searchsorted(own, right[rows])
            times.append(np.append(own, np.inf))
            jumps.append(-np.log(np.maximum(1 - np.append(share, 1.0), np.exp(-_CERTAIN))))
        cumulative, hidden = np.cumsum(np.concatenate(jumps)), np.flatnonzero(~censored)
        reached = np.append(0.0, cumulative)[passed[hidden]]
        return cls(exit, hidden, origin[hidden], reached, np.concatenate(times), cumulative)

    def draw(self, rng: np.random.Generator) -> Floats:
        level = self.reached + rng.standard_exponential(len(self.hidden))
        ends = self.known.copy()
        ends[self.hidden] = self.origin + self.times[np.searchsorted(self.cumulative, level)]
        return ends


def _strata(entry: Floats, state: Ints) -> Ints:
    stratum = state * _MOST_STRATA
    for rows in (state == label for label in np.unique(state)):
        count = int(np.clip(rows.sum() // _PER_STRATUM, 1, _MOST_STRATA))
        limits = np.quantile(entry[rows], np.arange(1, count) / count)
        stratum[rows] += np.searchsorted(limits, entry[rows])
    return stratum
