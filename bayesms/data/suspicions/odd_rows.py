"""Rows that are not the subjects that they are taken for."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from bayesms.data import vocabulary
from bayesms.data.files.table import cell_text
from bayesms.data.suspicions.case import Case, Doubt
from bayesms.data.wording import quoted, say, visible
from bayesms.errors import listing
from bayesms.numerics.arrays import Flags, Floats, Ints

_ROWS_TO_SCAN, _LAST_ROWS, _MOST_HEADINGS = 20_000, 20, 8
_MOST_ROWS_EACH = 12


def summary_rows(case: Case) -> Iterator[Doubt]:
    """A row is headed "Total" or "Mean", or holds the sums or the means of the others."""
    frame, size = case.frame, len(case.frame)
    if not case.is_history:
        return
    first = 0 if size <= _ROWS_TO_SCAN else size - _LAST_ROWS
    for column in (name for name, cells in case.columns.items() if cells.dtype.kind == "O"):
        cells = frame[column].iloc[first:]
        counts, is_id = cells.value_counts(), column == case.reading.columns.get("id")
        rare = counts.index if is_id else counts.index[counts == 1]
        headings = [c for c in rare if isinstance(c, str) and vocabulary.SUMMARY.fullmatch(c)]
        if not 0 < len(headings) <= _MOST_HEADINGS:
            continue
        rows = first + np.flatnonzero(cells.isin(headings))
        others = cells[~cells.isin(headings)].dropna().map(cell_text).astype(object)
        # "SD" may be initials or stable disease, but not among numbers.
        alien = len(others) > 2 and others.str.fullmatch(r".*\d.*" if is_id else r"[\d.,]+").all()
        sure, odd_id = any(map(vocabulary.surely_summary, headings)), bool(alien and is_id)
        certain = (odd_id and sure) or _sums_up(case, rows, 1 if alien or others.empty else 2)
        footing = rows[0] == size - len(rows) > 0 and sure
        # Among the levels of a factor, "Total" may be a kind of surgery.
        leads = column == frame.iloc[-1].first_valid_index()
        certain |= footing and (is_id or (leads and (case.table.from_file or others.is_unique)))
        if certain or odd_id or (footing and size > _LAST_ROWS):
            template = "{n} row[|s] seem[s|] to sum up the others ({at}: {cells:list} in {name:q})."
            place, shown = case.table.place(int(rows[0])), map(visible, cells.loc[rows])
            evidence = say(len(rows), template, at=place, cells=shown, name=column)
            yield Doubt(column, evidence + say(len(rows), " Remove [it|them]."), certain=certain)
            return
    if size > 5 and _sums_up(case, np.array([size - 1]), 2):
        evidence = f"The last row ({case.table.place(size - 1)}) holds the others' sums or means."
        yield Doubt(next(iter(case.times)), f"{evidence} Remove it.", certain=size > _LAST_ROWS)


@np.errstate(over="ignore", invalid="ignore")
def _sums_up(case: Case, rows: Ints, fewest: int) -> bool:
    """Whether a row has one statistic of the other rows in a time, and in `fewest` columns."""
    others = np.ones(len(case.frame), dtype=bool)
    others[rows] = False

    def matches(values: Floats) -> Flags:
        """(statistic, row). Means may be rounded to a decimal, but never to a whole number."""
        rest, own = values[others & np.isfinite(values)], values[rows]
        if len(rest) < 3 or rest.min() == rest.max():
            return np.zeros((3, len(rows)), dtype=bool)
        rounded = np.where(own % 1 == 0, 0, np.where(np.round(own, 1) == own, 0.05, 0.005))
        slack = np.minimum(rounded, np.ptp(rest) / 100)
        total = rest.sum() if np.count_nonzero(rest) > 1 else np.nan
        statistics = np.array([[total], [rest.mean()], [rest.std(ddof=1)]])
        return np.abs(own - statistics) <= slack + 1e-9 * np.abs(own)

    timed = [matches(values) for values in case.times.values()]
    if not np.any(timed):
        return False
    numbers = (pd.to_numeric(column, errors="coerce") for column in case.columns.values())
    found = [matches(n.to_numpy(float, na_value=np.nan)) for n in numbers if n.dtype.kind in "iuf"]
    if len(rows) == 1 and fewest > 1:
        numeric = case.frame.select_dtypes("number")
        varying = numeric.iloc[rows[0]].notna() & (numeric.iloc[: rows[0]].nunique() > 1)
        fewest = max(fewest, varying.sum() - 1)
    return bool((np.any(timed, axis=0) & (np.sum(found, axis=0) >= fewest)).any())


def repeated_subjects(case: Case) -> Iterator[Doubt]:
    """No id was named, but a column such as USUBJID has several rows for each of its values."""
    frame = case.frame
    if not case.reading.numbered:
        return
    used = set(case.reading.columns.values())
    columns = {name: column for name, column in case.columns.items() if name not in used}
    index = case.reading.index
    columns |= {n: pd.Series(index.get_level_values(n)) for n in index.names if isinstance(n, str)}
    subjects = set(filter(vocabulary.sounds_like_subject, columns))
    columns = {n: c for n, c in columns.items() if c.dtype.kind in "iuO" or n in subjects}
    coded = cache(lambda name: pd.factorize(columns[name].array)[0])
    for name in (n for n in columns if n in subjects or _may_repeat_evenly(columns[n])):
        codes = coded(name)
        sizes = np.bincount(codes[codes >= 0], minlength=1)
        if sizes.max() < 2 or len(sizes) < max(3, len(frame) / _MOST_ROWS_EACH):
            continue
        named, even = name in subjects, sizes.min() == sizes.max()
        if not (named or (even and len(sizes) >= 20 and not vocabulary.GROUP.search(name))):
            continue
        kinds = [n for n in columns if _tells_apart(coded(n), codes, sizes.max())]
        if named or (kinds and _same_people(case, name, codes)):
            each = f", with a row for each {quoted(kinds[0])}" if kinds and sizes.min() > 1 else ""
            yield Doubt(
                name,
                f"No id was named, so the {len(frame):,} rows count as different subjects, but "
                f"{quoted(name)} has only {len(sizes):,} different values{each}. If it is the "
                f"subject, pass id={quoted(name)}, and keep one row each or choose another layout: "
                "from_endpoints reads a row per kind of event.",
            )
            return


def _may_repeat_evenly(column: pd.Series) -> bool:
    """A quick look at the first value, which spares most columns of integers a full count."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind == "O":
        return True
    values = column.to_numpy()
    rows = int(np.count_nonzero(values == values[0]))
    return 1 < rows <= _MOST_ROWS_EACH and len(values) % rows == 0


