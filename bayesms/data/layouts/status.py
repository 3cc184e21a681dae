"""Columns that say whether an event happened, and those that belong to one event only."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesms.data.reading.layout_keywords import as_list
from bayesms.data.reading.state_names import label
from bayesms.data.reading.table_reading import Reading, Status
from bayesms.data.wording import quoted
from bayesms.errors import DataError, listing
from bayesms.numerics.arrays import Flags, Ints

_YES, _NO = ("1", "true", "yes", "y"), ("0", "false", "no", "n")


def read_happened(
    reading: Reading,
    column: str,
    codes: object = None,
    needed: Flags | bool = True,
    *,
    rows: Flags | bool = True,
    state: str = "",
    keyword: str = "recode",
) -> Flags:
    """Whether each row's status is 1 or, if they are given, one of the `codes`.

    Only the `rows` are checked, and a cell may be empty only where it is not `needed`. `keyword`
    is the one with which the user can state another coding for the event of this `state`.
    """
    cells, texts, named = _cells(reading, column)
    if codes is None:
        # Labels that say yes and no hold whatever their codes are, such as 1 and 2.
        worded = named[:-1].str.lower().isin((*_YES, *_NO)).all() if named.notna().any() else False
        texts = named.fillna("") if worded else texts
        yes = texts.str.lower().isin(_YES).to_numpy()
        valid = yes | texts.str.lower().isin(_NO).to_numpy()
    else:
        wanted = [label(code) for code in as_list(codes)]
        yes, valid = (texts.isin(wanted) | named.isin(wanted)).to_numpy(), (texts != "").to_numpy()
        if not yes.any():
            reading.findings.notes.append(f"No row has {quoted(codes)} in {quoted(column)}.")
    _refuse_unclear(reading, column, ~valid[cells] & ((cells >= 0) | np.asarray(needed)) & rows)
    event, none = (sorted(set(texts[chosen])) for chosen in (yes, valid & ~yes))
    reading.statuses.append(Status(column, event, none, keyword if codes is None else None, state))
    return yes[cells]


def read_censored(reading: Reading, column: str, codes: Collection[str], rows: Flags) -> Flags:
    """Whether each row's status is one of the codes for censoring. One other code may occur."""
    cells, texts, named = _cells(reading, column)
    censored, filled = (texts.isin(codes) | named.isin(codes)).to_numpy(), (texts != "").to_numpy()
    _refuse_unclear(reading, column, ~(filled | censored)[cells] & rows)
    occurs = np.isin(np.arange(len(texts)), cells[rows] % len(texts))
    events = sorted(set(texts[occurs & filled & ~censored]))
    if len(events) > 1:
        reading.findings.problems.append(
            f"{quoted(column)} has {listing(events)} beside the codes in censored=, but only one "
            "code can mark the event. List all that mark censoring, or join them with recode=."
        )
    reading.statuses.append(Status(column, events, sorted(set(texts[occurs & censored])), None))
    return censored[cells]


def _cells(reading: Reading, column: str) -> tuple[Ints, pd.Series, pd.Series]:
    """A column as positions among its codes and their labels. The last is the empty cell."""
    cells, found = pd.factorize(reading.table.frame[column])
    labels = reading.table.value_labels.get(column, {})
    texts = pd.Series([label(value) for value in found] + [""], dtype=object)
    named = pd.Series([label(labels.get(value)) or None for value in found] + [None], dtype=object)
    return cells, texts, named


def _refuse_unclear(reading: Reading, column: str, bad: Flags) -> None:
    reading.findings.refuse_cells(
        column,
        bad,
        "{n} cell[|s] of {column} [does|do] not say whether the event happened",
        "A status is 1 if it did, and 0 if it did not.",
    )


def leave_out_varying(reading: Reading, rows: Ints, head: Flags, whole: str, remedy: str) -> None:
    """Columns that differ within the rows of one stay or subject cannot be its covariates."""
    varying = []
    for column in reading.covariate_columns().values():
        codes = pd.factorize(reading.table.frame[column])[0][rows]
        if (~head & (codes != np.roll(codes, 1))).any():
            varying.append(column)
    if varying and reading.options.get("covariates") is not None:
        raise DataError(
            f"The values of {listing(varying)} differ between the rows of one {whole}. {remedy}"
        )
    if varying:
        reading.columns |= {f"varying[{column}]": column for column in varying}
        template = "Left out {n} column[|s] that differ[s|] between the rows of one {whole}: {all}."
        reading.findings.count(len(varying), template, whole=whole, all=listing(varying))
