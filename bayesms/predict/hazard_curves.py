"""The hazards themselves: their curves over time, and their ratios."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bayesms.data.arrays import is_first
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import piece_at, split_at
from bayesms.predict.arguments import ROUNDING
from bayesms.predict.course import check_size, coded_cohort
from bayesms.predict.large_cohort import averaged
from bayesms.predict.population import Cohort
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.predict.weights import Weights, for_draws

_VALUES_PER_BLOCK = 2_000_000


def hazard_curves(
    rates: Rates,
    cohort: Cohort,
    state: int,
    start: float,
    times: Floats,
    spent: float | None,
    cumulative: bool,
) -> tuple[Floats, Floats | None]:
    """(draw, time, transition out of `state`, member), with `spent` as in `follow`.

    Also the error in one draw, if an average over many profiles is not exact.
    """
    leaving = np.flatnonzero(rates.edges[:, 0] == state)
    members = len(cohort.frame) if cohort.weights is None else 1
    check_size(len(rates), len(times), len(leaving), members)
    profiles, member, weights = coded_cohort(rates, cohort, start, spent)
    distinct_times, place = np.unique(times, return_inverse=True)
    curves = _Curves(leaving, start, distinct_times, cumulative)

    def average(draws: Ints | slice, profiles: Profiles, weights: Any) -> Floats:
        own = None if weights is None else for_draws(weights, draws)
        return curves.of(rates.take(draws), profiles, own)

    values, error = averaged(average, rates, profiles, weights)
    return values[:, place][..., member], None if error is None else error[place]


@dataclass(frozen=True, eq=False)
class _Curves:
    """A curve is a sum over cells: a time, a piece of the study's clock and one of duration."""

    transitions: Ints
    start: float
    times: Floats
    cumulative: bool

    def of(self, rates: Rates, profiles: Profiles, weights: Weights | None) -> Floats:
        members = len(profiles) if weights is None else 1
        result = np.zeros((len(rates), len(self.times), len(self.transitions), members))
        alike, cells = np.ptp(profiles.spent) == 0, len(self.times) + rates.slots.shape[1]
        size = len(profiles) if alike else max(_VALUES_PER_BLOCK // cells, 1)
        for block in (slice(low, low + size) for low in range(0, len(profiles), size)):
            some = profiles.take(block)
            began = self.start - (some.spent[:1] if alike else some.spent)
            plans = [self._cells(rates.take(slice(1)), k, some, began) for k in self.transitions]
            longest = max(len(plan[0]) for plan in plans) * members
            run = max(_VALUES_PER_BLOCK // max(longest, len(some) * len(rates.factors)), 1)
            for draws in (slice(low, low + run) for low in range(0, len(rates), run)):
                risk = rates.take(draws).risk(some)
                if weights is not None:
                    risk = risk * for_draws(weights, draws)[:][:, None, block]
                    risk = risk.sum(axis=2, keepdims=True) if alike else risk
                for index, k in enumerate(self.transitions):
                    setting = k, some, began, risk, *plans[index]
                    result[draws, :, index] += _summed(rates.take(draws), *setting)
        return result.cumsum(axis=1) if self.cumulative else result

    def _cells(
        self, rates: Rates, k: int, profiles: Profiles, began: Floats
    ) -> tuple[Ints, Ints, Ints, sparse.csr_array]:
        """Each cell's time and two pieces, and its weight on each (column of risk, beginning)."""
        forward, duration = (
            rates.forward(profiles.breaks, np.array([k])),
            rates.duration(np.array([k])),
        )
        who, time = np.indices((len(began), len(self.times))).reshape(2, -1)
        if self.cumulative:
            since = np.append(self.start, self.times[:-1])
            row, f, left, right = split_at(forward.cuts, since[time], self.times[time])
            part, r, left, right = split_at(duration.cuts, left, right, began[who[row]])
            who, time, f, amount = who[row[part]], time[row[part]], f[part], right - left
        else:
            # Up to rounding, a time on a cut is in the piece that it ends, unless it is the start.
            at, amount = self.times[time], np.ones(len(time))
            at = np.where(
                at == self.start, np.nextafter(at * (1 + ROUNDING), 1e300), at * (1 - ROUNDING)
            )
            f, r = piece_at(forward.cuts, at), piece_at(duration.cuts, at - began[who])
        shape = len(self.times), len(forward.cuts) + 1, len(duration.cuts) + 1
        cells, cell = np.unique(np.ravel_multi_index((time, f, r), shape), return_inverse=True)
        column = (forward.column[f, 0] + duration.column[r, 0]) * len(began) + who
        time, f, r = np.unravel_index(cells, shape)
        return time, f, r, sparse.csr_array((amount, (cell, column)))


def _summed(
    rates: Rates,
    k: int,
    profiles: Profiles,
    began: Floats,
    risk: Floats,
    time: Ints,
    f: Ints,
    r: Ints,
    amounts: sparse.csr_array,
) -> Floats:
    """(draw, time, member). The last axis of `risk` has the members, or else the beginnings."""
    (slope, centre), only = rates.entry_effects(), np.array([k])
    risk = risk * np.exp(slope[:, [k]] * (began - centre[k]))[:, None]
    by_column = risk.reshape(len(rates), risk.shape[1] * len(began), -1)[:, : amounts.shape[1]]
    cells = amounts @ by_column.swapaxes(0, 1).reshape(amounts.shape[1], -1)
    rate = rates.forward(profiles.breaks, only).rate[:, f, 0] * rates.duration(only).rate[:, r, 0]
    cells = (
        cells.reshape(len(time), len(rates), -1)
        * (rate.T * rates.mean_effect(k, profiles))[..., None]
    )
    return np.add.reduceat(cells, np.flatnonzero(is_first(time))).swapaxes(0, 1)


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
        slots = hazard.coefficient_slots[piece_at(hazard.effect_cuts, at * (1 - ROUNDING))].T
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
