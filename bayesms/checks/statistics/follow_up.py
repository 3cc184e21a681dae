"""What several checks need to know about the study."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.data import EventHistory, graph
from bayesms.data.stay_arrays import is_first
from bayesms.inference.posterior import Posterior
from bayesms.likelihood.resolution import grid_cell
from bayesms.numerics.arrays import Flags, Floats
from bayesms.predict.rates import Rates
from bayesms.specify.specification import Specification

FEW_AT_RISK = 10
REPLICATED_SUBJECTS = 10_000


def on_grid(times: Floats, spec: Specification) -> Floats:
    """The distinct times, each moved to the end of its recording step."""
    step, shift = spec.likelihood.resolution, spec.likelihood.grid_shift
    return np.unique(times if step is None else grid_cell(times + shift, step) * step - shift)


def typical_times(
    spec: Specification, start: float, shares: Floats | tuple[float, ...] = (0.25, 0.5, 0.75)
) -> Floats:
    """The recorded times by which these shares of the transitions after `start` have happened."""
    stays = spec.observed.recorded
    events = stays.exit[(stays.target >= 0) & (stays.exit > start)]
    if len(events) == 0:
        return np.array([spec.observed.data.end])
    times = on_grid(np.quantile(events, shares, method="inverted_cdf"), spec)
    return np.unique(np.minimum(times, spec.observed.data.end))


def well_observed_from(spec: Specification) -> float:
    """When ten subjects have entered. Before then, one event decides a classical estimate."""
    stays = spec.observed.recorded
    entries = np.sort(stays.entry[is_first(stays.subject)])
    return float(entries[min(FEW_AT_RISK - 1, len(entries) // 10)])


def within_follow_up(
    estimate: Callable[[Any], xr.Dataset], data: EventHistory, when: Any
) -> xr.Dataset:
    """A classical estimate, with NaN where it would only stand still beside a model's tail."""
    stays, times = data.arrays, np.asarray(when, dtype=float)
    beyond = times > data.end * (1 + 1e-12)
    absorbing = np.flatnonzero(np.isin(data.states, data.absorbing))
    if not beyond.any() or np.isin(stays.target[stays.exit == data.end], absorbing).all():
        return estimate(when)
    result = estimate(np.minimum(times, data.end).tolist())
    if "time" not in result.dims:
        return result.where(False)
    return result.assign_coords(time=np.atleast_1d(times)).where(
        xr.DataArray(np.atleast_1d(~beyond), dims="time")
    )


def reachable(data: EventHistory) -> Flags:
    """Whether each state (column) can follow each state (row), at once or later."""
    return graph.reachable(data.edges, len(data.states))


def possible_rows(table: pd.DataFrame, data: EventHistory) -> pd.DataFrame:
    """The rows of P(start, t) for the pairs of states that a path joins."""
    pairs = [(data.states[a], data.states[b]) for a, b in np.argwhere(reachable(data))]
    possible = [pair for pair in pairs if pair[0] not in data.absorbing]
    return table[table.index.droplevel("time").isin(possible)]


def at_most(
    posterior: Posterior, subjects: int, rng: np.random.Generator, user: str = "This"
) -> tuple[Posterior, str]:
    """The same draws with a random sample of the subjects, and a sentence if that is not all."""
    data = posterior.spec.data
    if data.n_subjects <= subjects:
        return posterior, ""
    sample = data.take(np.sort(rng.choice(data.n_subjects, subjects, replace=False)))
    note = (
        f"{user} used a random {subjects:,} of the {data.n_subjects:,} subjects, which keeps the "
        f"level of the test but makes its errors {np.sqrt(data.n_subjects / subjects):.1f} times "
        "as large."
    )
    return replace(posterior, spec=posterior.spec.with_data(sample)), note


def at_mean(rates: Rates) -> Rates:
    """One draw, at the posterior mean."""
    means = {name: getattr(rates, name).mean(axis=0)[None] for name in ("slots", "group_sd")}
    return replace(rates.take(slice(1)), **means)


def completed_covariates(spec: Specification) -> pd.DataFrame:
    """Each stay's covariates. One that exists only in other states, such as the grade of an
    illness, comes from the subject's next stay that has it, or else from all such stays in turn.
    """
    frame = spec.observed.frame.copy()
    for name in incomplete_columns(spec):
        values = frame[name].groupby(spec.observed.stays.subject).bfill()
        donors, lacking = frame[name].dropna(), np.flatnonzero(values.isna())
        if len(lacking):
            in_turn = np.arange(len(lacking)) * len(donors) // len(lacking)
            values.iloc[lacking] = donors.array[in_turn]
        frame[name] = values
    return frame


def incomplete_columns(spec: Specification) -> list[str]:
    return [name for name in spec.model.columns if spec.observed.frame[name].isna().any()]


def has_fixed_covariates(spec: Specification) -> bool:
    """Whether every subject has one known value of each covariate, to predict with."""
    return not spec.likelihood.changing_columns and not incomplete_columns(spec)


def risk_set_sizes(entry: Floats, leave: Floats) -> tuple[Floats, Floats]:
    """The times at which the number at risk changes, and that number between them."""
    times = np.unique(np.concatenate([entry, leave]))
    joined, left = (np.searchsorted(np.sort(own), times[:-1], "right") for own in (entry, leave))
    return times, (joined - left).astype(float)


def person_time_quantiles(entry: Floats, leave: Floats, shares: Floats) -> Floats:
    """The times by which these shares of the time at risk have passed."""
    times, at_risk = risk_set_sizes(entry, leave)
    passed = np.append(0.0, np.cumsum(at_risk * np.diff(times)))
    return np.interp(shares * passed[-1], passed, times)


def stated_priors(spec: Specification, transition: str) -> set[str]:
    """The keys of `priors=` that bear on a transition: parts such as "level", and terms."""
    given: Mapping[str, Any] = spec.options.priors or {}
    scopes = {key for key in given if key == "*" or isinstance(given[key], Mapping)}
    scopes.discard("coefficients")
    names = "*", transition.replace(" ", "")
    own = (given[key] for key in scopes if key.replace(" ", "") in names)
    return set(given).difference(scopes).union(*own)
