"""The arguments of `Model`: one type for the model, analysis files, refits and saved fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, TypeAlias, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike

from bayesms.data import EventHistory
from bayesms.data.formulas.design import known_transition, per_transition
from bayesms.data.imputations import Imputations
from bayesms.data.mortality.life_table import LifeTable
from bayesms.data.operations.first_states import Initial
from bayesms.data.weights import Weights
from bayesms.errors import ModelError, suggest
from bayesms.process.background import Background, Backgrounds
from bayesms.process.evidence import Survivors
from bayesms.process.priors import LINKS, PRIORS
from bayesms.process.priors.code import Code, as_code
from bayesms.process.priors.stated import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_T = TypeVar("_T")
PyMCCode: TypeAlias = "Callable[[Any], Any] | TensorVariable"
ByTransition: TypeAlias = _T | Mapping[str, _T | None] | None
Clock = Literal["forward", "reset", "both"]
Baseline = Literal["random_walk", "independent"]
Rounding = Literal["up", "down", "nearest"]
Transitions: TypeAlias = str | Sequence[str | Sequence[str]]
Names: TypeAlias = str | Sequence[str] | Mapping[str, Transitions] | None
Priors: TypeAlias = Mapping[str, "Prior | PyMCCode | Priors"]
Errors: TypeAlias = str | Sequence[str] | Mapping[str, Prior | None] | None
Missing: TypeAlias = str | Mapping[str, int] | Sequence[EventHistory] | None
Use = tuple[int, int]  # a transition, and one of its terms


class _Coded(Protocol):
    """As much of a hazard as it takes to find its terms by name."""

    @property
    def name(self) -> str: ...
    @property
    def terms(self) -> tuple[str, ...]: ...
    @property
    def origins(self) -> tuple[str, ...]: ...
    @property
    def unpenalised(self) -> list[int]: ...


@dataclass(frozen=True)
class ModelOptions:
    """`Model` explains them. The methods resolve names, and refuse what is not valid."""

    formula: ByTransition[str] = None
    cuts: ByTransition[ArrayLike] = None
    baseline: "ByTransition[Baseline | PyMCCode]" = "random_walk"
    priors: Priors | None = None
    resolution: float | Literal["auto"] | None = "auto"
    rounding: Rounding | None = None
    shared: Names = None
    pooled: Names = None
    proportional: Mapping[str, str] | None = None
    random_effects: Names = None
    time_varying: Names = None
    effect_cuts: ByTransition[ArrayLike] = None
    clock: ByTransition[Clock] = "forward"
    entry_time: str | Sequence[str] | None = None
    weights: Weights = None
    missing: Missing | Imputations = None
    strata: ByTransition[str | Sequence[str]] = None
    random_slopes: Names = None
    background: Backgrounds = None
    tail: ByTransition[str] = None
    evidence: Survivors | Sequence[Survivors] | None = None
    misclassification: Errors = None
    initial: Initial | None = None

    def changed(self, changes: Mapping[str, Any]) -> Self:
        return replace(self, **changes)

    def to_record(self) -> Any:
        return _encoded(vars(self))

    @classmethod
    def from_record(cls, record: Any) -> Self:
        return cls(**_decoded(record))

    def each(self, option: str, transitions: Sequence[str]) -> dict[str, Any]:
        """An option's value for each transition."""
        what = "The formula" if option == "formula" else f"{option}="
        values = per_transition(getattr(self, option), transitions, what)
        if not (choices := {"clock": get_args(Clock), "baseline": get_args(Baseline)}.get(option)):
            return values
        if option == "baseline":
            values = {name: as_code(value) or value for name, value in values.items()}
        for choice in (v for v in values.values() if v is not None and not isinstance(v, Code)):
            if not isinstance(choice, str) or choice not in choices:
                raise ModelError(f"{option}={choice!r} is unknown. {suggest(choice, choices)}")
        return {name: choice or choices[0] for name, choice in values.items()}

    def references(self, transitions: Sequence[str]) -> list[str | None]:
        """For each transition, the one whose baseline it is proportional to."""
        if not isinstance(self.proportional, Mapping | None):
            raise ModelError('proportional= takes a dict such as {"1->2": "0->2"}.')
        what = "proportional="
        pairs = {
            known_transition(follower, transitions, what): known_transition(
                leader, transitions, what
            )
            for follower, leader in (self.proportional or {}).items()
        }
        for follower, leader in pairs.items():
            if leader in pairs:
                raise ModelError(
                    f"proportional= ties {follower} to {leader}, which has no baseline of its own. "
                    "Tie each to the same transition, one that is not tied itself."
                )
        return [pairs.get(name) for name in transitions]

    def strata_columns(self, transitions: Sequence[str]) -> list[tuple[str, ...]]:
        """For each transition. One whose baseline is proportional to another's has its strata."""
        given = {
            name: () if own is None else tuple(dict.fromkeys(map(str, _listed(own, "strata"))))
            for name, own in self.each("strata", transitions).items()
        }
        for name, leader in zip(transitions, self.references(transitions), strict=True):
            if leader and given[name] and set(given[name]) != set(given[leader]):
                raise ModelError(
                    f"proportional= gives {name} the baseline of {leader}, so they need the same "
                    "strata=."
                )
            given[name] = given[leader or name]
        return list(given.values())

    def linked(self, what: str | None, hazards: Sequence[_Coded]) -> list[list[Use]]:
        """The sets of coefficients that this option links between transitions, or that any does."""
        if what is None:
            return [uses for own in ("shared", *LINKS) for uses in self.linked(own, hazards)]
        linked = []
        for name, where in _by_name(getattr(self, what), what).items():
            several = isinstance(where, list | tuple) and not any(isinstance(w, str) for w in where)
            for users in where if several else [where]:
                uses = _uses(name, hazards, users, what)
                for term in dict.fromkeys(hazards[k].terms[j] for k, j in uses):
                    linked.append([(k, j) for k, j in uses if hazards[k].terms[j] == term])
                if min(map(len, linked)) < 2:
                    raise ModelError(f'{what}= needs "{name}" in at least two transitions.')
        return linked

    def varying(self, hazards: Sequence[_Coded]) -> list[Use]:
        """The coefficients that change with time."""
        named = _by_name(self.time_varying, "time_varying").items()
        return sorted(
            {use for name, at in named for use in _uses(name, hazards, at, "time_varying")}
        )

    def random_effect_sets(self, transitions: Sequence[str]) -> list[tuple[str, list[int]]]:
        """Each random effect's column and transitions. An inner list shares one effect."""
        what, effects = "random_effects", []
        for column, where in _by_name(self.random_effects, what).items():
            entries = transitions if where == "*" else _listed(where, what)
            sets = [named_transitions(entry, transitions, what) for entry in entries]
            if sum(map(len, sets)) > len(set().union(*sets)):
                raise ModelError(f'{what}= gives a transition two effects of "{column}". Keep one.')
            effects += [(column, users) for users in sets]
        return effects

    def slope_names(self) -> list[tuple[str, str]]:
        """The term and the grouping column of each random slope."""
        names = []
        for text in _by_name(self.random_slopes, "random_slopes"):
            term, _, column = (part.strip() for part in str(text).rpartition("|"))
            if not (term and column):
                raise ModelError(
                    f'random_slopes= has "{text}" where a term and its groups belong, as in '
                    '"treatment | centre" or {"treatment | centre": ["0->1"]}.'
                )
            names.append((term, column))
        return names

    def random_slope_sets(self, hazards: Sequence[_Coded]) -> list[tuple[str, list[Use]]]:
        """Each slope's column and coefficients. An inner list of transitions shares one slope."""
        what, slopes = "random_slopes", []
        places = _by_name(self.random_slopes, what).values()
        for (name, column), where in zip(self.slope_names(), places, strict=True):
            for entry in [where] if where == "*" else _listed(where, what):
                alike: dict[tuple[str, int], list[Use]] = {}
                for k, j in _uses(name, hazards, entry, what):
                    alike.setdefault((hazards[k].terms[j], k * (where == "*")), []).append((k, j))
                slopes += [(column, uses) for uses in alike.values()]
        return slopes


