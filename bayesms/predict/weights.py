"""Weights of a Bayesian bootstrap, made when needed: all at once they would not fit in memory."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from bayesms.numerics.arrays import Floats, Ints

_MOST_GROUPS = 2000  # which gives a standard deviation to about 2%


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Stands for an array (draw, member) whose rows sum to 1.

    A subject's weight depends on the seed and the draw alone, so all the averages of one
    analysis, and so their contrasts, are over the same population.
    """

    seed: int
    draws: Ints  # a number that identifies each draw
    fixed: Floats  # the user's weight of each who counts here
    subject: Ints  # their places in the whole study, whatever part of it is selected
    member: Ints  # to which member each of them adds
    members: int

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, draws: int | slice) -> Floats:
        if isinstance(draws, slice):
            return np.array([self[index] for index in range(len(self))[draws]])
        rng = np.random.default_rng([self.seed, 1, self.draws[draws]])
        weight = self.fixed * rng.standard_exponential(self.subject.max() + 1)[self.subject]
        return np.bincount(self.member, weight, self.members) / weight.sum()

    def grouped(self, subjects: int) -> "Bootstrap":
        """The same with one weight for each random group of a study's `subjects`, if it has many.

        A sum over random groups has the variance of the sum over subjects, at a bounded cost.
        """
        if subjects <= _MOST_GROUPS:
            return self
        group = np.random.default_rng([self.seed, 2]).integers(_MOST_GROUPS, size=subjects)
        total = np.bincount(group[self.subject] * self.members + self.member, self.fixed)
        (cell,) = np.nonzero(total)
        subject, member = np.divmod(cell, self.members)
        return replace(self, fixed=total[cell].astype(float), subject=subject, member=member)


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
