"""The infinitesimal jackknife of the Aalen-Johansen estimate: each subject's influence on it.

The sum of squared influences is a variance that does not rest on the Markov assumption.
"""

import numpy as np

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import kernel
from bayesms.numerics.estimators.aalen_johansen import product_limit
from bayesms.numerics.risk_sets import Stays, count_events, running_total, steps_until, sum_by


@kernel
def _look_ahead(increments: Floats, edges: Ints, weights: Floats, ahead: Floats) -> None:
    size, last = ahead.shape[1], len(weights) - 1
    for step in range(last, -1, -1):
        if step < last:
            for i in range(size):
                for j in range(size):
                    ahead[step, i, j] = ahead[step + 1, i, j]
            for e in range(len(edges)):
                a, b = edges[e, 0], edges[e, 1]
                for j in range(size):
                    gain = ahead[step + 1, b, j] - ahead[step + 1, a, j]
                    ahead[step, a, j] += increments[step, e] * gain
        for i in range(size):
            ahead[step, i, i] += weights[step]


@kernel
def _count_ahead(increments: Floats, edges: Ints, ahead: Floats) -> None:
    """Fill in the mean number of each transition after k jumps, from each state."""
    for step in range(len(ahead) - 2, -1, -1):
        for a in range(ahead.shape[1]):
            for f in range(len(edges)):
                ahead[step, a, f] = ahead[step + 1, a, f]
        for e in range(len(edges)):
            a, b = edges[e, 0], edges[e, 1]
            for f in range(len(edges)):
                gain = (e == f) + ahead[step + 1, b, f] - ahead[step + 1, a, f]
                ahead[step, a, f] += increments[step, e] * gain


def look_ahead(increments: Floats, edges: Ints, n_states: int, weights: Floats) -> Floats:
    """For each k, the sum over l >= k of ``weights[l] * P(after k jumps, after l jumps)``.

    With the gaps between jumps as weights, this is the time still to be spent in each state.
    """
    ahead = np.zeros((len(weights), n_states, n_states))
    inputs = (increments, edges, weights)
    _look_ahead(*(np.require(x, requirements=("C", "W")) for x in inputs), ahead)
    return ahead


class Occupation:
    """The distribution over states from `start` to `end`, and who influences it how much.

    Parameters
    ----------
    initial
        The distribution at `start`.
    founders
        The rows from which `initial` was estimated, if it was.
    """

    def __init__(
        self, stays: Stays, start: float, end: float, initial: Floats, founders: Ints | None = None
    ) -> None:
        self.stays, self.start, self.initial = stays, start, initial
        self.founders = np.zeros(0, dtype=np.int64) if founders is None else founders
        counts = count_events(stays, start, end)
        self.times, self.increments = counts.times, counts.increments
        every = np.arange(len(self.times))
        before = initial @ product_limit(self.increments, stays.edges, stays.n_states, every)[0]
        self._share = before[:, stays.edges[:, 0]] / counts.exposed
        self._first = steps_until(self.times, stays.entry)
        self._stop = steps_until(self.times, stays.exit)
        self._edge = np.where(stays.exit > start, stays.edge_taken(), -1)

    def at(self, time: float) -> tuple[Floats, Floats]:
        """The probability of each state, and the influences on it, (subject, state)."""
        weights = np.zeros(int(steps_until(self.times, time)) + 1)
        weights[-1] = 1.0
        return self._weighted(weights, time)

    def until(self, horizon: float) -> tuple[Floats, Floats]:
        """The mean time in each state, and the influences on it, (subject, state)."""
        knots = np.r_[self.start, self.times[self.times <= horizon], horizon]
        return self._weighted(np.diff(knots), horizon)

    def counts(self, time: float) -> tuple[Floats, Floats]:
        """The mean number of each transition, and the influences on it, (subject, transition)."""
        edges = np.require(self.stays.edges, requirements=("C", "W"))
        ahead = np.zeros((int(steps_until(self.times, time)) + 1, self.stays.n_states, len(edges)))
        _count_ahead(np.require(self.increments, requirements=("C", "W")), edges, ahead)
        return self._with_influences(ahead, np.eye(len(edges)), time)

    def _weighted(self, weights: Floats, end: float) -> tuple[Floats, Floats]:
        ahead = look_ahead(self.increments, self.stays.edges, self.stays.n_states, weights)
        return self._with_influences(ahead, np.zeros(len(self.stays.edges)), end)

    def _with_influences(self, ahead: Floats, worth: Floats, end: float) -> tuple[Floats, Floats]:
        """Of sums that have `ahead` still to come, and that each transition adds its `worth` to."""
        stays, jumps, estimate = self.stays, len(ahead) - 1, self.initial @ ahead[0]
        by_row = np.zeros((len(stays), len(estimate)))
        for edge, (source, target) in enumerate(stays.edges):
            # What one more such transition at each time would add to the estimate.
            change = worth[edge] + ahead[1:, target] - ahead[1:, source]
            gain = self._share[:jumps, edge, None] * change
            expected = running_total(gain * self.increments[:jumps, edge, None])
            rows = np.flatnonzero(stays.source == source)
            first, stop = np.minimum(self._first[rows], jumps), np.minimum(self._stop[rows], jumps)
            by_row[rows] -= expected[stop] - expected[first]
            moved = np.flatnonzero((self._edge == edge) & (stays.exit <= end))
            by_row[moved] += gain[self._stop[moved] - 1]
        head_start = ahead[0, stays.source[self.founders]] - estimate
        weight = stays.weight
        by_row[self.founders] += head_start / max(weight[self.founders].sum(), 1)
        return estimate, sum_by(stays.subject, (by_row.T * weight).T, int(stays.subject.max()) + 1)


def product_limit_variance(stays: Stays, times: Floats, start: float, full: bool) -> Floats:
    """Of P(start, time), as (time, from, to), or with `full` as (time, from, to, from, to)."""
    size, sources = stays.n_states, np.flatnonzero(stays.transient())
    rows = [Occupation(stays, start, times.max(), np.eye(size)[state]) for state in sources]
    spread = np.zeros((len(times), *(size, size) * (1 + full)))
    for own, time in zip(spread, times, strict=True):
        influence = np.zeros((size, size, int(stays.subject.max()) + 1))
        influence[sources] = [row.at(time)[1].T for row in rows]
        own[:] = np.tensordot(influence, influence, (2, 2)) if full else np.sum(influence**2, 2)
    return spread


def cumulative_hazard_variance(stays: Stays, times: Floats, start: float) -> Floats:
    """Of the Nelson-Aalen estimate over ``(start, time]``, as (time, edge)."""
    counts, variance = count_events(stays, start, times.max()), []
    gain, taken = 1 / counts.exposed, np.where(stays.exit > start, stays.edge_taken(), -1)
    expected, weight = running_total(gain * counts.increments), stays.weight[:, None]
    first, stop = (steps_until(counts.times, own) for own in (stays.entry, stays.exit))
    at_risk = stays.source[:, None] == stays.edges[:, 0]
    for time, jumps in zip(times, steps_until(counts.times, times), strict=True):
        by_row = at_risk * (expected[np.minimum(first, jumps)] - expected[np.minimum(stop, jumps)])
        moved = np.flatnonzero((taken >= 0) & (stays.exit <= time))
        by_row[moved, taken[moved]] += gain[stop[moved] - 1, taken[moved]]
        influence = sum_by(stays.subject, weight * by_row, int(stays.subject.max()) + 1)
        variance.append(np.sum(influence**2, axis=0))
    return np.array(variance)
