"""A second-order expansion of the likelihood in the coefficients, as a few stand-in rows.

In each piece, the rows enter the likelihood only through sum(exposure * exp(x'beta)). Its value,
gradient and Hessian at some beta are the weighted total, mean and covariance of x. Two rows per
term with those moments then stand in for any number of rows. The baseline's part of the
likelihood, and the prior with its smoothing scales, are not approximated at all.
"""

from dataclasses import dataclass

import numpy as np

from bayesms.hazards.likelihood import arrange, common_cuts
from bayesms.hazards.observed import Rows
from bayesms.hazards.structure import Hazard
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.density import Exposure
from bayesms.numerics.exposure import distinct_rows, ends, inner_widths, piece_after


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums of w (1, x)(1, x)' for each set of added slots and each piece."""

    added_slot: Ints  # (cell, factor)
    sums: Floats  # (cell, piece, 1 + term, 1 + term)

    def __add__(self, other: "Moments") -> "Moments":
        added = np.vstack([self.added_slot, other.added_slot])
        example, cell = distinct_rows(added.astype(float))
        sums = np.zeros((len(example), *self.sums.shape[1:]))
        np.add.at(sums, cell, np.concatenate([self.sums, other.sums]))
        return Moments(added[example], sums)


def moments_at(hazard: Hazard, rows: Rows, coefficients: Floats) -> Moments:
    """With w = exposure * exp(offset + x'beta), for coefficients (epoch, term)."""
    cuts = common_cuts(hazard)
    epoch = piece_after(hazard.effect_cuts, np.append(-np.inf, cuts))
    first, last, head, tail = ends(cuts, rows.entry, rows.exit)
    example, cell = distinct_rows(rows.added_slot.astype(float))
    terms = np.column_stack([np.ones(len(first)), rows.matrix])
    risk = np.exp(rows.offset[:, None] + rows.matrix @ coefficients.T)
    sums = np.zeros((len(example), len(epoch), terms.shape[1], terms.shape[1]))
    order = np.argsort(cell, kind="stable")
    pieces = np.arange(len(epoch))
    for index, own in enumerate(np.split(order, np.cumsum(np.bincount(cell))[:-1])[: len(sums)]):
        begin, end = first[own, None], last[own, None]
        time = ((begin < pieces) & (pieces < end)) * inner_widths(cuts)
        time += (pieces == begin) * head[own, None] + (pieces == end) * tail[own, None]
        weights, x = time * risk[own][:, epoch], terms[own]
        for j in range(terms.shape[1]):
            sums[index, :, j] = weights.T @ (x * x[:, [j]])
    return Moments(rows.added_slot[example], sums)


def stand_ins(hazard: Hazard, moments: Moments, coefficients: Floats, first_slot: int) -> Exposure:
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

    epoch = piece_after(hazard.effect_cuts, np.append(-np.inf, common_cuts(hazard)))[piece]
    offset = -np.sum(points * coefficients[epoch][:, None], axis=-1).ravel()
    owner = np.repeat(np.arange(len(cell)), len(share))
    head, matrix = np.outer(total, share).ravel(), points.reshape(len(owner), terms)
    spans = piece[owner], piece[owner], head, np.zeros(len(owner))
    return arrange(hazard, spans, matrix, offset, moments.added_slot[cell[owner]], first_slot)
