"""The form in which a saved fit holds its data, and the tables that we write."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesms import EventHistory, StorageError
from bayesms.data import write_table
from bayesms.data.operations.as_dataset import _DETAILS, fingerprint, from_dataset, to_dataset
from tests.data.helpers import assert_same, random_history, table


def varied_history():
    frame = table(
        ("007", "né", "b/c", "2020-01-02", "2020-01-09"),
        ("007", "b/c", "cens", "2020-01-09", "2020-02-01"),
        ("x", "né", "b/c", "2020-01-05", "2020-01-05"),
        recruited=["2020-01-10", "2020-01-10", "2020-01-05"],
        **{
            "mg/dl": [1.5, np.nan, np.inf],
            "text": ["", None, "NA\0é"],
            "nothing": pd.Series([None] * 3, dtype="str"),
            "stage": pd.Categorical(["II", None, "I"], ["III", "II", "I"], ordered=True),
            "dose": pd.Categorical([20, 10, 20], [20, 10]),
            "band": pd.cut([1, 5, 9], [0, 4, 10]),
            "flag": [True, False, True],
            "small": np.array([1, 2, 3], dtype=np.uint8),
            "single": np.array([0.1, 2, 3], dtype=np.float32),
            "seen": pd.to_datetime(["2020-01-01 10:00", None, "1900-05-06 00:00"]),
            "wait": pd.to_timedelta([1, None, 3], unit="h"),
        },
    )
    return EventHistory.from_stays(
        frame,
        origin="2020-01-01",
        unit="weeks",
        recruitment="recruited",
        same_time="order",
        transitions=["né->b/c", "b/c->dead"],
    )


@pytest.mark.parametrize("make", [varied_history, lambda: random_history(1)])
def test_a_history_survives_a_netcdf_file(make, tmp_path):
    history = make()
    to_dataset(history).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    loaded = from_dataset(xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf"))
    assert_same(loaded, history)
    assert (loaded.notes, loaded.unit) == (history.notes, history.unit)
    np.testing.assert_array_equal(loaded.recruitment, history.recruitment)
    np.testing.assert_array_equal(loaded.complete_arrays.entry, history.complete_arrays.entry)
    for name in _DETAILS:
        assert repr(getattr(loaded._cohort, name)) == repr(getattr(history._cohort, name))
    assert fingerprint(loaded) == fingerprint(history)


def test_the_fingerprint_follows_the_data_and_not_the_order_of_rows():
    stays = random_history(2).stays
    changed = [
        stays.assign(age=stays["age"] + 1e-9),
        stays[:-1],
        stays.rename(columns={"age": "x"}),
    ]
    prints = [fingerprint(EventHistory.from_stays(s)) for s in (stays, stays[::-1], *changed)]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 4


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: record.drop_vars("exit"),
        lambda record: record.isel(byte=slice(50)),
        lambda record: record.isel(member=slice(5)),
        lambda record: record.assign(target=record["target"] + 7),
        lambda record: record.assign(exit=record["entry"]),
    ],
)
def test_a_damaged_record_is_refused(damage):
    with pytest.raises(StorageError, match="damaged"):
        from_dataset(damage(to_dataset(random_history(0))))


def test_text_that_a_spreadsheet_would_run_is_written_as_text(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", "\t=a", "a\r=b"]
    frame = pd.DataFrame({"=head": texts, "kind": pd.Categorical(texts), "x": -0.1 - 0.2})
    write_table(frame.set_index(pd.Index(texts, name="@key")), tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["'@key", "'=head", "kind", "x"]
    wanted = ["'=1+1", "'+a", "'-a", "'@a", "'\t=a", "a\r=b"]
    assert rows == [[text, text, text, "-0.30000000000000004"] for text in wanted]


def test_escaped_text_is_read_back_as_it_was(tmp_path):
    stays = table(("=a", -1, "+", 0, 1), ("'=b", -1, "cens", 0, 2), **{"@her2": ["-", "'+"]})
    history = EventHistory.from_stays(stays)
    write_table(history.stays, tmp_path / "t.csv")
    assert_same(EventHistory.from_stays(tmp_path / "t.csv"), history)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    class Unprintable:
        def __str__(self):
            raise OSError(28, "No space left on device")

    (tmp_path / "t.csv").write_text("old")
    with pytest.raises(StorageError, match="No space left"):
        write_table(pd.DataFrame({"a": [1, Unprintable()]}), tmp_path / "t.csv")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("t.csv", "old")]


def test_the_fingerprint_ignores_the_unit_in_which_pandas_holds_dates():
    def printed(unit, day=2, empty=float):
        seen = pd.Series(pd.to_datetime([f"2020-01-0{day}", None])).dt.as_unit(unit)
        columns = {"seen": seen, "wait": (seen - seen[0]), "visit": seen.astype("category")}
        columns["none"] = pd.Series([None, None], dtype=empty)
        stays = table((1, 0, 1, 0, 1), (2, 0, "cens", 0, 2)).assign(**columns)
        return fingerprint(EventHistory.from_stays(stays))

    assert printed("ns") == printed("us") == printed("s", empty="str") != printed("ns", day=3)


def test_the_fingerprint_ignores_the_unit_of_ids_that_are_dates():
    def printed(unit, day=2):
        ids = pd.to_datetime(["2020-01-01", f"2020-01-0{day}"]).as_unit(unit)
        stays = table((1, 0, 1, 0, 1), (2, 0, "cens", 0, 2)).assign(id=ids)
        return fingerprint(EventHistory.from_stays(stays))

    assert printed("ns") == printed("us") == printed("s") != printed("ns", day=3)
