"""The priors in the words of a manuscript, and the phrases that name parts of a model."""

from collections.abc import Iterable, Iterator

import numpy as np

from bayesms.process.priors import NormalBlock, PriorBlock
from bayesms.process.priors.linked import LinkedBlock
from bayesms.report.label_text import arrow, joined
from bayesms.specify.specification import Specification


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


def baseline_priors(spec: Specification) -> Iterator[str]:
    baselines, walks = (
        spec.model.with_role("baseline"),
        spec.model.with_role("baseline", "duration"),
    )
    shapes = [(b.in_words(0), k) for b in walks if b.size > 1 for k in b.transitions]
    if shapes:
        yield f"Across pieces, the prior of the log hazard was {by_transition(spec, shapes)}."
    levels = [(_level_prior(spec, v), k) for v in baselines for k in v.transitions]
    yield f"The prior of the overall log hazard was {by_transition(spec, levels)}."
    if any(v.scale for v in baselines) or any("crude" in phrase for phrase, _ in levels):
        yield "These priors use the observed events and person-time."


def _level_prior(spec: Specification, variable: PriorBlock) -> str:
    if not variable.is_proper:
        return "flat"
    mean, sd = variable.level()
    rows = spec.rows(variable.transitions[0])
    with np.errstate(divide="ignore"):
        crude = np.log((rows.event.sum() + 0.5) / np.sum(rows.exit - rows.entry))
    centre = "centred on the log of the crude rate" if np.isclose(mean, crude) else None
    return f"normal ({centre or f'mean {mean:.3g}'}, standard deviation {sd:.3g})"


def effect_priors(spec: Specification) -> Iterator[str]:
    users: dict[str, dict[str, list[int]]] = {}
    for variable in spec.model.with_role("coefficient"):
        linked = isinstance(variable, LinkedBlock)
        for element, k in np.unique(variable.uses[:, :2], axis=0):
            prior = variable.in_words(element)
            term = spec.model.subject_of(variable, element) + " (its mean)" * linked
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
    for variable in (block for block in spec.model.blocks if isinstance(block, NormalBlock)):
        for element in np.flatnonzero(variable.is_default).tolist():
            term, users = (
                spec.model.subject_of(variable, element),
                variable.uses[variable.uses[:, 0] == element, 1],
            )
            spreads = [spec.hazards[k].spread[spec.hazards[k].terms.index(term)] for k in users]
            if variable.correlated_with(element):
                freed[term] = True
            elif variable.unit[element] * min(spreads) > 1 + 1e-6:
                capped[term] = True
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
