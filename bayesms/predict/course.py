"""The course of a cohort from one state: the one engine under every quantity.

Markov models go through the product integral, and the others through simulated paths.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.executors import Executor
from bayesms.predict.arguments import is_before
from bayesms.predict.exact_course import Integral, Selection
from bayesms.predict.large_cohort import averaged
from bayesms.predict.population import Cohort, drawn_shares
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.predict.simulated_course import simulated_features
from bayesms.predict.weights import Bootstrap, Weights, merged

MAX_RESULT_VALUES = 250_000_000
_NEGLIGIBLE = 1e-6  # as an error in a probability


@dataclass(frozen=True, eq=False)
class Course:
    """Arrays (draw, time, feature, member); a cohort with weights has one member, their sum."""

    features: Floats
    states: int
    error: Floats | None = None  # of any sampling, in one draw: (time, feature, member)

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


def coded_cohort(
    rates: Rates, cohort: Cohort, start: float, spent: float | None
) -> tuple[Profiles, Any, Any]:
    """The distinct profiles, which of them each member has, and their summed weights."""
    profiles = cohort.coded or Profiles.of(rates.spec, cohort.frame)
    own = cohort.spent if spent is None else spent
    profiles, code = replace(profiles, spent=np.full(len(profiles), own, dtype=float)).distinct()
    if is_before(start, profiles.known_from):
        raise ArgumentError(
            f"A Trajectory begins at {profiles.known_from:g}, after the start at {start:g}. "
            "Give its value from the start on."
        )
    if cohort.weights is None:
        return profiles, code, None
    return profiles, [0], merged(cohort.weights, code)


def follow(
    rates: Rates,
    cohort: Cohort,
    state: int,
    start: float,
    times: Floats,
    *,
    integrals: bool = False,
    discount: float = 0.0,
    spent: float | None = 0.0,
    executor: Executor | None = None,
    selection: Selection | None = None,
) -> Course:
    """What becomes of a cohort that is in `state` at `start`, by each of `times`.

    With `integrals`, also the time in each state and the number of each transition, discounted
    to `start` at the continuous rate `discount`. `spent` is the time already spent in the state,
    or None for the cohort's own. Unknown random effects are distributed as among those in `state`
    at `start`, unless `selection` names others.
    """
    states = len(rates.spec.data.states)
    width = 2 * states + len(rates.edges) if integrals else states
    check_size(len(rates), len(times), width, len(cohort.frame) if cohort.weights is None else 1)
    profiles, member, weights = coded_cohort(rates, cohort, start, spent)
    distinct_times, place = np.unique(times, return_inverse=True)
    if not rates.factors[rates.edges[:, 0] == state].any():
        features = _staying(state, states, width, distinct_times - start, discount)
        total = np.ones((1, len(profiles)))
        if weights is not None:
            total = total[:, :1] if isinstance(weights, Bootstrap) else weights.sum(1)[:, None]
        features = np.broadcast_to(total, (len(rates), total.shape[1]))[:, None, None] * features
        return Course(features[:, place][..., member], states)
    if rates.spec.is_markov:
        selection = selection or Selection(rates, state)
        shares = _origin_shares(selection.rates, profiles, start)
        setting = state, start, distinct_times, integrals, discount, selection, shares
        features, error = _integrated(Integral(rates, profiles, weights, *setting), executor)
        error = None if error is None else error[place]
        return Course(_rearranged(features, place, member), states, error)
    features, error = simulated_features(
        rates, profiles, weights, state, start, distinct_times, discount, executor
    )
    features, error = features[:, place, :width], error[place, :width]
    return Course(features[..., member], states, error[..., member])


def _integrated(job: Integral, executor: Executor | None) -> tuple[Floats, Floats | None]:
    def average(draws: Ints | slice, profiles: Profiles, weights: Any) -> Floats:
        return replace(job, profiles=profiles, weights=weights).part(draws).run(executor)

    states, negligible = len(job.rates.spec.data.states), np.full(job.shape[:2], _NEGLIGIBLE)
    negligible[:, states : 2 * states] *= (job.times - job.start)[:, None]
    features, error = averaged(average, job.rates, job.profiles, job.weights, negligible[..., None])
    if error is not None and isinstance(job.weights, np.ndarray):
        # A probability that the shift took below 0 was put back, which changed their sum.
        probability = features[:, :, :states]
        probability *= job.weights.sum() / probability.sum(axis=2, keepdims=True)
    return features, error


def _staying(state: int, states: int, width: int, elapsed: Floats, discount: float) -> Floats:
    features = np.zeros((len(elapsed), max(width, 2 * states), 1))
    features[:, state] = 1
    worth = -np.expm1(-discount * elapsed) / discount if discount else elapsed
    features[:, states + state, 0] = worth
    return features[:, :width]


def _origin_shares(rates: Rates, profiles: Profiles, start: float) -> Weights | None:
    """The states at the earliest entry, if random effects must be followed from there."""
    origin = rates.spec.data.start
    if start <= origin or not profiles.unknown.any():
        return None
    if is_before(origin, profiles.known_from):
        raise ArgumentError(
            "An average over random effects depends on who has survived until start=, so a "
            f"Trajectory must begin at the earliest entry, {origin:g}. Give its value from then on."
        )
    return drawn_shares(rates.spec, origin, rates.identity)


def _rearranged(features: Floats, place: Any, member: Any) -> Floats:
    """Times and members in the order asked for, without a copy if they are in it."""
    for axis, index in ((1, place), (3, member)):
        if not np.array_equal(index, np.arange(features.shape[axis])):
            features = features.take(index, axis)
    return features
