"""A methods paragraph, written from the model that was fitted."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from bayesms.errors import counted
from bayesms.hazards.specification import Specification
from bayesms.hazards.structure import Variable
from bayesms.inference import diagnostics
from bayesms.predict.profiles import random_effects
from bayesms.report.findings import Findings
from bayesms.report.labels import arrow, joined
from bayesms.report.ratios import term_of
from bayesms.report.rounding import level
from bayesms.report.sections.data import censored_and_late
from bayesms.report.timeline import duration, moment

_CLOCKS = {
    "forward": "time since the origin",
    "reset": "time since entry into the current state",
    "both": "both time since the origin and time since entry into the current state, "
    "multiplicatively",
}
_CHECKS = {
    "posterior_predictive": "posterior predictive checks",
    "prior_predictive": "prior predictive checks",
    "markov": "tests for a dependence of the hazards on the history beyond that modelled",
    "proportional_hazards": "tests of proportional hazards",
    "prior_sensitivity": "power-scaling of the prior and the likelihood",
    "support": "a search for sparse data",
}


def paragraph(findings: Findings) -> str:
    spec = findings.spec
    parts = (
        _study(findings),
        _hazards(spec),
        _effects(spec),
        _baseline_priors(spec),
        _effect_priors(spec),
        _computation(findings),
        _reporting(findings),
    )
    return " ".join(sentence for part in parts for sentence in part)


def _where(spec: Specification, transitions: Iterable[int]) -> str:
    chosen = sorted(set(transitions))
    if len(chosen) == len(spec.hazards) > 1:
        return "all transitions"
    return joined(arrow(spec.data, k) for k in chosen)


def _each(spec: Specification, pairs: Iterable[tuple[str, int]]) -> str:
    """Phrases with the transitions that they hold for, unless one holds for all."""
    holders: dict[str, list[int]] = {}
    for phrase, k in pairs:
        holders.setdefault(phrase, []).append(k)
    if len(holders) == 1 and len(set(*holders.values())) == len(spec.hazards):
        return next(iter(holders))
    return "; ".join(f"{phrase} for {_where(spec, ks)}" for phrase, ks in holders.items())


def _study(findings: Findings) -> Iterator[str]:
    data, settings = findings.data, findings.posterior.settings
    censored, late = censored_and_late(data)
    yield (
        f"We analysed {counted(settings.get('subjects', data.n_subjects), 'subject')} with a "
        f"Bayesian multistate model of {len(data.states)} states "
        f"({joined(f'“{state}”' for state in data.states)}) and "
        f"{counted(len(data.edges), 'transition')}."
    )
    if "partitions" in settings:
        yield (
            f"Cuts, priors, averages and classical estimates came from a sample of "
            f"{data.n_subjects:,} of them."
        )
    incomplete = ["right censoring"] * bool(censored) + ["delayed entry"] * bool(late)
    if incomplete:
        given = " given the current state" + " and the covariates" * bool(findings.spec.columns)
        yield f"We allowed for {joined(incomplete)}, assumed to be independent{given}."
    if (step := findings.spec.resolution) is not None:
        yield (
            f"As times were recorded in steps of {duration(data, step)}, each transition was "
            "placed in the middle of its step (evenly, if a subject had several in one)."
        )


def _hazards(spec: Specification) -> Iterator[str]:
    sizes = [len(hazard.cuts) + 1 for hazard in spec.hazards]
    clocks = _each(spec, ((_CLOCKS[h.clock], k) for k, h in enumerate(spec.hazards)))
    if max(sizes) == 1 and not any(len(hazard.duration_cuts) for hazard in spec.hazards):
        yield "Each baseline hazard was constant."
    else:
        count = f"{min(sizes)} to {max(sizes)}" if min(sizes) < max(sizes) else f"{sizes[0]}"
        cuts = spec.options.get("cuts")
        given = {np.ndim(c) > 0 for c in (cuts.values() if isinstance(cuts, Mapping) else [cuts])}
        if isinstance(cuts, Mapping) and "*" not in cuts and len(cuts) < len(sizes):
            given.add(False)
        places = ["quantiles of its event times", "times that we chose"]
        yield (
            f"Each baseline hazard was piecewise constant, with {count} pieces cut at "
            f"{joined((places[own] for own in sorted(given)), 'or')}. The time scale was {clocks}."
        )
    if spec.is_markov:
        given_what = ", given the covariates" * any(h.design.variables for h in spec.hazards)
        frailty = any(hazard.groups for hazard in spec.hazards)
        given_what += (
            (" and" if given_what else ", given") + " the random effects" if frailty else ""
        )
        yield f"The process was assumed to be Markov{given_what}."
    for k, hazard in enumerate(spec.hazards):
        if hazard.reference is not None:
            other = arrow(spec.data, spec.data.transitions.index(hazard.reference))
            yield f"The baseline of {arrow(spec.data, k)} was proportional to that of {other}."


def _effects(spec: Specification) -> Iterator[str]:
    formulas = [(h.design.formula, k) for k, h in enumerate(spec.hazards) if h.design.variables]
    if formulas:
        shared = _linked(spec)
        own = len(formulas) > 1 and not any(v.form == "exchangeable" for v in spec.variables)
        separate = ", with separate coefficients for each transition" * (own and not shared)
        yield f"Covariates acted multiplicatively on the hazards ({_each(spec, formulas)}){separate}."
        yield from shared
    elif not spec.columns and not any(hazard.entry_time for hazard in spec.hazards):
        yield "There were no covariates."
    if spec.changing_columns:
        yield f"We treated {joined(spec.changing_columns)} as time-dependent."
    if timed := [k for k, hazard in enumerate(spec.hazards) if hazard.entry_time]:
        yield f"The time of entering the state was a covariate of {_where(spec, timed)}."
    for variable in (v for v in spec.variables if v.role == "coefficient"):
        subject = f"of {_term(spec, variable, 0)} on {_where(spec, variable.transitions)}"
        if variable.form == "walk":
            yield (
                f"The log hazard ratio {subject} changed over {variable.size} periods as a random "
                f"walk, whose scale had a {_half_normal(variable)} prior."
            )
        elif variable.form == "exchangeable":
            yield (
                f"The log hazard ratios {subject} were drawn toward their mean, with a "
                f"{_half_normal(variable)} prior on their standard deviation."
            )
    for variable, column in random_effects(spec):
        whose = "subject" if column == "id" else column
        verb = "was shared by" if len(variable.transitions) > 1 else "acted on"
        yield (
            f"A normal random effect of {whose} on the log hazard {verb} "
            f"{_where(spec, variable.transitions)}, with a {_half_normal(variable)} prior on its "
            "standard deviation."
        )


def _linked(spec: Specification) -> list[str]:
    return [
        f"The effect of {_term(spec, variable, element)} was common to {_where(spec, users)}."
        for variable in spec.variables
        if variable.role == "coefficient"
        for element in range(variable.size)
        if len(users := set(variable.uses[variable.uses[:, 0] == element, 1])) > 1
    ]


def _term(spec: Specification, variable: Variable, element: int) -> str:
    k, j = term_of(spec, *variable.uses[variable.uses[:, 0] == element][0, 1:])
    return spec.hazards[k].terms[j]


def _half_normal(variable: Variable) -> str:
    return f"half-normal({variable.scale_sd:.3g})"


def _baseline_priors(spec: Specification) -> Iterator[str]:
    baselines = [v for v in spec.variables if v.role == "baseline"]
    shapes = [
        (f"a first-order random walk with a {_half_normal(v)} prior on its scale", k)
        if v.scale
        else ("independence", k)
        for v in spec.variables
        if v.role in ("baseline", "duration") and v.size > 1
        for k in v.transitions
    ]
    if shapes:
        yield f"Across pieces, the prior of the log hazard was {_each(spec, shapes)}."
    levels = [(_level_prior(spec, v), k) for v in baselines for k in v.transitions]
    yield f"The prior of the overall log hazard was {_each(spec, levels)}."
    if any(v.scale for v in baselines) or any("crude" in phrase for phrase, _ in levels):
        yield "These priors use the observed numbers of events."


def _level_prior(spec: Specification, variable: Variable) -> str:
    if not variable.is_proper:
        return "flat"
    mean, sd = float(variable.mean[0]), float(variable.sd[0])
    rows = spec.rows(variable.transitions[0])
    with np.errstate(divide="ignore"):
        crude = np.log((rows.event.sum() + 0.5) / np.sum(rows.exit - rows.entry))
    centre = "centred on the log of the crude rate" if np.isclose(mean, crude) else None
    return f"normal ({centre or f'mean {mean:.3g}'}, standard deviation {sd:.3g})"


def _effect_priors(spec: Specification) -> Iterator[str]:
    users: dict[str, dict[str, list[int]]] = {}
    for variable in (v for v in spec.variables if v.role == "coefficient"):
        linked = variable.form in ("walk", "exchangeable")
        for element, k in np.unique(variable.uses[:, :2], axis=0):
            prior = _effect_prior(variable, 0 if linked else element)
            term = _term(spec, variable, element) + " (its mean)" * linked
            users.setdefault(prior, {}).setdefault(term, []).append(k)
    if len(users) == 1:
        means = ", or their means where they varied," * ("(its mean)" in str(users))
        yield f"Log hazard ratios{means} had {next(iter(users))}."
        return
    for prior, terms in users.items():
        named = (f"{term} on {_where(spec, ks)}" for term, ks in terms.items())
        yield f"We gave {prior} to the log hazard ratios of {'; '.join(named)}."


def _effect_prior(variable: Variable, element: int) -> str:
    mean, sd, unit = (float(x[element]) for x in (variable.mean, variable.sd, variable.unit))
    scaled = "per standard deviation of a continuous term, or per level of a factor"
    if variable.form == "horseshoe":
        return (
            f"a regularised horseshoe prior (global scale {_half_normal(variable)}, slab "
            f"{sd / unit:.3g}, {scaled})"
        )
    if math.isinf(sd):
        return "flat priors"
    if mean == 0 and math.isclose(sd / unit, float(f"{sd / unit:.2g}")):
        return f"normal priors (mean 0, standard deviation {sd / unit:.2g} {scaled})"
    return f"normal priors (mean {mean:.3g}, standard deviation {sd:.3g} per unit)"


def _computation(findings: Findings) -> Iterator[str]:
    posterior, (chains, draws) = findings.posterior, findings.posterior.shape
    settings: dict[str, Any] = posterior.settings
    if posterior.is_prior:
        yield f"We took {counted(chains * draws, 'draw')} from the prior, and did not fit the model."
        return
    run = f"{counted(chains, 'chain')} of {counted(draws, 'draw')}"
    run += f" after {settings['tune']:,} of warm-up" if "tune" in settings else ""
    if settings.get("method") == "laplace":
        yield (
            "We sampled from a second-order (Laplace) expansion of the likelihood in the "
            f"coefficients ({run}), and corrected the draws by Pareto-smoothed importance "
            f"resampling against the exact likelihood (Pareto k {settings['pareto_k']:.2f})."
        )
    elif settings.get("method") == "nuts":
        yield f"We sampled the posterior with the No-U-Turn sampler ({run})."
    else:
        yield f"The posterior was sampled separately in PyMC ({run}); any extension is not described."
    table = diagnostics.parameter_table(posterior)
    if not table.isna().any(axis=None):
        statistics = posterior.idata.get("sample_stats", {})
        count = int(statistics["diverging"].sum()) if "diverging" in statistics else None
        divergences = "" if count is None else f", with {counted(count, 'divergent transition')}"
        yield (
            f"The largest R-hat was {table['r_hat'].max():.3f} and the smallest effective sample "
            f"size {table[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}{divergences}."
        )
    if not findings.checks["convergence"].passed:
        yield "The fit failed its convergence check, so its results are not reliable."


def _reporting(findings: Findings) -> Iterator[str]:
    spec, versions = findings.spec, findings.posterior.settings.get("versions", {})
    if findings.predicts:
        how = "the product integral" if spec.is_markov else "simulating paths"
        averaged = ", and averaged over the subjects' covariates" * bool(spec.columns)
        yield (
            f"Probabilities and mean times in each state from "
            f"{moment(spec.data, findings.timeline.start)} were computed in each draw by "
            f"{how}{averaged}."
        )
    yield (
        f"We report {findings.source.lower()} medians with {level(findings.prob)} equal-tailed "
        "intervals."
    )
    done = {
        name: r for name, r in findings.checks.items() if name in _CHECKS and r.passed is not None
    }
    if done:
        yield f"We assessed the model by {joined(_CHECKS[name] for name in done)}."
        failed = [_CHECKS[name] for name, result in done.items() if not result.passed]
        yield f"Problems were found by {f'the following: {joined(failed)}' if failed else 'none'}."
    yield f"The analysis used bayesms {versions.get('bayesms', '')}".strip() + "."
