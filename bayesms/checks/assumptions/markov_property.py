"""Does the future depend on the past in a way that the model leaves out?"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks.assumptions.clock_dependence import Dependence, dependences, probability_moves
from bayesms.checks.assumptions.landmark_gaps import landmark_band
from bayesms.checks.messages import (
    apart,
    as_typed,
    can_follow,
    consequence,
    first_few,
    is_large,
    p_text,
    sentences,
    small_probability,
)
from bayesms.checks.replication.envelope import worst_points
from bayesms.checks.result import CURVE_COLUMNS, LEVEL, PANEL, CheckResult
from bayesms.checks.statistics import score_tests
from bayesms.checks.statistics.follow_up import REPLICATED_SUBJECTS, at_most
from bayesms.checks.statistics.pointwise_likelihood import subject_effects
from bayesms.errors import counted, listing
from bayesms.inference.posterior import Posterior
from bayesms.specify.specification import Specification

FEWEST_REPLICATES = 39  # with fewer, no rank reaches the level of 2.5%
_COLUMNS = ["events", "statistic", "df", "p"]
_CLOCKS = {
    "duration": "the time spent in its state",
    "entry_time": "when its state was entered",
    "study_time": "the time since the origin",
}


def markov(posterior: Posterior, rng: np.random.Generator, draws: int) -> CheckResult:
    """Half of the level goes to the tests of hazards, and half to the landmark estimates."""
    tested, sampled = at_most(posterior, score_tests.TESTED_SUBJECTS, rng)
    hazards = tested.spec.hazards
    results = [found for k in range(len(hazards)) for found in dependences(tested, k)]
    few, thinned = at_most(posterior, REPLICATED_SUBJECTS, rng, "The landmark estimates")
    band = landmark_band(few, max(draws // 2, FEWEST_REPLICATES), LEVEL / 2, rng)
    notes = _untested(tested.spec, {hazards[found.transition].name for found in results})
    if not results and band is None:
        reason = "Everyone enters each state at the same time, so there is no past to depend on."
        message = sentences("No hazard can be tested.", *notes) if any(notes) else reason
        return CheckResult("markov", None, message)
    tables, curves, tests = [], [], len(results) * (1 if band is None else 2)
    for found in results:
        labels = {"quantity": found.clock, "where": hazards[found.transition].name, "group": ""}
        numbers = found.rows.event.sum(), *found.test[:2], found.test[2] * tests
        tables.append(pd.DataFrame([labels | dict(zip(_COLUMNS, numbers, strict=True))]))
        curves.append(found.curve)
    if band is not None:
        worst = worst_points(band, LEVEL / 2)
        gaps = pd.DataFrame({"statistic": worst["observed"], "p": 2 * worst["p"]})
        tables.append(gaps.reset_index())
        curves.append(band[CURVE_COLUMNS])
    table = pd.concat(tables).set_index(PANEL).reindex(columns=_COLUMNS)
    table = table.assign(p=table["p"].clip(upper=1), flagged=table["p"] <= LEVEL)
    failed = bool(table["flagged"].any())
    matters: bool | None = False
    if failed:
        flagged = [found for found in results if found.test[2] * tests <= LEVEL]
        strongest = {d.transition: d for d in sorted(flagged, key=lambda d: -d.test[2])}
        direct = sorted(strongest.values(), key=lambda d: d.test[2])
        size, matters = _size(tested, direct, table)
        findings = first_few(_findings(tested.spec, direct, tests, table))
        verdict = sentences(findings, size, *_remedy(posterior.spec, tested, direct, tests))
    else:
        verdict = _nothing_found(table)
    message = sentences(verdict, *notes, sampled, thinned * (band is not None))
    joined = pd.concat(curves, ignore_index=True)
    return CheckResult("markov", not failed, message, table, joined, matters)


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


def _landmark_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index().query("quantity == 'landmark'").sort_values("p")


def _nothing_found(table: pd.DataFrame) -> str:
    gaps = _landmark_rows(table)["statistic"].abs()
    return sentences(
        "Nothing suggests that the past matters beyond what the model allows for "
        f"(overall {p_text(table['p'].min())}).",
        f"Landmark probabilities differ from Aalen-Johansen by up to {gaps.max():.2g}, "
        "which is within chance." * bool(len(gaps)),
    )


def _findings(
    spec: Specification, direct: Sequence[Dependence], tests: int, table: pd.DataFrame
) -> Iterator[str]:
    for found in direct:
        low, high = (found.curve.iloc[i] for i in found.curve["observed"].argsort().iloc[[0, -1]])
        yield (
            f"The hazard of {spec.hazards[found.transition].name} depends on "
            f"{_CLOCKS[found.clock]} ({p_text(found.test[2] * tests)}): it is about "
            f"{np.exp(high['observed'] - low['observed']):.1f} times as high at "
            f"{high['time']:.4g} as at {low['time']:.4g}."
        )
    for row in _landmark_rows(table).query("flagged").head(1 if direct else 3).itertuples():
        yield (
            f"Among those in the state at {str(row.group).removeprefix('start=')}, the probability "
            f"of {row.where} differs from Aalen-Johansen's by {row.statistic:+.2g} "
            f"({p_text(float(row.p))})."  # type: ignore[arg-type]
        )


def _size(
    posterior: Posterior, direct: Sequence[Dependence], table: pd.DataFrame
) -> tuple[str, bool | None]:
    """How far the findings move a transition probability, and whether that matters."""
    gaps = _landmark_rows(table).query("flagged")["statistic"].abs()
    shown = bool(gaps.max() > small_probability(0.5))
    hazards = posterior.spec.hazards
    # A recurrence moves no probability, so these say nothing of its size.
    moving = [d for d in direct if hazards[d.transition].source != hazards[d.transition].target]
    moves = probability_moves(posterior, moving) if moving else pd.DataFrame()
    if moves.empty:
        return ("", None) if direct and not shown else (consequence(shown), shown)
    large = is_large(moves["move"], moves["sd"], small_probability(moves["fitted"]))
    chosen = moves[large] if large.any() else moves
    row, matters = chosen.loc[chosen["move"].abs().idxmax()], shown or bool(large.any())
    before, after = apart(row["fitted"], row["fitted"] + row["move"])
    lead = "Allowing" if large.any() else "At most, allowing"
    first = moves["start"] == moves["start"].min()
    early = (
        f"From {moves['start'].min():.6g}, none moves by more than "
        f"{max(moves.loc[first, 'move'].abs().max(), 0.001):.3f}."
    )
    if len(moving) < len(direct) and not matters:
        return "", None
    return sentences(
        f'{lead} for that moves the probability of "{row["target"]}" '
        f'at {row["time"]:.5g}, given "{row["source"]}" at {row["start"]:.5g}, from about '
        f"{before} to {after} (posterior sd {row['sd']:.2g}).",
        consequence(matters),
        early * bool(matters and not (large & first).any()),
    ), matters


def _remedy(
    spec: Specification, tested: Posterior, direct: Sequence[Dependence], tests: int
) -> Iterator[str]:
    """Only what `Model` takes on these data, and what the tests would then pass."""
    stays, changes, left = spec.observed.stays, dict[str, Any](), []
    unknown, partial = [], []
    for k in sorted(found.transition for found in direct):
        name = spec.hazards[k].name
        if np.isnan(stays.began[stays.source == spec.hazards[k].source]).any():
            unknown.append(name)
            continue
        options = {o: _granted(spec, changes, k, o) for o in _options(spec, k)}
        least = 4 * LEVEL / tests  # with a margin, as a refit's test is not quite this one
        mending = [o for o in options if all(d.test[2] > least for d in dependences(tested, k, o))]
        # The model with both clocks holds the present one, so it can only help.
        ranked = [*mending, *["both"] * ("both" in options)]
        chosen = next((o for o in ranked if can_follow(spec, options[o])), None)
        left += [name] * (chosen not in mending)
        if chosen is not None:
            changes = options[chosen]
            partial += [name] * ("entry_time" in options and "entry_time" not in mending)
    if spec.data.recurrent and not subject_effects(spec):
        yield 'Subjects who differ look like this too, so first see the check "spread".'
    if changes:
        yield f"Try {as_typed(changes)}, and compare the fits with bayesms.compare."
    if partial:
        yield f"{as_typed({'entry_time': partial})} would not be enough."
    if unknown:
        yield (
            f"Another clock for {listing(unknown, quote=False)} needs began=, the time at which "
            "each subject entered their first state, or a study without those who lack it."
        )
    if left:
        yield f"No clock that this model can take is sure to mend {listing(left, quote=False)}."
    if left or not direct:
        yield (
            "Subjects may differ in ways that the model lacks: try covariates for them or their "
            "history. classical.non_markov gives probabilities without this assumption."
        )


def _options(spec: Specification, k: int) -> list[str]:
    """What could be granted to a hazard, the simplest first."""
    hazard = spec.hazards[k]
    possible = {
        "reset": hazard.clock == "forward" and len(hazard.effect_cuts) == 0,
        "entry_time": not hazard.entry_time,
        "both": hazard.clock != "both",
    }
    return [option for option, holds in possible.items() if holds]


def _granted(spec: Specification, changes: dict[str, Any], k: int, option: str) -> dict[str, Any]:
    """The changes with one more. Each argument is whole, with what the model has already."""
    name = spec.hazards[k].name
    if option == "entry_time":
        timed = changes.get("entry_time", [h.name for h in spec.hazards if h.entry_time])
        return changes | {"entry_time": [*timed, name]}
    clocks = changes.get("clock", {h.name: h.clock for h in spec.hazards if h.clock != "forward"})
    return changes | {"clock": clocks | {name: option}}
