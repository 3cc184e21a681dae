"""What an intermediate event, such as an infection, adds to the stay and to mortality."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.extra_stay import WEIGHTINGS, event_states
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_times
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.predict.engines.jobs import Projection
from bayesms.predict.engines.markov_cohort import Selection
from bayesms.predict.keywords import is_before
from bayesms.predict.quantities.question import Question
from bayesms.predict.quantities.state_occupancy import with_moving_start
from bayesms.predict.rates import Rates

_WHOLE_STEPS = (
    "Times were recorded in whole steps. The model compares stays at the moment of the event. The "
    "classical estimator compares them at the end of its step, when the shortest stays without "
    "the event are over, and so tends to be lower."
)


class _Roles:
    """The initial, the intermediate and the absorbing states, and the ways out of the first."""

    def __init__(self, data: EventHistory, what: str) -> None:
        instead = "time_in_state or state_probabilities with and without remove="
        self.initial, self.exposed = event_states(data, what, instead)
        source, target = np.array(data.edges).T
        self.absorbing = np.setdiff1d(np.arange(len(data.states)), source)
        self.exposing = target == self.exposed
        self.direct = (source == self.initial) & ~self.exposing


def extra_stay_at(asked: Question, when: ArrayLike, horizon: float) -> xr.DataArray:
    """The stay after having the event at each time, less the stay without it so far."""
    roles = _Roles(asked.data, "The extra length of stay")
    times = asked.times(np.append(checked_times(when), horizon))[:-1]
    if is_before(horizon, times.max()):
        raise ArgumentError(f"The time {times.max():g} is past the horizon, {horizon:g}.")
    states, values = len(asked.data.states), asked.empty(len(times))
    staying = states + np.array([roles.initial, roles.exposed])
    for index, time in enumerate(np.minimum(asked.population.on_record(times), horizon).tolist()):
        # The same subjects in both states, so that the difference is not one of covariates.
        options = {
            "start": time,
            "cohorts": asked.target.cohorts(roles.initial, time),
            "selection": Selection(asked.rates, roles.initial),
            "integrals": True,
        }
        so_far = asked.spent(roles.initial, time)
        so_far = None if so_far is None else so_far + time - asked.start
        spent = {roles.exposed: 0.0, roles.initial: so_far}
        both = [asked.follow(s, np.array([horizon]), spent=spent[s], **options) for s in spent]
        stays = _sums([(projection, 0, staying) for projection in both])
        values[:, index] = asked.combine(stays, np.array([[1.0, -1.0]]))[:, 0, 0]
    result = asked.label(values, "extra_length_of_stay", time=times)
    whom = f'in "{asked.data.states[roles.initial]}"'
    return with_moving_start(result, asked, whom).assign_attrs(horizon=horizon)


def extra_stay(asked: Question, horizon: float) -> xr.DataArray:
    """Average the extra stay over the time of leaving the initial state, in closed form.

    Weighting by the time of leaving in some way is the same as following those who do so. The
    stay that they would have in either state is the time in it on a graph that sends them there.
    """
    roles = _Roles(asked.data, "The extra length of stay")
    if not asked.rates.is_markov_from(roles.initial):
        raise ArgumentError(
            "The average extra length of stay cannot be combined with clock= or entry_time= for "
            f'the transitions out of "{asked.data.states[roles.initial]}". Keep the forward clock '
            "for those, or ask for the extra stay at given times=."
        )
    asked.times(horizon)
    times, copy = np.array([horizon, max(horizon, asked.data.end)]), len(asked.data.states)
    options = {"selection": Selection(asked.rates, roles.initial), "integrals": True}
    parts = []
    for ways in (roles.exposing, roles.direct):
        for destination in (roles.exposed, copy):
            rates = _diverted(asked.rates, roles, ways, destination)
            projection = asked.follow(roles.initial, times, rates=rates, **options)
            parts.append((projection, 0, rates.states + np.unique([roles.exposed, destination])))
        parts.append((projection, 1, 2 * rates.states + np.flatnonzero(ways)))

    def averages(sums: Floats) -> Floats:
        extra, leaving = sums[:, :, [0, 3]] - sums[:, :, [1, 4]], sums[:, :, [2, 5]]
        # Those who outlast follow-up keep their share of "all", with a difference of 0.
        return np.concatenate([extra.sum(axis=2, keepdims=True), extra / leaving], axis=2)

    values = asked.derive(_sums(parts), averages)[:, :, 0]
    result = asked.label(values, "extra_length_of_stay", weighting=WEIGHTINGS)
    if asked.rates.spec.likelihood.resolution is not None:
        result.attrs["note"] = _WHOLE_STEPS
    return result.assign_attrs(horizon=horizon)


def attributable(asked: Question, when: ArrayLike, fraction: bool) -> xr.DataArray:
    """Compare the risks of those who have and have not had the event by each time."""
    roles = _Roles(asked.data, "An attributable risk")
    times = asked.times(when)
    projection = asked.follow(roles.initial, times, integrals=True)
    ending = asked.rates.edges[:, 1] == roles.absorbing[:, None]

    def measure(features: Floats) -> Floats:
        moved = features[:, :, 2 * len(asked.data.states) :]
        exposed = moved[:, :, roles.exposing]
        unexposed = features[:, :, [roles.initial]] + moved[:, :, roles.direct].sum(2)[:, :, None]
        direct, after = (ending & roles.direct) @ moved, (ending & ~roles.direct) @ moved
        if fraction:
            return 1 - direct / unexposed / (direct + after)
        return after / exposed - direct / unexposed

    name = "attributable_fraction" if fraction else "attributable_mortality"
    return asked.label(
        asked.derive(projection, measure), name, state=asked.data.absorbing, time=times
    )


def _diverted(rates: Rates, roles: _Roles, ways: Flags, destination: int) -> Rates:
    """Send `ways` to the destination, and end the stay of all others who leave the initial state.

    A destination after the last state is a copy of the initial one. The fitted transitions keep
    their numbers, so that profiles coded for this graph also serve the fitted one.
    """
    edges, leaving = rates.edges.tolist(), roles.exposing | roles.direct
    wires = [
        (source, destination if ways[k] else int(roles.absorbing[0]) if leaving[k] else target, k)
        for k, (source, target) in enumerate(edges)
    ]
    if destination != roles.exposed:
        wires += [(destination, target, k) for k, (_, target) in enumerate(edges) if leaving[k]]
    return rates.rewired(wires)


def _sums(parts: list[tuple[Projection, int, Ints]]) -> Projection:
    """A projection with one time, whose features are sums of some (projection, time, features)."""
    features = np.stack([p.features[:, time, rows].sum(axis=1) for p, time, rows in parts], axis=1)
    errors = [
        np.zeros(features.shape[-1]) if p.error is None else p.error[time, rows].sum(axis=0)
        for p, time, rows in parts
    ]
    return Projection(features[:, None], np.array([errors]) if np.any(errors) else None)
