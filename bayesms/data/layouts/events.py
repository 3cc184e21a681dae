"""An event log: one row each time that a subject enters a state."""

from itertools import pairwise, permutations

import numpy as np

from bayesms.data import graph
from bayesms.data.reading.draft import Draft, tied_runs, time_order
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import CENSORED, is_first, is_last
from bayesms.data.wording import number, quoted
from bayesms.errors import DataError, listing
from bayesms.numerics.arrays import Flags, Floats

_MOST_TIES_TO_ARRANGE = 5


def read_events(reading: Reading, initial: object, closing: object, exact: bool) -> Draft:
    """Each row opens a stay, which the subject's next row or the end of follow-up closes."""
    if exact and reading.names.recurrent:
        raise DataError(
            "A row that repeats a state is follow-up with exact=True, and an event with "
            "recurrent=True. Choose one, and remove the rows of the other kind."
        )
    if closing is not None:
        reading.columns["closing"] = name = "closing="
        reading.table.frame[name] = str(closing)
    reading.read_times(["time"], optional=["exit", "closing"])
    state, time = reading.read_states("state", may_censor=True), reading.times["time"]
    end = _ends_of_follow_up(reading)
    log = reading.draft(state, state.copy(), time, time.copy())
    if initial is not None:
        log = _with_first_rows(reading, log, initial)
    log = _arrange_ties(reading, log[time_order(log.subject, log.entry)], initial is not None)
    log = _check_rows(reading, log, end, exact)
    last = is_last(log.subject)
    repeats = ~last & (log.source == np.roll(log.source, -1)) & (not reading.names.recurrent)
    log.target = np.where(last | repeats, CENSORED, np.roll(log.source, -1))
    log.exit = np.where(last, end[log.subject], np.roll(log.entry, -1))
    # A subject who begins in an absorbing state is kept, so that the checks can say so.
    unfinished = last & (~_absorbing(reading, log)[log.source] | is_first(log.subject))
    unfinished &= log.source != CENSORED
    unclosed = unfinished & np.isnan(log.exit)
    if repeats.any():
        # Rows that repeat a state are visits, and follow-up then ends with the last of them.
        alone = unclosed & is_first(log.subject)
        log.exit[alone] = log.entry[alone]
        unclosed &= ~alone
    else:
        reading.findings.refuse(
            log.row[unclosed],
            "{n} subject[|s] [has|have] neither reached an absorbing state nor an end of follow-up",
            "Name a column with the last time seen as exit=, give one closing= time, or add rows "
            "whose state is the code in censored=.",
        )
    return log[(~last & (log.source != CENSORED)) | (unfinished & ~unclosed)]


def _ends_of_follow_up(reading: Reading) -> Floats:
    """By subject, the earlier of "exit" and "closing", or NaN."""
    end = np.full(len(reading.findings.ids), np.nan)
    if "exit" in reading.times:
        end = reading.per_subject("exit", needed=False)
    if "closing" in reading.times:
        end = np.fmin(end, reading.clock.earliest(reading.times["closing"]))
    return end


def _with_first_rows(reading: Reading, log: Draft, initial: object) -> Draft:
    """Add a row at time 0 for each subject, with the covariates of the subject's other rows."""
    frame = reading.table.frame
    columns = list(reading.covariate_columns().values())
    values = frame[columns].take(log.row).groupby(log.subject).nunique(dropna=False)
    if varying := [column for column in columns if (values[column] > 1).any()]:
        raise DataError(
            f"The values of {listing(varying)} change between a subject's rows, so those before "
            "the first row are not known. Add a row for each subject's start in place of "
            "initial=, or choose other covariates=."
        )
    first = log[np.unique(log.subject, return_index=True)[1]]
    first.source = reading.first_states(initial, log.source)[first.row]
    first.entry = reading.entries()[first.row]
    return Draft.joined(first, log)


