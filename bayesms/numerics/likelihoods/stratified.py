"""The cumulative hazard of rows in strata, at a cost per row that does not grow with the strata.

The main kernel takes rows in runs that share their pieces. Strata would break those up, so here
each row looks up its ends in a table of every stratum's cumulative baseline.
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


class StratifiedRows(NamedTuple):
    """A cell is piece * strata + stratum. Rows that enter after the earliest one come first."""

    piece_slot: Ints
    width: Floats
    period: Ints  # of each piece
    stratum_slot: Ints  # (period, stratum)
    coefficient_slot: Ints
    exit_cell: Ints
    exit_time: Floats  # since that cell began
    entry_cell: Ints  # of the late rows alone
    entry_time: Floats
    offset: Floats
    matrix: Floats  # (term, row)
    added_slot: Ints  # (factor, row)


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

    for low in range(0, rows, RUN_LENGTH):
        count, own = min(RUN_LENGTH, rows - low), offset[low:]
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
        exits, ends, entries, starts = (
            exit_cell[low:],
            exit_time[low:],
            entry_cell[low:],
            entry_time[low:],
        )
        for i in range(count):
            risk, at_exit = work[i], exits[i]
            leaving[at_exit] += risk
            spent[at_exit] += risk * ends[i]
            hazard = before[at_exit] + rate[at_exit] * ends[i]
            if i < len(entries):
                leaving[entries[i]] -= risk
                spent[entries[i]] -= risk * starts[i]
                hazard -= before[entries[i]] + rate[entries[i]] * starts[i]
            work[i] = risk * hazard
        for term in range(len(coefficient_slot)):
            moment, column = 0.0, matrix[term * rows + low :]
            for i in range(count):
                moment += work[i] * column[i]
            slope[coefficient_slot[term]] -= moment
        for first in range(low, len(added_slot), rows):
            for i in range(count):
                slope[added_slot[first + i]] -= work[i]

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
