"""Does the study look like the studies that the fitted model produces?"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks.messages import apart, consequence, first_few, sentences, small_probability
from bayesms.checks.replication.envelope import envelope, labelled, worst_points
from bayesms.checks.replication.nonparametric_curves import Sample
from bayesms.checks.replication.replicates import Spells, replicate
from bayesms.checks.result import CURVE_COLUMNS, LEVEL, CheckResult
from bayesms.checks.statistics.follow_up import (
    REPLICATED_SUBJECTS,
    at_most,
    typical_times,
    well_observed_from,
)
from bayesms.data import EventHistory
from bayesms.data.formulas.design import level_label
from bayesms.data.stay_arrays import StayArrays
from bayesms.errors import ArgumentError, suggest
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.risk_sets import number_at_risk
from bayesms.simulation.recorded_times import round_stays

Statistic = Callable[[EventHistory], Any]

_SHARES = np.concatenate([[0.005, 0.01], np.linspace(0.025, 0.975, 30), [0.99]])
_MOST_LEVELS = 12
_LEAST_EVENTS = 2.0  # no scale of the envelope is below the effect of this many events


def posterior_predictive(
    posterior: Posterior,
    rng: np.random.Generator,
    groups: Sequence[str],
    statistic: Statistic | None,
    draws: int,
) -> CheckResult:
    posterior, sampled = at_most(posterior, REPLICATED_SUBJECTS, rng)
    spec, spells = posterior.spec, Spells(posterior.spec)
    start = well_observed_from(spec)
    times = typical_times(spec, start, _SHARES)
    observed = Sample(spells.observed, spec.data)
    subsets = {"": np.ones(len(spells.first_rows), dtype=bool)}
    subsets |= {label: flags for name in groups for label, flags in _levels(spells, name)}
    panels = [_Panels(spells, label, flags, start, times) for label, flags in subsets.items()]
    points, values = [panel.points(observed) for panel in panels], []
    own = None if statistic is None else _OwnStatistic(statistic, spells)
    for stays in replicate(posterior, spells, draws, rng):
        sample = Sample(stays, spec.data)
        parts = [panel.values(sample) for panel in panels]
        values.append(np.concatenate(parts + ([own.values(stays)] if own else [])))
    labels = pd.concat(points + ([own.points()] if own else []), ignore_index=True)
    band = _within_range(envelope(labels, np.array(values), LEVEL))
    table = worst_points(band, LEVEL)
    size, matters = _size(band)
    notes = (
        f"The curves start at {start:g}, once ten subjects have entered."
        * (start > spec.data.start),
        "Stays were replicated one by one, as a covariate changes over time." * spells.by_row,
    )
    return CheckResult(
        "posterior_predictive",
        not table["flagged"].any(),
        sentences(_verdict(table, draws, size), *notes, sampled),
        table.drop(columns="excess"),
        band.loc[band["time"].notna(), CURVE_COLUMNS].reset_index(drop=True),
        matters,
    )


@dataclass(frozen=True, eq=False)
class _Panels:
    """The state probabilities, cumulative hazards and event counts of one group."""

    spells: Spells
    label: str
    chosen: Flags  # by spell
    start: float
    times: Floats

    def points(self, observed: Sample) -> pd.DataFrame:
        data, stays = self.spells.spec.data, observed.stays
        at_risk = number_at_risk(stays.select(self.chosen[stays.subject]), self.times)
        one_event = _LEAST_EVENTS / np.maximum(at_risk[:, stays.edges[:, 0]], 1)
        one_subject, names = _LEAST_EVENTS / self.chosen.sum(), list(data.transitions)
        return pd.concat(
            [
                labelled("probability", list(data.states), self.label, self.times, one_subject),
                labelled("cumulative_hazard", names, self.label, self.times, one_event),
                labelled("events", names, self.label, np.array([np.nan]), _LEAST_EVENTS),
            ]
        )

    def values(self, sample: Sample) -> Floats:
        rows = self.chosen[sample.stays.subject]
        increments, edges = sample.increments(rows), sample.edge[rows]
        occupied = self.shares @ sample.probabilities(increments, self.start, self.times)
        hazards = sample.cumulative_hazards(increments, self.start, self.times)
        events = np.bincount(edges[edges >= 0], minlength=increments.shape[1])
        return np.concatenate([occupied.ravel(), hazards.ravel(), events])

    @cached_property
    def shares(self) -> Floats:
        """Of the states in which the group's earliest spells begin."""
        stays, rows = self.spells.observed, self.spells.first_rows[self.chosen]
        early = rows[stays.entry[rows] <= max(self.start, stays.entry[rows].min())]
        counts = np.bincount(stays.source[early], minlength=len(self.spells.spec.data.states))
        return counts / counts.sum()


def _levels(spells: Spells, name: str) -> Iterator[tuple[str, Flags]]:
    """Each value of a covariate, or each third of a continuous one, with its spells."""
    known = spells.spec.data.covariates
    if name not in known:
        raise ArgumentError(
            f'groups= names "{name}", which is no covariate. {suggest(name, known)}'
        )
    values = spells.covariates[name]
    codes, levels = pd.factorize(values, sort=True)
    labels = [f"{name}={level_label(level)}" for level in levels[: _MOST_LEVELS + 1]]
    if len(levels) > _MOST_LEVELS:
        if not pd.api.types.is_numeric_dtype(values):
            raise ArgumentError(
                f'groups= names "{name}", which has {len(levels):,} values; the limit is '
                f"{_MOST_LEVELS}. Merge some into a new covariate."
            )
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        limits = np.unique(np.nanquantile(numbers, [1 / 3, 2 / 3]))
        codes = np.where(codes < 0, -1, np.searchsorted(limits, numbers))
        edges = pairwise([-np.inf, *limits, np.inf])
        labels = [f"{name} in ({left:.6g}, {right:.6g}]" for left, right in edges]
    for code in np.unique(codes):
        yield (labels[code] if code >= 0 else f"{name} missing"), codes == code


