"""What do the priors imply for stays, probabilities and hazard ratios?"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesms.checks.against_classical.counterparts import cox_estimates
from bayesms.checks.messages import consequence, first_few, sentences
from bayesms.checks.result import PANEL, CheckResult, Label, curve_panel
from bayesms.checks.statistics.follow_up import (
    at_most,
    reachable,
    typical_times,
    well_observed_from,
)
from bayesms.checks.statistics.key_quantities import sample_probabilities
from bayesms.checks.statistics.marginal_hazards import (
    affordable_draws,
    constant_between,
    mean_hazard,
)
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats
from bayesms.numerics.estimators.aalen_johansen import aalen_johansen_with_variance
from bayesms.predict.rates import Rates

_DRAWS = 1000
_SUBJECTS = 50_000
_SHARES = np.linspace(0.05, 0.95, 19)
_TABULATED = (0.25, 0.5, 0.75)
_ERRORS = 3.0  # how many standard errors from its estimate the data still allow a value
_TAIL = 0.005
Row = tuple[object, ...]


def prior_predictive(prior: Posterior, rng: np.random.Generator) -> CheckResult:
    """It fails where the priors all but rule out what the data show."""
    prior, sampled = at_most(prior, _SUBJECTS, rng)
    rates = Rates.of(prior, _DRAWS)
    probabilities, curves = _probabilities(rates, rng)
    implied = [*_median_stays(rates, rng), *probabilities, *_recurrences(rates)]
    implied += _hazard_ratios(rates)
    columns = ["expected", "lower", "upper", "observed", "flagged"]
    table = pd.DataFrame(implied, columns=[*PANEL, *columns]).set_index(PANEL)
    message = sentences(_verdict(table), sampled)
    failed = bool(table["flagged"].any())
    return CheckResult("prior_predictive", not failed, message, table, curves, failed)


def _row(
    label: Label, draws: Floats, seen: float = np.nan, low: float = np.nan, high: float = np.nan
) -> Row:
    """What the priors imply, flagged if it misses the range that the data allow."""
    shares = [_TAIL, 0.025, 0.5, 0.975, 1 - _TAIL]
    least, lower, median, upper, most = np.quantile(draws, shares, method="nearest")
    return *label, median, lower, upper, seen, high < least or low > most


def _median_stays(rates: Rates, rng: np.random.Generator) -> Iterator[Row]:
    """For one who enters each state at its typical time of entry."""
    data, stays = rates.spec.data, rates.spec.observed.recorded
    lengths = (data.end - data.start) * np.logspace(-6, 4, 241)
    for state in np.intersect1d(stays.source, [a for a, b in data.edges if a != b]).tolist():
        start = float(np.median(stays.entry[stays.source == state]))
        leaving = rates.scaled(1.0 * (rates.edges[:, 0] == state))
        staying = sample_probabilities(leaving, state, start, start + lengths, rng)[:, :, state]
        middles = np.concatenate([[0.0], np.sqrt(lengths[1:] * lengths[:-1]), [np.inf]])
        label = "median_stay", data.states[state], f"from {start:.6g}"
        yield _row(label, middles[np.sum(staying > 0.5, axis=1)])


def _probabilities(rates: Rates, rng: np.random.Generator) -> tuple[list[Row], pd.DataFrame]:
    spec, data, recorded = rates.spec, rates.spec.data, rates.spec.observed.recorded
    start, stays = well_observed_from(spec), spec.observed.on_graph(recorded)
    tabulated = typical_times(spec, start, _TABULATED)
    times = np.union1d(typical_times(spec, start, _SHARES), tabulated)
    estimate, variance = aalen_johansen_with_variance(stays, times, start)
    implied, curves = [], []
    for a in np.flatnonzero(stays.in_each_state(start)).tolist():
        draws = sample_probabilities(rates, a, start, times, rng)
        # An estimate of 0 or 1 has no variance, yet allows a few events' worth.
        margin = _ERRORS * (np.sqrt(variance[:, a]) + 1 / np.sum(stays.source == a))
        for b in np.flatnonzero(reachable(data)[a]):
            where, seen = f"{data.states[a]}->{data.states[b]}", estimate[:, a, b]
            for t in np.searchsorted(times, tabulated):
                label = "probability", where, f"from {start:.6g} to {times[t]:.6g}"
                allowed = seen[t] - margin[t, b], seen[t] + margin[t, b]
                implied.append(_row(label, draws[:, t, b], seen[t], *allowed))
            band = np.quantile(draws[:, :, b], [0.5, 0.025, 0.975], axis=0)
            curves.append(
                curve_panel(("probability", where, f"start={start:.6g}"), times, seen, *band)
            )
    return implied, pd.concat(curves, ignore_index=True)


def _recurrences(rates: Rates) -> Iterator[Row]:
    """The rate of each recurrent event in some periods, as no probability shows it."""
    spec = rates.spec
    few, ends = rates.take(slice(affordable_draws(spec))), typical_times(spec, spec.data.start)
    limits = constant_between(spec, ends)
    for k in map(spec.data.transitions.index, spec.data.recurrent):
        hazard, time, events = mean_hazard(few, k, spec.rows(k), limits)
        for left, right in pairwise([spec.data.start, *ends]):
            inside = (limits[:-1] >= left) & (limits[1:] <= right)
            if exposure := time @ inside:
                count, draws = events @ inside, hazard @ (time * inside) / exposure
                seen = count + _ERRORS * np.sqrt(count + 1) * np.array([0, -1, 1])
                label = "rate", spec.data.transitions[k], f"from {left:.6g} to {right:.6g}"
                yield _row(label, draws, *(seen / exposure))


def _hazard_ratios(rates: Rates) -> Iterator[Row]:
    cox = cox_estimates(rates.spec, 0.95)[0]
    for k, hazard in enumerate(rates.spec.hazards):
        effects = rates.own_slots(k)[:, hazard.coefficient_slots].mean(axis=1)
        for j in hazard.unpenalised:
            term, spread = hazard.terms[j], hazard.spread[j]
            coef, se = cox.get((k, j), [np.nan] * 2)[:2]
            seen = np.exp(
                spread * (coef + _ERRORS * se * np.array([0, -1, 1])).clip(max=700 / spread)
            )
            label = "hazard_ratio", hazard.name, f"{term}, per {spread:.3g}"
            yield _row(label, np.exp(np.minimum(spread * effects[:, j], 700)), *seen)


def _verdict(table: pd.DataFrame) -> str:
    rows = table.reset_index()
    stays = [
        f'The priors put the median stay in "{row.where}" between {row.lower:.2g} and '
        f"{row.upper:.2g}."
        for row in rows[rows["quantity"] == "median_stay"].itertuples()
    ]
    conflicts = [
        f"The {row.quantity.replace('_', ' ')} of {row.where} ({row.group}) is {row.observed:.3g} "
        f"in the data, but between {row.lower:.3g} and {row.upper:.3g} under the priors."
        for row in rows[rows["flagged"]].drop_duplicates(["quantity", "where"]).itertuples()
    ]
    if conflicts:
        return sentences(
            first_few(conflicts),
            consequence(True),
            "Check the units of those priors, or widen them.",
        )
    return sentences("The priors allow what the data show.", first_few(stays))
