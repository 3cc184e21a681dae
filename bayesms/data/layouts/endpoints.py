"""One row per subject and kind of event, as in R's colon or CDISC's ADTTE."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesms.data.files.cells import spread
from bayesms.data.formulas.levels import find_levels
from bayesms.data.graph import all_numbers
from bayesms.data.layouts.status import leave_out_varying, read_censored, read_happened
from bayesms.data.layouts.wide import follow
from bayesms.data.reading.draft import Draft
from bayesms.data.reading.event_cells import ANY_STATE, EventCells
from bayesms.data.reading.layout_keywords import as_list
from bayesms.data.reading.state_names import CENSORED_LABEL, label
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import is_first
from bayesms.data.wording import quoted
from bayesms.errors import DataError, listing, suggest
from bayesms.numerics.arrays import Flags, Ints


def read_endpoints(
    reading: Reading, endpoints: object, initial: object, combined: object, composite: object
) -> Draft:
    """Gather each subject's rows into the first of them, and go on as with a wide table."""
    findings, names = reading.findings, reading.names
    reading.adopt("entry")
    reading.read_times(["entry"], optional=["time", "exit"])
    codes, states, event = _read_endpoints(reading, endpoints)
    used, time = event >= 0, reading.times["time"]
    happened = _read_status(reading, used)
    findings.refuse_untimed(reading.columns["time"], used & happened & np.isnan(time))
    kind, widths = event, np.ones(len(states), dtype=np.int64)
    if names.recurrent:
        event, widths = _by_occurrence(reading, kind, len(states))
    else:
        _refuse_repeats(reading, event, len(states))
    if "exit" in reading.times:
        reading.times["exit"] = spread(reading.per_subject("exit", needed=False), reading.subject)
    rows = np.intersect1d(reading.readable_rows(), np.flatnonzero(used), assume_unique=True)
    rows = rows[np.lexsort((event[rows], reading.subject[rows]))]
    head = is_first(reading.subject[rows])
    first = rows[head][np.cumsum(head) - 1]
    leave_out_varying(reading, rows, head, "subject", "Add values that change with join().")
    _note_absent(reading, rows, head, kind[rows], len(states))
    target = np.array([names.number(state, "endpoints") for state in states])
    shape = (len(time), widths.sum())
    nothing = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
    cells = EventCells(np.full(shape[1], ANY_STATE), target.repeat(widths), *nothing)
    cells.time[first, event[rows]], cells.happened[first, event[rows]] = time[rows], happened[rows]
    for code, state in zip(codes, target, strict=True):
        marked = f"{quoted(reading.columns['endpoint'])} is {code}"
        names.codes[names.names[state]] = f"{marked} and {reading.statuses[-1].written(True)}"
    names.codes[CENSORED_LABEL] = reading.statuses[-1].written(False)
    return follow(reading, cells, rows[head], initial, combined, composite)


def _read_endpoints(reading: Reading, endpoints: object) -> tuple[list[str], list[object], Ints]:
    """The chosen codes in order, their states, and each row's place among them or -1."""
    column = reading.columns["endpoint"]
    cells, found = pd.factorize(reading.table.frame[column])
    texts = [*map(label, found), ""]
    what = "{n} row[|s] [has|have] no kind of event in {column}"
    reading.findings.refuse_cells(column, (np.array(texts) == "")[cells], what, "Fill it in.")
    present = sorted(set(texts) - {""})
    if endpoints is None:
        endpoints = _usual_order(reading, present)
    if not isinstance(endpoints, Mapping):
        endpoints = {code: code for code in as_list(endpoints)}
    codes, states = [*map(label, endpoints)], list(endpoints.values())
    if not states or len({*map(label, states)}) < len(states):
        raise DataError("endpoints= needs one or more codes, each with a state of its own.")
    labels = reading.table.value_labels.get(column, {})
    by_label = find_levels([labels.get(value) for value in found], codes)
    place = np.append(np.maximum(find_levels(texts[:-1], codes), by_label), -1)
    for code in (code for k, code in enumerate(codes) if k not in place):
        raise DataError(f"No row has {quoted(code)} in {quoted(column)}. {suggest(code, present)}")
    if others := sorted({text for text, k in zip(texts, place, strict=True) if k < 0} - {""}):
        template = "Left out {n} row[|s] with {others:list} in {column:q}."
        reading.findings.count((place[cells] < 0).sum(), template, others=others, column=column)
    return codes, states, place[cells]


def _usual_order(reading: Reading, present: list[str]) -> list[str]:
    names = reading.names
    declared = [code for code in names.renamed or names.names if code in present]
    if len(declared) == len(present):
        return declared
    if all_numbers(present) or len(present) == 1:
        return sorted(present, key=lambda code: float(code) if len(present) > 1 else 0)
    example = ", ".join(f'{quoted(code)}: "..."' for code in present[:3])
    raise DataError(
        f"{quoted(reading.columns['endpoint'])} has {listing(present)}, which do not show their "
        f"order. Name their states, the absorbing one last, with endpoints={{{example}}}."
    )


def _read_status(reading: Reading, used: Flags) -> Flags:
    column = reading.columns["status"]
    if reading.names.censoring_given:
        return ~read_censored(reading, column, reading.names.censored, used)
    return read_happened(reading, column, needed=used, rows=used, keyword="censored")


def _by_occurrence(reading: Reading, kind: Ints, n_kinds: int) -> tuple[Ints, Ints]:
    """Each occurrence of a kind of event as a kind of its own, and how many each kind has."""
    earlier = pd.Series(kind).groupby([reading.subject, kind]).cumcount().to_numpy()
    widths = np.ones(n_kinds, dtype=np.int64)
    np.maximum.at(widths, kind[kind >= 0], earlier[kind >= 0] + 1)
    return np.where(kind >= 0, (np.cumsum(widths) - widths)[kind] + earlier, -1), widths


def _refuse_repeats(reading: Reading, event: Ints, n_events: int) -> None:
    rows = np.flatnonzero((event >= 0) & (reading.subject >= 0))
    pair = reading.subject[rows] * n_events + event[rows]
    reading.findings.refuse(
        rows[np.bincount(pair)[pair] > 1],
        "{n} rows share their id and their {column} with another",
        "Keep one row for each subject and kind of event or, if events recur, pass recurrent=True.",
        column=quoted(reading.columns["endpoint"]),
        aside=True,
    )


def _note_absent(reading: Reading, rows: Ints, head: Flags, kind: Ints, n_events: int) -> None:
    findings = reading.findings
    findings.note(
        rows[head][np.bincount(np.cumsum(head) - 1, head | is_first(kind)) < n_events],
        "{n} subject[|s] lack[s|] a row for some kind of event, which is taken not to have "
        "happened",
    )
    everyone = reading.readable_rows()
    without = everyone[~np.isin(reading.subject[everyone], reading.subject[rows])]
    without = without[np.unique(reading.subject[without], return_index=True)[1]]
    findings.note(without, "Left out {n} subject[|s] with no row for any of these events")
