"""Does the fit agree with Cox regression and Aalen-Johansen, which assume no shape of hazard?

The two share their data. So under a right model their gap has the classical variance less the
posterior's (Hausman, 1978), which is far less than either.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesms.checks.against_classical.counterparts import is_of_excess
from bayesms.checks.against_classical.probability_gaps import probability_gaps
from bayesms.checks.against_classical.ratio_gaps import ratio_gaps
from bayesms.checks.messages import SMALL_LOG_RATIO, SMALL_PROBABILITY, apart, ratio, sentences
from bayesms.checks.result import CURVE_COLUMNS, LEVEL, PANEL, CheckResult
from bayesms.checks.statistics import score_tests
from bayesms.checks.statistics.follow_up import FEW_AT_RISK, at_most, stated_priors
from bayesms.checks.statistics.marginal_hazards import Averaged
from bayesms.errors import counted, listing
from bayesms.inference.posterior import Posterior
from bayesms.specify.specification import Specification

_NAME = "agreement"
_VALUES = ["posterior", "lower", "upper", "classical"]
_COLUMNS = ["time", *_VALUES, "gap_in_se", "p", "flagged", "note"]
_NOISE = 0.3  # in standard errors: what ties, skewness and Monte Carlo error add to a gap
_FLEXIBLE_PIECES, _MANY_EVENTS = 10, 100
_TOLERATED_BIAS = 0.5  # in posterior sd; at this, a 95% interval covers 92%
_SMALL_SHARE = 0.05  # of a rare outcome's largest probability
_MOST_PANELS = 5


def agreement(posterior: Posterior, rng: np.random.Generator) -> CheckResult:
    """Half of the level goes to the hazard ratios, and half to the probabilities."""
    posterior, sampled = at_most(posterior, score_tests.TESTED_SUBJECTS, rng)
    spec, extended = posterior.spec, posterior.run.may_be_extended
    free = np.array([extended or "level" in stated_priors(spec, h.name) for h in spec.hazards])
    gaps, fitted = probability_gaps(posterior, free, rng)
    ratios = _judged_ratios(ratio_gaps(posterior))
    probabilities = _judged_probabilities(gaps)
    notes = sentences(*_not_compared(spec, ratios, probabilities, free), sampled)
    parts = [ratios] if len(ratios) else []
    if len(probabilities):
        worst = probabilities.sort_values(["flagged", "z"], ascending=False).drop_duplicates(PANEL)
        parts.append(worst.sort_values(["source", "target", "start"]))
    if not any(part["p"].notna().any() for part in parts):
        return CheckResult(_NAME, None, notes)
    table = pd.concat(parts, ignore_index=True).set_index(PANEL).reindex(columns=_COLUMNS)
    failed = bool(table["flagged"].any())
    if failed:
        verdict = sentences(*_ratio_failure(spec, ratios), *_failure(spec, probabilities, fitted))
    else:
        verdict = _agreed(ratios, probabilities)
    curves = _curves(probabilities)
    return CheckResult(_NAME, not failed, sentences(verdict, notes), table, curves, failed)


def _judged(table: pd.DataFrame, unit: Any, variance: Any, notable: Any) -> pd.DataFrame:
    """Add p for each `gap`, whose `variance` is in `unit`s. Only notable gaps are flagged."""
    z = (table["gap"] / unit).abs() / np.sqrt(variance)
    p = np.minimum(4 * z.count() * special.ndtr(-z), 1.0)
    return table.assign(gap_in_se=table["gap"] / unit, z=z, p=p, flagged=(p <= LEVEL) & notable)


def _hausman(table: pd.DataFrame) -> pd.Series:
    return (1 - (table["sd"] / table["se"]) ** 2).clip(lower=0)


def _judged_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Where Cox's model differs on purpose, only the part of the gap due to the baseline counts."""
    if table.empty:
        return table
    alike, finite = table["unlike"] == "", np.isfinite(table["classical"] + table["se"])
    whole = (table["posterior"] - table["classical"]).where(finite)
    table = table.assign(gap=whole.where(alike, table["by_baseline"]), se=table["se"].where(finite))
    notable = (table["gap"] * table["spread"]).abs() > SMALL_LOG_RATIO
    # The first-order shift is on the posterior's scale, which is narrower than Cox's.
    share = table["by_baseline"] * (table["se"] / table["sd"]).clip(lower=1) ** 2 / table["gap"]
    # If the baseline brings a share d of the posterior's precision, its part of the gap has
    # d (1 - d) times the posterior's variance, whatever the priors.
    unit, variance = table["se"].where(alike, table["sd"]), _hausman(table).where(alike, 1 / 4)
    table = _judged(table, unit, variance + _NOISE**2, notable)
    # Many pieces stand for a smooth hazard. If their steps bias a term, a small gap is only luck.
    flexible = (table["pieces"] >= _FLEXIBLE_PIECES) & (table["events"] >= _MANY_EVENTS)
    tolerated = np.maximum(_TOLERATED_BIAS * table["sd"], SMALL_LOG_RATIO / table["spread"])
    biased = flexible & finite & (table["by_steps"].abs() > tolerated)
    table["flagged"] |= biased
    table = table.assign(biased=biased, baseline_at_fault=~alike | (share > 0.5) | biased)
    notes = ("Cox regression has no " + table["unlike"] + ".").where(~alike, "")
    notes = notes.where(table["gap"].notna(), "Cox regression has no finite estimate.")
    return table.assign(quantity="hazard_ratio", note=notes, **ratio(table[_VALUES]))


