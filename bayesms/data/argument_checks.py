"""Checks of single numbers and choices, for the classical estimators and for a fit alike."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayesms.data.files.precision import as_typed
from bayesms.errors import ArgumentError, suggest
from bayesms.numerics.arrays import Floats


def checked_times(times: Any, name: str = "times") -> Floats:
    try:
        given = np.atleast_1d(np.asarray(times))
        given = as_typed(given) if given.dtype == np.float32 else given
        values = given.astype(float) if given.dtype.kind in "iufO" else np.empty(0)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or len(values) == 0 or not np.isfinite(values).all():
        raise ArgumentError(
            f"{name}= takes finite numbers, such as [7, 14, 28], not {times!r:.80}."
        )
    return values


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def checked_amount(value: Any, name: str) -> float:
    if not is_number(value) or value < 0:
        raise ArgumentError(f"{name}= is a finite number of at least 0, not {value!r}.")
    return float(str(value)) if isinstance(value, np.float32) else float(value)


def checked_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ArgumentError(f"{name}= is a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_list(value: Any) -> list[Any]:
    """The items of a collection, or one value alone."""
    several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(value) if several else [value]


def checked_prob(prob: Any) -> float:
    if not is_number(prob) or not 0 < prob < 1:
        raise ArgumentError(f"prob= lies between 0 and 1, such as 0.95, but is {prob!r}.")
    return float(prob)


def checked_quantiles(quantiles: Any) -> Floats:
    levels = checked_times(quantiles, "quantiles")
    if not ((levels > 0) & (levels < 1)).all():
        raise ArgumentError(f"quantiles= lie between 0 and 1, such as 0.5, not {levels.tolist()}.")
    return levels


def choice(value: Any, choices: Iterable[str], name: str) -> str:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ArgumentError(f"{name} cannot be {value!r}. {suggest(value, options)}")
    return value


def generator(seed: Any) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else checked_count(seed, "seed", least=0))
