"""The time columns of a table, as numbers on the study's time scale."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayesms.data.files.cells import distinct_texts, read_numbers, spread
from bayesms.data.reading.layout_keywords import Options
from bayesms.data.reading.problems import Findings
from bayesms.data.times import dates
from bayesms.data.times.ties import tie_single, tie_up
from bayesms.data.times.zones import UTC, Moments, Timeline, timeline_of
from bayesms.data.wording import quoted
from bayesms.errors import DataError, listing
from bayesms.numerics.arrays import Flags, Floats

_FIXED_ORIGIN = "\0origin"


class Clock:
    """Reads times. With dates, `origins` holds each subject's time 0 on the `timeline`."""

    def __init__(self, findings: Findings, options: Options) -> None:
        self.findings, self.frame = findings, findings.table.frame
        self.unit, self.origin = options.get("unit"), options.get("origin")
        self.date_format = options.get("date_format")
        self.origin_column = None if self.origin is None else findings.table.find(self.origin)
        self.from_first_date = self.origin == "first" and self.origin_column is None
        self.origins: Floats | None = None
        self.timeline = Timeline()
        self.day: float | None = None

    def read(
        self, columns: Sequence[str], optional: Collection[str] = (), signed: Collection[str] = ()
    ) -> dict[str, Floats]:
        """Times by column. `optional` ones may be empty or Inf, and `signed` ones negative."""
        columns = list(dict.fromkeys(columns))
        filled = [name for name in columns if self.frame[name].notna().any()]
        dated = [name for name in filled if dates.holds_dates(self.frame[name], self.date_format)]
        if dated or self.origin is not None:
            self._check_dates_and_origin(filled, dated)
            times = self._since_origin(columns, [c for c in columns if c not in signed])
        else:
            times = {name: self.numbers(name) for name in columns}
        single = [name for name in times if name in self.findings.table.single]
        double = [values for name, values in times.items() if name not in single]
        changed = tie_single([times[name] for name in single], double) if single else 0
        template = "Tied {n} time[|s] to [another|others] that differed by rounding error only."
        self.findings.count(changed + tie_up(list(times.values())), template)
        for name, values in times.items():
            self._check(name, values, name in optional, name in signed)
        return times

    def numbers(self, name: str) -> Floats:
        """A column of numbers or durations, with NaN for cells that are empty or refused."""
        column = dates.as_durations(self.frame[name])
        if column.dtype.kind == "m":
            self.unit = self.unit or "days"
            microseconds = (column / np.timedelta64(1, "us")).to_numpy(float)
            return microseconds / dates.unit_length(self.unit)
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan, copy=True)
        else:
            codes, texts = distinct_texts(column)
            values = spread(read_numbers(texts, ".", grouped=False), codes)
            unread = np.isnan(values) & self._filled(name)
            words = unread & np.isnan(spread(read_numbers(texts, ","), codes))
            self.findings.refuse_cells(
                name,
                words if words.any() else unread,
                "{n} cell[|s] of {column} [is not a number|are not numbers]",
                "Correct [it|them], use one decimal mark, and remove rows of units or totals.",
            )
        _refuse_packed_dates(name, values)
        return values

    def dates_on(self, timeline: Timeline, name: str) -> Floats:
        """A column of dates on the timeline of another table, in microseconds since 1970."""
        moments = dates.read_moments({name: self.frame[name]}, self.date_format, self.findings)
        values = self._placed(moments, timeline)[name]
        self._refuse_as_dates(name, np.isnan(values))
        return values

    def per_subject(self, name: str, values: Floats, needed: bool = True) -> Floats:
        """The one value that each subject has in a column; it may be left out of some rows."""
        lowest = self.earliest(values)
        own, known = spread(lowest, self.findings.subject), self.findings.readable
        refuse = self.findings.refuse_cells
        what = "{n} cell[|s] of {column} differ[s|] from another of the same subject"
        refuse(name, known & (values > own), what, "It must have one value per subject.")
        what = "{n} row[|s] [has|have] no value in {column}"
        refuse(name, known & np.isnan(own) & needed, what, "Every subject needs one.")
        return lowest

    def earliest(self, values: Floats) -> Floats:
        """By subject, the lowest of the values in its rows, or NaN."""
        lowest = np.full(len(self.findings.ids) + 1, np.nan)
        np.fmin.at(lowest, self.findings.subject, values)
        return lowest[:-1]

    def _filled(self, name: str) -> Flags:
        column = self.frame[name]
        if column.dtype.kind != "O":
            return column.notna().to_numpy()
        return (column.notna() & (column.astype(str).str.strip() != "")).to_numpy()

    def _check(self, name: str, values: Floats, optional: bool, signed: bool) -> None:
        refuse = self.findings.refuse_cells
        if optional:
            values[values == np.inf] = np.nan
        elif np.isnan(values).any():
            remedy = "Fill in the time, or remove the subject."
            refuse(name, ~self._filled(name), "{n} row[|s] [has|have] no time in {column}", remedy)
        remedy = "Give the time at which follow-up ended, and mark the stay as censored."
        refuse(name, np.isinf(values), "{n} time[|s] in {column} [is|are] infinite", remedy)
        if not signed:
            what = "negative" if self.origins is None else "before the origin"
            remedy = "Correct [it|them], or count time from an earlier origin."
            negative = (values < 0) & np.isfinite(values)
            refuse(name, negative, "{n} time[|s] in {column} [is|are] " + what, remedy)

    def _check_dates_and_origin(self, filled: list[str], dated: list[str]) -> None:
        if not dated:
            raise DataError(
                f"origin= is for dates, but the cells of {listing(filled)} do not read as dates. "
                """Pass date_format=, which is "excel" for a spreadsheet's day numbers, or leave """
                "out origin= if they are times already."
            )
        # A column of a wide table may hold nothing but Inf.
        others = [n for n in filled if n not in dated and (self._filled(n) & ~self._never(n)).any()]
        if others:
            raise DataError(
                f"There are dates in {listing(dated)} but not in {listing(others)}. Give all "
                "times as dates, or all as numbers."
            )
        if self.origin is None:
            raise DataError(
                f"There are dates in {listing(dated)}. Say when time 0 is with origin=: a column "
                'of dates (admission, birth), one date, or "first" for each subject\'s first date.'
            )

    def _never(self, name: str) -> Flags:
        codes, texts = distinct_texts(self.frame[name])
        return np.append(texts.str.lower() == "inf", False)[codes]

    def _since_origin(self, columns: list[str], followed: list[str]) -> dict[str, Floats]:
        self.unit = self.unit or "days"
        length = dates.unit_length(self.unit)
        moments = self._moments(columns)
        if self.origin_column is not None:
            origins = self.per_subject(self.origin_column, moments[self.origin_column])
        elif _FIXED_ORIGIN in moments:
            origins = np.full(len(self.findings.ids), moments[_FIXED_ORIGIN][0])
        else:
            origins = self.earliest(np.fmin.reduce([moments[name] for name in followed]))
        self.origins = origins
        if all(not (moments[name] % dates.DAY > 0).any() for name in columns):
            self.day = dates.DAY / length
        since = "each subject's first date" if self.from_first_date else quoted(self.origin)
        self.findings.notes.append(f"Dates were turned into {self.unit} since {since}.")
        zero = spread(origins, self.findings.subject)
        return {name: (moments[name] - zero) / length for name in columns}

    def _moments(self, columns: list[str]) -> dict[str, Floats]:
        names = [*columns, self.origin_column] if self.origin_column else columns
        cells = {name: self.frame[name] for name in names}
        if self.origin_column is None and not self.from_first_date:
            if not dates.looks_like_date(self.origin):
                self.findings.table.require([("origin", self.origin)])
            cells[_FIXED_ORIGIN] = pd.Series([str(self.origin)])
        read = dates.read_moments(cells, self.date_format, self.findings)
        self.timeline = timeline_of(list(read.values()))
        moments = self._placed(read, self.timeline)
        if np.isnan(moments.get(_FIXED_ORIGIN, 0.0)).any():
            raise DataError(f"The origin {quoted(self.origin)} is not a date such as 2024-01-31.")
        for name in dict.fromkeys(names):
            never = self._never(name) & (name != self.origin_column)
            self._refuse_as_dates(name, np.isnan(moments[name]) & self._filled(name) & ~never)
            moments[name][never] = np.inf
        return moments

    def _placed(self, columns: dict[str, Moments], timeline: Timeline) -> dict[str, Floats]:
        """Dates on a timeline, with a word on whatever that takes for granted."""
        placed = {name: timeline.place(moments) for name, moments in columns.items()}
        for name, (clock, offset, _) in columns.items():
            label = "origin=" if name == _FIXED_ORIGIN else quoted(name)
            if timeline.elapsed and (np.isnan(offset) & ~np.isnan(clock)).any():
                self._explain_missing_zone(label, timeline.zone)
            elif not timeline.elapsed and (np.abs(placed[name] - clock) > 0).any():
                self.findings.notes.append(f"Moved the dates of {label} to the local time zone.")
        return placed

    def _explain_missing_zone(self, label: str, zone: str | None) -> None:
        found = f"The other times have a time zone, but {label} has none"
        if zone is None:
            raise DataError(f"{found}. Give all or none of them one.")
        if zone == UTC:
            self.findings.doubt(
                f"{found} and is taken as UTC. If it is local time, give it its zone."
            )
        else:
            self.findings.notes.append(f"{found} and is taken as local time in {zone}.")

    def _refuse_as_dates(self, name: str, unread: Flags) -> None:
        self.findings.refuse_cells(
            name,
            unread,
            "{n} cell[|s] of {column} [is not a date|are not dates]",
            "Correct [it|them], or say how dates are written with date_format=, which is "
            '"excel" for day numbers such as 45372.',
        )


def _refuse_packed_dates(name: str, values: Floats) -> None:
    """Dates written 20240131 would pass for numbers, and their differences be wrong."""
    if not (values[:1000] > 19e6).any():
        return
    known = values[np.isfinite(values)]
    month, day = known // 100 % 100, known % 100
    valid = (known > 19e6) & (known < 21e6) & (month >= 1) & (month <= 12) & (day >= 1)
    if len(known) and (valid & (day <= 31) & (day % 1 == 0)).all():
        raise DataError(
            f"{quoted(name)} seems to hold dates, such as {known[0]:.0f}. Pass "
            'date_format="%Y%m%d" and an origin=.'
        )