def _judged_probabilities(table: pd.DataFrame) -> pd.DataFrame:
    if table.empty:
        return table
    where = table["source"] + "->" + table["target"]
    group, staying = table["start"].map("start={:.6g}".format), table["source"] == table["target"]
    rarer = np.minimum(table[["posterior", "classical"]], 1 - table[["posterior", "classical"]])
    small = _SMALL_SHARE * rarer.max(axis=1).groupby(where).transform("max")
    # Events are whole, so a gap of one is no evidence even where the two variances are equal.
    one_event = table["se"] / (rarer * (1 - rarer)).max(axis=1).clip(lower=table["se"])
    notable = table["gap"].abs() > small.clip(upper=SMALL_PROBABILITY)
    variance = _hausman(table) + one_event**2 + _NOISE**2
    table = _judged(table, table["se"], variance, notable)
    # Staying comes first among equals, as in a study of survival.
    size = table["gap"].abs().where(table["flagged"], 0) + 1e-9 * staying
    table = table.assign(quantity="probability", where=where, group=group, note="", size=size)
    return table.sort_values(["flagged", "size", "z"], ascending=False)


def _curves(probabilities: pd.DataFrame) -> pd.DataFrame:
    """The start with the worst gap, for the pairs of states with the worst gaps."""
    if probabilities.empty:
        return pd.DataFrame(columns=CURVE_COLUMNS)
    shown = probabilities.drop_duplicates("where")[PANEL].head(_MOST_PANELS)
    names = {"classical": "observed", "posterior": "expected"}
    return shown.merge(probabilities.sort_values("time")).rename(columns=names)[CURVE_COLUMNS]


def _ratio_text(row: Any) -> str:
    ours, theirs = apart(row.posterior, row.classical)
    return f'of "{row.group}" on {row.where} is {ours}, and {theirs} by Cox regression'


def _probability_text(row: Any) -> str:
    ours, theirs = apart(row.posterior, row.classical)
    return (
        f'of "{row.target}" at {row.time:.6g}, given "{row.source}" at {row.start:.6g}, is {ours}, '
        f"and {theirs} by Aalen-Johansen"
    )


def _agreed(ratios: pd.DataFrame, probabilities: pd.DataFrame) -> str:
    gaps = []
    if len(ratios) and ratios["p"].count():
        row = next(ratios.nlargest(1, "z").itertuples())
        gaps.append(f"At worst, the hazard ratio {_ratio_text(row)}.")
    if len(probabilities):
        first = probabilities[probabilities["start"] == probabilities["start"].min()]
        starts = counted(probabilities["start"].nunique(), "start")
        gaps.append(
            f"Probabilities from {starts} were compared. From the first, the largest gap from "
            f"Aalen-Johansen is {(first['posterior'] - first['classical']).abs().max():.2g}."
        )
    return sentences(
        "Every gap from a classical estimate is within chance, or too small to matter.", *gaps
    )


