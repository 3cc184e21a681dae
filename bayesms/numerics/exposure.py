"""Time at risk in pieces. Stays and pieces are both (left, right]."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesms.numerics.arrays import Floats, Ints

_FEW_VALUES = 4096  # among so few, a search is quicker than sorting the rows


def piece_after(cuts: Floats, times: Floats | float) -> Ints:
    """The piece that holds the instant just after each time: where a stay begins."""
    return np.searchsorted(cuts, times, side="right").astype(np.int64)


def piece_at(cuts: Floats, times: Floats | float) -> Ints:
    """The piece that holds each time. A time on a cut belongs to the piece on its left."""
    return np.searchsorted(cuts, times, side="left").astype(np.int64)


def inner_widths(cuts: Floats) -> Floats:
    """The width of each piece, with 0 for the outer ones, which nobody crosses whole."""
    widths = np.zeros(len(cuts) + 1)
    widths[1:-1] = np.diff(cuts)
    return widths


def ends(cuts: Floats, entry: Floats, exit: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Each stay's first and last piece, its time in the first, and in the last if another."""
    first, last = piece_after(cuts, entry), piece_at(cuts, exit)
    edges = np.concatenate([[0.0], cuts, [np.inf]])
    head = np.minimum(exit, edges[first + 1]) - entry
    return first, last, head, np.where(last > first, exit - edges[last], 0.0)


def exposure_by_piece(
    cuts: Floats,
    entry: Floats,
    exit: Floats,
    group: Ints | None = None,
    groups: int = 1,
    weight: Floats | float = 1.0,
) -> Floats:
    """Person-time as (group, piece), without splitting any row."""
    return exposure_in_pieces(cuts, entry, exit, group, groups)(weight).reshape(groups, -1)


def exposure_in_pieces(
    cuts: Floats, entry: Floats, exit: Floats, group: Ints | None = None, groups: int = 1
) -> Callable[[Floats | float], Floats]:
    """That person-time, flattened, as a function of the rows' weights."""
    pieces = len(cuts) + 1
    first, last, head, tail = ends(cuts, entry, exit)
    base, crosses = 0 if group is None else group * pieces, last > first

    def tally(piece: Ints, times: Floats) -> Floats:
        sums = np.bincount(base + piece, times, groups * pieces)
        return sums.astype(float, copy=False).reshape(groups, pieces)

    def weighted(weight: Floats | float) -> Floats:
        passing = np.where(crosses, weight, 0.0)
        crossing = np.cumsum(tally(first + crosses, passing) - tally(last, passing), axis=1)
        outer = tally(first, head * weight) + tally(last, tail * weight)
        return (outer + crossing * inner_widths(cuts)).ravel()

    return weighted


def integrate(cuts: Floats, rates: Floats, entry: Floats, exit: Floats) -> Floats:
    """The integral of piecewise rates (..., piece) over each (entry, exit], as (..., stay).

    The rates may be a tensor.
    """
    first, last, head, tail = ends(cuts, entry, exit)
    through = (rates * inner_widths(cuts)).cumsum(axis=-1)
    between = through[..., np.maximum(last - 1, first)] - through[..., first]
    return rates[..., first] * head + between + rates[..., last] * tail


def split_at(
    cuts: Floats, entry: Floats, exit: Floats, origin: Floats | float = 0.0
) -> tuple[Ints, Ints, Floats, Floats]:
    """Cut stays where time - origin passes a cut: each part's row, piece, entry and exit."""
    origin = np.broadcast_to(origin, entry.shape)
    # Subtracting the origin rounds, and must not leave a sliver beyond a cut.
    slack = 1e-12 * np.abs(exit)
    first = piece_after(cuts, entry - origin + slack)
    last = np.maximum(piece_at(cuts, exit - origin - slack), first)
    parts = last - first + 1
    row = np.repeat(np.arange(len(entry)), parts)
    piece = np.arange(len(row)) - np.repeat(np.cumsum(parts) - parts - first, parts)
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    left = np.where(piece == first[row], entry[row], origin[row] + edges[piece])
    right = np.where(piece == last[row], exit[row], origin[row] + edges[piece + 1])
    return row, piece, left, right


def distinct_rows(matrix: Floats) -> tuple[Ints, Ints]:
    """One row index for each distinct row, and which of those each row equals."""
    code = np.zeros(len(matrix), dtype=np.int64)
    kinds = min(len(matrix), 1)
    for column in matrix.T:
        if kinds < len(matrix) and column.min() < column.max():
            values, value_code = _numbered(column)
            kinds, code = _numbered(code * values + value_code)
    example = np.empty(kinds, dtype=np.int64)
    example[code] = np.arange(len(matrix))
    return example, code


def distinct_values(values: Floats | Ints) -> Any:
    """`np.unique`, which since NumPy 2.3 hashes integers, at ten times the cost of sorting them."""
    if values.dtype.kind != "i":
        return np.unique(values)
    ordered = np.sort(values)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


def _numbered(values: Floats | Ints) -> tuple[int, Ints]:
    """How many distinct values there are, and a number for each that equal values share."""
    distinct = distinct_values(values)
    if len(distinct) == len(values):
        return len(values), np.arange(len(values))
    if len(distinct) > _FEW_VALUES:
        return len(distinct), np.unique(values, return_inverse=True)[1]
    return len(distinct), np.searchsorted(distinct, values)


def piece_labels(cuts: Floats) -> tuple[str, ...]:
    for digits in (6, 8, 11, 17):
        edges = [f"{edge:.{digits}g}" for edge in (0, *cuts)]
        if len(set(edges)) == len(edges):
            break
    inner = (f"({left}, {right}]" for left, right in zip(edges, edges[1:], strict=False))  # noqa: RUF007
    return (*inner, f"({edges[-1]}, inf)")
