"""`method="laplace"` where moves lie within intervals: the likelihood is expanded in all slots."""

import numpy as np

from bayesms.errors import ModelError
from bayesms.inference.backends.whitening import WhitenedPart
from bayesms.likelihood.interval_likelihood import IntervalLikelihood
from bayesms.numerics.arrays import Floats
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.likelihoods import quadratic
from bayesms.numerics.likelihoods.density import KernelLikelihood
from bayesms.specify.specification import Specification

_MOST_SLOTS = 1500  # each takes a pass over the data


class IntervalExpansion:
    def __init__(self, spec: Specification, likelihood: IntervalLikelihood) -> None:
        if spec.model.slot_count > _MOST_SLOTS:
            raise ModelError(
                'method="laplace" gains nothing with so many groups and terms. Use method="nuts".'
            )
        self.spec, self.function = spec, likelihood.function(spec.model)

    def parts(self) -> list[WhitenedPart]:
        """Expand around the mode of the exact posterior."""
        model, part = self.spec.model, WhitenedPart(self.spec, self.spec.parts()[0], measure=False)
        centre, is_rate = part.slots(part.mode[None])[0], np.zeros(model.slot_count, dtype=bool)
        spread = np.ones(model.slot_count)
        for first, hazard in zip(model.first_slot, model.hazards, strict=False):
            is_rate[first + hazard.baseline_slots] = True
            spread[first + hazard.coefficient_slots] = hazard.spread
        slope = self.function.with_gradient(centre)[1]
        information = self.function.information(centre, spread)
        self._buffer = quadratic.quadratic(centre, slope, information, is_rate)
        part.use(KernelLikelihood(0 * centre, [], [(quadratic.addend(), self._buffer)]))
        part.measure_curvature()
        return [part]

    def log_weights(self, parts: list[WhitenedPart], slots: list[Floats]) -> list[Floats]:
        exact = np.fromiter(on_all_cores(self.function.quicker().value, slots[0]), float)
        return [exact - quadratic.quadratic_values(self._buffer, slots[0])]
