"""Project a cohort from one state: the one computation under every quantity.

Markov models go through the product integral, and the others through a recursion on a grid.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import exprel

from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.executors import Executor
from bayesms.predict.bayesian_bootstrap import merged
from bayesms.predict.engines.clock_grid import Renewal
from bayesms.predict.engines.jobs import Job, Projection
from bayesms.predict.engines.markov_cohort import Integral, Selection
from bayesms.predict.population import Cohort
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.predict.scenarios import Waning, waned

MAX_RESULT_VALUES = 250_000_000


def check_size(*lengths: int) -> None:
    """Refuse a result that would not fit in memory, before any of it is computed."""
    size = int(np.prod(lengths, dtype=float))
    if size > MAX_RESULT_VALUES:
        raise ArgumentError(
            f"This result would hold {size:,} numbers; the limit is {MAX_RESULT_VALUES:,}. "
            "Ask for fewer times or profiles, or lower draws=."
        )


def follow(
    rates: Rates,
    cohort: Cohort,
    state: int,
    start: float,
    times: Floats,
    *,
    integrals: bool = False,
    recurrences: bool = False,
    discount: float = 0.0,
    spent: float | None = 0.0,
    executor: Executor | None = None,
    selection: Selection | None = None,
    engine: Callable[..., Job] | None = None,
    waning: Waning | None = None,
    by_cause: bool = False,
) -> Projection:
    """What becomes of a cohort that is in `state` at `start`, by each of `times`.

    With `integrals`, also the time in each state and the number of each transition, discounted
    to `start` at the continuous rate `discount`. `spent` is the time already spent in the state,
    or None for the cohort's own. Unknown random effects are distributed as among those in `state`
    at `start`, unless `selection` names others. An `engine` replaces the one for the model.
    Recurrent events are sure to be counted only with `recurrences`.
    With `by_cause`, the last features count the moves that each background caused.
    """
    if waning is None:
        profiles = cohort.coded or Profiles.of(rates.spec, cohort.frame)
    else:
        profiles = waned(rates, cohort.frame, waning, np.append(start, times), engine is not None)
    own = cohort.spent if spent is None else spent
    profiles, code = replace(profiles, spent=np.full(len(profiles), own, dtype=float)).distinct()
    profiles.require_known(start, "the start")
    weights = None
    if cohort.weights is not None:
        weights, code = merged(cohort.weights, code), np.zeros(1, dtype=np.int64)
    distinct_times, place = np.unique(times, return_inverse=True)
    rates = rates.apart(times.max())
    if selection is not None:
        selection = selection._replace(rates=selection.rates.apart(times.max()))
    if engine is None and not recurrences:
        rates = rates.without_idle()
    engine = engine or _engine(rates, state, selection)
    job = engine(rates, profiles, weights, state, start, distinct_times, integrals, discount)
    features, error, sampled = job.solve(executor)
    error = None if error is None else _rearranged(job.by_transition(error, by_cause), place, code)
    features = job.by_transition(features, by_cause)
    return Projection(_rearranged(features, place, code), error, sampled)


def _engine(rates: Rates, state: int, selection: Selection | None) -> Callable[..., Job]:
    if not rates.factors[rates.edges[:, 0] == state].any():
        return _Staying
    is_markov = [hazard.is_markov for _, hazard, _ in rates.flows()]
    if all(is_markov | (rates.idle & (rates.factors == 0))):
        return partial(Integral, selection=selection or Selection(rates, state))
    return Renewal


class _Staying(Job):
    """From a state that cannot be left."""

    def run(self, executor: Executor | None) -> Floats:
        features, elapsed = np.zeros((len(self.rates), *self.shape)), self.times - self.start
        worth = elapsed * exprel(-self.discount * elapsed)
        features[:, :, self.state] = 1
        if self.integrals:
            features[:, :, self.rates.states + self.state] = worth[:, None]
        if isinstance(self.weights, np.ndarray):
            features *= self.weights.sum(axis=1)[:, None, None, None]
        return features


def _rearranged(values: Floats, time: Ints, profile: Ints) -> Floats:
    """Times and profiles in the order asked for, without a copy if they are in it."""
    for axis, index in ((-3, time), (-1, profile)):
        if not np.array_equal(index, np.arange(values.shape[axis])):
            values = values.take(index, axis)
    return values
