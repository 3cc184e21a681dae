"""Aalen-Johansen and Nelson-Aalen in one pass over sorted stays, for checks that need thousands."""

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.compiled import kernel
from bayesms.numerics.risk_sets import Stays


class Sweep:
    """Stays that are sorted once, for the estimates among many sets of their subjects."""

    def __init__(self, stays: Stays) -> None:
        self._edges = np.require(stays.edges, np.int64, ["C", "W"])
        self._joining, self._leaving = np.argsort(stays.entry), np.argsort(stays.exit)
        self._times = stays.entry[self._joining], stays.exit[self._leaving]
        self._sources = stays.source[self._joining], stays.source[self._leaving]
        self._taken, self._stays = stays.edge_taken()[self._leaving], stays
        self._weight = stays.weight

    def estimates(
        self, initial: Floats, start: float, times: Floats, subjects: Flags | None = None
    ) -> tuple[Floats, Floats]:
        """From the shares `initial` at `start` to the increasing `times`, among some subjects.

        The probabilities are (time, state), and the cumulative hazards (time, transition).
        """
        weight = self._weight if subjects is None else self._weight * subjects[self._stays.subject]
        occupied, hazards = (np.empty((len(times), len(own))) for own in (initial, self._edges))
        _sweep(
            *(self._edges, *self._times, *self._sources, self._taken),
            *(weight[self._joining], weight[self._leaving]),
            *(np.array(initial, float), float(start), np.array(times, float), occupied, hazards),
        )
        return np.clip(occupied, 0.0, 1.0), hazards


@kernel
def _sweep(
    edges: Ints,
    entry: Floats,
    exit: Floats,
    joins: Ints,
    leaves: Ints,
    taken: Ints,
    joining: Floats,
    leaving: Floats,
    shares: Floats,
    start: float,
    times: Floats,
    occupied: Floats,
    hazards: Floats,
) -> None:
    at_risk, total, flow = np.zeros(len(shares)), np.zeros(len(edges)), np.zeros(len(exit))
    joined, first = 0, 0
    for out in range(len(times)):
        while first < len(exit) and exit[first] <= times[out]:
            now, stop = exit[first], first
            while joined < len(entry) and entry[joined] < now:
                at_risk[joins[joined]] += joining[joined]
                joined += 1
            # Tied transitions all draw on the same shares and numbers at risk.
            while stop < len(exit) and exit[stop] == now:
                if taken[stop] >= 0 and now > start:
                    jump = leaving[stop] / max(at_risk[leaves[stop]], 1.0)
                    total[taken[stop]] += jump
                    flow[stop] = jump * shares[leaves[stop]]
                stop += 1
            for row in range(first, stop):
                at_risk[leaves[row]] -= leaving[row]
                if flow[row]:
                    shares[leaves[row]] -= flow[row]
                    shares[edges[taken[row], 1]] += flow[row]
            first = stop
        for state in range(len(shares)):
            occupied[out, state] = shares[state]
        for edge in range(len(edges)):
            hazards[out, edge] = total[edge]