def _arrange_ties(reading: Reading, log: Draft, keep_first: bool) -> Draft:
    """Order a subject's rows at one time as the graph allows and, failing that, as listed."""
    runs = list(tied_runs(log.subject, log.entry))
    if not runs:
        return log
    known = reading.names.edges or _moves_between_times(log, runs, len(reading.names.names))
    left = {a for a, _ in known}
    first, order, undecided = is_first(log.subject), np.arange(len(log)), []

    def faults(rows: tuple[int, ...]) -> tuple[int, int]:
        moves = list(pairwise(log.source[list(rows)].tolist()))
        unknown = sum(move not in known and move[1] != CENSORED for move in moves)
        return sum(a == CENSORED for a, _ in moves), unknown + sum(a not in left for a, _ in moves)

    for start, stop in runs:
        start += keep_first and bool(first[start])
        before = () if first[start] else (order[start - 1],)
        after = (stop,) if stop < len(log) and not first[stop] else ()
        tied = tuple(range(start, stop))
        ways = list(permutations(tied)) if len(tied) <= _MOST_TIES_TO_ARRANGE else [tied]
        scores = [faults(before + way + after) for way in ways]
        order[start:stop] = ways[scores.index(min(scores))]
        if scores.count(min(scores)) > 1 or len(tied) > _MOST_TIES_TO_ARRANGE:
            undecided.append(log.row[start])
    template = "Kept the table's order for {n} set[|s] of rows at one time"
    reading.findings.note(np.array(undecided, dtype=np.int64), template)
    return log[order]


def _moves_between_times(log: Draft, runs: list[tuple[int, int]], n: int) -> set[graph.Edge]:
    alone = log.source != CENSORED
    for start, stop in runs:
        alone[start:stop] = False
    moved = alone & np.roll(alone, -1) & ~is_last(log.subject)
    return graph.observed_edges(log.source[moved], np.roll(log.source, -1)[moved], n)


def _check_rows(reading: Reading, log: Draft, end: Floats, exact: bool) -> Draft:
    findings, first = reading.findings, is_first(log.subject)
    same = ~first & (log.source == np.roll(log.source, 1))
    repeated = same & (log.entry == np.roll(log.entry, 1)) & (not reading.may_recur_at_once)
    findings.refuse_duplicates(log.row[repeated])
    findings.refuse(
        log.row[(first | same) & ~repeated & (log.source == CENSORED)],
        "{n} row[|s] end[s|] a follow-up that had not begun",
        "Add a row for the state in which the subject began, or name that state with initial=.",
    )
    visits = log.row[same & ~repeated & (log.source != CENSORED)]
    if exact:
        template = "Took the times as exact, and {n} row[|s] that repeat[s|] a state as follow-up"
        findings.note(visits, template)
    elif not reading.names.recurrent:
        findings.refuse(
            visits,
            "{n} row[|s] repeat[s|] the subject's state in {column}, as happens when states are "
            "seen only at visits",
            "Such panel data do not give the times of transitions: read them with "
            'VisitHistory.from_visits, which is the layout "visits". If the times are exact and '
            "these rows only mark follow-up, pass exact=True; for an event that recurs, "
            "recurrent=True.",
            column=quoted(reading.columns["state"]),
        )
    late = np.flatnonzero(log.entry > end[log.subject])
    findings.refuse(
        log.row[late],
        "{n} row[|s] [comes|come] after the end of follow-up",
        "Correct the times. To end follow-up early, read all of it and then use censor_at.",
        lambda k: f"time {number(log.entry[late[k]])}, end {number(end[log.subject[late[k]]])}",
    )
    return log[~repeated & ~(log.entry > end[log.subject])]


def _absorbing(reading: Reading, log: Draft) -> Flags:
    """By state, with a last place for censoring: whether no move out is declared or seen."""
    n_states, stays = len(reading.names.names), log[log.source != CENSORED]
    seen = graph.observed_edges(stays.source, stays.target, n_states, reading.names.recurrent)
    edges = reading.names.edges or seen
    return np.append(graph.absorbing(edges, n_states), False)
