"""P(s, t) of a fit against Aalen-Johansen, from early and late starts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesms.checks.statistics.follow_up import (
    FEW_AT_RISK,
    at_mean,
    on_grid,
    person_time_quantiles,
    reachable,
    risk_set_sizes,
    well_observed_from,
)
from bayesms.checks.statistics.marginal_hazards import (
    Averaged,
    affordable_draws,
    constant_between,
    whole_hazard,
)
from bayesms.inference.posterior import Posterior
from bayesms.likelihood.crowding import INSTANT
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.estimators.aalen_johansen import multinomial_noise, product_limit
from bayesms.numerics.risk_sets import Counts, Stays, count_events, number_at_risk, steps_until
from bayesms.predict.rates import Rates
from bayesms.process.priors.walk import sudden_changes
from bayesms.specify.cuts import EventTimes

_EVENT_SHARES = np.array([0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97])
_TIME_SHARES = np.array([0.02, 0.05, *np.arange(1, 10) / 10, 0.97])
_FINE_SHARES = np.arange(1, 60) / 60
_MOST_MISFITS = 20


def probability_gaps(
    posterior: Posterior, free_level: Flags, rng: np.random.Generator
) -> tuple[pd.DataFrame, Averaged]:
    """Hazards marked in `free_level` are scaled to their events, so only their shape counts."""
    spec, placed = posterior.spec, posterior.spec.observed.stays
    stays = spec.observed.on_graph(placed)
    rates = Rates.of(posterior, affordable_draws(spec))
    times = _compared_times(rates, stays)
    own = Averaged.of(rates, np.append(times, _spread(stays, _FINE_SHARES, _FINE_SHARES)))
    due = np.sum(own.rates.mean(axis=0) * own.exposure, axis=0)
    own.rates[:] *= np.where(free_level, own.events.sum(axis=0) / np.maximum(due, 1e-300), 1.0)
    followed, at_risk = _follow_up(stays, own.limits)
    # Aalen-Johansen stands still while nobody is at risk.
    fitted = replace(own, rates=own.rates * followed[:, stays.edges[:, 0]])
    step, shift = spec.likelihood.resolution, spec.likelihood.grid_shift
    untied = [_untied(stays, step, shift, rng)] if step else []
    counts = [_expected_counts(fitted, stays, at_risk), *map(count_events, [stays, *untied])]
    tables = [t for i in range(len(times) - 1) for t in _from(fitted, stays, counts, times[i:])]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(), own


def _spread(stays: Stays, of_events: Floats, of_time: Floats) -> Floats:
    moves = stays.exit[stays.target >= 0]
    by_events = np.quantile(moves, of_events) if len(moves) else moves
    return np.append(by_events, person_time_quantiles(stays.entry, stays.exit, of_time))


def _compared_times(rates: Rates, stays: Stays) -> Floats:
    """Round times spread over the events and the person-time, and wherever a misfit begins."""
    spec = rates.spec
    origin, times = well_observed_from(spec), _spread(stays, _EVENT_SHARES, _TIME_SHARES)
    rounded = [round(t, 1 - int(np.floor(np.log10(t - origin)))) for t in times[times > origin]]
    misfits = [t for k in range(len(spec.hazards)) for t in _misfits(at_mean(rates), k, stays)]
    times = on_grid(np.append(rounded, misfits[:_MOST_MISFITS]), spec)
    if spec.likelihood.resolution is None:
        # A spike's transitions lie within an instant, which must not be divided.
        written = spec.observed.recorded.exit
        ends = np.union1d(written[written != stays.exit], np.inf)
        following = ends[np.searchsorted(ends, times)]
        times = np.where(following - times < 0.999 * INSTANT * times, following, times)
    return np.union1d(origin, times[times > origin])


def _misfits(centre: Rates, k: int, stays: Stays) -> Floats:
    """The times at which the ratio of a transition's events to those expected changes suddenly."""
    spec, moves = centre.spec, stays.exit[stays.edge_taken() == k]
    if len(moves) == 0:
        return moves
    step, shift = spec.likelihood.resolution, spec.likelihood.grid_shift
    events = EventTimes(moves, stays.entry.min(), stays.exit.max(), step, shift)
    limits = constant_between(spec, np.append(events.candidate_cuts(stays.exit), events.last_exit))
    hazard, exposure, seen = whole_hazard(centre, k, limits)
    return limits[1 + sudden_changes(seen, hazard[0] * exposure)[0]]


