"""Does the future depend on the past in a way that the model leaves out?"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks import scores
from bayesms.checks.envelope import worst_points
from bayesms.checks.landmarks import landmark_band
from bayesms.checks.result import (
    CURVE_COLUMNS,
    LEVEL,
    PANEL,
    CheckResult,
    first_few,
    p_text,
    sentences,
)
from bayesms.checks.scores import FEWEST_EVENTS, Exposed
from bayesms.checks.study import REPLICATED_SUBJECTS, at_most
from bayesms.errors import counted, listing
from bayesms.hazards.cuts import EventTimes
from bayesms.hazards.observed import Rows
from bayesms.hazards.specification import Specification
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats, Ints

_COLUMNS = ["events", "statistic", "df", "p"]
_CLOCKS = {
    "duration": "the time spent in its state",
    "entry_time": "when its state was entered",
    "study_time": "the time since the origin",
}


def markov(posterior: Posterior, draws: int, rng: np.random.Generator) -> CheckResult:
    """Half of the level goes to the tests of hazards, and half to the landmark estimates."""
    tested, sampled = at_most(posterior, scores.TESTED_SUBJECTS, rng)
    results = [pair for k in range(len(tested.spec.hazards)) for pair in _dependence(tested, k)]
    few, thinned = at_most(posterior, REPLICATED_SUBJECTS, rng, "The landmark estimates")
    band = landmark_band(few, draws, LEVEL / 2, rng)
    notes = _untested(tested.spec, {row["where"] for row, _ in results})
    if not results and band is None:
        reason = "Everyone enters each state at the same time, so there is no past to depend on."
        message = sentences("No hazard can be tested.", *notes) if any(notes) else reason
        return CheckResult("markov", None, message)
    tables, curves = [], [curve for _, curve in results]
    if results:
        table = pd.DataFrame([row for row, _ in results]).set_index(PANEL)
        tables.append(table.assign(p=table["p"] * len(table) * (1 if band is None else 2)))
    if band is not None:
        worst = worst_points(band, LEVEL / 2)
        tables.append(pd.DataFrame({"statistic": worst["observed"], "p": 2 * worst["p"]}))
        curves.append(band[CURVE_COLUMNS])
    table = pd.concat(tables).reindex(columns=_COLUMNS)
    table = table.assign(p=table["p"].clip(upper=1), flagged=table["p"] <= LEVEL)
    message = sentences(_verdict(tested.spec, table), *notes, sampled, thinned * (band is not None))
    joined = pd.concat(curves, ignore_index=True)
    return CheckResult("markov", not table["flagged"].any(), message, table, joined)


def _dependence(posterior: Posterior, k: int) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """For each clock that transition k could also follow, its test and its curve."""
    spec, hazard = posterior.spec, posterior.spec.hazards[k]
    began, rows = spec.observed.stays.began, spec.rows(k)
    rows = rows.take(np.flatnonzero(~np.isnan(began[rows.stay]))).split(hazard.effect_cuts)[0]
    if rows.event.sum() < FEWEST_EVENTS or np.ptp(began[rows.stay]) == 0:
        return
    slots = scores.tested_slots(posterior, k, scores.has_latent_effects(hazard))
    slices = scores.slice_cuts(scores.event_times(rows, spec.resolution))
    for clock in ("study_time" if hazard.clock == "reset" else "duration", "entry_time"):
        split, bins, times = _binned(spec, rows, clock)
        count = int(bins.max()) + 1
        columns = np.hstack([np.eye(count)[bins], split.matrix / hazard.spread])
        own = scores.slice_scores([Exposed(hazard, split, slots)], columns, slices)
        events, unit = np.bincount(bins[split.event], minlength=count), np.eye(columns.shape[1])
        test = own.test(unit[:, :count] @ scores.shapes(events), unit[:, count:])
        if test[1]:
            labels = {"quantity": clock, "where": hazard.name, "group": ""}
            curve = _curve(own, events, scores.bin_medians(times, bins[split.event], count))
            row = labels | dict(zip(_COLUMNS, (events.sum(), *test), strict=True))
            yield row, curve.assign(**labels)[CURVE_COLUMNS]


def _binned(spec: Specification, rows: Rows, clock: str) -> tuple[Rows, Ints, Floats]:
    """The rows cut into bins of another clock, the bin of each, and the events' times on it."""
    began, count = spec.observed.stays.began[rows.stay], scores.bin_count(int(rows.event.sum()))
    if clock == "entry_time":
        limits = np.unique(np.quantile(began[rows.event], np.arange(1, count) / count))
        return rows, np.searchsorted(limits, began), began[rows.event]
    origin, step = -began, spec.resolution
    if clock == "duration":
        # Counting from the end of the first day makes every bin a number of whole days.
        origin = began if step is None else np.ceil(began / step - 1e-3) * step
    entry, leave = rows.entry - origin, rows.exit - origin
    times = leave[rows.event]
    cuts = EventTimes(times, entry.min(), leave.max(), step).quantile_cuts(count)
    return *rows.split(cuts, origin), times


