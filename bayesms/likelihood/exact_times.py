"""How the process was seen: every transition is dated, exactly or to a recording step."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesms.data import EventHistory
from bayesms.likelihood.observed import Observed, Rows, event_totals
from bayesms.likelihood.rounding import grid_shift
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import integrate, piece_at
from bayesms.process.hazard import Hazard


@dataclass(frozen=True, eq=False)
class ExactTimes:
    """The likelihood of some subjects. It knows of the model only the `columns` that it reads."""

    data: EventHistory
    columns: tuple[str, ...]
    resolution: float | None
    rounding: str | None  # None in a fit of format 1, whose times were taken as written

    @cached_property
    def observed(self) -> Observed:
        return Observed.of(self.data, self.columns, self.resolution, self.rounding)

    @property
    def grid_shift(self) -> float:
        """The recording steps end this much before the multiples of `resolution`."""
        return grid_shift(self.resolution, self.rounding)

    @cached_property
    def changing_columns(self) -> tuple[str, ...]:
        """The modelled covariates that change within a subject."""
        return self.observed.changing(self.columns)


def row_terms(hazard: Hazard, rows: Rows, slots: Floats) -> tuple[Floats, Floats]:
    """Each row's log hazard at its event (else 0) and its cumulative hazard, as (draw, row).

    `slots` is (draw, slot of this transition). The log likelihood is the first less the second.
    """
    at_event, cumulative = np.zeros((2, len(slots), len(rows.stay)))
    for inside, own, log_risk, baseline in _by_period(hazard, rows, slots, np.exp):
        cumulative[:, inside] += np.exp(log_risk) * baseline
        log_rate = slots[:, piece_at(hazard.cuts, own.exit[own.event])]
        at_event[:, inside[own.event]] = log_risk[:, own.event] + log_rate
    return at_event, cumulative


def log_likelihood(hazard: Hazard, rows: Rows, slots: Any, exp: Any) -> Any:
    """The sum of `row_terms`, for a vector of slots that may be a tensor."""
    total = (event_totals(hazard, rows) * slots).sum() + rows.offset[rows.event].sum()
    for _, _, log_risk, baseline in _by_period(hazard, rows, slots, exp):
        total -= (exp(log_risk) * baseline).sum()
    return total


def _by_period(
    hazard: Hazard, rows: Rows, slots: Any, exp: Any
) -> Iterator[tuple[Ints, Rows, Any, Any]]:
    """The rows within each period, with their linear predictor and cumulative baseline."""
    rate = exp(slots[..., : len(hazard.baseline_slots)])
    for coefficients, (inside, own) in zip(
        hazard.coefficient_slots, rows.by_period(hazard.effect_cuts), strict=True
    ):
        if len(inside):
            baseline = integrate(hazard.cuts, rate, own.entry, own.exit)
            yield inside, own, own.linear_predictor(slots, coefficients), baseline
