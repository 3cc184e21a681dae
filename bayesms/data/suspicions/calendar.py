"""Dates that have lost their format, or that were filled in."""

import re
from collections.abc import Iterator

import numpy as np

from bayesms.data import vocabulary
from bayesms.data.files.table import cell_text
from bayesms.data.stay_arrays import CENSORED
from bayesms.data.suspicions.case import Case, Doubt
from bayesms.data.wording import quoted, say
from bayesms.errors import listing

_YEAR = 365.25
_FAR_YEAR = re.compile(r"(?<![\d.:])(2[3-9]\d\d|[3-9]\d{3})(?!\d)|\.9999$")


def day_numbers(case: Case) -> Iterator[Doubt]:
    """Times such as 44197 are dates that have lost their format."""
    if case.days or not case.times or "date_format" in case.reading.stated:
        return
    if (case.reading.clock.unit or "days").lower().removesuffix("s") != "day":
        return
    spans = {n: (np.fmin.reduce(t), np.fmax.reduce(t)) for n, t in case.times.items() if len(t)}
    aged = any("age" in vocabulary.words(name) for name in spans)
    # Excel's days from 1990 to 2064 would be ages above 90. Other days need the name to agree,
    # or everyone to be at risk from 0 and to leave close together, decades later.
    from_zero = case.is_history and not case.draft.entry.any()
    suspects = [
        name
        for name, (low, high) in spans.items()
        for agrees in [vocabulary.sounds_like_date(name) or (from_zero and high < 1.3 * low)]
        if high < 60_000 and low > (7_000 if agrees else 32_874)
    ]
    if suspects and not aged and not case.trusted.intersection(suspects):
        low, high = spans[suspects[-1]]
        program = "excel" if high > 29_000 else "stata"
        origin = "an origin= and " if case.is_history else ""
        yield Doubt(
            suspects[-1],
            f"The times in {listing(suspects)} lie far from 0 ({low:.6g} to {high:.6g}), as the "
            "numbers do that programs keep for dates. Time then counts from their day 0. If they "
            f'are dates, pass {origin}date_format="{program}" (or "sas", "r").',
        )


def _replace(column: str, cell: object) -> str:
    text = cell_text(cell).removesuffix(" 00:00:00") if not isinstance(cell, str) else cell
    return (
        f"Replace it with recode={{{quoted(column)}: {{{quoted(text)}: ...}}}}: by the end of "
        'follow-up, or by "" if an event did not happen.'
    )


def far_dates(case: Case) -> Iterator[Doubt]:
    """9999-12-31 stands for "still ongoing", and 1900-01-01 for "unknown"."""
    if not case.days:
        return
    known = np.concatenate([days[np.isfinite(days)] for days in case.days.values()])
    for name, days in case.days.items():
        # pandas 2 reads no year after 2262, and none reads 99/99/9999. Such cells are refused.
        unread = case.frame[name][np.isnan(days)].dropna().astype(str) if case.refused else ()
        for cell in [cell for cell in dict.fromkeys(unread) if _FAR_YEAR.search(cell)][:1]:
            evidence = f'{quoted(cell)} in {quoted(name)} seems to stand for "still ongoing".'
            yield Doubt(name, f"{evidence} {_replace(name, cell)}", certain=True)
        for sign in (1, -1) if np.isfinite(days).any() else ():
            day = sign * np.nanmax(np.where(np.isfinite(days), sign * days, np.nan))
            text, rest = str(np.datetime64(int(day), "D")), known[known != day]
            year = int(text[:-6])
            apart = len(rest) > 0 and sign * day - (sign * rest).max() > 10 * _YEAR
            usual = text.endswith(("01-01", "12-30", "12-31", "09-09"))
            far = year >= 2049 if sign > 0 else year <= 1900
            if not 1700 < year < 2500 or (far and apart and (usual or year >= 2099)):
                template = (
                    "{name:q} has the date {text} in {n} cell[|s], which seems to stand for "
                    '"{meaning}" but counts as a real date.'
                )
                meaning = "still ongoing" if year > 1900 else "unknown"
                evidence = say((days == day).sum(), template, name=name, text=text, meaning=meaning)
                cell = case.reading.as_written[name].iloc[int(np.argmax(days == day))]
                yield Doubt(name, f"{evidence} {_replace(name, cell)}", certain=case.refused)
                break


def dates_to_the_month(case: Case) -> Iterator[Doubt]:
    """Most events fall on the first, the 15th or the last day of a month."""
    if not case.days:
        return
    columns, events = case.reading.columns, case.draft.row[case.draft.target != CENSORED]
    ends = {columns[k] for k in case.reading.times if k.startswith(("time", "exit"))}
    for name in (name for name in case.days if name in ends):
        days = case.days[name][events]
        days, counts = np.unique(
            days[np.isfinite(days)].astype("datetime64[D]"), return_counts=True
        )
        of_month = (days - days.astype("datetime64[M]")).astype(int) + 1
        last = (days + np.timedelta64(1, "D")).astype("M8[M]") != days.astype("M8[M]")
        for which, on in (("first", of_month == 1), ("15th", of_month == 15), ("last", last)):
            # One closing date is no evidence. By chance, 1 date in 30 falls on such a day.
            heaped = counts[on].sum() - counts[on].max(initial=0)
            if on.sum() >= 3 and heaped >= max(8, 0.25 * counts.sum()):
                yearly = len(np.unique(days[on].astype("datetime64[M]").astype(int) % 12)) == 1
                period = "year" if yearly else "month"
                yield Doubt(
                    name,
                    f"{counts[on].sum():,} of the {counts.sum():,} dates of events in "
                    f"{quoted(name)} are the {which} day of a month, so only the {period} may be "
                    f"known. Results on a finer scale than {period}s are then unreliable. Find the "
                    f"exact dates. Failing that, a day in the middle of the {period} keeps the "
                    "curves from being shifted.",
                )
