"""A quadratic stand-in for a log likelihood, as an addend of the density's kernel.

In a baseline's slots it is quadratic in the cube root of the rate. It then has the skewness of a
count, and stays bounded as the rate falls to zero.
"""

import functools
import math
from typing import Any

import numba
import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.compiled import c_function, vector_kernel
from bayesms.numerics.likelihoods.density import ADDEND, pack


def quadratic(centre: Floats, slope: Floats, information: Floats, is_rate: Flags) -> Ints:
    """The buffer of the one with this gradient and information at the centre, or the nearest."""
    information = information + np.diag(is_rate * slope / 3)
    unit = np.sqrt(np.abs(np.diag(information))) + 1e-300
    values, vectors = np.linalg.eigh(information / np.outer(unit, unit))
    concave = (vectors * np.abs(values)) @ vectors.T * np.outer(unit, unit)
    return pack([centre, slope, is_rate.astype(float), concave])


def quadratic_values(buffer: Ints, slots: Floats) -> Floats:
    """For each draw of the slots."""
    return np.array([_evaluate(own, np.zeros(len(own)), buffer) for own in slots])


@vector_kernel
def _evaluate(slots: Floats, gradient: Floats, words: Ints) -> float:
    size, distance, total = len(slots), np.empty(len(slots)), 0.0
    rows = words.view(np.float64)[words[3] :].reshape(-1, size)
    for i in range(size):
        step = slots[i] - rows[0, i]
        distance[i] = 3 * math.expm1(step / 3) if rows[2, i] else step
    for i in range(size):
        pull, row = 0.0, rows[3 + i]
        for j in range(size):
            pull += row[j] * distance[j]
        total += distance[i] * (rows[1, i] - pull / 2)
        gradient[i] += (rows[1, i] - pull) * (1 + rows[2, i] * distance[i] / 3)
    return total


def _as_addend(size: int, slots: Any, slope: Any, buffer: Any) -> float:
    words = numba.carray(buffer, buffer[0])
    return _evaluate(numba.carray(slots, size), numba.carray(slope, size), words)


@functools.cache
def addend() -> Any:
    return c_function(ADDEND, _as_addend)
