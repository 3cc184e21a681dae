"""Draw paths through the states exactly, by inverting piecewise-constant cumulative hazards."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import kernel, lean_kernel

MAX_JUMPS = 10_000
_BLOCK = 16  # pieces


class PathHazards(NamedTuple):
    """One set of hazards, on both clocks.

    At time t, in a state entered at time b, profile p has for transition k the hazard
    ``rate[f, k] * duration_rate[r, k] * risk[column[f, k] + duration_column[r, k], p]
    * exp(entry_slope[k] * (b - entry_centre[k]))``, where f is the piece of t among `cuts`, and
    r the piece of t - b among `duration_cuts`.
    """

    edges: Ints  # (transition, 2), sorted by source
    cuts: Floats
    rate: Floats
    column: Ints
    duration_cuts: Floats
    duration_rate: Floats
    duration_column: Ints
    entry_slope: Floats
    entry_centre: Floats
    risk: Floats


class Starts(NamedTuple):
    """Where each path begins, and when it is no longer followed."""

    profile: Ints
    state: Ints
    entry: Floats
    began: Floats  # when the first state was entered
    end: Floats  # may be infinite


class Paths(NamedTuple):
    """One element per stay, in order. A stay that nothing ends has an infinite exit."""

    path: Ints
    source: Ints
    target: Ints  # -1: still in the state at the end
    entry: Floats
    exit: Floats
    began: Floats
    unfinished: int  # paths that were stopped after MAX_JUMPS transitions


def draw_paths(hazards: PathHazards, starts: Starts, rng: np.random.Generator) -> Paths:
    """Simulate one path from each start."""
    hazards, starts = _uniform_layout(hazards), _uniform_layout(starts)
    total, done, unfinished = len(starts.state), 0, 0
    batches: list[tuple[Ints, Floats]] = []
    while done < total or not batches:
        room = min(2 * (total - done), 1 << 20) + MAX_JUMPS
        wholes, reals = np.empty((3, room), dtype=np.int64), np.empty((3, room))
        done, filled, stopped = _draw_paths(hazards, starts, rng, done, wholes, reals)
        batches.append((wholes[:, :filled], reals[:, :filled]))
        unfinished += stopped
    wholes, reals = (np.concatenate(parts, axis=1) for parts in zip(*batches, strict=True))
    return Paths(wholes[0], wholes[1], wholes[2], reals[0], reals[1], reals[2], unfinished)


def tally_paths(
    hazards: PathHazards,
    starts: Starts,
    points: Floats,
    rng: np.random.Generator,
    times: Floats,
    states: int,
    discount: float,
) -> tuple[Floats, int]:
    """Simulate paths and sum them, as (time, feature), with the number left unfinished.

    The features are those of `product_integral.propagate` with integrals. A path's first jumps
    use its row of `points`, which may be quasi-random, and later ones use `rng`.
    """
    changes = np.zeros((len(times) + 1, 2 * states + len(hazards.edges)))
    unfinished = _tally_paths(
        _uniform_layout(hazards), _uniform_layout(starts), points, rng, times, discount, changes
    )
    totals = np.cumsum(changes[:-1], axis=0)
    elapsed = times - starts.entry[0]
    worth = -np.expm1(-discount * elapsed) / discount if discount else elapsed
    totals[:, states : 2 * states] += totals[:, :states] * worth[:, None]
    return np.maximum(totals, 0.0), unfinished


def _uniform_layout(arrays: Any) -> Any:
    """Writable, contiguous arrays, so that Numba compiles a single version."""
    return type(arrays)(*(np.require(array, requirements=["C", "W"]) for array in arrays))


@lean_kernel
def _can_leave(edges: Ints, state: int) -> bool:
    found = False
    for k in range(len(edges)):
        found |= edges[k, 0] == state
    return found


@kernel
def _shortcuts(hazards: PathHazards) -> tuple[Ints, Floats]:
    """What lets a path pass over most cuts, since they belong to other states or come too early.

    First, by (piece, a state's first transition), the last piece of its block with the same hazards
    out of that state. Then each rate's integral over a block, or NaN if its column changes there.
    """
    edges, cuts, rate, column = hazards.edges, hazards.cuts, hazards.rate, hazards.column
    last, whole = np.empty(rate.shape, np.int64), np.zeros((len(cuts) // _BLOCK + 1, len(edges)))
    for f in range(len(cuts), -1, -1):
        same, goes_on = False, f < len(cuts) and (f + 1) % _BLOCK != 0
        width = cuts[f] - cuts[f - 1] if 0 < f < len(cuts) else np.nan
        for k in range(len(edges) - 1, -1, -1):
            if k == len(edges) - 1 or edges[k, 0] != edges[k + 1, 0]:
                same = goes_on
            changes = goes_on and column[f, k] != column[f + 1, k]
            same = same and not changes and rate[f, k] == rate[f + 1, k]
            last[f, k] = last[f + 1, k] if same else f
            whole[f // _BLOCK, k] += np.nan if changes else rate[f, k] * width
    return last, whole


@lean_kernel
def _next_jump(
    hazards: PathHazards,
    shortcuts: tuple[Ints, Floats],
    profile: int,
    state: int,
    time: float,
    began: float,
    end: float,
    first_uniform: float,
    second_uniform: float,
    work: Floats,
) -> tuple[float, int]:
    """The time and the transition of the next jump, or (end, -1) if none comes before `end`."""
    edges, cuts, rate, column, durations, duration_rate, duration_column, slope, centre, risk = (
        hazards
    )
    low, (last, whole) = 0, shortcuts
    while low < len(edges) and edges[low, 0] < state:
        low += 1
    high = low
    while high < len(edges) and edges[high, 0] == state:
        work[0, high] = math.exp(slope[high] * (began - centre[high])) if slope[high] else 1.0
        high += 1
    budget = -math.log1p(-first_uniform)
    f, r = np.searchsorted(cuts, time, "right"), np.searchsorted(durations, time - began, "right")
    while True:
        next_duration = began + durations[r] if r < len(durations) else np.inf
        while f % _BLOCK == 0 and 0 < f <= len(cuts) - _BLOCK and time == cuts[f - 1]:
            total, stop = 0.0, cuts[f + _BLOCK - 1]
            for k in range(low, high):
                relative = risk[column[f, k] + duration_column[r, k], profile] * work[0, k]
                total += whole[f // _BLOCK, k] * duration_rate[r, k] * relative
            if not (total <= budget and stop < min(next_duration, end)):
                break
            time, f, budget = stop, f + _BLOCK, budget - total
        total = 0.0
        for k in range(low, high):
            relative = risk[column[f, k] + duration_column[r, k], profile] * work[0, k]
            total += rate[f, k] * duration_rate[r, k] * relative
            work[1, k] = total
        f = last[f, low]
        next_cut = cuts[f] if f < len(cuts) else np.inf
        stop = max(min(next_cut, next_duration, end), time)
        if total > 0:
            if budget < total * (stop - time):
                k = low
                while k < high - 1 and work[1, k] <= second_uniform * total:
                    k += 1
                # Even under an enormous hazard, a stay has a positive length.
                return max(time + budget / total, time * (1 + 4e-16) + 1e-300), k
            budget -= total * (stop - time)
        if stop >= end:
            return end, -1
        time, f, r = stop, f + (next_cut <= stop), r + (next_duration <= stop)


@kernel
def _draw_paths(
    hazards: PathHazards,
    starts: Starts,
    rng: np.random.Generator,
    path: int,
    wholes: Ints,
    reals: Floats,
) -> tuple[int, int, int]:
    work, quick = np.empty((2, len(hazards.edges))), _shortcuts(hazards)
    filled, unfinished = 0, 0
    while path < len(starts.state) and filled + MAX_JUMPS <= wholes.shape[1]:
        state, time, began = starts.state[path], starts.entry[path], starts.began[path]
        profile, end, jumps = starts.profile[path], starts.end[path], 0
        while time < end and _can_leave(hazards.edges, state):
            if jumps == MAX_JUMPS:
                unfinished += 1
                break
            leave, k = _next_jump(
                hazards, quick, profile, state, time, began, end, rng.random(), rng.random(), work
            )
            target = hazards.edges[k, 1] if k >= 0 else -1
            wholes[0, filled], wholes[1, filled], wholes[2, filled] = path, state, target
            reals[0, filled], reals[1, filled], reals[2, filled] = time, leave, began
            state, time, began, filled, jumps = target, leave, leave, filled + 1, jumps + 1
        path += 1
    return path, filled, unfinished


@kernel
def _tally_paths(
    hazards: PathHazards,
    starts: Starts,
    points: Floats,
    rng: np.random.Generator,
    times: Floats,
    discount: float,
    changes: Floats,
) -> int:
    edges, work, quick = hazards.edges, np.empty((2, len(hazards.edges))), _shortcuts(hazards)
    states, unfinished = (changes.shape[1] - len(edges)) // 2, 0
    for path in range(len(starts.state)):
        state, time, began = starts.state[path], starts.entry[path], starts.began[path]
        profile, end, used = starts.profile[path], starts.end[path], 0
        changes[0, state] += 1
        while _can_leave(edges, state):
            if used == 2 * MAX_JUMPS:
                unfinished += 1
                break
            if used + 2 <= points.shape[1]:
                first, second = points[path, used], points[path, used + 1]
            else:
                first, second = rng.random(), rng.random()
            time, k = _next_jump(
                hazards, quick, profile, state, time, began, end, first, second, work
            )
            if k < 0:
                break
            elapsed, at = time - starts.entry[path], np.searchsorted(times, time, "right")
            worth = -math.expm1(-discount * elapsed) / discount if discount else elapsed
            target = edges[k, 1]
            changes[at, state] -= 1
            changes[at, target] += 1
            changes[at, states + state] += worth
            changes[at, states + target] -= worth
            changes[at, 2 * states + k] += 1 - discount * worth
            state, began, used = target, time, used + 2
    return unfinished
