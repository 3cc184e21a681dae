"""Covariate columns: plain types, value labels, and missing values."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.cohort import STAY_COLUMNS
from bayesms.data.files import Table
from bayesms.data.files.table import cell_text
from bayesms.data.wording import quoted
from bayesms.errors import counted

# It differs between pandas 2 and 3.
_TEXT = pd.Series(["text"]).dtype
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def read_covariates(table: Table, columns: Mapping[str, str], notes: list[str]) -> pd.DataFrame:
    """The table's `columns` (new name: name in the table), with plain types."""
    result = {}
    for name, column in columns.items():
        values = table.frame[column]
        if column in table.remarks:
            notes.append(table.remarks[column])
        if column in table.value_labels:
            values = _labelled(values, table.value_labels[column], notes)
        if name in STAY_COLUMNS:
            while name in STAY_COLUMNS or name in columns:
                name += "_"
            notes.append(f"The column {quoted(column)} is kept as the covariate {quoted(name)}.")
        result[name] = plain(values, notes)
    return pd.DataFrame(result, index=table.frame.index, copy=False)


def plain(column: pd.Series, notes: list[str]) -> pd.Series:
    """A column as NumPy numbers, truth values or dates, or as text or a Categorical."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = plain(pd.Series(dtype.categories, name=column.name), notes)
        if levels.is_unique:
            codes = column.cat.codes
            return pd.Series(pd.Categorical.from_codes(codes, levels.rename(None), dtype.ordered))
    elif isinstance(dtype, pd.DatetimeTZDtype):
        notes.append(f"{quoted(column.name)} is kept as local time, without its time zone.")
        return column.dt.tz_localize(None)
    elif dtype.kind in "biufmM" if isinstance(dtype, np.dtype) else dtype == _TEXT:
        return column
    return _from_objects(column.astype(object), notes)


def _from_objects(column: pd.Series, notes: list[str]) -> pd.Series:
    present = column.notna().to_numpy()
    kind = pd.api.types.infer_dtype(column[present])
    if kind in _NUMBER_KINDS:
        whole = {"integer": np.int64, "boolean": bool}.get(kind) if present.all() else None
        try:
            return column.where(present, np.nan).astype(whole or float)
        except OverflowError:
            pass
    if kind in ("date", "datetime"):
        # In microseconds, as pandas 2 would take nanoseconds, which end with the year 2262.
        codes, found = pd.factorize(column)
        moments = [pd.Timestamp(value).tz_localize(None).as_unit("us").asm8 for value in found]
        return pd.Series(np.array([*moments, "NaT"], dtype="datetime64[us]")[codes])
    if kind.startswith("mixed"):
        notes.append(f"{quoted(column.name)} holds values of several kinds and is kept as text.")
    return text_column(column if kind == "string" else map(cell_text, column), present)


def text_column(texts: Iterable[Any], present: np.ndarray) -> pd.Series:
    """Text in the type that pandas gives to it, with NaN where it is not `present`."""
    cells = np.fromiter(texts, dtype=object, count=len(present))
    cells[~present] = np.nan
    return pd.Series(cells, dtype=_TEXT)


def _labelled(column: pd.Series, labels: Mapping[Any, str], notes: list[str]) -> pd.Series:
    """A factor if every code has a label. Otherwise the labels mark special values."""
    has_label = column.isin(list(labels))
    if (has_label | column.isna()).all():
        codes = sorted(column.dropna().unique())
        levels = list(dict.fromkeys(labels[code] for code in codes))
        return pd.Series(pd.Categorical(column.map(labels), levels), name=column.name)
    if has_label.any():
        code = column[has_label].iloc[0]
        notes.append(
            f"{quoted(column.name)} has labels for only some values and is kept as it is, with "
            f"{counted(has_label.sum(), 'labelled cell')} ({cell_text(code)} is "
            f"{quoted(labels[code])}). Recode any that stand for a missing value."
        )
    return column
