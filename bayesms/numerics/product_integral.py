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
_JUMPS_PER_SERIES, _JUMPS_TO_SQUARE = 3.5, 0.25  # in a series of one profile
_MOST_TERMS = 32
_TOLERANCE = 1e-15
_NOBODY = 1e-100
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
    powers: Floats  # (2, state), for a series of one profile
    reached: Flags  # by state
    chances: Floats  # of one profile: to stay in each state, and to take each transition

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
            np.zeros((2, _MOST_TERMS)),
            np.empty((3, states, states)),
            np.empty((2, states)),
            np.empty(states, dtype=bool),
            np.empty((2, max(states, len(edges)))),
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
            product[i, j] = 0.0
        for k in range(len(left)):
            factor = left[i, k]
            if factor:
                for j in range(len(left)):
                    product[i, j] += factor * right[k, j]


@_part
def _mark_reached(edges: Ints, held: Floats, p: int, reached: Flags) -> None:
    """The states that a profile is in or can come to. Extreme hazards soon leave few."""
    for j in range(len(held)):
        reached[j] = held[j, p] > _NOBODY
        held[j, p] *= reached[j]
    grew = True
    while grew:
        grew = False
        for k in range(len(edges)):
            if reached[edges[k, 0]] and not reached[edges[k, 1]]:
                reached[edges[k, 1]] = grew = True


@_part
def _uniformise(edges: Ints, room: _Work, p: int) -> float:
    """The highest rate of leaving a state. At that rate, note the chances to stay and to move."""
    stay, move, speed = room.chances[0], room.chances[1], 1e-100
    for j in range(len(room.leaving)):
        stay[j] = 0.0
    for k in range(len(edges)):
        moves = room.reached[edges[k, 0]] and edges[k, 0] != edges[k, 1]
        move[k] = room.hazard[k, p] if moves else 0.0
        stay[edges[k, 0]] += move[k]
        speed = max(speed, stay[edges[k, 0]])
    for j in range(len(room.leaving)):
        stay[j] = 1 - stay[j] / speed
    for k in range(len(edges)):
        move[k] /= speed
    return speed


@_part
def _series(edges: Ints, room: _Work, row: int, terms: int) -> None:
    """Carry a row of matrices[0] through the span of the weights; matrices[1] gets its integral."""
    flow, area = room.matrices[0, row], room.matrices[1, row]
    powers, chances, weights = room.powers, room.chances, room.weights
    for j in range(len(flow)):
        powers[0, j], flow[j], area[j] = flow[j], 0.0, 0.0
    for n in range(terms):
        old, new = n % 2, 1 - n % 2
        for j in range(len(flow)):
            flow[j] += weights[0, n] * powers[old, j]
            area[j] += weights[1, n] * powers[old, j]
            powers[new, j] = powers[old, j] * chances[0, j]
        for k in range(len(edges)):
            powers[new, edges[k, 1]] += powers[old, edges[k, 0]] * chances[1, k]


@_part
def _square(work: Floats, fading: float, integrals: bool) -> None:
    """Double the span of the flow in work[0], and of its discounted integral in work[1]."""
    flow, area, product = work[0], work[1], work[2]
    if integrals:
        _multiply(flow, area, product)
        for i in range(len(flow)):
            for j in range(len(flow)):
                area[i, j] += fading * product[i, j]
    _multiply(flow, flow, product)
    for i in range(len(flow)):
        total = 0.0  # a row's rounding error would double with every squaring
        for j in range(len(flow)):
            total += product[i, j]
        for j in range(len(flow)):
            flow[i, j] = product[i, j] / total


@_part
def _stiff_step(
    edges: Ints, room: _Work, now: int, count: int, discount: float, span: float, worth: float
) -> int:
    """Like `_short_step`, for any hazards, one profile at a time.

    A profile's distribution goes through the series itself if that takes few parts. Otherwise
    each state does, over a span that is then doubled.
    """
    held, new, totals = room.vectors[now], room.vectors[(now + 1) % 3], room.totals
    work, states = room.matrices, len(held)
    _clear(new, count)
    for p in range(count):
        _mark_reached(edges, held, p, room.reached)
        speed, part, squarings = _uniformise(edges, room, p), span, 0
        direct = (speed + discount) * span <= states * _JUMPS_PER_SERIES
        most = _JUMPS_PER_SERIES if direct else _JUMPS_TO_SQUARE
        while (speed + discount) * part > most and squarings < 1000:
            part, squarings = part / 2, squarings + 1
        terms = _terms_needed((speed + discount) * part)
        _poisson(speed * part, terms, room.weights[0])
        if worth:
            _integral_weights(speed, discount, part, terms, room.weights[1])
        rows, fading, own_worth = 1 if direct else states, math.exp(-discount * part), worth
        for i in range(rows):
            for j in range(states):
                work[0, i, j] = held[j, p] if direct else 1.0 * (i == j)
        for _ in range(2**squarings if direct else 1):
            for i in range(rows):
                _series(edges, room, i, terms if direct or room.reached[i] else 1)
            for _ in range(0 if direct else squarings):
                _square(work, math.exp(-discount * part), worth != 0)
                part *= 2
            for i in range(rows if worth else 0):
                share = own_worth if direct else worth * held[i, p]
                for j in range(states):
                    totals[j, p] += share * work[1, i, j]
                for k in range(len(edges)):
                    totals[states + k, p] += share * work[1, i, edges[k, 0]] * room.hazard[k, p]
            own_worth *= fading
        for i in range(rows):
            for j in range(states):
                new[j, p] += work[0, i, j] * (1.0 if direct else held[i, p])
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
