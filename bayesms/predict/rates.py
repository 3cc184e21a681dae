"""Draws of every transition's hazard, in the layouts that the kernels take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from bayesms.data.argument_checks import checked_count
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.paths import PathHazards
from bayesms.predict.population import Population
from bayesms.predict.profiles import NEW_GROUP, Profiles, random_effects
from bayesms.process.hazard import Hazard, linear_predictor
from bayesms.specify.specification import Specification

# Wide priors reach hazards that overflow. At exp(150) a transition is instant in any unit.
_LARGEST_LOG = 150.0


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
    largest_sd: Floats  # (random effect, fitted transition): over all the draws of the fit
    factors: Floats  # by which each transition's hazard is multiplied
    chains: int
    draw_numbers: Ints  # within each chain
    states: int
    origin: float  # the earliest entry

    @classmethod
    def of(cls, posterior: Posterior, draws: int | None = None) -> "Rates":
        """All draws, or about `draws` in total, evenly spaced within every chain."""
        spec, (chains, length) = posterior.spec, posterior.shape
        kept = np.arange(length)
        if draws is not None:
            each = min(-(-checked_count(draws, "draws") // chains), length)
            kept = np.arange(each) * length // each
        effects = random_effects(spec)
        group_sd = np.array([posterior.flat(str(variable.scale)) for variable, _ in effects])
        group_sd = group_sd.reshape(-1, chains * length).T
        new_group = _own_generator(posterior).standard_normal(group_sd.shape)
        identity = (np.arange(chains)[:, None] * 2**32 + np.arange(length)).ravel()
        largest = np.zeros((len(effects), len(spec.hazards)))
        for own, sd, (variable, _) in zip(largest, group_sd.T, effects, strict=True):
            own[list(variable.transitions)] = sd.max()
        by_draw = posterior.slots, group_sd, new_group, identity
        factors, data = np.ones(len(spec.hazards)), Population(spec).data
        rates = cls(spec, *by_draw, largest, factors, chains, kept, len(data.states), data.start)
        return rates.take((np.arange(chains)[:, None] * length + kept).ravel())

    def __len__(self) -> int:
        return len(self.slots)

    def take(self, draws: Ints | slice) -> "Rates":
        names = "slots", "group_sd", "new_group", "identity"
        parts: dict[str, Any] = {name: getattr(self, name)[draws] for name in names}
        return replace(self, **parts)

    def scaled(self, factors: Floats) -> "Rates":
        """The same draws with each transition's hazard multiplied; 0 removes the transition."""
        return replace(self, factors=self.factors * factors)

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
        return replace(self, spec=spec, slots=slots, factors=self.factors[origins], states=states)

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the hazards alone, without the subjects."""
        absent: dict[str, Any] = {"likelihood": None, "options": None}
        return vars(self) | {"spec": replace(self.spec, **absent)}

    @property
    def population(self) -> Population:
        return Population(self.spec)

    @property
    def edges(self) -> Ints:
        return np.array([(h.source, h.target) for h in self.spec.hazards], dtype=np.int64)

    def features(self, integrals: bool) -> int:
        """How many a `Projection` has."""
        return 2 * self.states + len(self.factors) if integrals else self.states

    def is_markov_from(self, state: int) -> bool:
        """Whether leaving `state` does not depend on when it was entered."""
        return all(hazard.is_markov for hazard in self.spec.hazards if hazard.source == state)

    def own_slots(self, k: int) -> Floats:
        return self.slots[:, self.spec.model.first_slot[k] : self.spec.model.first_slot[k + 1]]

    def forward(self, breaks: Floats, only: Ints | None = None) -> Clock:
        """The parts of the hazards that follow the study's clock. Covariates change at `breaks`.

        With `only` some transitions, the cuts of the others are left out too.
        """
        chosen = self._hazards(only)
        cuts, columns = self.forward_cuts(breaks, only), []
        left = np.append(-np.inf, cuts)
        rate = np.ones((len(self), len(left), len(chosen)))
        periods = np.array([len(hazard.effect_cuts) + 1 for hazard in self.spec.hazards])
        first = (np.cumsum(periods) - periods) * (len(breaks) + 1)
        for index, (k, hazard) in enumerate(chosen):
            columns.append(first[k] + piece_after(breaks, left) * periods[k])
            if hazard.clock != "reset":
                own = _exp(self.own_slots(k)[:, hazard.baseline_slots])
                rate[:, :, index] = own[:, piece_after(hazard.cuts, left)]
                columns[index] += piece_after(hazard.effect_cuts, left)
        rate *= self.factors[[k for k, _ in chosen]]
        return Clock(cuts, rate, np.array(columns, dtype=np.int64).reshape(-1, len(left)).T)

    def forward_cuts(self, breaks: Floats, only: Ints | None = None) -> Floats:
        hazards = [hazard for _, hazard in self._hazards(only) if hazard.clock != "reset"]
        return np.unique(np.hstack([breaks, *(np.append(h.cuts, h.effect_cuts) for h in hazards)]))

    def duration(self, only: Ints | None = None) -> Clock:
        """The parts that follow the time since entering the state. Columns add to `forward`'s."""
        chosen = self._hazards(only)
        own_cuts = (
            np.append(h.cuts, h.effect_cuts) if h.clock == "reset" else h.duration_cuts
            for _, h in chosen
        )
        cuts = reduce(np.union1d, own_cuts, np.empty(0))
        left = np.append(-np.inf, cuts)
        log_rate = np.zeros((len(self), len(left), len(chosen)))
        column = np.zeros(log_rate.shape[1:], dtype=np.int64)
        for index, (k, hazard) in enumerate(chosen):
            if hazard.clock == "reset":
                log_rate[:, :, index] = self.own_slots(k)[:, piece_after(hazard.cuts, left)]
                column[:, index] = piece_after(hazard.effect_cuts, left)
            elif hazard.clock == "both":
                slots = hazard.duration_slots[piece_after(hazard.duration_cuts, left)]
                log_rate[:, :, index] = self.own_slots(k)[:, slots]
        return Clock(cuts, _exp(log_rate), column)

    def _hazards(self, only: Ints | None) -> list[tuple[int, Hazard]]:
        return [(k, h) for k, h in enumerate(self.spec.hazards) if only is None or k in only]

    def risk(self, profiles: Profiles) -> Floats:
        """Relative risks (draw, column, profile): a column per transition, phase and period."""
        effects, blocks = random_effects(self.spec), []
        for k, hazard in enumerate(self.spec.hazards):
            slots = self.own_slots(k)
            levels = (
                self._group_effect(index, slots[:, hazard.group_slots(column)], profiles)
                for index, (block, column) in enumerate(effects)
                if k in block.transitions
            )
            coefficients = slots[:, None, hazard.coefficient_slots]  # draw, phase, period, term
            log_risk = linear_predictor(
                coefficients, profiles.matrices[k], profiles.offsets[k][:, None], *levels
            )
            blocks.append(log_risk.reshape(len(self), -1, len(profiles)))
        return _exp(np.concatenate(blocks, axis=1))

    def mean_effect(self, k: int, profiles: Profiles) -> Floats:
        """By how much the unknown random effects raise a transition's mean hazard, in each draw."""
        acting = [k in variable.transitions for variable, _ in random_effects(self.spec)]
        variances = self.group_sd[:, profiles.unknown & np.array(acting, dtype=bool)] ** 2
        return _exp(variances.sum(axis=1) / 2)

    def entry_effects(self) -> tuple[Floats, Floats]:
        """The log hazard ratio (draw, transition) per unit of entry time, and its centre."""
        slope, centre = np.zeros((len(self), len(self.factors))), np.zeros(len(self.factors))
        for k, hazard in enumerate(self.spec.hazards):
            if hazard.entry_time:
                term = len(hazard.design.terms)
                slope[:, k] = self.own_slots(k)[:, hazard.coefficient_slots[0, term]]
                centre[k] = hazard.centre[term]
        return slope, centre

    def path_hazards(self, draw: int, profiles: Profiles) -> PathHazards:
        """One draw's hazards, for `numerics.paths`."""
        one = self.take(slice(draw, draw + 1))
        forward, duration = one.forward(profiles.breaks), one.duration()
        slope, centre = one.entry_effects()
        return PathHazards(
            self.edges,
            *(forward.cuts, forward.rate[0], forward.column),
            *(duration.cuts, duration.rate[0], duration.column),
            *(slope[0], centre, one.risk(profiles)[0]),
        )

    def _group_effect(self, index: int, known: Floats, profiles: Profiles) -> Floats:
        group = profiles.groups[index]
        standard = np.where(group == NEW_GROUP, self.new_group[:, [index]], profiles.latent[index])
        unseen = self.group_sd[:, [index]] * standard
        return np.where(group >= 0, known[:, np.maximum(group, 0)], unseen)[:, None, None]


def _own_generator(posterior: Posterior) -> np.random.Generator:
    """Stream 0, unless NumPy made the draws from it. Then a spawned one, which no seed gives."""
    taken = posterior.run.seed == 0 and posterior.run.method != "nuts"
    return np.random.default_rng(np.random.SeedSequence(0, spawn_key=(2**31,) * taken))


def _exp(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, _LARGEST_LOG, out=logs), out=logs)
