"""Define the model's parameters, with their priors, and the slots that each one fills."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesms.errors import ModelError
from bayesms.hazards import arguments, priors
from bayesms.hazards.arguments import Use
from bayesms.hazards.coefficient_prior import (
    DEFAULT_COEFFICIENT_SD,
    CoefficientPrior,
    coefficient_prior,
)
from bayesms.hazards.cuts import piece_labels
from bayesms.hazards.observed import Observed, Rows, event_totals, on_duration_clock, rows_at_risk
from bayesms.hazards.prior_choice import PriorChoice
from bayesms.hazards.specification import piece_table
from bayesms.hazards.structure import ENTRY_TIME, Form, Hazard, Variable
from bayesms.hazards.walk import baseline_steps, effect_steps
from bayesms.numerics.arrays import Floats, Ints

# Centring random effects costs their number squared at every step, and helps only large groups.
_MOST_CENTRED_GROUPS = 400
_CENTRING_COST_PER_EVENT = 25
# The second baseline of clock="both" is a ratio around 1: the first carries the level.
_DURATION_LEVEL_SD = 1e-3
# One scale serves a whole baseline. Without a floor, a long flat stretch would drive it to zero,
# and the walk would then erase a short burst elsewhere.
_FLOOR_SHARE = 0.5


def baseline_families(hazards: Sequence[Hazard]) -> list[list[int]]:
    """Each transition with a baseline of its own, followed by those proportional to it."""
    return [
        [k, *(j for j, other in enumerate(hazards) if other.reference == hazard.name)]
        for k, hazard in enumerate(hazards)
        if hazard.reference is None
    ]


def define_variables(
    hazards: Sequence[Hazard],
    observed: Observed,
    varying: Sequence[Use],
    effects: Sequence[tuple[str, list[int]]],
    given: Mapping[str, Any],
) -> tuple[Variable, ...]:
    maker = _Maker(hazards, observed, PriorChoice(given.get("priors"), hazards))
    names, forms = [hazard.name for hazard in hazards], ("random_walk", "independent")
    baselines = arguments.choice_per_transition(given.get("baseline"), names, "baseline", forms)
    shared = arguments.linked_terms(given.get("shared"), hazards, "shared")
    pooled = arguments.linked_terms(given.get("pooled"), hazards, "pooled")
    special = Counter([*varying, *(use for uses in (*shared, *pooled) for use in uses)])
    for k, j in (use for use, count in special.items() if count > 1):
        raise ModelError(
            f'"{hazards[k].terms[j]}" of {names[k]} is named more than once in shared=, pooled= '
            "and time_varying=. A coefficient can be only one of these."
        )

    variables: list[Variable] = []
    for family in baseline_families(hazards):
        variables += maker.baselines(family, walk=baselines[family[0]] == "random_walk")
    for k, hazard in enumerate(hazards):
        own = [[(k, j)] for j in range(len(hazard.terms)) if (k, j) not in special]
        variables += maker.coefficients(hazard.name, own)
    variables += maker.coefficients("shared", shared)
    variables += map(maker.pooled, pooled)
    variables += map(maker.time_varying, varying)
    variables += (maker.random_effect(column, members) for column, members in effects)
    maker.choice.check_all_used()
    return tuple(variables)


class _Maker:
    def __init__(self, hazards: Sequence[Hazard], observed: Observed, choice: PriorChoice) -> None:
        self.hazards, self.observed, self.choice = hazards, observed, choice
        self.rows = [rows_at_risk(hazard, observed) for hazard in hazards]
        self.events = [event_totals(*pair) for pair in zip(hazards, self.rows, strict=True)]
        self._taken: set[str] = set()
        self._defaults: dict[int, CoefficientPrior] = {}

    def baselines(self, family: list[int], walk: bool) -> Iterator[Variable]:
        members, leader = [self.hazards[k] for k in family], self.hazards[family[0]]
        rows = [self.rows[k] for k in family]
        mean, sd = self.choice.level(members, *self._crude_rate_and_share(family[0]))
        key, size = self._key(leader.name), len(leader.cuts) + 1
        uses = _whole(family, leader.baseline_slots)
        variable = Variable(
            f"log_hazard_{key}",
            f"piece_{key}",
            piece_labels(leader.cuts),
            "baseline",
            "normal",
            uses,
        )
        if walk and size > 1:
            scale = f"sigma_{key}", self.choice.scale("step_size", members)
            yield _baseline_walk(variable, leader.cuts, rows, (mean, sd), scale)
        else:
            yield _independent(variable, np.full(size, mean), np.full(size, sd), np.ones(size))
        if len(leader.duration_cuts):
            slots, labels = leader.duration_slots, piece_labels(leader.duration_cuts)
            names = f"log_duration_ratio_{key}", f"duration_{key}"
            variable = Variable(*names, labels, "duration", "walk", _whole(family, slots))
            rows = [on_duration_clock(own, self.observed) for own in rows]
            scale = f"sigma_duration_{key}", self.choice.scale("step_size", members)
            yield _baseline_walk(
                variable, leader.duration_cuts, rows, (0, _DURATION_LEVEL_SD), scale
            )

    def coefficients(self, name: str, elements: Sequence[list[Use]]) -> Iterator[Variable]:
        """One vector for each kind of prior among these coefficients."""
        by_kind: dict[Any, list[tuple[list[Use], priors.Prior | None]]] = {}
        for uses in elements:
            prior = self._prior(uses)
            kind = prior if isinstance(prior, priors.Flat | priors.Horseshoe) else None
            by_kind.setdefault(kind, []).append((uses, prior))
        for kind, members in by_kind.items():
            key, sets = self._key(name, "beta"), [uses for uses, _ in members]
            labels = tuple(self._label(uses, sets) for uses in sets)
            variable = Variable(
                f"beta_{key}", f"term_{key}", labels, "coefficient", "normal", self._slots(sets)
            )
            unit = np.array([self._unit(uses) for uses in sets])
            if isinstance(kind, priors.Horseshoe):
                yield replace(
                    _independent(variable, 0 * unit, kind.slab * unit, unit),
                    form="horseshoe",
                    scale=f"shrinkage_{key}",
                    scale_sd=kind.scale,
                )
            elif isinstance(kind, priors.Flat):
                yield _independent(variable, 0 * unit, np.inf * unit, unit)
            else:
                yield self._normal(variable, sets)

    def pooled(self, uses: list[Use]) -> Variable:
        members, unit = [self.hazards[k] for k, _ in uses], self._unit(uses)
        key = self._key(members[0].terms[uses[0][1]], "pooled")
        labels, slots = tuple(h.name for h in members), self._slots([[use] for use in uses])
        variable = Variable(
            f"pooled_{key}", f"transition_{key}", labels, "coefficient", "exchangeable", slots
        )
        scale = f"pooling_sd_{key}", self.choice.scale("pooling_sd", members)
        level = self._level(uses)
        return _linked(variable, "exchangeable", np.ones(len(uses)), level, unit, scale)

    def time_varying(self, use: Use) -> Variable:
        k, j = use
        hazard, rows, unit = self.hazards[k], self.rows[k], self._unit([use])
        if len(hazard.effect_cuts) == 0 or (hazard.entry_time and hazard.terms[j] == ENTRY_TIME):
            raise ModelError(
                f'time_varying= cannot apply to "{hazard.terms[j]}" of {hazard.name}: it needs a '
                "covariate, and events in at least two pieces of effect_cuts=."
            )
        key = self._key(f"{hazard.terms[j]}_{hazard.name}", "effect")
        labels, slots = (
            piece_labels(hazard.effect_cuts),
            _whole([k], hazard.coefficient_slots[:, j]),
        )
        variable = Variable(f"effect_{key}", f"epoch_{key}", labels, "coefficient", "walk", slots)
        table = piece_table(hazard.effect_cuts, [rows])
        weights, level = table["events"].to_numpy() + 0.5, self._level([use])
        scale = f"sigma_effect_{key}", self.choice.scale("effect_step_size", [hazard])
        walk = _linked(variable, "walk", weights, level, unit, scale)
        return replace(walk, step_variance=effect_steps(table), floor_share=_FLOOR_SHARE)

    def random_effect(self, column: str, members: list[int]) -> Variable:
        hazards = [self.hazards[k] for k in members]
        key = self._key(f"{column}_{'+'.join(hazard.name for hazard in hazards)}", "random")
        labels = tuple(hazards[0].groups[column])
        uses = np.vstack([_whole([k], self.hazards[k].group_slots(column)) for k in members])
        events = sum(self.events[k][self.hazards[k].group_slots(column)] for k in members)
        tied = {name for h in self.hazards if h.reference for name in (h.name, h.reference)}
        affordable = min(_MOST_CENTRED_GROUPS, np.sqrt(_CENTRING_COST_PER_EVENT * np.sum(events)))
        # Centring one of two proportional baselines would change the ratio between them.
        centred = len(labels) <= affordable and not tied & {h.name for h in hazards}
        return replace(
            Variable(f"random_{key}", f"group_{key}", labels, "groups", "groups", uses),
            weights=np.add(events, 0.5) if centred else np.empty(0),
            scale=f"group_sd_{key}",
            scale_sd=self.choice.scale("group_sd", hazards),
        )

    def _crude_rate_and_share(self, k: int) -> tuple[float, float]:
        stays, rows = self.observed.stays, self.rows[k]
        # A state that nobody is in borrows its scale of time from the whole study.
        exposure = np.sum(rows.exit - rows.entry) or np.mean(stays.exit - stays.entry)
        rivals = [j for j, h in enumerate(self.hazards) if h.source == self.hazards[k].source]
        events = rows.event.sum() + 0.5
        return events / exposure, events / sum(self.rows[j].event.sum() + 0.5 for j in rivals)

    def _key(self, name: str, family: str = "") -> str:
        """A name that netCDF accepts, and that no other variable of its family has."""
        key = stem = re.sub(r"[/\x00-\x1f]|:$|::", "_", name)
        for number in range(2, 10**6):
            if family + key not in self._taken:
                break
            key = f"{stem}_{number}"
        self._taken.add(family + key)
        return key

    def _normal(self, variable: Variable, sets: Sequence[list[Use]]) -> Variable:
        """Coefficients with normal priors, of which the default ones may be correlated."""
        mean, sd = np.transpose([self._level(uses) for uses in sets])
        unit, root = np.array([self._unit(uses) for uses in sets]), np.eye(len(sets))
        leading = [self._leading(uses) for uses in sets]
        for k in {k for k, _ in leading}:
            elements = [element for element, use in enumerate(leading) if use[0] == k]
            _, block = self._default(k).marginal([leading[element][1] for element in elements])
            root[np.ix_(elements, elements)] = block / np.linalg.norm(block, axis=1, keepdims=True)
        is_default = [self._prior(uses) is None for uses in sets]
        for element, (k, j) in enumerate(leading):
            if is_default[element]:
                unit[element] = self._default(k).sd[j] / DEFAULT_COEFFICIENT_SD
        variable = replace(_independent(variable, mean, sd, unit), is_default=is_default)
        return replace(variable, correlation_root=root) if np.tril(root, -1).any() else variable

    def _level(self, uses: Sequence[Use]) -> tuple[float, float]:
        """The prior mean and sd of one coefficient, or of the mean of linked ones."""
        if (prior := self._prior(uses)) is not None:
            return _moments(prior, self._unit(uses))
        k, j = self._leading(uses)
        mean, root = self._default(k).marginal([j])
        return float(mean[0]), float(root[0, 0])

    def _leading(self, uses: Sequence[Use]) -> Use:
        """Of the transitions that share a coefficient, the one with most events sets its scale."""
        return max(uses, key=lambda use: self.rows[use[0]].event.sum())

    def _default(self, k: int) -> CoefficientPrior:
        if k not in self._defaults:
            stated: dict[int, tuple[float, float] | None] = {}
            for j in range(len(self.hazards[k].terms)):
                prior = self._prior([(k, j)])
                if isinstance(prior, priors.Normal | priors.HazardRatio):
                    stated[j] = _moments(prior, self._unit([(k, j)]))
                elif prior is not None:
                    stated[j] = None
            hazard, rows = self.hazards[k], self.rows[k]
            self._defaults[k] = coefficient_prior(hazard, rows, self.observed, stated)
        return self._defaults[k]

    def _prior(self, uses: Sequence[Use]) -> priors.Prior | None:
        return self.choice.coefficient([(self.hazards[k], j) for k, j in uses])

    def _unit(self, uses: Sequence[Use]) -> float:
        return float(1 / np.mean([self.hazards[k].spread[j] for k, j in uses]))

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


def _whole(transitions: Sequence[int], slots: Ints) -> Ints:
    """The uses of a vector whose elements fill these slots of each transition, in order."""
    elements = np.arange(len(slots))
    return np.vstack([np.column_stack([elements, 0 * elements + k, slots]) for k in transitions])


def _moments(prior: priors.Prior, unit: float) -> tuple[float, float]:
    """The mean and sd of a coefficient per unit as recorded."""
    if isinstance(prior, priors.Flat):
        return 0.0, math.inf
    if not isinstance(prior, priors.Normal | priors.HazardRatio):
        raise ModelError(
            "A Horseshoe prior cannot be combined with pooled= or time_varying= on the same "
            "term. Give that term a Normal or HazardRatio prior."
        )
    mean, sd = (prior.mean, prior.sd) if isinstance(prior, priors.Normal) else prior._on_log_scale()
    factor = unit if prior.per == "sd" else 1 / prior.per
    return mean * factor, sd * factor


def _independent(variable: Variable, mean: Floats, sd: Floats, unit: Floats) -> Variable:
    form: Form = "normal" if np.isfinite(sd).all() else "flat"
    return replace(variable, form=form, mean=mean, sd=sd, unit=unit)


def _baseline_walk(
    variable: Variable,
    cuts: Floats,
    rows: Sequence[Rows],
    level: tuple[float, float],
    scale: tuple[str, float],
) -> Variable:
    table = piece_table(cuts, rows)
    last_exit = max(own.exit.max(initial=0) for own in rows)
    first_entry = min(own.entry.min(initial=last_exit) for own in rows)
    variance, trends = baseline_steps(table, first_entry, last_exit)
    walk = _linked(variable, "walk", table["events"].to_numpy() + 0.5, level, 1.0, scale)
    return replace(walk, step_variance=variance, trends=trends, floor_share=_FLOOR_SHARE)


def _linked(
    variable: Variable,
    form: Form,
    weights: Any,
    level: tuple[float, float],
    unit: float,
    scale: tuple[str, float],
) -> Variable:
    mean, sd, units = np.array(level[:1]), np.array(level[1:]), np.array([unit])
    variable = replace(variable, form=form, weights=weights, mean=mean, sd=sd, unit=units)
    return replace(variable, scale=scale[0], scale_sd=scale[1])
