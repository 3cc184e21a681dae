"""The coefficients: of one transition, shared, linked, smooth, or changing with time."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesms.errors import ModelError
from bayesms.likelihood.observed import piece_table
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import piece_labels
from bayesms.process.options import Use
from bayesms.process.priors import (
    LINKS,
    LinkedBlock,
    NormalBlock,
    Prior,
    PriorBlock,
    RandomWalk,
    SmoothBlock,
)
from bayesms.process.priors.code import is_function
from bayesms.process.priors.coded import Coded
from bayesms.process.priors.normal import DEFAULT_COEFFICIENT_SD
from bayesms.process.priors.walk import effect_steps
from bayesms.process.terms import EntryTime
from bayesms.process.terms.setting import in_order, layout
from bayesms.specify.coefficient_prior import CoefficientPrior, coefficient_prior
from bayesms.specify.study_setting import WALK_FLOOR_SHARE, StudySetting, level_fields

_STRUCTURES = " or ".join(f"{option}=" for option in (*LINKS, "time_varying"))


class Coefficients:
    def __init__(self, setting: StudySetting) -> None:
        self.setting, self.hazards, self.rows = setting, setting.hazards, setting.rows
        self._defaults: dict[int, CoefficientPrior] = {}

    def blocks(self) -> Iterator[PriorBlock]:
        options, hazards = self.setting.options, self.hazards
        varying, linked = options.varying(hazards), options.linked(None, hazards)
        special = Counter([*varying, *(use for uses in linked for use in uses)])
        for k, j in (use for use, count in special.items() if count > 1):
            raise ModelError(
                f'"{hazards[k].terms[j]}" of {hazards[k].name} is named more than once in shared=, '
                f"{_STRUCTURES}. A coefficient can be only one of these."
            )
        for k, hazard in enumerate(hazards):
            own = [[(k, j)] for j in range(len(hazard.terms)) if (k, j) not in special]
            yield from self._unlinked(hazard.name, own)
        yield from self._unlinked("shared", options.linked("shared", hazards))
        for option, kind in LINKS.items():
            yield from (self._linked(kind, uses) for uses in options.linked(option, hazards))
        yield from map(self._time_varying, varying)

    def _unlinked(self, name: str, elements: Sequence[list[Use]]) -> Iterator[PriorBlock]:
        """One block for the normal priors among these, and one for each other prior or smooth."""
        by_smooth: dict[tuple[Any, ...], list[list[Use]]] = {}
        by_prior: dict[Prior | None, list[list[Use]]] = {}
        for uses in elements:
            hazard, j = self.hazards[uses[0][0]], uses[0][1]
            if j in hazard.design.bends:
                by_smooth.setdefault((hazard.origins[j], *(k for k, _ in uses)), []).append(uses)
                continue
            prior = self._prior(uses)
            by_prior.setdefault(None if _normal_moments(prior) else prior, []).append(uses)
        for prior, sets in by_prior.items():
            entry = f"_{prior.entry}".replace(",", "") if isinstance(prior, Coded) else ""
            key = self.setting.key(name + entry, "beta")
            unit = np.array([self.setting.unit(uses) for uses in sets])
            labels = tuple(self._label(uses, sets) for uses in sets)
            fields = layout(f"beta_{key}", f"term_{key}", labels, "coefficient", self._slots(sets))
            yield prior._block(key, unit, **fields) if prior else self._normal(fields, sets, unit)
        yield from (self._smooth(name, sets) for sets in by_smooth.values())

    def _smooth(self, name: str, sets: Sequence[list[Use]]) -> PriorBlock:
        users, (k, j) = [k for k, _ in sets[0]], sets[0][0]
        key = self.setting.key(f"{self.hazards[k].origins[j]}_{name}", "smooth")
        labels = tuple(self._label(uses, sets) for uses in sets)
        # Among those at risk, and times whatever the smooth is multiplied by.
        size = math.hypot(*(1 / self.setting.unit(uses) for uses in sets))
        return SmoothBlock(
            **layout(f"bends_{key}", f"bend_{key}", labels, "smooth", self._slots(sets)),
            **self.setting.scale(f"smooth_sd_{key}", "smooth_sd", users),
            sd=np.empty(0),
            unit=np.array([1 / size]),
            is_default=not self.setting.choice.is_stated("smooth_sd", self.setting.of(users)),
        )

    def _linked(self, kind: type[LinkedBlock], uses: list[Use]) -> PriorBlock:
        hazards = [self.hazards[k] for k, _ in uses]
        key = self.setting.key(hazards[0].terms[uses[0][1]], kind.option)
        labels, slots = tuple(h.name for h in hazards), self._slots([[use] for use in uses])
        return kind(
            **layout(f"{kind.option}_{key}", f"transition_{key}", labels, "coefficient", slots),
            **self.setting.scale(f"{kind.scale_key}_{key}", kind.scale_key, [k for k, _ in uses]),
            **self._linked_level(uses),
            weights=np.ones(len(uses)),
        )

    def _time_varying(self, use: Use) -> PriorBlock:
        k, j = use
        hazard, term = self.hazards[k], self.hazards[k].terms[j]
        if len(hazard.effect_cuts) == 0 or (hazard.entry_time and term == EntryTime.label):
            raise ModelError(
                f'time_varying= cannot apply to "{term}" of {hazard.name}: it needs a '
                "covariate, and events in at least two pieces of effect_cuts=."
            )
        key = self.setting.key(f"{term}_{hazard.name}", "effect")
        labels, slots = (
            piece_labels(hazard.effect_cuts),
            in_order([k], hazard.coefficient_slots[:, j]),
        )
        table = piece_table(hazard.effect_cuts, [self.rows[k]])
        return RandomWalk(
            **layout(f"effect_{key}", f"epoch_{key}", labels, "coefficient", slots),
            **self.setting.scale(f"sigma_effect_{key}", "effect_step_size", [k]),
            **self._linked_level([use]),
            weights=table["events"].to_numpy() + 0.5,
            step_variance=effect_steps(table),
            floor_share=WALK_FLOOR_SHARE,
        )

    def _linked_level(self, uses: Sequence[Use]) -> dict[str, Any]:
        prior = self._prior(uses)
        if isinstance(prior, Coded) and not is_function(prior.code):
            return prior._level(self.setting.unit(uses))
        return level_fields(*self._moments(uses), self.setting.unit(uses))

    def _normal(
        self, fields: dict[str, Any], sets: Sequence[list[Use]], unit: Floats
    ) -> PriorBlock:
        """Coefficients with normal priors, of which the default ones may be correlated."""
        (mean, sd), root = np.transpose([self._moments(uses) for uses in sets]), np.eye(len(sets))
        leading = [self._leading(uses) for uses in sets]
        for k in {k for k, _ in leading}:
            elements = [element for element, use in enumerate(leading) if use[0] == k]
            _, own = self._default(k).marginal([leading[element][1] for element in elements])
            root[np.ix_(elements, elements)] = own / np.linalg.norm(own, axis=1, keepdims=True)
        is_default = [self._prior(uses) is None for uses in sets]
        for element, (k, j) in enumerate(leading):
            if is_default[element]:
                unit[element] = self._default(k).sd[j] / DEFAULT_COEFFICIENT_SD
        block = NormalBlock(mean=mean, sd=sd, unit=unit, is_default=tuple(is_default), **fields)
        return replace(block, correlation_root=root) if np.tril(root, -1).any() else block

    def _moments(self, uses: Sequence[Use]) -> tuple[float, float]:
        """The prior mean and sd of one coefficient, or of the mean of linked ones."""
        if (prior := self._prior(uses)) is not None:
            if moments := prior._moments(self.setting.unit(uses)):
                return moments
            kind = "function as a" if isinstance(prior, Coded) else type(prior).__name__
            raise ModelError(
                f"A {kind} prior cannot be combined with {_STRUCTURES} on the same term. Give "
                f'"{self.hazards[uses[0][0]].terms[uses[0][1]]}" a Normal or HazardRatio prior, '
                "or a PyMC distribution."
            )
        k, j = self._leading(uses)
        mean, root = self._default(k).marginal([j])
        return float(mean[0]), float(root[0, 0])

    def _leading(self, uses: Sequence[Use]) -> Use:
        """Of the transitions that share a coefficient, the one with most events sets its scale."""
        return max(uses, key=lambda use: self.rows[use[0]].event.sum())

    def _default(self, k: int) -> CoefficientPrior:
        if k not in self._defaults:
            given = {j: self._prior([(k, j)]) for j in range(len(self.hazards[k].terms))}
            stated = {
                j: _normal_moments(p, self.setting.unit([(k, j)])) for j, p in given.items() if p
            }
            hazard, rows = self.hazards[k], self.rows[k]
            stated |= dict.fromkeys(hazard.design.bends)
            self._defaults[k] = coefficient_prior(hazard, rows, self.setting.observed, stated)
        return self._defaults[k]

    def _prior(self, uses: Sequence[Use]) -> Prior | None:
        return self.setting.choice.coefficient([(self.hazards[k], j) for k, j in uses])

    def _label(self, uses: list[Use], sets: Sequence[list[Use]]) -> str:
        terms = [self.hazards[k].terms[j] for k, j in (each[0] for each in (uses, *sets))]
        where = ", ".join(self.hazards[k].name for k, _ in uses)
        return terms[0] if terms.count(terms[0]) == 2 else f"{terms[0]} ({where})"

    def _slots(self, sets: Sequence[list[Use]]) -> Ints:
        return np.array(
            [
                (element, k, slot)
                for element, uses in enumerate(sets)
                for k, j in uses
                for slot in self.hazards[k].coefficient_slots[:, j]
            ]
        )


def _normal_moments(prior: Prior | None, unit: float = 1.0) -> tuple[float, float] | None:
    moments = prior._moments(unit) if prior else None
    return moments if moments and math.isfinite(moments[1]) else None