def named_transitions(value: Any, transitions: Sequence[str], what: str) -> list[int]:
    """The positions of one transition, of a list of them, or of all for "*"."""
    if isinstance(value, str) and value == "*":
        return list(range(len(transitions)))
    names = [known_transition(label, transitions, f"{what}=") for label in _listed(value, what)]
    return sorted({transitions.index(name) for name in names})


def _encoded(value: Any) -> Any:
    if code := as_code(value):
        return {"code": code}
    if isinstance(value, Prior):
        return {"prior": type(value).__name__, "settings": _encoded(asdict(value))}
    if isinstance(value, Background | Survivors):
        return {"prior": type(value).__name__, "settings": _encoded(vars(value))}
    if isinstance(value, LifeTable):
        return {"life_table": value._record()}
    if hasattr(value, "items"):
        return {"entries": {key: _encoded(item) for key, item in value.items()}}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return [_encoded(item) for item in value]


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "life_table" in value:
        return LifeTable._from_record(value["life_table"])
    if "code" in value:
        return as_code(value["code"]) or Code(value["code"])
    if "prior" in value:
        kinds: dict[str, Any] = {kind.__name__: kind for kind in (*PRIORS, Background, Survivors)}
        return kinds[value["prior"]](**_decoded(value["settings"]))
    return {key: _decoded(item) for key, item in value["entries"].items()}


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


def _uses(name: str, hazards: Sequence[_Coded], where: Any, what: str) -> list[Use]:
    chosen = named_transitions(where, [hazard.name for hazard in hazards], what)
    uses = [
        (k, j)
        for k in chosen
        for j, names in enumerate(zip(hazards[k].terms, hazards[k].origins, strict=True))
        # Only the straight part of a smooth can be pooled, or differ by time or group.
        if name in names and (what == "shared" or j in hazards[k].unpenalised)
    ]
    lacking = [k for k in chosen if k not in {k for k, _ in uses}]
    if not uses or (where != "*" and lacking):
        known = dict.fromkeys(origin for k in lacking for origin in hazards[k].origins)
        raise ModelError(
            f'{what}= names "{name}", which is no term of {hazards[lacking[0]].name}. It takes '
            f'terms, or a dict such as {{"age": ["0->2", "1->2"]}}. {suggest(name, known)}'
        )
    return uses
