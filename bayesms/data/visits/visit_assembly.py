"""From the visits that a layout made out to a checked cohort."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesms.data import graph
from bayesms.data.cohort import Cohort
from bayesms.data.reading.assembly import cohort_of, state_order
from bayesms.data.reading.draft import Draft
from bayesms.data.reading.problems import HistoryError
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import is_first, is_last
from bayesms.data.suspicions import examine
from bayesms.data.visits.visit_intervals import SEEN, WATCHED, Intervals, moves_table
from bayesms.data.wording import number, quoted, say
from bayesms.errors import DataError
from bayesms.numerics.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Visits:
    """By visit, sorted by subject and time. `row` is the table's.

    A `code` is a position in the reading's names, which end with the keys of `uncertain`.
    """

    row: Ints
    time: Floats
    code: Ints
    kind: Ints
    verified: Flags
    dated: list[int]
    uncertain: Mapping[str, list[int]]


def assemble_visits(reading: Reading, visits: Visits) -> Cohort:
    """Check the visits, raising all their problems at once."""
    findings, names = reading.findings, reading.names.names
    subject, edges = reading.subject[visits.row], reading.names.edges or set()
    n_states = len(names) - len(visits.uncertain)
    graph.check_size(edges)
    _validate(reading, visits, subject, n_states)
    opens = np.flatnonzero(~is_last(subject))
    ends = visits.code[opens], visits.code[opens + 1], visits.time[opens], visits.time[opens + 1]
    draft = Draft(visits.row[opens], subject[opens], *ends)
    reading.stated.add("censored")  # Visits have no code for it.
    examine(reading, draft)
    order = state_order(reading, draft, edges, n_states)
    if findings.problems:
        labels = [names[state] for state in (*order, *range(n_states, len(names)))]
        moves = moves_table(draft.source, draft.target, names)[labels]
        raise HistoryError(findings.problems, moves.loc[[x for x in labels if x in moves.index]])
    if not len(draft):
        raise DataError(
            "No subject is seen twice, so nothing is known of the moves. Check id= and the times."
        )
    alone = visits.row[is_first(subject) & is_last(subject)]
    findings.note(alone, "Left out {n} subject[|s] with one visit only, which shows no move")
    position = np.append(np.argsort(order), range(n_states, len(names))).astype(np.int64)
    recorded = position[visits.code], visits.kind, visits.verified
    intervals, _ = Intervals.of_visits(subject, visits.time, *recorded)

    def in_order(states: list[int]) -> tuple[str, ...]:
        return tuple(names[state] for state in order if state in states)

    cohort = replace(
        cohort_of(reading, intervals, draft, edges, order),
        dated=in_order(visits.dated),
        uncertain=tuple((code, in_order(states)) for code, states in visits.uncertain.items()),
    )
    findings.warn_of_doubts()
    return _carried_forward(cohort)


def _validate(reading: Reading, visits: Visits, subject: Ints, n_states: int) -> None:
    names, code, later = reading.names.names, visits.code, ~is_first(subject)

    def refuse(bad: Flags, what: str, remedy: str) -> None:
        found = np.flatnonzero(bad)

        def detail(k: int) -> str:
            this, last = (
                f"{quoted(names[code[at]])} at time {number(visits.time[at])}"
                for at in (found[k], found[k] - 1)
            )
            place = reading.table.place(int(visits.row[found[k] - 1]))
            return f"{this}; before it, at {place}: {last}" if later[found[k]] else this

        reading.findings.refuse(visits.row[found], what, remedy, detail)

    tied = later & (visits.time == np.roll(visits.time, 1))
    repeated = tied & (code == np.roll(code, 1))
    reading.findings.refuse_duplicates(visits.row[repeated])
    refuse(
        tied & ~repeated,
        "{n} row[|s] give[s|] a second state for one time",
        "A subject is in one state at a time. Correct the times or keep one row: for a visit on "
        "the day of death, the death.",
    )
    absorbing = graph.absorbing(reading.names.edges or (), len(names))[code] & (code < n_states)
    ended = absorbing & (visits.kind != SEEN) & bool(reading.names.edges)
    ends_before = np.cumsum(ended) - ended
    refuse(
        (ends_before > ends_before[~later][np.cumsum(~later) - 1]) & ~tied,
        "{n} row[|s] [comes|come] after the dated entry into an absorbing state",
        "Correct the times or remove what follows. If that state is only found at visits, it is "
        "not dated.",
    )
    exact = later & (visits.kind != SEEN)
    watched = np.roll(later & (visits.kind == WATCHED), -1)
    refuse(
        (code >= n_states) & (exact | watched),
        "{n} row[|s] [has|have] an uncertain state, but [is|are] dated or at an end of a watch",
        "Such a row needs one state. Correct it, or mark the row as a visit.",
    )


def _carried_forward(cohort: Cohort) -> Cohort:
    """A covariate holds from the visit at which it is recorded, until it is recorded again."""
    given = cohort.covariates
    gaps = given.loc[:, given.isna().any()]
    filled = gaps.groupby(cohort.complete.subject).ffill() if gaps.size else gaps
    counts = (gaps.isna() & filled.notna()).sum()
    if not counts.any():
        return cohort
    template = "Filled {n} empty cell[|s] of {names:list} with the subject's previous value."
    note = say(counts.sum(), template, names=counts.index[counts > 0])
    covariates = given.copy()
    covariates[list(filled)] = filled
    return replace(cohort, covariates=covariates).noting(note)
