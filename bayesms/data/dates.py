"""Dates and date-times, read without guessing which number is the day."""

import datetime
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesms.data.files.cells import distinct_texts, spread
from bayesms.data.wording import quoted
from bayesms.errors import DataError, suggest
from bayesms.numerics.arrays import Floats

DAY = 86_400e6
# In microseconds, which floats hold exactly for any date within 285 years of 1970.
_UNITS = {
    "seconds": 1e6,
    "minutes": 60e6,
    "hours": 3_600e6,
    "days": DAY,
    "weeks": 7 * DAY,
    "months": 365.25 / 12 * DAY,
    "years": 365.25 * DAY,
}
_CLOCK = r"(?:[T ,:]+(?P<clock>\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?)\s*(?P<half>[AaPp][Mm])?)?"
_ZONE = r"\s*(?P<zone>Z|UTC|[+-]\d{2}(?::?\d{2})?)?"
_DAY_PART = (
    r"\d{1,4}[-/.] ?\d{1,2}[-/.] ?\d{1,4}|\d{1,2}[-/. ]*[A-Za-z]{3,9}[-/., ]*\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}"
)
_DATE = re.compile(f"^(?P<day>{_DAY_PART}){_CLOCK}{_ZONE}$", re.ASCII)
_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def unit_length(unit: str) -> float:
    """The length of a unit of time in microseconds."""
    plural = unit.lower().removesuffix("s") + "s"
    if plural not in _UNITS:
        raise DataError(f"Dates cannot be counted in {quoted(unit)}. {suggest(unit, _UNITS)}")
    return _UNITS[plural]


def looks_like_date(value: object) -> bool:
    """Whether a single value is a date, or text in the shape of one."""
    return isinstance(value, datetime.date | np.datetime64) or bool(_DATE.match(str(value).strip()))


def holds_dates(column: pd.Series, date_format: str | None) -> bool:
    """Whether a column is meant as dates, even if some of its cells are faulty."""
    sample = column.dropna()[:200]
    if date_format is not None and not _parse_with(sample, date_format).isna().all():
        return True
    return column.dtype.kind not in "iufbm" and 2 * sum(map(looks_like_date, sample)) > len(sample)


def read_dates(columns: Mapping[str, pd.Series], date_format: str | None) -> dict[str, Floats]:
    """Microseconds since 1970, with NaN for a cell that is empty or not a date.

    The columns are read together, as one may show which number is the day in the others.
    """
    coded = {name: distinct_texts(column) for name, column in columns.items()}
    texts = pd.concat([texts.astype(object) for _, texts in coded.values()], ignore_index=True)
    moments = _parse(texts, date_format)
    ends = np.cumsum([len(texts) for _, texts in coded.values()])
    parts = zip(coded.items(), np.split(moments, ends[:-1]), strict=True)
    return {name: spread(values, codes) for (name, (codes, _)), values in parts}


def _microseconds(moments: pd.Series) -> Floats:
    values = moments.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(values), np.nan, values.astype(np.int64))


def _parse_with(values: pd.Series, date_format: str) -> pd.Series:
    texts = values.astype(str).str.removesuffix(".0")
    try:
        if "%" in date_format:
            return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error):
        pass
    raise DataError(f'{quoted(date_format)} is not a date format. An example is "%d/%m/%Y".')


def _parse(texts: pd.Series, date_format: str | None) -> Floats:
    if date_format is None:
        return _parse_usual(texts)
    moments = _microseconds(_parse_with(texts, date_format))
    # Columns that are typed as dates, and a date given as a keyword, arrive in ISO form.
    iso = np.isnan(moments) & texts.str.match(r"\d{4}-\d\d-\d\d").to_numpy(bool)
    if iso.any() and not date_format.startswith("%Y-%d"):
        moments[iso] = _parse_usual(texts[iso])
    return moments


def _parse_usual(texts: pd.Series) -> Floats:
    parts = texts.str.extract(_DATE).astype(object)
    zoned = parts["zone"].notna()
    if zoned.any() and (plain := parts["day"].notna() & ~zoned).any():
        raise DataError(
            f"Some dates have a time zone ({quoted(texts[zoned].iloc[0])}) and others have none "
            f"({quoted(texts[plain].iloc[0])}). Give all or none of them one."
        )
    codes, days = pd.factorize(parts["day"])
    moments = spread(_days(pd.Series(days, dtype=object)), codes)
    if (timed := (parts["clock"].notna() | zoned).to_numpy()).any():
        moments[timed] += _times_of_day(parts[timed])
    return moments


def _times_of_day(parts: pd.DataFrame) -> Floats:
    codes, texts = pd.factorize(
        parts["clock"].fillna("0:00") + parts["half"].fillna("") + " " + parts["zone"].fillna("")
    )
    on_day_zero = "1970-01-01 " + pd.Series(texts)
    moments = pd.to_datetime(on_day_zero, format="mixed", errors="coerce", utc=True)
    return _microseconds(moments)[codes]


def _days(texts: pd.Series) -> Floats:
    if (short := ~texts.str.contains(r"\d{4}").to_numpy(bool)).any():
        raise DataError(
            f"The date {quoted(texts[short].iloc[0])} has no year of four digits. Say what it "
            'means with date_format=, such as "%d/%m/%y".'
        )
    spaced = texts.str.findall(r"\d+|[A-Za-z]+").str.join(" ")
    year_first, day_first, month_first, *named = (
        _microseconds(pd.to_datetime(spaced, format=form, errors="coerce")) for form in _FORMATS
    )
    for reading in (_day_or_month_first(texts, day_first, month_first), *named):
        year_first = np.where(np.isnan(year_first), reading, year_first)
    return year_first


def _day_or_month_first(texts: pd.Series, day_first: Floats, month_first: Floats) -> Floats:
    only_day = ~np.isnan(day_first) & np.isnan(month_first)
    only_month = np.isnan(day_first) & ~np.isnan(month_first)
    if only_day.any() and only_month.any():
        raise DataError(
            f"The dates mix day first ({quoted(texts[only_day].iloc[0])}) and month first "
            f"({quoted(texts[only_month].iloc[0])}). Write them in one way, best as 2024-01-31."
        )
    differ = ~np.isnan(day_first) & (day_first != month_first)
    if differ.any() and not only_day.any() and not only_month.any():
        example = texts[differ].iloc[0]
        mark = re.findall(r"\D+", example)[0]
        raise DataError(
            f"The date {quoted(example)} may have the day or the month first, and no other date "
            f'settles it. Pass date_format="%d{mark}%m{mark}%Y" or "%m{mark}%d{mark}%Y", '
            'followed by " %H:%M" if there are times of day.'
        )
    return month_first if only_month.any() else day_first
