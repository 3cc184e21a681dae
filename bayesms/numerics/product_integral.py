"""Carry a distribution over states through piecewise-constant hazards, exact to rounding.

Over a step of length h, the time in each state is a = h p (I + Qh/2! + (Qh)^2/3! + ...), and the
distribution becomes p + aQ. So one series gives probabilities, times and counts. Short steps need
few terms, and states that are never left stay out of it unless their time is wanted. Profiles are
innermost, those of several draws if they are few, so that the loops vectorise. A longer step is
taken in parts, or scaled and squared.
"""

import math
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.compiled import cached

_BLOCK = 128
_LINE = 8  # numbers in a cache line
_JUMPS_PER_PART = 1.5  # the terms alternate in sign, and beyond this they would cancel digits
_MOST_JUMPS = 40.0
_MOST_TERMS = 32
_TOLERANCE = 1e-15
_TRUNCATION = 5e-14  # per expected jump, so that the error does not grow with the number of steps

# Parts of the one kernel. They allocate nothing, so they need neither a Python wrapper nor
# reference counts, which slow both compiling and running.
_part = register_jitable(error_model="numpy", fastmath={"reassoc", "contract"}, _nrt=False)
_whole = partial(cached, numba.njit, nogil=True, _nrt=False)


class Steps(NamedTuple):
    """Stretches of time in which every hazard is constant, and the output times between them."""

    length: Floats
    first_output: Ints  # outputs first_output[s] to first_output[s + 1] come just before step s


class _Work(NamedTuple):
    """Room for one block of profiles."""

    hazard: Floats  # (transition, profile)
    leaving: Floats  # (state, profile): the sum of a state's hazards, plus the discount rate
    bits: Ints  # the same, read as integers
    vectors: Floats  # (3, state, profile): the distribution, and two for the series
    totals: Floats  # (state + transition, profile): times and counts so far
    first_into: Ints  # a transition into each state, or -1
    in_series: Flags  # (2, state): within the series, and at its end
    weights: Floats  # (2, term), for scaling and squaring
    matrices: Floats
    own: Floats  # one profile's hazards

    @classmethod
    def of(cls, states: int, edges: Ints, integrals: bool) -> "_Work":
        width = _BLOCK + _LINE
        leaving, first_into = _aligned(states, width), np.full(states, -1, dtype=np.int64)
        first_into[edges[:, 1]] = np.arange(len(edges))
        in_series = np.ones((2, states), dtype=bool)
        in_series[0] = integrals | np.isin(np.arange(states), edges[:, 0])
        return cls(
            _aligned(len(edges), width),
            leaving,
            leaving.view(np.int64),
            _aligned(3, states, width),
            _aligned(states + len(edges), width),
            first_into,
            in_series,
            np.empty((2, _MOST_TERMS)),
            np.empty((5, states, states)),
            np.empty(len(edges)),
        )