def _ratio_failure(spec: Specification, ratios: pd.DataFrame) -> Iterator[str]:
    if ratios.empty or not ratios["flagged"].any():
        return
    found = ratios[ratios["flagged"]].sort_values("z", ascending=False)
    for row in found.head(2).itertuples():
        allowed = f", which has no {row.unlike}" * bool(row.unlike)
        yield f"The hazard ratio {_ratio_text(row)}{allowed}."
        bias = abs(row.by_steps) / row.sd
        yield (
            f"These cuts would bias a term without effect by {bias:.1f} posterior sd." * row.biased
        )
    yield f"{len(found) - 2:,} more hazard ratios differ." * (len(found) > 2)
    by_baseline = found["baseline_at_fault"]
    if by_baseline.any():
        name = found.loc[by_baseline, "where"].iloc[0]
        yield (
            f"The baseline of {name} is too coarse or too smooth, and a term that goes with time "
            f"takes up its trend. {_more_pieces(spec, name, 'in its longest pieces')}"
        )
    if not by_baseline.all():
        term = found.loc[~by_baseline, "group"].iloc[0]
        yield (
            f'The default prior holds "{term}" back. State a wider one with priors=, or centre or '
            "transform the covariate."
        )


def _failure(spec: Specification, table: pd.DataFrame, fitted: Averaged) -> Iterator[str]:
    if table.empty or not table["flagged"].any():
        return
    found = table[table["flagged"]]
    for row in found.drop_duplicates("source").head(2).itertuples():
        yield f"The probability {_probability_text(row)}."
    yield "The fit's value is for those at risk." * bool(
        spec.model.columns or not spec.model.is_markov
    )
    # The remedy is for the first gap, at the part of its stretch where it arises fastest.
    first = found.iloc[0]
    within = (found["start"] >= first["start"]) & (found["time"] <= first["time"])
    found = found[within & (found["source"] == first["source"])]
    steepness = found["gap"].abs() / (found["time"] - found["start"])
    start, time = found.loc[steepness.idxmax(), ["start", "time"]]
    hazard = spec.hazards[fitted.worst_transition(start, time)]
    missed = f"The fit misses the hazard of {hazard.name} between {start:.6g} and {time:.6g}."
    if hazard.reference or any(other.reference == hazard.name for other in spec.hazards):
        yield f"{missed} Give it a baseline of its own, by leaving it out of proportional=."
    elif hazard.clock == "reset":
        both = f'clock={{"{hazard.name}": "both"}}'
        yield f"{missed} Try {both}, or more pieces with cuts=."
    else:
        where = f"at {start:.6g}, at {time:.6g} and between them"
        if time - start < 1.5 * (spec.likelihood.resolution or 0):
            where = f"at {start:.6g} and {time:.6g}"
        yield f"{missed} {_more_pieces(spec, hazard.name, where)}"


def _more_pieces(spec: Specification, name: str, where: str) -> str:
    if spec.options.each("cuts", spec.data.transitions)[name] is not None:
        return f"Leave out cuts=, or add cuts {where}."
    if "step_size" in stated_priors(spec, name):
        return f'Widen the prior on "step_size", or add cuts {where}.'
    baseline = spec.options.each("baseline", spec.data.transitions)[name]
    free = f', with baseline={{"{name}": "independent"}}' * (baseline != "independent")
    return f"Give cuts= the cuts of model.pieces and more {where}{free}."


def _not_compared(
    spec: Specification, ratios: pd.DataFrame, probabilities: pd.DataFrame, free: Any
) -> Iterator[str]:
    if len(ratios):
        lacking, unlike = ratios[ratios["p"].isna()], ratios[ratios["unlike"] != ""]
        if len(lacking):
            terms = listing('"' + lacking["group"] + '" on ' + lacking["where"], quote=False)
            yield f"Cox regression has no finite estimate to compare for {terms}."
        for reason, own in unlike.groupby("unlike", sort=False):
            names = listing(own["where"].unique(), quote=False)
            yield (
                f"Cox regression has no {reason}, so for {names} "
                "only the part of a gap that is due to the baseline counts."
            )
    parts = (part for part in spec.model.independent_parts() if is_of_excess(spec, part))
    hazards = (spec.hazards[k] for part in parts for k in part)
    if names := listing((hazard.name for hazard in hazards if hazard.terms), quote=False):
        yield f"Cox regression has no background, so the hazard ratios of {names} are not compared."
    if recurrent := listing(spec.data.recurrent, quote=False):
        yield f'No probability rests on the baseline of {recurrent}: see "posterior_predictive".'
    if probabilities.empty and len(spec.data.states) > 1:
        yield f"No state has the {FEW_AT_RISK} subjects that Aalen-Johansen takes."
    elif free.any() and len(probabilities):
        names = listing(
            (h.name for h, own in zip(spec.hazards, free, strict=True) if own), quote=False
        )
        yield f"A stated prior may explain the level of {names}, so only its shape is compared."
