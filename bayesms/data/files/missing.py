"""Cells that are filled but hold no value: codes for missing values, and a spreadsheet's errors."""

import numpy as np
import pandas as pd

from bayesms.data.files.table import MISSING_VALUES, Request, Table, cell_text, is_text, matching
from bayesms.data.wording import quoted, say
from bayesms.errors import DataError
from bayesms.numerics.arrays import Flags

NOT_AVAILABLE = "#N/A"
UNCOMPUTED = "#UNCOMPUTED!"
# A spreadsheet saves its errors to a text file in the user's language.
_ERROR_NAMES = (
    "DIV/0 VALUE REF NUM NULL SPILL CALC FIELD BLOCKED CONNECT BUSY UNKNOWN ERROR PYTHON "
    "WERT BEZUG ZAHL ÜBERLAUF VALEUR NOMBRE NUL VALORE RIF VALOR NÚM NULO DEEL/0 WAARDE VERW "
    "GETAL LEEG VÆRDI VÄRDEFEL DIVISION/0 REFERENS VERDI ARG ADR LICZBA DZIEL/0 ЗНАЧ ДЕЛ/0 "
    "ССЫЛКА ЧИСЛО ¡DIV/0 ¡VALOR ¡REF ¡NUM ¡NULO"
)
_UNKNOWN_NAME = "NAME NOM NOME NAAM NAVN NAMN NAZWA ИМЯ ¿NOMBRE"
_ERRORS = [
    UNCOMPUTED,
    "#GETTING_DATA",
    *("#NV", "#N/D", "#N/B", "#I/T", "#SAKNAS!", "#Н/Д"),  # noqa: RUF001 (#N/A in other languages)
    *(f"#{name}!" for name in _ERROR_NAMES.split()),
    *(f"#{name}?" for name in _UNKNOWN_NAME.split()),
    *(f"Err:{number}" for number in range(501, 541)),
    *("#" * width for width in range(5, 256)),
]
_ERROR_STARTS = tuple({error[0] for error in _ERRORS})


def known_error(text: str) -> str:
    """A cell that a workbook marks as an error, in words that `mark_errors` knows."""
    if text in (NOT_AVAILABLE, "#NV", "#N/D", "#N/B"):
        return NOT_AVAILABLE
    return text if text in _ERRORS else "#ERROR!"


def declare_missing(table: Table, name: str, coded: Flags) -> None:
    """Empty these cells, and keep their codes: an unknown time is not an absent event."""
    if coded.any():
        column = table.frame[name]
        codes = column[coded].astype(object).map(cell_text)
        table.declared_missing[name] = pd.concat([table.declared_missing.get(name), codes])
        table.frame[name] = column.mask(coded)


def mark_codes(table: Table, request: Request) -> None:
    """Apply the user's own codes for missing values, such as -99, to columns of any type."""
    given = request.options.get("missing_values")
    if given is None:
        return
    texts = pd.Series([str(code) for code in given], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce").dropna().tolist()
    usual = texts.isin(["", *MISSING_VALUES, *_ERRORS])
    verbatim = request.verbatim(list(table.frame.columns))
    for name, column in table.frame.items():
        if name in verbatim or column.dtype.kind not in "iufOU":
            continue
        if column.dtype.kind in "iuf":
            coded = column.isin(numbers)
        else:
            column = column.astype(object)
            coded = column.isin([*texts[~usual], *numbers])
            if (empty := column.isin(texts[usual])).any():
                table.frame[name] = table.frame[name].mask(empty)
        declare_missing(table, name, coded.to_numpy(bool))


def mark_errors(table: Table, request: Request) -> None:
    """Refuse the errors in the columns of the layout. In a covariate they are missing values."""
    names, errors = list(table.frame.columns), sorted(set(_ERRORS) - set(request.missing_values))
    wanted = (*request.columns, *request.ids, *request.states)
    needed = {match for name in wanted for match in matching(name, names)}
    spared = {match for name in request.with_status for match in matching(name, names)}
    for name, dtype in table.frame.dtypes.items():
        if not (pd.api.types.is_string_dtype(dtype) or isinstance(dtype, pd.CategoricalDtype)):
            continue
        column = table.frame[name]
        if isinstance(dtype, pd.StringDtype) and not column.str.startswith(_ERROR_STARTS).any():
            continue  # Arrow takes long over a list as long as that of the errors.
        failed = column.isin(errors).to_numpy(bool)
        if failed.any() and name in needed - spared:
            raise DataError(_describe(table, name, failed, refused=True))
        if failed.any():
            table.remarks[name] = _describe(table, name, failed, refused=False)
            table.notes += [table.remarks[name]] if name in spared else []
            column = column.mask(failed)
            table.frame[name] = column if is_text(column) else column.cat.remove_unused_categories()


def _describe(table: Table, name: str, failed: Flags, refused: bool) -> str:
    row = int(np.argmax(failed))
    cell = table.frame[name].iloc[row]
    if cell == UNCOMPUTED:
        cell = "a formula that was never computed"
        remedy = "Open the file in a spreadsheet program and save it, which computes the formulas."
    else:
        remedy = f"Correct the formula, or list {quoted(cell)} in missing_values= if it means none."
        cell = f"the spreadsheet error {quoted(cell)}"
    template = "{n} cell[|s] of {name} [has|have] no value ({place}: {cell})"
    found = say(failed.sum(), template, name=quoted(name), place=table.place(row), cell=cell)
    return f"{found}. {remedy}" if refused else f"{found}, which counts as missing."
