"""The cumulative hazard of rows in strata, at a cost per row that does not grow with the strata.

The main kernel takes rows in runs that share their pieces. Strata would break those up, so here
rows are in small *bundles* that share their pieces and stratum, and each bundle looks up its ends
in a table of every stratum's cumulative baseline. A run has one row from each of many bundles, so
its loops vectorise however few rows a bundle has.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import c_function, vector_kernel

# The cache would miss a change to `exponentiate`, but none could alter what it computes.
from bayesms.numerics.likelihoods.density import ADDEND, RUN_LENGTH, exponentiate

_DEEPEST = 24  # rows of a bundle


class StratifiedRows(NamedTuple):
    """A cell is piece * strata + stratum. If all rows enter together, the entries are empty."""

    piece_slot: Ints
    width: Floats
    period: Ints  # of each piece
    stratum_slot: Ints  # (period, stratum)
    coefficient_slot: Ints
    exit_cell: Ints  # of each bundle
    exit_time: Floats  # of each row, since that cell began
    entry_cell: Ints
    entry_time: Floats
    offset: Floats
    matrix: Floats  # (term, row)
    added_slot: Ints  # (factor, row)
    runs: Ints  # (run, 3): first row, number of rows, first bundle


def bundled(kind: Ints) -> tuple[Ints, Ints, Ints]:
    """Bundle rows of one kind: the order of the rows, one row of each bundle, and the runs."""
    by_kind, most = np.argsort(kind, kind="stable"), np.clip(len(kind) // RUN_LENGTH, 2, _DEEPEST)
    depth = (np.arange(len(kind)) - np.searchsorted(kind[by_kind], kind[by_kind])) % most
    alike = np.cumsum(depth == 0) - 1
    # With the largest first, the bundles that have a row at any depth are side by side.
    by_size = np.argsort(-np.bincount(alike), kind="stable")
    bundle = np.argsort(by_size)[alike]
    run = bundle // RUN_LENGTH * most + depth
    order = np.lexsort((bundle, run))
    _, low, count = np.unique(run[order], return_index=True, return_counts=True)
    runs = np.column_stack([low, count, bundle[order][low]])
    return by_kind[order], by_kind[depth == 0][by_size], runs


@vector_kernel
def _cumulative_hazard(slots: Floats, slope: Floats, words: Ints, reals: Floats) -> float:
    """Also subtracts its gradient from the slope."""
    at = words[3:]
    piece_slot, width, period = words[at[0] : at[1]], reals[at[1] : at[2]], words[at[2] : at[3]]
    stratum_slot, coefficient_slot = words[at[3] : at[4]], words[at[4] : at[5]]
    exit_cell, exit_time = words[at[5] : at[6]].view(np.uint64), reals[at[6] : at[7]]
    entry_cell, entry_time = words[at[7] : at[8]].view(np.uint64), reals[at[8] : at[9]]
    offset, matrix, added_slot = (
        reals[at[9] : at[10]],
        reals[at[10] : at[11]],
        words[at[11] : at[12]],
    )
    runs, bundles, is_late = words[at[12] : at[13]], len(exit_cell), len(entry_cell) > 0
    rows, pieces, strata = len(offset), len(width), len(stratum_slot) // (period[-1] + 1)

    room = np.zeros(4 * pieces * strata + 2 * len(stratum_slot) + strata + RUN_LENGTH)
    # By cell: its rate, the hazard before it, and the risk that leaves in it with its time there.
    rate, before, leaving, spent = room[: 4 * pieces * strata].reshape(4, pieces * strata)
    rest = room[4 * pieces * strata :]
    ratio, expected = rest[: 2 * len(stratum_slot)].reshape(2, len(stratum_slot))
    running, work = rest[2 * len(ratio) : -RUN_LENGTH], rest[-RUN_LENGTH:]
    for cell in range(len(ratio)):
        ratio[cell] = slots[stratum_slot[cell]]
    exponentiate(ratio, len(ratio))
    for piece in range(pieces):
        common, own = math.exp(slots[piece_slot[piece]]), ratio[period[piece] * strata :]
        rates, sums = rate[piece * strata :], before[piece * strata :]
        for s in range(strata):
            rates[s], sums[s] = common * own[s], running[s]
            running[s] += common * own[s] * width[piece]

    # By bundle: the hazard between the starts of its cells and the rates in them, and its sums.
    by_bundle = np.zeros((6, bundles))
    between, last_rate, first_rate = by_bundle[0], by_bundle[1], by_bundle[2]
    at_risk, in_last, in_first = by_bundle[3], by_bundle[4], by_bundle[5]
    for b in range(bundles):
        between[b], last_rate[b] = before[exit_cell[b]], rate[exit_cell[b]]
    for b in range(len(entry_cell)):
        between[b], first_rate[b] = between[b] - before[entry_cell[b]], rate[entry_cell[b]]

    for run in range(0, len(runs), 3):
        low, count, bundle = runs[run], runs[run + 1], runs[run + 2]
        own = offset[low:]
        for i in range(count):
            work[i] = own[i]
        for term in range(len(coefficient_slot)):
            coefficient, column = slots[coefficient_slot[term]], matrix[term * rows + low :]
            for i in range(count):
                work[i] += coefficient * column[i]
        for first in range(low, len(added_slot), rows):
            for i in range(count):
                work[i] += slots[added_slot[first + i]]
        exponentiate(work, count)
        ends, base, rising = exit_time[low:], between[bundle:], last_rate[bundle:]
        risks, times = at_risk[bundle:], in_last[bundle:]
        for i in range(count):
            risks[i] += work[i]
            times[i] += work[i] * ends[i]
        if is_late:
            starts, falling = entry_time[low:], first_rate[bundle:]
            times = in_first[bundle:]
            for i in range(count):
                times[i] += work[i] * starts[i]
            for i in range(count):
                work[i] *= base[i] + rising[i] * ends[i] - falling[i] * starts[i]
        else:
            for i in range(count):
                work[i] *= base[i] + rising[i] * ends[i]
        for term in range(len(coefficient_slot)):
            moment, column = 0.0, matrix[term * rows + low :]
            for i in range(count):
                moment += work[i] * column[i]
            slope[coefficient_slot[term]] -= moment
        for first in range(low, len(added_slot), rows):
            for i in range(count):
                slope[added_slot[first + i]] -= work[i]

    for b in range(bundles):
        leaving[exit_cell[b]] += at_risk[b]
        spent[exit_cell[b]] += in_last[b]
    for b in range(len(entry_cell)):
        leaving[entry_cell[b]] -= at_risk[b]
        spent[entry_cell[b]] -= in_first[b]
    total, running[:] = 0.0, 0.0  # now the risk that leaves in later pieces
    for piece in range(pieces - 1, -1, -1):
        in_piece, own, first = 0.0, expected[period[piece] * strata :], piece * strata
        rates, times, risks = rate[first:], spent[first:], leaving[first:]
        for s in range(strata):
            events = rates[s] * (times[s] + running[s] * width[piece])
            running[s] += risks[s]
            own[s] += events
            in_piece += events
        slope[piece_slot[piece]] -= in_piece
        total += in_piece
    for cell in range(len(expected)):
        slope[stratum_slot[cell]] -= expected[cell]
    return total


def _addend(size: int, slots: Any, slope: Any, buffer: Any) -> float:
    words = numba.carray(buffer, buffer[0])
    values, gradient = numba.carray(slots, size), numba.carray(slope, size)
    return -_cumulative_hazard(values, gradient, words, words.view(np.float64))


@functools.cache
def addend() -> Any:
    """For a `KernelLikelihood`, with packed `StratifiedRows` as its buffer."""
    return c_function(ADDEND, _addend)
