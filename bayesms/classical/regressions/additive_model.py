"""Aalen's additive hazards model, whose effects may change freely over time."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.arguments import warn_if_recurrent
from bayesms.classical.intervals import normal_quantile
from bayesms.classical.regressions.regression import Formula, coded, covariates_of, designs_of
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.errors import ModelError, counted, warn
from bayesms.numerics.estimators.additive import AdditiveModel
from bayesms.numerics.risk_sets import RiskSets
from bayesms.progress import shown_if_slow


@shown_if_slow("Estimating")
def additive_hazards(
    data: EventHistory,
    formula: Formula,
    times: ArrayLike,
    *,
    start: float | None = None,
    robust: bool = False,
    prob: float = 0.95,
) -> xr.Dataset:
    """Estimate the cumulative coefficients of each transition's hazard ``b0(t) + x'b(t)``.

    Parameters
    ----------
    data, formula, robust, prob
        As in `cox`.
    times, start
        As in `nelson_aalen`.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower`` and ``upper`` by (transition, term, time). The first
        term is "intercept". A term that a transition does not have is NaN.
    """
    window = Window.of(data).since(start).at(times)
    window.warn_past_follow_up()
    warn_if_recurrent(data, "The additive model")
    stays, origin, grid, frame = window.stays, window.start, window.times, covariates_of(data)
    designs, parts = designs_of(data, formula, frame), []
    for name, (source, target), design in zip(data.transitions, data.edges, designs, strict=True):
        rows = (stays.source == source) & (stays.exit > origin)
        if not rows.any():
            raise ModelError(f"Nobody is at risk of {name} after {origin:g}. Start earlier.")
        own = stays.select(rows)
        matrix, offset = coded(design, frame[rows], name)
        if offset.any():
            raise ModelError("The additive model takes no offset. Make it an ordinary term.")
        sets = RiskSets(own.entry, own.exit, (own.target == target) & (own.exit <= grid.max()))
        model = AdditiveModel(sets, matrix)
        _warn_of_unused_events(model, name)
        variance = model.robust_variance(grid, own.subject) if robust else model.variance(grid)
        coords = {"term": ["intercept", *design.terms], "time": window.asked}
        parts.append(dataset(coords, estimate=model.estimate(grid).T, variance=variance.T))
    terms = list(dict.fromkeys(term for part in parts for term in part["term"].values.tolist()))
    index = pd.Index(data.transitions, name="transition", dtype=object)
    result = xr.concat([part.reindex(term=terms) for part in parts], index)
    estimate, margin = result["estimate"], normal_quantile(prob) * np.sqrt(result["variance"])
    result = result.assign(lower=estimate - margin, upper=estimate + margin)
    return result.assign_attrs(start=origin, prob=prob)


def _warn_of_unused_events(model: AdditiveModel, name: str) -> None:
    steps = model.sets.event_steps
    if len(times := model.sets.times[steps[~model.solvable[steps]]]):
        warn(
            f"{counted(len(times), 'event')} of {name}, between {times.min():g} and "
            f"{times.max():g}, had too few at risk to tell the terms apart, and add nothing. "
            "Choose start and times within the stretch where more are at risk."
        )
