"""Does an effect drift over time?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks.against_classical.counterparts import log_ratio_draws
from bayesms.checks.messages import (
    SMALL_LOG_RATIO,
    apart,
    as_typed,
    can_follow,
    consequence,
    first_few,
    is_large,
    p_text,
    ratio,
    sentences,
)
from bayesms.checks.result import LEVEL, CheckResult, curve_panel
from bayesms.checks.statistics import score_tests
from bayesms.checks.statistics.follow_up import at_most
from bayesms.checks.statistics.score_tests import FEWEST_EVENTS, Exposed, Scores
from bayesms.data.formulas.formula import without
from bayesms.errors import counted, listing
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import piece_at
from bayesms.process.hazard import Hazard
from bayesms.specify.specification import Specification

_NAME = "proportional_hazards"


@dataclass(frozen=True, eq=False)
class _Drift:
    transition: int
    term: int
    events: int
    test: tuple[float, int, float]
    curve: pd.DataFrame


def proportional_hazards(posterior: Posterior, rng: np.random.Generator) -> CheckResult:
    whole, hazards = posterior.spec, posterior.spec.hazards
    if not (testable := [k for k, h in enumerate(hazards) if h.design.terms or h.reference]):
        return CheckResult(_NAME, None, "The model has no covariates, so no effect can drift.")
    posterior, sampled = at_most(posterior, score_tests.TESTED_SUBJECTS, rng)
    drifts = [d for k in testable for d in _drifts(posterior, k) if d.test[1]]
    tested = {drift.transition for drift in drifts}
    skipped = [hazards[k].name for k in testable if k not in tested]
    note = f"Too few events, or no variation, to test {listing(skipped, quote=False)}."
    note *= bool(skipped)
    if not drifts:
        return CheckResult(_NAME, None, sentences(note, sampled))
    labels = [(hazards[d.transition].name, hazards[d.transition].terms[d.term]) for d in drifts]
    index = pd.MultiIndex.from_tuples(labels, names=["transition", "term"])
    rows = [(drift.events, *drift.test) for drift in drifts]
    table = pd.DataFrame(rows, index, ["events", "statistic", "df", "p"])
    table["p"] = np.minimum(table["p"] * len(table), 1.0)
    table["flagged"] = table["p"] <= LEVEL
    ranked = sorted(zip(table["p"], drifts, strict=True), key=lambda pair: pair[0])
    failed = [(p, drift) for p, drift in ranked if p <= LEVEL]
    matters = any(_matters(posterior, drift) for _, drift in failed)
    if failed:
        findings = (f"The {_in_words(posterior, drift)} ({p_text(p)})." for p, drift in failed)
        remedy = _remedy(whole, [drift for _, drift in failed])
        verdict = sentences(first_few(findings), consequence(matters), *remedy)
    else:
        verdict = (
            f"No effect drifts over time beyond what the model allows for "
            f"({counted(len(table), 'test')}, overall {p_text(table['p'].min())}). At worst, and "
            f"within chance, the {_in_words(posterior, min(drifts, key=lambda d: d.test[2]))}."
        )
    curves = pd.concat([drift.curve for drift in drifts], ignore_index=True)
    return CheckResult(_NAME, not failed, sentences(verdict, note, sampled), table, curves, matters)


def _drifts(posterior: Posterior, k: int) -> Iterator[_Drift]:
    spec, hazard = posterior.spec, posterior.spec.hazards[k]
    own = score_tests.exposed(posterior, [k])[0]
    if own.rows.event.sum() < FEWEST_EVENTS:
        return
    if hazard.design.terms:
        tested = [j for j in hazard.unpenalised if j < len(hazard.design.terms)]
        yield from _tests(spec, k, [own], tested)
    if hazard.reference is not None:
        # The ratio of two baselines shows only where both transitions share the slices.
        pair = score_tests.exposed(posterior, [k, spec.data.transitions.index(hazard.reference)])
        yield from _tests(spec, k, pair, [len(hazard.terms) - 1])


def _tests(
    spec: Specification, k: int, parts: Sequence[Exposed], terms: Sequence[int]
) -> Iterator[_Drift]:
    hazard, own = parts[0].hazard, parts[0].rows
    events = score_tests.event_times(own, spec.likelihood.resolution)
    cuts = events.quantile_cuts(score_tests.bin_count(len(events.times)))
    periods = _period_scores(parts, cuts, np.union1d(score_tests.slice_cuts(events), cuts))
    period = piece_at(cuts, events.times)
    counts = np.bincount(period, minlength=len(periods))
    joint, unit = Scores.side_by_side(periods), np.eye(len(hazard.terms))
    constant = np.kron(np.ones((len(periods), 1)), unit)
    effects = parts[0].slots.mean(axis=0)[hazard.coefficient_slots]
    at_events = effects[piece_at(hazard.effect_cuts, events.times)]
    times = score_tests.bin_medians(events.times, period, len(periods))
    for j in terms:
        test = joint.test(np.kron(score_tests.shapes(counts), unit[:, [j]]), constant)
        fitted = np.bincount(period, at_events[:, j], len(periods)) / np.maximum(counts, 1)
        curve = _curve(periods, hazard, j, fitted, times)
        yield _Drift(k, j, len(events.times), test, curve)


def _period_scores(parts: Sequence[Exposed], cuts: Floats, slices: Floats) -> list[Scores]:
    split = [part.rows.split(part.hazard.effect_cuts)[0].split(cuts) for part in parts]
    periods, spread = [], parts[0].hazard.spread
    for period in range(len(cuts) + 1):
        inside = [
            replace(part, rows=rows.take(np.flatnonzero(piece == period)))
            for part, (rows, piece) in zip(parts, split, strict=True)
        ]
        columns = inside[0].rows.matrix / spread
        if len(parts) > 1:
            columns = np.zeros((sum(len(part.rows.stay) for part in inside), len(spread)))
            columns[: len(inside[0].rows.stay), -1] = 1 / spread[-1]
        periods.append(score_tests.slice_scores(inside, columns, slices))
    return periods


def _curve(
    periods: Sequence[Scores], hazard: Hazard, j: int, fitted: Floats, times: Floats
) -> pd.DataFrame:
    """The effect in each period, by one Newton step from the fitted one."""
    score = np.array([period.values[:, j].mean() for period in periods])
    information = np.array([(2 * p.information[j, j] + p.empirical[j, j]) / 3 for p in periods])
    information[information < 1e-6] = np.nan
    label, spread = ("log_hazard_ratio", hazard.name, hazard.terms[j]), hazard.spread[j]
    seen, margin = fitted + score / information / spread, 1.96 / np.sqrt(information) / spread
    return curve_panel(label, times, seen, fitted, fitted - margin, fitted + margin)


def _in_words(posterior: Posterior, drift: _Drift) -> str:
    hazard, curve = posterior.spec.hazards[drift.transition], drift.curve
    gap = curve["observed"] - curve["expected"]
    ends = curve.loc[sorted([gap.idxmin(), gap.idxmax()])]
    first, last, *fitted = apart(*ratio(ends["observed"]), *ratio(ends["expected"]))
    return (
        f'hazard ratio of "{hazard.terms[drift.term]}" on {hazard.name} is about {first} at time '
        f"{ends['time'].iloc[0]:.4g} and {last} at time {ends['time'].iloc[1]:.4g}, where the fit "
        f"has {' and '.join(dict.fromkeys(fitted))}"
    )


def _matters(posterior: Posterior, drift: _Drift) -> bool:
    spread = posterior.spec.hazards[drift.transition].spread[drift.term]
    gap = drift.curve["observed"] - drift.curve["expected"]
    sd = log_ratio_draws(posterior, drift.transition)[:, drift.term].std()
    return bool(is_large(gap, sd, SMALL_LOG_RATIO / spread).any())


def _remedy(spec: Specification, drifts: Sequence[_Drift]) -> Iterator[str]:
    """The whole argument, with the terms that change with time already."""
    varying, refused = spec.options.varying(spec.hazards), []
    new = [(d.transition, d.term) for d in drifts if (d.transition, d.term) not in varying]

    def argument(uses: Sequence[tuple[int, int]]) -> dict[str, Any]:
        wanted = dict[str, list[str]]()
        for hazard, j in ((spec.hazards[k], j) for k, j in uses):
            if hazard.name not in wanted.setdefault(hazard.origins[j], []):
                wanted[hazard.origins[j]].append(hazard.name)
        return {"time_varying": wanted}

    if new and not can_follow(spec, argument([*varying, *new])):
        refused = [use for use in new if not can_follow(spec, argument([*varying, use]))]
    if possible := [use for use in new if use not in refused]:
        yield f"Try {as_typed(argument([*varying, *possible]))}."
    yield from _as_strata(spec, new)
    if refused:
        terms = listing(dict.fromkeys(spec.hazards[k].origins[j] for k, j in refused))
        yield (
            f"The effect of {terms} cannot change with time in this model, which takes a covariate "
            "that has a normal prior and a coefficient of its own. Free it of that, or report its "
            "hazard ratio as an average over time."
        )
    if len(new) < len(drifts):
        yield (
            "Where the effect is already time_varying=, try more effect_cuts=, or a wider prior on "
            '"effect_step_size".'
        )


def _as_strata(spec: Specification, uses: Sequence[tuple[int, int]]) -> Iterator[str]:
    """A factor that is only adjusted for needs no hazard ratio."""
    names = spec.data.transitions
    formulas, found = spec.options.each("formula", names), []
    strata = dict(zip(names, map(list, spec.options.strata_columns(names)), strict=True))
    for k, j in uses:
        hazard = spec.hazards[k]
        name, *others = hazard.design.variables_of.get(hazard.origins[j], [""])
        if not name or others or name in strata[hazard.name]:
            continue
        if name in hazard.design.levels or spec.observed.frame[name].nunique() == 2:
            formulas[hazard.name] = without(formulas[hazard.name], hazard.origins[j])
            strata[hazard.name].append(name)
            found.append(name)
    changes = {"formula": _briefly(formulas), "strata": _briefly(strata)}
    if found and can_follow(spec, changes):
        yield (
            f"If you need no hazard ratio of {listing(dict.fromkeys(found))}, give each level its "
            f"own baseline: {as_typed(changes)}."
        )


def _briefly(by_transition: dict[str, Any]) -> Any:
    first, *others = by_transition.values()
    if all(other == first for other in others):
        return first
    return {name: value for name, value in by_transition.items() if value}
