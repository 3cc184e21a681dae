"""Quantities that are sums of a projection's features: probabilities, times and counts."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.data.argument_checks import checked_amount
from bayesms.data.operations.first_states import Initial, stated_shares
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Floats
from bayesms.predict.keywords import States, is_before, state_sets
from bayesms.predict.quantities.hazard_curves import HazardCurves
from bayesms.predict.quantities.question import Question
from bayesms.predict.scenarios import worth


def hazards(asked: Question, when: ArrayLike, cumulative: bool) -> xr.DataArray:
    times, sources = asked.times(when), asked.rates.edges[:, 0]
    values = asked.empty(len(sources), len(times))
    engine = partial(HazardCurves, cumulative=cumulative)
    for state in np.unique(sources).tolist():
        curves = asked.follow(state, asked.evaluated(times), engine=engine)
        values[:, sources == state] = curves.features.swapaxes(1, 2)
        if curves.error is not None:
            asked.note_error(curves.error)
    name = "cumulative_hazard" if cumulative else "hazard"
    return asked.label(values, name, transition=asked.data.transitions, time=times)


def transition_probabilities(
    asked: Question, when: ArrayLike, states: States | None
) -> xr.DataArray:
    names, sets = state_sets(asked.data.states, states)
    return _from_each_state(asked, "probability", asked.times(when), sets, {"to_state": names})


def state_probabilities(
    asked: Question, when: ArrayLike, states: States | None, initial: Initial | None
) -> xr.DataArray:
    times = asked.times(when)
    names, sets = state_sets(asked.data.states, states)

    def probabilities(state: int, spent: float | None) -> Floats:
        return asked.combine(asked.follow(state, times, spent=spent), sets)

    return over_initial_states(
        asked, initial, probabilities, "probability", state=names, time=times
    )


def over_initial_states(
    asked: Question,
    initial: Initial | None,
    part: Callable[[int, float | None], Floats],
    name: str,
    /,
    **dims: Any,
) -> xr.DataArray:
    """Average ``part(state, spent)``, which is (draw, row, time, scenario), and label it."""
    *rows, times = map(len, dims.values())
    values = asked.empty(math.prod(rows), times)
    if initial is None:
        shares = asked.target.shares(asked.start)
    else:
        shares = stated_shares(asked.data.states, initial)[None]
    for state in np.flatnonzero(shares.any(axis=0)).tolist():
        spent = asked.spent(state, asked.start, cohort=initial is None)
        values += shares[:, state, None, None, None] * part(state, spent)
    result = asked.label(values, name, **dims)
    if initial is not None:
        stated = zip(asked.data.states, shares[0], strict=True)
        result.attrs["initial"] = "; ".join(f"{name} {share:g}" for name, share in stated if share)
    return result


def cumulative_incidence(asked: Question, when: ArrayLike, initial: Initial | None) -> xr.DataArray:
    if not (absorbing := asked.data.absorbing):
        raise ArgumentError("No state is absorbing here. Use first_passage_probabilities.")
    return state_probabilities(asked, when, absorbing, initial).rename("cumulative_incidence")


def time_in_state(
    asked: Question, horizon: ArrayLike, states: States | None, values: object, discount: float
) -> xr.DataArray:
    first = len(asked.data.states)
    if values is None:
        names, sets = state_sets(asked.data.states, states)
        return _up_to(asked, "time_in_state", horizon, sets, {"state": names}, first, discount)
    if states is not None:
        raise ArgumentError("values= sums over all the states, so leave states= out.")
    times, discount = asked.times(horizon, "horizon"), checked_amount(discount, "discount")
    breaks, table = worth(asked.data, values, asked.start)
    # Each period adds its values times what gathered in it: (time, time of `grid`, feature).
    grid = np.union1d(times, breaks[(breaks > asked.start) & (breaks < times.max())])
    periods = (grid <= times[:, None])[..., None] * table[np.searchsorted(breaks, grid)]
    weights, totals = -np.diff(periods, axis=1, append=0), asked.empty(first, len(times))
    for state in range(first):
        features, error, _ = asked.follow(state, grid, integrals=True, discount=discount)
        totals[:, state] = np.tensordot(weights, features[:, :, first:], ((1, 2), (1, 2))).swapaxes(
            0, 1
        )
        if error is not None:
            asked.note_error(np.tensordot(np.abs(weights), error[:, first:], 2))
    result = asked.label(totals, "value", from_state=asked.data.states, time=times)
    return at_horizon(result, horizon)


def expected_transitions(asked: Question, horizon: ArrayLike, discount: float) -> xr.DataArray:
    each, first = np.eye(len(asked.data.transitions)), 2 * len(asked.data.states)
    rows = {"transition": asked.data.transitions}
    return _up_to(asked, "expected_transitions", horizon, each, rows, first, discount)


def dynamic_probabilities(
    asked: Question,
    starts: Floats,
    horizon: float | None,
    window: float | None,
    states: States | None,
) -> xr.DataArray:
    if (horizon is None) == (window is None):
        raise ArgumentError("Give either horizon=, a fixed time, or window=, a length of time.")
    name, given = ("window", window) if horizon is None else ("horizon", horizon)
    ends = starts * (horizon is None) + checked_amount(given, name)
    if any(map(is_before, ends, starts)):
        raise ArgumentError(f"start={starts.max():g} is past the horizon. Leave it out.")
    asked.times(ends)
    names, sets = state_sets(asked.data.states, states)
    values = asked.empty(len(asked.data.states), len(names), len(starts))
    for index, start in enumerate(asked.population.on_record(starts)):
        for state in range(len(asked.data.states)):
            projection = asked.follow(state, ends[[index]], start=float(start))
            values[:, state, :, index] = asked.combine(projection, sets)[:, :, 0]
    dims = {"from_state": asked.data.states, "to_state": names, "start": starts}
    result = asked.label(values, "probability", **dims)
    return with_moving_start(result, asked, "in the state").assign_attrs({name: given})


def with_moving_start(result: xr.DataArray, asked: Question, whom: str) -> xr.DataArray:
    """Mend the attributes of a result whose average covers other subjects at each time."""
    del result.attrs["start"]
    if asked.target.table is None:
        asked.target.covers = {f"the subjects {whom} at each time or joining it later": None}
        result.attrs["average_over"] = asked.average_over()
    return result


def _from_each_state(
    asked: Question,
    name: str,
    times: Floats,
    matrix: Floats,
    rows: Mapping[str, Sequence[str]],
    first: int = 0,
    discount: float = 0.0,
) -> xr.DataArray:
    """Apply the matrix, whose `rows` have these labels, to the features from `first` on."""
    options = {"integrals": first > 0, "discount": checked_amount(discount, "discount")}
    options["recurrences"] = first > len(asked.data.states)
    values = asked.empty(len(asked.data.states), len(matrix), len(times))
    for state in range(len(asked.data.states)):
        if state in asked.sources:
            values[:, state] = asked.combine(asked.follow(state, times, **options), matrix, first)
        else:
            values[:, state] = np.nan
    return asked.label(values, name, from_state=asked.data.states, **rows, time=times)


def _up_to(asked: Question, name: str, horizon: Any, *setting: Any) -> xr.DataArray:
    times = asked.times(horizon, "horizon")
    return at_horizon(_from_each_state(asked, name, times, *setting), horizon)


def at_horizon(result: xr.DataArray, horizon: Any) -> xr.DataArray:
    """A single horizon is an attribute and not a dimension."""
    if np.ndim(horizon):
        return result
    return result.isel(time=0, drop=True).assign_attrs(horizon=float(horizon))
