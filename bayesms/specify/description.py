"""A model in words: every cut and prior, before anything is sampled."""

from collections.abc import Iterator

import numpy as np

from bayesms.errors import counted
from bayesms.process.hazard import Hazard
from bayesms.process.priors.block import printed_normal
from bayesms.specify.specification import Specification
from bayesms.specify.tails import ratio_in_words, tail_in_words

_ROUGH = "Events are counted along the shortest paths between records. The fit allows every path."


def describe(spec: Specification) -> str:
    lines = [f"Multistate model of {counted(spec.data.n_subjects, 'subject')}"]
    stays, is_rough = spec.observed.stays, not spec.likelihood.has_times
    lines += [_ROUGH] * is_rough
    for k, hazard in enumerate(spec.hazards):
        taken = (stays.source == hazard.source) & (stays.target == hazard.target)
        events = counted(int(taken.sum()), "event")
        lines += ["", f"{hazard.name}: {'roughly ' * is_rough}{events}"]
        lines += [f"  {part}: {text}" for part, text in transition_parts(spec, k)]
    if blocks := spec.model.with_role("observation"):
        lines += ["", "Records"]
        each = ((block, element) for block in blocks for element in range(block.size))
        lines += [f"  {spec.model.subject_of(*own)}: {own[0].printed(own[1])}" for own in each]
    return "\n".join([*lines, *([""] if spec.notes else []), *spec.notes])


def transition_parts(spec: Specification, k: int) -> Iterator[tuple[str, str]]:
    """The name and the description of each part of one transition's hazard."""
    hazard = spec.hazards[k]
    if hazard.background and spec.model.mortality:
        yield "background", f"{spec.model.mortality.table!r}{ratio_in_words(hazard)}"
    if hazard.is_modelled:
        yield from _modelled_parts(hazard)
    for block in (block for block in spec.model.blocks if k in block.transitions):
        uses = block.uses[block.uses[:, 1] == k]
        is_coefficient = block.role == "coefficient"
        first_period = np.isin(uses[:, 2], hazard.coefficient_slots[0])
        for element, _, slot in uses[first_period] if is_coefficient else uses[:1]:
            users = np.unique(block.uses[block.uses[:, 0] == element, 1])
            others = ", ".join(spec.hazards[j].name for j in users if j != k)
            name = "duration baseline" if block.role == "duration" else hazard.subject_of(slot)
            yield name, block.printed(element) + f"; shared with {others}" * bool(others)
        if block.role == "baseline":
            yield "level", block.stated_level or printed_normal("log hazard", *block.level())


def _modelled_parts(hazard: Hazard) -> Iterator[tuple[str, str]]:
    yield "formula", hazard.design.formula if hazard.design.variables else "no covariates"
    origin = "entering the state" if hazard.clock == "reset" else "the origin"
    yield "cuts", f"{_times(hazard.cuts)} (time since {origin})"
    if hazard.clock == "both":
        yield "duration cuts", _times(hazard.duration_cuts)
    if len(hazard.effect_cuts):
        yield "effect cuts", _times(hazard.effect_cuts)
    if len(hazard.late_cuts):
        yield "later", tail_in_words(hazard)


def _times(cuts: np.ndarray) -> str:
    return ", ".join(f"{cut:.6g}" for cut in cuts) or "none"
