"""Dates with and without a time zone, put on one scale.

Dates that are stored as local midnights count in calendar days, whatever daylight saving does
between them. Times of day count in elapsed time.
"""

import datetime
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesms.numerics.arrays import Floats

# In microseconds, which floats hold exactly for any date within 285 years of 1970.
HOUR = 3_600e6
DAY = 24 * HOUR
UTC = "UTC"
# So many dates do not share a time of day by chance.
ENOUGH_DATES = 8
# Of the zones that fit a table's dates, these are the most likely.
_LARGE = (
    *(f"Europe/{city}" for city in ("London", "Berlin", "Athens", "Moscow")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Sao_Paulo")),
    *("Asia/Kolkata", "Asia/Shanghai", "Asia/Tokyo", "Australia/Sydney", "Pacific/Auckland"),
)


class Moments(NamedTuple):
    """What the local `clock` showed, and its `offset` from UTC, which is NaN without a zone."""

    clock: Floats
    offset: Floats
    zone: str | None = None

    @property
    def instants(self) -> Floats:
        """The moments in UTC."""
        return self.clock - self.offset


class Timeline(NamedTuple):
    """The scale of a table's dates: UTC if time counts as `elapsed`, or else the local clock."""

    zone: str | None = None
    elapsed: bool = False

    def place(self, moments: Moments) -> Floats:
        """The moments on this scale. Those without a zone are taken to be in the timeline's."""
        plain = np.isnan(moments.offset)
        if self.elapsed:
            instants = moments.instants
            first, local = np.ones(plain.sum(), dtype=bool), _index(moments.clock[plain])
            zoned = local.tz_localize(self.zone or UTC, first, nonexistent="shift_forward")
            instants[plain] = microseconds(zoned)
            return instants
        own = timeline_of([moments])
        # Dates stay what they were where they were written down, unless that was only UTC.
        foreign = own.elapsed or all(moments.offset[~plain] == 0)
        zone = (self.zone if foreign else None) or own.zone
        if zone is None or not (moments.clock % DAY > 0).any():
            return moments.clock
        return np.where(plain, moments.clock, local_clock(moments.instants, zone))


def microseconds(moments: pd.Series | pd.DatetimeIndex) -> Floats:
    """Dates as microseconds since 1970, in UTC if they have a zone."""
    index = pd.DatetimeIndex(moments)
    values = (index.tz_convert(None) if index.tz else index).to_numpy().astype("datetime64[us]")
    return np.where(np.isnat(values), np.nan, values.astype(np.int64))


def durations(seconds: Floats) -> np.ndarray:
    """Seconds as durations, with NaT for an infinite number: R's "never"."""
    seconds = np.where(np.isinf(seconds), np.nan, seconds)
    if (np.abs(seconds) > 9e12).any():
        raise ValueError("a date or a duration is out of range")
    # The fraction is kept apart, as microseconds since 1582 have more digits than a float.
    whole = np.floor(seconds)
    return whole.astype("timedelta64[s]") + np.rint((seconds - whole) * 1e6).astype("m8[us]")


def moments(seconds: Floats, since: str) -> np.ndarray:
    """Seconds since a date as dates."""
    return np.datetime64(since, "us") + durations(seconds)


def typed_moments(column: pd.Series) -> Moments:
    """The moments in a column of a date type."""
    values, zone = microseconds(column), column.dt.tz
    if zone is None:
        return Moments(values, np.full(len(values), np.nan))
    clock = local_clock(values, zone)
    return Moments(clock, clock - values, str(zone) if is_zone(str(zone)) else None)


def is_zone(name: str) -> bool:
    """Whether a time zone of this name is known."""
    try:
        return pd.Timestamp(0, tz=name).tz is not None
    except (KeyError, ValueError, OSError):
        return False


def timeline_of(columns: Sequence[Moments]) -> Timeline:
    """The scale on which the dates of a table are counted."""
    clock = np.concatenate([column.clock for column in columns])
    offset = np.concatenate([column.offset for column in columns])
    zoned = ~np.isnan(clock - offset)
    if not zoned.any():
        return Timeline()
    clock, instants = clock[zoned], (clock - offset)[zoned]
    named = [column.zone for column in columns if column.zone not in (None, UTC)]
    if not named and not offset[zoned].any():
        return _timeline_in_utc(instants)
    zone = named[0] if named else None
    dates = _are_dates(clock) or (zone is not None and _are_dates(local_clock(instants, zone)))
    return Timeline(zone, elapsed=not dates)


def _timeline_in_utc(instants: Floats) -> Timeline:
    """Databases turn local midnights into UTC. Only daylight saving gives that away."""
    time = instants % DAY
    if (time != time[0]).any() and (zone := zone_of_midnights(instants, ENOUGH_DATES)):
        return Timeline(zone)
    return Timeline(UTC, elapsed=bool(time.any()))


def local_clock(instants: Floats, zone: str | datetime.tzinfo) -> Floats:
    """What the clocks of a zone showed. A day that began at 1:00 counts as begun at midnight."""

    def shown(values: Floats) -> Floats:
        return microseconds(_index(values).tz_localize(UTC).tz_convert(zone).tz_localize(None))

    clock = shown(instants)
    late = np.flatnonzero(clock % DAY == HOUR)
    clock[late[shown(instants[late] - 1e6) % DAY > HOUR]] -= HOUR
    return clock


def zone_of_midnights(instants: Floats, least: int) -> str | None:
    """A zone in which all of at `least` so many instants are midnights: they were dates there."""
    known = instants[np.isfinite(instants)]
    if (known % (HOUR / 4)).any() or len(np.unique(known % DAY)) > 4:
        return None
    known = np.unique(known)
    if len(known) < least or not (known % DAY).any():
        return None
    few = _index(known[:: len(known) // 8 + 1]).tz_localize(UTC).to_pydatetime()
    offsets = {}
    for name in zoneinfo.available_timezones():
        local = [moment.astimezone(zoneinfo.ZoneInfo(name)) for moment in few]
        if "/" in name and all(moment.hour <= 1 for moment in local):
            offsets[name] = abs(local[0].utcoffset() or datetime.timedelta())
    # Zones a whole day apart have the same midnights. Few people live in the farther one.
    nearest_first = sorted(offsets, key=lambda name: (offsets[name], name not in _LARGE, name))
    return next((z for z in nearest_first if not (local_clock(known, z) % DAY).any()), None)


def _are_dates(clock: Floats) -> bool:
    """Whether all are midnights or, as some programs store dates at noon, at one other time."""
    time = clock % DAY
    return bool((time == time[0]).all()) and (time[0] == 0 or len(np.unique(clock)) >= ENOUGH_DATES)


def _index(values: Floats) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.where(np.isfinite(values), values, np.nan).astype("datetime64[us]"))
