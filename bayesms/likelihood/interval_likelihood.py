"""What the likelihoods share in which a move is only known to lie within an interval."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.stay_arrays import CENSORED, StayArrays, is_first
from bayesms.likelihood.identification import unidentified_rates
from bayesms.likelihood.interface import Likelihood
from bayesms.likelihood.observed import Observed, Rows, rows_at_risk
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.likelihoods.density import KernelLikelihood
from bayesms.numerics.likelihoods.panel import LogRate, Panel, PanelLikelihood
from bayesms.numerics.likelihoods.visit_kernel import addend
from bayesms.process.hazard import Hazard
from bayesms.process.hazard_model import HazardModel
from bayesms.process.options import ModelOptions

# Any other argument of `Model` is refused, so that a new one cannot be ignored.
_SERVED = {"formula", "cuts", "baseline", "priors", "shared", "pooled", "proportional"}
_SERVED |= {"random_effects", "time_varying", "effect_cuts", "strata", "random_slopes"}
_MOST_VALUES = 10_000_000  # draws times subjects, at once


class IntervalLikelihood(Likelihood):
    """Of a Markov process. A subclass gives the `panel`, and the `covariates` of its intervals."""

    is_indirect = True

    @cached_property
    def panel(self) -> Panel:
        raise NotImplementedError

    def covariates(self, state: int) -> tuple[Ints, pd.DataFrame]:
        """The intervals in which a subject may have been in this state, and the covariates then."""
        raise NotImplementedError

    @staticmethod
    def unserved(options: ModelOptions, *also_served: str) -> list[str]:
        """The options that were given, but which such a likelihood cannot use."""
        default, served = ModelOptions(), _SERVED.union(also_served)
        given = (name for name, value in vars(options).items() if name not in served)
        return [f"{n}=" for n in given if repr(getattr(options, n)) != repr(getattr(default, n))]

    def parts(self, model: HazardModel) -> list[list[int]]:
        return [list(range(len(model.hazards)))]

    def log_rates(self, model: HazardModel) -> list[LogRate]:
        panel, rates = self.panel, dict[int, LogRate]()
        for state in {hazard.source for hazard in model.hazards}:
            inside, frame = self.covariates(state)
            same, row = np.ones(len(inside), dtype=np.int64), np.full(len(panel.entry), -1)
            times = panel.entry[inside], panel.exit[inside], np.full(len(inside), np.nan)
            stays = StayArrays(panel.subject[inside], state * same, CENSORED * same, *times)
            at_risk, row[inside] = (
                Observed(self.observed.data, stays, stays, frame),
                range(len(same)),
            )
            for k in (k for k, hazard in enumerate(model.hazards) if hazard.source == state):
                rows = rows_at_risk(model.hazards[k], at_risk)
                rates[k] = _log_rate(model.hazards[k], rows, int(model.first_slot[k]), row)
        return [rates[k] for k in sorted(rates)]

    def function(self, model: HazardModel) -> PanelLikelihood:
        """Of all the model's slots. The last one is kept, as laying it out takes time."""
        hazards, function = vars(self).get("_function", (None, None))
        if hazards is not model.hazards:
            function = PanelLikelihood(self.panel, self.log_rates(model), model.first_slot[-1])
            vars(self)["_function"] = model.hazards, function
        return function

    def for_kernel(
        self, model: HazardModel, rows: Mapping[int, Rows], first_slot: Mapping[int, int]
    ) -> KernelLikelihood:
        return KernelLikelihood(
            np.zeros(model.slot_count), [], [(addend(), self.function(model).quicker().buffer)]
        )

    def by_subject(
        self, model: HazardModel, slots: Floats, blocks: Sequence[slice]
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """It does not come apart by transition, so the first one has all of it."""
        most, values, low = _MOST_VALUES // len(slots), np.empty((0, 0)), 0
        for block in blocks:
            if block.stop > low + values.shape[1]:
                low, high = block.start, min(max(block.stop, block.start + most), blocks[-1].stop)
                values = np.array(
                    list(on_all_cores(self._of_some(model, low, high).by_subject, slots))
                )
            terms = np.zeros((2, len(model.hazards), len(slots), block.stop - block.start))
            terms[0, 0] = values[:, block.start - low : block.stop - low]
            yield terms[0], terms[1], terms[1, :, 0]

    def _of_some(self, model: HazardModel, low: int, high: int) -> PanelLikelihood:
        if high - low == self.data.n_subjects:
            return self.function(model)
        rows = np.arange(*np.searchsorted(self.panel.subject, [low, high]))
        panel = replace(self.panel.take(rows), subject=self.panel.subject[rows] - low)
        rates = [rate._replace(row=rate.row[rows]) for rate in self.log_rates(model)]
        return PanelLikelihood(panel, rates, model.first_slot[-1])

    def to_pymc(self, pm: Any, model: HazardModel, slots: Any) -> Any:
        from bayesms.likelihood.interval_op import BySubject  # PyTensor takes seconds to import

        return BySubject(self.function(model))(slots)

    def doubts(self, model: HazardModel, slots: Floats) -> list[str]:
        return unidentified_rates(self.function(model).quicker(), model, slots)


def _log_rate(hazard: Hazard, rows: Rows, first: int, row: Ints) -> LogRate:
    """An interval stays whole, so strata and slopes become columns with slots by period."""
    rows, left = rows.take(np.flatnonzero(is_first(rows.stay))), np.r_[-np.inf, hazard.risk_cuts]
    added, columns = rows.added_slot, [rows.matrix]
    slots = [hazard.coefficient_slots[piece_after(hazard.effect_cuts, left)]]
    if len(hazard.strata_cuts):
        own = hazard.strata_slots
        stratum, added = added[:, hazard.strata_place], np.delete(added, hazard.strata_place, 1)
        columns.append(np.eye(len(own))[(stratum - own[0, 0]) // own.shape[1]])
        slots.append(own.T[piece_after(hazard.strata_cuts, left)])
    for place, (slope, _) in enumerate(hazard.slopes):
        own = hazard.group_slots(slope.title)
        columns.append((rows.slope_slot[:, [place]] == own) * rows.slope_value[:, [place]])
        slots.append(np.tile(own, (len(left), 1)))
    pieces = hazard.cuts, first + hazard.baseline_slots
    periods = hazard.risk_cuts, first + np.hstack(slots)
    return LogRate(*pieces, *periods, np.hstack(columns), rows.offset, first + added, row)
