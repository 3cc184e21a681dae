"""A methods paragraph, written from the model that was fitted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayesms.checks.registry import CHECKS
from bayesms.checks.statistics.follow_up import incomplete_columns
from bayesms.errors import counted
from bayesms.inference import diagnostics
from bayesms.likelihood.rounding import AsWritten
from bayesms.predict.profiles import random_effects
from bayesms.report.digits import level
from bayesms.report.findings import Findings
from bayesms.report.label_text import arrow, joined
from bayesms.report.sections.prior_wording import (
    baseline_priors,
    by_transition,
    effect_priors,
    where,
)
from bayesms.report.sections.study_description import censored_and_late
from bayesms.report.timeline import duration, moment
from bayesms.specify.specification import Specification

_CLOCKS = {
    "forward": "time since the origin",
    "reset": "time since entry into the current state",
    "both": "both time since the origin and time since entry into the current state, "
    "multiplicatively",
}
_ROUNDINGS = {"down": " and rounded down", "nearest": " and rounded to the nearest"}


def paragraph(findings: Findings) -> str:
    spec = findings.spec
    parts = (
        _study(findings),
        _hazards(spec),
        _effects(spec),
        baseline_priors(spec),
        effect_priors(spec),
        _computation(findings),
        _reporting(findings),
    )
    return " ".join(sentence for part in parts for sentence in part)


def _study(findings: Findings) -> Iterator[str]:
    data, run = findings.data, findings.posterior.run
    censored, late = censored_and_late(data)
    yield (
        f"We analysed {counted(run.subjects or data.n_subjects, 'subject')} with a "
        f"Bayesian multistate model of {len(data.states)} states "
        f"({joined(f'“{state}”' for state in data.states)}) and "
        f"{counted(len(data.edges), 'transition')}."
    )
    if run.partitions:
        yield (
            f"Cuts, priors, averages and classical estimates came from a sample of "
            f"{data.n_subjects:,} of them."
        )
    incomplete = ["right censoring"] * bool(censored) + ["delayed entry"] * bool(late)
    if incomplete:
        given = " given the current state" + " and the covariates" * bool(
            findings.spec.model.columns
        )
        yield f"We allowed for {joined(incomplete)}, assumed to be independent{given}."
    if (step := findings.spec.likelihood.resolution) is not None:
        rounding = findings.spec.likelihood.recording.rounding
        yield (
            f"As times were recorded in steps of {duration(data, step)}"
            f"{_ROUNDINGS.get(str(rounding), '')}, each transition was "
            "placed in the middle of its step (evenly, if a subject had several in one"
            f"{', and earlier where many left in one step' * isinstance(rounding, str)})."
        )


def _hazards(spec: Specification) -> Iterator[str]:
    sizes = [len(hazard.cuts) + 1 for hazard in spec.hazards]
    clocks = by_transition(spec, ((_CLOCKS[h.clock], k) for k, h in enumerate(spec.hazards)))
    if max(sizes) == 1 and not any(len(hazard.duration_cuts) for hazard in spec.hazards):
        yield "Each baseline hazard was constant."
    else:
        count = f"{min(sizes)} to {max(sizes)}" if min(sizes) < max(sizes) else f"{sizes[0]}"
        cuts = spec.options.each("cuts", spec.data.transitions)
        places = dict.fromkeys(_cut_at(spec, cuts[h.reference or h.name]) for h in spec.hazards)
        yield (
            f"Each baseline hazard was piecewise constant, with {count} pieces cut at "
            f"{joined(places, 'or')}. The time scale was {clocks}."
        )
    if spec.model.is_markov:
        given = ["the covariates"] * any(hazard.design.variables for hazard in spec.hazards)
        given += ["the random effects"] * any(hazard.groups for hazard in spec.hazards)
        yield f"The process was assumed to be Markov{', given ' * bool(given)}{joined(given)}."
    for k, hazard in enumerate(spec.hazards):
        if hazard.reference is not None:
            other = arrow(spec.data, spec.data.transitions.index(hazard.reference))
            yield f"The baseline of {arrow(spec.data, k)} was proportional to that of {other}."


def _cut_at(spec: Specification, stated: Any) -> str:
    if np.ndim(stated):
        return "times that we chose"
    if stated is not None or spec.likelihood.recording.rounding is AsWritten.FORMAT_1:
        return "quantiles of its event times"
    return "times that followed its events, its person-time and any sudden change in its rate"


def _effects(spec: Specification) -> Iterator[str]:
    formulas = [(h.design.formula, k) for k, h in enumerate(spec.hazards) if h.design.variables]
    if formulas:
        shared, which = _linked(spec), by_transition(spec, formulas)
        own = len(formulas) > 1 and all(
            len(b.transitions) == 1 for b in spec.model.with_role("coefficient")
        )
        separate = ", with separate coefficients for each transition" * own
        yield f"Covariates acted multiplicatively on the hazards ({which}){separate}."
        yield from shared
    elif not spec.model.columns and not any(hazard.entry_time for hazard in spec.hazards):
        yield "There were no covariates."
    if changing := [
        name for name in spec.likelihood.changing_columns if name not in incomplete_columns(spec)
    ]:
        yield f"We treated {joined(changing)} as time-dependent."
    if timed := [k for k, hazard in enumerate(spec.hazards) if hazard.entry_time]:
        yield f"The time of entering the state was a covariate of {where(spec, timed)}."
    for block in spec.model.with_role("coefficient"):
        subject = f"{spec.model.subject_of(block)} on {where(spec, block.transitions)}"
        yield from filter(None, [block.structure_in_words(subject)])
    for variable, column in random_effects(spec):
        whose = "subject" if column == "id" else column
        verb = "was shared by" if len(variable.transitions) > 1 else "acted on"
        yield (
            f"A normal random effect of {whose} on the log hazard {verb} "
            f"{where(spec, variable.transitions)}, with a {variable.half_normal} prior on its "
            "standard deviation."
        )


def _linked(spec: Specification) -> list[str]:
    return [
        f"The effect of {spec.model.subject_of(block, element)} was common to {where(spec, users)}."
        for block in spec.model.with_role("coefficient")
        for element in range(block.size)
        if len(users := set(block.uses[block.uses[:, 0] == element, 1])) > 1
    ]


def _computation(findings: Findings) -> Iterator[str]:
    posterior, (chains, draws) = findings.posterior, findings.posterior.shape
    if posterior.is_prior:
        yield f"We took {counted(chains * draws, 'draw')} from the prior, without fitting."
        return
    run = f"{counted(chains, 'chain')} of {counted(draws, 'draw')}"
    run += f" after {posterior.run.tune:,} of warm-up" * (posterior.run.method != "pymc")
    if posterior.run.method == "laplace":
        yield (
            "We sampled from a second-order (Laplace) expansion of the likelihood in the "
            f"coefficients ({run}), and corrected the draws by Pareto-smoothed importance "
            f"resampling against the exact likelihood (Pareto k {posterior.run.pareto_k:.2f})."
        )
    elif posterior.run.method == "nuts":
        yield f"We sampled the posterior with the No-U-Turn sampler ({run})."
    else:
        yield f"The posterior was sampled separately in PyMC ({run}), perhaps with extensions."
    table = diagnostics.parameter_table(posterior)
    if not table.isna().any(axis=None):
        statistics: Any = posterior.idata.children.get("sample_stats", {})
        count = int(statistics["diverging"].sum()) if "diverging" in statistics else None
        divergences = "" if count is None else f", with {counted(count, 'divergent transition')}"
        yield (
            f"The largest R-hat was {table['r_hat'].max():.3f} and the smallest effective sample "
            f"size {table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}{divergences}."
        )
    if not findings.checks["convergence"].passed:
        yield "The fit failed its convergence check, so its results are not reliable."


def _reporting(findings: Findings) -> Iterator[str]:
    spec, versions = findings.spec, findings.posterior.run.versions
    if findings.predicts:
        how = "the product integral" if spec.model.is_markov else "simulating paths"
        averaged = ", and averaged over the subjects' covariates" * bool(spec.model.columns)
        yield (
            f"Probabilities and mean times in each state from "
            f"{moment(spec.data, findings.timeline.start)} were computed in each draw by "
            f"{how}{averaged}."
        )
    yield (
        f"We report {findings.source.lower()} medians with {level(findings.prob)} equal-tailed "
        "intervals."
    )
    names = {name: check.method for name, check in CHECKS.items() if check.method}
    names |= {} if spec.model.is_markov else {"markov": "tests of the time scales"}
    if done := {n: r for n, r in findings.checks.items() if n in names and r.passed is not None}:
        yield f"We assessed the model by {joined(names[name] for name in done)}."
        failed = joined(names[name] for name, result in done.items() if not result.passed)
        yield f"Of these, {failed} showed a problem." if failed else "None showed a problem."
        if small := [names[n] for n, r in done.items() if not r.passed and r.matters is False]:
            yield f"What {joined(small)} found was too small to change the results."
    yield f"The analysis used bayesms {versions.get('bayesms', '')}".strip() + "."
