"""The layouts in which each row is one stay."""

from collections.abc import Iterable

import numpy as np

from bayesms.data.layouts.status import read_happened
from bayesms.data.reading.draft import Draft, chain_ties, time_order
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import CENSORED, is_first
from bayesms.data.wording import quoted
from bayesms.numerics.arrays import Ints


def read_stays(reading: Reading) -> Draft:
    """Rows that give both states and both times."""
    reading.read_times(["entry", "exit"])
    source = reading.read_states("from_state", may_censor=False)
    target = reading.read_states("to_state", may_censor=True)
    return reading.draft(source, target, reading.times["entry"], reading.times["exit"])


def read_transitions(reading: Reading) -> Draft:
    """Rows that give both states, and begin when the subject's previous row ends."""
    reading.adopt("entry")
    reading.read_times(["time"], optional=["entry"])
    source = reading.read_states("from_state", may_censor=False)
    target = reading.read_states("to_state", may_censor=True)
    draft = reading.draft(source, target, reading.entries(), reading.times["time"])
    draft = draft[time_order(draft.subject, draft.exit)]
    draft = chain_ties(draft, draft.exit)
    draft.entry = np.where(is_first(draft.subject), draft.entry, np.roll(draft.exit, 1))
    return _without_duplicates(reading, draft)


def read_subjects(reading: Reading, initial: object) -> Draft:
    """One row for each subject, with a time and a status."""
    reading.one_row_each(
        "Remove duplicates, or choose another layout: from_endpoints reads a row per kind of event."
    )
    reading.adopt("entry")
    reading.read_times(["entry", "time"])
    target = reading.read_states("status", may_censor=True)
    source = reading.first_states(initial, target)
    return reading.draft(source, target, reading.entries(), reading.times["time"])


def read_counting(reading: Reading, initial: object, indicators: Iterable[object]) -> Draft:
    """Intervals with a status. Unless a column gives it, the state is that of the last event."""
    reading.read_times(["entry", "exit"])
    if indicators:
        target = _read_indicators(reading, indicators)
    else:
        target = reading.read_states("status", may_censor=True)
    source = reading.first_states(initial, target)
    draft = reading.draft(source, target, reading.times["entry"], reading.times["exit"])
    if "from_state" in reading.columns:
        return draft
    if initial is None:
        state = quoted(reading.names.names[source[0]])
        reading.findings.notes.append(f"Everyone is taken to begin in {state}; see initial=.")
    draft = draft[time_order(draft.subject, draft.entry / 2 + draft.exit / 2)]
    first, previous = is_first(draft.subject), np.roll(draft.target, 1)
    known = np.where(first | (previous != CENSORED), np.arange(len(draft)), 0)
    draft.source = np.where(first, draft.source, previous)[np.maximum.accumulate(known)]
    changed = ~first & (draft.entry > np.roll(draft.exit, 1))
    template = "Took the state to be unchanged across {n} gap[|s] in follow-up"
    reading.findings.note(draft.row[changed], template)
    return _without_duplicates(reading, draft)


def _without_duplicates(reading: Reading, draft: Draft) -> Draft:
    """Name repeated rows as such, before they pass for events at the same time."""
    repeated = ~is_first(draft.subject) & (draft.target != CENSORED)
    repeated &= (draft.exit == np.roll(draft.exit, 1)) & (draft.target == np.roll(draft.target, 1))
    if reading.may_recur_at_once:
        repeated &= draft.entry < draft.exit
    reading.findings.refuse_duplicates(draft.row[repeated])
    return draft[~repeated]


def _read_indicators(reading: Reading, states: Iterable[object]) -> Ints:
    """The state entered, from a column of 0 and 1 for each state."""
    target = np.full(len(reading.subject), CENSORED)
    for state in states:
        column = reading.columns[f"status[{state}]"]
        number = reading.names.number(state, "status")
        name = reading.names.names[number]
        happened = read_happened(reading, column, state=name)
        reading.names.codes[name] = reading.statuses[-1].written(True)
        reading.findings.refuse_cells(
            column,
            happened & (target != CENSORED),
            "{n} row[|s] [has|have] an event in {column} and in another column",
            'Give each event a row of its own, in order, and pass same_time="order".',
        )
        target[happened] = number
    return target
