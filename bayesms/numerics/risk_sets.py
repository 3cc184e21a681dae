"""Who is at risk when. A stay is at risk on ``(entry, exit]``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.exposure import distinct_values, ends, inner_widths


def under_way(entry: Floats, exit: Floats, time: float) -> Flags:
    return (entry <= time) & (time < exit)


class AtRisk:
    """Who is at risk just after a time, for any stays that are sorted by subject and entry."""

    subject: Ints
    source: Ints
    entry: Floats
    exit: Floats

    def first(self) -> Flags:
        """Marks each subject's first stay."""
        return np.diff(self.subject, prepend=-1) != 0

    def covering(self, time: float) -> Flags:
        """The stays that are under way just after `time`."""
        return under_way(self.entry, self.exit, time)

    def covering_or_joining(self, time: float) -> Flags:
        """Those, and the first stays of the subjects who join the study later."""
        return self.covering(time) | (self.first() & (self.entry > time))

    def in_each_state(self, time: float, states: int = 0) -> Ints:
        """The number at risk in each state, of at least so many, just after `time`."""
        return np.bincount(self.source[self.covering(time)], minlength=states)


@dataclass(frozen=True, eq=False)
class Stays(AtRisk):
    """Stays sorted by subject and entry, and the graph that they move on.

    The target of a censored stay is -1. ``edges`` has one (source, target) row per transition.
    Design `weights`, by subject, are scaled so that the smallest is 1.
    """

    subject: Ints
    source: Ints
    target: Ints
    entry: Floats
    exit: Floats
    edges: Ints
    n_states: int
    weights: Floats | None = None

    @classmethod
    def of(cls, arrays: Any, edges: Sequence[tuple[int, int]], n_states: int) -> "Stays":
        """From any object with the five arrays as attributes."""
        pairs = np.array(edges, dtype=np.int64).reshape(-1, 2)
        return cls(
            arrays.subject, arrays.source, arrays.target, arrays.entry, arrays.exit, pairs, n_states
        )

    def __len__(self) -> int:
        return len(self.subject)

    @property
    def weight(self) -> Floats:
        """Of each stay."""
        return np.ones(len(self)) if self.weights is None else self.weights[self.subject]

    def weighted(self, weights: Floats) -> "Stays":
        return replace(self, weights=weights / weights.min())

    def select(self, rows: Ints | Flags) -> "Stays":
        names = ("subject", "source", "target", "entry", "exit")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def edge_taken(self) -> Ints:
        """The position in ``edges`` of each stay's move. A move off the graph is censoring: -1."""
        lookup = np.full((self.n_states, self.n_states + 1), -1)
        lookup[self.edges[:, 0], self.edges[:, 1]] = np.arange(len(self.edges))
        return lookup[self.source, self.target]

    def last(self) -> Flags:
        """Marks each subject's last stay."""
        return np.diff(self.subject, append=-1) != 0

    def joined(self) -> Flags:
        """Marks the stays whose subject is still followed just after their exit."""
        return ~self.last() & (self.exit == np.roll(self.entry, -1))

    def transient(self) -> Flags:
        """Marks the states that can be left."""
        return np.bincount(self.edges[:, 0], minlength=self.n_states) > 0


@dataclass(frozen=True, eq=False)
class Counts:
    """Transitions, and numbers at risk, at each time when something happens."""

    times: Floats  # (time,), increasing
    events: Floats  # (time, edge)
    at_risk: Floats  # (time, state)
    edges: Ints
    dispersion: Floats | float = 1.0  # the variance of weighted events over their number

    @property
    def exposed(self) -> Floats:
        """The number at risk of each transition, raised to 1 so that it can divide."""
        return np.maximum(self.at_risk[:, self.edges[:, 0]], 1.0)

    @property
    def increments(self) -> Floats:
        """The jumps of the Nelson-Aalen estimate, (time, edge)."""
        return self.events / self.exposed


def number_at_risk(stays: Stays, times: Floats) -> Floats:
    """The number of stays with ``entry < time <= exit``, (time, state)."""
    return counter_at_risk(stays)(times)


def counter_at_risk(stays: Stays) -> Callable[[Floats], Floats]:
    """`number_at_risk` as a function of the times, with the stays sorted once."""
    in_state = (stays.source == state for state in range(stays.n_states))
    ordered = [(np.sort(stays.entry[here]), np.sort(stays.exit[here])) for here in in_state]

    def count(times: Floats) -> Floats:
        each = [entry.searchsorted(times) - leave.searchsorted(times) for entry, leave in ordered]
        return np.column_stack(each).astype(float)

    return count


def count_events(stays: Stays, start: float = -np.inf, end: float = np.inf) -> Counts:
    """Tabulate the transitions in ``(start, end]``, with any weights."""
    edge, n_edges = stays.edge_taken(), len(stays.edges)
    moved = (edge >= 0) & (stays.exit > start) & (stays.exit <= end)
    times, position = np.unique(stays.exit[moved], return_inverse=True)
    cell, weight = position * n_edges + edge[moved], stays.weight
    table = sum_by(cell, weight[moved], len(times) * n_edges).reshape(len(times), n_edges)
    if stays.weights is None:
        return Counts(times, table, number_at_risk(stays, times), stays.edges)
    first, stop = steps_until(times, stays.entry), steps_until(times, stays.exit)
    in_state = weight[:, None] * (stays.source[:, None] == np.arange(stays.n_states))
    squares = sum_by(cell, weight[moved] ** 2, table.size).reshape(table.shape)
    at_risk = range_totals(first, stop, in_state, len(times))
    return Counts(times, table, at_risk, stays.edges, squares / np.maximum(table, 1))


