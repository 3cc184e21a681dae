"""The course of a cohort from one state: the one engine under every quantity.

Markov models go through the product integral, and the others through simulated paths.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesms.errors import ArgumentError
from bayesms.inference.progress import progress_bar
from bayesms.numerics.arrays import Floats
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.product_integral import plan_steps, propagate
from bayesms.predict.population import Cohort, initial_shares
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.predict.simulated_course import simulated_features

MAX_RESULT_VALUES = 250_000_000
_PROFILES_PER_TASK = 4096
_VALUES_PER_TASK = 200_000
_SLOW_WORK = 2e7  # draws times profiles, from which on a progress bar is shown


@dataclass(frozen=True, eq=False)
class Course:
    """Arrays (draw, time, feature, member); a cohort with weights has one member, their sum."""

    features: Floats
    states: int
    error: Floats | None = None  # of simulation, in one draw: (time, feature, member)

    @property
    def probability(self) -> Floats:
        return self.features[:, :, : self.states]

    @property
    def time_in_state(self) -> Floats:
        return self.features[:, :, self.states : 2 * self.states]

    @property
    def transitions(self) -> Floats:
        """The expected number of each transition."""
        return self.features[:, :, 2 * self.states :]


def check_size(*lengths: int) -> None:
    """Refuse a result that would not fit in memory, before any of it is computed."""
    size = int(np.prod(lengths, dtype=float))
    if size > MAX_RESULT_VALUES:
        raise ArgumentError(
            f"This result would hold {size:,} numbers; the limit is {MAX_RESULT_VALUES:,}. "
            "Ask for fewer times or profiles, or lower draws=."
        )


def coded_cohort(rates: Rates, cohort: Cohort, start: float) -> tuple[Profiles, Any, Floats | None]:
    """The distinct profiles, which of them each member has, and their summed weights."""
    profiles, code = Profiles.of(rates.spec, cohort.frame).distinct()
    if start < profiles.known_from:
        raise ArgumentError(
            f"A Trajectory begins at {profiles.known_from:g}, after the start at {start:g}. "
            "Give its value from the start on."
        )
    if cohort.weights is None:
        return profiles, code, None
    return profiles, [0], np.array([np.bincount(code, row) for row in cohort.weights])


def follow(
    rates: Rates,
    cohort: Cohort,
    state: int,
    start: float,
    times: Floats,
    *,
    integrals: bool = False,
    discount: float = 0.0,
    spent: float = 0.0,
) -> Course:
    """What becomes of a cohort that is in `state` at `start`, by each of `times`.

    With `integrals`, also the time in each state and the number of each transition, discounted
    to `start` at the continuous rate `discount`. `spent` is the time already spent in the state.
    """
    states = len(rates.spec.data.states)
    width = 2 * states + len(rates.edges) if integrals else states
    check_size(len(rates), len(times), width, len(cohort.frame) if cohort.weights is None else 1)
    profiles, member, weights = coded_cohort(rates, cohort, start)
    distinct_times, place = np.unique(times, return_inverse=True)
    if not rates.factors[rates.edges[:, 0] == state].any():
        features = _staying(state, states, width, distinct_times - start, discount)
        total = np.ones((1, len(profiles))) if weights is None else weights.sum(1, keepdims=True)
        features = np.broadcast_to(total, (len(rates), total.shape[1]))[:, None, None] * features
        return Course(features[:, place][..., member], states)
    if rates.spec.is_markov:
        job = _Integral(rates, profiles, weights, state, start, distinct_times, integrals, discount)
        return Course(job.run(width)[:, place][..., member], states)
    features, error = simulated_features(
        rates, profiles, weights, state, start, distinct_times, discount, spent
    )
    features, error = features[:, place, :width], error[place, :width]
    return Course(features[..., member], states, error[..., member])


def _staying(state: int, states: int, width: int, elapsed: Floats, discount: float) -> Floats:
    features = np.zeros((len(elapsed), max(width, 2 * states), 1))
    features[:, state] = 1
    worth = -np.expm1(-discount * elapsed) / discount if discount else elapsed
    features[:, states + state, 0] = worth
    return features[:, :width]


@dataclass(frozen=True, eq=False)
class _Integral:
    """The product integral in tasks of bounded size, on all cores."""

    rates: Rates
    profiles: Profiles
    weights: Floats | None
    state: int
    start: float
    times: Floats
    integrals: bool
    discount: float

    def run(self, width: int) -> Floats:
        rates, count, pooled = self.rates, len(self.profiles), self.weights is not None
        nodes, node_weights = self.profiles.quadrature()
        shares = None
        if len(node_weights) > 1 and self.start > rates.spec.data.start:
            shares = initial_shares(rates.spec, rates.spec.data.start)
        block = min(count, max(_PROFILES_PER_TASK // len(node_weights), 1))
        per_draw = block * len(node_weights) * (width if pooled else width * len(self.times))
        run = int(np.clip(_VALUES_PER_TASK // per_draw, 1, 500))
        tasks = [
            (slice(first, first + run), slice(low, low + block))
            for low in range(0, count, block)
            for first in range(0, len(rates), run)
        ]
        result = np.zeros((len(rates), len(self.times), width, 1 if pooled else count))
        slow = len(rates) * count * len(node_weights) > _SLOW_WORK
        with progress_bar("Predicting", len(tasks), slow) as report:
            pieces = on_all_cores(
                lambda task: self._task(*task, nodes, node_weights, shares), tasks
            )
            for done, ((draws, members), piece) in enumerate(zip(tasks, pieces, strict=True)):
                result[draws, :, :, slice(None) if pooled else members] += piece
                report(done + 1)
        return result

    def _task(
        self, draws: slice, members: slice, nodes: Floats, weight: Floats, shares: Floats | None
    ) -> Floats:
        rates, own = self.rates.take(draws), self.profiles.take(members)
        clock, risk = rates.forward(own.breaks), rates.risk(own.at_nodes(nodes))
        states = len(rates.spec.data.states)

        def carry(mass: Floats, start: float, times: Floats, **options: Any) -> Floats:
            left, steps = plan_steps(clock.cuts, start, times)
            piece = piece_after(clock.cuts, left)
            rate, column = clock.rate[:, piece], clock.column[piece]
            return propagate(rates.edges, rate, risk, column, mass, steps, **options)

        share = np.broadcast_to(weight, (1, len(own), len(weight)))
        if shares is not None:
            # Those who reach this state by `start` are not a random draw of the random effects.
            origin = np.broadcast_to(shares[:, None], (1, states, risk.shape[2]))
            reached = carry(origin, rates.spec.data.start, np.array([self.start]))[:, 0, self.state]
            share = (reached.reshape(len(rates), *share.shape[1:]) + 1e-300) * weight
            share = share / share.sum(axis=-1, keepdims=True)
        if self.weights is not None:
            rows = draws if len(self.weights) > 1 else slice(None)
            share = share * self.weights[rows, members, None]
        mass = np.zeros((len(share), states, risk.shape[2]))
        mass[:, self.state] = share.reshape(len(share), -1)
        pooled = self.weights is not None
        options = {"pooled": pooled, "integrals": self.integrals, "discount": self.discount}
        result = carry(mass, self.start, self.times, **options)
        return result if pooled else result.reshape(*result.shape[:3], len(own), -1).sum(axis=-1)
