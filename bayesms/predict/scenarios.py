"""What-ifs that change over time: scaled hazards, waning effects, and what time is worth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.argument_checks import as_list, checked_amount, is_number
from bayesms.data.reading.state_names import ARROW
from bayesms.errors import ArgumentError, suggest
from bayesms.numerics.arrays import Floats
from bayesms.predict.keywords import is_before, state_number, transition_number
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.predict.trajectory import Trajectory

_WANING_STEPS = 32
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)
_INSTANT = 1e-9


def what_if(rates: Rates, data: EventHistory, scale: Any, remove: Any, start: float) -> Rates:
    """`scale` spares a background that has an excess. Removing a state removes the ways into it."""
    factors, trajectories = np.ones(len(data.transitions)), {}
    if scale is not None and not isinstance(scale, Mapping):
        raise ArgumentError(f'scale= is a dict, such as {{"well->ill": 0.5}}, not {scale!r}.')
    for name, factor in (scale or {}).items():
        k = transition_number(data.transitions, name, "scale")
        trajectory, hazard = _as_trajectory(factor, "scale", start), rates.spec.hazards[k]
        amounts = [checked_amount(value, "scale") for value in trajectory.values]
        if len(amounts) > 1 or (hazard.background and hazard.is_modelled):
            trajectories[k] = trajectory
        else:
            factors[k] *= amounts[0]
    for name in [] if remove is None else as_list(remove):
        if ARROW in str(name):
            factors[transition_number(data.transitions, name, "remove")] = 0
            continue
        leading_there = np.array(data.edges)[:, 1] == state_number(data.states, name, "remove")
        if not leading_there.any():
            raise ArgumentError(f'No transition leads to "{name}", so remove= would do nothing.')
        factors[leading_there] = 0
    return replace(rates.scaled(factors), trajectories=trajectories)


def changes_in_words(rates: Rates) -> list[str]:
    words = []
    for k, hazard in enumerate(rates.spec.hazards):
        if rates.factors[k] != 1:
            words.append(f"{hazard.name} times {rates.factors[k]:g}")
        if trajectory := rates.trajectories.get(k):
            steps = zip(trajectory.values[1:], trajectory.times[1:], strict=True)
            later = "".join(f", {value:g} from {time:g}" for value, time in steps)
            part = "the excess of " * bool(hazard.background and hazard.is_modelled)
            words.append(f"{part}{hazard.name} times {trajectory.values[0]:g}{later}")
    return words


def worth(data: EventHistory, values: Any, start: float) -> tuple[Floats, Floats]:
    """When any value changes, and the values (period, state then transition) between."""
    if not isinstance(values, Mapping):
        raise _not_values(values)
    trajectories = {}
    for name, value in values.items():
        if ARROW in str(name):
            place = len(data.states) + transition_number(data.transitions, name, "values")
        else:
            place = state_number(data.states, name, "values")
        trajectories[place] = _as_trajectory(value, "values", start)
        if not all(map(is_number, trajectories[place].values)):
            raise _not_values(values)
    # Costs of events alone need no states. Otherwise only absorbing ones may be left out.
    if not trajectories or min(trajectories) < len(data.states):
        for place, state in enumerate(data.states):
            if place not in trajectories and state not in data.absorbing:
                raise ArgumentError(
                    f'values= lacks the state "{state}". Give 0 if time in it has no value.'
                )
    breaks = np.unique([time for own in trajectories.values() for time in own.times[1:]])
    table = np.zeros((len(breaks) + 1, len(data.states) + len(data.transitions)))
    for place, own in trajectories.items():
        table[:, place] = [own._after(time) for time in (-np.inf, *breaks)]
    return breaks, table


def _not_values(values: Any) -> ArgumentError:
    return ArgumentError(
        'values= has a number per state, as in {"well": 1, "ill": 0.6}, and may have one per '
        f"transition, or a Trajectory of numbers. It cannot be {values!r}."
    )


def _as_trajectory(value: Any, keyword: str, start: float) -> Trajectory:
    if not isinstance(value, Trajectory):
        value = Trajectory(value if isinstance(value, Mapping) else {start: value})
    if is_before(start, value.times[0]):
        raise ArgumentError(
            f"A Trajectory in {keyword}= begins at {value.times[0]:g}, after the start at "
            f"{start:g}. Give its value from the start on."
        )
    return value


@dataclass(frozen=True)
class Waning:
    """A covariate's effect fades, until everyone has the hazards of one of its values.

    The log hazard ratios against that value fall in a straight line to 0, on every transition.

    Parameters
    ----------
    column
        The covariate, such as the treatment arm.
    to
        The value whose hazards remain, such as the control.
    between
        When the effect begins to fade, and when it is gone, on the study's clock.

    Examples
    --------
    >>> waning = Waning("arm", to="control", between=(5, 10))
    """

    column: str
    to: Any
    between: tuple[float, float]

    def __post_init__(self) -> None:
        times = as_list(self.between)
        if len(times) != 2 or not all(map(is_number, times)) or not 0 <= times[0] <= times[1]:
            raise ArgumentError(
                f"between= is two times in order, such as (5, 10), not {self.between!r}."
            )
        if not pd.api.types.is_scalar(self.to) or pd.isna(self.to):
            raise ArgumentError(f"to= is one value of the covariate, not {self.to!r}.")
        object.__setattr__(self, "between", tuple(map(float, times)))

    def __str__(self) -> str:
        return (
            f"the effect of {self.column} against {self.to} wanes from {self.between[0]:g} to "
            f"{self.between[1]:g}"
        )


def checked_waning(given: Any, rates: Rates) -> Waning | None:
    if isinstance(given, Mapping) and set(given) == {"column", "to", "between"}:
        given = Waning(**given)
    if given is None:
        return None
    if not isinstance(given, Waning):
        raise ArgumentError(
            f'waning= takes, say, Waning("arm", to="control", between=(5, 10)), not {given!r}.'
        )
    hazards = rates.spec.hazards
    if any(given.column in term.reads for hazard in hazards for term in hazard.addends):
        raise ArgumentError(
            f'waning= fades hazard ratios, but "{given.column}" makes strata or has another term '
            "beyond the formula. A Trajectory can change a stratum at one time."
        )
    known = list(dict.fromkeys(name for hazard in hazards for name in hazard.design.variables))
    if given.column not in known:
        raise ArgumentError(
            f'waning= names "{given.column}", which is in no formula of this model. '
            + suggest(given.column, known)
        )
    return given


def waned(
    rates: Rates, frame: pd.DataFrame, waning: Waning, times: Floats, instants: bool
) -> Profiles:
    """Profiles whose terms move to those of the reference, for an engine that reads `times`.

    Each step has two halves, with the terms at its two Gauss points. `Rates.risk` mixes them into
    Blanes and Moan's commutator-free integrator of fourth order. With `instants`, the hazard at
    each time is wanted, so each has a step of its own.
    """
    own = Profiles.of(rates.spec, frame)
    other = Profiles.of(rates.spec, frame.assign(**{waning.column: waning.to}))
    low, high = waning.between
    near = np.outer(times, [1 - _INSTANT, 1 + _INSTANT]).ravel() if instants else times
    inner = np.r_[np.linspace(low, high, _WANING_STEPS + 1), times, near]
    grid = np.unique(np.r_[inner, rates.apart().forward_cuts(own.breaks)].clip(low, high))
    halves = np.column_stack([grid[:-1], (grid[:-1] + grid[1:]) / 2]).ravel()
    points = (grid[:-1, None] + np.diff(grid)[:, None] * _GAUSS).ravel()
    before, after = own.breaks[own.breaks < low], own.breaks[own.breaks > high]
    breaks = np.r_[before, halves, high, after]
    gone = np.r_[
        np.zeros(len(before) + 1), (points - low) / (high - low or 1.0), np.ones(len(after) + 1)
    ]
    partner = np.arange(len(gone))
    partner[len(before) + 1 :][: len(halves)] = len(before) + 1 + (np.arange(len(halves)) ^ 1)
    ours, theirs = (
        np.searchsorted(p.breaks, np.r_[-np.inf, breaks], "right") for p in (own, other)
    )

    def mixed(first: Floats, second: Floats) -> Floats:
        return first[ours] + gone[:, None, None] * (second[theirs] - first[ours])

    offsets = mixed(own.offsets.swapaxes(0, 1), other.offsets.swapaxes(0, 1)).swapaxes(0, 1)
    matrices = tuple(map(mixed, own.matrices, other.matrices))
    own = replace(own, levels=tuple(levels[:, ours] for levels in own.levels))
    return replace(own, breaks=breaks, matrices=matrices, offsets=offsets, partner=partner)
