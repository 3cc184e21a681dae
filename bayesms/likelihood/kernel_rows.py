"""The rows at risk as the kernel takes them, without splitting any at the cuts."""

import numpy as np

from bayesms.likelihood.observed import Rows
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import (
    distinct_rows,
    ends,
    exposure_by_piece,
    inner_widths,
    piece_after,
)
from bayesms.numerics.likelihoods.density import RUN_LENGTH, Exposure
from bayesms.process.hazard import Hazard


def common_cuts(hazard: Hazard) -> Floats:
    """The cuts between which both the baseline and the coefficients are constant."""
    return np.union1d(hazard.cuts, hazard.effect_cuts)


def lay_out(hazard: Hazard, rows: Rows, first_slot: int) -> Exposure:
    """The rows in the kernel's layout, with this transition's slots from `first_slot` on.

    Rows with equal covariates collapse to exposure per piece where that leaves fewer.
    """
    cuts = common_cuts(hazard)
    example, profile = distinct_rows(np.column_stack([rows.matrix, rows.offset, rows.level_slot]))
    if len(example) * (len(cuts) + 1) < 4 * len(profile):
        cells = exposure_by_piece(cuts, rows.entry, rows.exit, profile, len(example))
        if np.count_nonzero(cells) < len(profile):
            kind, piece = np.nonzero(cells)
            if (rows.weight != 1).any():
                size = len(example)
                cells = exposure_by_piece(cuts, rows.entry, rows.exit, profile, size, rows.weight)
            spans = piece, piece, cells[kind, piece], np.zeros(len(kind))
            kept = rows.take(example[kind])
            return arrange(hazard, spans, kept.matrix, kept.offset, kept.level_slot, first_slot)
    spans = ends(cuts, rows.entry, rows.exit)
    offset = rows.offset + np.log(rows.weight)
    return arrange(hazard, spans, rows.matrix, offset, rows.level_slot, first_slot)


def arrange(
    hazard: Hazard,
    spans: tuple[Ints, Ints, Floats, Floats],
    matrix: Floats,
    offset: Floats,
    level_slot: Ints,
    first_slot: int,
) -> Exposure:
    """Sort rows into runs with the same first and last piece. `spans` is as from `ends`."""
    cuts, (first, last, head, tail) = common_cuts(hazard), spans
    left = np.append(-np.inf, cuts)
    order = np.argsort(first * len(left) + last, kind="stable")
    span = (first * len(left) + last)[order]
    low = np.flatnonzero((np.arange(len(span)) - np.searchsorted(span, span)) % RUN_LENGTH == 0)
    high = np.append(low[1:], len(span))[: len(low)]
    period = piece_after(hazard.effect_cuts, left)
    terms = [j for _, j in hazard.slopes]
    added, sloped = np.vsplit(first_slot + level_slot[order].T, [level_slot.shape[1] - len(terms)])
    return Exposure(
        piece_slot=first_slot + piece_after(hazard.cuts, left),
        width=inner_widths(cuts),
        period_starts=np.searchsorted(period, np.arange(len(hazard.effect_cuts) + 2)),
        coefficient_slot=first_slot + hazard.coefficient_slots,
        runs=np.column_stack([low, high, *np.divmod(span[low], len(left))]),
        head=head[order],
        tail=tail[order],
        offset=offset[order],
        matrix=matrix[order].T,
        added_slot=added,
        weighted_slot=sloped,
        slot_weight=matrix[:, terms][order].T,
    )
