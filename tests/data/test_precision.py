"""Single precision means the decimals that were typed, or the times that were computed."""

import numpy as np
import pandas as pd
import pytest

from bayesms import EventHistory
from bayesms.data.files.precision import as_typed
from bayesms.data.times.ties import tie_up
from tests.data.helpers import rows_of, table

subjects = EventHistory.from_subjects
FRAME = pd.DataFrame({"time": [0.1, 0.7, 12.3], "status": [1, 0, 1], "dose": [1.2, 1234.56, 1e-5]})


def test_the_decimals_are_the_shortest_that_give_the_same_single():
    rng = np.random.default_rng(1)
    values = (rng.uniform(-10, 10, 5000) * 10.0 ** rng.integers(-8, 5, 5000)).astype(np.float32)
    np.testing.assert_array_equal(as_typed(values), values.astype(str).astype(float))
    whole = np.float32([0, 123_456_792, np.inf, np.nan])
    np.testing.assert_array_equal(as_typed(whole), whole)


@pytest.mark.parametrize("way", ["float32", "Float32", "float32[pyarrow]", "widened", "dta", "pq"])
def test_typed_decimals_come_back(way, tmp_path):
    source = narrow = FRAME.astype({"time": np.float32, "dose": np.float32})
    if way == "dta":
        narrow.to_stata(source := tmp_path / "data.dta")
    elif way == "pq":
        narrow.to_parquet(source := tmp_path / "data.pq")
    else:
        source = narrow.astype(float if way == "widened" else way)
    stays = subjects(source).stays
    assert stays["exit"].tolist() == FRAME["time"].tolist()
    assert stays["dose"].tolist() == FRAME["dose"].tolist()
    assert narrow["dose"].dtype == np.float32


def test_levels_come_back_too():
    stays = subjects(FRAME.assign(dose=pd.Categorical(np.float32(FRAME["dose"])))).stays
    assert stays["dose"].tolist() == FRAME["dose"].tolist()


def test_doubles_that_happen_to_fit_a_single_are_left_alone():
    doses = [0.5, 100 + 1 / 1024, 3.0]
    assert subjects(FRAME.assign(dose=doses)).stays["dose"].tolist() == doses


@pytest.mark.parametrize("divisor", [7, 12, 365.25, 30.4375])
def test_days_in_a_longer_unit_are_the_exact_quotients(divisor):
    days = np.arange(1, 4000)
    history = subjects(pd.DataFrame({"time": np.float32(days / divisor), "status": days % 2}))
    np.testing.assert_array_equal(history.stays["exit"], days / divisor)


def test_a_horizon_meets_the_single_that_stands_for_it():
    times = np.sqrt(np.arange(2, 12))
    history = subjects(pd.DataFrame({"time": np.float32(times), "status": [1] * 9 + [0]}))
    kept = [history.censor_at(time).counts()["events"].item() for time in times[:9]]
    assert kept == list(range(1, 10))


def test_a_stay_in_single_precision_meets_the_next():
    frame = table((1, 0, 1, 0, np.pi), (1, 1, 2, np.pi, 7), (2, 0, 1, 0, 0.9), (3, 0, 1, 0, 0))
    frame = frame.astype({"exit": np.float32})
    frame.loc[3, "exit"] = np.float32(0.3) + np.float32(0.6)
    assert frame["exit"][2] != frame["exit"][3]
    assert [row[4] for row in rows_of(EventHistory.from_stays(frame))] == [np.pi, 7, 0.9, 0.9]


@pytest.mark.parametrize(
    ("given", "known", "tied"),
    [
        (float(np.float32(0.1)), 0.1, True),
        (3.1415927, np.pi, True),
        (5 - 1e-8, 5, False),
        (5, 5 + 1e-8, False),
        (np.pi + 1e-8, np.pi, False),
        (1_600_000_001, 1_600_000_000, False),
    ],
)
def test_only_rounding_error_ties_an_argument_to_a_time(given, known, tied):
    times = np.array([given], dtype=float)
    tie_up([times], fixed=np.array([0.01, known]))
    assert times[0] == (known if tied else given)
