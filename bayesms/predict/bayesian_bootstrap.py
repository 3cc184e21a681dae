"""Weights of a Bayesian bootstrap, made when needed: all at once they would not fit in memory."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from bayesms.numerics.arrays import Floats, Ints

_MOST_GROUPS = 2000  # which gives a standard deviation to about 2%


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Stands for an array (draw, category) whose rows sum to 1.

    A subject's weight depends on the seed and the draw alone, so all the averages of one
    analysis, and so their contrasts, are over the same population.
    """

    seed: int
    draws: Ints  # a number that identifies each draw
    fixed: Floats  # the user's weight of each who counts here
    subject: Ints  # their places in the whole study, whatever part of it is selected
    category: Ints  # to which each of them adds: a profile, or a state
    categories: int

    def __len__(self) -> int:
        return len(self.draws)

    def __getitem__(self, draws: int | slice) -> Floats:
        if isinstance(draws, slice):
            return np.array([self[index] for index in range(len(self))[draws]])
        rng = np.random.default_rng([self.seed, 1, self.draws[draws]])
        weight = self.fixed * rng.standard_exponential(self.subject.max() + 1)[self.subject]
        return np.bincount(self.category, weight, self.categories) / weight.sum()


Weights: TypeAlias = Floats | Bootstrap


def grouped(weights: Weights, subjects: int) -> Weights:
    """The same with one weight for each random group of a study's `subjects`, if it has many.

    A sum over random groups has the variance of the sum over subjects, at a bounded cost.
    """
    if not isinstance(weights, Bootstrap) or subjects <= _MOST_GROUPS:
        return weights
    group = np.random.default_rng([weights.seed, 2]).integers(_MOST_GROUPS, size=subjects)
    cell = group[weights.subject] * weights.categories + weights.category
    total = np.bincount(cell, weights.fixed)
    subject, category = np.divmod(np.flatnonzero(total), weights.categories)
    return replace(
        weights, fixed=total[total > 0].astype(float), subject=subject, category=category
    )


def merged(weights: Weights, code: Ints) -> Weights:
    """Sum the weights of the categories that have the same code."""
    if isinstance(weights, Bootstrap):
        return replace(weights, category=code[weights.category], categories=int(code.max()) + 1)
    return np.array([np.bincount(code, row) for row in weights])


def for_draws(weights: Weights | None, draws: Ints | slice) -> Weights | None:
    """The weights of some draws. A single row serves them all."""
    if isinstance(weights, Bootstrap):
        return replace(weights, draws=weights.draws[draws])
    return weights if weights is None or len(weights) == 1 else weights[draws]
