"""Carry a cohort through hazards that depend on when a state was entered, on a grid of times.

Those who enter a state within one cell of the grid are kept together, as if they had entered at
its middle. Their baselines are integrated once for all profiles, so the error is of second order
in the cells' length. It is small only if few leave a state in the cell in which they entered it.
"""

from typing import NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.compiled import cached

_BLOCK = 64
_MOVES_PER_CELL = 4
_LARGEST = 200.0  # a cumulative hazard that nobody survives, and whose series does not overflow

_part = register_jitable(error_model="numpy", fastmath={"reassoc", "contract"}, _nrt=False)


class GridHazards(NamedTuple):
    """Group 0 holds those who are in a state at the start, and group n + 1 the entrants of cell n.

    In cell n, group m and profile p have the hazard ``rate[d, n, k] * duration_rate[d, r, k] *
    entry_factor[d, m, k] * risk[d, column[n, k], p]``, with r the piece of ``t - began[m]``.
    """

    edges: Ints  # (transition, 2), sorted by source
    remembers: Flags  # the states whose hazards depend on when they were entered
    grid: Floats
    began: Floats
    rate: Floats  # the mean over each cell
    column: Ints
    duration_cuts: Floats  # closed by infinity
    duration_rate: Floats
    entry_factor: Floats
    risk: Floats


def recurse(
    hazards: GridHazards, state: int, mass: Floats, outputs: Ints, pooled: bool, discount: float
) -> tuple[Floats, Floats]:
    """From `mass` (draw or 1, profile) in `state`, to the points `outputs` of the grid.

    The first result is that of `product_integral.propagate` with integrals. The second is
    (draw, 2, state, profile or 1): who entered each state, and who left it within the same cell.
    """
    states, edges, groups = len(hazards.remembers), len(hazards.edges), len(hazards.grid)
    draws, width = len(hazards.risk), 1 if pooled else mass.shape[1]
    result = np.zeros((draws, len(outputs), 2 * states + edges, width))
    passing = np.zeros((draws, 2 * states, width))
    middles = (hazards.grid[1:] + hazards.grid[:-1]) / 2 - hazards.grid[0]
    room = [np.zeros((*shape, _BLOCK)) for shape in ((states, groups), (5 * states + 3 * edges,))]
    arrays = (*hazards, mass, outputs, np.exp(-discount * middles))
    uniform = [np.require(array, requirements=["C", "W"]) for array in arrays]  # one compilation
    small = np.zeros(edges), np.zeros(groups, dtype=np.int64), np.zeros(_BLOCK)
    hazards = GridHazards(*uniform[:-3])
    _recurse(hazards, state, *uniform[-3:], *room, *small, result, passing)
    return result, passing.reshape(draws, 2, states, width)


@_part
def _leave(
    held: Floats, count: int, amount: Floats, risk: Floats, moved: Floats, x: Floats
) -> None:
    """Move the share of `held` that leaves. The next three begin at the edges of its state."""
    for p in range(count):
        x[p] = 1e-100
    for k in range(len(amount)):
        for p in range(count):
            x[p] += amount[k] * risk[k, p]
    for p in range(count):
        # exp(x), as the fourth power of a series, which unlike the library's function vectorises.
        y = min(x[p], _LARGEST) / 4
        growth = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720)))))
        growth *= growth
        growth *= growth
        per_hazard = held[p] * (growth - 1) / (growth * x[p])
        held[p] -= per_hazard * x[p]
        x[p] = per_hazard
    for k in range(len(amount)):
        for p in range(count):
            moved[k, p] += x[p] * amount[k] * risk[k, p]


@_part
def _amounts(
    hazards: GridHazards, d: int, n: int, m: int, low: int, high: int, piece: Ints, amount: Floats
) -> None:
    """The baselines of edges low to high, integrated over the part of cell n that group m sees."""
    began, cuts = hazards.began[m], hazards.duration_cuts
    spent, until = max(hazards.grid[n] - began, 0.0), hazards.grid[n + 1] - began
    while cuts[piece[m]] <= spent:
        piece[m] += 1
    for k in range(low, high):
        total, left, r = 0.0, spent, piece[m]
        while left < until:
            total += hazards.duration_rate[d, r, k] * (min(cuts[r], until) - left)
            left, r = cuts[r], r + 1
        amount[k] = total * hazards.rate[d, n, k] * hazards.entry_factor[d, m, k]


