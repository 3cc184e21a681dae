from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import xarray as xr

from bayesms import classical
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, BayesmsWarning
from tests.classical.studies import close, history, illness_death


@pytest.fixture(scope="module")
def data():
    return EventHistory.from_stays(illness_death(12, n=120, delayed=False))


def total_time(data):
    return (data.arrays.exit - data.arrays.entry).sum()


def test_whole_subjects_are_resampled(data):
    result = classical.bootstrap(total_time, data, replicates=600, seed=1)
    per_subject = np.bincount(data.arrays.subject, data.arrays.exit - data.arrays.entry)
    assert result.variance / (120 * per_subject.var()) == pytest.approx(1, abs=0.17)
    assert (
        (result.replicates < result.lower).sum()
        < 16
        < (result.replicates <= result.lower).sum() + 2
    )


def test_the_result_follows_the_seed_and_not_the_workers(data):
    run = partial(
        classical.bootstrap, partial(classical.kaplan_meier, times=[1, 2]), data, replicates=9
    )
    with ThreadPoolExecutor(3) as pool:
        xr.testing.assert_identical(run(seed=1), run(seed=1, executor=pool))
    assert not run(seed=1).equals(run(seed=2))


def test_a_regression_is_summarised_by_its_coefficients(data):
    fit = partial(classical.cox, formula={"0->1": "x", "0->2": "z"})
    result = classical.bootstrap(fit, data, replicates=5, seed=1)
    assert result.replicates.dims == ("replicate", "transition", "term")
    close(result.estimate.loc["0->2", "z"], fit(data).table.loc[("0->2", "z"), "coef"])


def test_a_group_that_is_not_drawn_is_counted():
    rows = [(k, "0", "1", 0, k + 1, "rare" if k == 0 else "usual") for k in range(6)]
    estimator = partial(classical.kaplan_meier, times=3, groups="kind")
    with pytest.warns(BayesmsWarning, match=r"\d+ of 12 resamples gave no value"):
        result = classical.bootstrap(estimator, history(rows, "kind"), replicates=12, seed=1)
    assert result.replicates.sel(kind="usual").notnull().all()


def test_a_resample_that_cannot_be_fitted_is_counted_with_its_reason():
    rows = [(k, "0", "1", 0, k + 1, int(k == 3)) for k in range(6)]
    with pytest.warns(BayesmsWarning) as caught:
        estimator = partial(classical.piecewise_exponential, formula="x")
        classical.bootstrap(estimator, history(rows, "x"), replicates=12, seed=1)
    assert 'One reason: The term "x" is constant' in str(caught[0].message)


def test_a_band_over_independent_points_has_sidaks_width():
    draws = np.random.default_rng(1).normal(size=(20_000, 5))
    draws = xr.DataArray(np.c_[draws, np.zeros(20_000)], dims=("replicate", "time"))
    band = classical.simultaneous_band(xr.Dataset({"estimate": draws[0], "replicates": draws}))
    # Five independent normal values all lie within 2.569 with probability 0.95.
    close(band.upper, [2.569] * 5 + [0], 0.03)
    inside = ((band.lower <= draws) & (draws <= band.upper)).all("time").mean()
    assert 0.95 <= inside < 0.951
    with pytest.warns(BayesmsWarning, match="too few"):
        classical.simultaneous_band(xr.Dataset({"estimate": draws[0], "replicates": draws[:50]}))


def test_misuse_is_refused(data):
    with pytest.raises(ArgumentError, match="first argument must be a function"):
        classical.bootstrap(data, total_time)
    with pytest.raises(ArgumentError, match="returned a Dataset"):
        classical.bootstrap(partial(classical.log_rank, groups="x"), data)
    with pytest.raises(ArgumentError, match="result of classical"):
        classical.simultaneous_band(classical.kaplan_meier(data, 1))
