"""Stata, SAS and SPSS store dates and durations as numbers. Only a display format tells them."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesms.data.files.typed import durations, moments
from bayesms.numerics.arrays import Floats

_DAY, _YEAR = 86_400, 365 * 86_400
_1960 = "1960-01-01"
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
    meanings = {
        _SAS_MOMENTS: Format(_seconds),
        _SAS_DATES: Format(_days),
        _SAS_PARTS_OF_DATES: Format(_days, "days"),
        _SAS_DURATIONS: Format(durations),
        _SAS_CLOCKS: Format(_clock),
    }
    return next((form for names, form in meanings.items() if names.fullmatch(_name(display))), None)


def spss(display: str) -> Format | None:
    """The meaning of a format such as EDATE10."""
    if re.fullmatch("[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", _name(display)):
        return Format(partial(moments, since="1582-10-14"))
    return Format(durations) if _name(display) in ("TIME", "DTIME", "MTIME") else None


def _name(display: str) -> str:
    return display.upper().rstrip("0123456789.")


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
