"""The binomial log likelihood of those who outlive a stretch of time, under a Markov model.

A distribution goes forward through each step by the Taylor series of exp(Qh), in parts that are
short enough for it. The gradient runs back through the same terms.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import c_function, kernel
from bayesms.numerics.likelihoods.density import ADDEND

MOST_JUMPS = 100.0  # of one flow in one step; any more are as good as instant
_MOST_TERMS = 24
_TOLERANCE = 1e-13


class SurvivorCounts(NamedTuple):
    """The log of a rate times its step, (profile, step, flow), is a sparse row times the slots."""

    row_starts: Ints
    columns: Ints
    weights: Floats
    offset: Floats
    edges: Ints  # (flow, 2)
    living: Floats  # 1 for each state that can be left
    sizes: Ints  # profiles, steps, steps before the stretch, and the initial state
    counts: Floats  # the alive, and the dead


@kernel
def _series(edges: Ints, jumps: Floats, share: float, start: Floats, terms: Floats) -> int:
    """Fill in the terms of start exp(Q share), and give their number."""
    bound, size, n = 1.0, 2 * share * jumps.sum(), 0
    for state in range(len(start)):
        terms[0, state] = start[state]
    while bound > _TOLERANCE:
        n += 1
        bound *= size / n
        for state in range(len(start)):
            terms[n, state] = 0.0
        for k in range(len(jumps)):
            flow = terms[n - 1, edges[k, 0]] * jumps[k] * (share / n)
            terms[n, edges[k, 0]] -= flow
            terms[n, edges[k, 1]] += flow
    return n + 1


@kernel
def _forward(edges: Ints, jumps: Floats, before: Floats, ends: Floats, terms: Floats) -> int:
    """Fill in the distribution at the ends of a step's parts, and give their number."""
    parts = int(jumps.sum()) + 1
    for state in range(len(before)):
        ends[0, state] = before[state]
    for part in range(parts):
        count = _series(edges, jumps, 1 / parts, ends[part], terms)
        for state in range(len(before)):
            total = 0.0
            for n in range(count):
                total += terms[n, state]
            ends[part + 1, state] = total
    return parts


@kernel
def _backward(
    edges: Ints,
    jumps: Floats,
    share: float,
    terms: Floats,
    worth: Floats,
    work: Floats,
    slope: Floats,
) -> None:
    """Carry the derivative by each state back through one part, and add that by each log rate."""
    later, earlier = work[0], work[1]
    for state in range(len(worth)):
        later[state] = worth[state]
    for n in range(len(terms) - 1, 0, -1):
        for state in range(len(worth)):
            earlier[state] = worth[state]
        for k in range(len(jumps)):
            gain = (later[edges[k, 1]] - later[edges[k, 0]]) * jumps[k] * (share / n)
            earlier[edges[k, 0]] += gain
            slope[k] += terms[n - 1, edges[k, 0]] * gain
        for state in range(len(worth)):
            later[state] = earlier[state]
    for state in range(len(worth)):
        worth[state] = later[state]


@kernel
def _binomial(
    edges: Ints, jumps: Floats, living: Floats, sizes: Ints, counts: Floats, slope: Floats
) -> float:
    (profiles, steps, opening, initial), states = sizes, len(living)
    mass, ends = (
        np.zeros((profiles, steps + 1, states)),
        np.empty((int(MOST_JUMPS) * len(edges) + 2, states)),
    )
    terms, work, worth = np.empty((_MOST_TERMS, states)), np.empty((2, states)), np.empty(states)
    first, last = 0.0, 0.0
    for p in range(profiles):
        mass[p, 0, initial] = 1.0
        for step in range(steps):
            parts = _forward(edges, jumps[p, step], mass[p, step], ends, terms)
            for state in range(states):
                mass[p, step + 1, state] = ends[parts, state]
        for state in range(states):
            first += living[state] * mass[p, opening, state]
            last += living[state] * mass[p, steps, state]
    alive, dead = counts
    by_loss = dead / (first - last) if dead else 0.0
    for p in range(profiles):
        for state in range(states):
            worth[state] = living[state] * (alive / last - by_loss)
        for step in range(steps - 1, -1, -1):
            own, starts, parts = jumps[p, step], mass[p, step:], int(jumps[p, step].sum()) + 1
            if parts > 1:
                _forward(edges, own, mass[p, step], ends, terms)
                starts = ends
            for part in range(parts - 1, -1, -1):
                count = _series(edges, own, 1 / parts, starts[part], terms)
                _backward(edges, own, 1 / parts, terms[:count], worth, work, slope[p, step])
            for state in range(states if step == opening else 0):
                worth[state] += living[state] * (by_loss - (alive + dead) / first)
    return alive * math.log(last / first) + (dead * math.log(1 - last / first) if dead else 0.0)


def _log_likelihood(size: int, slots: Any, slope: Any, buffer: Any) -> float:
    words = numba.carray(buffer, buffer[0])
    reals, at = words.view(np.float64), words[3:]
    starts, columns, weights = words[at[0] : at[1]], words[at[1] : at[2]], reals[at[2] : at[3]]
    offset, edges = reals[at[3] : at[4]], words[at[4] : at[5]].reshape(-1, 2)
    living, sizes, counts = reals[at[5] : at[6]], words[at[6] : at[7]], reals[at[7] : at[8]]
    jumps, by_rate = np.empty(len(offset)), np.zeros(len(offset))
    for row in range(len(offset)):
        log = offset[row]
        for k in range(starts[row], starts[row + 1]):
            log += weights[k] * slots[columns[k]]
        if math.isnan(log):
            return math.nan
        jumps[row] = min(math.exp(log), MOST_JUMPS)
    shape = sizes[0], sizes[1], len(edges)
    total = _binomial(edges, jumps.reshape(shape), living, sizes, counts, by_rate.reshape(shape))
    for row in range(len(offset)):
        for k in range(starts[row], starts[row + 1] if jumps[row] < MOST_JUMPS else 0):
            slope[columns[k]] += by_rate[row] * weights[k]
    return total


@functools.cache
def addend() -> Any:
    return c_function(ADDEND, _log_likelihood)