@_part
def _add(into: Floats, values: Floats, count: int, factor: float) -> None:
    for p in range(count):
        into[p] += factor * values[p]


@_part
def _clear(block: Floats) -> None:
    for i in range(len(block)):
        for p in range(_BLOCK):
            block[i, p] = 0.0


@_part
def _record(block: Floats, count: int, into: Floats, first: int, pooled: bool) -> None:
    for i in range(len(into)):
        for p in range(count):
            into[i, 0 if pooled else first + p] += max(block[i, p], 0.0)


def _recursion(
    hazards: GridHazards,
    state: int,
    mass: Floats,
    outputs: Ints,
    worth: Floats,
    held: Floats,
    rows: Floats,
    amount: Floats,
    piece: Ints,
    x: Floats,
    result: Floats,
    passing: Floats,
) -> None:
    edges, grid, profiles = hazards.edges, hazards.grid, mass.shape[1]
    states, size, pooled = len(held), result.shape[2], result.shape[3] < profiles
    features, through = rows[:size], rows[size : size + 2 * states]
    fresh, rest = rows[size + 2 * states : size + 3 * states], rows[size + 3 * states :]
    moved, risk = rest[: len(edges)], rest[len(edges) : 2 * len(edges)]
    for d in range(len(result)):
        for first in range(0, profiles, _BLOCK):
            count, output = min(_BLOCK, profiles - first), 0
            _clear(rows)
            for s in range(states):
                _clear(held[s])
            for m in range(len(piece)):
                piece[m] = 0
            _add(held[state, 0], mass[d % len(mass), first:], count, 1.0)
            _add(features[state], held[state, 0], count, 1.0)
            for n in range(len(grid)):
                while output < len(outputs) and outputs[output] == n:
                    _record(features, count, result[d, output], first, pooled)
                    output += 1
                if n == len(grid) - 1:
                    break
                half = worth[n] * (grid[n + 1] - grid[n]) / 2
                for s in range(states):
                    _add(features[states + s], features[s], count, half)
                for k in range(len(edges)):
                    for p in range(count):
                        risk[k, p] = hazards.risk[d, hazards.column[n, k], first + p]
                # First those who were in a state move on, and then each wave of its entrants.
                for wave in range(_MOVES_PER_CELL + 1):
                    _clear(moved)
                    low = 0
                    while low < len(edges) and wave < _MOVES_PER_CELL:
                        s, high = edges[low, 0], low + 1
                        while high < len(edges) and edges[high, 0] == s:
                            high += 1
                        last = n + 1 if wave else n if hazards.remembers[s] else 0
                        for m in range(last if wave else 0, last + 1):
                            own = fresh[s] if wave else held[s, m]
                            _amounts(hazards, d, n, m, low, high, piece, amount)
                            _leave(own, count, amount[low:high], risk[low:], moved[low:], x)
                        low = high
                    for s in range(states):
                        _add(held[s, n + 1 if hazards.remembers[s] else 0], fresh[s], count, 1.0)
                    _clear(fresh)
                    flow = 0.0
                    for k in range(len(edges)):
                        source, target = edges[k, 0], edges[k, 1]
                        _add(fresh[target], moved[k], count, 1.0)
                        _add(through[target], moved[k], count, 1.0)
                        _add(through[states + source], moved[k], count, 1.0 if wave else 0.0)
                        _add(features[source], moved[k], count, -1.0)
                        _add(features[target], moved[k], count, 1.0)
                        _add(features[2 * states + k], moved[k], count, worth[n])
                        for p in range(count):
                            flow += moved[k, p]
                    if flow == 0:
                        break
                for s in range(states):
                    _add(features[states + s], features[s], count, half)
            _record(through, count, passing[d], first, pooled)


_recurse = cached(numba.njit, _recursion, nogil=True, _nrt=False, fastmath={"reassoc", "contract"})
