"""One row per subject, with a time (and perhaps a status) for each state or transition."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesms.data import graph
from bayesms.data.layouts.combined import combine
from bayesms.data.layouts.status import read_happened
from bayesms.data.reading.draft import Draft, chain_ties, time_order
from bayesms.data.reading.event_cells import ANY_STATE, EventCells
from bayesms.data.reading.layout_keywords import as_list
from bayesms.data.reading.state_names import ARROW, CENSORED_LABEL, label, split_transition
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import CENSORED, is_first, is_last
from bayesms.data.vocabulary import sounds_like_death
from bayesms.data.wording import number, quoted
from bayesms.errors import DataError, suggest
from bayesms.numerics.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class WideColumns:
    """For each state or transition: its time column, its status column and the status codes.

    Each column of an event that recurs has a key of its own, for which `event` holds the user's.
    """

    time: dict[str, str]
    status: dict[str, str]
    codes: dict[str, object]
    event: dict[str, str]

    @classmethod
    def parse(cls, time: Any, status: Any) -> "WideColumns":
        """Check the keywords of `EventHistory.from_wide`."""
        if not isinstance(time, Mapping) or not time or not isinstance(status or {}, Mapping):
            raise DataError(
                "In the wide layout time= and status= name a column for each state, as in "
                'time={"ill": "illness_day", "dead": "last_day"}.'
            )
        times, event = {}, {}
        for name, columns in ((label(key), as_list(own)) for key, own in time.items()):
            for k, column in enumerate(columns, 1):
                key = name if len(columns) == 1 else f"{name} #{k}"
                times[key], event[key] = column, name
        given = {label(key): as_list(value) for key, value in (status or {}).items()}
        for key, value in given.items():
            if key in event.values() and key not in times:
                raise DataError(
                    f"{quoted(key)} has several times, so it takes no status. Leave those empty "
                    "that did not happen."
                )
            if key not in times:
                raise DataError(f"{quoted(key)} has a status but no time. {suggest(key, times)}")
            if len(value) not in (1, 2):
                raise DataError(f"The status of {quoted(key)} is a column, or a column and a code.")
        if len({ARROW in key for key in times}) > 1:
            raise DataError("The keys of time= must all be states, or all be transitions.")
        codes = {key: value[1] for key, value in given.items() if len(value) == 2}
        return cls(times, {key: value[0] for key, value in given.items()}, codes, event)

    def keywords(self, keyword: str) -> dict[str, str]:
        """The columns of "time" or "status", each under a keyword of its own."""
        return {f"{keyword}[{key}]": column for key, column in getattr(self, keyword).items()}


def read_wide(
    reading: Reading, columns: WideColumns, initial: object, combined: object, composite: object
) -> Draft:
    """Read a column of times, and perhaps one of statuses, for each event."""
    if len(set(columns.event.values())) < len(columns.event) and not reading.names.recurrent:
        raise DataError("Several columns of times for one event need recurrent=True.")
    reading.one_row_each()
    reading.adopt("entry")
    reading.read_times(["entry"], optional=[*columns.keywords("time"), "exit"])
    cells = _read_cells(reading, columns)
    if initial is None and cells.source[0] != ANY_STATE and "from_state" not in reading.columns:
        initial = split_transition(next(iter(columns.event.values())))[0]
    return follow(reading, cells, np.arange(len(reading.subject)), initial, combined, composite)


def follow(
    reading: Reading,
    cells: EventCells,
    rows: Ints,
    initial: object,
    combined: object,
    composite: object,
) -> Draft:
    """Put the events of each of the rows in order, and close with a censored stay if need be."""
    reading.cells = cells
    given = {"combined": combined, "composite": composite}
    reading.stated |= {keyword for keyword, value in given.items() if value is not None}
    cells = combine(reading, _without_echoes(reading, cells, composite), combined)
    start, entry = reading.first_states(initial, cells.target), reading.entries()
    rows = np.intersect1d(rows, reading.readable_rows(), assume_unique=True)
    cells = _until_absorption(reading, cells, rows)
    moves = _moves(reading, cells, rows, start, entry)
    # Rows that were set aside get state 0, only so that it can serve as an index.
    state, since, last = np.maximum(start, 0), entry.copy(), is_last(moves.subject)
    state[moves.row[last]], since[moves.row[last]] = moves.target[last], moves.exit[last]
    absorbing = _absorbing(reading, cells, moves, state[rows], rows)
    end = _end_of_follow_up(reading, cells, state, absorbing)
    _check_follow_up(reading, cells, rows[reading.findings.readable[rows]], since, end)
    still = rows[~absorbing[state[rows]] & (end[rows] > since[rows])]
    # A subject who was censored at entry goes on, to be counted with the stays of no length.
    still = np.union1d(still, np.setdiff1d(rows[end[rows] <= since[rows]], moves.row))
    censored = np.full(len(still), CENSORED)
    tail = (still, reading.subject[still], state[still], censored, since[still], end[still])
    stays = Draft.joined(moves, Draft(*tail))
    _note_unwatched(reading, cells, stays)
    return stays


def _read_cells(reading: Reading, columns: WideColumns) -> EventCells:
    names, keys, events = reading.names, list(columns.time), list(columns.event.values())
    if ARROW in keys[0]:
        if names.edges is None:
            names.declare_transitions(events, "time")
        pairs = [[names.number(end, "time") for end in split_transition(key)] for key in events]
    else:
        pairs = [[ANY_STATE, names.number(key, "time")] for key in events]
    times = np.column_stack([reading.times[f"time[{key}]"] for key in keys])
    happened = ~np.isnan(times)
    written: dict[str, list[str]] = {}
    for k, key in enumerate(keys):
        state, code = names.names[pairs[k][1]], f"a time in {quoted(columns.time[key])}"
        if key in columns.status:
            timed, column = happened[:, k].copy(), reading.columns[f"status[{key}]"]
            happened[:, k] = read_happened(
                reading, column, columns.codes.get(key), timed, state=state, keyword="status"
            )
            code = reading.statuses[-1].written(True)
            reading.findings.refuse_untimed(
                reading.columns[f"time[{key}]"], happened[:, k] & ~timed
            )
        written.setdefault(state, []).append(code)
    names.codes |= {state: " or ".join(codes) for state, codes in written.items()}
    names.codes[CENSORED_LABEL] = "no absorbing event by the end of follow-up"
    source, target = np.array(pairs).T
    return EventCells(source, target, times, happened)


def _without_echoes(reading: Reading, cells: EventCells, composite: object) -> EventCells:
    """An endpoint such as progression-free survival also marks the events listed after it."""
    names, happened = reading.names, cells.happened.copy()
    for name in [] if composite is None else as_list(composite):
        state = names.number(name, "composite")
        if state not in cells.target[:-1] or cells.source[0] != ANY_STATE:
            earlier = [names.names[k] for k in cells.target[:-1]]
            raise DataError(
                f"{quoted(name)} in composite= must be a state that has times of its own, and is "
                f"listed before those that it includes. {suggest(name, earlier)}"
            )
        k = cells.column(state)
        later = cells.happened[:, k + 1 :] & (cells.time[:, k + 1 :] == cells.time[:, [k]])
        echoes = np.flatnonzero(happened[:, k] & later.any(axis=1))
        happened[echoes, k] = False
        template = "Counted {n} event[|s] of {name} as the later event at the same time only"
        reading.findings.note(echoes, template, name=quoted(names.names[state]))
    return replace(cells, happened=happened)


def _until_absorption(reading: Reading, cells: EventCells, rows: Ints) -> EventCells:
    """Where the graph ends at relapse, a death after it is no part of the history."""
    names = reading.names
    if names.edges is None or cells.source[0] != ANY_STATE:
        return cells
    left, happened = {a for a, _ in names.edges}, cells.happened.copy()
    for k, state in enumerate(cells.target[:-1].tolist()):
        if state not in left and not sounds_like_death(names.names[state]):
            later = cells.time[:, k + 1 :] > cells.time[:, [k]]
            later &= happened[:, k + 1 :] & happened[:, [k]]
            happened[:, k + 1 :] &= ~later
            reading.findings.note(
                rows[later[rows].any(axis=1)],
                "Left out the events of {n} subject[|s] after {name}, where the declared "
                "transitions end",
                name=quoted(names.names[state]),
            )
    return replace(cells, happened=happened)


def _moves(reading: Reading, cells: EventCells, rows: Ints, start: Ints, entry: Floats) -> Draft:
    """A stay for each event. Events at one time are in the order of the graph, or as listed."""
    names, listed = reading.names, np.arange(len(cells.target))
    if names.edges is not None:
        upstream = graph.reachable(names.edges, len(names.names)).sum(axis=0)
        listed = np.argsort(upstream[cells.target], kind="stable")
    row, event = np.nonzero(cells.happened[rows][:, listed])
    row, event = rows[row], listed[event]
    order = time_order(reading.subject[row], cells.time[row, event])
    row, event = row[order], event[order]
    times = (entry[row], cells.time[row, event])
    moves = Draft(row, reading.subject[row], cells.source[event], cells.target[event], *times)
    first, by_state = is_first(moves.subject), cells.source[0] == ANY_STATE
    if not by_state:
        moves = chain_ties(moves, moves.exit)
    moves.entry = np.where(first, moves.entry, np.roll(moves.exit, 1))
    if by_state:
        moves.source = np.where(first, start[row], np.roll(moves.target, 1))
    reading.findings.refuse(
        row[first & (moves.source != start[row])],
        "{n} subject[|s] first [moves|move] out of a state that was never entered",
        "Fill in the time of the earlier transition, or name the first state with from_state=.",
    )
    if names.edges is None:
        reading.findings.refuse(
            row[~first & (event < np.roll(event, 1)) & (moves.source != moves.target)],
            "{n} event[|s] [comes|come] after one that is listed later in {keyword}=",
            "Correct the times, list the states in their order, or declare transitions=. For two "
            "events that come in either order, name the state of having had both with combined=.",
            keyword="endpoints" if "endpoint" in reading.columns else "time",
            aside=True,
        )
    return moves


def _absorbing(reading: Reading, cells: EventCells, moves: Draft, state: Ints, rows: Ints) -> Flags:
    """Without a declared graph: the last state listed, and any after which nobody is followed."""
    n_states = len(reading.names.names)
    if reading.names.edges is not None:
        return graph.absorbing(reading.names.edges, n_states)
    recurs = np.bincount(cells.target, minlength=n_states) > 1
    final = (np.arange(n_states) == cells.target[-1]) & ~recurs
    end = _latest_unseen(reading, cells, np.full(cells.time.shape, final[cells.target]))
    followed = np.concatenate([moves.source, state[~np.isnan(end[rows])]])
    return final | (np.isin(np.arange(n_states), np.setdiff1d(cells.target, followed)) & ~recurs)


def _ahead(reading: Reading, cells: EventCells, state: Ints) -> Flags:
    """(row, event): whether the event can still happen to a subject in each of these states."""
    names = reading.names
    if names.edges is None:
        listed = np.full(len(names.names), -1)
        listed[cells.target] = np.arange(len(cells.target))
        again = (state[:, None] == cells.target) & (np.bincount(cells.target) > 1)[cells.target]
        return (listed[state][:, None] < listed[cells.target]) | again
    if cells.source[0] != ANY_STATE:
        return state[:, None] == cells.source
    return graph.reachable(names.edges, len(names.names))[state][:, cells.target]


def _latest_unseen(reading: Reading, cells: EventCells, counted: Flags) -> Floats:
    """The time in "exit", or else the last time at which a `counted` event had not happened."""
    latest = np.fmax.reduce(np.where(counted & ~cells.happened, cells.time, np.nan), axis=1)
    given = reading.times.get("exit", np.nan)
    return np.where(np.isnan(given), latest, given)


def _end_of_follow_up(reading: Reading, cells: EventCells, state: Ints, absorbing: Flags) -> Floats:
    ahead = _ahead(reading, cells, state)
    final = ahead & absorbing[cells.target]
    end = _latest_unseen(reading, cells, np.where(final.any(axis=1, keepdims=True), final, ahead))
    last_event = np.fmax.reduce(np.where(cells.happened, cells.time, np.nan), axis=1)
    return np.where(absorbing[state], np.fmin(reading.times.get("exit", np.nan), last_event), end)


def _check_follow_up(
    reading: Reading, cells: EventCells, rows: Ints, since: Floats, end: Floats
) -> None:
    findings = reading.findings
    findings.refuse(
        rows[np.isnan(end[rows])],
        "{n} subject[|s] [has|have] neither reached an absorbing state nor an end of follow-up",
        "Name the column with the last time seen as exit=, or give status= columns.",
    )
    late = rows[(since[rows] > end[rows]) & cells.happened[rows].any(axis=1)]
    findings.refuse(
        late,
        "{n} subject[|s] [has|have] an event after the end of follow-up",
        "Correct the times.",
        lambda k: f"event at {number(since[late[k]])}, last seen at {number(end[late[k]])}",
    )


def _note_unwatched(reading: Reading, cells: EventCells, stays: Draft) -> None:
    """Count the stays that outlast the watch for an event that could have ended them."""
    stopped = ~cells.happened[stays.row] & (cells.time[stays.row] < stays.exit[:, None])
    unwatched = (stopped & _ahead(reading, cells, stays.source)).any(axis=1)
    reading.findings.note(
        np.unique(stays.row[unwatched]),
        "Follow-up for one event ends before that for another in {n} subject[|s]; the event is "
        "taken not to have happened in between",
    )
