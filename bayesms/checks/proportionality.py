"""Does an effect drift over time?"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks import scores
from bayesms.checks.result import CURVE_COLUMNS, LEVEL, CheckResult, first_few, p_text, sentences
from bayesms.checks.scores import FEWEST_EVENTS, Exposed, Scores
from bayesms.checks.study import at_most
from bayesms.errors import counted, listing
from bayesms.hazards.specification import Specification
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import piece_at

_NAME = "proportional_hazards"


@dataclass(frozen=True, eq=False)
class _Drift:
    transition: int
    term: int
    events: int
    test: tuple[float, int, float]
    curve: pd.DataFrame


def proportional_hazards(posterior: Posterior, rng: np.random.Generator) -> CheckResult:
    if not any(h.design.terms or h.reference for h in posterior.spec.hazards):
        return CheckResult(_NAME, None, "The model has no covariates, so no effect can drift.")
    posterior, sampled = at_most(posterior, scores.TESTED_SUBJECTS, rng)
    hazards = posterior.spec.hazards
    drifts = [d for k in range(len(hazards)) for d in _drifts(posterior, k) if d.test[1]]
    tested = {drift.transition for drift in drifts}
    skipped = [
        h.name for k, h in enumerate(hazards) if (h.design.terms or h.reference) and k not in tested
    ]
    note = (
        f"Too few events, or no variation, to test {listing(skipped, quote=False)}."
        if skipped
        else ""
    )
    if not drifts:
        return CheckResult(_NAME, None, sentences(note, sampled))
    labels = [(hazards[d.transition].name, hazards[d.transition].terms[d.term]) for d in drifts]
    index = pd.MultiIndex.from_tuples(labels, names=["transition", "term"])
    rows = [(drift.events, *drift.test) for drift in drifts]
    table = pd.DataFrame(rows, index, ["events", "statistic", "df", "p"])
    table["p"] = np.minimum(table["p"] * len(table), 1.0)
    table["flagged"] = table["p"] <= LEVEL
    failed = sorted(
        ((p, drift) for p, drift in zip(table["p"], drifts, strict=True) if p <= LEVEL),
        key=lambda pair: pair[0],
    )
    verdict = (
        _failure(posterior.spec, failed)
        if failed
        else f"No effect drifts over time beyond what the model allows for "
        f"({counted(len(table), 'test')}, overall {p_text(table['p'].min())})."
    )
    curves = pd.concat([drift.curve for drift in drifts], ignore_index=True)
    return CheckResult(_NAME, not failed, sentences(verdict, note, sampled), table, curves)


def _drifts(posterior: Posterior, k: int) -> Iterator[_Drift]:
    spec, hazard = posterior.spec, posterior.spec.hazards[k]
    if not (hazard.design.terms or hazard.reference):
        return
    spread = scores.has_latent_effects(hazard)
    own = Exposed(hazard, spec.rows(k), scores.tested_slots(posterior, k, spread))
    if own.rows.event.sum() < FEWEST_EVENTS:
        return
    if hazard.design.terms:
        yield from _tests(spec, k, [own], range(len(hazard.design.terms)))
    if hazard.reference is not None:
        # The ratio of two baselines shows only where both transitions share the slices.
        j = spec.data.transitions.index(hazard.reference)
        spread |= scores.has_latent_effects(spec.hazards[j])
        pair = [
            Exposed(spec.hazards[i], spec.rows(i), scores.tested_slots(posterior, i, spread))
            for i in (k, j)
        ]
        yield from _tests(spec, k, pair, [len(hazard.terms) - 1])


def _tests(
    spec: Specification, k: int, parts: Sequence[Exposed], terms: Sequence[int]
) -> Iterator[_Drift]:
    hazard, own = parts[0].hazard, parts[0].rows
    events = scores.event_times(own, spec.resolution)
    cuts = events.quantile_cuts(scores.bin_count(len(events.times)))
    periods = _period_scores(parts, cuts, np.union1d(scores.slice_cuts(events), cuts))
    period = piece_at(cuts, events.times)
    counts = np.bincount(period, minlength=len(periods))
    joint, unit = Scores.side_by_side(periods), np.eye(len(hazard.terms))
    constant = np.kron(np.ones((len(periods), 1)), unit)
    effects = parts[0].slots.mean(axis=0)[hazard.coefficient_slots]
    at_events = effects[piece_at(hazard.effect_cuts, events.times)]
    times = scores.bin_medians(events.times, period, len(periods))
    for j in terms:
        test = joint.test(np.kron(scores.shapes(counts), unit[:, [j]]), constant)
        fitted = np.bincount(period, at_events[:, j], len(periods)) / np.maximum(counts, 1)
        curve = _curve(periods, j, fitted, hazard.spread[j], times)
        labels = {"quantity": "log_hazard_ratio", "where": hazard.name, "group": hazard.terms[j]}
        yield _Drift(k, j, len(events.times), test, curve.assign(**labels)[CURVE_COLUMNS])


def _period_scores(parts: Sequence[Exposed], cuts: Floats, slices: Floats) -> list[Scores]:
    split = [part.rows.split(part.hazard.effect_cuts)[0].split(cuts) for part in parts]
    periods, spread = [], parts[0].hazard.spread
    for period in range(len(cuts) + 1):
        inside = [
            Exposed(part.hazard, rows.take(np.flatnonzero(piece == period)), part.slots)
            for part, (rows, piece) in zip(parts, split, strict=True)
        ]
        columns = inside[0].rows.matrix / spread
        if len(parts) > 1:
            columns = np.zeros((sum(len(part.rows.stay) for part in inside), len(spread)))
            columns[: len(inside[0].rows.stay), -1] = 1 / spread[-1]
        periods.append(scores.slice_scores(inside, columns, slices))
    return periods


def _curve(
    periods: Sequence[Scores], j: int, fitted: Floats, spread: float, times: Floats
) -> pd.DataFrame:
    """The effect in each period, by one Newton step from the fitted one."""
    score = np.array([period.values[:, j].mean() for period in periods])
    information = np.array(
        [(2 * period.information[j, j] + period.empirical[j, j]) / 3 for period in periods]
    )
    information[information < 1e-6] = np.nan
    margin = 1.96 / np.sqrt(information) / spread
    curve = {"time": times, "observed": fitted + score / information / spread, "expected": fitted}
    return pd.DataFrame(curve | {"lower": fitted - margin, "upper": fitted + margin}).dropna()


def _failure(spec: Specification, failed: Sequence[tuple[float, _Drift]]) -> str:
    findings, wanted, already = [], dict[str, list[str]](), False
    for p, drift in failed:
        hazard, curve = spec.hazards[drift.transition], drift.curve
        ends: Any = curve.loc[sorted([curve["observed"].idxmin(), curve["observed"].idxmax()])]
        course = " and ".join(
            f"about {np.exp(min(row.observed, 700)):.3g} at time {row.time:.3g}"
            for row in ends.itertuples()
        )
        findings.append(
            f'The hazard ratio of "{hazard.terms[drift.term]}" on {hazard.name} is {course} '
            f"({p_text(p)})."
        )
        if curve["expected"].std() > 1e-9 * curve["expected"].abs().max():
            already = True
        elif hazard.name not in wanted.setdefault(hazard.origins[drift.term], []):
            wanted[hazard.origins[drift.term]].append(hazard.name)
    linked = bool(wanted) and any(spec.options.get(name) for name in ("shared", "pooled"))
    return sentences(
        first_few(findings),
        f"Try time_varying={json.dumps(wanted, ensure_ascii=False)}." * bool(wanted),
        "A term there cannot also be in shared= or pooled=." * linked,
        "Where the effect is already time_varying=, try more effect_cuts=, or a wider prior on "
        '"effect_step_size".' * already,
    )
