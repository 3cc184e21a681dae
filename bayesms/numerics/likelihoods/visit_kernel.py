"""The likelihood of states seen at visits: a forward pass, and its adjoint for the gradient.

A *chain* runs from one row whose state is certain to the next, in *steps* within which all rates
are constant. A step pushes a row vector through exp(Q t) by uniformisation, whose terms are all
positive, then through a dated move if there is one, and multiplies it by a column for what was
seen. Chains of equal length lie side by side in *lanes*. A *still*, in which the subject cannot
have left a known state, needs only its cumulative hazard.

The gradient for a log rate is the expected events less the rate times the expected exposure.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import c_function, kernel
from bayesms.numerics.likelihoods.density import ADDEND, exponentiate
from bayesms.numerics.likelihoods.lanes import (
    LANES,
    gathered,
    highest,
    in_lanes,
    larger,
    summed,
    unless,
)

_STIFF = 16.0  # expected moves in a step, beyond which squaring a matrix is quicker than the series
_MOST_TERMS = 100
_KEPT_TERMS = 128  # of a chain's series, for its adjoint. Those of later steps are computed again
_MOST_MOVES = 1e12  # beyond it, squaring has lost the slow rates to rounding
_INVERSE_FACTORIALS = np.array([1 / math.factorial(n) for n in range(_MOST_TERMS + 1)])
# Rows of the work arrays.
_NORM, _FASTEST = 0, 1
_LOGS, _PRODUCT = 0, 1
_BETA, _END, _BY_STAY, _POWERS = 0, 1, 2, (3, 4)
_EVENTS, _BY_FLOW, _BY_RISK = 0, 1, 2
# Columns of `Steps.work`.
_MANY_CELLS, _NEW_PROFILES, _ANY_RECORD, _ANY_JUMP = range(4)


class Steps(NamedTuple):
    """A rate is exp(slots[base_slot] + offset + a sparse matrix times the slots)."""

    states: Ints
    tolerance: Floats  # the relative error of a step
    edges: Ints  # (transition, 2)
    base_slot: Ints  # (cell, transition), where a cell lies between two cuts of any transition
    offset: Floats  # (profile, transition); -inf where nobody can be in the state that it leaves
    term_row: Ints  # that matrix's entries, with a row for each offset
    term_slot: Ints
    term_value: Floats
    gates: Floats  # (gate, transition): 1 for the moves that may have happened in a step
    logit: Floats  # (state + 1, state): of what each state is recorded as, then of the first state
    logit_slot: Ints  # what is added to each, or -1
    allowed: Floats  # (column, state): the states that a record stands for
    column_kind: Ints  # (column, 2): whether it may be in error, and whether it is a first record
    batch_starts: Ints  # the first step of each set of lanes
    first: Ints  # (batch, lane): the column that a chain is conditioned on
    weight: Floats  # how many chains each lane of each batch stands for; then the same of stills
    length: Floats  # (step, lane)
    jump: Floats  # 1 / length if a dated move ends the step, or 0
    numbers: Ints  # (4, step, lane): the cell, the profile, the gate and the column
    carried: Ints  # the states that anybody may be in between two rows: not one entered on a date
    flowing: Ints  # (transition, 3): the number, source and target of each move between those
    work: Ints  # (step, 4): whether lanes differ in cell, and any has a new profile, record or jump
    width: Floats  # of each cell
    stills: Ints  # (still, 4): the state, the profile, the first cell and the last
    still_time: Floats  # (still, 2): in the first cell, and in the last if that is another


@kernel
def _part(view: Any, words: Ints, index: int) -> Any:
    return view[words[3 + index] : words[4 + index]]


@kernel
def _series(start: Any, flow: Any, stay: Any, j: int, live: Any, terms: Ints, sums: Any) -> None:
    """Horner's sums of start exp(B) in step j. B has `flow` on its edges and `stay` between."""
    (carried, flowing), at, n = live, terms[j, 0], terms[j, 1]
    for s in carried:
        sums[at + n, s] = _INVERSE_FACTORIALS[n] * start[j, s]
    for m in range(at + n - 1, at - 1, -1):
        for s in carried:
            sums[m, s] = _INVERSE_FACTORIALS[m - at] * start[j, s] + sums[m + 1, s] * stay[j, s]
        for e in range(len(flowing)):
            sums[m, flowing[e, 2]] += sums[m + 1, flowing[e, 1]] * flow[j, flowing[e, 0]]


