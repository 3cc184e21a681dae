"""Checks of single arguments, which return them in the form that the computations take."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar, get_args

import numpy as np
import pandas as pd

from bayesms.data.argument_checks import as_list
from bayesms.data.reading.state_names import ARROW, label
from bayesms.errors import ArgumentError, suggest
from bayesms.numerics.arrays import Floats
from bayesms.progress import shown_if_slow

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
    """Answer a misspelt keyword with the nearest right one, in place of Python's TypeError.

    As every prediction passes through here, it also shows the progress of one that is slow.
    """
    known = list(keywords_of(function))

    @functools.wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        check_keywords(keywords, known)
        return function(*arguments, **keywords)

    return shown_if_slow("Predicting")(checked)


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
