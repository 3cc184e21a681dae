"""The Student-t prior against SciPy's density, through everything that reads a prior."""

import numpy as np
import pytensor
import pytest
from scipy import stats

import bayesms as ms
from bayesms import priors
from tests.simulated import survival

PRIOR = priors.StudentT(3, 0.2, 0.3, per=2)
PER_UNIT = stats.t(3, 0.1, 0.15)


@pytest.fixture(scope="module")
def model():
    x = np.arange(60) % 2
    table = survival(np.random.default_rng(0).exponential(size=60) * np.exp(x), x=x)
    chosen = {"x": PRIOR, "level": priors.Flat()}
    return ms.Model(ms.EventHistory.from_stays(table), "x", cuts=1, priors=chosen)


def test_prior_draws_follow_it_in_numpy_and_in_pymc(model):
    import pymc as pm

    proper = ms.Model(model.data, "x", cuts=1, priors={"x": PRIOR})
    ours = np.log(proper.sample_prior(seed=1, draws=4000).hazard_ratios()).values.ravel()
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        graph = proper.to_pymc()
        theirs = pm.draw(graph["beta_0->1"], 1000, random_seed=1).ravel()
        local = pm.logp(graph["local_beta_0->1"], [0.7]).eval()
    assert stats.kstest(ours, PER_UNIT.cdf).pvalue > 0.01
    assert stats.kstest(theirs, PER_UNIT.cdf).pvalue > 0.01
    assert local == pytest.approx(stats.invgamma(1.5, scale=1.5).logpdf(0.49) + np.log(1.4))


def test_the_posterior_is_the_one_found_by_quadrature_and_is_saved_whole(model, tmp_path):
    """Under a flat prior the constant baseline integrates out."""
    model.fit(seed=1, progress=False).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    stays, beta = model.data.stays, np.linspace(-3, 2, 2001)
    exposure = np.exp(np.outer(beta, stays["x"])) @ stays["exit"].to_numpy()
    logs = beta * stays["x"].sum() - len(stays) * np.log(exposure) + PER_UNIT.logpdf(beta)
    weights = np.exp(logs - logs.max())
    mean = np.average(beta, weights=weights)
    sd = np.average((beta - mean) ** 2, weights=weights) ** 0.5
    draws = np.log(fit.hazard_ratios()).values
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.08 * sd)
    assert fit.check("prior_sensitivity")["prior_sensitivity"].passed is False
    assert "StudentT(3, 0.1, 0.15)" in repr(model)


def test_what_it_cannot_do_is_refused_by_name(model):
    with pytest.raises(ms.ModelError, match="StudentT prior cannot be combined"):
        ms.Model(model.data, "x", time_varying="x", priors={"x": PRIOR})
    with pytest.raises(ms.ModelError, match="nu and scale"):
        priors.StudentT(0, 0, 1)
