"""Does the study look like the studies that the fitted model produces?"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks.messages import apart, consequence, first_few, sentences, small_probability
from bayesms.checks.replication.envelope import (
    Sample,
    Summary,
    among_replicates,
    labelled,
    worst_points,
)
from bayesms.checks.replication.replicates import Spells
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
from bayesms.numerics.risk_sets import Stays, number_at_risk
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
    subsets = {"": np.ones(len(spells.first_rows), dtype=bool)}
    subsets |= {
        label: flags for name in groups for label, flags in levels_of(spells.covariates, name)
    }
    summaries = [_curves(spells, label, flags, start, times) for label, flags in subsets.items()]
    summaries += [] if statistic is None else [_own_statistic(statistic, spells)]
    band = among_replicates(posterior, spells, summaries, draws, LEVEL, rng)
    band["lower"] = band["lower"].where(band["quantity"] == "statistic", band["lower"].clip(0))
    band["upper"] = band["upper"].where(band["quantity"] != "probability", band["upper"].clip(0, 1))
    table = worst_points(band, LEVEL)
    size, matters = _size(band)
    notes = (
        f"The curves start at {start:g}, once ten subjects have entered."
        * (start > spec.data.start),
        "Stays were replicated one by one, as a covariate changes over time." * spells.by_row,
        "Curves and counts are weighted, and subjects keep their weights in the replicates."
        * bool(spec.likelihood.weighting),
    )
    return CheckResult(
        "posterior_predictive",
        not table["flagged"].any(),
        sentences(_verdict(table, draws, size), *notes, sampled),
        table.drop(columns="excess"),
        band.loc[band["time"].notna(), CURVE_COLUMNS].reset_index(drop=True),
        matters,
    )


def _curves(spells: Spells, label: str, chosen: Flags, start: float, times: Floats) -> Summary:
    """The state probabilities, cumulative hazards and event counts of the chosen spells."""
    data, first = spells.spec.data, spells.first_rows[chosen]
    stays = Stays.of(spells.observed, data.edges, len(data.states))
    # The states are shared out as among the group's earliest spells.
    entry, source = spells.observed.entry[first], spells.observed.source[first]
    earliest = spells.weights[chosen] * (entry <= max(start, entry.min()))
    counts = np.bincount(source, earliest, len(data.states))

    def values(sample: Sample) -> Floats:
        rows = chosen[sample.stays.subject]
        occupied, hazards = sample.estimates(counts / counts.sum(), start, times, chosen)
        edges = sample.stays.edge_taken()[rows]
        weights = spells.weights[sample.stays.subject[rows]]
        events = np.bincount(edges[edges >= 0], weights[edges >= 0], len(data.edges))
        return np.concatenate([occupied.ravel(), hazards.ravel(), events])

    at_risk = number_at_risk(stays.select(chosen[stays.subject]), times)[:, stays.edges[:, 0]]
    names = list(data.transitions)
    points = [
        labelled("probability", list(data.states), label, times, _LEAST_EVENTS / chosen.sum()),
        labelled("cumulative_hazard", names, label, times, _LEAST_EVENTS / np.maximum(at_risk, 1)),
        labelled("events", names, label, np.array([np.nan]), _LEAST_EVENTS),
    ]
    return Summary(pd.concat(points), values)


def levels_of(frame: pd.DataFrame, name: str) -> Iterator[tuple[str, Flags]]:
    """Each value of a covariate, or each third of a continuous one, with its rows."""
    known = [column for column in frame if column != "id"]
    if name not in known:
        raise ArgumentError(
            f'groups= names "{name}", which is no covariate. {suggest(name, known)}'
        )
    values = frame[name]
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


def _own_statistic(statistic: Statistic, spells: Spells) -> Summary:
    """The user's function, which sees the study and its replicates as they would be recorded."""
    if not callable(statistic):
        raise ArgumentError("statistic= is a function of an EventHistory that returns numbers.")
    step, shift = spells.spec.likelihood.resolution, spells.spec.likelihood.grid_shift

    def numbers(stays: StayArrays, names: list[str] | None = None) -> pd.Series:
        if step is not None:
            stays = _shifted(round_stays(_shifted(stays, shift), step), -shift)
        result = statistic(spells.history(stays))
        try:
            named = isinstance(result, Mapping | pd.Series)
            series = pd.Series(result if named else np.ravel(result), dtype=float).rename(str)
        except (TypeError, ValueError):
            series = pd.Series([np.nan])
        if series.empty or names not in (None, list(series.index)) or not np.isfinite(series).all():
            raise ArgumentError(
                "statistic= must return the same finite numbers, or a dict of them, for the study "
                f"and every replicate, but once gave {result!r:.80}. Allow for a replicate in "
                "which something does not occur."
            )
        return series

    names = list(numbers(spells.observed).index)
    points = labelled("statistic", names, "", np.array([np.nan]), 0.0)
    return Summary(points, lambda sample: numbers(sample.arrays, names).to_numpy())


def _shifted(stays: StayArrays, by: float) -> StayArrays:
    return replace(stays, entry=stays.entry + by, exit=stays.exit + by, began=stays.began + by)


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
    ) * (points["where"].nunique() > 1)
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
        ).rstrip()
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
