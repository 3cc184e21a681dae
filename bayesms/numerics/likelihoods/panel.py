"""Intervals between visits as arrays, and their likelihood as a function of the slots."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.exposure import distinct_rows, ends, inner_widths, piece_after, split_at
from bayesms.numerics.likelihoods.density import pack
from bayesms.numerics.likelihoods.lanes import LANES
from bayesms.numerics.likelihoods.visit_kernel import Steps, evaluate

_STEP = 1e-4  # of a log rate, for the curvature


@dataclass(frozen=True, eq=False)
class Records:
    """What a row can say, as *columns* with a weight for each true state. The first says nothing.

    The chances of errors, and last those of the first state, are each a softmax of `logit`.
    """

    allowed: Flags  # (column, state)
    in_error: Flags  # by column: whether `allowed` holds recorded states and not true ones
    is_first: Flags
    logit: Floats  # (state + 1, state)
    parameter: Ints  # which is added to each logit, or -1

    @classmethod
    def exact(cls, states: int) -> "Records":
        """After the first, a column for each state."""
        allowed, never = (
            np.eye(states + 1, states, -1, dtype=bool),
            np.zeros(states + 1, dtype=bool),
        )
        logit = np.where(np.eye(states + 1, states), 0.0, -np.inf)
        allowed[0], logit[-1] = True, 0.0
        return cls(allowed, never, never, logit, np.full(logit.shape, -1))

    @cached_property
    def support(self) -> Flags:
        """(column, state): the true states that can give each record."""
        can = np.isfinite(self.logit)
        seen = np.where(self.in_error[:, None], self.allowed @ can[:-1].T, self.allowed)
        return seen & (can[-1] | ~self.is_first[:, None])

    def chances(self, parameters: Floats) -> Floats:
        """(..., state + 1, state), from (..., parameter)."""
        padded = np.concatenate([parameters, np.zeros((*parameters.shape[:-1], 1))], axis=-1)
        odds = np.exp(self.logit + padded[..., self.parameter])
        return odds / odds.sum(axis=-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Panel:
    """Intervals (entry, exit], sorted by subject and time."""

    edges: Ints
    records: Records
    gates: Flags  # (gate, transition): the moves that may happen unseen
    subject: Ints
    entry: Floats
    exit: Floats
    source: Ints  # the column at entry
    target: Ints
    gate: Ints
    is_dated: Flags  # a move happens at the exit

    def take(self, rows: Ints) -> "Panel":
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)[3:]})

    def split(self, rows: Ints, times: Floats) -> tuple["Panel", Ints]:
        """With a row that says nothing at a time in each of these, and each part's origin."""
        rows, times = rows[times > self.entry[rows]], times[times > self.entry[rows]]
        origin = np.sort(np.append(np.arange(len(self.entry)), rows))
        panel, early = self.take(origin), np.searchsorted(origin, rows)
        panel.exit[early], panel.target[early], panel.is_dated[early] = times, 0, False
        panel.entry[early + 1], panel.source[early + 1] = times, 0
        return panel, origin

    @cached_property
    def opens_subject(self) -> Flags:
        return np.diff(self.subject, prepend=-1) != 0

    @cached_property
    def chain_starts(self) -> Ints:
        """The intervals on whose outcome the earlier ones have no bearing."""
        is_certain = self.records.support.sum(axis=1) == 1
        return np.flatnonzero(self.opens_subject | is_certain[self.source])

    @cached_property
    def possible(self) -> Flags:
        """(interval, state): where the subject may have been. Nowhere, if nothing explains it."""
        support, size = self.records.support, self.records.allowed.shape[1]
        moves = np.zeros((len(self.gates) + 1, size, size), dtype=bool)
        moves[:-1, *self.edges.T], moves[-1, *self.edges.T] = self.gates, True
        reach = np.linalg.matrix_power(moves[:-1] | np.eye(size, dtype=bool), size)
        result = np.zeros((len(self.entry), size), dtype=bool)
        goes_on = np.ones(len(result) + 1, dtype=bool)
        goes_on[self.chain_starts], goes_on[-1] = False, False
        rows = self.chain_starts
        now = support[self.source[rows]]
        while len(rows):
            own, seen = reach[self.gate[rows]], support[self.target[rows]]
            ahead, dated = (now[:, None] @ own)[:, 0], self.is_dated[rows, None]
            last = np.where(dated, seen @ moves[-1].T, seen)
            result[rows] = ahead & (own @ last[..., None])[..., 0]
            now = np.where(dated, ahead @ moves[-1], ahead) & seen
            rows, now = rows[goes_on[rows + 1]] + 1, now[goes_on[rows + 1]]
        return result

    @cached_property
    def is_still(self) -> Flags:
        """Marks the intervals that say only that the subject stayed in one known state."""
        starts = self.chain_starts
        alone = np.zeros(len(self.entry), dtype=bool)
        alone[starts[np.diff(starts, append=len(alone)) == 1]] = True
        alone[0] = False  # so that there is always a chain
        is_known = (self.records.support.sum(axis=1) == 1)[self.source]
        is_plain = ~self.records.in_error[self.target] & ~self.is_dated
        return alone & is_known & is_plain & (self.possible.sum(axis=1) == 1)


