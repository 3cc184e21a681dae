"""Every transition is dated, exactly or to a recording step."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from bayesms.likelihood.interface import Likelihood
from bayesms.likelihood.observed import Rows, event_totals, rows_at_risk
from bayesms.likelihood.stratified_rows import lay_out_all
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.exposure import integrate, piece_at
from bayesms.numerics.likelihoods.density import KernelLikelihood
from bayesms.process.hazard import Hazard
from bayesms.process.hazard_model import HazardModel

_VALUES_PER_BLOCK = 200_000


class ExactTimes(Likelihood):
    form = "exact_times"

    def for_kernel(
        self, model: HazardModel, rows: Mapping[int, Rows], first_slot: Mapping[int, int]
    ) -> KernelLikelihood:
        totals = np.concatenate([event_totals(model.hazards[k], rows[k]) for k in rows])
        laid_out = [lay_out_all(model.hazards[k], rows[k], first_slot[k]) for k in rows]
        exposures, addends = ([*chain(*parts)] for parts in zip(*laid_out, strict=True))
        return KernelLikelihood(totals, exposures, addends)

    def by_subject(
        self, model: HazardModel, slots: Floats, blocks: Sequence[slice]
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        rows = [rows_at_risk(hazard, self.observed) for hazard in model.hazards]
        subject, own_slots = self.observed.stays.subject, np.split(slots, model.first_slot[1:], 1)
        owners = [subject[own.stay] for own in rows]
        for block in blocks:
            ones = sparse.eye_array(block.stop - block.start, format="csr")
            at_event, cumulative = np.zeros((2, len(rows), len(slots), ones.shape[0]))
            events = np.zeros(at_event[:, 0].shape)
            for k, hazard in enumerate(model.hazards):
                inside = rows[k].take(slice(*np.searchsorted(owners[k], [block.start, block.stop])))
                for own, log_hazard, integral in row_terms(hazard, inside, own_slots[k], np.exp):
                    adding = ones[subject[own.stay] - block.start]
                    at_event[k] += log_hazard @ adding[own.event]
                    cumulative[k] += integral @ adding
                    events[k] += own.event @ adding
            yield at_event, cumulative, events

    def by_transition(self, model: HazardModel, slots: Floats, blocks: Sequence[slice]) -> Floats:
        if type(self).by_subject is not ExactTimes.by_subject:
            return super().by_transition(model, slots, blocks)
        own_slots = np.split(slots, model.first_slot[1:-1], 1)
        each = zip(model.hazards, own_slots, strict=True)
        return np.column_stack([_total(h, rows_at_risk(h, self.observed), own) for h, own in each])

    def to_pymc(self, pm: Any, model: HazardModel, slots: Any) -> Any:
        subject, totals = self.observed.stays.subject, []
        for k, hazard in enumerate(model.hazards):
            rows, own = rows_at_risk(hazard, self.observed), slots[slice(*model.first_slot[k:][:2])]
            total = pm.math.zeros(self.data.n_subjects)
            for part, at_event, cumulative in row_terms(hazard, rows, own, pm.math.exp):
                terms = (-cumulative)[np.flatnonzero(part.event)].inc(at_event)
                total = total[subject[part.stay]].inc(terms * part.weight)
            totals.append(total)
        return pm.math.stack(totals)


def _total(hazard: Hazard, rows: Rows, slots: Floats) -> Floats:
    """The log likelihood by draw. Without terms by subject, its exposure is a matrix product."""
    rate, edges = np.exp(slots[:, hazard.baseline_slots]), np.r_[-np.inf, hazard.cuts, np.inf]
    size = max(_VALUES_PER_BLOCK // max(rate.shape), 1)

    def expected(coefficients: Ints, whole: Rows, low: int) -> Floats:
        own = whole.take(slice(low, low + size))
        time = np.minimum(own.exit[:, None], edges[1:]) - np.maximum(own.entry[:, None], edges[:-1])
        risk = np.exp(own.linear_predictor(slots, coefficients))
        return np.sum(rate * (risk @ (np.maximum(time, 0) * own.weight[:, None])), axis=1)

    total = slots @ event_totals(hazard, rows)
    periods = zip(hazard.coefficient_slots, rows.by_period(hazard.effect_cuts), strict=True)
    for coefficients, (inside, own) in periods:
        total -= sum(
            on_all_cores(partial(expected, coefficients, own), range(0, len(inside), size))
        )
    return total


def row_terms(hazard: Hazard, rows: Rows, slots: Any, exp: Any) -> Iterator[tuple[Rows, Any, Any]]:
    """Each period's rows, the log hazard at their events, and their cumulative hazards.

    `slots` is (..., slot of this transition), and may be a tensor.
    """
    rate = exp(slots[..., : len(hazard.baseline_slots)])
    periods = rows.by_period(hazard.effect_cuts)
    for coefficients, (inside, own) in zip(hazard.coefficient_slots, periods, strict=True):
        if len(inside):
            log_risk, ended = own.linear_predictor(slots, coefficients), np.flatnonzero(own.event)
            at_event = log_risk[..., ended] + slots[..., piece_at(hazard.cuts, own.exit[ended])]
            yield own, at_event, exp(log_risk) * integrate(hazard.cuts, rate, own.entry, own.exit)