@kernel
def _squared(rate: Floats, flow: Floats, edges: Ints, start: Floats, end: Floats) -> Floats:
    """For one stiff step, exp(Q) and the transposed derivative of start exp(Q) end in Q."""
    size = len(start)
    shifted, now, then = (
        np.zeros((size, size)),
        np.zeros((2, size, size)),
        np.zeros((2, size, size)),
    )
    largest = 0.0
    for k in range(len(edges)):
        shifted[edges[k, 0], edges[k, 1]] += flow[k]
        shifted[edges[k, 0], edges[k, 0]] -= rate[k]
        largest = max(largest, -shifted[edges[k, 0], edges[k, 0]])
    if not largest < _MOST_MOVES:
        now.fill(np.nan)
        return now
    squarings = math.ceil(math.log2(largest)) + 3
    part = 0.5**squarings
    for a in range(size):
        shifted[a, a] += largest
        now[0, a, a] = 1.0
    for m in range(10 + size, 0, -1):
        shrink = math.exp(-largest * part) if m == 1 else 1.0
        for a in range(size):
            for b in range(size):
                value, slope = 0.0, 0.0
                for c in range(size):
                    value += now[0, a, c] * shifted[c, b]
                    slope += now[1, a, c] * shifted[c, b] + now[0, a, c] * end[c] * start[b]
                then[0, a, b] = shrink * ((a == b) + value * part / m)
                then[1, a, b] = shrink * slope * part / m
        now, then = then, now
    for _ in range(squarings):
        for a in range(size):
            for b in range(size):
                value, slope = 0.0, 0.0
                for c in range(size):
                    value += now[0, a, c] * now[0, c, b]
                    slope += now[0, a, c] * now[1, c, b] + now[1, a, c] * now[0, c, b]
                then[0, a, b], then[1, a, b] = value, slope
        now, then = then, now
    return now


@kernel
def _records(slots: Floats, slope: Floats, by_table: Floats, words: Ints, reals: Floats) -> Floats:
    """Each column's weight for each true state. Given the derivative in those, add to `slope`."""
    states = _part(words, words, 0)[0]
    logit, logit_slot = _part(reals, words, 9), _part(words, words, 10)
    allowed, kind = _part(reals, words, 11).reshape(-1, states), _part(words, words, 12)
    chance, by_chance = np.empty((states + 1, states)), np.zeros((states + 1, states))
    for r in range(states + 1):
        total = 0.0
        for s in range(states):
            slot = logit_slot[r * states + s]
            chance[r, s] = math.exp(logit[r * states + s] + (slots[slot] if slot >= 0 else 0.0))
            total += chance[r, s]
        for s in range(states):
            chance[r, s] /= total
    table = np.empty(allowed.shape)
    for c in range(len(allowed)):
        for r in range(states):
            seen, share = allowed[c, r], chance[states, r] if kind[2 * c + 1] else 1.0
            if kind[2 * c]:
                seen = 0.0
                for s in range(states):
                    seen += chance[r, s] * allowed[c, s]
            table[c, r] = seen * share
            if len(by_table):
                by_chance[states, r] += kind[2 * c + 1] * by_table[c, r] * seen
                for s in range(states):
                    by_chance[r, s] += kind[2 * c] * by_table[c, r] * share * allowed[c, s]
    for r in range(states + 1 if len(by_table) else 0):
        mean = 0.0
        for s in range(states):
            mean += chance[r, s] * by_chance[r, s]
        for s in range(states):
            if logit_slot[r * states + s] >= 0:
                slope[logit_slot[r * states + s]] += chance[r, s] * (by_chance[r, s] - mean)
    return table