def _tells_apart(kind: Ints, subject: Ints, rows_each: int) -> bool:
    if kind.max() + 1 != rows_each or min(kind.min(), subject.min()) < 0:
        return False
    return bool(np.bincount(subject * rows_each + kind).max() == 1)


def _same_people(case: Case, name: str, codes: Ints) -> bool:
    """Whether some measurement, such as age, is the same in all the rows of each value."""
    first = np.unique(codes, return_index=True)[1][codes]
    measured = (
        case.frame[n] for n in case.covariates if n != name and not vocabulary.GROUP.search(n)
    )
    values = (pd.factorize(column)[0] for column in measured if column.dtype.kind in "iuf")
    return any(own.max() >= 9 and (own == own[first]).all() for own in values)


def ids_spelt_twice(case: Case) -> Iterator[Doubt]:
    """A table of covariates writes as 7 or "p1" an id that the history has as "007" or "P1"."""
    sides = case.reading.unmatched
    if not all(map(len, sides)) or all(side.dtype.kind in "iu" for side in sides):
        return
    theirs, own = ({cell_text(id) for id in side} for side in sides)
    groups = vocabulary.lookalikes(theirs | own)
    if groups := [group for group in groups if 0 < len(own.intersection(group)) < len(group)]:
        template = "{n} id[|s] [was|were] not joined, being spelt in another way (ids {ids})."
        evidence = say(len(groups), template, ids=listing(map(visible, groups[0])))
        yield Doubt(case.reading.columns["id"], f"{evidence} Write the ids alike in both tables.")
