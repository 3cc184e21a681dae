"""A model in words: every cut and prior, before anything is sampled."""

import math
from collections.abc import Iterator

import numpy as np

from bayesms.errors import counted, listing
from bayesms.hazards.specification import Specification
from bayesms.hazards.structure import Hazard, Variable

_CLOCKS = {
    "forward": "time since the origin",
    "reset": "time since entering the state",
    "both": "time since the origin",
}


def describe(spec: Specification) -> str:
    lines = [f"Multistate model of {counted(spec.data.n_subjects, 'subject')}"]
    for k, hazard in enumerate(spec.hazards):
        events = counted(int(spec.rows(k).event.sum()), "event")
        lines += ["", f"{hazard.name}: {events}"]
        lines += [f"  {part}: {text}" for part, text in transition_parts(spec, k)]
    return "\n".join([*lines, *([""] if spec.notes else []), *spec.notes])


def transition_parts(spec: Specification, k: int) -> Iterator[tuple[str, str]]:
    """The name and the description of each part of one transition's hazard."""
    hazard = spec.hazards[k]
    yield "formula", hazard.design.formula if hazard.design.variables else "no covariates"
    yield "cuts", f"{_times(hazard.cuts)} ({_CLOCKS[hazard.clock]})"
    if hazard.clock == "both":
        yield "duration cuts", _times(hazard.duration_cuts)
    if len(hazard.effect_cuts):
        yield "effect cuts", _times(hazard.effect_cuts)
    for variable in spec.variables:
        if k in variable.transitions:
            yield from _priors(spec, k, variable)


def _priors(spec: Specification, k: int, variable: Variable) -> Iterator[tuple[str, str]]:
    hazard, scale = spec.hazards[k], f"HalfNormal({variable.scale_sd:.3g})"
    uses = variable.uses[variable.uses[:, 1] == k]
    walk = "random walk" + " with trends" * bool(len(variable.trends))
    scale += f" above a floor of {variable.scale_floor:.3g}" * bool(variable.floor_share)
    if variable.role == "baseline":
        shape = f"{walk}, step size ~ {scale}" if variable.scale else "independent pieces"
        shape = "constant" if variable.size == 1 else shape
        yield "baseline", shape + _shared_with(spec, k, variable.uses)
        yield "level", _normal("log hazard", variable.mean[0], variable.sd[0])
    elif variable.role == "duration":
        yield "duration baseline", f"{walk}, around 0, step size ~ {scale}"
    elif variable.role == "groups":
        effect = f"random effect of {counted(variable.size, 'group')}, normal with sd ~ {scale}"
        yield hazard.grouping_at(uses[0, 2]), effect + _shared_with(spec, k, variable.uses)
    else:
        for element, _, slot in uses[np.isin(uses[:, 2], hazard.coefficient_slots[0])]:
            term = hazard.terms[slot - hazard.coefficient_slots[0, 0]]
            yield term, _coefficient(spec, k, variable, element, scale)


def _coefficient(spec: Specification, k: int, variable: Variable, element: int, scale: str) -> str:
    if variable.form in ("walk", "exchangeable"):
        average = _normal("mean log hazard ratio", variable.mean[0], variable.sd[0])
        if variable.form == "walk":
            return f"{average}; changes with time as a random walk, step size ~ {scale}"
        return f"{average}; pooled over {listing(variable.labels, 20, False)} with sd ~ {scale}"
    if variable.form == "horseshoe":
        slab = variable.sd[element] / variable.unit[element]
        text = f"horseshoe per sd of the term, global scale ~ {scale}, slab {slab:.3g}"
    else:
        text = _normal("log hazard ratio", variable.mean[element], variable.sd[element])
    if partners := variable.correlated_with(element):
        text += f"; correlated with {listing((variable.labels[i] for i in partners), 20, False)}"
    return text + _shared_with(spec, k, variable.uses[variable.uses[:, 0] == element])


def _normal(what: str, mean: float, sd: float) -> str:
    if math.isinf(sd):
        return f"{what} ~ Flat"
    with np.errstate(over="ignore"):
        lower, upper = np.exp(mean + 1.959964 * sd * np.array([-1, 1]))
    quantity = what.split("log ")[1] + " per unit" * what.endswith("ratio")
    return f"{what} ~ Normal({mean:.3g}, {sd:.3g}), so 95%: {quantity} {lower:.3g} to {upper:.3g}"


def _shared_with(spec: Specification, k: int, uses: np.ndarray) -> str:
    others: list[Hazard] = [spec.hazards[j] for j in np.unique(uses[:, 1]) if j != k]
    return f"; shared with {', '.join(hazard.name for hazard in others)}" if others else ""


def _times(cuts: np.ndarray) -> str:
    return ", ".join(f"{cut:.6g}" for cut in cuts) or "none"