class LogRate(NamedTuple):
    """One transition's: a piece's slot, plus columns times coefficients, offset and added slots."""

    cuts: Floats
    baseline_slot: Ints
    effect_cuts: Floats
    coefficient_slot: Ints  # (period, term)
    matrix: Floats  # (row, term)
    offset: Floats
    added_slot: Ints  # (row, factor)
    row: Ints  # of each interval, or -1 where the transition cannot happen


class Expected(NamedTuple):
    """Given all that was seen."""

    events: Floats  # (cell, transition), between the `cuts` of the likelihood
    exposure: Floats  # (cell, state)
    at_entry: Floats  # (interval, state): the probabilities of the true states
    at_exit: Floats


class PanelLikelihood:
    """The parameters of the records are the slots from `first_record_slot` on."""

    def __init__(self, panel: Panel, rates: Sequence[LogRate], first_record_slot: int) -> None:
        self.panel, records = panel, panel.records
        effect_cuts = reduce(np.union1d, (rate.effect_cuts for rate in rates))
        self.cuts = reduce(np.union1d, (rate.cuts for rate in rates), effect_cuts)
        left, periods = np.append(-np.inf, self.cuts), len(effect_cuts) + 1
        example, kind = distinct_rows(np.array([_kinds(rate) for rate in rates], dtype=float).T)
        self._chained = np.flatnonzero(~panel.is_still)
        interval, cell, length = self._arrange(panel.take(self._chained), kind[self._chained])
        interval, (stills, still_time) = self._chained[interval], self._stills(kind, effect_cuts)
        profile = kind[interval] * periods + piece_after(effect_cuts, left)[cell]
        # Numbered as the kernel meets them, so that it reads a large study's risks in order.
        met, places = np.unique(np.append(profile, stills[:, 1]), return_index=True)
        used, number = met[np.argsort(places)], np.zeros(met[-1] + 1, dtype=np.int64)
        number[used] = np.arange(len(used))
        stills[:, 1] = number[stills[:, 1]]
        starts = np.append(-np.inf, effect_cuts)[used % periods]
        offset, *terms = _predictors(rates, example[used // periods], starts)
        closes = np.zeros(length.shape, dtype=bool)
        closes.flat[self._closing] = True
        column, jumps = closes * panel.target[interval], closes & panel.is_dated[interval]
        is_new = np.diff(profile, axis=0, prepend=-1)
        is_new[self._batch_starts[:-1]] = 1
        work = cell - cell[:, :1], is_new, column, jumps
        self._shapes, self._weights = (
            (length.shape, self._first.shape),
            self._first.size + len(stills),
        )
        is_carried = panel.possible.sum(axis=0) > 0
        flowing = np.flatnonzero(is_carried[panel.edges].all(axis=1))
        steps = Steps(
            states=np.array([records.allowed.shape[1]]),
            tolerance=np.array([1e-13]),
            edges=panel.edges,
            base_slot=np.transpose([r.baseline_slot[piece_after(r.cuts, left)] for r in rates]),
            offset=offset,
            term_row=terms[0],
            term_slot=terms[1],
            term_value=terms[2],
            gates=panel.gates.astype(float),
            logit=records.logit,
            logit_slot=np.where(records.parameter < 0, -1, first_record_slot + records.parameter),
            allowed=records.allowed.astype(float),
            column_kind=np.column_stack([records.in_error, records.is_first]).astype(np.int64),
            batch_starts=self._batch_starts,
            first=self._first,
            weight=np.bincount(self._place, minlength=self._weights).astype(float),
            length=length,
            jump=np.divide(1, length, np.zeros(length.shape), where=jumps),
            numbers=np.array([cell, number[profile], panel.gate[interval], column]),
            carried=np.flatnonzero(is_carried),
            flowing=np.column_stack([flowing, panel.edges[flowing]]),
            work=np.column_stack([own.any(axis=1) for own in work]).astype(np.int64),
            width=inner_widths(self.cuts),
            stills=stills,
            still_time=still_time,
        )
        self.buffer = pack(steps)

    def _arrange(self, panel: Panel, kind: Ints) -> tuple[Ints, Ints, Floats]:
        """Put the chains in lanes. Gives the interval, cell and length of each (step, lane)."""
        starts = panel.chain_starts
        first, last, head, tail = ends(self.cuts, panel.entry, panel.exit)
        sizes = np.diff(starts, append=len(first))
        # Chains of one interval that are alike are computed once.
        traits = (
            kind,
            first,
            last,
            head,
            tail,
            panel.source,
            panel.target,
            panel.gate,
            panel.is_dated,
        )
        alone = np.where(sizes > 1, starts, -1)
        example, alike = distinct_rows(
            np.array([alone, *(own[starts] for own in traits)], dtype=float).T
        )
        before = np.append(0, np.cumsum(last - first + 1))  # steps before each interval
        low, high = starts[example], (starts + sizes)[example]
        steps = before[high] - before[low]
        order = np.lexsort((panel.exit[high - 1] - panel.entry[low], first[low], steps))
        self._starts, self._lane = starts, np.argsort(order)[alike]
        self._owner, self._place = panel.subject[starts], self._lane
        spare = -len(order) % LANES
        low, steps = (np.pad(own[order], (0, spare)).reshape(-1, LANES) for own in (low, steps))
        self._first = np.where(steps > 0, panel.source[low], 0)
        self._batch_starts = np.append(0, np.cumsum(steps.max(axis=1)))

        chain = np.repeat(np.arange(len(starts)), sizes)
        own_batch, own_lane = np.divmod(self._lane[chain], LANES)
        own_step = (
            self._batch_starts[own_batch + 1] - 1 - (before[starts + sizes][chain] - before[1:])
        )
        self._closing = own_step * LANES + own_lane

        batch = np.repeat(np.arange(len(steps)), steps.max(axis=1))
        # A lane with a shorter chain idles at first.
        number = (np.arange(len(batch)) - self._batch_starts[batch + 1])[:, None] + steps[batch]
        is_used = number >= 0
        step = before[low][batch] + number * is_used
        interval = np.searchsorted(before, step, side="right") - 1
        cell = first[interval] + step - before[interval]
        limits = np.concatenate([[-np.inf], self.cuts, [np.inf]])
        length = np.minimum(panel.exit[interval], limits[cell + 1])
        length -= np.maximum(panel.entry[interval], limits[cell])
        return interval, cell, length * is_used

    def _stills(self, kind: Ints, effect_cuts: Floats) -> tuple[Ints, Floats]:
        """The kernel's two arrays. Successive intervals with the same rates make one still."""
        panel, rows = self.panel, np.flatnonzero(self.panel.is_still)
        state = panel.possible[rows].argmax(axis=1)
        opens = np.ones(len(rows) + 1, dtype=bool)
        opens[1:-1] = panel.entry[rows[1:]] != panel.exit[rows[:-1]]
        for trait in (panel.subject[rows], kind[rows], state):
            opens[1:-1] |= np.diff(trait) != 0
        low, high = rows[opens[:-1]], rows[opens[1:]]
        run, period, entry, leave = split_at(effect_cuts, panel.entry[low], panel.exit[high])
        profile = kind[low[run]] * (len(effect_cuts) + 1) + period
        table = np.column_stack([state[opens[:-1]][run], profile, *ends(self.cuts, entry, leave)])
        example, alike = distinct_rows(table)
        self._owner = np.append(self._owner, panel.subject[low[run]])
        self._place = np.append(self._place, self._first.size + alike)
        return table[example, :4].astype(np.int64), table[example, 4:]

    def _run(self, slots: Floats, slope: int = 0, values: int = 0, given: int = 0) -> tuple:
        outputs = np.zeros(slope), np.zeros(values), np.zeros(given)
        slots, reals = np.require(slots, np.float64, ["C", "W"]), self.buffer.view(np.float64)
        return evaluate(slots, outputs[0], self.buffer, reals, *outputs[1:]), *outputs

    def weighted(self, weights: Floats) -> "PanelLikelihood":
        """The same with a weight for each subject."""
        if (weights == 1).all():
            return self
        return self._with("weight", np.bincount(self._place, weights[self._owner], self._weights))

    def quicker(self) -> "PanelLikelihood":
        """The same with fewer terms, for a sampler: its error is about 1e-6 a step."""
        return self._with("tolerance", 1e-4)

    def _with(self, field: str, values: Any) -> "PanelLikelihood":
        other = copy.copy(self)
        other.buffer = self.buffer.copy()
        low, high = self.buffer[3 + Steps._fields.index(field) :][:2]
        other.buffer.view(np.float64)[low:high] = values
        return other

    def value(self, slots: Floats) -> float:
        return self._run(slots)[0]

    def with_gradient(self, slots: Floats) -> tuple[float, Floats]:
        return self._run(slots, len(slots))[:2]

    def by_subject(self, slots: Floats) -> Floats:
        values = self._run(slots, values=self._weights)[2]
        return np.bincount(self._owner, values[self._place]).astype(float, copy=False)

    def information(self, slots: Floats, spread: Floats, central: bool = False) -> Floats:
        """Minus the Hessian. A change of one over its `spread` in a slot moves log rates by 1."""

        def slope(sign: float) -> Floats:
            moved = slots + sign * np.diag(_STEP / spread)
            return np.array([own for _, own in on_all_cores(self.with_gradient, moved)])

        below = slope(-1) if central else self.with_gradient(slots)[1]
        curvature = (below - slope(1)) * spread[:, None] / (_STEP * (1 + central))
        return (curvature + curvature.T) / 2

    def expected(self, slots: Floats) -> Expected:
        panel, cells = self.panel, len(self.cuts) + 1
        states, (steps, batches) = panel.records.allowed.shape[1], self._shapes
        sizes = [
            len(panel.edges) * cells,
            *(states * n for n in (cells, *map(np.prod, (steps, batches)))),
        ]
        given = np.split(self._run(slots, len(slots), given=sum(sizes))[3], np.cumsum(sizes)[:-1])
        at_exit = given[2].reshape(-1, states)[self._closing]
        at_entry = np.roll(at_exit, 1, axis=0)
        at_entry[self._starts] = given[3].reshape(-1, states)[self._lane]
        shares = np.array([panel.possible, panel.possible], dtype=float)
        shares[:, self._chained] = [own / own.sum(axis=1)[:, None] for own in (at_entry, at_exit)]
        return Expected(given[0].reshape(cells, -1), given[1].reshape(cells, -1), *shares)


def _kinds(rate: LogRate) -> Ints:
    """A number for each interval, which those with the same log rate share."""
    kind = distinct_rows(np.column_stack([rate.matrix, rate.offset, rate.added_slot]))[1]
    return np.append(kind, -1)[rate.row]


def _predictors(rates: Sequence[LogRate], interval: Ints, time: Floats) -> tuple[Any, ...]:
    """The offsets (profile, transition) of these intervals after these times, and the terms."""
    offset, entries = np.full((len(interval), len(rates)), -np.inf), []
    for k, rate in enumerate(rates):
        profile = np.flatnonzero(rate.row[interval] >= 0)
        row, period = rate.row[interval[profile]], piece_after(rate.effect_cuts, time[profile])
        offset[profile, k] = rate.offset[row]
        slots = np.hstack([rate.coefficient_slot[period], rate.added_slot[row]])
        values = np.hstack([rate.matrix[row], np.ones(rate.added_slot[row].shape)])
        place = np.repeat(profile * len(rates) + k, slots.shape[1])
        kept = values.ravel() != 0
        entries.append((place[kept], slots.ravel()[kept], values.ravel()[kept]))
    return offset, *map(np.concatenate, zip(*entries, strict=True))
