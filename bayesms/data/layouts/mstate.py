"""The long form of R's mstate: one row for each transition that a stay could end in."""

import numpy as np

from bayesms.data import graph
from bayesms.data.files.table import as_numbers
from bayesms.data.layouts.status import leave_out_varying, read_happened
from bayesms.data.reading.draft import Draft
from bayesms.data.reading.state_names import CENSORED_LABEL
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import CENSORED, is_first
from bayesms.numerics.arrays import Flags


def read_mstate(reading: Reading) -> Draft:
    """Join the rows of each stay. The transitions that the rows offer are the graph."""
    reading.read_times(["entry", "exit"])
    source = reading.read_states("from_state", may_censor=False)
    target = reading.read_states("to_state", may_censor=False)
    happened = read_happened(reading, reading.columns["status"])
    rows = reading.draft(source, target, reading.times["entry"], reading.times["exit"])
    rows = rows[np.lexsort((rows.target, rows.source, rows.exit, rows.entry, rows.subject))]
    head = is_first(rows.subject)
    for values in (rows.entry, rows.exit, rows.source):
        head |= values != np.roll(values, 1)
    names = reading.names
    offered = graph.observed_edges(rows.source, rows.target, len(names.names), names.recurrent)
    _check_rows(reading, rows, head, happened[rows.row], offered)
    _leave_out_columns(reading, rows, head)
    names.edges = names.edges or offered or None
    status = reading.statuses[-1]
    names.codes |= dict.fromkeys(names.names, status.written(True))
    names.codes[CENSORED_LABEL] = f"{status.written(False)} for every way out"
    stays = rows[head]
    ends = np.where(happened[rows.row], rows.target, CENSORED)
    stays.target = np.maximum.reduceat(ends, np.flatnonzero(head))
    return stays


def _check_rows(
    reading: Reading, rows: Draft, head: Flags, happened: Flags, offered: set[graph.Edge]
) -> None:
    refuse, stay = reading.findings.refuse, np.cumsum(head) - 1
    repeated = ~head & (rows.target == np.roll(rows.target, 1))
    reading.findings.refuse_duplicates(rows.row[repeated])
    refuse(
        rows.row[head][np.bincount(stay, happened & ~repeated) > 1],
        "{n} stay[|s] [has|have] status 1 for more than one transition",
        "A stay ends in one state only: correct the statuses.",
    )
    ways_out = graph.adjacency(offered, len(reading.names.names)).sum(axis=1)
    refuse(
        rows.row[head][np.bincount(stay, ~repeated) < ways_out[rows.source[head]]],
        "{n} stay[|s] lack[s|] a row for one of the transitions out of [its|their] state",
        "Every stay needs a row for each of them, with the same start and stop.",
    )


def _leave_out_columns(reading: Reading, rows: Draft, head: Flags) -> None:
    """Columns that belong to a transition and not to a stay cannot be covariates."""
    if reading.options.get("covariates") is None:
        reading.adopt("trans")
        time, lengths = reading.table.find("time"), rows.exit - rows.entry
        if time and np.allclose(as_numbers(reading.table.frame[time])[rows.row], lengths):
            reading.columns["length"] = time
    remedy = "Give the covariates as they were before they were expanded by transition."
    leave_out_varying(reading, rows.row, head, "stay", remedy)
