"""Tables of polars and Arrow give the history that the same pandas table gives."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bayesms import EventHistory
from bayesms.data.files import as_frame
from tests.data.helpers import refusal

subjects = EventHistory.from_subjects
START = datetime.date(2020, 1, 1)
TABLE = pl.DataFrame(
    {
        "id": ["a", "b", "c"],
        "start": [START] * 3,
        "end": [START + datetime.timedelta(days) for days in (3, 5, 8)],
        "length": [datetime.timedelta(days) for days in (3, 5, 8)],
        "time": [decimal.Decimal(days) for days in ("3.0", "5.0", "8.0")],
        "status": [True, False, True],
        "age": [61, None, 70],
        "creatinine": pl.Series([1.2, 0.9, None], dtype=pl.Float32),
        "grade": pl.Series(["high", "low", "high"], dtype=pl.Enum(["low", "high"])),
    }
)
FORMS = {
    "polars": lambda table: table,
    "lazy": pl.DataFrame.lazy,
    "Arrow": pl.DataFrame.to_arrow,
    "batch": lambda table: table.to_arrow().to_batches()[0],
    "stream": lambda table: table.to_arrow().to_reader(),
    "pandas on Arrow": lambda table: table.to_pandas(use_pyarrow_extension_array=True),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("times", [{}, {"time": "length"}, {"time": "end", "origin": "start"}])
def test_each_type_of_column_keeps_its_meaning(form, times):
    stays = subjects(FORMS[form](TABLE), **times).stays
    assert stays["id"].tolist() == ["a", "b", "c"]
    assert stays["exit"].tolist() == [3, 5, 8]
    assert stays["to"].tolist() == ["1", "cens", "1"]
    np.testing.assert_array_equal(stays["age"], [61, np.nan, 70])
    np.testing.assert_array_equal(stays["creatinine"], [1.2, 0.9, np.nan])
    assert stays["grade"].cat.categories.tolist() == ["low", "high"]


def test_polars_needs_no_pyarrow(monkeypatch):
    def without_pyarrow(*_, **__):
        raise ModuleNotFoundError("pyarrow")

    expected = subjects(TABLE.drop("time"), time="length").stays
    monkeypatch.setattr(pl.DataFrame, "to_pandas", without_pyarrow)
    found = subjects(TABLE.drop("time"), time="length").stays
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


def test_the_order_of_the_rows_does_not_choose_the_reference_level():
    table = TABLE.with_columns(arm=pl.Series(["placebo", "drug", "drug"], dtype=pl.Categorical))
    assert subjects(table).stays["arm"].cat.categories.tolist() == ["drug", "placebo"]


def test_lists_and_records_are_kept_as_text(tmp_path):
    table = TABLE.with_columns(doses=pl.Series([[1], [2, 3], None]), lab=pl.struct("age"))
    table.write_parquet(tmp_path / "study.parquet")
    for source in (table, tmp_path / "study.parquet"):
        doses = subjects(source).stays["doses"]
        assert doses.nunique() == 2
        assert "3" in doses[1]


def test_a_table_of_another_library_is_joined():
    joined = subjects(TABLE).join(pa.table({"id": ["c", "a", "b"], "dose": [3, 1, 2]}))
    assert joined.stays["dose"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("other", [None, {"age": 60}, pd.Series({"age": 60}), [1], pl.Series([1])])
def test_what_is_no_table_is_left_alone_or_refused(other):
    assert as_frame(other) is other
    assert "Expected a path" in refusal(subjects, other)
