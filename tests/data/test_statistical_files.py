"""The dates, durations and missing codes of Stata, SAS and SPSS."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayesms import BayesmsWarning, EventHistory
from bayesms.data.files import Request, open_table
from tests.data.helpers import refusal

subjects = EventHistory.from_subjects
# 1 January 2020, in days since 1960 and in SPSS's seconds since 14 October 1582.
DAY, SPSS_DAY = 21_915, 13_797_216_000
DAYS = np.array([5.0, 15, 400])


@pytest.fixture
def saved(tmp_path):
    def save(suffix, times, display=None, **details):
        frame = pd.DataFrame({"time": times, "status": [1.0, 0, 1]})
        write = {"xpt": "xport"}.get(suffix, suffix)
        details |= {"variable_format": {"time": display}} if display else {}
        getattr(pyreadstat, f"write_{write}")(frame, tmp_path / f"data.{suffix}", **details)
        return tmp_path / f"data.{suffix}"

    return save


def cases(suffix, displays, values):
    return [pytest.param(suffix, name, values, id=f"{suffix} {name}") for name in displays.split()]


@pytest.mark.parametrize(
    ("suffix", "display", "values"),
    [
        *cases("dta", "%td %tdDD/NN/CCYY %-tdMonth_dd,_CCYY %dD_m_Y", DAY + DAYS),
        *cases("dta", "%tc %tcDDmonCCYY_HH:MM %tcHH:MM", (DAY + DAYS) * 86_400_000),
        *cases("dta", "%tC", (DAY + DAYS) * 86_400_000 + 27_000),
        *cases("xpt", "DATE9. WORDDATE18. YYMMDD10. E8601DA. NLDATE. JULIAN7. MONYY7.", DAY + DAYS),
        *cases("xpt", "DATETIME20. E8601DT19. E8601DN. DTDATE9. NLDATM.", (DAY + DAYS) * 86_400),
        *cases("sav", "DATE11 EDATE10 SDATE10 DATETIME20 MOYR8 QYR8", SPSS_DAY + DAYS * 86_400),
    ],
)
def test_a_date_is_a_date_however_it_is_displayed(saved, suffix, display, values):
    history = subjects(saved(suffix, values, display), origin="2020-01-01")
    assert history.stays["exit"].tolist() == DAYS.tolist()


@pytest.mark.parametrize(
    ("suffix", "display", "values"),
    [
        *cases("sav", "DTIME11 TIME8", 3600),
        *cases("xpt", "TIME8. HHMM5. HOUR5. MMSS8. TOD8.", 3600),
        *cases("dta", "%tcHH:MM %tcHH:MM:SS", 3_600_000),
    ],
)
def test_a_duration_keeps_its_days(saved, suffix, display, values):
    path = saved(suffix, values * np.array([2.5, 26, 50]), display)
    assert subjects(path, unit="hours").stays["exit"].tolist() == [2.5, 26, 50]


@pytest.mark.parametrize(
    ("suffix", "display"),
    [("dta", "%9.0g"), ("dta", "%tg"), ("xpt", "BEST12."), ("xpt", "DAYSGRP."), ("sav", "F8.2")],
)
def test_other_formats_are_plain_numbers(saved, suffix, display):
    assert subjects(saved(suffix, DAYS, display)).stays["exit"].tolist() == DAYS.tolist()


@pytest.mark.parametrize(
    ("display", "periods", "days"),
    [
        ("%tm", [721.0, 722, 732], [31, 60, 366]),
        ("%tq", [241.0, 242, 244], [91, 182, 366]),
        ("%tw", [3121.0, 3171, 3172], [7, 357, 366]),
    ],
)
def test_statas_periods_are_dates_if_there_is_an_origin(saved, display, periods, days):
    path = saved("dta", periods, display)
    assert subjects(path, origin="2020-01-01").stays["exit"].tolist() == days
    assert subjects(path, unit="periods").stays["exit"].tolist() == periods
    with pytest.warns(BayesmsWarning, match="since the start of 1960"):
        subjects(path)


def test_dates_without_an_origin_are_refused(saved):
    assert "origin=" in refusal(subjects, saved("xpt", DAY + DAYS, "WORDDATE18."))


@pytest.mark.parametrize(
    ("suffix", "code", "details", "shown"),
    [
        ("sav", 99, {"missing_ranges": {"time": [99]}}, "99"),
        ("sav", -8, {"missing_ranges": {"time": [{"lo": -9, "hi": -1}]}}, "-8"),
        ("dta", "a", {"missing_user_values": {"time": ["a"]}}, ".a"),
    ],
)
def test_a_declared_code_is_told_from_an_empty_cell(saved, suffix, code, details, shown):
    table = open_table(saved(suffix, [1.5, code, np.nan], **details), Request())
    np.testing.assert_array_equal(table.frame["time"], [1.5, np.nan, np.nan])
    assert table.declared_missing["time"].to_dict() == {1: shown}
    assert not open_table(saved(suffix, [1.5, 2, np.nan], **details), Request()).declared_missing


def test_empty_rows_are_skipped_and_still_counted_in_messages(tmp_path):
    frame = pd.DataFrame({"id": ["a", "", "b", ""], "time": [1, None, 99, None]})
    frame = frame.assign(status=[1, None, 0, None])
    pyreadstat.write_sav(frame, path := tmp_path / "data.sav")
    history = subjects(path)
    assert history.stays["exit"].tolist() == [1, 99]
    assert "Skipped 2 empty rows." in history.notes
    pyreadstat.write_sav(frame, path, missing_ranges={"time": [99]})
    assert "row 3" in refusal(subjects, path)
    assert open_table(path, Request()).declared_missing["time"].to_dict() == {1: "99"}


def test_a_header_that_claims_billions_of_rows_is_refused(saved):
    path = saved("dta", DAYS)
    count = b"<N>" + (3).to_bytes(4, "little")
    path.write_bytes(path.read_bytes().replace(count, b"<N>" + (2 * 10**9).to_bytes(4, "little")))
    assert "100 MB" in refusal(subjects, path)