def running_total(values: Floats) -> Floats:
    """Cumulative sums down the first axis, after a leading zero."""
    total = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=total[1:])
    return total


def remaining_total(values: Floats) -> Floats:
    """The sums of ``values[k:]`` for each k, and a final zero."""
    return running_total(values[::-1])[::-1]


def running_product(factors: Floats) -> Floats:
    """Cumulative products down the first axis, after a leading one."""
    return np.concatenate([np.ones((1, *factors.shape[1:])), np.cumprod(factors, axis=0)])


def steps_until(jump_times: Floats, times: Floats | float) -> Ints:
    """How many of the increasing `jump_times` are at or before each time."""
    if np.size(times) < 50_000:
        return np.asarray(np.searchsorted(jump_times, times, side="right"))
    # Searching in order keeps to the cache, which at a million rows repays the sort.
    order = np.argsort(times)
    steps = np.empty(len(order), dtype=np.int64)
    steps[order] = np.searchsorted(jump_times, np.asarray(times)[order], side="right")
    return steps


def sum_by(index: Ints, values: Floats, size: int) -> Floats:
    """Add up the rows of `values` that share an index."""
    if values.ndim == 1:
        return np.bincount(index, values, size).astype(float, copy=False)
    total = np.empty((size, values.shape[1]), order="F")
    for column in range(values.shape[1]):
        total[:, column] = np.bincount(index, values[:, column], size)
    return total


def _in_two_parts(values: Floats) -> tuple[Floats, Floats]:
    """Split values into a part on a grid so coarse that all its sums are exact, and the rest.

    A risk set is a difference of running totals. Without this, one huge relative risk that
    joins late would wipe out the digits of every earlier risk set.
    """
    pivot = 4.0 * np.abs(values).sum(axis=0)
    coarse = (values + pivot) - pivot
    return coarse, values - coarse


class RiskSets:
    """Sums over the rows at risk at each event time, in time proportional to their number.

    Attributes
    ----------
    times, stratum
        The distinct event times of each stratum in turn, and the stratum of each.
    first, stop
        A row is at risk at ``times[first:stop]``.
    event_rows, event_steps
        The rows that end in an event, in order of time, and the position of each in ``times``.
    """

    def __init__(
        self, entry: Floats, exit: Floats, event: Flags, stratum: Ints | None = None
    ) -> None:
        self.times = np.unique(exit[event])
        self.first, self.stop = steps_until(self.times, entry), steps_until(self.times, exit)
        self.stratum = np.zeros(len(self.times), dtype=np.int64)
        if stratum is not None and stratum.any():
            self._lay_strata_end_to_end(event, stratum)
        rows = np.flatnonzero(event)
        self.event_rows = rows[np.argsort(self.stop[rows])]
        self.event_steps = self.stop[self.event_rows] - 1

    def _lay_strata_end_to_end(self, event: Flags, stratum: Ints) -> None:
        width = len(self.times) + 1
        first, stop = self.first + stratum * width, self.stop + stratum * width
        keys = distinct_values(stop[event])
        self.times, self.stratum = self.times[keys % width - 1], keys // width
        self.first = np.searchsorted(keys, first, side="right")
        self.stop = np.searchsorted(keys, stop, side="right")

    def total(self, values: Floats) -> Floats:
        """For each event time, the sum of `values` over the rows at risk."""
        return range_totals(self.first, self.stop, values, len(self.times))

    def hazard(self) -> Floats:
        """For each event time, the share of those at risk who have the event."""
        return np.bincount(self.event_steps) / self.total(np.ones(len(self.first)))

    def while_at_risk(self, values: Floats) -> Floats:
        """For each row, the sum of `values` over the event times at which it is at risk."""
        coarse, fine = map(running_total, _in_two_parts(values))
        return (coarse[self.stop] - coarse[self.first]) + (fine[self.stop] - fine[self.first])


def range_totals(first: Ints, stop: Ints, values: Floats, size: int) -> Floats:
    """For each position below `size`, the sum of the values with ``first <= position < stop``."""
    coarse, fine = (
        np.cumsum(sum_by(first, part, size + 1) - sum_by(stop, part, size + 1), axis=0)[:-1]
        for part in _in_two_parts(values)
    )
    return coarse + fine


class PieceSets(RiskSets):
    """The pieces ``(-inf, cuts[0]], ..., (cuts[-1], inf)``, each row weighted by its time there.

    With these, the partial likelihood is the profile likelihood of a piecewise exponential model.
    """

    def __init__(self, entry: Floats, exit: Floats, event: Flags, cuts: Floats) -> None:
        self.times, self.width = np.r_[cuts, np.inf], inner_widths(cuts)
        # A row spends `head` in its first piece, `tail` in its last, and all of those between.
        self.first, self.last, self.head, self.tail = ends(cuts, entry, exit)
        self.inner = np.minimum(self.first + 1, self.last)
        rows = np.flatnonzero(event)
        self.event_rows = rows[np.argsort(self.last[rows])]
        self.event_steps = self.last[self.event_rows]

    def total(self, values: Floats) -> Floats:
        size = len(self.times)
        total = (self.width * range_totals(self.inner, self.last, values, size).T).T
        total += sum_by(self.first, (self.head * values.T).T, size)
        return total + sum_by(self.last, (self.tail * values.T).T, size)

    def while_at_risk(self, values: Floats) -> Floats:
        whole = running_total((self.width * values.T).T)
        outer = self.head * values[self.first].T + self.tail * values[self.last].T
        return whole[self.last] - whole[self.inner] + outer.T
