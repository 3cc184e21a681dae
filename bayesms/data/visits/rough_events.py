"""Visits as dated transitions, roughly: for first guesses, and for who is in the study."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import shortest_path

from bayesms.data import graph
from bayesms.data.cohort import Cohort
from bayesms.data.stay_arrays import CENSORED, StayArrays, is_first, ranges, state_beginnings
from bayesms.data.visits.visit_intervals import SEEN, Intervals, allowed_states, intervals_of
from bayesms.numerics.arrays import Flags, Floats, Ints

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly


def rough_events(cohort: Cohort, scattered: bool = False) -> Cohort:
    """Each change takes the fewest moves, spread evenly over its interval. All subjects stay.

    On a common schedule that makes spikes of events between visits, unless they are `scattered`.
    """
    own, n = intervals_of(cohort), len(cohort.states)
    moves = graph.adjacency(cohort.edges, n)
    distance, before = shortest_path(moves, unweighted=True, return_predecessors=True)
    absorbing = graph.absorbing(cohort.edges, n)
    start, end = _likely_states(own, allowed_states(cohort), distance, absorbing)
    n_moves = distance[start, end].astype(np.int64)
    parts = n_moves + ((own.kind == SEEN) | (n_moves == 0))
    rows, part = np.repeat(np.arange(len(own)), parts), ranges(np.zeros_like(parts), parts)
    source, target = end[rows], np.full(len(rows), CENSORED)
    for back in range(n_moves.max()):
        earlier = n_moves[rows] - part > back
        target[earlier] = source[earlier]
        source[earlier] = before[start[rows[earlier]], source[earlier]]
    last, length = part == parts[rows] - 1, (own.exit - own.entry)[rows] / parts[rows]
    entry = own.entry[rows] + length * part
    if scattered:
        rank = np.argsort(np.lexsort((own.exit, own.entry, end, start)))
        entry += (part > 0) * length * 0.98 * (rank[rows] * _GOLDEN % 1 - 0.5)
    exit = np.where(last, own.exit[rows], np.roll(entry, -1))
    kept = ~absorbing[source]
    stays = (own.subject[rows][kept], source[kept], target[kept], entry[kept], exit[kept])
    arrays = StayArrays(*stays, state_beginnings(*stays))
    events = cohort.rearranged(arrays, rows[kept], np.arange(len(cohort.ids)))
    return replace(events, codes={}, dated=(), uncertain=())


def _likely_states(
    own: Intervals, allowed: Flags, distance: Floats, absorbing: Flags
) -> tuple[Ints, Ints]:
    """The states at both ends of each interval: the nearest that fit, or else no change."""
    far = np.where(allowed, distance[:, None, :], np.inf)  # (state, code, state)
    states = np.arange(len(distance))
    following = np.where(np.isfinite(far).any(axis=2), far.argmin(axis=2), states[:, None])
    # Nobody begins in an absorbing state, or the subject would have no stay.
    opening = np.where(absorbing, np.inf, far.min(axis=2).T.clip(max=len(states))).argmin(axis=1)
    start, end = opening[own.source], np.empty(len(own), dtype=np.int64)
    first = is_first(own.subject)
    rows = np.flatnonzero(first)
    while len(rows):
        end[rows] = following[start[rows], own.target[rows]]
        rows = rows[~first[(rows + 1) % len(own)]] + 1
        start[rows] = end[rows - 1]
    return start, end
