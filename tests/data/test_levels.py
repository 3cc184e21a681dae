"""A level or stratum is found however it was typed, and a different one is not."""

import datetime

import numpy as np
import pandas as pd
import pytest

from bayesms import ArgumentError, EventHistory, classical
from bayesms.data.formulas.levels import find_levels


@pytest.mark.parametrize(
    ("levels", "alike", "different"),
    [
        ([0, 1], [1, 1.0, "1", "1.0", " 1", "1E+00", "\uff11", True, np.int8(1)], [2, "one", 1.01]),
        ([False, True], [1, 1.0, "TRUE", "true", np.True_], [2, "T", None, np.nan]),
        (["00", "01"], [1, "01 ", 1.0], ["1", "001"]),
        (["1.0", "1.1"], [1.1, "1.1"], ["1.10"]),
        (["01", "1", "001"], [1, "1"], [True, "0001"]),
        ([0.1, 0.3], [0.1 + 0.2, np.float32(0.3), float(np.float32(0.3)), "0.30"], [0.300001]),
        ([0.1, float(np.float32(0.3))], [0.3], [0.31]),
        ([10**15, 10**15 + 1], [str(10**15 + 1), 1e15 + 1], [10**15 + 2, 1e15 + 2]),
        (["Bern", "Z\u00fcrich"], ["Zu\u0308rich", " Z\u00fcrich"], ["Zurich", "z\u00fcrich"]),
        (
            ["(0, 50]", "(50, 70]"],
            [pd.Interval(50, 70), pd.Interval(50.0, 70.0), "(50,70]"],
            [pd.Interval(50, 70, "left"), "(5, 7]", 60],
        ),
        (
            ["2020-01-01", "2021-01-01"],
            [datetime.date(2021, 1, 1), pd.Timestamp("2021"), np.datetime64("2021-01-01T00:00")],
            [2021, pd.Timestamp("2021-01-01 12:00"), pd.NaT],
        ),
    ],
)
def test_the_second_level_is_found_and_look_alikes_are_not(levels, alike, different):
    assert find_levels(alike, levels).tolist() == [1] * len(alike)
    assert find_levels(different, levels).tolist() == [-1] * len(different)


def test_a_row_of_the_table_gets_the_curve_of_its_stratum():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": rng.exponential(size=200), "status": [0, 1, 1, 1] * 50})
    table["band"] = pd.cut(rng.uniform(40, 80, 200), [0, 60, 100])
    table["dose"] = rng.choice(np.float32([0.1, 2]), 200)
    fit = classical.cox(EventHistory.from_subjects(table), strata=["band", "dose"])
    for _, own in table.groupby(["band", "dose"], observed=True):
        times = own["time"]
        wanted = sum(1 / (times >= time).sum() for time in times[(times <= 1) & own["status"]])
        row = own.iloc[0]
        for profile in (own[:1], row, {"band": str(row["band"]), "dose": f"{row['dose']:.2f}"}):
            found = fit.cumulative_hazards([1], covariates=profile)["estimate"].item()
            assert found == pytest.approx(wanted)
    with pytest.raises(ArgumentError, match="no stratum"):
        fit.cumulative_hazards([1], covariates={"band": "(0, 60]", "dose": 1})
