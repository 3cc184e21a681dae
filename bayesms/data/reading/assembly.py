"""From the stays that a layout made out to a checked cohort."""

import numpy as np
import pandas as pd

from bayesms.data import graph
from bayesms.data.cohort import Cohort, count_table
from bayesms.data.reading.covariates import read_covariates
from bayesms.data.reading.draft import Draft
from bayesms.data.reading.problems import HistoryError
from bayesms.data.reading.recurrence import with_returns
from bayesms.data.reading.table_reading import Reading
from bayesms.data.reading.validation import validate
from bayesms.data.stay_arrays import CENSORED, StayArrays, is_first, state_beginnings
from bayesms.data.suspicions import examine
from bayesms.data.times.same_time import settle_recruitment, settle_same_times
from bayesms.data.wording import number, quoted, say
from bayesms.errors import DataError, listing
from bayesms.numerics.arrays import Floats


def assemble(reading: Reading, draft: Draft) -> Cohort:
    """Check the stays, raising all their problems at once, and adjust what was asked for."""
    findings, names = reading.findings, reading.names.names
    draft = draft.in_order()
    if recurrent := reading.names.recurrent:
        draft = with_returns(reading, draft)
    edges = reading.names.edges or graph.observed_edges(
        draft.source, draft.target, len(names), recurrent
    )
    graph.check_size(edges)
    order = state_order(reading, draft, edges, len(names))
    recruitment = reading.per_subject("recruitment") if "recruitment" in reading.times else None
    validate(reading, draft, edges)
    examine(reading, draft)
    _check_beginnings(reading, draft)
    if findings.problems:
        ordered = sorted(edges, key=lambda edge: [*map(order.index, edge)])
        counts = count_table(draft[draft.entry <= draft.exit], names, ordered)
        raise HistoryError(findings.problems, counts)
    if not edges:
        raise DataError(
            "Every stay is censored, so there is no transition to estimate. Check censored=, or "
            "declare transitions=."
        )
    draft = settle_same_times(reading, draft)
    if recruitment is not None:
        draft = settle_recruitment(reading, draft, recruitment)
    if not len(draft):
        raise DataError("No subject was followed for any length of time. Check the time columns.")
    _note_graph(reading, draft, edges)
    stays = _stay_arrays(reading, draft, order)
    cohort = _note_recruitment(cohort_of(reading, stays, draft, edges, order, recruitment))
    findings.warn_of_doubts()
    return cohort


def state_order(reading: Reading, draft: Draft, edges: set[graph.Edge], n: int) -> list[int]:
    names, n_declared = reading.names.names[:n], reading.names.n_declared
    if n_declared:
        # Only a starting state can be added to the declared ones.
        return [*range(n_declared, len(names)), *range(n_declared)]
    starters = np.bincount(draft.source[is_first(draft.subject)], minlength=len(names))
    return graph.natural_order(names, edges, starters)


def _check_beginnings(reading: Reading, draft: Draft) -> None:
    if "began" in reading.times:
        began = reading.times["began"][draft.row]
        late = np.flatnonzero(began > draft.entry)
        reading.findings.refuse(
            draft.row[late],
            "{n} stay[|s] [has|have] a time in {column} that is after entry",
            "It must be the time at which the state was entered, on the same scale as entry.",
            lambda k: f"began {number(began[late[k]])}, entry {number(draft.entry[late[k]])}",
            column=quoted(reading.columns["began"]),
        )


def _note_graph(reading: Reading, draft: Draft, edges: set[graph.Edge]) -> None:
    """Say what an undeclared graph takes for granted."""
    names, left = reading.names, {a for a, _ in edges}
    if not names.closed and names.censored and not (draft.target == CENSORED).any():
        absorbing = sorted(name for k, name in enumerate(names.names) if k not in left)
        reading.findings.notes.append(
            f"Nobody is censored, as no row has {listing(sorted(names.censored))}."
            + (f" Taken as absorbing: {listing(absorbing)}." if absorbing else "")
        )
    occupied = np.flatnonzero(np.bincount(draft.source)).tolist()
    for state in sorted(set(occupied) - left, key=names.names.__getitem__):
        reading.findings.note(
            draft.row[draft.source == state],
            "No transition out of {name} is seen or declared, so it counts as absorbing, "
            "although {n} stay[ is|s are] in it",
            name=quoted(names.names[state]),
        )


def _stay_arrays(reading: Reading, draft: Draft, order: list[int]) -> StayArrays:
    position = np.append(np.argsort(order), CENSORED)
    stays = (np.cumsum(is_first(draft.subject)) - 1, position[draft.source], position[draft.target])
    stated = reading.times["began"][draft.row] if "began" in reading.times else None
    began = state_beginnings(*stays, draft.entry, draft.exit, stated)
    # Adding zero turns -0.0 into 0.0.
    return StayArrays(*stays, draft.entry + 0.0, draft.exit, began + 0.0)


def cohort_of(
    reading: Reading,
    stays: StayArrays,
    draft: Draft,
    edges: set[graph.Edge],
    order: list[int],
    recruitment: Floats | None = None,
) -> Cohort:
    """The finished `stays` of a draft, with all that the table says of them and their subjects."""
    notes, origins, position = reading.findings.notes, reading.clock.origins, np.argsort(order)
    subjects = draft.subject[is_first(draft.subject)]
    covariates = read_covariates(reading.table, reading.covariate_columns(), notes)
    return Cohort(
        complete=stays,
        covariates=covariates.take(draft.row).reset_index(drop=True),
        ids=reading.findings.ids[subjects],
        states=tuple(reading.names.names[state] for state in order),
        edges=tuple(sorted((int(position[a]), int(position[b])) for a, b in edges)),
        unit=reading.clock.unit,
        notes=tuple(notes),
        recruitment=None if recruitment is None else recruitment[subjects],
        origins=None if origins is None else origins[subjects],
        timeline=reading.clock.timeline,
        codes=reading.names.codes,
        numbered=reading.numbered,
        table_rows=pd.Series(draft.row, reading.index.take(draft.row), copy=False),
        table_index=reading.index,
    )


def _note_recruitment(cohort: Cohort) -> Cohort:
    if cohort.recruitment is None:
        return cohort
    whole, after = cohort.complete, cohort.arrays
    time = (whole.exit - whole.entry).sum() - (after.exit - after.entry).sum()
    what = "Set aside {n} transition[|s] and {time:,.6g} {unit} of person-time before recruitment."
    events = (whole.target[~cohort.observed] != CENSORED).sum()
    return cohort.noting(say(events, what, time=time, unit=cohort.unit or "units"))
