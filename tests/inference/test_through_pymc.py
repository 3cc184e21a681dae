"""Fits that `pm.sample` makes, and PyMC's own tools on the model's graph."""

import functools

import arviz_stats
import numpy as np
import pymc as pm
import pytest
from arviz_base import convert_to_datatree

import bayesms as ms
from tests.combinations import studies
from tests.combinations.features import Feature

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning"),
]
IN_PYMC = {"seed": 1, "method": "pymc", "progress": False}


@pytest.fixture(scope="module")
def model():
    table = studies.simulate(Feature(design={"transitions": ("0->1",)}), 150, 1)[0]
    return ms.Model(ms.EventHistory.from_stays(table), "x + z", cuts=[8])


@pytest.fixture(scope="module")
def fit(model, uncompiled):
    return model.fit(draws=250, chains=2, **IN_PYMC)


def test_it_has_the_posterior_of_the_default(model, fit):
    default = model.fit(seed=1, progress=False).idata["posterior"]
    assert set(fit.idata["posterior"].data_vars) == set(default.data_vars)
    errors = arviz_stats.mcse(fit.idata["posterior"].to_dataset())
    for name, draws in fit.idata["posterior"].data_vars.items():
        ours, theirs = (own.mean(("chain", "draw")) for own in (draws, default[name]))
        assert (abs(ours - theirs) < 4 * errors[name]).all(), name


def test_it_is_an_ordinary_fit_with_all_its_statistics(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert {"energy_error", "tree_depth", "lp"} <= set(loaded.idata["sample_stats"].data_vars)
    assert loaded.seed == 1
    # Nothing can have been added to the graph, so a refit has nothing to warn of.
    assert np.isfinite(loaded.kfold(2, progress=False).elpd)


def test_a_step_method_is_given_as_its_class(model):
    fit = model.fit(step=pm.Metropolis, draws=5, tune=20, chains=1, **IN_PYMC)
    assert "accepted" in fit.idata["sample_stats"]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"nuts_sampler": "pymc"}, 'only with method="pymc"'),
        ({"method": "pymc", "nuts_samplr": "pymc"}, 'Did you mean "nuts_sampler"'),
        ({"method": "pymc", "var_names": ["beta_0->1"]}, "every variable"),
        ({"method": "pymc", "step": "Slice"}, "Give its class"),
        ({"method": "pymc", "seed": 1, "random_seed": 2}, "one of the two"),
        ({"method": "pymc", "partitions": "folder"}, 'needs method="laplace"'),
    ],
)
def test_keywords_that_would_be_lost_are_refused(model, keywords, words):
    with pytest.raises(ms.ArgumentError, match=words):
        model.fit(progress=False, **keywords)


def test_pymc_computes_the_log_likelihood_by_subject(model, fit):
    import arviz

    draws = fit.idata.copy()
    draws = arviz.from_datatree(draws) if arviz.__version__ < "1" else draws
    pm.compute_log_likelihood(draws, model=model.to_pymc(), progressbar=False)
    theirs = convert_to_datatree(draws)["log_likelihood"]["history"]
    ours = fit.with_log_likelihood()["log_likelihood"]["history"]
    np.testing.assert_allclose(theirs, ours, rtol=1e-10)
    np.testing.assert_array_equal(theirs["subject"], ours["subject"])
    assert arviz_stats.loo(draws).elpd == pytest.approx(fit.loo().elpd, abs=1e-8)


def test_pymc_replicates_the_study(model, fit):
    with model.to_pymc():
        draws = fit.idata["posterior"].to_dataset()
        found = pm.sample_posterior_predictive(draws, random_seed=1, progressbar=False)
    events = model.pieces["events"].sum()
    assert found.observed_data["history"].sum() == events
    replicates = found.posterior_predictive["history"]
    assert set(np.unique(replicates)) == {0, 1}
    assert float(replicates.sum("subject").mean()) == pytest.approx(events, abs=3)


def test_the_check_gives_the_bfmi_of_each_part(ventilation_fit):
    message = ventilation_fit.check("convergence")["convergence"].message
    assert all(f" for {name}" in message for name in ventilation_fit.data.transitions)


def test_divergences_raise_the_target_and_poor_mixing_lengthens_the_run(model, monkeypatch):
    good, asked = model.fit(seed=1, progress=False).idata, []

    def sample(draws, target_accept, **_):
        """Each draw repeated, as by a sampler that moves once in 30 steps. Draw 7 diverges."""
        asked.append((draws, target_accept))
        found = good.isel(draw=np.arange(draws) // 30)
        found["sample_stats"]["diverging"][0, 7] = True
        return found.map_over_datasets(lambda group: group.drop_vars("draw", errors="ignore"))

    monkeypatch.setattr(pm, "sample", functools.wraps(pm.sample)(sample))
    fit = model.fit(**IN_PYMC)
    assert asked == [(1000, 0.9), (6000, 0.99)]
    assert fit.idata["posterior"].sizes["draw"] == 1000
    assert fit.idata["sample_stats"]["diverging"].sum() == 1
