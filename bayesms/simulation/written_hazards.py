"""Hazards that a user writes down, turned into the pieces that the path kernel inverts."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.argument_checks import is_number
from bayesms.data.formulas.levels import find_levels
from bayesms.errors import ArgumentError, suggest
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.paths import PathHazards
from bayesms.predict.keywords import transition_number

_TOLERANCE = 1e-6  # in a cumulative hazard, or relative to it once it is above 1
_FIRST_PIECES = 256
_MOST_PIECES = 50_000
_MOST_HALVINGS = 200
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def path_hazards(
    edges: Sequence[tuple[int, int]],
    pieces: Sequence[tuple[Floats, Floats]],
    reset: Sequence[bool],
    risk: Floats,
) -> PathHazards:
    """From each transition's cuts and rates, whether its clock is reset, and its relative risks."""
    clocks: list[Any] = []
    for durations in (False, True):
        own = [k for k in range(len(edges)) if reset[k] == durations]
        cuts = reduce(np.union1d, (pieces[k][0] for k in own), np.empty(0))
        rate = np.ones((len(cuts) + 1, len(edges)))
        for k in own:
            rate[:, k] = pieces[k][1][piece_after(pieces[k][0], np.append(-np.inf, cuts))]
        column = np.tile(np.arange(len(edges)) * (not durations), (len(rate), 1))
        clocks += [cuts, rate, column]
    none = np.zeros(len(edges))
    return PathHazards._make([np.array(edges, dtype=np.int64), *clocks, none, none, risk])


def hazard_pieces(name: str, hazard: Any, last: float) -> tuple[Floats, Floats]:
    """The cuts and rates of a number, a dict of rates by time, or a function up to `last`."""
    if callable(hazard):
        if np.isinf(last):
            raise ArgumentError(
                f'The hazard of "{name}" is a function, so give a finite censoring=.'
            )
        return _tabulated(name, hazard, last)
    rates = hazard if isinstance(hazard, Mapping) else {0: hazard}
    valid = all(is_number(number) and number >= 0 for pair in rates.items() for number in pair)
    if not valid or 0 not in rates:
        raise ArgumentError(
            f'The hazard of "{name}" is a rate, rates by the time from which they hold, as in '
            f"{{0: 0.1, 7: 0.3}}, or a function of time, not {hazard!r}. No rate may be negative."
        )
    times = sorted(rates)
    return np.array(times[1:], dtype=float), np.array([rates[time] for time in times], dtype=float)


def relative_risks(transitions: Sequence[str], ratios: Any, table: pd.DataFrame) -> Floats:
    """(transition, row of the table), from hazard ratios by transition."""
    risk = np.ones((len(transitions), len(table)))
    if ratios is not None and not isinstance(ratios, Mapping):
        raise ArgumentError('hazard_ratios= is a dict, such as {"well->ill": {"age": 1.02}}.')
    for name, own in (ratios or {}).items():
        k = transition_number(transitions, name, "hazard_ratios")
        if isinstance(own, Mapping):
            with np.errstate(over="ignore"):
                for column, ratio in own.items():
                    risk[k] *= _column_risk(table, column, ratio)
        elif callable(own) and np.shape(values := own(table)) == (len(table),):
            risk[k] = values
        else:
            raise ArgumentError(
                f'The hazard ratios of "{name}" are a dict by covariate, or a function that takes '
                "the table of covariates and returns a ratio for each row."
            )
        if not (np.isfinite(risk[k]) & (risk[k] >= 0)).all():
            raise ArgumentError(
                f'Some hazard ratios of "{name}" are negative, infinite or missing. Check the '
                "covariates for missing values, and centre large ones."
            )
    return risk


def _column_risk(table: pd.DataFrame, column: str, ratio: Any) -> Floats:
    if column not in table:
        raise ArgumentError(
            f'hazard_ratios= names "{column}", which covariates= lacks. {suggest(column, table)}'
        )
    if is_number(ratio) and ratio > 0 and pd.api.types.is_numeric_dtype(table[column]):
        return float(ratio) ** table[column].to_numpy(dtype=float)
    if not isinstance(ratio, Mapping) or not all(map(is_number, ratio.values())):
        raise ArgumentError(
            f'The hazard ratio of "{column}" is a positive number per unit or, for a factor, a '
            f'dict by level such as {{"M": 1.5}}, not {ratio!r}.'
        )
    codes, seen = pd.factorize(table[column])
    levels, ratios = seen.tolist(), np.append(np.ones(len(seen)), np.nan)
    for (level, value), found in zip(ratio.items(), find_levels([*ratio], levels), strict=True):
        if found < 0:
            raise ArgumentError(f'"{column}" has no level "{level}". {suggest(level, levels)}')
        ratios[found] = value
    return ratios[codes]


def _tabulated(name: str, function: Callable[..., Any], last: float) -> tuple[Floats, Floats]:
    """Halve pieces until the cumulative hazard is straight in each, within the tolerance."""
    edges = np.linspace(0, last, _FIRST_PIECES + 1)
    for _ in range(_MOST_HALVINGS):
        quarters = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 5)
        running = _areas(name, function, quarters).cumsum(axis=1)
        area = running[:, -1]
        bend = np.abs(running - area[:, None] * [0.25, 0.5, 0.75, 1]).max(axis=1)
        bent = bend > _TOLERANCE * np.maximum(area.cumsum() - area, 1)
        if not bent.any():
            return edges[1:-1], area / np.diff(edges)
        edges = np.union1d(edges, quarters[bent, 2])
        if len(edges) > _MOST_PIECES:
            break
    raise ArgumentError(
        f'The hazard of "{name}" cannot be integrated from 0 to {last:g}. Check that its integral '
        "is finite, or give it as rates by time."
    )


def _areas(name: str, function: Callable[..., Any], limits: Floats) -> Floats:
    half = np.diff(limits)[..., None] / 2
    times = (limits[:, :-1, None] + half * (1 + _NODES)).ravel()
    try:
        rates = np.broadcast_to(np.asarray(function(times), dtype=float), times.shape)
    except (TypeError, ValueError):  # It takes one time at a time.
        rates = np.array([function(time) for time in times.tolist()], dtype=float)
    if (wrong := ~(np.isfinite(rates) & (rates >= 0))).any():
        raise ArgumentError(
            f'The hazard of "{name}" is {rates[wrong][0]:g} at time {times[wrong][0]:g}. '
            "Make it finite and at least 0."
        )
    return (rates.reshape(*half.shape[:2], -1) * half) @ _WEIGHTS
