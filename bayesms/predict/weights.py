"""Weights of a Bayesian bootstrap, made when needed: all at once they would not fit in memory."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from bayesms.numerics.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Stands for an array (draw, member) whose rows sum to 1.

    A subject's weight depends on the seed and the draw alone, so all the averages of one
    analysis, and so their contrasts, are over the same population.
    """

    seed: int
    draws: Ints  # a number that identifies each draw
    fixed: Floats  # the user's weight of every subject
    subject: Ints  # those who count here
    member: Ints  # to which member each of them adds
    members: int

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, draws: int | slice) -> Floats:
        if isinstance(draws, slice):
            return np.array([self[index] for index in range(len(self))[draws]])
        rng = np.random.default_rng([self.seed, 1, self.draws[draws]])
        weight = (self.fixed * rng.standard_exponential(len(self.fixed)))[self.subject]
        return np.bincount(self.member, weight, self.members) / weight.sum()


Weights: TypeAlias = Floats | Bootstrap


def merged(weights: Weights, code: Ints) -> Weights:
    """Sum the weights of the members that have the same code."""
    if isinstance(weights, Bootstrap):
        return replace(weights, member=code[weights.member], members=int(code.max()) + 1)
    return np.array([np.bincount(code, row) for row in weights])


def for_draws(weights: Weights, draws: Ints | slice) -> Weights:
    """The weights of some draws. A single row serves them all."""
    if isinstance(weights, Bootstrap):
        return replace(weights, draws=weights.draws[draws])
    return weights[draws] if len(weights) > 1 else weights
