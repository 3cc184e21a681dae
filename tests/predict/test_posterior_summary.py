import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import bayesms as ms


def as_draws(values, *dims):
    return xr.DataArray(np.array(values, dtype=float)[None], dims=["chain", "draw", *dims])


def test_columns_agree_with_numpy_in_any_order_of_dimensions():
    values = np.random.default_rng(1).normal(size=(2, 3, 50, 4))
    draws = xr.DataArray(values, {"a": ["y", "x"], "b": [4, 3, 2, 1]}, ["a", "chain", "draw", "b"])
    table, own = ms.summarize(draws.assign_attrs(start=2), 0.8, above=0.3), values[1, :, :, 1]
    limits = np.quantile(own, [0.1, 0.9])
    expected = [own.mean(), np.median(own), own.std(ddof=1), *limits, (own > 0.3).mean()]
    assert list(table) == ["mean", "median", "sd", "lower", "upper", "prob_above"]
    np.testing.assert_allclose(table.loc["x", 3], expected)
    assert table.attrs == {"start": 2, "prob": 0.8, "interval": "equal-tailed"}


def test_a_scalar_a_single_draw_and_truth_values():
    assert ms.summarize(as_draws([1, 2, 6]))["mean"].tolist() == [3]
    assert ms.summarize(as_draws([1, 2, 6, 7]).isel(chain=0) > 1)["mean"].item() == 0.75
    single = ms.summarize(as_draws([5]), mcse=True, interval="hdi").iloc[0]
    assert single.lower == single.upper == 5
    assert np.isnan([single.sd, single.mcse]).all()


def test_the_shortest_interval_of_an_exponential_begins_at_zero():
    draws = as_draws(stats.expon.ppf((np.arange(10_000) + 0.5) / 10_000))
    row = ms.summarize(draws, 0.9, interval="hdi").iloc[0]
    np.testing.assert_allclose([row.lower, row.upper], [0, np.log(10)], atol=1e-3)


def test_the_monte_carlo_error_allows_for_autocorrelation():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(4, 20_000)))
    draws = xr.DataArray(np.stack([chains, 0 * chains], -1), dims=["chain", "draw", "k"])
    errors = ms.summarize(draws, mcse=True)["mcse"]
    np.testing.assert_allclose(errors, [1 / 0.2 / np.sqrt(80_000), 0], rtol=0.1)


def test_a_simultaneous_band_is_sidaks_for_independent_times():
    values = np.random.default_rng(1).normal(size=(20_000, 2, 11))
    values[:, :, 0] = 0  # as every curve is at its start
    values[:, 1, 1:] = values[:, 1, [1]]  # one value at all times needs no wider band
    table = ms.summarize(as_draws(values, "state", "time"), 0.9, interval="simultaneous")
    np.testing.assert_allclose(table.loc[0, "upper"][1:], stats.norm.isf((1 - 0.9**0.1) / 2), 0.04)
    np.testing.assert_allclose(table.loc[1, "lower"][1:], stats.norm.ppf(0.05), 0.02)
    inside = (values[:, 0] >= table.loc[0, "lower"].values) & (
        values[:, 0] <= table.loc[0, "upper"].values
    )
    assert 0.9 <= inside.all(axis=1).mean() < 0.902
    with pytest.warns(ms.BayesmsWarning, match="too few"):
        ms.summarize(as_draws(values[:30], "state", "time"), interval="simultaneous")


@pytest.mark.parametrize("interval", ["equal-tailed", "hdi"])
def test_infinite_draws_leave_the_lower_quantiles(interval):
    values = np.column_stack([[1, 2, 3, np.inf, np.inf], np.full(5, np.inf)])
    table = ms.summarize(as_draws(values, "k"), 0.5, interval=interval, above=2, mcse=True)
    assert table["median"].tolist() == [3, np.inf]
    assert table["mean"].tolist() == [np.inf, np.inf]
    assert table["prob_above"].tolist() == [0.6, 1]
    assert not table[["lower", "upper"]].isna().any(axis=None)


def test_only_a_term_that_is_absent_loses_its_row(ventilation):
    prior = ms.Model(ventilation, {"0->1": "age", "1->2": "sex"}).sample_prior(seed=1, draws=50)
    table = ms.summarize(prior.hazard_ratios(), above=1, mcse=True, interval="hdi")
    assert table.index.tolist() == [("0->1", "age"), ("1->2", "sex[M]")]
    assert np.isfinite(table).all(axis=None)
    with pytest.warns(ms.BayesmsWarning, match="1 row .* undefined"):
        table = ms.summarize(as_draws([[np.nan, 1, 1], [np.nan, np.nan, 2]], "time"), above=0)
    assert table.isna().all(axis=1).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"draws": np.ones(3)}, "array of draws"),
        ({"draws": as_draws([])}, "no draws"),
        ({"prob": 95}, "between 0 and 1"),
        ({"prob": "0.9"}, "between 0 and 1"),
        ({"interval": "HDI"}, 'Did you mean "hdi"'),
        ({"interval": "simultaneous"}, "along time"),
        ({"above": "0"}, "above="),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ms.ArgumentError, match=message):
        ms.summarize(**{"draws": as_draws([1, 2])} | keywords)
