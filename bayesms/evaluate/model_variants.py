"""A fit's model with some arguments replaced, and its own cuts and priors everywhere else.

Building it from its arguments alone would give a saved fit the defaults of another release.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from bayesms.errors import ModelError
from bayesms.numerics.arrays import Floats
from bayesms.process.options import ModelOptions
from bayesms.process.priors import PriorBlock
from bayesms.process.records import to_record
from bayesms.specify.background_choice import BackgroundChoice
from bayesms.specify.build import specify_again
from bayesms.specify.specification import Specification

Cuts = Mapping[str, Mapping[str, Floats]]  # by transition, and field of `Hazard`


def varied(
    spec: Specification, changes: Mapping[str, Any], cuts: Cuts | None = None
) -> tuple[Specification, list[str]]:
    """The specification and its caveats. `cuts` replace those that would be kept."""
    options = spec.options.changed(changes)
    was = spec.options.weights
    if options.weights != was and was is not None and spec.likelihood.weighting is None:
        raise ModelError("A refit cannot change frequency weights=. Fit that as its own model.")
    renewed = _with_other_events(spec, options)
    kept = {
        name: own | dict((cuts or {}).get(name, {}))
        for name, own in _kept_cuts(spec, changes).items()
        if name not in renewed
    }
    new, caveats = specify_again(spec, options, kept)
    restated = _restated(spec, new, kept) if "priors" in changes else set()
    for block in spec.model.blocks:
        restated |= {block.name for k in block.transitions if spec.hazards[k].name in renewed}
    fitted = {v.name: v for v in spec.model.blocks if v.name not in restated}
    variables = tuple(
        replace(fitted[v.name], uses=v.uses) if _is_same(spec, fitted.get(v.name), new, v) else v
        for v in new.model.blocks
    )
    return new.with_blocks(variables), caveats


def _with_other_events(spec: Specification, options: ModelOptions) -> set[str]:
    """The transitions whose background or time of cure changes. Their defaults are made anew."""
    names = spec.data.transitions
    old, new = (
        [
            (BackgroundChoice(own, spec.data).chosen.get(k), tail if "from" in str(tail) else None)
            for k, tail in enumerate(own.each("tail", names).values())
        ]
        for own in (spec.options, options)
    )
    return {name for name, before, after in zip(names, old, new, strict=True) if before != after}


def _kept_cuts(spec: Specification, changes: Mapping[str, Any]) -> dict[str, dict[str, Floats]]:
    """The cuts that the changes leave alone. ``cuts=None`` asks for the default anew."""
    names, options = spec.data.transitions, spec.options.changed(changes)

    def asked(option: str, name: str) -> tuple[Any, bool]:
        old, new = (own.each(option, names)[name] for own in (spec.options, options))
        return new, changes.get(option, True) is not None and np.array_equal(old, new)

    def family(references: list[str | None], k: int) -> list[str]:
        leader = references[k] or names[k]
        return [leader, *(names[j] for j, own in enumerate(references) if own == leader)]

    before = [hazard.reference for hazard in spec.hazards]
    after = options.references(names)
    varying = options.time_varying is not None and "time_varying" not in changes
    kept = {}
    for k, hazard in enumerate(spec.hazards):
        clock, (stated, same) = asked("clock", hazard.name)[0], asked("cuts", family(after, k)[0])
        alike = (clock == "reset") == (hazard.clock == "reset")
        tied = alike and family(before, k) == family(after, k)
        follows_cuts = isinstance(stated, Integral | None) and not same
        keeps = {
            "cuts": tied and same,
            "duration_cuts": tied and clock == hazard.clock and not follows_cuts,
            "effect_cuts": alike and varying and asked("effect_cuts", hazard.name)[1],
        }
        kept[hazard.name] = {field: getattr(hazard, field) for field in keeps if keeps[field]}
    return kept


def _restated(spec: Specification, new: Specification, cuts: Cuts) -> set[str]:
    """The variables on which a change of `priors=` bears."""
    try:
        other, _ = specify_again(spec, replace(new.options, priors=spec.options.priors), cuts)
    except ModelError:
        return {variable.name for variable in new.model.blocks}
    records = {variable.name: to_record(variable) for variable in other.model.blocks}
    return {v.name for v in new.model.blocks if records.get(v.name) != to_record(v)}


def _is_same(
    spec: Specification, old: PriorBlock | None, other: Specification, new: PriorBlock
) -> bool:
    """Whether two variables stand for the same parameters. Random effects are centred anew."""
    if old is None or old.role in ("groups", "observation") or old.codes or new.codes:
        return False
    clocks = [[own.hazards[k].clock == "reset" for k in new.transitions] for own in (spec, other)]
    alike = (old.labels, old.form, old.transitions) == (new.labels, new.form, new.transitions)
    return alike and (not old.follows_clock or clocks[0] == clocks[1])
