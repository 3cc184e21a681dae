"""Nelson-Aalen and Aalen-Johansen for many subsets of one sample, which is sorted only once."""

import numpy as np

from bayesms.data import EventHistory
from bayesms.data.stay_arrays import StayArrays
from bayesms.numerics.aalen_johansen import product_limit
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.risk_sets import Stays, running_total


class Sample:
    """The study or one of its replicates."""

    def __init__(self, arrays: StayArrays, data: EventHistory) -> None:
        self.stays = stays = Stays.of(arrays, data.edges, len(data.states))
        self.edge = stays.edge_taken()
        self.times = np.unique(stays.exit[self.edge >= 0])
        # A stay is at risk at times[first:stop].
        self.first, self.stop = (self._passed(times) for times in (stays.entry, stays.exit))

    def increments(self, rows: Flags | slice = slice(None)) -> Floats:
        """The jumps of Nelson-Aalen among some stays, as (event time, transition)."""
        stays, size = self.stays, len(self.times) + 1
        edge, stop, block = self.edge[rows], self.stop[rows], stays.source[rows] * size
        joining, leaving = (
            np.bincount(block + step, minlength=stays.n_states * size)
            for step in (self.first[rows], stop)
        )
        at_risk = np.cumsum(joining - leaving).reshape(-1, size)[stays.edges[:, 0], :-1]
        cells = (edge * size + stop)[edge >= 0]
        events = np.bincount(cells, minlength=len(stays.edges) * size).reshape(-1, size)[:, 1:]
        return np.ascontiguousarray((events / np.maximum(at_risk, 1)).T)

    def cumulative_hazards(self, increments: Floats, start: float, times: Floats) -> Floats:
        """(time, transition)."""
        total = running_total(increments)
        return total[self._passed(times)] - total[self._passed(start)]

    def probabilities(self, increments: Floats, start: float, times: Floats) -> Floats:
        """(time, from, to)."""
        before, stays = self._passed(start), self.stays
        steps = self._passed(times) - before
        return product_limit(increments[before:], stays.edges, stays.n_states, steps)[0]

    def _passed(self, times: Floats | float) -> np.ndarray:
        return np.searchsorted(self.times, times, side="right")