@kernel
def _stills(rates: Any, words: Ints, reals: Floats, values: Floats, exposure: Floats) -> float:
    """Their log likelihood, whose derivatives in the log bases and log risks it adds to those."""
    base, risk, by_base, by_risk = rates
    source, width = _part(words, words, 2)[::2], _part(reals, words, 22)
    stills, times = _part(words, words, 23).reshape(-1, 4), _part(reals, words, 24).reshape(-1, 2)
    weight, moves = _part(reals, words, 15)[len(_part(words, words, 14)) :], len(source)
    before, at_risk = np.zeros((len(base) + 1, moves)), np.zeros((2, len(base), moves))
    for c in range(len(base)):
        for k in range(moves):
            before[c + 1, k] = before[c, k] + base[c, k] * width[c]
    total = 0.0
    for r in range(len(stills)):
        state, p, first, last = stills[r, 0], stills[r, 1], stills[r, 2], stills[r, 3]
        head, tail, inner, value = times[r, 0], times[r, 1], min(first + 1, last), 0.0
        for k in range(moves):
            if source[k] == state:
                between, share = before[last, k] - before[inner, k], weight[r] * risk[p, k]
                hazard = base[first, k] * head + between + base[last, k] * tail
                value -= risk[p, k] * hazard
                by_risk[p, k] -= share * hazard
                at_risk[0, first, k] += share * head
                at_risk[0, last, k] += share * tail
                at_risk[1, inner, k] += share
                at_risk[1, last, k] -= share
        total += weight[r] * value
        if len(values):
            values[len(values) - len(stills) + r] = value
        for c in range(first, last + 1 if len(exposure) else first):
            time = head if c == first else tail if c == last else width[c]
            exposure[c * (len(exposure) // len(base)) + state] += weight[r] * time
    for k in range(moves):
        crossing = 0.0
        for c in range(len(base)):
            crossing += at_risk[1, c, k]
            by_base[c, k] -= base[c, k] * (at_risk[0, c, k] + crossing * width[c])
    return total


@kernel
def _scratch(rows: int, columns: int) -> Floats:
    """Zeros (row, column, lane) that begin on a line of the cache."""
    size = rows * columns * LANES
    room = np.zeros(size + 8)
    skipped = -np.int64(room.ctypes.data // 8) % 8
    return room[skipped : skipped + size].reshape(rows, columns, LANES)


@kernel
def evaluate(
    slots: Floats, slope: Floats, words: Ints, reals: Floats, values: Floats, given: Floats
) -> float:
    """The log likelihood of packed `Steps`. Each of three outputs is skipped if it is empty.

    The gradient is added to `slope`, and `values` gets a log likelihood for each weight. `given`,
    which needs the slope, gets what is expected given the visits: the events (cell, transition),
    the exposure (cell, state), then the true states (step, lane, state) and (batch, lane, state).
    """
    places = words.view(np.uint64)  # an index without a sign is not tested for one
    states, tolerance = _part(words, words, 0)[0], _part(reals, words, 1)[0]
    edges = _part(places, words, 2).reshape(-1, 2)
    moves = len(edges)
    base_slot, offset = _part(words, words, 3), _part(reals, words, 4)
    term_row, term_slot = _part(places, words, 5), _part(places, words, 6)
    term_value, gates = _part(reals, words, 7), _part(reals, words, 8).reshape(-1, moves)
    batch_starts, first = _part(words, words, 13), _part(places, words, 14).reshape(-1, LANES)
    weight = _part(reals, words, 15)[: first.size].reshape(-1, LANES)
    length = _part(reals, words, 16).reshape(-1, LANES)
    weights, lengths = in_lanes(weight), in_lanes(length)
    jump = in_lanes(_part(reals, words, 17).reshape(-1, LANES))
    numbers = _part(places, words, 18).reshape(4, -1, LANES)
    cell, profile, gate, column = numbers[0], numbers[1], numbers[2], numbers[3]
    live = carried, flowing = _part(places, words, 19), _part(places, words, 20).reshape(-1, 3)
    work, by_record, longest = _part(words, words, 21).reshape(-1, 4), len(given) > 0, 0
    for slot in _part(words, words, 10):
        by_record |= slot >= 0
    for batch in range(len(first)):
        longest = max(longest, batch_starts[batch + 1] - batch_starts[batch])

    bases, risks = np.empty(len(base_slot)), offset.copy()
    for row in range(len(bases)):
        bases[row] = math.exp(slots[base_slot[row]])
    for term in range(len(term_row)):
        risks[term_row[term]] += term_value[term] * slots[term_slot[term]]
    exponentiate(risks, len(risks))
    for row in range(len(risks)):
        risks[row] = 0.0 if risks[row] < 1e-300 else risks[row]
    by_bases, by_risks = np.zeros(len(bases)), np.zeros(len(risks))
    base, by_base = bases.reshape(-1, moves), by_bases.reshape(-1, moves)
    risk, by_risk = risks.reshape(-1, moves), by_risks.reshape(-1, moves)
    table = _records(slots, slope, base[:0], words, reals)
    by_table = np.zeros(table.shape)

    # A name that ends in an underscore gives single lanes of the array without it.
    rate_, seen_ = _scratch(longest, moves), _scratch(longest, states)
    flow_ = _scratch(longest, moves) if gates.min() == 0 else rate_
    alpha_, jumped_ = _scratch(longest + 1, states), _scratch(longest, states)
    sums_, scale_ = _scratch(_KEPT_TERMS + _MOST_TERMS + 1, states), _scratch(longest + 1, 2)
    back_, by_move_, chain_ = _scratch(5, states), _scratch(3, moves), _scratch(1, 2)
    rate, flow, seen, alpha = in_lanes(rate_), in_lanes(flow_), in_lanes(seen_), in_lanes(alpha_)
    jumped, sums, scale = in_lanes(jumped_), in_lanes(sums_), in_lanes(scale_)
    back, by_move = in_lanes(back_), in_lanes(by_move_)
    stay, moved = in_lanes(_scratch(longest, states)), in_lanes(_scratch(longest, states))
    chain, own_risk = in_lanes(chain_), in_lanes(_scratch(1, moves))
    terms = np.empty((longest, 3), np.int64)  # where a step's sums begin, how many, and if stiff
    is_gated, zero = gates.min() == 0, 0.0 * weights[0]
    exposure_at, states_at = base.size, base.size + len(base) * states
    rates = base, risk, by_base, by_risk
    total = _stills(rates, words, reals, values, given[exposure_at:states_at])

    for batch in range(len(first)):
        low, count = batch_starts[batch], batch_starts[batch + 1] - batch_starts[batch]
        chain[0, _LOGS], chain[0, _PRODUCT], norm, at = zero, zero + 1.0, zero, 0
        for s in range(states):
            alpha[0, s] = gathered(table, s, first, batch)
            norm += alpha[0, s]
        scale[0, _NORM] = 1.0 / norm
        for s in range(states):
            alpha[0, s] *= scale[0, _NORM]

        for j in range(count):
            step = low + j
            for s in range(states):
                is_seen, stay[j, s] = work[step, _ANY_RECORD], zero
                seen[j, s] = gathered(table, s, column, step) if is_seen else zero + 1.0
            for k in range(moves):
                if work[step, _NEW_PROFILES]:
                    own_risk[0, k] = gathered(risk, k, profile, step)
                if work[step, _MANY_CELLS]:
                    rate[j, k] = own_risk[0, k] * lengths[step] * gathered(base, k, cell, step)
                else:
                    rate[j, k] = own_risk[0, k] * lengths[step] * base[cell[step, 0], k]
                stay[j, edges[k, 0]] += rate[j, k]
                if is_gated:
                    flow[j, k] = rate[j, k] * gathered(gates, k, gate, step)
            fastest = zero
            for s in range(states):
                fastest = larger(fastest, stay[j, s])
            for s in range(states):
                stay[j, s] = fastest - stay[j, s]
            scale[j, _FASTEST], is_stiff = fastest, not highest(fastest) <= _STIFF
            if is_stiff:
                fastest = unless(fastest, larger(fastest - _STIFF, 0.0))
            chain[0, _LOGS] -= fastest
            largest = highest(fastest)
            # The error is relative to the least likely path, which may pass through every state.
            n, error = len(carried) - 1, largest / len(carried)
            while error > tolerance and n < _MOST_TERMS:
                n += 1
                error *= largest / (n + 1)
            at = at if at + n < _KEPT_TERMS else _KEPT_TERMS
            terms[j, 0], terms[j, 1], terms[j, 2] = at, n, is_stiff
            _series(alpha, flow, stay, j, live, terms, sums)
            for i in range(LANES if is_stiff else 0):
                if scale_[j, _FASTEST, i] > _STIFF:
                    start = alpha_[j, :, i]
                    matrix = _squared(rate_[j, :, i], flow_[j, :, i], edges, start, start)
                    for kept in carried:
                        sums_[at, kept, i] = 0.0
                        for a in range(states):
                            sums_[at, kept, i] += start[a] * matrix[0, a, kept]
            for s in range(states):
                moved[j, s], jumped[j, s] = sums[at, s], unless(sums[at, s], jump[step])
            at += n + 1
            for k in range(moves if work[step, _ANY_JUMP] else 0):
                jumped[j, edges[k, 1]] += jump[step] * rate[j, k] * moved[j, edges[k, 0]]
            norm = zero
            for s in range(states):
                norm += jumped[j, s] * seen[j, s]
            scale[j + 1, _NORM] = 1.0 / norm
            for s in range(states):
                alpha[j + 1, s] = jumped[j, s] * seen[j, s] * scale[j + 1, _NORM]
            chain[0, _PRODUCT] *= norm
            if j == count - 1 or highest(chain[0, _PRODUCT] + 1.0 / chain[0, _PRODUCT]) > 1e20:
                for i in range(LANES):
                    chain_[0, _LOGS, i] += math.log(chain_[0, _PRODUCT, i])
                chain[0, _PRODUCT] = zero + 1.0
        total += summed(weights[batch] * chain[0, _LOGS])
        for i in range(LANES if len(values) else 0):
            values[batch * LANES + i] = chain_[0, _LOGS, i]
        if len(slope) == 0:
            continue

        for s in range(states):
            back[_BETA, s] = weights[batch]
        for j in range(count - 1, -1, -1):
            step, at, n = low + j, terms[j, 0], terms[j, 1]
            for i in range(LANES if len(given) or (by_record and work[step, _ANY_RECORD]) else 0):
                for s in range(states):
                    share = back_[_BETA, s, i] * scale_[j + 1, _NORM, i] * jumped_[j, s, i]
                    by_table[column[step, i], s] += share
                    if len(given):
                        given[states_at + (step * LANES + i) * states + s] = share * seen_[j, s, i]
            for s in range(states):
                back[_BETA, s] *= scale[j + 1, _NORM] * seen[j, s]
                back[_END, s] = unless(back[_BETA, s], jump[step])
            for k in range(moves):
                by_move[_EVENTS, k], by_move[_BY_FLOW, k] = zero, zero
            for k in range(moves if work[step, _ANY_JUMP] else 0):
                dated = jump[step] * rate[j, k] * back[_BETA, edges[k, 1]]
                back[_END, edges[k, 0]] += dated
                by_move[_EVENTS, k] = dated * moved[j, edges[k, 0]]
            if at == _KEPT_TERMS and j < count - 1:
                _series(alpha, flow, stay, j, live, terms, sums)

            # The derivatives of alpha exp(B) end, in alpha and in B.
            now, then = _POWERS
            for s in range(states):
                back[now, s], back[_BETA, s], back[_BY_STAY, s] = back[_END, s], zero, zero
                back[_END, s] = zero
            for kept in carried:
                back[_END, kept] = back[_BETA, kept] = back[now, kept]
            for m in range(1, n + 1):
                for kept in carried:
                    back[_BY_STAY, kept] += sums[at + m, kept] * back[now, kept]
                    back[then, kept] = stay[j, kept] * back[now, kept]
                for e in range(len(flowing)):
                    move, source, ahead = flowing[e, 0], flowing[e, 1], back[now, flowing[e, 2]]
                    by_move[_BY_FLOW, move] += sums[at + m, source] * ahead
                    back[then, source] += flow[j, move] * ahead
                now, then = then, now
                if j or by_record:
                    for kept in carried:
                        back[_BETA, kept] += _INVERSE_FACTORIALS[m] * back[now, kept]
            for i in range(LANES if terms[j, 2] else 0):
                if scale_[j, _FASTEST, i] > _STIFF:
                    start, end = alpha_[j, :, i], back_[_END, :, i]
                    matrix = _squared(rate_[j, :, i], flow_[j, :, i], edges, start, end)
                    for a in range(states):
                        back_[_BETA, a, i], back_[_BY_STAY, a, i] = 0.0, matrix[1, a, a]
                        for b in range(states):
                            back_[_BETA, a, i] += matrix[0, a, b] * end[b]
                    for k in range(moves):
                        by_move_[_BY_FLOW, k, i] = matrix[1, edges[k, 1], edges[k, 0]]

            for k in range(moves):
                by_move[_EVENTS, k] += flow[j, k] * by_move[_BY_FLOW, k]
                by_move[_BY_FLOW, k] = (
                    by_move[_EVENTS, k] - rate[j, k] * back[_BY_STAY, edges[k, 0]]
                )
                by_move[_BY_RISK, k] += by_move[_BY_FLOW, k]
                if not work[step, _MANY_CELLS]:
                    by_base[cell[step, 0], k] += summed(by_move[_BY_FLOW, k])
            for i in range(LANES if work[step, _MANY_CELLS] else 0):
                c = cell[step, i]
                for k in range(moves):
                    by_base[c, k] += by_move_[_BY_FLOW, k, i]
            if work[step, _NEW_PROFILES]:
                for i in range(LANES):
                    p = profile[step, i]
                    for k in range(moves):
                        by_risk[p, k] += by_move_[_BY_RISK, k, i]
                for k in range(moves):
                    by_move[_BY_RISK, k] = zero
            for i in range(LANES if len(given) else 0):
                own = np.int64(cell[step, i])
                for k in range(moves):
                    given[own * moves + k] += by_move_[_EVENTS, k, i]
                for s in range(states):
                    given[exposure_at + own * states + s] += back_[_BY_STAY, s, i] * length[step, i]
        for i in range(LANES if by_record else 0):
            for s in range(states):
                gain = back_[_BETA, s, i] - weight[batch, i]
                by_table[first[batch, i], s] += gain * scale_[0, _NORM, i]
                if len(given):
                    share = alpha_[0, s, i] * back_[_BETA, s, i]
                    given[states_at + (length.size + batch * LANES + i) * states + s] = share

    if len(slope):
        _records(slots, slope, by_table, words, reals)
        for row in range(len(bases)):
            slope[base_slot[row]] += by_bases[row]
        for term in range(len(term_row)):
            slope[term_slot[term]] += term_value[term] * by_risks[term_row[term]]
    return total


def _as_addend(size: int, slots: Any, slope: Any, buffer: Any) -> float:
    words, gradient = numba.carray(buffer, buffer[0]), numba.carray(slope, size)
    reals, nothing = words.view(np.float64), gradient[:0]
    return evaluate(numba.carray(slots, size), gradient, words, reals, nothing, nothing)


@functools.cache
def addend() -> Any:
    """`evaluate` as a C function, for the density's kernel."""
    return c_function(ADDEND, _as_addend)
