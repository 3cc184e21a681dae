"""Files of Stata, SAS and SPSS, whose dates and durations only a display format tells."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesms.data.files.archives import check_values
from bayesms.data.files.grid import library, typed_table
from bayesms.data.files.table import Request, Table, cell_text, matching
from bayesms.data.times.zones import durations, moments
from bayesms.data.wording import quoted
from bayesms.errors import warn
from bayesms.numerics.arrays import Floats

_DAY, _YEAR = 86_400, 365 * 86_400
_1960, _WIDTH = "1960-01-01", "0123456789."
# The months that began after a leap second, which Stata's %tC counts.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)
_SAS_MOMENTS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DATES = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(WEEK|WORD)DAT[EX]|([BE]|IS)8601DA|JULIAN|PDJUL[GI]"
    r"|NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|WDX|WKX)|MINGUO|NENGO|HDATE|HEBDATE|WEEK[UVW]"
)
_SAS_PARTS_OF_DATES = re.compile(
    r"MONYY|YYMON|(MMYY|YYMM|YYQR?)[CDNPS]?|YEAR|QTRR?|MONTH|MONNAME|DAY|JULDAY|WEEKDAY|DOWNAME"
    r"|[A-Z]{3}DF(MY|MN|DN|DWN)"
)
_SAS_DURATIONS = re.compile(r"TIME|HHMM|HOUR|MMSS|NLTIME|([BE]|IS)8601(T[MXZ]|LZ)")
_SAS_CLOCKS = re.compile(r"TOD|TIMEAMPM|NLTIMAP")


class Format(NamedTuple):
    """How to `convert` the numbers. If the format shows no day, `coarse` says what they count."""

    convert: Callable[[Floats], np.ndarray]
    coarse: str | None = None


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


def _is_meant_as_time(name: str, form: Format, request: Request, notes: list[str]) -> bool:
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


def stata(display: str) -> Format | None:
    """The meaning of a format such as %tdDD/NN/CCYY."""
    match = re.fullmatch(r"%-?(?:t([cCdwmqh])|d)(.*)", display)
    if match is None:
        return None
    letter, details = match[1] or "d", match[2]
    if letter in "cC":
        only_clock = details and not re.sub(r"HH|Hh|hH|hh|MM|mm|SS|s+|am|AM|[\W_]", "", details)
        convert = _clock if only_clock else _without_leaps if letter == "C" else _seconds
        return Format(lambda milliseconds: convert(milliseconds / 1000))
    return {
        "d": Format(_days),
        "w": Format(_weeks, "weeks"),
        "m": Format(_months, "months"),
        "q": Format(partial(_months, each=3), "quarters"),
        "h": Format(partial(_months, each=6), "half-years"),
    }[letter]


def sas(display: str) -> Format | None:
    """The meaning of a format such as WORDDATE18."""
    name = display.upper().rstrip(_WIDTH)
    meanings = {
        _SAS_MOMENTS: Format(_seconds),
        _SAS_DATES: Format(_days),
        _SAS_PARTS_OF_DATES: Format(_days, "days"),
        _SAS_DURATIONS: Format(durations),
        _SAS_CLOCKS: Format(_clock),
    }
    return next((form for names, form in meanings.items() if names.fullmatch(name)), None)


def spss(display: str) -> Format | None:
    """The meaning of a format such as EDATE10."""
    name = display.upper().rstrip(_WIDTH)
    if re.fullmatch("[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", name):
        return Format(partial(moments, since="1582-10-14"))
    return Format(durations) if name in ("TIME", "DTIME", "MTIME") else None


def _seconds(seconds: Floats) -> np.ndarray:
    return moments(seconds, _1960)


def _days(days: Floats) -> np.ndarray:
    return _seconds(np.floor(days) * _DAY)


def _weeks(weeks: Floats) -> np.ndarray:
    """Each of Stata's years has 52 weeks, the last of them longer."""
    return _months(weeks // 52, each=12) + durations(np.floor(weeks % 52) * 7 * _DAY)


def _months(periods: Floats, each: int = 1) -> np.ndarray:
    months = np.datetime64(_1960, "M") + (np.floor(periods) * each).astype("timedelta64[M]")
    return months.astype("datetime64[us]")


def _clock(seconds: Floats) -> np.ndarray:
    """A format that shows only the clock serves for durations, and for moments with a date."""
    known = np.abs(seconds[~np.isnan(seconds)])
    return _seconds(seconds) if len(known) and known.min() > 5 * _YEAR else durations(seconds)


def _without_leaps(seconds: Floats) -> np.ndarray:
    leaps = (np.array(_LEAPS.split(), "datetime64[s]") - np.datetime64(_1960)).astype(float)
    counted = leaps + np.arange(1, len(leaps) + 1)
    return _seconds(seconds - np.searchsorted(counted, seconds, side="right"))


# By extension: pyreadstat's name for the format, and the program's formats of dates.
_KINDS = {
    ".dta": ("dta", stata),
    ".sav": ("sav", spss),
    ".zsav": ("sav", spss),
    ".sas7bdat": ("sas7bdat", sas),
    ".xpt": ("xport", sas),
}
