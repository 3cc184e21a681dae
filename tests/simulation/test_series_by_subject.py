"""A Series given to `simulate` goes with the subjects that its index names."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from tests.predict.known import with_draws

RARE = {"a->b": 1e-9, "b->c": 1e-9}  # so that everyone has one stay, as it was given
TABLE = pd.DataFrame(
    {
        "first": [*"abba"],
        "joined": [3.0, 1, 4, 2],
        "left": [7.0, 9, 6, 8],
        "before": [1.0, 0, 2, 0],
    },
    index=[12, 10, 13, 11],
)
COLUMNS = {"initial": "first", "entry": "joined", "censoring": "left", "spent": "before"}


def assert_as_given(data):
    stays, covariates = data.arrays, data.stays
    assert [data.states[state] for state in stays.source] == list(covariates["first"])
    np.testing.assert_array_equal(stays.entry, covariates["joined"])
    np.testing.assert_array_equal(stays.exit, covariates["left"])
    np.testing.assert_array_equal(stays.entry - stays.began, covariates["before"])


def shuffled(table):
    return {name: table[column].sample(frac=1, random_state=1) for name, column in COLUMNS.items()}


@pytest.fixture(scope="module")
def fit():
    data = ms.simulate(RARE, covariates=TABLE, **shuffled(TABLE), seed=1)
    with pytest.warns(ms.BayesmsWarning):
        model = ms.Model(data, cuts=1, resolution=None)
    return with_draws(model, {f"log_hazard_{name}": -20.0 for name in RARE})


@pytest.mark.parametrize("n", [None, 30])
def test_values_go_with_the_rows_of_the_table(fit, n):
    assert_as_given(ms.simulate(RARE, n, covariates=TABLE, **shuffled(TABLE), seed=1))
    assert_as_given(fit.simulate(n, covariates=TABLE, **shuffled(TABLE), seed=1))


def test_a_table_may_be_part_of_the_one_that_the_series_came_from():
    assert_as_given(ms.simulate(RARE, covariates=TABLE.iloc[1:], **shuffled(TABLE), seed=1))


def test_values_go_with_the_ids_of_the_study(fit):
    assert_as_given(fit.simulate(**shuffled(fit.data.stays.set_index("id")), seed=1))


def test_an_index_that_names_no_rows_is_taken_by_position_and_said_to_be():
    with pytest.warns(ms.BayesmsWarning, match="censoring= was taken by position"):
        data = ms.simulate(RARE, covariates=TABLE, censoring=pd.Series([4.0, 3, 2, 1]), seed=1)
    assert list(data.arrays.exit) == [4, 3, 2, 1]


def test_without_a_table_there_is_only_position():
    data = ms.simulate(RARE, 3, censoring=pd.Series([3.0, 2, 1], [2, 0, 1]), seed=1)
    assert list(data.arrays.exit) == [3, 2, 1]
