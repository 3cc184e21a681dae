"""The classical counterpart of a result that the user asked for.

Arithmetic keeps an array's name and attributes, so they cannot tell a probability from a
difference of two. A result is therefore recognised by its values: each quantity and contrast that
its labels allow is computed again in a few draws, and exactly one must agree with it.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesms import classical
from bayesms.checks.statistics.follow_up import within_follow_up
from bayesms.classical.intervals import normal_quantile
from bayesms.errors import BayesmsError, held_warnings
from bayesms.report.estimates import PARTS, Estimator

CLASSICAL_COUNT = "Classical mean count"
_MOST_LEVELS = 10
_SIMULATION_ERRORS = 5
# Each quantity with a counterpart, by the labels that it has.
_QUANTITIES = {
    "transition_probabilities": {"from_state", "to_state", "time"},
    "state_probabilities": {"state", "time"},
    "time_in_state": {"from_state", "state"},
    "cumulative_hazards": {"transition", "time"},
    "extra_length_of_stay": {"weighting"},
    "expected_transitions": {"from_state", "transition"},
}
_REMOVABLE = ("transition_probabilities", "state_probabilities")


@dataclass(frozen=True)
class Recipe:
    """A quantity, with `by=`, and perhaps a contrast between two levels of one of its columns."""

    quantity: str
    by: dict[str, list[Any]]
    removed: list[str] | None
    contrast: str | None = None
    first: dict[str, Any] | None = None
    second: dict[str, Any] | None = None

    @property
    def label(self) -> str:
        names = {"cumulative_hazards": "Nelson-Aalen", "expected_transitions": CLASSICAL_COUNT}
        name = names.get(self.quantity, "Aalen-Johansen")
        return f"{name}, unadjusted" if self.by else name


def recognise(estimator: Estimator, values: xr.DataArray) -> Recipe | None:
    labels = set(map(str, values.coords))
    columns = [name for name in estimator.spec.model.columns if name in labels]
    own = labels - {"chain", "draw", *columns}
    quantity = next((name for name, dims in _QUANTITIES.items() if own == dims), None)
    for name in ("time_in_state", "expected_transitions"):  # with several horizons
        quantity = name if own == {"time", *_QUANTITIES[name]} else quantity
    levels = _levels(estimator)
    changes = str(values.attrs.get("what_if", "")).split("; ")
    removed = [name for name in estimator.data.transitions if f"{name} times 0" in changes]
    if quantity is None or not set(columns) <= set(levels):
        return None
    if "what_if" in values.attrs and (len(removed) < len(changes) or quantity not in _REMOVABLE):
        return None
    by = {name: np.atleast_1d(values[name]).tolist() for name in columns}
    for extra in [None, *(name for name in levels if name not in by)]:
        asked = by if extra is None else {extra: levels[extra], **by}
        try:
            matches = _matches(estimator, values, Recipe(quantity, asked, removed or None), extra)
        except (BayesmsError, KeyError):  # such as a set of states, which has no counterpart
            continue
        if matches:
            return matches[0] if len(matches) == 1 else None
    return None


def counterpart(estimator: Estimator, values: xr.DataArray, recipe: Recipe) -> xr.Dataset | None:
    """`PARTS`, labelled like `values`. Groups are those of the data, and independent."""
    data, start = estimator.spec.observed.data, values.attrs.get("start")
    when, groups = _when(values), list(recipe.by) or None
    shared: dict[str, Any] = {"start": start, "groups": groups, "prob": estimator.prob}
    shared["weights"] = estimator.spec.likelihood.weight_column
    if recipe.quantity == "extra_length_of_stay":
        if recipe.by or shared["weights"]:
            return None
        weighting = np.atleast_1d(values["weighting"]).tolist()
        stay = classical.extra_length_of_stay(data, when, start, weighting=weighting)["estimate"]
        result = xr.Dataset({"estimate": stay, "lower": np.nan * stay, "upper": np.nan * stay})
    elif recipe.quantity == "time_in_state":
        means = partial(classical.time_in_state, data, **shared)
        parts = [within_follow_up(means, data, time) for time in np.atleast_1d(when)]
        result = xr.concat(parts, "time").assign_coords(time=when) if np.ndim(when) else parts[0]
    elif recipe.quantity == "expected_transitions":
        times, states = np.atleast_1d(when), list(data.states)
        parts = [classical.mean_count(data, times, initial=own, **shared) for own in states]
        result = xr.concat(parts, "from_state").assign_coords(from_state=states)
        result = result if np.ndim(when) else result.isel(time=0, drop=True)
    else:
        estimators: dict[str, Callable[..., xr.Dataset]] = {
            "transition_probabilities": classical.aalen_johansen,
            "state_probabilities": classical.state_probabilities,
            "cumulative_hazards": classical.nelson_aalen,
        }
        shared |= {"without": recipe.removed} if recipe.removed else {}
        result = within_follow_up(partial(estimators[recipe.quantity], data, **shared), data, when)
    if recipe.contrast is not None:
        a, b = (result.sel(level, drop=True) for level in (recipe.first, recipe.second))
        result = _contrast(a, b, ratio=recipe.contrast == "ratio", prob=estimator.prob)
    try:
        return _like(result[list(PARTS)], values)
    except KeyError:  # nobody has a value that by= sets
        return None


def _levels(estimator: Estimator) -> dict[str, list[Any]]:
    """The covariates that divide the subjects into a few groups."""
    spec = estimator.spec
    imputed = spec.imputations.rows if spec.imputations else ()
    seen = {name: spec.observed.frame[name].dropna().unique() for name in spec.model.columns}
    fixed = (name for name in seen if name not in (*spec.likelihood.changing_columns, *imputed))
    return {name: seen[name].tolist() for name in fixed if len(seen[name]) <= _MOST_LEVELS}


def _when(values: xr.DataArray) -> Any:
    if "time" in values.coords:
        return np.unique(values["time"])
    return values.attrs.get("horizon")


def _like(result: Any, values: xr.DataArray) -> Any:
    labels = {name: coord.to_numpy() for name, coord in values.coords.items()}
    return result.sel({name: labels[name] for name in labels if name not in ("chain", "draw")})


def _matches(
    estimator: Estimator, values: xr.DataArray, recipe: Recipe, column: str | None
) -> list[Recipe]:
    ask = getattr(estimator.fit, recipe.quantity)
    with held_warnings():
        shared = {"by": recipe.by or None, "remove": recipe.removed, "draws": 1}
        again = ask(_when(values), values.attrs.get("start"), **shared)
    noise = sum(array.attrs.get("simulation_error", 0.0) for array in (values, again))
    noise += values.attrs.get("simulation_error_of_parts", 0.0)  # of an analysis file's contrast
    given, again = values.sel(draw=0, drop=True), _like(again, values).sel(draw=0, drop=True)
    found = []
    for candidate, array, error in _candidates(recipe, again, column, _SIMULATION_ERRORS * noise):
        agree = (abs(array - given) <= error + 1e-9 * abs(given)) | (array == given)
        agree |= array.isnull() & given.isnull()
        if set(array.dims) == set(given.dims) and agree.size and agree.all():
            found.append(candidate)
    return found


def _candidates(
    recipe: Recipe, again: xr.DataArray, column: str | None, error: float
) -> Iterator[tuple[Recipe, xr.DataArray, Any]]:
    error += 1e-12
    if column is None:
        yield recipe, again, error
        return
    for levels in itertools.permutations([{column: level} for level in recipe.by[column]], 2):
        a, b = (again.sel(level, drop=True) for level in levels)
        pair = replace(recipe, first=levels[0], second=levels[1])
        yield replace(pair, contrast="difference"), a - b, error
        yield replace(pair, contrast="ratio"), a / b, error * (1 + a / b) / b


def _contrast(a: xr.Dataset, b: xr.Dataset, ratio: bool, prob: float) -> xr.Dataset:
    """Wald intervals, for a ratio on the log scale."""
    z = normal_quantile(prob)
    if ratio:
        estimate = a["estimate"] / b["estimate"]
        spread = sum(group["variance"] / group["estimate"] ** 2 for group in (a, b)) ** 0.5
        limits = [estimate * np.exp(sign * z * spread) for sign in (-1, 1)]
    else:
        estimate, spread = a["estimate"] - b["estimate"], (a["variance"] + b["variance"]) ** 0.5
        limits = [estimate + sign * z * spread for sign in (-1, 1)]
    return xr.Dataset(dict(zip(PARTS, [estimate, *limits], strict=True)))
