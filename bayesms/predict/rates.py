"""Draws of every transition's hazard, in the layouts that the kernels take."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from bayesms.data.argument_checks import checked_count
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.paths import PathHazards
from bayesms.predict.population import Population
from bayesms.predict.profiles import NEW_GROUP, Profiles, random_effects
from bayesms.predict.trajectory import Trajectory
from bayesms.process.hazard import Hazard, linear_predictor
from bayesms.process.priors import PriorBlock
from bayesms.process.terms import Grouping
from bayesms.specify.specification import Specification

# Wide priors reach hazards that overflow. At exp(150) a transition is instant in any unit.
_LARGEST_LOG = 150.0
_RISKS_AT_ONCE = 100_000
_MIXING = 3**-0.5 - 0.5  # of the two halves of a step in which an effect wanes


@dataclass(frozen=True, eq=False)
class Clock:
    """Pieces of one clock, with each transition's rate and column of relative risk in them."""

    cuts: Floats
    rate: Floats  # (draw, piece, transition)
    column: Ints  # (piece, transition)


@dataclass(frozen=True, eq=False)
class Rates:
    """Some draws of the slots, with the chains end to end."""

    spec: Specification
    slots: Floats  # (draw, slot)
    group_sd: Floats  # (draw, random effect)
    new_group: Floats  # (draw, random effect): the standard normal effect of a `NewGroup`
    identity: Ints  # a number for each draw, the same whichever others are taken with it
    imputation: Ints  # of each draw
    largest_sd: Floats  # (random effect, fitted transition): over all the draws of the fit
    factors: Floats  # by which each transition's hazard is multiplied
    chains: int
    draw_numbers: Ints  # within each chain
    states: int
    origin: float  # the earliest entry
    # By transition, what multiplies its modelled part over time.
    trajectories: Mapping[int, Trajectory] = field(default_factory=dict)
    background: float = 1.0  # by which every background is multiplied
    years: int | None = None  # of the life table's rates, once the backgrounds are `apart`

    @classmethod
    def of(cls, posterior: Posterior, draws: int | None = None) -> "Rates":
        """All draws, or about `draws` in total, evenly spaced within every chain."""
        spec, (chains, length) = posterior.spec, posterior.shape
        kept, numbers = kept_draws(posterior, draws), posterior.dataset["draw"].to_numpy()
        effects = random_effects(spec)
        group_sd = np.array([_group_sd(posterior, variable) for variable, _ in effects])
        group_sd = group_sd.reshape(-1, chains * length).T
        new_group = _own_generator(posterior).standard_normal(group_sd.shape)
        identity = (np.arange(chains)[:, None] * 2**32 + numbers).ravel()
        largest = np.zeros((len(effects), len(spec.hazards)))
        for own, sd, (variable, _) in zip(largest, group_sd.T, effects, strict=True):
            for k in variable.transitions:
                own[k] = sd.max() * spec.model.grouping_of(variable).reach(spec.hazards[k])
        by_draw = (
            posterior.slots,
            group_sd,
            new_group,
            identity,
            np.tile(posterior.imputation_numbers, chains),
        )
        factors, data = np.ones(len(spec.hazards)), Population(spec).data
        rates = cls(spec, *by_draw, largest, factors, chains, kept, len(data.states), data.start)
        return rates.take((np.arange(chains)[:, None] * length + kept).ravel())

    def __len__(self) -> int:
        return len(self.slots)

    def take(self, draws: Ints | slice) -> "Rates":
        names = "slots", "group_sd", "new_group", "identity", "imputation"
        parts: dict[str, Any] = {name: getattr(self, name)[draws] for name in names}
        return replace(self, **parts)

    def scaled(self, factors: Floats) -> "Rates":
        """The same draws with each transition's hazard multiplied; 0 removes the transition."""
        return replace(self, factors=self.factors * factors)

    def as_fitted(self) -> "Rates":
        return replace(self, factors=np.ones(len(self.factors)), trajectories={}, background=1.0)

    def apart(self, until: float = np.inf) -> "Rates":
        """With each background as a flow of its own, beside the modelled part of its transition.

        Engines take these. What is by transition below is then by flow.
        """
        if (mortality := self.spec.model.mortality) is None or self.years is not None:
            return self
        split = replace(self, years=int(min(mortality.years, until / mortality.year)) + 1)
        factors = [
            self.factors[k] * (self.background if is_background else hazard.is_modelled)
            for k, hazard, is_background in split.flows()
        ]
        return replace(split, factors=np.array(factors))

    def flows(self, only: Ints | None = None) -> list[tuple[int, Hazard, bool]]:
        """The transition and hazard of each, and whether it is a background."""
        every = [
            (k, hazard, is_background)
            for k, hazard in enumerate(self.spec.hazards)
            for is_background in (False, True)[: 1 + bool(self.years and hazard.background)]
        ]
        return every if only is None else [every[flow] for flow in only]

    def rewired(self, wires: Sequence[tuple[int, int, int]]) -> "Rates":
        """With a transition for each (source, target, the transition whose hazard it has).

        The wires are sorted by source, and use every transition at least once.
        """
        spec, origins, blocks = self.spec, [k for _, _, k in wires], []
        for block in spec.model.blocks:
            use, copy = np.nonzero(block.uses[:, [1]] == origins)
            blocks.append(replace(block, uses=np.c_[block.uses[use, 0], copy, block.uses[use, 2]]))
        hazards = tuple(replace(spec.hazards[k], source=a, target=b) for a, b, k in wires)
        spec = replace(spec, model=replace(spec.model, hazards=hazards, blocks=tuple(blocks)))
        slots = np.hstack([self.own_slots(k) for k in origins])
        states = max(self.states, *(max(a, b) + 1 for a, b, _ in wires))
        own = {j: self.trajectories[k] for j, k in enumerate(origins) if k in self.trajectories}
        moved = replace(self, spec=spec, slots=slots, states=states, trajectories=own)
        return replace(moved, factors=self.factors[origins])

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the hazards alone, without the subjects."""
        absent: dict[str, Any] = {"likelihood": None, "options": None}
        return vars(self) | {"spec": replace(self.spec, **absent)}

    @property
    def population(self) -> Population:
        return Population(self.spec)

    @property
    def edges(self) -> Ints:
        return np.array([(h.source, h.target) for _, h, _ in self.flows()], dtype=np.int64)

    def features(self, integrals: bool) -> int:
        """How many a `Projection` has."""
        return 2 * self.states + len(self.factors) if integrals else self.states

    def is_markov_from(self, state: int) -> bool:
        """Whether leaving `state` does not depend on when it was entered."""
        return all(hazard.is_markov for hazard in self.spec.hazards if hazard.source == state)

    @property
    def idle(self) -> Flags:
        """Marks the recurrences that change no probability: no way out follows their clock."""
        hazards = [hazard for _, hazard, _ in self.flows()]
        timed = {h.source for h in hazards if h.source != h.target and not h.is_markov}
        return np.array([h.source == h.target and h.source not in timed for h in hazards])

    def without_idle(self) -> "Rates":
        return self.scaled(np.where(self.idle, 0.0, 1.0))

    def own_slots(self, k: int) -> Floats:
        return self.slots[:, self.spec.model.first_slot[k] : self.spec.model.first_slot[k + 1]]

    def forward(self, breaks: Floats, only: Ints | None = None) -> Clock:
        """The parts of the hazards that follow the study's clock. Covariates change at `breaks`.

        With `only` some transitions, the cuts of the others are left out too.
        """
        chosen = self.flows(only)
        cuts, columns = self.forward_cuts(breaks, only), []
        left = np.append(-np.inf, cuts)
        rate = np.ones((len(self), len(left), len(chosen)))
        periods = np.array([len(hazard.risk_cuts) + 1 for hazard in self.spec.hazards])
        first = np.cumsum([0, *periods]) * (len(breaks) + 1)
        for index, (k, hazard, is_background) in enumerate(chosen):
            slots = self.own_slots(k)
            if is_background and self.spec.model.mortality:
                columns.append(first[-1] + piece_after(self._anniversaries, left))
                rate[:, :, index] = hazard.ratio(slots)[:, None] / self.spec.model.mortality.year
            else:
                columns.append(first[k] + piece_after(breaks, left) * periods[k])
            if hazard.clock != "reset" and not is_background:
                rate[:, :, index] = _exp(_log_baseline(hazard, slots, left))
                columns[index] += piece_after(hazard.risk_cuts, left)
            if k in self.trajectories and is_background != hazard.is_modelled:
                rate[:, :, index] *= [self.trajectories[k]._after(time) for time in left]
        rate *= self.factors if only is None else self.factors[only]
        return Clock(cuts, rate, np.array(columns, dtype=np.int64).reshape(-1, len(left)).T)

    def forward_cuts(self, breaks: Floats, only: Ints | None = None) -> Floats:
        cuts: list[Any] = [breaks, *(own.times[1:] for own in self.trajectories.values())]
        for _, hazard, is_background in self.flows(only):
            if is_background or hazard.clock != "reset":
                cuts.append(self._anniversaries if is_background else _own_cuts(hazard))
        return np.unique(np.hstack(cuts))

    @property
    def _anniversaries(self) -> Floats:
        mortality = self.spec.model.mortality
        return np.arange(1, self.years or 1, dtype=float) * (mortality.year if mortality else 1.0)

    def duration(self, only: Ints | None = None) -> Clock:
        """The parts that follow the time since entering the state. Columns add to `forward`'s."""
        chosen = self.flows(only)
        modelled = [
            (i, k, h) for i, (k, h, is_background) in enumerate(chosen) if not is_background
        ]
        own_cuts = (_own_cuts(h) if h.clock == "reset" else h.duration_cuts for *_, h in modelled)
        cuts = reduce(np.union1d, own_cuts, np.empty(0))
        left = np.append(-np.inf, cuts)
        log_rate = np.zeros((len(self), len(left), len(chosen)))
        column = np.zeros(log_rate.shape[1:], dtype=np.int64)
        for index, k, hazard in modelled:
            if hazard.clock == "reset":
                log_rate[:, :, index] = _log_baseline(hazard, self.own_slots(k), left)
                column[:, index] = piece_after(hazard.risk_cuts, left)
            elif hazard.clock == "both":
                slots = hazard.duration_slots[piece_after(hazard.duration_cuts, left)]
                log_rate[:, :, index] = self.own_slots(k)[:, slots]
        return Clock(cuts, _exp(log_rate), column)

    def columns(self, profiles: Profiles) -> int:
        """How many `risk` has."""
        periods = sum(len(hazard.risk_cuts) + 1 for hazard in self.spec.hazards)
        return periods * (len(profiles.breaks) + 1) + (self.years or 0)

    def risk(self, profiles: Profiles, mean: bool = False) -> Floats:
        """Relative risks (draw, column, profile): a column per transition, phase and period.

        Those of a background follow: the life table's yearly rate in each year. With `mean`, they
        are averaged over the unknown random effects.
        """
        effects, blocks = random_effects(self.spec), []
        for k, hazard in enumerate(self.spec.hazards):
            slots = self.own_slots(k)
            levels = (
                self._group_effect(index, self.spec.model.grouping_of(block), k, profiles, mean)
                for index, (block, _) in enumerate(effects)
                if k in block.transitions
            )
            coefficients = slots[:, None, hazard.coefficient_slots]  # draw, phase, period, term
            log_risk = linear_predictor(
                coefficients, profiles.matrices[k], profiles.offsets[k][:, None], *levels
            )
            if fixed := hazard.fixed_levels:
                left = np.append(-np.inf, hazard.risk_cuts)
                log_risk = log_risk[:, :, piece_after(hazard.effect_cuts, left)]
                for (term, own), numbers in zip(fixed, profiles.levels[k], strict=True):
                    log_risk += term.log_ratios(slots[:, own], numbers, left)
            risk = _exp(log_risk)
            if profiles.partner is not None:
                risk = np.maximum(risk + _MIXING * (risk - risk[:, profiles.partner]), 0.0)
            blocks.append(risk.reshape(len(self), -1, len(profiles)))
        if self.years and (mortality := self.spec.model.mortality):
            yearly = mortality.year * mortality.rates(
                profiles.places, np.arange(self.years)[:, None]
            )
            blocks.append(np.broadcast_to(yearly, (len(self), *yearly.shape)))
        return np.concatenate(blocks, axis=1)

    def entry_effects(self) -> tuple[Floats, Floats]:
        """The log hazard ratio (draw, transition) per unit of entry time, and its centre."""
        slope, centre = np.zeros((len(self), len(self.factors))), np.zeros(len(self.factors))
        for flow, (k, hazard, is_background) in enumerate(self.flows()):
            if hazard.entry_time and not is_background:
                term = len(hazard.design.terms)
                slope[:, flow] = self.own_slots(k)[:, hazard.coefficient_slots[0, term]]
                centre[flow] = hazard.centre[term]
        return slope, centre

    def path_hazards(self, draw: int, profiles: Profiles) -> PathHazards:
        """One draw's hazards, for `numerics.paths`."""
        return next(self.take(slice(draw, draw + 1)).each_path_hazards(profiles))

    def each_path_hazards(self, profiles: Profiles) -> Iterator[PathHazards]:
        """Those of every draw in turn, laid out for several draws at a time."""
        every = self.apart()
        size = np.clip(_RISKS_AT_ONCE // max(every.columns(profiles) * len(profiles), 1), 1, 100)
        for first in range(0, len(self), size):
            some = every.take(slice(first, first + size))
            forward, duration = some.forward(profiles.breaks), some.duration()
            edges, (slope, centre) = some.edges, some.entry_effects()
            for draw, risk in enumerate(some.risk(profiles)):
                yield PathHazards(
                    edges,
                    *(forward.cuts, forward.rate[draw], forward.column),
                    *(duration.cuts, duration.rate[draw], duration.column),
                    *(slope[draw], centre, risk),
                )

    def _group_effect(
        self, index: int, term: Grouping, k: int, profiles: Profiles, mean: bool
    ) -> Floats:
        """On the log hazard, as (draw, phase or 1, 1, profile)."""
        hazard, group = self.spec.hazards[k], profiles.groups[index]
        value = term.multiplier(hazard, profiles.matrices[k][:, None])
        if mean and profiles.unknown[index]:
            return (self.group_sd[:, index, None, None, None] * value) ** 2 / 2
        standard = np.where(group == NEW_GROUP, self.new_group[:, [index]], profiles.latent[index])
        known = self.own_slots(k)[:, hazard.group_slots(term.title)[np.maximum(group, 0)]]
        effect = np.where(group >= 0, known, self.group_sd[:, [index]] * standard)
        return effect[:, None, None] * value


def _own_cuts(hazard: Hazard) -> Floats:
    return np.concatenate([hazard.cuts, hazard.effect_cuts, hazard.late_cuts])


def _log_baseline(hazard: Hazard, slots: Floats, left: Floats) -> Floats:
    """(draw, time), just after these times on the hazard's own clock."""
    logs = slots[:, piece_after(hazard.cuts, left)]
    return logs + hazard.tail(slots, left) if len(hazard.late_cuts) else logs


def kept_draws(posterior: Posterior, draws: int | None) -> Ints:
    """The places in each chain of about so many draws in total, evenly spaced."""
    chains, length = posterior.shape
    each = length if draws is None else min(-(-checked_count(draws, "draws") // chains), length)
    return np.arange(each) * length // each


def _group_sd(posterior: Posterior, block: PriorBlock) -> Floats:
    """Effects from a user's code have none, and `Profiles` refuses what would need it."""
    return posterior.flat(block.scale) if block.scale else np.zeros(len(posterior.slots))


def _own_generator(posterior: Posterior) -> np.random.Generator:
    """Stream 0, unless NumPy made the draws from it. Then a spawned one, which no seed gives."""
    taken = posterior.run.seed == 0 and posterior.run.method != "nuts"
    first = int(posterior.dataset["draw"][0])  # not 0 for the draws of a later imputation
    return np.random.default_rng(np.random.SeedSequence(first, spawn_key=(2**31,) * taken))


def _exp(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, _LARGEST_LOG, out=logs), out=logs)
