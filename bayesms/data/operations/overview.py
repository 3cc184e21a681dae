"""A first look at a table or a history, as plain text."""

import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.base_history import History
from bayesms.data.files import Request, Source, Table, open_table
from bayesms.data.reading.layout_keywords import FileOptions
from bayesms.data.wording import visible
from bayesms.errors import counted, listing

_MOST_ROWS = 60


def look_at(source: Source, layouts: Mapping[str, list[str]], keys: Mapping[str, Any]) -> Table:
    """The table as it is. `layouts` gives the columns that each layout would need."""
    options: Any = {key: keys[key] for key in FileOptions.__annotations__ if key in keys}
    columns = [name for names in layouts.values() for name in names]
    return open_table(source, Request(columns, ids=[keys.get("id", "id")], options=options))


def likely_layout(table: Table, layouts: Mapping[str, list[str]]) -> str:
    """The first layout with most columns among those that fit, or else the nearest to fitting."""

    def fit(layout: str) -> tuple[float, int]:
        found = Request(layouts[layout]).matches(table.frame.columns)
        return found / len(layouts[layout]), found

    return max(layouts, key=fit)


def describe_columns(frame: pd.DataFrame) -> str:
    """Each column's number of missing values, and its range or its first values."""
    rows = {
        visible(name): (int(column.isna().sum()), _values(column)) for name, column in frame.items()
    }
    width = max(len(values) for _, values in rows.values())
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["missing", "values"])
    return _lines(table, formatters={"values": lambda text: text.ljust(width)}, justify="left")


def describe_counts(counts: pd.DataFrame) -> str:
    """The table of `EventHistory.counts`, or of `VisitHistory.moves`."""
    if counts.columns.name == "to":
        moves = _lines(counts.rename(index=visible, columns=visible))
        return f"Observed moves, from one row to the next:\n{moves}"
    names = {"person_time": "person-time", "rate": "crude rate"}
    formats = {"person-time": "{:,.7g}".format, "crude rate": "{:.4g}".format}
    table = counts.rename(index=visible, columns=names).rename_axis(None)
    return _lines(table, formatters=formats, na_rep="-")


def describe_history(history: History, apart: Collection[str] = ()) -> list[str]:
    """Paragraphs on the subjects, transitions, covariates, and the notes not shown `apart`."""
    absorbing = [f"Absorbing: {visible(listing(history.absorbing, 12, False))}"]
    paragraphs = ["\n".join(history._summary()[:2] + absorbing * bool(history.absorbing))]
    paragraphs.append(describe_counts(history._overview()))
    paragraphs.append(textwrap.fill(history.coding, 100, break_on_hyphens=False))
    if history.covariates:
        columns = describe_columns(history.frame[list(history.covariates)])
        paragraphs.append(f"Covariates, by {history._cohort.complete.noun}:\n{columns}")
    if len(missing := history.missing()["subjects"]):
        counts = (f"{visible(name)} ({counted(n, 'subject')})" for name, n in missing.items())
        paragraphs.append(
            f"Missing values: {', '.join(counts)}. A model with these covariates needs "
            "drop_missing, which drops whole subjects."
        )
    if notes := [note for note in history.notes if note not in apart]:
        paragraphs.append("\n".join(["Notes:", *(f"- {visible(n)}" for n in notes)]))
    return paragraphs


def _values(column: pd.Series) -> str:
    distinct = column.dropna().unique()
    if column.dtype.kind in "iuf":
        ordered = np.sort(np.asarray(distinct))
        if len(ordered) > 6:
            return f"{ordered[0]:.8g} to {ordered[-1]:.8g}"
        return ", ".join(f"{value:.8g}" for value in ordered)
    texts = [visible(value)[:20] for value in distinct[:6]]
    rest = f" and {len(distinct) - 6:,} more" if len(distinct) > 6 else ""
    return ", ".join(sorted(texts)) + rest


def _lines(table: pd.DataFrame, **options: Any) -> str:
    with pd.option_context("display.max_colwidth", None):
        text = table.to_string(max_rows=_MOST_ROWS, **options)
    return "\n".join(line.rstrip() for line in text.splitlines())
