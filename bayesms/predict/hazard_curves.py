"""The hazards themselves: their curves over time, and their ratios."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import integrate, piece_after, piece_at
from bayesms.predict.course import check_size, coded_cohort
from bayesms.predict.large_cohort import averaged
from bayesms.predict.population import Cohort
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.predict.weights import for_draws

_VALUES_PER_BLOCK = 2_000_000


def hazard_curves(
    rates: Rates, cohort: Cohort, start: float, times: Floats, spent: float, cumulative: bool
) -> tuple[Floats, Floats | None]:
    """(draw, time, transition, member), for one who has been in the state since start - spent.

    Also the error in one draw, if an average over many profiles is not exact.
    """
    members = len(cohort.frame) if cohort.weights is None else 1
    check_size(len(rates), len(times), len(rates.factors), members)
    profiles, member, weights = coded_cohort(rates, cohort, start)
    began = start - spent
    cuts = np.union1d(rates.forward(profiles.breaks).cuts, began + rates.duration().cuts)
    # Each piece is looked up inside, as adding `began` rounds the cuts of durations.
    inside = np.concatenate([[-np.inf], (cuts[1:] + cuts[:-1]) / 2, [np.inf]])[: len(cuts) + 1]
    risks, blocks = partial(_risks, rates), []
    means, error = (None, None) if weights is None else averaged(risks, rates, profiles, weights)
    for draws in _runs(rates, (len(inside) + len(times)) * members):
        some = rates.take(draws)
        risk = risks(draws, profiles, None) if means is None else means[draws]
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
    curves = np.concatenate(blocks)[..., member]
    if means is None or error is None:
        return curves, None
    return curves, curves.mean(axis=0) * np.max(error / means.mean(axis=0))


def _risks(rates: Rates, draws: Ints | slice, profiles: Profiles, weights: Any) -> Floats:
    """Relative risks (draw, column, profile), or with weights their mean (draw, column, 1)."""
    rates, weights = rates.take(draws), None if weights is None else for_draws(weights, draws)
    nodes, node_weights = profiles.quadrature()
    expanded, blocks = profiles.at_nodes(nodes), []
    for run in _runs(rates, len(expanded)):
        risk = rates.take(run).risk(expanded)
        risk = risk.reshape(*risk.shape[:2], len(profiles), -1) @ node_weights
        blocks.append(risk if weights is None else risk @ for_draws(weights, run)[:][:, :, None])
    return np.concatenate(blocks)


def _runs(rates: Rates, values_per_transition: int) -> list[slice]:
    """The draws, in runs that are small enough to work on at once."""
    run = max(_VALUES_PER_BLOCK // (len(rates.factors) * values_per_transition), 1)
    return [slice(first, first + run) for first in range(0, len(rates), run)]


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
