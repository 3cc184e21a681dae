"""Replicate each record of a study of visits, given the subject's records before it.

Whole paths would need the visits that a subject would have had after death, or in another state.
One step ahead needs neither, and holds when the next visit is booked in view of the last.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesms.data.stay_arrays import ranges
from bayesms.data.visits.visit_intervals import DATED, SEEN
from bayesms.likelihood.interval_likelihood import IntervalLikelihood
from bayesms.likelihood.visits import Visits
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.likelihoods.panel import PanelLikelihood
from bayesms.process.hazard_model import HazardModel


class _Pasts(IntervalLikelihood):
    """A subject for each interval, with the earlier rows that bear on it and an open end."""

    frame: pd.DataFrame

    def covariates(self, state: int) -> tuple[Ints, pd.DataFrame]:
        inside = np.flatnonzero(self.panel.possible[:, state])
        return inside, self.frame.iloc[inside]


def lengths_of_pasts(likelihood: Visits) -> Ints:
    """How many intervals bear on the outcome of each, with itself."""
    starts, count = likelihood.panel.chain_starts, len(likelihood.panel.entry)
    return 1 + np.arange(count) - np.repeat(starts, np.diff(starts, append=count))


@dataclass(frozen=True, eq=False)
class NextRecords:
    """Outcomes are counts (interval, state): the record at a visit, and last a dated death."""

    likelihood: Visits
    model: HazardModel

    @cached_property
    def ends(self) -> Flags:
        """Marks the states into which a dated entry was seen."""
        own = self.likelihood.visits.intervals
        return np.isin(range(len(self.likelihood.data.states)), own.target[own.kind == DATED])

    @cached_property
    def followed(self) -> Flags:
        """Marks the intervals in which a dated death would have been seen."""
        return np.isin(self.likelihood.visits.intervals.kind, (SEEN, DATED))

    @cached_property
    def visited(self) -> Flags:
        """Marks those that end at a visit which records one state."""
        own = self.likelihood.visits.intervals
        return (own.kind == SEEN) & np.isin(own.target, np.flatnonzero(~self.ends))

    @cached_property
    def observed(self) -> Floats:
        own, states = self.likelihood.visits.intervals, np.arange(len(self.ends))
        died = self.followed & np.isin(own.target, states[self.ends])
        return (
            np.column_stack([(own.target[:, None] == states) & self.visited[:, None], died]) * 1.0
        )

    def replicates(self, slots: Floats, count: int, rng: np.random.Generator) -> Iterator[Floats]:
        """A record is drawn given that the subject lived to the visit.

        Deaths less their cumulative hazard are a martingale, so they vary as a Poisson count does.
        All replicates have the mean chances under these draws: the fit already follows the data,
        and the posterior's spread on top of that would hide most misfits.
        """
        chances = np.cumsum(sum(map(self._chances, slots)) / len(slots), axis=1)
        alive, rows = chances[:, -1].clip(1e-300, 1), np.arange(len(chances))
        deaths = -np.log(alive) * self.followed * self.ends.any()
        for _ in range(count):
            drawn = np.sum(chances[:, :-1] < (alive * rng.random(len(rows)))[:, None], axis=1)
            outcome = np.zeros(self.observed.shape)
            outcome[rows, drawn], outcome[:, -1] = self.visited, rng.poisson(deaths)
            yield outcome

    def _chances(self, slots: Floats) -> Floats:
        """(interval, state): of living to the next visit, and having that state recorded."""
        (function, last), own = self._ahead, self.likelihood.visits.intervals
        true = function.expected(slots).at_exit[last] * ~self.ends
        errors = function.panel.records.chances(slots[self.model.first_slot[-1] :])[:-1]
        return np.where(own.target_verified[:, None], true, true @ errors)

    @cached_property
    def _ahead(self) -> tuple[PanelLikelihood, Ints]:
        """Its states at the exit of these intervals are those that the past predicts."""
        own, sizes = self.likelihood, lengths_of_pasts(self.likelihood)
        rows = ranges(np.arange(len(sizes)) + 1 - sizes, sizes)
        panel = replace(own.panel.take(rows), subject=np.repeat(np.arange(len(sizes)), sizes))
        last = np.cumsum(sizes) - 1
        panel.target[last], panel.is_dated[last] = 0, False
        pasts = _Pasts(own.data, own.columns, own.recording)
        frame = own.data.frame[list(dict.fromkeys(["id", *own.columns]))].iloc[rows]
        vars(pasts).update(panel=panel, frame=frame, observed=own.observed)
        return pasts.function(self.model).quicker(), last
