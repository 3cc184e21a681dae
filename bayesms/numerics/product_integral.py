"""Carry a distribution over states through piecewise-constant hazards, exactly.

Within a step, p(t) = sum_n Poisson(n; rate * t) p U^n with U = I + Q / rate (uniformisation).
No term is negative, so nothing cancels. One series serves every output time in the step, and
its integral too. Profiles are innermost, so that the loops vectorise. A step with too many
expected jumps for the series is scaled and squared instead.
"""

import math
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import cached

_BLOCK = 128
_LINE = 8  # numbers in a cache line
_MOST_JUMPS = 60.0
_MOST_TERMS = 160
_TOLERANCE = 1e-15

# Parts of the one kernel. They allocate nothing, so they need neither a Python wrapper nor
# reference counts, which slow both compiling and running.
_part = register_jitable(error_model="numpy", fastmath={"reassoc", "contract"}, _nrt=False)
_whole = partial(cached, numba.njit, nogil=True, _nrt=False)


class Steps(NamedTuple):
    """Stretches of time in which every hazard is constant, and the output times among them."""

    length: Floats
    first_output: Ints  # outputs first_output[s] to first_output[s + 1] lie in step s
    output_offset: Floats  # from the beginning of its step


class _Work(NamedTuple):
    """Room for one block of profiles."""

    hazard: Floats  # (transition + 1, profile): the last row sums a state's hazards
    bits: Ints  # that row, read as integers
    jump: Floats  # (state + transition, profile): the diagonal of U, then the rest
    powers: Floats  # (term, state + transition, profile)
    pooled_powers: Floats
    reached: Floats  # (feature, profile) at the beginning of the step
    output: Floats
    weights: Floats  # (2, term), for the series and its integral
    matrices: Floats  # for scaling and squaring
    own: Floats  # one profile's hazards

    @classmethod
    def of(cls, states: int, transitions: int) -> "_Work":
        hazard, rows = _aligned(transitions + 1, _BLOCK + _LINE), states + transitions
        return cls(
            hazard,
            hazard[-1].view(np.int64),
            _aligned(rows, _BLOCK),
            _aligned(_MOST_TERMS, rows, _BLOCK),
            np.empty((_MOST_TERMS, rows, 1)),
            _aligned(states + rows, _BLOCK),
            _aligned(states + rows, _BLOCK),
            np.empty((2, _MOST_TERMS)),
            np.empty((5, states, states)),
            np.empty(transitions),
        )


