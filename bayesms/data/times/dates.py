"""Dates and date-times, read without guessing which number is the day."""

import datetime
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesms.data.files.cells import distinct_texts, half_width, spread
from bayesms.data.reading.problems import Findings
from bayesms.data.times.zones import DAY, Moments, microseconds, typed_moments
from bayesms.data.wording import quoted, say
from bayesms.errors import DataError, suggest
from bayesms.numerics.arrays import Floats

# In microseconds.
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
_ISO = r"\d{4}-\d\d-\d\d"
_YEAR_LAST = r"\d{1,2}[-/.] ?\d{1,2}[-/.]"
# 26:30 is left out, as it may be hours and minutes, or minutes and seconds.
_DURATION = r"-?\d+ days?(?:,? \+?\d+:\d\d:\d\d(?:\.\d+)?)?|\d+:[0-5]\d:[0-5]\d(?:\.\d+)?"
_OPEN_DOCUMENT_DURATION = r"^PT(\d+)H(\d\d)M([\d.]+)S$"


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


def as_durations(column: pd.Series) -> pd.Series:
    """A column of durations such as 26:30:00 or "2 days" in that type, and any other as it is."""
    if column.dtype.kind in "iufb" or isinstance(column.dtype, np.dtypes.TimeDelta64DType):
        return column
    codes, texts = distinct_texts(column)
    texts = texts.str.replace(_OPEN_DOCUMENT_DURATION, r"\1:\2:\3", regex=True)
    if texts.empty or not texts.str.fullmatch(_DURATION).all():
        return column
    lengths = pd.to_timedelta(texts, errors="coerce")
    return column if lengths.isna().any() else lengths.reindex(codes).set_axis(column.index)


def read_moments(
    columns: Mapping[str, pd.Series], date_format: str | None, findings: Findings
) -> dict[str, Moments]:
    """The dates in each column, with NaN for a cell that is empty or not a date.

    Text is read together, as one column may show which number is the day in the others.
    """
    typed = np.dtypes.DateTime64DType | pd.DatetimeTZDtype
    result = {name: typed_moments(c) for name, c in columns.items() if isinstance(c.dtype, typed)}
    coded = {name: distinct_texts(cells) for name, cells in columns.items() if name not in result}
    if coded:
        together = pd.concat([own.astype(object) for _, own in coded.values()], ignore_index=True)
        ends = np.cumsum([len(texts) for _, texts in coded.values()])
        parts = np.split(np.array(_parse(together, date_format)), ends[:-1], axis=1)
        for (name, (codes, texts)), (clock, offset) in zip(coded.items(), parts, strict=True):
            clock = _unswapped(name, texts, clock, date_format, findings)
            result[name] = Moments(spread(clock, codes), spread(offset, codes))
    return result


def _unswapped(
    name: str, texts: pd.Series, clock: Floats, date_format: str | None, findings: Findings
) -> Floats:
    """A spreadsheet that expects the other order makes 4 March of 3/4, and leaves 25/3 as text."""
    converted = texts.str.match(_ISO).to_numpy(bool) & ~np.isnan(clock)
    left = texts.str.match(_YEAR_LAST).to_numpy(bool) & ~np.isnan(clock)
    if not (converted.any() and left.any()):
        return clock
    days, others = (pd.DatetimeIndex(clock[k].astype("datetime64[us]")) for k in (converted, left))
    # The first of a month often stands for an unknown day, so it is no evidence.
    telling = days[(days.day != days.month) & (days.day > 1)].normalize().nunique()
    if not telling or (days.day > 12).any() or np.mean(others.day > 12) < 0.9:
        return clock
    found = (
        f"In {quoted(name)}, no date like {quoted(texts[converted].iloc[0])} has a day above 12, "
        f"and those that have are text like {quoted(texts[left].iloc[0])}. A spreadsheet seems to "
        "have swapped day and month wherever it could."
    )
    chance = (12 / 30.4) ** telling * (1 - 12 / 30.4) ** np.sum(others.day > 12)
    if chance > 0.01:
        findings.doubt(
            f"{found} They are read as they stand. Check them, and write all in one way."
        )
        return clock
    if date_format is None:
        raise DataError(
            f"{found} To swap them back, say how the dates were typed with date_format=, such as "
            '"%d/%m/%Y". If they are right, write all in one way.'
        )
    months = ((days.year - 1970) * 12 + days.day - 1).to_numpy().astype("datetime64[M]")
    swapped = microseconds(pd.DatetimeIndex(months.astype("datetime64[us]")))
    result = clock.copy()
    result[converted] = swapped + (days.month.to_numpy() - 1) * DAY + clock[converted] % DAY
    template = "Swapped day and month back in {n} different date[|s] of {name}."
    findings.notes.append(say((result != clock)[converted].sum(), template, name=quoted(name)))
    return result


