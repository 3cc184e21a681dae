"""Checks of single arguments, which return them in the form that the computations take."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar, get_args

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.argument_checks import as_list, checked_amount, is_number
from bayesms.data.reading.state_names import ARROW, label
from bayesms.errors import ArgumentError, suggest
from bayesms.numerics.arrays import Floats

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Label: TypeAlias = str | int
Labels: TypeAlias = Label | Sequence[Label]
States: TypeAlias = Labels | Mapping[str, Labels]
Covariates: TypeAlias = Mapping[str, object] | pd.Series | pd.DataFrame

ROUNDING = 1e-12  # times that differ by less than this share are one time


def is_before(time: float, other: float) -> bool:
    return time < other - ROUNDING * abs(other)


def check_keywords(given: Iterable[str], known: Sequence[str]) -> None:
    for name in given:
        if name not in known:
            raise ArgumentError(f'There is no keyword "{name}" here. {suggest(name, known)}')


def keywords_of(function: Callable[..., object]) -> dict[str, bool]:
    """A function's keywords, with those of an unpacked TypedDict, and whether each is required."""
    found: dict[str, bool] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            found |= dict.fromkeys(get_args(parameter.annotation)[0].__annotations__, False)
        elif name != "self":
            found[name] = parameter.default is parameter.empty
    return found


def suggests_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Answer a misspelt keyword with the nearest right one, in place of Python's TypeError."""
    known = list(keywords_of(function))

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        check_keywords(keywords, known)
        return function(*arguments, **keywords)

    return checked


def state_number(states: Sequence[str], name: Any, keyword: str) -> int:
    return _position(states, label(name), f'the state "{name}"', keyword)


def transition_number(transitions: Sequence[str], name: Any, keyword: str) -> int:
    tidy = ARROW.join(label(part) for part in str(name).split(ARROW))
    return _position(transitions, tidy, f'the transition "{name}"', keyword)


def _position(known: Sequence[str], name: str, what: str, keyword: str) -> int:
    if name not in known:
        named = keyword if keyword.startswith("--") else f"{keyword}="
        raise ArgumentError(
            f"{named} names {what}, which the model does not have. {suggest(name, known)}"
        )
    return known.index(name)


def state_sets(states: Sequence[str], chosen: States | None) -> tuple[list[str], Floats]:
    """The names of the sets that `states=` asks for, and their indicators as (set, state)."""
    if not isinstance(chosen, Mapping):
        listed = states if chosen is None else as_list(chosen)
        chosen = {label(name): name for name in listed}
    sets = np.zeros((len(chosen), len(states)))
    for row, names in zip(sets, chosen.values(), strict=True):
        row[[state_number(states, name, "states") for name in as_list(names)]] = 1
    if len(sets) == 0 or not sets.any(axis=1).all():
        raise ArgumentError('states= has an empty set. Give, say, {"alive": ["well", "ill"]}.')
    return [str(name) for name in chosen], sets


def state_values(data: EventHistory, values: Any) -> Floats:
    """What a unit of time in each state is worth. Only absorbing states may be left out."""
    if not isinstance(values, Mapping) or not all(map(is_number, values.values())):
        raise ArgumentError(
            f'values= has a number per state, as in {{"well": 1, "ill": 0.6}}, not {values!r}.'
        )
    worth = np.array([0.0 if state in data.absorbing else np.nan for state in data.states])
    for name, value in values.items():
        worth[state_number(data.states, name, "values")] = value
    if np.isnan(worth).any():
        state = data.states[np.isnan(worth).argmax()]
        raise ArgumentError(
            f'values= lacks the state "{state}". Give 0 if time in it has no value.'
        )
    return worth


def hazard_factors(data: EventHistory, scale: Any, remove: Any) -> Floats:
    """What each hazard is multiplied by. Removing a state removes the transitions into it."""
    factors = np.ones(len(data.transitions))
    if scale is not None and not isinstance(scale, Mapping):
        raise ArgumentError(f'scale= is a dict, such as {{"well->ill": 0.5}}, not {scale!r}.')
    for name, factor in (scale or {}).items():
        k = transition_number(data.transitions, name, "scale")
        factors[k] *= checked_amount(factor, "scale")
    for name in [] if remove is None else as_list(remove):
        if ARROW in str(name):
            factors[transition_number(data.transitions, name, "remove")] = 0
            continue
        leading_there = np.array(data.edges)[:, 1] == state_number(data.states, name, "remove")
        if not leading_there.any():
            raise ArgumentError(f'No transition leads to "{name}", so remove= would do nothing.')
        factors[leading_there] = 0
    return factors
