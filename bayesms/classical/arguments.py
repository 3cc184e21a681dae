"""The arguments that the estimators share: times, names, cuts, groups and strata."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.argument_checks import as_list, checked_count, checked_times, choice
from bayesms.data.times.ties import tie_up
from bayesms.errors import ArgumentError, DataError, counted, listing, warn
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.risk_sets import Stays

Names = str | Sequence[str]

MAX_PIECES = 10_000
MAX_GROUPS = 200


def stays_of(data: EventHistory, complete: bool = False) -> Stays:
    """The time at risk or, with `complete`, the history before recruitment as well."""
    if not isinstance(data, EventHistory):
        raise ArgumentError(
            f"The data must be an EventHistory, not a {type(data).__name__}. "
            "Read a table of stays with EventHistory.from_stays."
        )
    return Stays.of(data.complete_arrays if complete else data.arrays, data.edges, len(data.states))


def warn_if_recurrent(data: EventHistory, what: str) -> None:
    if data.recurrent:
        warn(
            f"{what} takes a subject's events of {listing(data.recurrent)} as independent. If some "
            "subjects are more prone to them, its errors and p-values are too small. Those of "
            "classical.cox and classical.mean_count allow for that."
        )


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


def names(value: Any) -> list[str]:
    """One label or several as a list of text, so that state 1 can be written 1 or "1"."""
    items = [] if value is None else list(value) if isinstance(value, Mapping) else as_list(value)
    return list(dict.fromkeys(map(str, items)))


def positions(value: Any, labels: Sequence[str], name: str) -> list[int]:
    """Where the named labels stand in `labels`."""
    return [labels.index(choice(label, labels, name)) for label in names(value)]


def cuts_of(cuts: Any, event_times: Floats, most: int = MAX_PIECES) -> Floats:
    """Interior cuts from times, or from a number of pieces with equally many events."""
    if cuts is None:
        return np.zeros(0)
    listed = np.iterable(cuts) and isinstance(cuts, Sized) and not isinstance(cuts, str)
    pieces = len(cuts) + 1 if listed else checked_count(cuts, "unless a list of times, cuts")
    if pieces > most:
        raise ArgumentError(
            f"cuts asks for {pieces:,} pieces; the limit is {most:,}. Use fewer, or classical.cox "
            "and classical.nelson_aalen, which need no cuts."
        )
    if listed and pieces > 1:
        return np.unique(_tied(checked_times(cuts, "cuts"), np.r_[0.0, event_times]))
    if not len(event_times):
        return np.zeros(0)
    points = np.quantile(event_times, np.arange(1, pieces) / pieces, method="inverted_cdf")
    return np.unique(points[points < event_times.max()])


def levels_of(data: EventHistory, column: str, name: str) -> tuple[Ints, pd.Index]:
    """The level of each stay in a covariate, and the levels in order."""
    frame = data.stays
    codes, levels = pd.factorize(frame[choice(column, data.covariates, name)], sort=True)
    if (codes < 0).any():
        ids = frame["id"][codes < 0].unique()
        raise DataError(
            f'"{column}" is missing for {counted(len(ids), "subject")} (ids '
            f"{listing(ids, quote=False)}). Fill it in, or leave them out with data.subset."
        )
    return codes.astype(np.int64), pd.Index(np.asarray(levels))


def group_levels(
    data: EventHistory, column: str, fixed: bool, name: str = "groups"
) -> tuple[Ints, pd.Index]:
    """Like `levels_of`, for a few groups. With `fixed`, no subject may change group."""
    codes, levels = levels_of(data, column, name)
    if len(levels) > MAX_GROUPS:
        raise ArgumentError(
            f'"{column}" has {len(levels):,} values, too many for {name}. Cut it into classes.'
        )
    changes = (np.diff(codes) != 0) & (np.diff(data.arrays.subject) == 0)
    if fixed and changes.any():
        ids = data.stays["id"][1:][changes].unique()
        raise ArgumentError(
            f'"{column}" changes during follow-up (ids {listing(ids, quote=False)}), so its '
            "groups have no probabilities. Group by its first value, or make it a state."
        )
    return codes, levels


def strata_of(data: EventHistory, strata: Names | None) -> tuple[Ints, list[tuple[Any, ...]]]:
    """The stratum of each stay, and the covariate values that define each stratum."""
    columns = [levels_of(data, column, "strata") for column in names(strata)]
    if not columns:
        return np.zeros(len(data.arrays), dtype=np.int64), [()]
    shape = [len(levels) for _, levels in columns]
    cells = np.ravel_multi_index([codes for codes, _ in columns], shape)
    _, rows, stratum = np.unique(cells, return_index=True, return_inverse=True)
    return stratum, list(zip(*(levels[codes[rows]] for codes, levels in columns), strict=True))
