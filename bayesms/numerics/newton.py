"""Maximise a concave log likelihood, and notice a maximum that lies at infinity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints

Evaluation = tuple[float, Floats, Floats]
Objective = Callable[[Floats], Evaluation]

# A value that is e^k times the typical one takes about 2k steps to lose its weight.
_MOST_STEPS = 200
_MOST_HALVINGS = 60
_MOST_OVERFLOWS = 30
_LONGEST_STEP = 10.0
# The squared length of the last step in standard errors. The error after it is its square.
_TOLERANCE = 1e-9
# At a finite maximum the last step is tiny and leaves the variances as they were. On the way to
# infinity every step is about 1, and multiplies a variance by about e.
_STILL_MOVING = 0.02
_STILL_WIDENING = 1.5
_LEVEL = 1e-6
_FAR = 10.0


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where the search ended. ``runaway`` marks the parameters that were still growing."""

    coef: Floats
    value: float
    covariance: Floats
    runaway: Flags


class NotIdentified(Exception):
    """The data say nothing about some combination of the marked terms."""

    def __init__(self, terms: Flags) -> None:
        self.terms = terms


def standardise(matrix: Floats, events: Ints | None = None) -> tuple[Floats, Floats, Floats]:
    """The terms in units of their typical spread, with that centre and spread.

    A few huge values change neither. The rows with `events` set the centre, and the spread too
    if theirs is smaller, as the other rows may all end up with no weight.
    """
    samples = [_thinned(matrix)] if events is None else [matrix[_thinned(events)], _thinned(matrix)]
    centre, scale = np.median(samples[0], axis=0), np.ones(matrix.shape[1])
    for term, middle in enumerate(centre):
        gaps = [np.abs(sample[:, term] - middle) for sample in samples]
        spreads = [np.median(gap[gap > 0]) for gap in gaps if gap.any()]
        scale[term] = min(spreads) if spreads else np.ptp(matrix[:, term]) or 1.0
    return np.asfortranarray((matrix - centre) / scale), centre, scale


def _thinned(rows: Any) -> Any:
    return rows[:: len(rows) // 20_000 + 1]


def remoteness(standardised: Floats) -> Floats:
    """For each row, the factor that would bring it near the others: 1 for most.

    Whether terms can be told apart does not depend on the rows' weights, so it is judged with
    remote rows weighted down. Else one row with two huge values would make two terms look alike.
    """
    return np.abs(standardised).max(axis=1, initial=_FAR) / _FAR


def invert(information: Floats) -> Floats:
    """The inverse of a covariance or information matrix, whatever the units of its rows."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-300))
    scales = np.outer(scale, scale)
    return np.linalg.pinv(information / scales, rcond=1e-14, hermitian=True) / scales


def unidentified(information: Floats, squares: Floats) -> Flags:
    """Marks the parameters that take part in a direction with no information.

    `squares` has the sums of squares from which the diagonal was computed, and so sets the size
    of its rounding error.
    """
    scale = np.sqrt(np.where(squares > 0, squares, 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors[:, values <= 1e-12] ** 2).sum(axis=1) > 1e-6


def maximise(
    objective: Objective,
    position: Floats,
    first: Evaluation | None = None,
    tolerance: float = _TOLERANCE,
) -> Maximum:
    """Newton's method with step halving.

    `objective` returns the value, gradient and information; `first` is its result at `position`
    if that is known. Parameters must be scaled so that 1 moves a typical linear predictor by
    about 1, as `standardise` does.
    """
    value, gradient, information = first or objective(position)
    covariance, overflows = invert(information), 0
    step, widening = np.zeros(len(position)), np.zeros(len(position), dtype=bool)
    for _ in range(_MOST_STEPS if len(position) else 0):
        step = covariance @ gradient
        finished = step @ gradient < tolerance
        longest = max(_LONGEST_STEP, np.abs(position).max())
        trial = step * longest / max(np.abs(step).max(), longest)
        for _ in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):
                found = objective(position + trial)
            overflows += not (finite := np.isfinite(found[0]) and np.isfinite(found[2]).all())
            rises = finite and found[0] >= value - 1e-11 * abs(value)
            if rises or overflows > _MOST_OVERFLOWS:
                break
            trial = trial / 2
        if not rises:
            break
        position, (value, gradient, information) = position + trial, found
        before, covariance = np.diag(covariance), invert(information)
        widening = np.diag(covariance) / _STILL_WIDENING > before
        # While a huge value loses its weight, the steps gain as little as on the way to infinity.
        # But the other rows still pull, so the likelihood is not level.
        if finished and not (np.abs(gradient[widening]) > _LEVEL).any():
            break
    return Maximum(position, value, covariance, widening | (np.abs(step) > _STILL_MOVING))
