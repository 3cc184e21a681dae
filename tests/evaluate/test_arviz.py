"""ArviZ's own functions on a fit, in whichever version is installed."""

import arviz as az
import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesms as ms
from bayesms import priors
from tests.combinations import studies
from tests.combinations.features import Feature

OLD = az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def data():
    table = studies.simulate(Feature(design={"transitions": ("0->1", "0->2")}), 200, 1)[0]
    return ms.EventHistory.from_stays(table)


def fitted(data, formula, **options):
    return ms.Model(data, formula, cuts=[8], **options).fit(seed=1, chains=2, progress=False)


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data, "x + z", priors={"0->1": {"x": priors.Normal(-0.5, 0.1)}})


@pytest.fixture(scope="module")
def idata(fit):
    return fit.to_arviz(draws=400)


def test_summary(fit):
    table = az.summary(fit.to_arviz([]), var_names="beta_0->1", round_to="none")
    expected = np.log(fit.hazard_ratios().sel(transition="0->1")).mean(("chain", "draw"))
    np.testing.assert_allclose(table["mean"], expected)


def test_loo_and_compare_give_the_fits_own_numbers(data, fit):
    fits = {"wrong prior": fit, "default": fitted(data, "x + z")}
    groups = {name: own.to_arviz("log_likelihood") for name, own in fits.items()}
    ours, theirs = fit.loo(), arviz_stats.loo(groups["wrong prior"], pointwise=True)
    np.testing.assert_allclose(ours.pointwise["total"], theirs.elpd_i, rtol=1e-10)
    np.testing.assert_allclose(ours.pointwise["pareto_k"], theirs.pareto_k, atol=1e-8)
    # ArviZ 0.23 rounds the length of the tail up, and its successor down.
    found = az.loo(groups["wrong prior"])
    assert (found.elpd_loo if OLD else found.elpd) == pytest.approx(
        ours.elpd, abs=1e-3 if OLD else 1e-8
    )
    table = az.compare(groups) if OLD else az.compare(groups, round_to="none")
    assert list(table.index) == ["default", "wrong prior"]
    gap = fits["default"].loo().elpd - ours.elpd
    assert abs(table["elpd_diff"].iloc[1]) == pytest.approx(gap, abs=2e-3)


def test_the_counts_are_the_datas_and_the_replicates_scatter_around_them(data, idata):
    observed, replicates = idata["observed_data"], idata["posterior_predictive"]
    moves = data.stays[data.stays["to"].isin(["1", "2"])]
    assert (
        observed["events"].sum("period").values.tolist()
        == moves.groupby("to", observed=True).size().tolist()
    )
    assert set(observed["subject"][observed["history"] == 1].values) == set(moves["id"])
    assert (
        replicates["events"].sum(("transition", "period")) == replicates["history"].sum("subject")
    ).all()
    gaps = observed["events"] - replicates["events"].mean(("chain", "draw"))
    assert (abs(gaps) < 3 * replicates["events"].std(("chain", "draw"))).all()


def test_power_scaling_finds_the_prior_that_the_data_contradict(idata):
    psense = arviz_stats.psense if OLD else az.psense
    found = psense(idata, var_names=["beta_0->1", "beta_0->2"])
    assert found["beta_0->1"][0] > 0.2 > found["beta_0->2"].max()


def test_the_plots(idata):
    names = {"var_names": ["sigma_0->1"]}
    az.plot_trace(idata, **names)
    if OLD:
        az.plot_ppc(idata, var_names=["events"], num_pp_samples=5)
        az.plot_dist_comparison(idata, **names)
    else:
        az.plot_ppc_dist(idata, var_names=["events"], kind="ecdf", num_samples=5)
        az.plot_prior_posterior(idata, **names)
    figures = [plt.figure(number) for number in plt.get_fignums()][-3:]
    assert [any(axes.lines for axes in figure.axes) for figure in figures] == [True] * 3
    plt.close("all")


def test_a_group_that_cannot_be_made_is_refused_or_reported(data):
    flat = fitted(data, "x", priors={"x": priors.Flat()})
    with pytest.raises(ms.ModelError, match="flat prior"):
        flat.to_arviz("prior")
    with pytest.warns(ms.BayesmsWarning, match='"prior" is left out'):
        assert flat.to_arviz(draws=10)["log_prior"].sizes["draw"] == 5
    with pytest.raises(ms.ArgumentError, match='Did you mean "log_prior"'):
        flat.to_arviz("logprior")