def _aligned(*shape: int) -> Floats:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    room = np.zeros(math.prod(shape) + _LINE)
    first = -(room.ctypes.data // room.itemsize) % _LINE
    return room[first : first + math.prod(shape)].reshape(shape)


def plan_steps(cuts: Floats, start: float, times: Floats) -> tuple[Floats, Steps]:
    """The left end of each step from `start` to the last of the sorted `times`, and the steps."""
    grid = np.unique(np.concatenate([[start], cuts[(cuts > start) & (cuts < times[-1])], times]))
    first_output = np.searchsorted(times, np.append(grid, np.inf)).astype(np.int64)
    return grid[:-1], Steps(np.diff(grid), first_output)


def propagate(
    edges: Ints,
    rate: Floats,
    risk: Floats,
    column: Ints,
    mass: Floats,
    steps: Steps,
    pooled: bool = False,
    integrals: bool = False,
    discount: float = 0.0,
) -> Floats:
    """Push each draw and profile through the product integral.

    Parameters
    ----------
    edges : (transition, 2)
        Source and target states, sorted by source.
    rate, risk, column : (draw, step, transition), (draw, column, profile), (step, transition)
        The hazard is ``rate[d, s, k] * risk[d, column[s, k], p]``.
    mass : (draw or 1, state, profile)
        The distribution at the start, times any weight.
    pooled
        Sum over the profiles.
    integrals
        Also give the time in each state and the number of each transition, discounted.

    Returns
    -------
    (draw, time, feature, profile or 1). The features are the probability of each state; then,
    with `integrals`, the time in each state and the expected number of each transition.
    """
    states = mass.shape[1]
    features = 2 * states + len(edges) if integrals else states
    width = 1 if pooled else risk.shape[2]
    result = np.zeros((len(rate), steps.first_output[-1], features, width))
    # Copies in one layout, so that Numba compiles a single version.
    reals = [np.require(a, np.float64, ["C", "W"]) for a in (rate, risk, mass)]
    wholes = [np.require(a, np.int64, ["C", "W"]) for a in (edges, column)]
    setting = *steps, float(discount) if integrals else 0.0, _Work.of(states, edges, integrals)
    # A block goes at the pace of its highest hazard, so a draw with extreme ones goes alone.
    jumps = (rate.sum(axis=2) * steps.length).max(axis=1, initial=0.0) * risk.max(axis=(1, 2))
    mild = jumps <= _MOST_JUMPS
    for draws, together in ((mild, max(_BLOCK // risk.shape[2], 1)), (~mild, 1)):
        _propagate(np.flatnonzero(draws), together, *wholes, *reals, *setting, result)
    return result


@_part
def _poisson(mean: float, terms: int, weights: Floats) -> None:
    weights[0] = math.exp(-mean)
    for n in range(1, terms):
        weights[n] = weights[n - 1] * (mean / n)


@_part
def _terms_needed(mean: float) -> int:
    n, weight = 1, math.exp(-mean) * mean
    while n <= mean or weight > _TOLERANCE:
        n += 1
        weight *= mean / n
    return n + 1


@_part
def _integral_weights(
    speed: float, discount: float, span: float, terms: int, weights: Floats
) -> None:
    """The integral of exp(-discount * t) Poisson(n; speed * t) over (0, span), for each n."""
    both = speed + discount
    _poisson(both * span, terms + 1, weights)
    tail, following = 0.0, weights[terms]
    for n in range(terms - 1, -1, -1):  # tails summed from the small end
        tail, following = tail + following, weights[n]
        weights[n] = tail / both
    share = 1.0
    for n in range(terms):
        weights[n] *= share
        share *= speed / both


@_part
def _multiply(left: Floats, right: Floats, product: Floats) -> None:
    for i in range(len(left)):
        for j in range(len(left)):
            total = 0.0
            for k in range(len(left)):
                total += left[i, k] * right[k, j]
            product[i, j] = total


@_part
def _scale_and_square(
    edges: Ints, hazard: Floats, discount: float, span: float, work: Floats, weights: Floats
) -> None:
    """Leave expm(Q span) in work[0], and its discounted integral in work[1]."""
    flow, area, jump, power, product = work[0], work[1], work[2], work[3], work[4]
    states = len(flow)
    for i in range(states):
        for j in range(states):
            flow[i, j], area[i, j], jump[i, j], power[i, j] = 0.0, 0.0, 0.0, 1.0 * (i == j)
    speed = 1e-100
    for k in range(len(edges)):
        jump[edges[k, 0], edges[k, 1]] += hazard[k]
        jump[edges[k, 0], edges[k, 0]] -= hazard[k]
        speed = max(speed, -jump[edges[k, 0], edges[k, 0]])
    squarings = 0
    while (speed + discount) * span > 1.0 and squarings < 1000:
        span, squarings = span / 2, squarings + 1
    terms = _terms_needed((speed + discount) * span)
    _poisson(speed * span, terms, weights[0])
    _integral_weights(speed, discount, span, terms, weights[1])
    for n in range(terms):
        _multiply(power, jump, product)
        for i in range(states):
            for j in range(states):
                flow[i, j] += weights[0, n] * power[i, j]
                area[i, j] += weights[1, n] * power[i, j]
                power[i, j] = max(power[i, j] + product[i, j] / speed, 0.0)
    for _ in range(squarings):
        _multiply(flow, area, power)
        _multiply(flow, flow, product)
        for i in range(states):
            total = 0.0  # a row's rounding error would double with every squaring
            for j in range(states):
                total += product[i, j]
            for j in range(states):
                flow[i, j] = product[i, j] / total
                area[i, j] += math.exp(-discount * span) * power[i, j]
        span *= 2


@_part
def _stiff_step(
    edges: Ints, room: _Work, now: int, count: int, discount: float, span: float, worth: float
) -> int:
    """Like `_short_step`, for any hazards, one profile at a time."""
    held, new, totals = room.vectors[now], room.vectors[(now + 1) % 3], room.totals
    work, own, states = room.matrices, room.own, len(held)
    _clear(new, count)
    for p in range(count):
        for k in range(len(edges)):
            own[k] = room.hazard[k, p]
        _scale_and_square(edges, own, discount, span, work, room.weights)
        for i in range(states):
            for j in range(states):
                new[j, p] += held[i, p] * work[0, i, j]
                totals[j, p] += worth * held[i, p] * work[1, i, j]
            for k in range(len(edges)):
                totals[states + k, p] += worth * held[i, p] * work[1, i, edges[k, 0]] * own[k]
    return (now + 1) % 3


@_part
def _short_step(
    edges: Ints, room: _Work, now: int, count: int, terms: int, span: float, worth: float
) -> int:
    """Carry vectors[now] through `span` by Horner's rule, and return where the result is.

    Unless `worth` is 0, the times and counts, multiplied by it, are added to the totals.
    """
    hazard, leaving, vectors, first_into = room.hazard, room.leaving, room.vectors, room.first_into
    states, before, last = len(leaving), now, now
    for n in range(terms, 0, -1):
        # new = held + old Q span / n
        before, last = last, (now + 1 + n % 2) % 3
        held, old, new = vectors[now], vectors[before], vectors[last]
        wanted, share = room.in_series[1 if n == 1 else 0], span / n
        for j in range(states):
            k = first_into[j]
            if wanted[j] and k < 0:
                for p in range(count):
                    new[j, p] = held[j, p] - share * old[j, p] * leaving[j, p]
            elif wanted[j]:
                source = edges[k, 0]
                for p in range(count):
                    flow = old[source, p] * hazard[k, p] - old[j, p] * leaving[j, p]
                    new[j, p] = held[j, p] + share * flow
        for k in range(len(edges)):
            source, j = edges[k, 0], edges[k, 1]
            if wanted[j] and k != first_into[j]:
                for p in range(count):
                    new[j, p] += share * old[source, p] * hazard[k, p]
    if worth:
        mean, totals, share = vectors[before], room.totals, worth * span
        for j in range(states):
            for p in range(count):
                totals[j, p] += share * mean[j, p]
        for k in range(len(edges)):
            source = edges[k, 0]
            for p in range(count):
                totals[states + k, p] += share * mean[source, p] * hazard[k, p]
    return last


@_part
def _taylor_terms(jumps: float) -> int:
    """The norm of Q is at most twice the highest rate of leaving a state."""
    terms, omitted, allowed = 1, 2 * jumps, 2 * _TRUNCATION
    while omitted > allowed:
        terms += 1
        omitted, allowed = omitted * 2 * jumps, allowed * (terms + 1)
    return terms


@_part
def _clear(block: Floats, count: int) -> None:
    for i in range(len(block)):
        for p in range(count):
            block[i, p] = 0.0


@_part
def _step_hazards(
    edges: Ints,
    rate: Floats,
    risk: Floats,
    column: Ints,
    draws: Ints,
    step: int,
    low: int,
    width: int,
    room: _Work,
) -> float:
    """Fill in each profile's hazards, and return the highest rate of leaving any state."""
    leaving, bits, speed, count = room.leaving, room.bits, 0.0, len(draws) * width
    for k in range(len(edges)):
        state, own = edges[k, 0], column[step, k]
        for index in range(len(draws)):
            relative, baseline = risk[draws[index], own, low:], rate[draws[index], step, k]
            hazard, total = room.hazard[k, index * width :], leaving[state, index * width :]
            if k == 0 or edges[k - 1, 0] != state:
                for p in range(width):
                    hazard[p] = total[p] = baseline * relative[p]
            else:
                for p in range(width):
                    hazard[p] = product = baseline * relative[p]
                    total[p] += product
        if k + 1 == len(edges) or edges[k + 1, 0] != state:
            # Positive floats order as their bits do, and a maximum of integers vectorises.
            highest = 0
            for p in range(count):
                highest = max(highest, bits[state, p])
            bits[state, _BLOCK] = highest
            speed = max(speed, leaving[state, _BLOCK])
    return speed


@_part
def _record(block: Floats, first: int, width: int, pooled: bool, into: Floats, low: int) -> None:
    for i in range(len(into)):
        own = block[i, first:]
        if pooled:
            total = 0.0
            for p in range(width):
                total += own[p]
            into[i, 0] += max(total, 0.0)
        else:
            for p in range(width):
                into[i, low + p] = max(own[p], 0.0)


@_whole
def _propagate(
    chosen: Ints,
    together: int,
    edges: Ints,
    column: Ints,
    rate: Floats,
    risk: Floats,
    mass: Floats,
    length: Floats,
    first_output: Ints,
    discount: float,
    room: _Work,
    result: Floats,
) -> None:
    states, profiles, vectors = mass.shape[1], risk.shape[2], room.vectors
    pooled = result.shape[3] < profiles

    for first in range(0, len(chosen), together):
        draws = chosen[first : first + together]
        for low in range(0, profiles, _BLOCK):
            width, now = min(_BLOCK, profiles - low), 0
            count, worth = len(draws) * width, 1.0 if result.shape[2] > states else 0.0
            _clear(room.totals, count)
            for state in range(states):
                for p in range(count):
                    held = mass[draws[p // width] % len(mass), state, low + p % width]
                    vectors[0, state, p] = held
                    vectors[1, state, p] = vectors[2, state, p] = 0.0
            for step in range(len(length) + 1):
                for time in range(first_output[step], first_output[step + 1]):
                    for index in range(len(draws)):
                        into, lane = result[draws[index], time], index * width
                        _record(vectors[now], lane, width, pooled, into[:states], low)
                        _record(room.totals, lane, width, pooled, into[states:], low)
                if step == len(length):
                    break
                if discount:
                    _clear(room.leaving, count)
                speed = _step_hazards(edges, rate, risk, column, draws, step, low, width, room)
                jumps = (speed + discount) * length[step]
                if not jumps <= _MOST_JUMPS:
                    now = _stiff_step(edges, room, now, count, discount, length[step], worth)
                    worth *= math.exp(-discount * length[step])
                    continue
                # Discounting is one more way out of every state, which is undone after each part.
                for state in range(states if discount else 0):
                    for p in range(count):
                        room.leaving[state, p] += discount
                parts = int(jumps / _JUMPS_PER_PART) + 1
                terms, span = _taylor_terms(jumps / parts), length[step] / parts
                for _ in range(parts):
                    now = _short_step(edges, room, now, count, terms, span, worth)
                    if discount:
                        growth = math.exp(discount * span)
                        worth /= growth
                        for state in range(states):
                            for p in range(count):
                                vectors[now, state, p] *= growth
