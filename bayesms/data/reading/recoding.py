"""Cells that the user asks to have replaced before a table is read as a history."""

import datetime
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from bayesms.data.files import Table
from bayesms.data.files.cells import read_numbers
from bayesms.data.files.table import as_numbers, cell_text
from bayesms.data.formulas.levels import find_levels
from bayesms.data.reading.layout_keywords import Recode
from bayesms.data.wording import quoted, say
from bayesms.errors import DataError

# Day 0 of each program. Excel's makes up for the 29 February that it gives to 1900.
DAY_ZERO = {"excel": "1899-12-30", "stata": "1960-01-01", "sas": "1960-01-01", "r": "1970-01-01"}
_MOST_DAYS = 3e6


def recode(table: Table, changes: Recode, verbatim: Collection[str]) -> None:
    """Replace cells. A column that then holds only numbers is numeric, unless it is `verbatim`."""
    table.require([("recode", name) for name in changes])
    for name, new in changes.items():
        column = str(table.find(name))
        table.frame[column] = _recoded(table, column, new, column in verbatim)
        table.remarks.pop(column, None)


def _recoded(table: Table, name: str, new: Mapping[object, object], verbatim: bool) -> pd.Series:
    column = table.frame[name]
    factor = isinstance(column.dtype, pd.CategoricalDtype)
    codes, found = (column.cat.codes, column.cat.categories) if factor else pd.factorize(column)
    values, codes = np.array([*found, None], dtype=object), np.asarray(codes)
    for (old, value), place in zip(new.items(), find_levels(list(new), list(found)), strict=True):
        if place < 0:
            table.notes.append(f"No row has {quoted(old)} in {quoted(name)} to recode.")
            continue
        empty = value is None or value is pd.NA or value != value or value == ""
        values[place] = None if empty else _like(found[place], value)
        template = "Recoded {n} cell[|s] of {name} from {old} to {new}."
        words = {"old": quoted(old), "new": "missing" if empty else quoted(value)}
        table.notes.append(say((codes == place).sum(), template, name=quoted(name), **words))
    cells = pd.Series(values, dtype=object)
    if not verbatim and (numbers := _numbers(cells)) is not None:
        cells = numbers
    result = cells.take(codes).reset_index(drop=True).infer_objects()
    if factor:
        return result.astype(pd.CategoricalDtype(cells.dropna().unique(), column.cat.ordered))
    return result


def _like(old: object, new: object) -> object:
    """A new date gets the type of the date that it replaces."""
    if not isinstance(old, datetime.date):
        return new
    try:
        moment = pd.Timestamp(str(new))
    except ValueError:
        raise DataError(f"{quoted(new)} in recode= is not a date such as 2024-01-31.") from None
    if not isinstance(old, datetime.datetime):
        return moment.date()
    return moment if moment.tzinfo else moment.tz_localize(old.tzinfo)


def _numbers(cells: pd.Series) -> pd.Series | None:
    texts = cells.dropna().map(cell_text).astype(object)
    if texts.empty or texts.str.fullmatch("0[0-9]+").any():
        return None
    numbers = read_numbers(texts, ".", grouped=False)
    # A decimal comma counts only where it cannot be a mark between thousands.
    if np.isnan(numbers).any() and not texts.str.fullmatch(r"-?\d+(,\d{3})?").all():
        numbers = np.where(np.isnan(numbers), read_numbers(texts, ",", grouped=False), numbers)
    if np.isnan(numbers).any():
        return None
    return pd.Series(numbers, texts.index).reindex(cells.index)


def day_numbers_to_dates(table: Table, columns: Iterable[str], program: str) -> None:
    """Turn the numbers that a program keeps for dates into dates, in ISO form."""
    zero = np.datetime64(DAY_ZERO[program], "s")
    for name in dict.fromkeys(columns):
        cells = table.frame[name]
        if cells.dtype.kind not in "iufO":
            continue
        days = as_numbers(cells)
        if (counted := np.abs(days) < _MOST_DAYS).any():
            moments = zero + np.rint(days[counted] * 86_400).astype("timedelta64[s]")
            texts = cells.to_numpy(object, copy=True)
            texts[counted] = np.datetime_as_string(moments, unit="s")
            table.frame[name] = pd.Series(texts, dtype=object)
            template = "Read {n} number[|s] in {name:q} as days since {zero}."
            table.notes.append(say(counted.sum(), template, name=name, zero=DAY_ZERO[program]))
