"""Define the model's parameters, with their priors, and the slots that each one fills."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from bayesms.errors import ModelError
from bayesms.likelihood.observed import (
    Observed,
    Rows,
    event_totals,
    on_duration_clock,
    piece_table,
    rows_at_risk,
)
from bayesms.numerics.arrays import Floats, Ints
from bayesms.process.hazard import Hazard
from bayesms.process.options import ModelOptions, Use
from bayesms.process.priors import (
    LINKS,
    CodedBlock,
    FlatBlock,
    LinkedBlock,
    MortalityRatio,
    NormalBlock,
    Prior,
    PriorBlock,
    RandomEffectBlock,
    RandomSlopeBlock,
    RandomWalk,
    SmoothBlock,
    StrataBlock,
    TailWalk,
)
from bayesms.process.priors.code import Code, is_function
from bayesms.process.priors.coded import PIECE_COLUMNS, Coded
from bayesms.process.priors.normal import DEFAULT_COEFFICIENT_SD
from bayesms.process.terms import EntryTime
from bayesms.specify.background_choice import ratio_priors
from bayesms.specify.coefficient_prior import CoefficientPrior, coefficient_prior
from bayesms.specify.cuts import piece_labels
from bayesms.specify.prior_choice import DEFAULT_LEVEL_SD, PriorChoice
from bayesms.specify.strata_periods import Cells
from bayesms.specify.tails import PIECES_PER_DOUBLING
from bayesms.specify.walk import baseline_steps, effect_steps

# Centring random effects costs their number squared at every step, and helps only large groups.
_MOST_CENTRED_GROUPS = 400
_CENTRING_COST_PER_EVENT = 25
# The second baseline of clock="both" is a ratio around 1: the first carries the level.
_DURATION_LEVEL_SD = 1e-3
# One scale serves a whole baseline. Without a floor, a long flat stretch would drive it to zero,
# and the walk would then erase a short burst elsewhere.
_FLOOR_SHARE = 0.5
_STRUCTURES = " or ".join(f"{option}=" for option in (*LINKS, "time_varying"))


def baseline_families(hazards: Sequence[Hazard]) -> list[list[int]]:
    """Each transition with a baseline of its own, followed by those proportional to it."""
    return [
        [k, *(j for j, other in enumerate(hazards) if other.reference == hazard.name)]
        for k, hazard in enumerate(hazards)
        if hazard.reference is None
    ]


def define_blocks(
    hazards: Sequence[Hazard], observed: Observed, options: ModelOptions
) -> tuple[PriorBlock, ...]:
    maker = _Maker(hazards, observed, PriorChoice(options.priors, hazards))
    names, varying = [hazard.name for hazard in hazards], options.varying(hazards)
    special = Counter([*varying, *(use for uses in options.linked(None, hazards) for use in uses)])
    for k, j in (use for use, count in special.items() if count > 1):
        raise ModelError(
            f'"{hazards[k].terms[j]}" of {names[k]} is named more than once in shared=, '
            f"{_STRUCTURES}. A coefficient can be only one of these."
        )

    blocks: list[PriorBlock] = []
    for family in (own for own in baseline_families(hazards) if hazards[own[0]].is_modelled):
        blocks += maker.baselines(family, options.each("baseline", names)[names[family[0]]])
    for k, hazard in enumerate(hazards):
        own = [[(k, j)] for j in range(len(hazard.terms)) if (k, j) not in special]
        blocks += maker.coefficients(hazard.name, own)
    blocks += maker.coefficients("shared", options.linked("shared", hazards))
    for option, kind in LINKS.items():
        blocks += (maker.linked(kind, uses) for uses in options.linked(option, hazards))
    blocks += map(maker.time_varying, varying)
    blocks += (maker.random_effect(*effect) for effect in options.random_effect_sets(names))
    blocks += (maker.random_slope(*slope) for slope in options.random_slope_sets(hazards))
    blocks += starmap(maker.mortality_ratio, ratio_priors(options, observed.data).items())
    maker.choice.check_all_used()
    return tuple(blocks)


class _Maker:
    def __init__(self, hazards: Sequence[Hazard], observed: Observed, choice: PriorChoice) -> None:
        self.hazards, self.observed, self.choice = hazards, observed, choice
        self.rows = [rows_at_risk(hazard, observed) for hazard in hazards]
        self.events = [event_totals(*pair) for pair in zip(hazards, self.rows, strict=True)]
        self._taken: set[str] = set()
        self._defaults: dict[int, CoefficientPrior] = {}

    def baselines(self, family: list[int], form: str) -> Iterator[PriorBlock]:
        hazards, leader = [self.hazards[k] for k in family], self.hazards[family[0]]
        rows, key = [self.rows[k] for k in family], self._key(leader.name)
        rate, share = self._overall_rate_and_share(family[0])
        labels, uses = piece_labels(leader.cuts), _whole(family, leader.baseline_slots)
        layout = _layout(f"log_hazard_{key}", f"piece_{key}", labels, "baseline", uses)
        level = None if isinstance(form, Code) else self.choice.coded("level", hazards)
        if form == "random_walk" and len(labels) > 1:
            layout |= self._scale(f"sigma_{key}", "step_size", hazards)
            layout |= level._level() if level else _level(*self.choice.level(hazards, rate, share))
            yield _baseline_walk(layout, leader.cuts, rows)
        elif level or isinstance(form, Code):
            if level:
                level._level()  # refuses what is no distribution of one number
            layout |= {"guess": math.log(rate), "sd": np.full(len(labels), DEFAULT_LEVEL_SD)}
            code, pieces = level.code if level else form, _finite_pieces(leader.cuts, rows)
            block = CodedBlock(code=code, pieces=pieces, **layout)
            yield block.tried(f"the baseline of {leader.name}")
        else:
            mean, sd = self.choice.level(hazards, rate, share)
            ones, kind = np.ones(len(labels)), FlatBlock if math.isinf(sd) else NormalBlock
            yield kind(mean=mean * ones, sd=sd * ones, unit=ones, **layout)
        if len(leader.strata_slots) > 1:
            flat = not isinstance(form, Code) and math.isinf(self.choice.level(hazards, 1, 1)[1])
            yield self._strata(family, key, form != "independent", flat)
        if len(leader.duration_cuts):
            labels, uses = piece_labels(leader.duration_cuts), _whole(family, leader.duration_slots)
            layout = _layout(
                f"log_duration_ratio_{key}", f"duration_{key}", labels, "duration", uses
            )
            layout |= self._scale(f"sigma_duration_{key}", "step_size", hazards)
            rows = [on_duration_clock(own, self.observed) for own in rows]
            yield _baseline_walk(
                layout | _level(0.0, _DURATION_LEVEL_SD), leader.duration_cuts, rows
            )
        if size := len(leader.tail_cuts):
            labels, uses = piece_labels(leader.tail_cuts)[1:], _whole(family, leader.tail_slots)
            yield TailWalk(
                **_layout(f"log_tail_ratio_{key}", f"tail_{key}", labels, "tail", uses),
                **self._scale(f"sigma_tail_{key}", "tail_step_size", hazards),
                sd=np.empty(0),
                # A piece has the walk's value at its middle.
                step_variance=np.append(0.5, np.ones(size - 1)) / PIECES_PER_DOUBLING,
            )

    def mortality_ratio(self, k: int, moments: tuple[float, float]) -> PriorBlock:
        key, uses = (
            self._key(self.hazards[k].name, "ratio"),
            _whole([k], self.hazards[k].ratio_slots),
        )
        layout = _layout(
            f"log_mortality_ratio_{key}", f"background_{key}", ("ratio",), "ratio", uses
        )
        return MortalityRatio(**layout, **_level(*moments))

    def coefficients(self, name: str, elements: Sequence[list[Use]]) -> Iterator[PriorBlock]:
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
            key = self._key(name + entry, "beta")
            unit = np.array([self._unit(uses) for uses in sets])
            labels = tuple(self._label(uses, sets) for uses in sets)
            layout = _layout(f"beta_{key}", f"term_{key}", labels, "coefficient", self._slots(sets))
            yield prior._block(key, unit, **layout) if prior else self._normal(layout, sets, unit)
        yield from (self._smooth(name, sets) for sets in by_smooth.values())

    def _smooth(self, name: str, sets: Sequence[list[Use]]) -> PriorBlock:
        hazards, (k, j) = [self.hazards[k] for k, _ in sets[0]], sets[0][0]
        key = self._key(f"{self.hazards[k].origins[j]}_{name}", "smooth")
        labels = tuple(self._label(uses, sets) for uses in sets)
        # Among those at risk, and times whatever the smooth is multiplied by.
        size = math.hypot(*(1 / self._unit(uses) for uses in sets))
        return SmoothBlock(
            **_layout(f"bends_{key}", f"bend_{key}", labels, "smooth", self._slots(sets)),
            **self._scale(f"smooth_sd_{key}", "smooth_sd", hazards),
            sd=np.empty(0),
            unit=np.array([1 / size]),
            is_default=not self.choice.is_stated("smooth_sd", hazards),
        )

    def linked(self, kind: type[LinkedBlock], uses: list[Use]) -> PriorBlock:
        hazards = [self.hazards[k] for k, _ in uses]
        key = self._key(hazards[0].terms[uses[0][1]], kind.option)
        labels, slots = tuple(h.name for h in hazards), self._slots([[use] for use in uses])
        return kind(
            **_layout(f"{kind.option}_{key}", f"transition_{key}", labels, "coefficient", slots),
            **self._scale(f"{kind.scale_key}_{key}", kind.scale_key, hazards),
            **self._linked_level(uses),
            weights=np.ones(len(uses)),
        )

    def time_varying(self, use: Use) -> PriorBlock:
        k, j = use
        hazard, term = self.hazards[k], self.hazards[k].terms[j]
        if len(hazard.effect_cuts) == 0 or (hazard.entry_time and term == EntryTime.label):
            raise ModelError(
                f'time_varying= cannot apply to "{term}" of {hazard.name}: it needs a '
                "covariate, and events in at least two pieces of effect_cuts=."
            )
        key = self._key(f"{term}_{hazard.name}", "effect")
        labels, slots = (
            piece_labels(hazard.effect_cuts),
            _whole([k], hazard.coefficient_slots[:, j]),
        )
        table = piece_table(hazard.effect_cuts, [self.rows[k]])
        return RandomWalk(
            **_layout(f"effect_{key}", f"epoch_{key}", labels, "coefficient", slots),
            **self._scale(f"sigma_effect_{key}", "effect_step_size", [hazard]),
            **self._linked_level([use]),
            weights=table["events"].to_numpy() + 0.5,
            step_variance=effect_steps(table),
            floor_share=_FLOOR_SHARE,
        )

    def random_effect(self, column: str, users: list[int]) -> PriorBlock:
        hazards = [self.hazards[k] for k in users]
        key = self._key(f"{column}_{'+'.join(hazard.name for hazard in hazards)}", "random")
        labels = hazards[0].groups[column]
        uses = np.vstack([_whole([k], self.hazards[k].group_slots(column)) for k in users])
        layout = _layout(f"random_{key}", f"group_{key}", labels, "groups", uses)
        if prior := self.choice.coded("groups", hazards, column):
            return CodedBlock(code=prior.code, sd=np.empty(0), **layout).tried(f'"{column}"')
        events = sum(self.events[k][self.hazards[k].group_slots(column)] for k in users)
        tied = {name for h in self.hazards if h.reference for name in (h.name, h.reference)}
        affordable = min(_MOST_CENTRED_GROUPS, np.sqrt(_CENTRING_COST_PER_EVENT * np.sum(events)))
        # Centring one of two proportional baselines would change the ratio between them.
        centred = len(labels) <= affordable and not tied & {h.name for h in hazards}
        return RandomEffectBlock(
            **layout,
            **self._scale(f"group_sd_{key}", "group_sd", hazards),
            sd=np.empty(0),
            weights=np.add(events, 0.5) if centred else np.empty(0),
        )

    def random_slope(self, column: str, uses: list[Use]) -> PriorBlock:
        hazards = [self.hazards[k] for k, _ in uses]
        term, where = hazards[0].terms[uses[0][1]], "+".join(hazard.name for hazard in hazards)
        key, labels = self._key(f"{term}_{column}_{where}", "slope"), hazards[0].groups[column]
        slots = [_whole([k], self.hazards[k].group_slots(f"{term} | {column}")) for k, _ in uses]
        scale = self._scale(f"slope_sd_{key}", "slope_sd", hazards)
        if "scale_code" not in scale:  # a PyMC distribution is per unit as recorded
            scale["scale_sd"] *= self._unit(uses)
        return RandomSlopeBlock(
            **_layout(f"slope_{key}", f"slope_group_{key}", labels, "groups", np.vstack(slots)),
            **scale,
            sd=np.empty(0),
            weights=np.empty(0),
        )

    def _strata(self, family: list[int], key: str, smoothed: bool, flat: bool) -> PriorBlock:
        hazards, leader = [self.hazards[k] for k in family], self.hazards[family[0]]
        strata = leader.strata
        assert strata is not None
        cells = Cells.of(strata, leader.cuts, [self.rows[k] for k in family], self.observed)
        cells = cells.merged(np.searchsorted(leader.cuts, strata.cuts) + 1)
        if flat and not (cells.events.sum(axis=1) if smoothed else cells.events).all():
            raise ModelError(
                f"The level of {leader.name} has a flat prior, but a stratum lacks events, so the "
                "posterior is improper. Use a proper prior, or fewer strata or pieces."
            )
        periods = piece_labels(leader.strata_cuts)
        labels = tuple(f"{name}, {period}" for name in strata.names for period in periods)
        uses = np.vstack([_whole([k], self.hazards[k].strata_slots.ravel()) for k in family])
        layout = _layout(f"log_strata_ratio_{key}", f"stratum_{key}", labels, "strata", uses)
        if smoothed and strata.cuts:
            layout |= self._scale(f"sigma_strata_{key}", "strata_step_size", hazards)
        sd = np.array([math.inf if flat else DEFAULT_LEVEL_SD])
        return StrataBlock(sd=sd, **layout, **cells.prior())

    def _scale(self, name: str, part: str, hazards: Sequence[Hazard]) -> dict[str, Any]:
        return {"scale": name} | self.choice.scale(part, hazards)

    def _linked_level(self, uses: Sequence[Use]) -> dict[str, Any]:
        prior = self._prior(uses)
        if isinstance(prior, Coded) and not is_function(prior.code):
            return prior._level(self._unit(uses))
        return _level(*self._moments(uses), self._unit(uses))

    def _overall_rate_and_share(self, k: int) -> tuple[float, float]:
        stays, rows = self.observed.stays, self.rows[k]
        # A state that nobody is in borrows its scale of time from the whole study.
        exposure = np.sum((rows.exit - rows.entry) * rows.weight) or np.mean(
            stays.exit - stays.entry
        )
        rivals = [j for j, h in enumerate(self.hazards) if h.source == self.hazards[k].source]
        events = {j: float(self.rows[j].weight @ self.rows[j].event) + 0.5 for j in rivals}
        return events[k] / exposure, events[k] / sum(events.values())

    def _key(self, name: str, family: str = "") -> str:
        """A name that netCDF accepts, and that no other variable of its family has."""
        key = stem = re.sub(r"[/\x00-\x1f]|:$|::", "_", name)
        for number in range(2, 10**6):
            if family + key not in self._taken:
                break
            key = f"{stem}_{number}"
        self._taken.add(family + key)
        return key

    def _normal(
        self, layout: dict[str, Any], sets: Sequence[list[Use]], unit: Floats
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
        block = NormalBlock(mean=mean, sd=sd, unit=unit, is_default=tuple(is_default), **layout)
        return replace(block, correlation_root=root) if np.tril(root, -1).any() else block

    def _moments(self, uses: Sequence[Use]) -> tuple[float, float]:
        """The prior mean and sd of one coefficient, or of the mean of linked ones."""
        if (prior := self._prior(uses)) is not None:
            if moments := prior._moments(self._unit(uses)):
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
            stated = {j: _normal_moments(p, self._unit([(k, j)])) for j, p in given.items() if p}
            hazard, rows = self.hazards[k], self.rows[k]
            stated |= dict.fromkeys(hazard.design.bends)
            self._defaults[k] = coefficient_prior(hazard, rows, self.observed, stated)
        return self._defaults[k]

    def _prior(self, uses: Sequence[Use]) -> Prior | None:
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


def _normal_moments(prior: Prior | None, unit: float = 1.0) -> tuple[float, float] | None:
    moments = prior._moments(unit) if prior else None
    return moments if moments and math.isfinite(moments[1]) else None


def _layout(name: str, dim: str, labels: tuple[str, ...], role: str, uses: Ints) -> dict[str, Any]:
    return {"name": name, "dim": dim, "labels": labels, "role": role, "uses": uses}


def _level(mean: float, sd: float, unit: float = 1.0) -> dict[str, Any]:
    return {"mean": np.array([mean]), "sd": np.array([sd]), "unit": np.array([unit])}


def _finite_pieces(cuts: Floats, rows: Sequence[Rows]) -> Floats:
    """The table that a baseline's function gets. Its last piece ends with the follow-up."""
    table = piece_table(cuts, rows)
    start, end = table["left"].iloc[-1], max(own.exit.max(initial=0) for own in rows)
    table["right"] = np.append(cuts, end if end > start else 2 * start or 1.0)
    table["middle"] = (table["left"] + table["right"]) / 2
    return table[PIECE_COLUMNS].to_numpy(float)


def _baseline_walk(fields: dict[str, Any], cuts: Floats, rows: Sequence[Rows]) -> RandomWalk:
    table = piece_table(cuts, rows)
    last_exit = max(own.exit.max(initial=0) for own in rows)
    first_entry = min(own.entry.min(initial=last_exit) for own in rows)
    variance, trends = baseline_steps(table, first_entry, last_exit)
    weights = table["events"].to_numpy() + 0.5
    return RandomWalk(
        weights=weights, step_variance=variance, trends=trends, floor_share=_FLOOR_SHARE, **fields
    )
