"""Read the arguments of `Model` that name transitions, terms and columns."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from bayesms.data.design import known_transition, per_transition
from bayesms.errors import ModelError, suggest
from bayesms.hazards import priors
from bayesms.hazards.structure import Hazard

Use = tuple[int, int]  # a transition, and one of its terms


def choice_per_transition(
    value: Any, transitions: Sequence[str], what: str, choices: Sequence[str]
) -> list[Any]:
    """One of `choices` for each transition; the first is the default."""
    given = per_transition(value, transitions, f"{what}=").values()
    chosen = [choices[0] if choice is None else choice for choice in given]
    for choice in chosen:
        if not isinstance(choice, str) or choice not in choices:
            raise ModelError(f"{what}={choice!r} is unknown. {suggest(choice, choices)}")
    return chosen


def named_transitions(value: Any, transitions: Sequence[str], what: str) -> list[int]:
    """The positions of one transition, of a list of them, or of all for "*"."""
    if isinstance(value, str) and value == "*":
        return list(range(len(transitions)))
    names = [known_transition(label, transitions, f"{what}=") for label in _listed(value, what)]
    return sorted({transitions.index(name) for name in names})


def references(value: Any, transitions: Sequence[str]) -> list[str | None]:
    """For each transition, the one whose baseline it is proportional to."""
    if not isinstance(value, Mapping | None):
        raise ModelError('proportional= takes a dict such as {"1->2": "0->2"}.')
    what = "proportional="
    pairs = {
        known_transition(follower, transitions, what): known_transition(leader, transitions, what)
        for follower, leader in (value or {}).items()
    }
    for follower, leader in pairs.items():
        if leader in pairs:
            raise ModelError(
                f"proportional= ties {follower} to {leader}, which has no baseline of its own. "
                "Tie each to the same transition, one that is not tied itself."
            )
    return [pairs.get(name) for name in transitions]


def linked_terms(value: Any, hazards: Sequence[Hazard], what: str) -> list[list[Use]]:
    """Sets of coefficients, from "age", ["age", "sex"] or {"age": ["0->2", "1->2"]}."""
    transitions, linked = [hazard.name for hazard in hazards], []
    for name, where in _by_name(value, what).items():
        several = isinstance(where, list | tuple) and not any(isinstance(w, str) for w in where)
        for members in where if several else [where]:
            chosen = named_transitions(members, transitions, what)
            uses = _uses(name, hazards, chosen, what, in_each=members != "*")
            for term in dict.fromkeys(hazards[k].terms[j] for k, j in uses):
                linked.append([(k, j) for k, j in uses if hazards[k].terms[j] == term])
            if min(map(len, linked)) < 2:
                raise ModelError(f'{what}= needs "{name}" in at least two transitions.')
    return linked


def varying_terms(value: Any, hazards: Sequence[Hazard]) -> list[Use]:
    """The coefficients that change with time, named as for `linked_terms`."""
    transitions, what = [hazard.name for hazard in hazards], "time_varying"
    uses = []
    for name, where in _by_name(value, what).items():
        chosen = named_transitions(where, transitions, what)
        uses += _uses(name, hazards, chosen, what, in_each=where != "*")
    return sorted(set(uses))


def random_effect_sets(value: Any, transitions: Sequence[str]) -> list[tuple[str, list[int]]]:
    """Each random effect's column and transitions. An inner list shares one effect."""
    what, effects = "random_effects", []
    for column, where in _by_name(value, what).items():
        entries = transitions if where == "*" else _listed(where, what)
        sets = [named_transitions(entry, transitions, what) for entry in entries]
        if sum(map(len, sets)) > len(set().union(*sets)):
            raise ModelError(f'{what}= gives a transition two effects of "{column}". Keep one.')
        effects += [(column, members) for members in sets]
    return effects


def encode(value: Any) -> Any:
    """The arguments as JSON types, to be kept in a saved fit."""
    if is_dataclass(value) and not isinstance(value, type):
        return {"prior": type(value).__name__, "settings": encode(asdict(value))}
    if isinstance(value, Mapping):
        return {"entries": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return [encode(item) for item in value]


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "prior" in value:
        kinds = {kind.__name__: kind for kind in priors.Prior.__args__}
        return kinds[value["prior"]](**decode(value["settings"]))
    return {key: decode(item) for key, item in value["entries"].items()}


def _listed(value: Any, what: str) -> list[Any]:
    if isinstance(value, str):
        return [value]
    if not isinstance(value, list | tuple) or not value:
        raise ModelError(f"{what}= has {value!r} where a name or a list of names belongs.")
    return list(value)


def _by_name(value: Any, what: str) -> Mapping[str, Any]:
    if value is None or isinstance(value, Mapping):
        return value or {}
    return {str(name): "*" for name in _listed(value, what)}


def _uses(
    name: str, hazards: Sequence[Hazard], chosen: Sequence[int], what: str, in_each: bool
) -> list[Use]:
    uses = [
        (k, j)
        for k in chosen
        for j, names in enumerate(zip(hazards[k].terms, hazards[k].origins, strict=True))
        if name in names
    ]
    lacking = [k for k in chosen if k not in {k for k, _ in uses}]
    if not uses or (in_each and lacking):
        known = dict.fromkeys(origin for k in lacking for origin in hazards[k].origins)
        raise ModelError(
            f'{what}= names "{name}", which is no term of {hazards[lacking[0]].name}. It takes '
            f'terms, or a dict such as {{"age": ["0->2", "1->2"]}}. {suggest(name, known)}'
        )
    return uses
