"""Hazard ratios per several units, such as per 10 years of age."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from bayesms.data.argument_checks import is_number
from bayesms.data.formulas.term_parts import Part, term_parts
from bayesms.errors import ArgumentError, suggest
from bayesms.process.hazard import Hazard


def numbers_in(hazards: Sequence[Hazard]) -> list[str]:
    """What `per=` may name."""
    parts = (part for own in _parts(hazards).values() for part in own)
    return [*dict.fromkeys(part.expression for part in parts if part.index is None)]


def steps_of(hazards: Sequence[Hazard], per: Any) -> dict[str, float]:
    """How many units each term's ratio is for. A product takes the steps of its factors."""
    numbers = numbers_in(hazards)
    if not isinstance(per, Mapping | None):
        raise ArgumentError(f'per= is a dict such as {{"age": 10}}, not {per!r:.80}.')
    for name, step in (per or {}).items():
        if name not in numbers:
            raise ArgumentError(
                f'per= names "{name}", which has no hazard ratio per unit in this model: a factor '
                f"or a curve has none. {suggest(name, numbers)}"
            )
        if not (is_number(step) and 0 < step < math.inf):
            raise ArgumentError(f'per= takes a positive number for "{name}", not {step!r:.80}.')
    return {
        term: math.prod((per or {}).get(p.expression, 1) for p in own if p.index is None)
        for term, own in _parts(hazards).items()
    }


def per_step(ratios: xr.DataArray, hazards: Sequence[Hazard], per: Any) -> xr.DataArray:
    """The attribute "per" records the steps."""
    if per is None:
        return ratios
    steps = steps_of(hazards, per)
    powers = ratios["term"].copy(data=[steps.get(term, 1) for term in ratios["term"].values])
    stated = "; ".join(f"{name} {step:g}" for name, step in per.items())
    return (ratios**powers).rename(ratios.name).assign_attrs({"per": stated} if per else {})


def _parts(hazards: Sequence[Hazard]) -> dict[str, tuple[Part, ...]]:
    parts = {term: own for hazard in hazards for term, own in term_parts(hazard.design).items()}
    timed = any(hazard.entry_time for hazard in hazards)
    return parts | ({"entry_time": (Part("entry_time", ()),)} if timed else {})
