"""Files of Stata, SAS and SPSS."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.files import time_formats
from bayesms.data.files.archives import check_values
from bayesms.data.files.table import Request, Table, cell_text, matching
from bayesms.data.files.typed import library, typed_table
from bayesms.data.wording import quoted
from bayesms.errors import warn

# By extension: pyreadstat's name for the format, and the program's formats of dates.
_KINDS = {
    ".dta": ("dta", time_formats.stata),
    ".sav": ("sav", time_formats.spss),
    ".zsav": ("sav", time_formats.spss),
    ".sas7bdat": ("sas7bdat", time_formats.sas),
    ".xpt": ("xport", time_formats.sas),
}


def read_statistical(path: Path, request: Request) -> Table:
    """Read the values, and what the file says of them: labels, missing codes and dates."""
    kind, format_of = _KINDS[path.suffix.lower()]
    frame, meta = _read(path, kind, request.options.get("encoding"))
    labels, notes = _value_labels(path, meta)
    declared = {}
    for name, stored in meta.readstat_variable_types.items():
        column = frame[name]
        if (coded := _declared_missing(column, meta)).any():
            codes = column[coded].astype(object)
            dot = "." if name in meta.missing_user_values else ""
            declared[name], column = dot + codes.map(cell_text), column.mask(coded)
        if stored != "string":
            values = column.to_numpy(np.float32 if stored == "float" else float)
            form = format_of(meta.original_variable_types.get(name) or "")
            if form and _is_meant_as_time(name, form, request, notes):
                values = form.convert(values.astype(float))
                labels.pop(name, None)
            column = pd.Series(values)
        frame[name] = column
    return typed_table(frame, request, value_labels=labels, notes=notes, declared_missing=declared)


def _read(path: Path, kind: str, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    size = path.stat().st_size
    # This format does not record its number of rows, but is made of 80-byte records.
    if kind == "xport" and size % 80:
        raise ValueError("it is cut short")
    read = getattr(library("pyreadstat"), f"read_{kind}")
    keywords: dict[str, Any] = {"encoding": encoding} if encoding else {}
    _, meta = read(str(path), metadataonly=True, **keywords)
    check_values((meta.number_rows or 0) * meta.number_columns, size)
    if kind != "xport":
        keywords["user_missing"] = True
    # pyreadstat knows few formats of dates, and drops the days of a duration.
    return read(str(path), disable_datetime_conversion=True, **keywords)


def _declared_missing(column: pd.Series, meta: Any) -> pd.Series:
    """Marks Stata's and SAS's .a to .z, and the codes that SPSS lists."""
    coded = column.isin(meta.missing_user_values.get(column.name, []))
    for codes in meta.missing_ranges.get(column.name, []):
        low, high = codes["lo"], codes["hi"]
        coded |= column == low if low == high else column.between(low, high)
    return coded


def _is_meant_as_time(
    name: str, form: time_formats.Format, request: Request, notes: list[str]
) -> bool:
    """Months, years and the like serve as numbers too. An origin= shows that they are dates."""
    if form.coarse is None:
        return True
    origin = dict(request.options).get("origin")
    if not any(matching(wanted, [name]) for wanted in (*request.columns, origin)):
        return False
    if origin is None and not dict(request.options).get("unit"):
        notes.append(
            f"{quoted(name)} holds dates, as {form.coarse} since the start of 1960, and is read "
            "as these numbers. Pass origin= to count from a date, or unit= if that is meant."
        )
        warn(notes[-1])
    return origin is not None


def _value_labels(path: Path, meta: Any) -> tuple[dict[str, dict[Any, str]], list[str]]:
    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    catalog = next((catalog for catalog in beside if catalog.is_file()), None)
    if path.suffix.lower() != ".sas7bdat" or catalog is None:
        return dict(meta.variable_value_labels), []
    formats = library("pyreadstat").read_sas7bcat(str(catalog))[1].value_labels
    labels = {name: formats[f] for name, f in meta.variable_to_label.items() if f in formats}
    return labels, [f"Read the value labels in {quoted(catalog.name)}."]
