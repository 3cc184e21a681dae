"""Covariates from a table of their own, by id or by id and time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesms.data.cohort import Cohort
from bayesms.data.files.table import matching
from bayesms.data.reading.covariates import read_covariates
from bayesms.data.reading.draft import time_order
from bayesms.data.reading.ids import find_ids
from bayesms.data.reading.layout_keywords import Options
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import CENSORED, is_first, is_last, select
from bayesms.data.suspicions import examine
from bayesms.data.times import dates
from bayesms.data.times.clock import Clock
from bayesms.data.times.ties import tie_up
from bayesms.data.wording import quoted, say, visible
from bayesms.errors import DataError, listing
from bayesms.numerics.arrays import Floats, Ints


def join(cohort: Cohort, reading: Reading) -> Cohort:
    """Add the covariates of a table. With a "time" column, stays are cut where values change."""
    findings = reading.findings
    own, holder = _own_ids(cohort, reading)
    if holder is not None:
        findings.notes.append(f"Joined by the covariate {quoted(holder)}, as no id was named.")
    matched = _match_ids(own, findings.ids)
    subject = np.append(matched, -1)[reading.subject]
    if (matched < 0).any():
        reading.unmatched = findings.ids[matched < 0], np.delete(own, matched[matched >= 0])
    time = _times(cohort, reading, subject) if "time" in reading.columns else None
    examine(reading)
    values = read_covariates(reading.table, reading.covariate_columns(), findings.notes)
    if values.columns.empty:
        raise DataError("The table of covariates has no column to add.")
    if shared := [name for name in values if name in cohort.covariates]:
        raise DataError(
            f"The history has {listing(shared)} already. Choose the columns to add with "
            "covariates=, or rename them."
        )
    findings.note(
        np.flatnonzero((subject < 0) & (reading.subject >= 0)),
        "Left out {n} row[|s] of covariates for subjects who are not in the history",
    )
    if time is not None:
        cohort, added = _by_time(cohort, reading, subject, time, values)
    else:
        reading.one_row_each("Remove duplicates, or name the column of times with time=.")
        findings.stop_if_any()
        row = np.full(len(cohort.ids) + 1, -1)
        row[subject] = np.arange(len(subject))
        added = _rows(values, row[cohort.complete.subject])
    template = "{n} subject[|s] [is|are] not in the table of covariates, and so [has|have] none."
    findings.count(len(cohort.ids) - len(np.unique(subject[subject >= 0])), template)
    findings.warn_of_doubts()
    covariates = pd.concat([cohort.covariates, added], axis=1)
    return replace(cohort, covariates=covariates).noting(*findings.notes)


def _own_ids(cohort: Cohort, reading: Reading) -> tuple[np.ndarray, str | None]:
    """The ids to join on, and the covariate that holds them if the history has none of its own."""
    column = reading.columns["id"]
    if not cohort.numbered:
        return cohort.ids, None
    for name in matching(column, list(cohort.covariates))[:1]:
        values = cohort.covariates[name][is_first(cohort.complete.subject)]
        if values.is_unique and values.notna().all():
            return values.to_numpy(), name
    if _made_from_stays(cohort, reading):
        return cohort.ids, None
    raise DataError(
        "The history has no ids of its own, only row numbers, so a join could give its subjects "
        "other people's covariates. Name its column of ids with id= when it is read, or add one; "
        "join before take() repeats subjects. Only if the table took its ids from .stays, pass "
        f"as_is=[{quoted(column)}]."
    )


def _made_from_stays(cohort: Cohort, reading: Reading) -> bool:
    """Whether the table has the very index of ``stays`` and its ids, or the user vouches for it."""
    column = reading.columns["id"]
    if column in reading.trusted:
        return True
    ids, own = reading.table.frame[column], cohort.ids[cohort.arrays.subject]
    return reading.index.is_(cohort.stay_index) and np.array_equal(ids, own)


def _match_ids(own: np.ndarray, ids: np.ndarray) -> Ints:
    """The subject number of each id, or -1."""
    subjects = find_ids(ids, own)
    if (subjects < 0).all():
        theirs, ours = (listing(map(visible, side[:3])) for side in (ids, own))
        raise DataError(
            f"No id in the table of covariates ({theirs}) is an id of the history ({ours}). "
            "Check id=, and that both tables write their ids alike."
        )
    return subjects


def _rows(values: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """The rows of a table, with missing values for -1."""
    if (rows < 0).any():
        values = values.astype({name: float for name in values if values[name].dtype == bool})
    return values.reindex(rows).reset_index(drop=True)


def _by_time(
    cohort: Cohort, reading: Reading, subject: Ints, time: Floats, values: pd.DataFrame
) -> tuple[Cohort, pd.DataFrame]:
    rows = np.flatnonzero((subject >= 0) & np.isfinite(time))
    rows = rows[time_order(subject[rows], time[rows])]
    subject, time = subject[rows], time[rows]
    reading.findings.refuse(
        rows[~is_first(subject) & (time == np.roll(time, 1))],
        "{n} row[|s] of covariates [has|have] the id and time of another",
        "Keep one row for each subject and time.",
    )
    reading.findings.stop_if_any()
    given = _rows(values, rows)
    values = given.groupby(subject).ffill()
    carried = (given.isna() & values.notna()).to_numpy().sum()
    reading.findings.count(carried, "Filled {n} empty cell[|s] with the subject's previous value.")
    cut, latest = _cut_at(cohort, subject, time)
    extra = len(cut.complete) - len(cohort.complete)
    reading.findings.notes.append(
        say(extra, "Cut stays at {n} time[|s] of the table of covariates.")
    )
    early = cut.observed & (latest < 0) & np.isin(cut.complete.subject, subject)
    template = "{n} subject[|s] [is|are] at risk before any row of covariates, with no values."
    reading.findings.count(len(np.unique(cut.complete.subject[early])), template)
    return cut, _rows(values, latest)


def _times(cohort: Cohort, reading: Reading, subject: Ints) -> Floats:
    """The times of the rows on the history's scale. They may be negative."""
    name, date_format = reading.columns["time"], reading.options.get("date_format")
    column = reading.table.frame[name]
    if not dates.holds_dates(column, date_format):
        clock = Clock(reading.findings, Options(unit=cohort.unit))
        time = reading.times["time"] = clock.read([name], signed=[name])[name]
    elif cohort.origins is None or cohort.unit is None:
        raise DataError(
            "The table of covariates has dates, but the history was not read from dates. Give "
            "its times as numbers on the history's scale."
        )
    else:
        moments = reading.clock.dates_on(cohort.timeline, name)
        time = (moments - cohort.origins[subject]) / dates.unit_length(cohort.unit)
    tie_up([time], fixed=np.concatenate([cohort.complete.entry, cohort.complete.exit]))
    return time


def _cut_at(cohort: Cohort, subject: Ints, time: Floats) -> tuple[Cohort, Ints]:
    """Stays cut at the sorted times, and for each the last of the times up to its entry, or -1."""
    stays = cohort.complete
    grid = np.unique(np.concatenate([stays.entry, time]))
    entries = stays.subject * len(grid) + np.searchsorted(grid, stays.entry)
    changes = subject * len(grid) + np.searchsorted(grid, time)
    holder = np.searchsorted(entries, changes, side="right") - 1
    inside = (holder >= 0) & (stays.subject[holder] == subject) & (time < stays.exit[holder])
    starts = np.union1d(entries, changes[inside])
    rows = np.searchsorted(entries, starts, side="right") - 1
    entry, last = grid[starts % len(grid)], is_last(rows)
    exit = np.where(last, stays.exit[rows], np.roll(entry, -1))
    target = np.where(last, stays.target[rows], CENSORED)
    pieces = select(stays, rows, entry=entry, exit=exit, target=target)
    latest = np.searchsorted(changes, starts, side="right") - 1
    latest[subject[latest] != pieces.subject] = -1
    return cohort.rearranged(pieces, rows, np.arange(len(cohort.ids))), latest
