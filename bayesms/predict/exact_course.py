"""The course of a cohort in a Markov model: the product integral, in tasks of bounded size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesms.data.graph import reachable
from bayesms.inference.progress import progress_bar
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.executors import Executor, in_order
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.product_integral import plan_steps, propagate
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.predict.rewiring import without_subjects
from bayesms.predict.weights import Weights, for_draws

_PROFILES_PER_BLOCK = 4096
_VALUES_PER_BLOCK = 200_000
_RATES_PER_TASK = 1_500_000
_WEIGHTS_PER_TASK = 4_000_000
SUBMITTED_TASKS = 64  # each carries all the profiles to its worker
_SLOW_WORK = 5e9  # steps times transitions, from which on a progress bar is shown


class Selection(NamedTuple):
    """Those who are in `state` at the start, having lived under the fitted `rates` until then."""

    rates: Rates
    state: int


@dataclass(frozen=True, eq=False)
class Integral:
    """A job that splits by draws alone, so its result does not depend on who runs the parts."""

    rates: Rates
    profiles: Profiles
    weights: Weights | None
    state: int
    start: float
    times: Floats
    integrals: bool
    discount: float
    selection: Selection
    origin_shares: Weights | None  # given if the selection matters

    def run(self, executor: Executor | None = None) -> Floats:
        """(draw, time, feature, profile or 1)."""
        total, size = len(self.rates), self._draws_per_task()
        if executor is None:
            parts = [slice(first, first + size) for first in range(0, total, size)]
            pieces = on_all_cores(lambda draws: self.part(draws)._task(), parts)
        else:
            size *= -(-total // (size * SUBMITTED_TASKS))
            parts = [slice(first, first + size) for first in range(0, total, size)]
            pieces = self._submitted(executor, parts)
        result = np.empty((total, *self.shape))
        steps = total * len(self.profiles) * self._nodes * self._pieces
        slow = steps * len(self.rates.factors) > _SLOW_WORK
        with progress_bar("Predicting", len(parts), slow) as report:
            for done, (draws, piece) in enumerate(zip(parts, pieces, strict=True)):
                result[draws] = piece
                report(done + 1)
        return result

    @property
    def shape(self) -> tuple[int, int, int]:
        states = len(self.rates.spec.data.states)
        features = 2 * states + len(self.rates.factors) if self.integrals else states
        return len(self.times), features, len(self.profiles) if self.weights is None else 1

    @property
    def _pieces(self) -> int:
        return len(self.rates.forward_cuts(self.profiles.breaks)) + 1

    @property
    def _nodes(self) -> int:
        return len(self.profiles.quadrature(self.rates.largest_sd)[1])

    @property
    def _block(self) -> int:
        return min(len(self.profiles), max(_PROFILES_PER_BLOCK // self._nodes, 1))

    def _draws_per_task(self) -> int:
        times, features, _ = self.shape
        per_draw = self._block * self._nodes * features * (times if self.weights is None else 1)
        rates = (self._pieces + times) * len(self.rates.factors)
        most = min(_VALUES_PER_BLOCK // per_draw, _WEIGHTS_PER_TASK // len(self.profiles))
        most = min(most, _RATES_PER_TASK // rates)
        return int(np.clip(most, 1, 500))

    def part(self, draws: Ints | slice) -> "Integral":
        weights = None if self.weights is None else for_draws(self.weights, draws)
        selection = Selection(self.selection.rates.take(draws), self.selection.state)
        shares = None if self.origin_shares is None else for_draws(self.origin_shares, draws)
        part = replace(self, rates=self.rates.take(draws), weights=weights)
        return replace(part, selection=selection, origin_shares=shares)

    def _submitted(self, executor: Executor, parts: list[slice]) -> Iterator[Floats]:
        selection = Selection(without_subjects(self.selection.rates), self.selection.state)
        light = replace(self, rates=without_subjects(self.rates), selection=selection)
        return in_order(_run_in_turn, ((light.part(draws),) for draws in parts), executor)

    def _task(self) -> Floats:
        result = np.zeros((len(self.rates), *self.shape))
        weights = None if self.weights is None else self.weights[:]
        nodes, node_weights = self.profiles.quadrature(self.rates.largest_sd)
        carry = _carrier(self.rates, self.profiles, self.start, self.times, self.state)
        block = self._block
        options = {"integrals": self.integrals, "discount": self.discount}
        for members in (slice(low, low + block) for low in range(0, len(self.profiles), block)):
            own = self.profiles.take(members).at_nodes(nodes)
            share = self._node_shares(own, node_weights)
            if weights is not None:
                share = share * weights[:, members, None]
            mass = np.zeros((len(share), len(self.rates.spec.data.states), len(own)))
            mass[:, self.state] = share.reshape(len(share), -1)
            piece = carry(own, mass, pooled=weights is not None, **options)
            if weights is None:
                result[..., members] = piece.reshape(*piece.shape[:3], *share.shape[1:]).sum(-1)
            else:
                result += piece
        return result

    def _node_shares(self, own: Profiles, weight: Floats) -> Floats:
        """The distribution of each profile's unknown random effects: (draw or 1, profile, node)."""
        if self.origin_shares is None:
            return np.broadcast_to(weight, (1, len(own) // len(weight), len(weight)))
        # Those who reach a state by `start` are not a random draw of the random effects.
        rates, state = self.selection
        fitted = replace(rates, factors=np.ones(len(rates.factors)))
        carry = _carrier(fitted, own, rates.spec.data.start, np.array([self.start]))
        reached = carry(own, np.repeat(self.origin_shares[:][:, :, None], len(own), axis=2))
        share = (reached[:, 0, state].reshape(len(rates), -1, len(weight)) + 1e-300) * weight
        return share / share.sum(axis=-1, keepdims=True)


def _run_in_turn(job: Integral) -> Floats:
    size = job._draws_per_task()
    firsts = range(0, len(job.rates), size)
    return np.concatenate([job.part(slice(first, first + size))._task() for first in firsts])


def _carrier(
    rates: Rates, profiles: Profiles, start: float, times: Floats, state: int | None = None
) -> Callable[..., Floats]:
    """A function that carries some of the profiles, with a mass in each state, to `times`.

    If all the mass is in `state`, transitions that cannot happen from there cost no steps.
    """
    states, edges = len(rates.spec.data.states), rates.edges
    used = np.ones(len(edges), dtype=bool)
    if state is not None:
        used = rates.factors > 0
        used &= reachable(map(tuple, edges[used]), states)[state, edges[:, 0]]
    clock = rates.forward(profiles.breaks, np.flatnonzero(used))
    left, steps = plan_steps(clock.cuts, start, times)
    piece = piece_after(clock.cuts, left)
    rate, column = clock.rate[:, piece], clock.column[piece]

    def carry(some: Profiles, mass: Floats, **options: Any) -> Floats:
        result = propagate(edges[used], rate, rates.risk(some), column, mass, steps, **options)
        if used.all() or not options.get("integrals"):
            return result
        return np.insert(result, 2 * states + np.cumsum(used)[~used], 0.0, axis=2)

    return carry
