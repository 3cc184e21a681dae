"""The hazards themselves: their curves over time, and their ratios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import integrate, piece_after, piece_at
from bayesms.predict.course import check_size, coded_cohort
from bayesms.predict.population import Cohort
from bayesms.predict.rates import Rates
from bayesms.predict.weights import for_draws

_VALUES_PER_BLOCK = 2_000_000


def hazard_curves(
    rates: Rates, cohort: Cohort, start: float, times: Floats, spent: float, cumulative: bool
) -> Floats:
    """(draw, time, transition, member), for one who has been in the state since start - spent."""
    members = len(cohort.frame) if cohort.weights is None else 1
    check_size(len(rates), len(times), len(rates.factors), members)
    profiles, member, weights = coded_cohort(rates, cohort, start)
    nodes, node_weights = profiles.quadrature()
    expanded, began = profiles.at_nodes(nodes), start - spent
    cuts = np.union1d(rates.forward(profiles.breaks).cuts, began + rates.duration().cuts)
    # Each piece is looked up inside, as adding `began` rounds the cuts of durations.
    inside = np.concatenate([[-np.inf], (cuts[1:] + cuts[:-1]) / 2, [np.inf]])[: len(cuts) + 1]
    per_draw = len(rates.factors) * max(len(expanded), (len(inside) + len(times)) * members)
    run, blocks = max(_VALUES_PER_BLOCK // per_draw, 1), []
    for first in range(0, len(rates), run):
        draws = slice(first, first + run)
        some = rates.take(draws)
        risk = some.risk(expanded)
        risk = risk.reshape(*risk.shape[:2], len(profiles), -1) @ node_weights
        if weights is not None:
            risk = risk @ for_draws(weights, draws)[:][:, :, None]
        forward, duration = some.forward(profiles.breaks), some.duration()
        f, r = piece_after(forward.cuts, inside), piece_after(duration.cuts, inside - began)
        slope, centre = some.entry_effects()
        rate = forward.rate[:, f] * duration.rate[:, r] * np.exp(slope * (began - centre))[:, None]
        hazard = rate[..., None] * risk[:, forward.column[f] + duration.column[r]]
        if cumulative:
            areas = integrate(cuts, np.moveaxis(hazard, 1, -1), np.full(len(times), start), times)
            blocks.append(np.moveaxis(areas, -1, 1))
        else:
            piece = np.where(times == start, piece_after(cuts, times), piece_at(cuts, times))
            blocks.append(hazard[:, piece])
    return np.concatenate(blocks)[..., member]


def ratio_draws(rates: Rates, times: Floats | None) -> xr.DataArray:
    """(draw, transition, term[, time]); NaN where a transition does not have the term."""
    hazards = rates.spec.hazards
    terms = list(dict.fromkeys(term for hazard in hazards for term in hazard.terms))
    if times is None and any(len(hazard.effect_cuts) for hazard in hazards):
        times = _one_time_per_epoch(hazards, rates.spec.data.end)
    at = np.zeros(1) if times is None else times
    check_size(len(rates), len(hazards), len(terms), len(at))
    logs = np.full((len(rates), len(hazards), len(terms), len(at)), np.nan)
    for k, hazard in enumerate(hazards):
        slots = hazard.coefficient_slots[piece_at(hazard.effect_cuts, at)].T
        logs[:, k, [terms.index(term) for term in hazard.terms]] = rates.own_slots(k)[:, slots]
    coords = {
        "transition": list(rates.spec.data.transitions),
        "term": np.array(terms, dtype=str),
        "time": at,
    }
    with np.errstate(over="ignore"):
        ratios = xr.DataArray(np.exp(logs), dims=["draw", *coords], coords=coords)
    return ratios.isel(time=0, drop=True) if times is None else ratios


def _one_time_per_epoch(hazards: Sequence[Any], end: float) -> Floats:
    cuts = np.unique(np.concatenate([hazard.effect_cuts for hazard in hazards]))
    return np.append(cuts, max(end, 1.01 * cuts[-1]))
