"""The course of a cohort when a hazard depends on the time of entering its state.

The product integral is then invalid, so each draw is followed along quasi-random paths. There
are enough of them that their noise hardly widens the posterior, and it is reported.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from bayesms.errors import ArgumentError, warn
from bayesms.inference.progress import progress_bar
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.executors import Executor, in_order
from bayesms.numerics.paths import MAX_JUMPS, Starts, tally_paths
from bayesms.predict.exact_course import SUBMITTED_TASKS
from bayesms.predict.profiles import Profiles
from bayesms.predict.rates import Rates
from bayesms.predict.rewiring import without_subjects
from bayesms.predict.weights import Weights, for_draws

_PATH_COUNTS = (256, 512, 1024, 2048, 4096, 8192, 16384)  # in each of two independent halves
_QUASI_RANDOM_JUMPS = 4
_PILOT_DRAWS = 40
_FEWEST_FOR_A_PILOT = 10
_NOISE_SHARE = 0.2  # of the posterior sd, which widens an interval by 2%
_NEGLIGIBLE = 2e-4  # as an error in a probability
_SLOW_WORK = 3e7


def simulated_features(
    rates: Rates,
    profiles: Profiles,
    weights: Weights | None,
    state: int,
    start: float,
    times: Floats,
    discount: float,
    executor: Executor | None = None,
) -> tuple[Floats, Floats]:
    """Features (draw, time, feature, member), and their simulation error within one draw."""
    if profiles.unknown.any() and start > rates.spec.data.start:
        raise ArgumentError(
            "Averaging over random_effects= from a later start= cannot be combined with clock= "
            "or entry_time=. Name a group in covariates=, or start at the earliest entry."
        )
    job = _Simulation(rates, profiles, weights, state, start, times, discount)
    states = len(rates.spec.data.states)
    negligible = np.full((len(times), 2 * states + len(rates.edges), 1), _NEGLIGIBLE)
    negligible[:, states : 2 * states, 0] *= (times - start)[:, None]
    pilot = np.unique(np.linspace(0, len(rates) - 1, _PILOT_DRAWS).astype(int))
    paths = _PATH_COUNTS[-1]  # in a few draws, two halves may agree by chance
    for paths in _PATH_COUNTS if len(rates) >= _FEWEST_FOR_A_PILOT else ():
        features, error = job.run(pilot, paths, executor)
        if (error <= _NOISE_SHARE * features.std(axis=0) + negligible + 1e-12).all():
            break
    features, error = job.run(np.arange(len(rates)), paths, executor)
    allowed = 2 * _NOISE_SHARE * features[:, :, :states].std(axis=0) + _NEGLIGIBLE
    if len(rates) >= _PILOT_DRAWS and (error[:, :states] > allowed).any():
        warn(
            f"Even with {2 * paths:,} paths per draw, simulation error of up to "
            f"{error[:, :states].max():.2g} widens these intervals by 8% or more."
        )
    return features, error


@functools.cache
def _sobol(paths: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    return (qmc.Sobol(dimensions, seed=0, bits=32).random(paths) * 2**32).astype(np.uint32)


@dataclass(frozen=True, eq=False)
class _Simulation:
    rates: Rates
    profiles: Profiles
    weights: Weights | None
    state: int
    start: float
    times: Floats
    discount: float

    def run(self, draws: Ints, paths: int, executor: Executor | None) -> tuple[Floats, Floats]:
        members = len(self.profiles) if self.weights is None else 1
        means, squares, unfinished = [], 0.0, 0
        with progress_bar(
            "Simulating", len(draws), len(draws) * paths * members > _SLOW_WORK
        ) as tell:
            for halves, stopped in self._each(draws, paths, executor):
                means.append(halves.mean(axis=0))
                squares = squares + (halves[0] - halves[1]) ** 2 / 4
                unfinished += stopped
                tell(len(means))
        if unfinished:
            warn(
                f"{unfinished:,} simulated paths were stopped after {MAX_JUMPS:,} transitions and "
                "left in their last state. Some draws have extreme hazards: tighten the priors."
            )
        return np.array(means), np.sqrt(squares / len(draws))

    def _each(
        self, draws: Ints, paths: int, executor: Executor | None
    ) -> Iterator[tuple[Floats, int]]:
        if executor is None:
            return on_all_cores(lambda draw: self._draw(draw, draw, paths), draws)
        light = replace(self, rates=without_subjects(self.rates))
        batches = np.array_split(draws, min(len(draws), SUBMITTED_TASKS))
        tasks = ((light._part(batch), batch, paths) for batch in batches)
        return chain.from_iterable(in_order(_Simulation._in_turn, tasks, executor))

    def _part(self, draws: Ints) -> "_Simulation":
        weights = None if self.weights is None else for_draws(self.weights, draws)
        return replace(self, rates=self.rates.take(draws), weights=weights)

    def _in_turn(self, seeds: Ints, paths: int) -> list[tuple[Floats, int]]:
        return [self._draw(draw, seed, paths) for draw, seed in enumerate(seeds)]

    def _draw(self, draw: int, seed: int, paths: int) -> tuple[Floats, int]:
        """Two independent estimates (half, time, feature, member)."""
        # The same numbers for every profile, so that the noise in a contrast mostly cancels.
        rng = np.random.default_rng([0, seed])
        nodes, node_weights = self.profiles.quadrature(self.rates.largest_sd)
        profiles = self.profiles.at_nodes(nodes)
        hazards = self.rates.path_hazards(draw, profiles)
        if self.weights is None:
            mixtures = [
                (member * len(node_weights), node_weights) for member in range(len(self.profiles))
            ]
        else:
            mixtures = [(0, np.outer(self.weights[draw % len(self.weights)], node_weights).ravel())]
        sobol, same = _sobol(paths, 2 * _QUASI_RANDOM_JUMPS + 1), np.ones(paths)
        fixed = np.full(paths, self.state), self.start * same
        states, halves, unfinished = len(self.rates.spec.data.states), [], 0
        for _ in range(2):
            points = (
                (sobol ^ rng.integers(2**32, size=sobol.shape[1], dtype=np.uint32)) + 0.5
            ) / 2**32
            jumps, members = np.ascontiguousarray(points[:, 1:]), []
            for first, mixture in mixtures:
                total = mixture.sum()
                profile = first + np.searchsorted(np.cumsum(mixture), points[:, 0] * total)
                began = self.start - profiles.spent[profile]
                starts = Starts(profile, *fixed, began, self.times[-1] * same)
                tally, stopped = tally_paths(
                    hazards, starts, jumps, rng, self.times, states, self.discount
                )
                members.append(tally * total / paths)
                unfinished += stopped
            halves.append(np.stack(members, axis=-1))
        return np.array(halves), unfinished
