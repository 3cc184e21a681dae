"""Find the prior that the user's `priors=` gives to each part of each hazard."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from bayesms.data.formulas.design import known_transition
from bayesms.errors import ModelError, listing, suggest
from bayesms.process.hazard import Hazard
from bayesms.process.priors import LINKS, PRIORS, HalfNormal, MedianStay, Prior
from bayesms.process.priors.code import as_code
from bayesms.process.priors.coded import Coded
from bayesms.process.priors.normal import DEFAULT_LEVEL_SD
from bayesms.process.terms import TERMS

DEFAULT_SCALES = {
    "step_size": 0.5,
    "effect_step_size": 0.25,
    "smooth_sd": 1.0,
    "tail_step_size": 0.5,
}
DEFAULT_SCALES |= {kind.scale_key: kind.default_scale for kind in LINKS.values()}
DEFAULT_SCALES |= {part: size for kind in TERMS for part, size in kind.default_scales.items()}

_PARTS = {"level": "level", "coefficients": "coefficients"} | dict.fromkeys(DEFAULT_SCALES, "scale")
_ALLOWED = {key: tuple(k for k in PRIORS if part in k._parts) for key, part in _PARTS.items()}

_Key = tuple[str, str, str]  # transition or "*", part, term or "*"


class PriorChoice:
    """The most specific entry wins: a term before "coefficients", a transition before "*"."""

    def __init__(self, given: Mapping[str, Any] | None, hazards: Sequence[Hazard]) -> None:
        self._transitions = [hazard.name for hazard in hazards]
        self._terms = {name for h in hazards for name in (*h.terms, *h.origins)}
        self._groupings = {name for h in hazards for name in h.groups}
        self._entries: dict[_Key, Any] = {}
        self._matched: set[_Key] = set()
        self._read({} if given is None else given, "*", outermost=True)

    def coefficient(self, uses: Sequence[tuple[Hazard, int]]) -> Prior | None:
        """Any stated prior of a coefficient, given each transition and term that it serves."""
        found = [
            self._find(
                (scope, "coefficients", name)
                for name in (hazard.terms[term], hazard.origins[term], "*")
                for scope in (hazard.name, "*")
            )
            for hazard, term in uses
        ]
        return _agreed(found, [hazard for hazard, _ in uses])

    def scale(self, part: str, hazards: Sequence[Hazard]) -> dict[str, Any]:
        """The fields that give a block's scale its prior."""
        prior: Prior = self._part(part, hazards) or HalfNormal(DEFAULT_SCALES[part])
        return prior._scale()

    def coded(self, part: str, hazards: Sequence[Hazard], name: str = "*") -> Coded | None:
        """Any PyMC code for the "level", or for the "groups" of a column."""
        prior = self._part(part, hazards, name)
        return prior if isinstance(prior, Coded) else None

    def is_stated(self, part: str, hazards: Sequence[Hazard]) -> bool:
        return self._part(part, hazards) is not None

    def level(self, hazards: Sequence[Hazard], rate: float, share: float) -> tuple[float, float]:
        """The mean and sd of the log level, given the overall rate and its share of all exits."""
        prior = self._part("level", hazards)
        if prior is None or isinstance(prior, Coded):
            return math.log(rate), DEFAULT_LEVEL_SD
        if getattr(prior, "per", 1) != 1:
            raise ModelError('"per" has no meaning in a prior on the level. Leave it out.')
        mean, sd = prior._moments()
        return (math.log(share * math.log(2)) - mean if isinstance(prior, MedianStay) else mean), sd

    def check_all_used(self) -> None:
        for scope, part, term in sorted(self._entries.keys() - self._matched):
            # These suit any model, so that one set of priors serves models that are compared.
            if (scope, term) == ("*", "*") and part in ("coefficients", "step_size"):
                continue
            where = "the model" if scope == "*" else scope
            raise ModelError(
                f'priors= has an entry for "{part if term == "*" else term}", but {where} has no '
                "such parameter. Remove the entry, or add that part to the model."
            )

    def _part(self, part: str, hazards: Sequence[Hazard], name: str = "*") -> Any:
        found = [self._find([(h.name, part, name), ("*", part, name)]) for h in hazards]
        return _agreed(found, hazards)

    def _find(self, keys: Any) -> Any:
        present = [key for key in keys if key in self._entries]
        self._matched.update(present)
        return self._entries[present[0]] if present else None

    def _read(self, given: Any, scope: str, outermost: bool = False) -> None:
        if not isinstance(given, Mapping):
            raise ModelError(
                "priors= takes a dict that says what each prior is for, such as "
                f'{{"age": priors.HazardRatio(0.5, 2)}}, not {given!r}.'
            )
        for key, value in given.items():
            if outermost and (key == "*" or ("->" in str(key) and key not in self._terms)):
                inner = "*" if key == "*" else known_transition(key, self._transitions, "priors=")
                self._read(value, inner)
            elif key == "coefficients" and isinstance(value, Mapping):
                for term, prior in value.items():
                    self._add(scope, "coefficients", term, prior)
            elif key in _ALLOWED and key in self._terms:
                raise ModelError(
                    f'In priors=, "{key}" could mean a covariate or a part of the model. For the '
                    f'covariate write {{"coefficients": {{"{key}": ...}}}}; otherwise rename it.'
                )
            elif key in self._groupings and key not in _ALLOWED and key not in self._terms:
                if (code := as_code(value)) is None:
                    raise ModelError(
                        f'The prior for the random effect of "{key}" is {value!r}. Give a PyMC '
                        'distribution or a function, or set its spread with "group_sd".'
                    )
                self._entries[scope, "groups", key] = Coded(code, key)
            elif key in _ALLOWED:
                self._add(scope, key, "*", value)
            else:
                self._add(scope, "coefficients", key, value)

    def _add(self, scope: str, part: str, term: str, prior: Any) -> None:
        if term != "*" and term not in self._terms:
            choices = [*sorted(self._terms | self._groupings), *_ALLOWED, *self._transitions]
            raise ModelError(f'priors= names "{term}", which is unknown. {suggest(term, choices)}')
        if code := as_code(prior):
            prior = Coded(code, part if term == "*" else term)
        elif not isinstance(prior, _ALLOWED[part]):
            kinds = listing((f"priors.{kind.__name__}" for kind in _ALLOWED[part]), quote=False)
            raise ModelError(
                f'The prior for "{part if term == "*" else term}" is {prior!r}. Use one of '
                f"{kinds}, or a PyMC distribution, as in pm.Normal.dist(0, 1)."
            )
        self._entries[scope, part, term] = prior


def _agreed(found: Sequence[Any], hazards: Sequence[Hazard]) -> Any:
    given = {prior for prior in found if prior is not None}
    if len(given) > 1:
        raise ModelError(
            f"{listing(h.name for h in hazards)} share a parameter, but priors= gives it "
            f"different priors: {listing(sorted(map(repr, given)), quote=False)}. Give one."
        )
    return given.pop() if given else None
