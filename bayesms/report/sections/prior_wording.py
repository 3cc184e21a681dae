"""The priors in the words of a manuscript, and the phrases that name parts of a model."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from bayesms.hazards.coefficient_prior import DEFAULT_COEFFICIENT_SD
from bayesms.hazards.specification import Specification
from bayesms.hazards.structure import Variable
from bayesms.report.labels import arrow, joined
from bayesms.report.ratios import term_of


def where(spec: Specification, transitions: Iterable[int]) -> str:
    chosen = sorted(set(transitions))
    if len(chosen) == len(spec.hazards) > 1:
        return "all transitions"
    return joined(arrow(spec.data, k) for k in chosen)


def by_transition(spec: Specification, pairs: Iterable[tuple[str, int]]) -> str:
    """Phrases with the transitions that they hold for, unless one holds for all."""
    holders: dict[str, list[int]] = {}
    for phrase, k in pairs:
        holders.setdefault(phrase, []).append(k)
    if len(holders) == 1 and len(set(*holders.values())) == len(spec.hazards):
        return next(iter(holders))
    return "; ".join(f"{phrase} for {where(spec, ks)}" for phrase, ks in holders.items())


def term_name(spec: Specification, variable: Variable, element: int) -> str:
    k, j = term_of(spec, *variable.uses[variable.uses[:, 0] == element][0, 1:])
    return spec.hazards[k].terms[j]


def half_normal(variable: Variable) -> str:
    return f"half-normal({variable.scale_sd:.3g})"


def baseline_priors(spec: Specification) -> Iterator[str]:
    baselines = [v for v in spec.variables if v.role == "baseline"]
    shapes = [
        (_walk(v) if v.scale else "independence", k)
        for v in spec.variables
        if v.role in ("baseline", "duration") and v.size > 1
        for k in v.transitions
    ]
    if shapes:
        yield f"Across pieces, the prior of the log hazard was {by_transition(spec, shapes)}."
    levels = [(_level_prior(spec, v), k) for v in baselines for k in v.transitions]
    yield f"The prior of the overall log hazard was {by_transition(spec, levels)}."
    if any(v.scale for v in baselines) or any("crude" in phrase for phrase, _ in levels):
        yield "These priors use the observed events and person-time."


def _walk(variable: Variable) -> str:
    scale = f"with a {half_normal(variable)} prior on its scale"
    if not variable.floor_share:  # a fit of format 1
        trend = ", around a linear trend in the log of the cumulative share of events,"
        return f"a first-order random walk{trend * bool(len(variable.trends))} {scale}"
    return (
        "a first-order random walk whose variance grew with the events and the person-time and at "
        f"sudden changes of the rate, around power and exponential trends, {scale} (above a floor "
        f"of {variable.scale_floor:.3g})"
    )


def _level_prior(spec: Specification, variable: Variable) -> str:
    if not variable.is_proper:
        return "flat"
    mean, sd = float(variable.mean[0]), float(variable.sd[0])
    rows = spec.rows(variable.transitions[0])
    with np.errstate(divide="ignore"):
        crude = np.log((rows.event.sum() + 0.5) / np.sum(rows.exit - rows.entry))
    centre = "centred on the log of the crude rate" if np.isclose(mean, crude) else None
    return f"normal ({centre or f'mean {mean:.3g}'}, standard deviation {sd:.3g})"


def effect_priors(spec: Specification) -> Iterator[str]:
    users: dict[str, dict[str, list[int]]] = {}
    for variable in (v for v in spec.variables if v.role == "coefficient"):
        linked = variable.form in ("walk", "exchangeable")
        for element, k in np.unique(variable.uses[:, :2], axis=0):
            prior = _effect_prior(variable, 0 if linked else element)
            term = term_name(spec, variable, element) + " (its mean)" * linked
            users.setdefault(prior, {}).setdefault(term, []).append(k)
    if len(users) == 1:
        means = ", or their means where they varied," * ("(its mean)" in str(users))
        yield f"Log hazard ratios{means} had {next(iter(users))}."
    for prior, terms in users.items() if len(users) > 1 else ():
        named = (f"{term} on {where(spec, ks)}" for term, ks in terms.items())
        yield f"We gave {prior} to the log hazard ratios of {'; '.join(named)}."
    yield from _default_adjustments(spec)


def _default_adjustments(spec: Specification) -> Iterator[str]:
    """Where the default prior of a term is not simply per standard deviation."""
    freed, capped = {}, {}
    for variable in (v for v in spec.variables if v.role == "coefficient" and v.form == "normal"):
        for element in np.flatnonzero(variable.is_default):
            places = variable.uses[variable.uses[:, 0] == element, 1:]
            spreads = [spec.hazards[k].spread[j] for k, j in (term_of(spec, *at) for at in places)]
            if variable.correlated_with(element):
                freed[term_name(spec, variable, element)] = True
            elif variable.unit[element] * min(spreads) > 1 + 1e-6:
                capped[term_name(spec, variable, element)] = True
    if freed:
        yield (
            f"For the default priors, {joined(freed)} were made orthogonal, with simpler terms "
            "first; their coefficients are reported as written."
        )
    if capped:
        yield (
            f"For the default priors, the standard deviation of {joined(capped)} was capped at "
            "three median absolute deviations."
        )


def _effect_prior(variable: Variable, element: int) -> str:
    mean, sd, unit = (float(x[element]) for x in (variable.mean, variable.sd, variable.unit))
    if variable.is_default and variable.is_default[element]:
        mean, sd = 0.0, DEFAULT_COEFFICIENT_SD * unit
    scaled = "per standard deviation of a continuous term, or per level of a factor"
    if variable.form == "horseshoe":
        return (
            f"a regularised horseshoe prior (global scale {half_normal(variable)}, slab "
            f"{sd / unit:.3g}, {scaled})"
        )
    if math.isinf(sd):
        return "flat priors"
    if mean == 0 and math.isclose(sd / unit, float(f"{sd / unit:.2g}")):
        return f"normal priors (mean 0, standard deviation {sd / unit:.2g} {scaled})"
    return f"normal priors (mean {mean:.3g}, standard deviation {sd:.3g} per unit)"