def _parse_with(values: pd.Series, date_format: str) -> pd.Series:
    texts = values.astype(str).str.removesuffix(".0")
    try:
        if "%" in date_format:
            return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error):
        pass
    raise DataError(f'{quoted(date_format)} is not a date format. An example is "%d/%m/%Y".')


def _parse(texts: pd.Series, date_format: str | None) -> tuple[Floats, Floats]:
    """The local clock, and its offset from UTC."""
    if date_format is None:
        return _parse_usual(texts)
    instants = microseconds(_parse_with(texts, date_format))
    clock = instants.copy()
    if date_format.endswith("%z"):
        local = texts.str.replace(r"\s*(Z|[+-]\d\d(:?\d\d)?)$", "", regex=True)
        clock = microseconds(_parse_with(local, date_format[:-2].rstrip())) + 0 * instants
    offset = clock - instants if "%z" in date_format.lower() else np.full(len(texts), np.nan)
    # Cells that are typed as dates, and a date given as a keyword, arrive in ISO form.
    iso = np.isnan(clock) & texts.str.match(_ISO).to_numpy(bool)
    if iso.any() and not date_format.startswith("%Y-%d"):
        clock[iso], offset[iso] = _parse_usual(texts[iso])
    return clock, offset


def _parse_usual(texts: pd.Series) -> tuple[Floats, Floats]:
    parts = half_width(texts).str.extract(_DATE).astype(object)
    zoned = parts["zone"].notna()
    plain = parts["day"].notna() & ~zoned
    # Local midnights are dates, like the plain ones. Midnight in UTC may be any local time.
    timed, local = (
        re.search("[1-9]", "".join(parts[k][zoned].dropna())) for k in ("clock", "zone")
    )
    if zoned.any() and plain.any() and (timed or not local):
        raise DataError(
            f"Some dates have a time zone ({quoted(texts[zoned].iloc[0])}) and others have none "
            f"({quoted(texts[plain].iloc[0])}). Give all or none of them one."
        )
    codes, days = pd.factorize(parts["day"])
    clock, offset = spread(_days(pd.Series(days, dtype=object)), codes), np.full(len(texts), np.nan)
    if (has_clock := parts["clock"].notna()).any():
        times = parts["clock"].dropna() + parts["half"][has_clock].fillna("")
        clock[has_clock] += _on_day_zero(times)
    if zoned.any():
        offset[zoned] = -_on_day_zero("0:00 " + parts["zone"][zoned])
        clock[zoned & np.isnan(offset)] = np.nan
    return clock, offset


def _on_day_zero(times: pd.Series) -> Floats:
    codes, texts = pd.factorize(times)
    moments = pd.to_datetime("1970-01-01 " + texts, format="mixed", errors="coerce", utc=True)
    return microseconds(moments)[codes]


def _days(texts: pd.Series) -> Floats:
    if (short := ~texts.str.contains(r"\d{4}").to_numpy(bool)).any():
        raise DataError(
            f"The date {quoted(texts[short].iloc[0])} has no year of four digits. Say what it "
            'means with date_format=, such as "%d/%m/%y".'
        )
    spaced = texts.str.findall(r"\d+|[A-Za-z]+").str.join(" ")
    year_first, day_first, month_first, *named = (
        microseconds(pd.to_datetime(spaced, format=form, errors="coerce")) for form in _FORMATS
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
