"""Project a cohort when a hazard depends on the time of entering its state.

The product integral is then invalid, so each draw is followed along quasi-random paths. There
are enough of them that their noise hardly widens the posterior, and it is reported.
"""

import functools
from dataclasses import replace

import numpy as np

from bayesms.errors import ArgumentError, warn
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.executors import Executor
from bayesms.numerics.paths import MAX_JUMPS, Starts, tally_paths
from bayesms.predict.engines.jobs import Job, Projection

_PATH_COUNTS = (256, 512, 1024, 2048, 4096, 8192, 16384)  # in each of two independent halves
_QUASI_RANDOM_JUMPS = 4
_PILOT_DRAWS = 40
_FEWEST_FOR_A_PILOT = 10
_NOISE_SHARE = 0.2  # of the posterior sd, which widens an interval by 2%
_NEGLIGIBLE = 2e-4  # as an error in a probability


@functools.cache
def _sobol(paths: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    return (qmc.Sobol(dimensions, seed=0, bits=32).random(paths) * 2**32).astype(np.uint32)


class Microsimulation(Job):
    """Follows ever more paths in a few draws, until they are enough, and then in all draws."""

    def solve(self, executor: Executor | None) -> Projection:
        if self.profiles.unknown.any() and self.start > self.rates.origin:
            raise ArgumentError(
                "Averaging over random_effects= from a later start= cannot be combined with clock= "
                "or entry_time=. Name a group in covariates=, or start at the earliest entry."
            )
        self.quadrature.warn_if_coarse()
        # Paths are tallied in full, so a result does not depend on which features are asked for.
        job, count, states = replace(self, integrals=True), len(self.rates), self.rates.states
        negligible = job.scaled_error(_NEGLIGIBLE)
        pilot = np.unique(np.linspace(0, count - 1, _PILOT_DRAWS).astype(int))
        paths = _PATH_COUNTS[-1]  # in a few draws, two halves may agree by chance
        for paths in _PATH_COUNTS if count >= _FEWEST_FOR_A_PILOT else ():
            features, error = job._simulate(pilot, paths, executor)
            if (error <= _NOISE_SHARE * features.std(axis=0) + negligible + 1e-12).all():
                break
        features, error = job._simulate(np.arange(count), paths, executor)
        allowed = 2 * _NOISE_SHARE * features[:, :, :states].std(axis=0) + _NEGLIGIBLE
        if count >= _PILOT_DRAWS and (error[:, :states] > allowed).any():
            warn(
                f"Even with {2 * paths:,} paths per draw, simulation error of up to "
                f"{error[:, :states].max():.2g} widens these intervals by 8% or more."
            )
        return Projection(features[:, :, : self.shape[1]], error[:, : self.shape[1]])

    def _simulate(
        self, draws: Ints, paths: int, executor: Executor | None
    ) -> tuple[Floats, Floats]:
        """The features in these draws, and their simulation error within one draw."""
        task = functools.partial(Microsimulation._halves, paths=paths)
        parts = [slice(draw, draw + 1) for draw in draws]
        means, squares, unfinished = [], 0.0, 0
        for halves, stopped in self.in_parts(task, parts, executor):
            means.append(halves.mean(axis=0))
            squares = squares + (halves[0] - halves[1]) ** 2 / 4
            unfinished += stopped
        if unfinished:
            warn(
                f"{unfinished:,} simulated paths were stopped after {MAX_JUMPS:,} transitions and "
                "left in their last state. Some draws have extreme hazards: tighten the priors."
            )
        return np.array(means), np.sqrt(squares / len(draws))

    def _halves(self, draw: slice, paths: int) -> tuple[Floats, int]:
        """Two independent estimates (half, time, feature, profile) for a job of one draw."""
        # The same numbers for every profile, so that the noise in a contrast mostly cancels.
        rng = np.random.default_rng([0, draw.start])
        nodes, node_weights, _ = self.quadrature
        profiles = self.profiles.at_nodes(nodes)
        hazards = self.rates.path_hazards(0, profiles)
        if self.weights is None:
            mixtures = [(n, node_weights) for n in range(0, len(profiles), len(node_weights))]
        else:
            mixtures = [(0, np.outer(self.weights[0], node_weights).ravel())]
        sobol, same = _sobol(paths, 2 * _QUASI_RANDOM_JUMPS + 1), np.ones(paths)
        fixed = np.full(paths, self.state), self.start * same
        halves, unfinished = [], 0
        for _ in range(2):
            scrambled = sobol ^ rng.integers(2**32, size=sobol.shape[1], dtype=np.uint32)
            points = (scrambled + 0.5) / 2**32
            jumps, tallies = np.ascontiguousarray(points[:, 1:]), []
            for first, mixture in mixtures:
                total = mixture.sum()
                profile = first + np.searchsorted(np.cumsum(mixture), points[:, 0] * total)
                began = self.start - profiles.spent[profile]
                starts = Starts(profile, *fixed, began, self.times[-1] * same)
                tally, stopped = tally_paths(
                    hazards, starts, jumps, rng, self.times, self.rates.states, self.discount
                )
                tallies.append(tally * total / paths)
                unfinished += stopped
            halves.append(np.stack(tallies, axis=-1))
        return np.array(halves), unfinished