class _OwnStatistic:
    """The user's function, which sees the study and its replicates as they would be recorded."""

    def __init__(self, statistic: Statistic, spells: Spells) -> None:
        if not callable(statistic):
            raise ArgumentError("statistic= is a function of an EventHistory that returns numbers.")
        self.statistic, self.spells, self.names = statistic, spells, list[str]()

    def values(self, stays: StayArrays) -> Floats:
        spec = self.spells.spec
        if spec.likelihood.resolution is not None:
            stays = _shifted(
                round_stays(
                    _shifted(stays, spec.likelihood.grid_shift), spec.likelihood.resolution
                ),
                -spec.likelihood.grid_shift,
            )
        result = self.statistic(self.spells.history(stays))
        try:
            named = isinstance(result, Mapping | pd.Series)
            series = pd.Series(result if named else np.ravel(result), dtype=float)
        except (TypeError, ValueError):
            series = pd.Series([np.nan])
        self.names = self.names or [str(name) for name in series.index]
        if (
            series.empty
            or list(map(str, series.index)) != self.names
            or not np.isfinite(series).all()
        ):
            raise ArgumentError(
                "statistic= must return the same finite numbers, or a dict of them, for the study "
                f"and every replicate, but once gave {result!r:.80}. Allow for a replicate in "
                "which something does not occur."
            )
        return series.to_numpy()

    def points(self) -> pd.DataFrame:
        return labelled("statistic", self.names, "", np.array([np.nan]), 0.0)


def _shifted(stays: StayArrays, by: float) -> StayArrays:
    return replace(stays, entry=stays.entry + by, exit=stays.exit + by, began=stays.began + by)


def _within_range(band: pd.DataFrame) -> pd.DataFrame:
    lower = band["lower"].where(band["quantity"] == "statistic", band["lower"].clip(lower=0))
    upper = band["upper"].where(band["quantity"] != "probability", band["upper"].clip(upper=1))
    return band.assign(lower=lower, upper=upper)


def _size(band: pd.DataFrame) -> tuple[str, bool | None]:
    """The largest gap in a state's probability, in the groups that leave the envelope if any do."""
    outside = band[band["p"] <= LEVEL]
    points = band[band["quantity"] == "probability"]
    if len(outside):
        points = points[points["group"].isin(outside["group"])]
    row = points.loc[(points["observed"] - points["expected"]).abs().idxmax()]
    seen, due = apart(row["observed"], row["expected"])
    whom = f" for {row['group']}" * bool(row["group"])
    text = (
        f'The largest gap in a probability is that of "{row["where"]}"{whom} at time '
        f"{row['time']:.4g}: {seen} in the study, and {due} in its replicates."
    )
    if outside.empty:
        return text, False
    if set(outside["quantity"]) == {"statistic"}:
        return "Whether that matters depends on what the statistic stands for.", None
    matters = bool(abs(row["observed"] - row["expected"]) > small_probability(row["expected"]))
    # A rare transition's hazard is reported too, and can be far out with no probability moving.
    matters |= bool(
        np.any((outside["observed"] - outside["expected"]).abs() > 0.1 * outside["expected"].abs())
    )
    return sentences(text, consequence(matters)), matters


def _verdict(table: pd.DataFrame, draws: int, size: str) -> str:
    p = table["p"].min()
    if not table["flagged"].any():
        return (
            f"The observed curves and event counts lie within the simultaneous {1 - LEVEL:.0%} "
            f"envelope of {draws:,} replicates of the study (p = {p:.2f}). {size}"
        )
    found = table[table["flagged"]].sort_values("excess", ascending=False).reset_index()
    overall = found[found["group"] == ""]
    remedies = {
        "Try more pieces there, with cuts=.": overall["time"].notna().any(),
        "Try terms for that covariate, such as a spline or time_varying=.": overall.empty,
        "Counts also depend on censoring, which the replicates take to be independent.": (
            set(overall["quantity"]) == {"events"}
        ),
    }
    return sentences(
        f"The study leaves the envelope of {draws:,} replicates (p = {p:.3f}).",
        first_few(map(_finding, found.itertuples())),
        size,
        *(remedy for remedy, applies in remedies.items() if applies),
    )


def _finding(row: Any) -> str:
    subject = {
        "probability": f'The probability of state "{row.where}"',
        "cumulative_hazard": f"The cumulative hazard of {row.where}",
        "events": f"The number of {row.where}",
        "statistic": f'The statistic "{row.where}"',
    }[row.quantity] + (f" for {row.group}" if row.group else "")
    values = f"is {row.observed:.4g}, where the model expects {row.expected:.4g}"
    if np.isnan(row.time):
        return f"{subject} {values}."
    span = f" (outside between {row.first:.4g} and {row.last:.4g})" * (row.first < row.last)
    return f"{subject} at time {row.time:.4g} {values}{span}."