def _aligned(*shape: int) -> Floats:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    room = np.zeros(math.prod(shape) + _LINE)
    first = -(room.ctypes.data // room.itemsize) % _LINE
    return room[first : first + math.prod(shape)].reshape(shape)


def plan_steps(cuts: Floats, start: float, times: Floats) -> tuple[Floats, Steps]:
    """The left end of each step from `start` to the last of the sorted `times`, and the steps."""
    inside = cuts[(cuts > start) & (cuts < times[-1])]
    left = np.concatenate([[start], inside])
    step = np.searchsorted(inside, times, side="left")
    first_output = np.searchsorted(step, np.arange(len(left) + 1)).astype(np.int64)
    return left, Steps(np.diff(left, append=times[-1]), first_output, times - left[step])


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
    result = np.zeros((len(rate), len(steps.output_offset), features, width))
    # Copies in one layout, so that Numba compiles a single version.
    reals = [np.require(a, np.float64, ["C", "W"]) for a in (rate, risk, mass)]
    wholes = [np.require(a, np.int64, ["C", "W"]) for a in (edges, column)]
    _propagate(*wholes, *reals, *steps, float(discount), _Work.of(states, len(edges)), result)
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
def _series(edges: Ints, room: _Work, speed: float, count: int, terms: int, moves: bool) -> None:
    """powers[n] = powers[0] U^n; with `moves`, below the states what each transition takes."""
    hazard, jump, powers = room.hazard, room.jump, room.powers
    states, scale = len(jump) - len(edges), 1 / speed
    for state in range(states):
        for p in range(count):
            jump[state, p] = 1.0
    for k in range(len(edges)):
        stays, leaves, rate = jump[edges[k, 0]], jump[states + k], hazard[k]
        for p in range(count):
            leaves[p] = rate[p] * scale
            stays[p] -= rate[p] * scale
    for n in range(terms - 1):
        for state in range(states):
            held, stays, target = powers[n, state], jump[state], powers[n + 1, state]
            for p in range(count):
                target[p] = held[p] * stays[p]
        for k in range(len(edges)):
            held, leaves = powers[n, edges[k, 0]], jump[states + k]
            target = powers[n + 1, edges[k, 1]]
            for p in range(count):
                target[p] += held[p] * leaves[p]
    for n in range(terms if moves else 0):
        for k in range(len(edges)):
            held, moved, rate = powers[n, edges[k, 0]], powers[n, states + k], hazard[k]
            for p in range(count):
                moved[p] = held[p] * rate[p]


@_part
def _combine(
    powers: Floats, weights: Floats, terms: int, rows: int, count: int, into: Floats, row: int
) -> None:
    """into[row + i] += sum_n weights[n] powers[n, i], for the first `count` profiles."""
    for i in range(rows):
        total = into[row + i]
        if count == 1:
            value = 0.0
            for n in range(terms):
                value += weights[n] * powers[n, i, 0]
            total[0] += value
            continue
        for n in range(terms):
            term, weight = powers[n, i], weights[n]
            for p in range(count):
                total[p] += weight * term[p]


@_part
def _pool(block: Floats, rows: int, count: int, into: Floats) -> None:
    for i in range(rows):
        total = 0.0
        for p in range(count):
            total += block[i, p]
        into[i, 0] = total


@_part
def _copy(block: Floats, rows: int, count: int, into: Floats) -> None:
    for i in range(rows):
        for p in range(count):
            into[i, p] = block[i, p]


@_part
def _clear(block: Floats, rows: int, count: int) -> None:
    for i in range(rows):
        for p in range(count):
            block[i, p] = 0.0


@_part
def _stiff_step(
    edges: Ints, room: _Work, count: int, discount: float, span: float, worth: float, into: Floats
) -> None:
    """Add what `span` makes of each profile's distribution to `into`, one profile at a time."""
    hazard, held, work, own = room.hazard, room.powers[0], room.matrices, room.own
    states = len(held) - len(edges)
    for p in range(count):
        for k in range(len(edges)):
            own[k] = hazard[k, p]
        _scale_and_square(edges, own, discount, span, work, room.weights)
        for i in range(states):
            for j in range(states):
                into[j, p] += held[i, p] * work[0, i, j]
                into[states + j, p] += worth * held[i, p] * work[1, i, j]
            for k in range(len(edges)):
                into[2 * states + k, p] += worth * held[i, p] * work[1, i, edges[k, 0]] * own[k]


@_part
def _step_hazards(
    edges: Ints, rate: Floats, risk: Floats, column: Ints, low: int, count: int, room: _Work
) -> float:
    """Fill in each profile's hazards, and return the highest rate of leaving any state."""
    hazard, bits = room.hazard, room.bits
    speed, total = 1e-100, hazard[len(edges)]
    for k in range(len(edges)):
        own, relative, baseline = hazard[k], risk[column[k], low : low + count], rate[k]
        keep = 1.0 if k > 0 and edges[k, 0] == edges[k - 1, 0] else 0.0
        for p in range(count):
            own[p] = baseline * relative[p]
            total[p] = keep * total[p] + own[p]
        if k + 1 == len(edges) or edges[k + 1, 0] != edges[k, 0]:
            # Positive floats order as their bits do, and a maximum of integers vectorises.
            highest = 0
            for p in range(count):
                highest = max(highest, bits[p])
            bits[_BLOCK] = highest
            speed = max(speed, total[_BLOCK])
    return speed


@_whole
def _propagate(
    edges: Ints,
    column: Ints,
    rate: Floats,
    risk: Floats,
    mass: Floats,
    length: Floats,
    first_output: Ints,
    output_offset: Floats,
    discount: float,
    room: _Work,
    result: Floats,
) -> None:
    states, profiles, features = mass.shape[1], risk.shape[2], result.shape[2]
    rows, everything = states + len(edges), 2 * states + len(edges)
    integrals, pooled = features > states, result.shape[3] < profiles
    powers, pooled_powers, weights = room.powers, room.pooled_powers, room.weights
    reached, output = room.reached, room.output

    for draw in range(len(rate)):
        for low in range(0, profiles, _BLOCK):
            count = min(_BLOCK, profiles - low)
            width, place = (1, 0) if pooled else (count, low)
            _clear(reached, everything, count)
            for state in range(states):
                for p in range(count):
                    reached[state, p] = mass[draw % len(mass), state, low + p]
            worth = 1.0
            for step in range(len(length)):
                speed = _step_hazards(
                    edges, rate[draw, step], risk[draw], column[step], low, count, room
                )
                _copy(reached, states, count, powers[0])
                _clear(reached, states, count)
                jumps = (speed + discount) * length[step]
                stiff = not jumps <= _MOST_JUMPS
                terms = 0 if stiff else _terms_needed(jumps)
                _series(edges, room, speed, count, terms, integrals)
                if pooled and first_output[step] < first_output[step + 1]:
                    for n in range(terms):
                        _pool(powers[n], min(rows, features), count, pooled_powers[n])

                # Each output time in the step, then the step's end.
                for time in range(first_output[step], first_output[step + 1] + 1):
                    is_end = time == first_output[step + 1]
                    if is_end and step == len(length) - 1:
                        break
                    span = length[step] if is_end else output_offset[time]
                    into = reached if is_end else output
                    summed = pooled and not is_end and not stiff
                    if summed:
                        _pool(reached, features, count, output)
                    elif not is_end:
                        _copy(reached, features, count, output)
                    if stiff:
                        _stiff_step(edges, room, count, discount, span, worth, into)
                        if pooled and not is_end:
                            _pool(output, features, count, output)
                    else:
                        source, used = (pooled_powers, 1) if summed else (powers, count)
                        _poisson(speed * span, terms, weights[0])
                        _combine(source, weights[0], terms, states, used, into, 0)
                        if integrals:
                            _integral_weights(speed, discount, span, terms, weights[1])
                            for n in range(terms):
                                weights[1, n] *= worth
                            _combine(source, weights[1], terms, rows, used, into, states)
                    if not is_end:
                        for i in range(features):
                            for p in range(width):
                                result[draw, time, i, place + p] += max(output[i, p], 0.0)
                worth *= math.exp(-discount * length[step])
