"""States that are reached once several events have all happened, in any order."""

from collections.abc import Mapping

import numpy as np

from bayesms.data.reading.event_cells import ANY_STATE, EventCells
from bayesms.data.reading.layout_keywords import as_list
from bayesms.data.reading.table_reading import Reading
from bayesms.data.wording import number, quoted
from bayesms.errors import DataError, listing, suggest

Combined = dict[int, list[int]]


def combine(reading: Reading, cells: EventCells, given: object) -> EventCells:
    """Let the event that completes a combined state be the move into that state."""
    combined = _evident(reading, cells) if given is None else _declared(reading, cells, given)
    # A state without times goes right after its last event, so the larger ones go in first.
    for state in sorted(combined, key=lambda state: -len(combined[state])):
        cells = _with_state(reading, cells, state, combined[state])
    sets = {state: {state} for state in cells.target.tolist()}
    sets |= {state: set(members) for state, members in combined.items()}
    time, happened = cells.time.copy(), cells.happened.copy()
    for state in combined:
        whole = cells.column(state)
        parts = [k for k, part in enumerate(cells.target.tolist()) if sets[part] < sets[state]]
        tied = cells.happened[:, parts] & (cells.time[:, parts] == cells.time[:, [whole]])
        tied &= cells.happened[:, [whole]]
        # Where all the events came at once and the graph has no such move, the first still leads.
        direct = any(b == state and a not in sets for a, b in reading.names.edges or ())
        if len(combined[state]) == 2 and not direct:
            tied[tied.all(axis=1), 0] = False
        happened[:, parts] &= ~tied
        time[:, parts] = np.where(tied, np.nan, time[:, parts])
    return EventCells(cells.source, cells.target, time, happened)


def _evident(reading: Reading, cells: EventCells) -> Combined:
    """The combinations that the times show, unless the graph leads from one event to the other."""
    names, edges, found = reading.names.names, reading.names.edges or set(), {}
    for whole, a, b in cells.apparent_combinations():
        if not {(a, b), (b, a)} & edges:
            found[whole] = [a, b]
            reading.findings.notes.append(
                f"{quoted(names[whole])} is entered just when {quoted(names[a])} and "
                f"{quoted(names[b])} have both happened, so the later of the two is taken as the "
                "move into it; see combined=."
            )
    return found


def _declared(reading: Reading, cells: EventCells, given: object) -> Combined:
    if not isinstance(given, Mapping) or (given and cells.source[0] != ANY_STATE):
        raise DataError(
            'combined= names the events of a state, as in {"both": ["a", "b"]}, where the times '
            "are given by state."
        )
    names, combined = reading.names, {}
    timed = [names.names[state] for state in cells.target]
    for state, members in given.items():
        whole = names.number(state, "combined")
        combined[whole] = list({names.number(name, "combined"): None for name in as_list(members)})
        if len(combined[whole]) < 2 or whole in combined[whole]:
            raise DataError(f"{quoted(state)} in combined= needs two or more other states.")
        for name in (names.names[k] for k in combined[whole] if k not in cells.target):
            raise DataError(f"{quoted(name)} in combined= has no times. {suggest(name, timed)}")
    return combined


def _with_state(reading: Reading, cells: EventCells, state: int, members: list[int]) -> EventCells:
    """Check the state's own times against those of its events, or add them."""
    events, names = [cells.column(member) for member in members], reading.names.names
    complete, time = cells.completion(events)
    parts = listing(names[member] for member in members)
    if state not in cells.target:
        reading.names.codes[names[state]] = f"the last of {parts}"
        place = max(events) + 1
        return EventCells(
            np.insert(cells.source, place, ANY_STATE),
            np.insert(cells.target, place, state),
            np.insert(cells.time, place, np.where(complete, time, np.nan), axis=1),
            np.insert(cells.happened, place, complete, axis=1),
        )
    own, stated = cells.happened[:, cells.column(state)], cells.time[:, cells.column(state)]
    wrong = np.flatnonzero((own != complete) | (own & (stated != time)))
    wrong = wrong[reading.findings.readable[wrong]]

    def detail(k: int) -> str:
        row = wrong[k]
        when = (number(t[row]) if f[row] else "never" for t, f in ((stated, own), (time, complete)))
        return "entered: {}, the last of them: {}".format(*when)

    reading.findings.refuse(
        wrong,
        "{n} subject[|s] [does|do] not enter {state} just when {parts} have all happened",
        "Correct the times, or leave out those of {state} to have them worked out.",
        detail,
        state=quoted(names[state]),
        parts=parts,
        aside=True,
    )
    return cells