def _follow_up(stays: Stays, limits: Floats) -> tuple[Floats, Floats]:
    """By (interval, state): the share of it with anyone at risk, and their harmonic mean number."""
    totals = np.zeros((2, len(limits) - 1, stays.n_states))
    for state in np.unique(stays.source):
        here = stays.source == state
        times, sizes = risk_set_sizes(stays.entry[here], stays.exit[here])
        for total, power in zip(totals, (0, 1), strict=True):
            weight = np.maximum(sizes, 1) ** -float(power)
            passed = np.append(0.0, np.cumsum(weight * (sizes > 0) * np.diff(times)))
            total[:, state] = np.diff(np.interp(limits, times, passed))
    return totals[0] / np.diff(limits)[:, None], np.maximum(totals[0] / (totals[1] + 1e-300), 1)


def _untied(stays: Stays, step: float, grid_shift: float, rng: np.random.Generator) -> Stays:
    """Each subject's transitions at a random moment of their step, in place of its middle.

    With ties, those who enter a state and leave it within one step count as events but not as at
    risk. No cut can mend the gap that this makes, so a gap counts only if both readings show it.
    """
    middle = rng.random(stays.subject.max() + 1)[stays.subject]

    def moved(times: Floats) -> Floats:
        part = (times + grid_shift) / step % 1
        shift = (middle - 0.5) * (1 - np.abs(2 * part - 1))
        return times + step * np.where((np.abs(shift) < 1e-6) | (times == 0), 0, shift)

    return replace(stays, entry=moved(stays.entry), exit=moved(stays.exit))


def _expected_counts(fitted: Averaged, stays: Stays, at_risk: Floats) -> Counts:
    sources, limits = stays.edges[:, 0], fitted.limits
    increments = fitted.rates.mean(axis=0) * np.diff(limits)[:, None]
    moves = increments * (sources != stays.edges[:, 1])
    leaving = moves @ (sources[:, None] == sources) + 1e-300
    events = at_risk[:, sources] * increments * -np.expm1(-leaving) / leaving
    if stays.weights is None:
        return Counts(limits[1:], events, at_risk, stays.edges)
    # The likelihood's weights are so scaled that their sum at risk is an effective number.
    effective = np.maximum(fitted.exposure / np.diff(limits)[:, None], 1e-3)
    return Counts(limits[1:], events, at_risk, stays.edges, at_risk[:, sources] / effective)


def _product_limit(counts: Counts, start: float, times: Floats) -> tuple[Floats, Floats]:
    later = counts.times > start
    dispersion = np.broadcast_to(counts.dispersion, counts.events.shape)[later]
    kept = counts.times[later], counts.events[later], counts.at_risk[later]
    own = Counts(*kept, counts.edges, dispersion)
    steps, states = steps_until(own.times, times), own.at_risk.shape[1]
    return product_limit(own.increments, own.edges, states, steps, multinomial_noise(own))


def _blend(observed: Floats, expected: Floats) -> Floats:
    """The variance with which a gap in a Poisson count gives its likelihood ratio statistic."""
    ratio = np.clip(observed / (expected + 1e-300), 1e-12, 1e12)
    exact = (ratio - 1) ** 2 / np.maximum(2 * (ratio * np.log(ratio) - ratio + 1), 1e-300)
    return np.maximum(expected, observed / 1e12) * np.where(np.abs(ratio - 1) < 1e-3, 1.0, exact)


def _from(
    fitted: Averaged, stays: Stays, counts: list[Counts], times: Floats
) -> Iterator[pd.DataFrame]:
    """From the first of the times to each later one, for states with enough subjects then."""
    start, times, data = times[0], times[1:], fitted.spec.data
    present = stays.in_each_state(start, stays.n_states)
    sources = (present >= FEW_AT_RISK) & (reachable(data).sum(axis=1) > 1)
    followed = number_at_risk(stays, times).sum(axis=1) >= FEW_AT_RISK
    t, a, b = np.nonzero(followed[:, None, None] & sources[:, None] & reachable(data))
    if len(t) == 0:
        return
    draws = fitted.probabilities(start, times)[:, t, a, b]
    (_, expected), *readings = (
        np.array(_product_limit(c, start, times))[:, t, a, b] for c in counts
    )
    estimates, variances = np.swapaxes(readings, 0, 1)
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    states, variance = np.array(data.states, dtype=object), _blend(variances[0], expected)
    # A weighted posterior's spread has more sources than the gap's, so none is taken off it.
    weighted = stays.weights is not None
    variance = np.maximum(variance, variances[0] * weighted)
    yield pd.DataFrame(
        {
            "source": states[a],
            "target": states[b],
            "start": start,
            "time": times[t],
            "posterior": median,
            "lower": lower,
            "upper": upper,
            "classical": estimates[0],
            "gap": median - np.clip(median, estimates.min(axis=0), estimates.max(axis=0)),
            "se": np.sqrt(variance + (0.5 / present[a]) ** 2),
            "sd": draws.std(axis=0) * (not weighted),
        }
    )
