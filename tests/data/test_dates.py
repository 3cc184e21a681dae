"""Time zones, daylight saving, half-converted columns and durations."""

import numpy as np
import pandas as pd
import pytest

from bayesms import BayesmsWarning, EventHistory
from tests.data.helpers import noted, refusal

rng = np.random.default_rng(1)
DAYS = rng.integers(1, 400, 60)
START = pd.Series(pd.Timestamp("2017-01-01") + pd.to_timedelta(rng.integers(365, size=60), "D"))
# Midnight did not occur in São Paulo on that day.
START[0] = pd.Timestamp("2017-10-15")
END = START + pd.to_timedelta(DAYS, "D")
ZONES = ["Europe/Berlin", "Europe/London", "America/Sao_Paulo", "Australia/Lord_Howe"]


def read(start, end, **keywords):
    frame = pd.DataFrame({"start": start, "end": end, "status": np.arange(len(end)) % 2})
    return EventHistory.from_subjects(frame, time="end", **{"origin": "start"} | keywords)


def lengths(start, end, **keywords):
    return read(start, end, **keywords).stays["exit"].tolist()


def local(dates, zone):
    return dates.dt.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


@pytest.mark.parametrize("zone", [*ZONES, "Asia/Kolkata"])
def test_local_midnights_are_whole_days_apart(zone):
    start, end = local(START, zone), local(END, zone)
    assert lengths(start, end) == lengths(START, end) == lengths(start, END) == DAYS.tolist()
    assert lengths(start, end.dt.tz_convert("UTC")) == DAYS.tolist()
    since = (END - pd.Timestamp("2016-12-01")).dt.days.tolist()
    assert lengths(start, end, origin="2016-12-01") == since


@pytest.mark.parametrize("zone", ZONES)
def test_local_midnights_that_were_turned_into_utc_are_still_dates(zone):
    start, end = (local(dates, zone).dt.tz_convert("UTC") for dates in (START, END))
    assert lengths(start, end) == lengths(START, end.dt.tz_convert("UTC")) == DAYS.tolist()
    assert lengths(start.astype(str), end.astype(str)) == DAYS.tolist()


@pytest.mark.parametrize("date_format", [None, "%Y-%m-%d %H:%M:%S%z"])
@pytest.mark.parametrize("hour", [0, 12])
def test_dates_written_with_offsets(date_format, hour):
    start, end = (local(d + pd.Timedelta(hours=hour), "America/Denver") for d in (START, END))
    assert lengths(start.astype(str), end.astype(str), date_format=date_format) == DAYS.tolist()
    if hour == 0:
        assert lengths(START.astype(str), end.astype(str), date_format=date_format) == DAYS.tolist()


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC"])
def test_times_of_day_count_the_hours_that_passed(zone, as_text):
    start = local(START + pd.to_timedelta(DAYS % 2 + 8, "h"), zone)
    end = start + pd.to_timedelta(24 * DAYS, "h")
    columns = (start.astype(str), end.astype(str)) if as_text else (start, end)
    assert lengths(*columns, unit="hours") == (24 * DAYS).tolist()


def test_a_plain_date_beside_zoned_times_is_in_their_zone():
    start = pd.to_datetime(pd.Series(["2021-03-28"] * 2))
    end = pd.to_datetime(pd.Series(["2021-03-28 01:30", "2021-03-28 06:00"]))
    history = read(start, local(end, "Europe/Berlin"), unit="hours")
    assert history.stays["exit"].tolist() == [1.5, 5]
    assert noted(history, '"start" has none', "Europe/Berlin")
    with pytest.warns(BayesmsWarning, match="taken as UTC"):
        read(start, local(end, "UTC"))


def half_converted(dates, written):
    return [
        day.replace(month=day.day, day=day.month) if day.day <= 12 else day.strftime(written)
        for day in dates
    ]


@pytest.mark.parametrize("written", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y"])
@pytest.mark.parametrize("exported", [False, True])
def test_a_half_converted_column_is_refused_until_its_format_is_given(written, exported):
    cells = pd.Series(half_converted(END, written), dtype=object)
    cells = cells.astype(str) if exported else cells
    assert "swapped day and month" in refusal(read, START, cells)
    history = read(START, cells, date_format=written)
    assert history.stays["exit"].tolist() == DAYS.tolist()
    assert noted(history, "Swapped day and month back", '"end"')


def test_a_few_dates_that_may_be_swapped_get_a_warning():
    cells = [pd.Timestamp("2020-02-03"), "25/01/2020"]
    with pytest.warns(BayesmsWarning, match="swapped day and month"):
        assert lengths(["2020-01-01"] * 2, cells) == [33, 24]


def test_right_dates_beside_a_few_in_text_load_in_peace():
    cells = [f"{day:%d/%m/%Y}" if day.day > 25 else day for day in END]
    assert lengths(START, cells) == DAYS.tolist()
    firsts = [*pd.date_range("2020-02-01", periods=9, freq="MS"), "25/01/2020"]
    assert lengths(["2020-01-01"] * 10, firsts)[:2] == [31, 60]


@pytest.mark.parametrize(
    "cells",
    [["2:30:00", "26:00:00"], ["0 days 02:30:00", "1 day, 2:00:00"], ["02:30:00", "PT026H00M00S"]],
    ids=str,
)
def test_durations_in_text_keep_their_days(cells):
    assert lengths([0, 0], cells, origin=None, unit="hours") == [2.5, 26]


def test_two_fields_may_be_hours_or_minutes_and_are_refused():
    assert "not numbers" in refusal(read, [0, 0], ["2:30", "26:00"], origin=None)
