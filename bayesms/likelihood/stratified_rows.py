"""The rows of a stratified hazard for `numerics.stratified`, joined again across the periods."""

from typing import Any

import numpy as np

from bayesms.data.stay_arrays import is_first
from bayesms.likelihood.kernel_rows import lay_out
from bayesms.likelihood.observed import Rows
from bayesms.numerics.arrays import Ints
from bayesms.numerics.exposure import distinct_rows, piece_after, piece_at
from bayesms.numerics.likelihoods.density import Exposure, pack
from bayesms.numerics.likelihoods.stratified import StratifiedRows, addend, bundled
from bayesms.process.hazard import Hazard


def lay_out_all(
    hazard: Hazard, rows: Rows, first_slot: int
) -> tuple[list[Exposure], list[tuple[Any, Ints]]]:
    """The rows for the main kernel, or else an addend for each period of the coefficients."""
    if not len(hazard.strata_cuts) or hazard.slopes:
        return [lay_out(hazard, rows, first_slot)], []
    stays = is_first(rows.stay)
    # Rows collapse to fewer than the stays only if many stays are alike.
    if 2 * len(distinct_rows(rows.matrix[stays])[0]) <= stays.sum():
        exposure = lay_out(hazard, rows, first_slot)
        if len(exposure.head) <= stays.sum():
            return [exposure], []
    periods = zip(hazard.coefficient_slots, rows.by_period(hazard.effect_cuts), strict=True)
    tables = (_laid_out(hazard, own, slots, first_slot) for slots, (at, own) in periods if len(at))
    return [], [(addend(), pack(table)) for table in tables]


def _laid_out(hazard: Hazard, rows: Rows, coefficients: Ints, first_slot: int) -> StratifiedRows:
    slots = hazard.strata_slots
    stratum = (rows.added_slot[:, hazard.strata_place] - slots[0, 0]) // slots.shape[1]
    others = np.delete(rows.added_slot, hazard.strata_place, axis=1)
    begins = is_first(rows.stay)
    for alike in (others, stratum[:, None], rows.offset[:, None], rows.matrix):
        begins[1:] |= (alike[1:] != alike[:-1]).any(axis=1)
    first, last = np.flatnonzero(begins), np.flatnonzero(np.roll(begins, -1))
    entry, leave = rows.entry[first], rows.exit[last]
    edges = np.r_[-np.inf, hazard.cuts, np.inf].clip(entry.min(), leave.max())
    enters, leaves = piece_after(hazard.cuts, entry), piece_at(hazard.cuts, leave)
    entry_cell, exit_cell = (piece * len(slots) + stratum[first] for piece in (enters, leaves))
    order, example, runs = bundled(exit_cell * len(edges) + enters)
    late = slice(None if np.ptp(entry) else 0)
    first = first[order]
    return StratifiedRows(
        piece_slot=first_slot + hazard.baseline_slots,
        width=np.diff(edges),
        period=piece_after(hazard.strata_cuts, np.append(-np.inf, hazard.cuts)),
        stratum_slot=first_slot + slots.T,
        coefficient_slot=first_slot + coefficients,
        exit_cell=exit_cell[example],
        exit_time=(leave - edges[leaves])[order],
        entry_cell=entry_cell[example][late],
        entry_time=(entry - edges[enters])[order][late],
        offset=rows.offset[first] + np.log(rows.weight[first]),
        matrix=rows.matrix[first].T,
        added_slot=first_slot + others[first].T,
        runs=runs,
    )
