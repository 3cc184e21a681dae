"""The graph of states and transitions: its order and its limits."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from bayesms.data.reading.state_names import ARROW
from bayesms.data.stay_arrays import CENSORED
from bayesms.errors import DataError
from bayesms.numerics.arrays import Flags, Ints

MAX_TRANSITIONS = 1000

Edge = tuple[int, int]

_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def transition_names(states: Sequence[str], edges: Iterable[Edge]) -> tuple[str, ...]:
    """The name of each edge, as in "a->b"."""
    return tuple(f"{states[a]}{ARROW}{states[b]}" for a, b in edges)


def count_moves(source: Ints, target: Ints, n_states: int) -> Ints:
    """The number of events from each state (rows) to each state (columns)."""
    pairs = (source * n_states + target)[target != CENSORED]
    return np.bincount(pairs, minlength=n_states**2).reshape(n_states, n_states)


def observed_edges(source: Ints, target: Ints, n_states: int, recurrent: bool = False) -> set[Edge]:
    """The moves that occur: between different states, unless events are `recurrent`."""
    pairs = np.argwhere(count_moves(source, target, n_states)).tolist()
    return {(a, b) for a, b in pairs if a != b or recurrent}


def adjacency(edges: Iterable[Edge], n_states: int) -> Flags:
    """Whether there is an edge from each state to each state."""
    matrix = np.zeros((n_states, n_states), dtype=bool)
    for edge in edges:
        matrix[edge] = True
    return matrix


def absorbing(edges: Iterable[Edge], n_states: int) -> Flags:
    return ~np.isin(np.arange(n_states), [a for a, _ in edges])


def reachable(edges: Iterable[Edge], n_states: int) -> Flags:
    """Whether any number of moves, or none, leads from each state to each state."""
    matrix = adjacency(edges, n_states) | np.eye(n_states, dtype=bool)
    for via in range(n_states):
        matrix |= matrix[:, [via]] & matrix[via]
    return matrix


def check_size(edges: Collection[Edge]) -> None:
    """Refuse a graph beyond the limit."""
    if len(edges) > MAX_TRANSITIONS:
        raise DataError(
            f"There are {len(edges):,} different transitions, but the limit is "
            f"{MAX_TRANSITIONS:,}. Check that the columns given as states do hold the states."
        )


def all_numbers(names: Iterable[str]) -> bool:
    """Whether every name is a number."""
    return all(_NUMBER.fullmatch(name) for name in names)


def natural_order(names: Sequence[str], edges: Collection[Edge], starters: Ints) -> list[int]:
    """States by number, or else along the graph. `starters` counts who begins in each."""
    states = range(len(names))
    if all_numbers(names):
        return sorted(states, key=lambda k: (float(names[k]), names[k]))
    upstream = reachable(edges, len(names)).sum(axis=0)
    final = absorbing(edges, len(names))
    return sorted(
        states, key=lambda k: (final[k], not starters[k], upstream[k], -starters[k], names[k])
    )
