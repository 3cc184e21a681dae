"""The layout with one row per subject, and the interval in which an illness began."""

from collections.abc import Mapping

import numpy as np

from bayesms.data.layouts.status import read_happened
from bayesms.data.reading.layout_keywords import VisitOptions
from bayesms.data.reading.state_names import label
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import is_last
from bayesms.data.visits.visit_assembly import Visits
from bayesms.data.visits.visit_intervals import DATED, SEEN, WATCHED
from bayesms.data.wording import number, quoted
from bayesms.errors import DataError
from bayesms.numerics.arrays import Flags, Floats

WELL, ILL, DEAD, ALIVE = range(4)
_TIMES = ("entry", "last_well", "first_ill", "exit")
_JUST_BEFORE = 1e-6  # of the interval in which the illness began


def with_graph(options: VisitOptions, mortal: bool) -> VisitOptions:
    """The states are known by their order, and the moves lead forward."""
    usual, given = ["well", "ill", "dead"][: 2 + mortal], options.get("states")
    states = usual if given is None else [label(state) for state in given]
    if isinstance(given, str | Mapping) or not len(set(states)) == len(states) == len(usual):
        raise DataError(f"In this layout states= lists {len(usual)} names, in place of {usual}.")
    moves = [(a, b) for k, a in enumerate(states) for b in states[k + 1 :]]
    return {**options, "states": states, "transitions": options.get("transitions") or moves}


def read_onsets(reading: Reading) -> Visits:
    """Up to four visits each: entry, last seen well, first seen ill, and death or the last news."""
    reading.one_row_each("Remove duplicates, or read a row per visit with from_visits.")
    reading.adopt("entry")
    reading.read_times(["entry", "exit"], optional=["last_well", "first_ill"])
    times, names = reading.times, reading.names.names
    if any(a > b for a, b in reading.names.edges or ()):
        raise DataError("This layout shows no recovery. Read a row per visit with from_visits.")
    mortal, n_rows = "dead" in reading.columns, len(reading.subject)
    ill = _read_illness(reading)
    dead = np.zeros(n_rows, dtype=bool)
    if mortal:
        dead = read_happened(reading, reading.columns["dead"], state=names[DEAD])
    onset, end = (
        np.where(ill, times["first_ill"], np.nan),
        times.get("exit", np.full(n_rows, np.nan)),
    )
    time = np.column_stack([reading.entries(), times["last_well"], onset, end])
    _check_order(reading, time)
    code = np.tile([WELL, WELL, ILL, ALIVE], (n_rows, 1))
    code[:, 3] = np.select([dead, ill], [DEAD, ILL], ALIVE)
    kind = np.where(code == DEAD, DATED, SEEN)
    _settle_ties(reading, time, kind, dead)
    rows = reading.readable_rows()
    rows = rows[np.argsort(reading.subject[rows])]
    subject, visit = np.nonzero(~np.isnan(time[rows]))
    at = rows[subject], visit
    # Of the rows at one time, the last says most.
    kept = is_last(subject) | (time[at] < np.roll(time[at], -1))
    at = at[0][kept], at[1][kept]
    sets = {"alive" + "_" * ("alive" in names): [WELL, ILL]} if mortal else {}
    reading.names.declare_sets(sets)
    return Visits(
        at[0], time[at], code[at], kind[at], np.zeros(kept.sum(), bool), [DEAD] * mortal, sets
    )


def _read_illness(reading: Reading) -> Flags:
    findings, columns, found = reading.findings, reading.columns, reading.times["first_ill"]
    if "ill" not in columns:
        ill = ~np.isnan(found)
        if ill.all() and (tied := (found == reading.times["last_well"]).sum()):
            findings.problems.append(
                f"Every row has a time in {quoted(columns['first_ill'])}, in {tied:,} the same as "
                f"in {quoted(columns['last_well'])}, as some programs write for those never seen "
                "ill. Name the column that says who was with ill=."
            )
        return ill
    ill = read_happened(reading, columns["ill"], state=reading.names.names[ILL])
    findings.refuse_untimed(columns["first_ill"], ill & np.isnan(found))
    findings.note(
        np.flatnonzero(~ill & (found > reading.times["last_well"])),
        "Did not use the time in {column:q} of {n} subject[|s] who [was|were] never seen ill",
        column=columns["first_ill"],
    )
    return ill


def _check_order(reading: Reading, time: Floats) -> None:
    wrong = (time < np.fmax.accumulate(time, axis=1)).any(axis=1)
    rows = np.flatnonzero(wrong & reading.findings.readable)

    def detail(k: int) -> str:
        pairs = zip(_TIMES, time[rows[k]], strict=True)
        return ", ".join(f"{name} {number(value)}" for name, value in pairs if not np.isnan(value))

    reading.findings.refuse(
        rows,
        "{n} subject[|s] [has|have] times that are out of order",
        "They must run from entry through last_well and first_ill to exit, on one time scale.",
        detail,
        aside=True,
    )


def _settle_ties(reading: Reading, time: Floats, kind: np.ndarray, dead: Flags) -> None:
    """Two times that are equal say more than either does alone."""
    entry, well, onset, end = time.T  # views
    note, last_seen = reading.findings.note, np.fmax.reduce(time[:, :3], axis=1)
    note(np.flatnonzero(onset == entry), "Took {n} subject[|s] to be ill from entry")
    exact = (onset == well) & (onset > entry)
    reading.findings.refuse(
        np.flatnonzero(exact & dead & (onset == end)),
        "{n} subject[|s] [is|are] well, ill and dead at one time",
        "Correct the times.",
    )
    kind[exact, 2] = WATCHED
    note(np.flatnonzero(exact), "Took the onset as dated in {n} subject[|s] whose two times agree")
    kind[dead & (end == well), 3] = WATCHED
    late = dead & (onset == end) & (onset > np.fmax(entry, well))
    onset[late] -= _JUST_BEFORE * (onset - np.fmax(entry, well))[late]
    note(np.flatnonzero(late), "Took {n} subject[|s] found ill at death to be ill just before it")
    end[~dead & (end == last_seen)] = np.nan
