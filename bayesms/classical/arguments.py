"""Check the arguments that the estimators share."""

from collections.abc import Iterable, Sequence, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesms.data import EventHistory
from bayesms.data.times.ties import tie_up
from bayesms.errors import ArgumentError, ExtrapolationWarning, suggest, warn
from bayesms.numerics.arrays import Floats
from bayesms.numerics.risk_sets import Stays

Names = str | Sequence[str]

MAX_PIECES = 10_000


def stays_of(data: EventHistory, complete: bool = False) -> Stays:
    """The time at risk or, with `complete`, the history before recruitment as well."""
    if not isinstance(data, EventHistory):
        raise ArgumentError(
            f"The data must be an EventHistory, not a {type(data).__name__}. "
            "Read a table of stays with EventHistory.from_stays."
        )
    return Stays.of(data.complete_arrays if complete else data.arrays, data.edges, len(data.states))


def number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ArgumentError(f"{name} must be one finite number, not {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def numbers(values: ArrayLike, name: str) -> Floats:
    problem = f"{name} must be one finite number or a list of them, not {values!r:.80}."
    try:
        array = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError):
        raise ArgumentError(problem) from None
    dates = np.asarray(values).dtype.kind in "mM"
    if dates or array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ArgumentError(problem)
    return array


def start_of(stays: Stays, start: float | None) -> float:
    """The given start, which defaults to the earliest entry."""
    earliest, latest = float(stays.entry.min()), float(stays.exit.max())
    if start is None:
        return earliest
    start = time_of(stays, start, "start")
    if start >= latest:
        raise ArgumentError(
            f"start is {start:g}, but follow-up ends at {latest:g}. Choose an earlier start."
        )
    if start < earliest:
        warn(
            f"start is {start:g}, but the earliest entry is at {earliest:g}, and the data say "
            f"nothing about the time between. Use start={earliest:g} or later.",
            ExtrapolationWarning,
        )
    return start


def times_of(
    stays: Stays, times: ArrayLike, start: float = -np.inf, name: str = "times"
) -> tuple[Floats, Floats]:
    """The times as asked for, which label a result, and as evaluated: see `on_record`."""
    asked = numbers(times, name)
    grid = on_record(stays, asked, start)
    if grid.min() < start:
        raise ArgumentError(
            f"{name} must not lie before the start at {start:g}, but {grid.min():g} does. "
            "Unless given, the start is the earliest entry, as nothing is known before it."
        )
    return asked, grid


def time_of(stays: Stays, time: Any, name: str, start: float = -np.inf) -> float:
    """One time, as evaluated."""
    return float(times_of(stays, number(time, name), start, name)[1][0])


def on_record(stays: Stays, times: Floats, start: float = -np.inf) -> Floats:
    """Move times that miss a recorded one, or the start, by rounding error onto it.

    Otherwise 0.8999999999999999, as ``numpy.arange`` gives it, would miss the events at 0.9.
    """
    return _tied(times, np.r_[stays.entry, stays.exit, [start] if np.isfinite(start) else []])


def _tied(times: Floats, known: Floats) -> Floats:
    tied = np.array(times, dtype=float)
    tie_up([tied], fixed=known)
    # A table's times are tied more readily than this: 100 - 1e-9 asks for the moment before 100.
    gap, size = np.abs(tied - times), np.maximum(np.abs(times), 1.0)
    return np.where((gap > 1e-12 * size) & (gap <= 1e-10 * np.abs(times)), times, tied)


def warn_past_follow_up(stays: Stays, times: Floats | float, where: str = "") -> None:
    """Warn of times after the last exit, unless every stay that lasts until then is absorbed."""
    end = stays.exit.max()
    targets = stays.target[stays.exit == end]
    unfinished = (targets < 0) | stays.transient()[targets]
    if np.max(times) > end and unfinished.any():
        warn(
            f"Follow-up ends at {end:g}{where}, so the estimate at {np.max(times):g} reaches "
            f"beyond the data. Ask for times up to {end:g}.",
            ExtrapolationWarning,
        )


def choice(value: Any, choices: Iterable[str], name: str) -> str:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ArgumentError(f"{name} cannot be {value!r}. {suggest(value, options)}")
    return value


def names(value: Any) -> list[str]:
    """One label or several as a list of text, so that state 1 can be written 1 or "1"."""
    if value is None:
        return []
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return list(dict.fromkeys(str(item) for item in (value if several else [value])))


def positions(value: Any, labels: Sequence[str], name: str) -> list[int]:
    """Where the named labels stand in `labels`."""
    return [labels.index(choice(label, labels, name)) for label in names(value)]


def generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0))


def cuts_of(cuts: Any, event_times: Floats, most: int = MAX_PIECES) -> Floats:
    """Interior cuts from times, or from a number of pieces with equally many events."""
    if cuts is None:
        return np.zeros(0)
    listed = (
        isinstance(cuts, Sized) and not isinstance(cuts, str) and getattr(cuts, "shape", 1) != ()
    )
    pieces = len(cuts) + 1 if listed else whole_number(cuts, "cuts, unless a list of times,", 1)
    if pieces > most:
        raise ArgumentError(
            f"cuts asks for {pieces:,} pieces; the limit is {most:,}. Use fewer, or classical.cox "
            "and classical.nelson_aalen, which need no cuts."
        )
    if listed and pieces > 1:
        return np.unique(_tied(numbers(cuts, "cuts"), np.r_[0.0, event_times]))
    if not len(event_times):
        return np.zeros(0)
    points = np.quantile(event_times, np.arange(1, pieces) / pieces, method="inverted_cdf")
    return np.unique(points[points < event_times.max()])
