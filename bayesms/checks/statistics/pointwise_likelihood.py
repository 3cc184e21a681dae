"""The log likelihood subject by subject, in blocks of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, wrightomega

from bayesms.likelihood.exact_times import row_terms
from bayesms.likelihood.observed import Rows
from bayesms.numerics.arrays import Floats, Ints
from bayesms.predict.profiles import random_effects
from bayesms.predict.rates import Rates
from bayesms.specify.specification import Specification

_VALUES_PER_BLOCK = 1_000_000
_NODES = 25


@dataclass(frozen=True, eq=False)
class Block:
    subjects: slice
    total: Floats  # (draw, subject)
    by_transition: Floats  # (transition, draw, subject): each on its own

    @property
    def stacked(self) -> Floats:
        return np.concatenate([self.by_transition, self.total[None]])

    def mean_density(self) -> Floats:
        """The log of the likelihood's mean over the draws, as (subject, transition or total)."""
        return logsumexp(self.stacked, axis=1).T - np.log(len(self.total))


def total_log_likelihood(spec: Specification, slots: Floats) -> Floats:
    """(draw, transition), given all random effects."""
    total, size = np.zeros((len(slots), len(spec.hazards))), _block_size(len(slots) * 8)
    for k, hazard in enumerate(spec.hazards):
        rows, own = spec.rows(k), slots[:, spec.model.first_slot[k] : spec.model.first_slot[k + 1]]
        for low in range(0, len(rows.stay), size):
            at_event, cumulative = row_terms(hazard, rows.take(slice(low, low + size)), own)
            total[:, k] += at_event.sum(axis=1) - cumulative.sum(axis=1)
    return total


def subject_effects(spec: Specification) -> list[tuple[int, str, list[int]]]:
    """The position, column and transitions of each random effect with a level per subject."""
    effects, frame, n = random_effects(spec), spec.observed.frame, spec.data.n_subjects
    own = [
        c
        for _, c in effects
        if c not in spec.likelihood.changing_columns and frame[c].nunique() == n
    ]
    return [(i, c, v.transitions) for i, (v, c) in enumerate(effects) if own and c == own[0]]


def by_subject(
    rates: Rates, spec: Specification, effects: list[tuple[int, str, list[int]]]
) -> Iterator[Block]:
    """The log likelihood of the subjects of `spec`, with `effects` integrated out.

    A subject who is left out takes their own effect along, so its fitted value must not be used.
    """
    slots = [rates.own_slots(k).copy() for k in range(len(spec.hazards))]
    for _, column, shared_by in effects:
        for k in shared_by:
            slots[k][:, spec.hazards[k].group_slots(column)] = 0.0
    rows = [spec.rows(k) for k in range(len(spec.hazards))]
    owners = [spec.observed.stays.subject[own.stay] for own in rows]
    n = spec.data.n_subjects
    size = _block_size(len(rates) * sum(map(len, owners)) / n)
    for low in range(0, n, size):
        subjects = slice(low, min(low + size, n))
        parts = [_sums(spec, k, rows[k], owners[k], slots[k], subjects) for k in range(len(rows))]
        at_event, cumulative, events = (np.array(part) for part in zip(*parts, strict=True))
        alone, total = at_event - cumulative, at_event.sum(axis=0)
        plain = np.ones(len(rows), dtype=bool)
        for index, _, shared_by in effects:
            sd, plain[shared_by] = rates.group_sd[:, [index]], False
            for k in shared_by:
                term = over_effect(events[k], cumulative[k], sd)
                alone[k] = at_event[k] + term
            if len(shared_by) > 1:
                term = over_effect(events[shared_by].sum(0), cumulative[shared_by].sum(0), sd)
            total += term
        yield Block(subjects, total - cumulative[plain].sum(axis=0), alone)


def over_effect(events: Floats, cumulative: Floats, sd: Floats) -> Floats:
    """log E[exp(events u - cumulative e^u)] for normal u, by Gauss-Hermite around the mode."""
    variance = np.maximum(sd, 1e-8) ** 2
    # The mode solves u = variance (events - cumulative e^u), which Wright's omega inverts.
    pull = wrightomega(np.log(np.maximum(cumulative * variance, 1e-300)) + events * variance).real
    mode, width, rate = events * variance - pull, np.sqrt(variance / (1 + pull)), pull / variance
    total = np.zeros(cumulative.shape)
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NODES), strict=True):
        step = width * node
        total += weight * np.exp(-rate * (np.expm1(step) - step - step**2 / 2))
    peak = events * mode - rate - mode**2 / (2 * variance)
    return peak + np.log(total / np.sqrt(2 * np.pi * (1 + pull)))


def _sums(
    spec: Specification, k: int, rows: Rows, owner: Ints, slots: Floats, subjects: slice
) -> tuple[Floats, Floats, Floats]:
    """Each subject's log hazards at events and cumulative hazard, by draw, and their events."""
    inside = slice(*np.searchsorted(owner, [subjects.start, subjects.stop]))
    own, count = rows.take(inside), len(owner[inside])
    places = np.arange(count), owner[inside] - subjects.start
    adding = sparse.csr_array((np.ones(count), places), (count, subjects.stop - subjects.start))
    at_event, cumulative = row_terms(spec.hazards[k], own, slots)
    return at_event @ adding, cumulative @ adding, own.event @ adding


def _block_size(values_each: float) -> int:
    return max(int(_VALUES_PER_BLOCK / max(values_each, 1)), 1)
