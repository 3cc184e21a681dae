"""A second-order expansion of the likelihood in the coefficients, as a few stand-in rows.

In each piece, the rows enter the likelihood only through sum(exposure * exp(x'beta)). Its value,
gradient and Hessian at some beta are the weighted total, mean and covariance of x. Two rows per
term with those moments then stand in for any number of rows. The baseline's part of the
likelihood, and the prior with its smoothing scales, are not approximated at all.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayesms.likelihood.kernel_rows import arrange, common_cuts
from bayesms.likelihood.observed import Rows
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.exposure import (
    distinct_rows,
    ends,
    exposure_by_piece,
    inner_widths,
    piece_after,
)
from bayesms.numerics.likelihoods.density import Exposure
from bayesms.process.hazard import Hazard, linear_predictor

_PRODUCTS_PER_BLOCK = 500_000


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of w (1, x)(1, x)' for each set of added slots and each piece."""

    level_slot: Ints  # (cell, factor)
    sums: Floats  # (cell, piece, 1 + term, 1 + term)

    def __add__(self, other: "Moments") -> "Moments":
        added = np.vstack([self.level_slot, other.level_slot])
        example, cell = distinct_rows(added.astype(float))
        sums = np.zeros((len(example), *self.sums.shape[1:]))
        np.add.at(sums, cell, np.concatenate([self.sums, other.sums]))
        return Moments(added[example], sums)


def moments_at(hazard: Hazard, rows: Rows, point: Floats) -> Moments:
    """With w = exposure * exp(offset + x'beta), for the coefficients and slopes of some slots."""
    coefficients, level_slot = point[hazard.coefficient_slots], rows.level_slot
    if hazard.slopes:
        rows = replace(
            rows, offset=rows.offset + np.sum(point[rows.slope_slot] * rows.slope_value, 1)
        )
    example, cell = distinct_rows(level_slot.astype(float))
    order, width = np.argsort(cell, kind="stable"), len(hazard.terms) + 1
    size = int(np.clip(_PRODUCTS_PER_BLOCK // (width**2 * len(coefficients)), 64, 32_768))
    blocks = [order[low : low + size] for low in range(0, len(order), size)]
    sums = np.zeros((len(example), len(common_cuts(hazard)) + 1, width, width))
    parts = on_all_cores(lambda own: _sums(hazard, rows.take(own), cell[own], coefficients), blocks)
    for own, part in zip(blocks, parts, strict=True):
        sums[cell[own[0]] : cell[own[-1]] + 1] += part
    return Moments(level_slot[example], sums)


def _sums(hazard: Hazard, rows: Rows, cell: Ints, coefficients: Floats) -> Floats:
    """(cell, piece, 1 + term, 1 + term), from the lowest of the rows' cells to the highest."""
    cuts = common_cuts(hazard)
    inside, parts = zip(*rows.by_period(hazard.effect_cuts), strict=True)
    pairs = zip(coefficients, parts, strict=True)
    risk = np.exp(np.hstack([linear_predictor(b, own.matrix.T, own.offset) for b, own in pairs]))
    entry, leave = np.hstack([(own.entry, own.exit) for own in parts])
    first, last, head, tail = ends(cuts, entry, leave)
    row = np.hstack(inside)
    terms, cell = np.column_stack([np.ones(len(row)), rows.matrix[row]]), cell[row] - cell.min()
    products = np.einsum("ij,ik->ijk", terms * (risk * rows.weight[row])[:, None], terms)
    shape = int(cell.max()) + 1, len(cuts) + 1, *products.shape[1:]

    def tally(piece: Ints, weights: Floats) -> Floats:
        places = cell * shape[1] + piece, np.arange(len(cell))
        adding = sparse.coo_array((weights, places), (shape[0] * shape[1], len(cell)))
        return (adding @ products.reshape(len(cell), shape[2] * shape[3])).reshape(shape)

    # A row counts whole in the pieces that it crosses: from the one after its first to its last.
    crosses, after = (last > first).astype(float), first + (last > first)
    crossing = np.cumsum(tally(after, crosses) - tally(last, crosses), axis=1)
    # Where nobody is left, that difference is rounding error and not zero.
    anyone = exposure_by_piece(cuts, entry, leave, cell, shape[0]) > 0
    sums = tally(first, head) + tally(last, tail)
    return sums + crossing * (anyone * inner_widths(cuts))[:, :, None, None]


def stand_ins(hazard: Hazard, moments: Moments, point: Floats, first_slot: int) -> Exposure:
    """Rows at each cell's mean, and on either side of it along each axis of its covariance."""
    cell, piece = np.nonzero(moments.sums[:, :, 0, 0] > 0)
    sums, terms = moments.sums[cell, piece], len(hazard.terms)
    total, scaled = sums[:, 0, 0], sums / sums[:, :1, :1]
    mean = scaled[:, 0, 1:]
    covariance = scaled[:, 1:, 1:] - mean[:, :, None] * mean[:, None, :]
    variances, axes = np.linalg.eigh(covariance / np.outer(hazard.spread, hazard.spread))
    # At sqrt(3) sd the fourth moments are a normal's too; a weight may not be negative.
    reach = max(terms, 3)
    steps = (axes * np.sqrt(reach * np.maximum(variances, 0))[:, None, :]).swapaxes(1, 2)
    steps = np.concatenate([np.zeros((len(cell), 1, terms)), steps, -steps], axis=1)
    points = mean[:, None] + steps * hazard.spread
    share = np.append(1 - terms / reach, np.full(2 * terms, 0.5 / reach))

    period = piece_after(hazard.effect_cuts, np.append(-np.inf, common_cuts(hazard)))[piece]
    coefficients, level_slot = point[hazard.coefficient_slots][period], moments.level_slot[cell]
    for (_, j), slots in zip(hazard.slopes[::-1], level_slot.T[::-1], strict=False):
        coefficients[:, j] += point[slots]
    offset = -np.sum(points * coefficients[:, None], axis=-1).ravel()
    owner = np.repeat(np.arange(len(cell)), len(share))
    head, matrix = np.outer(total, share).ravel(), points.reshape(len(owner), terms)
    spans = piece[owner], piece[owner], head, np.zeros(len(owner))
    return arrange(hazard, spans, matrix, offset, level_slot[owner], first_slot)
