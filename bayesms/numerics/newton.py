"""Maximise a concave log likelihood, and notice a maximum that lies at infinity."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesms.numerics.arrays import Flags, Floats

Objective = Callable[[Floats], tuple[float, Floats, Floats]]

_MOST_STEPS = 60
_LONGEST_STEP = 10.0
# The squared length of the last step in standard errors. The error after it is its square.
_TOLERANCE = 1e-9
# At a finite maximum the last step is tiny. On the way to infinity every step is about 1.
_STILL_MOVING = 0.02


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the search ended. ``runaway`` marks the parameters that were still growing."""

    position: Floats
    value: float
    covariance: Floats
    runaway: Flags


class NotIdentified(Exception):
    """The data say nothing about some combination of the marked terms."""

    def __init__(self, terms: Flags) -> None:
        self.terms = terms


def invert(information: Floats) -> Floats:
    """The inverse of a covariance or information matrix, whatever the units of its rows."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    scales = np.outer(scale, scale)
    return np.linalg.pinv(information / scales, rcond=1e-14, hermitian=True) / scales


def unidentified(information: Floats, size: float) -> Flags:
    """Marks the parameters that take part in a direction with no information."""
    values, vectors = np.linalg.eigh(information)
    return (vectors[:, values <= 1e-13 * size] ** 2).sum(axis=1) > 1e-6


def maximise(
    objective: Objective,
    position: Floats,
    first: tuple[float, Floats, Floats] | None = None,
    tolerance: float = _TOLERANCE,
) -> Maximum:
    """Newton's method with step halving.

    `objective` returns the value, gradient and information; `first` is its result at `position`
    if that is known. Parameters must be scaled so that 1 moves a linear predictor by about 1.
    """
    value, gradient, information = first or objective(position)
    step = np.zeros(len(position))
    for _ in range(_MOST_STEPS if len(position) else 0):
        step = invert(information) @ gradient
        finished = step @ gradient < tolerance
        trial = step * min(1.0, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        for _ in range(30):
            with np.errstate(all="ignore"):
                found = objective(position + trial)
            if np.isfinite(found[2]).all() and value - 1e-11 * abs(value) <= found[0] < np.inf:
                position, (value, gradient, information) = position + trial, found
                break
            trial = trial / 2
        else:
            break
        if finished:
            break
    return Maximum(position, value, invert(information), np.abs(step) > _STILL_MOVING)