def _curve(own: scores.Scores, events: Ints, times: Floats) -> pd.DataFrame:
    expected = events - own.values.mean(axis=0)[: len(events)] + 0.5
    margin = 1.96 * np.sqrt(np.maximum(np.diag(own.information)[: len(events)], 0)) / expected
    curve = {"time": times, "observed": np.log((events + 0.5) / expected), "expected": 0.0}
    return pd.DataFrame(curve | {"lower": -margin, "upper": margin}).dropna()


def _untested(spec: Specification, tested: set[str]) -> list[str]:
    stays, skipped = spec.observed.stays, []
    for hazard in (hazard for hazard in spec.hazards if hazard.name not in tested):
        began = stays.began[stays.source == hazard.source]
        if len(np.unique(began[~np.isnan(began)])) > 1:
            skipped.append(hazard.name)
    unknown = int(np.isnan(stays.began).sum())
    return [
        f"Too few events to test {listing(skipped, quote=False)}." * bool(skipped),
        f"The tests leave out {counted(unknown, 'stay')} for which it is unknown when "
        "the state was entered (began= supplies that)." * bool(unknown),
    ]


def _verdict(spec: Specification, table: pd.DataFrame) -> str:
    found = table[table["flagged"]].reset_index().sort_values("p")
    if found.empty:
        return (
            "Nothing suggests that the past matters beyond what the model allows for "
            f"(overall {p_text(table['p'].min())})."
        )
    direct = found[found["quantity"] != "landmark"].drop_duplicates("where")
    findings = [
        f"The hazard of {row.where} depends on {_CLOCKS[row.quantity]} ({p_text(row.p)})."
        for row in direct.itertuples()
    ] + [
        f"Among those in the state at {row.group.removeprefix('start=')}, the probability of "
        f"{row.where} differs from Aalen-Johansen's by {row.statistic:+.2g} ({p_text(row.p)})."
        for row in found[found["quantity"] == "landmark"].itertuples()
    ]
    return sentences(first_few(findings), _remedy(spec, list(direct["where"])))


def _remedy(spec: Specification, names: list[str]) -> str:
    if not names:
        return (
            "Subjects may differ in ways that the model lacks: try more covariates, or "
            'random_effects="id". Otherwise try clock= or entry_time= for the later transitions.'
        )
    hazards = [hazard for hazard in spec.hazards if hazard.name in names]
    next_clock = {"forward": "reset", "reset": "both"}
    clocks = {h.name: next_clock[h.clock] for h in hazards if h.clock in next_clock}
    timed = [hazard.name for hazard in hazards if not hazard.entry_time]
    options = [
        f"{name}={json.dumps(value, ensure_ascii=False)}"
        for name, value in (("clock", clocks), ("entry_time", timed))
        if value
    ]
    if any(hazard.clock != "forward" for hazard in hazards):
        options.append("more pieces with cuts=")
    return f"Try {' or '.join(options)}, and choose with bayesms.compare."
