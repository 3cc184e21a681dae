"""Quantities that are sums of a projection's features: probabilities, times and counts."""

from functools import partial

import numpy as np
import xarray as xr

from bayesms.data.first_states import Initial, stated_shares
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Floats
from bayesms.predict.arguments import States, checked_amount, state_sets, state_values
from bayesms.predict.hazard_curves import HazardCurves
from bayesms.predict.question import Question


def hazards(asked: Question, times: Floats, cumulative: bool) -> xr.DataArray:
    asked.check_times(times)
    sources, engine = asked.rates.edges[:, 0], partial(HazardCurves, cumulative=cumulative)
    values = asked.empty(len(sources), len(times))
    for state in np.unique(sources).tolist():
        curves = asked.follow(state, asked.evaluated(times), engine=engine)
        values[:, sources == state] = curves.features.swapaxes(1, 2)
        if curves.error is not None:
            asked.note_error(curves.error)
    name = "cumulative_hazard" if cumulative else "hazard"
    return asked.label(values, name, transition=asked.data.transitions, time=times)


def transition_probabilities(asked: Question, times: Floats, states: States | None) -> xr.DataArray:
    names, sets = state_sets(asked.data.states, states)
    values = _from_each_state(asked, times, sets, 0)
    dims = {"from_state": asked.data.states, "to_state": names, "time": times}
    return asked.label(values, "probability", **dims)


def state_probabilities(
    asked: Question, times: Floats, states: States | None, initial: Initial | None
) -> xr.DataArray:
    asked.check_times(times)
    names, sets = state_sets(asked.data.states, states)
    values = asked.empty(len(names), len(times))
    if initial is None:
        shares = asked.target.shares(asked.start)
    else:
        shares = stated_shares(asked.data.states, initial)[None]
    for state in np.flatnonzero(shares.any(axis=0)).tolist():
        spent = asked.spent(state, asked.start, cohort=initial is None)
        part = asked.combine(asked.follow(state, times, spent=spent), sets)
        values += shares[:, state, None, None, None] * part
    result = asked.label(values, "probability", state=names, time=times)
    if initial is not None:
        stated = zip(asked.data.states, shares[0], strict=True)
        result.attrs["initial"] = "; ".join(f"{name} {share:g}" for name, share in stated if share)
    return result


def time_in_state(
    asked: Question, times: Floats, states: States | None, values: object, discount: float
) -> xr.DataArray:
    if states is not None and values is not None:
        raise ArgumentError("values= sums over all the states, so leave states= out.")
    names, matrix = state_sets(asked.data.states, states)
    if values is not None:
        names, matrix = ["value"], state_values(asked.data, values)[None]
    result = _from_each_state(asked, times, matrix, len(asked.data.states), discount)
    dims = {"from_state": asked.data.states, "state": names, "time": times}
    if values is None:
        return asked.label(result, "time_in_state", **dims)
    return asked.label(result, "value", **dims).isel(state=0, drop=True)


def expected_transitions(asked: Question, times: Floats, discount: float) -> xr.DataArray:
    each = np.eye(len(asked.data.transitions))
    values = _from_each_state(asked, times, each, 2 * len(asked.data.states), discount)
    dims = {"from_state": asked.data.states, "transition": asked.data.transitions, "time": times}
    return asked.label(values, "expected_transitions", **dims)


def dynamic_probabilities(
    asked: Question, starts: Floats, ends: Floats, states: States | None
) -> xr.DataArray:
    asked.check_times(ends)
    names, sets = state_sets(asked.data.states, states)
    values = asked.empty(len(asked.data.states), len(names), len(starts))
    for index, start in enumerate(asked.on_record(starts)):
        for state in range(len(asked.data.states)):
            projection = asked.follow(state, ends[[index]], start=float(start))
            values[:, state, :, index] = asked.combine(projection, sets)[:, :, 0]
    dims = {"from_state": asked.data.states, "to_state": names, "start": starts}
    return with_moving_start(asked.label(values, "probability", **dims), asked, "in the state")


def with_moving_start(result: xr.DataArray, asked: Question, whom: str) -> xr.DataArray:
    """Mend the attributes of a result whose average covers other subjects at each time."""
    del result.attrs["start"]
    if asked.target.table is None:
        asked.target.covers = {f"the subjects {whom} at each time or joining it later": None}
        result.attrs["average_over"] = asked.average_over()
    return result


def _from_each_state(
    asked: Question, times: Floats, matrix: Floats, first: int, discount: float = 0.0
) -> Floats:
    """(draw, from_state, row of the matrix, time, scenario)."""
    asked.check_times(times)
    options = {"integrals": first > 0, "discount": checked_amount(discount, "discount")}
    values = asked.empty(len(asked.data.states), len(matrix), len(times))
    for state in range(len(asked.data.states)):
        values[:, state] = asked.combine(asked.follow(state, times, **options), matrix, first)
    return values
