"""The log likelihood by subject, LOO, K-fold, and refits under other choices."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesms as ms
from bayesms import priors
from benchmarks import checks_studies as studies
from benchmarks.checks_studies import quick_fit


class Pickling(ThreadPoolExecutor):
    """Sends tasks and results as another process would get them."""

    def submit(self, task, /, *args):
        sent = pickle.dumps((task, args))

        def run():
            task, args = pickle.loads(sent)
            return pickle.loads(pickle.dumps(task(*args)))

        return super().submit(run)


@pytest.fixture(scope="module")
def constant():
    """Exponential times with a flat prior on the log rate, so the posterior is a gamma."""
    data = studies.study({"0->1": 0.1}, 40, 0, {})
    model = ms.Model(data, cuts=1, priors={"level": priors.Flat()})
    return model.fit(seed=1, chains=2, draws=1500, progress=False)


@pytest.fixture(scope="module")
def true_fit():
    return quick_fit(studies.study({"0->1": 0.1}, 500, 0, {"0->1": {"x": 1.6, "z": 0.5}}), "x + z")


def exact_loo(data):
    event, time = 1 * (data.arrays.target >= 0), data.arrays.exit
    shape, rate = event.sum() - event, time.sum() - time
    return shape * np.log(rate / time.sum()) + event * np.log(shape / time.sum())


def test_loo_and_refits_agree_with_the_closed_form(constant):
    exact, loo = exact_loo(constant.data), constant.loo()
    np.testing.assert_allclose(loo.pointwise["total"], exact, atol=0.03)
    assert loo.elpd == pytest.approx(exact.sum(), abs=0.15)
    assert loo.se == pytest.approx(np.sqrt(40 * exact.var()), rel=0.02)
    short = quick_fit(constant.data.take(np.arange(12)), cuts=1, priors={"level": priors.Flat()})
    np.testing.assert_allclose(
        short.kfold(12, progress=False).pointwise["total"], exact_loo(short.data), atol=0.1
    )


def test_arviz_reads_the_log_likelihood_and_finds_the_same_loo(constant):
    import arviz_stats

    theirs = arviz_stats.loo(constant.with_log_likelihood(), pointwise=True)
    ours = constant.loo()
    assert ours.elpd == pytest.approx(theirs.elpd)
    assert ours.table.loc["total", "p"] == pytest.approx(theirs.p)
    np.testing.assert_allclose(ours.pointwise["pareto_k"], theirs.pareto_k)
    assert "log_likelihood" not in constant.idata.children


def test_a_left_out_subject_takes_their_shared_effect_along():
    data = studies.study(studies.ILLNESS_DEATH, 30, 0, {})
    fit = quick_fit(data, cuts=1, random_effects={"id": [["0->1", "1->2"]]})
    draw = {"chain": 0, "draw": int(fit.idata.posterior["group_sd_id_0->1+1->2"].argmax("draw")[0])}
    sd = fit.idata.posterior["group_sd_id_0->1+1->2"].isel(draw).item()
    # Averaging a hazard over a normal effect multiplies it by exp(sd^2 / 2).
    rates = fit.hazards([1e-9], covariates={}).isel(draw).to_numpy()[:, 0]
    rates /= np.exp(sd**2 / 2 * np.array([1, 0, 1]))
    z, expected = np.linspace(-10, 10, 2001), []
    for _, stays in data.stays.groupby("id"):
        log_density = stats.norm.logpdf(z)
        for name, rate, shared in zip(data.transitions, rates, [1, 0, 1], strict=True):
            own, hazard = stays[stays["from"] == name[0]], rate * np.exp(shared * sd * z)
            log_density += special.xlogy((own["to"] == name[-1]).sum(), hazard)
            log_density -= hazard * (own["exit"] - own["entry"]).sum()
        expected.append(np.log(integrate.trapezoid(np.exp(log_density), z)))
    found = fit.with_log_likelihood()["log_likelihood"]["history"].isel(draw)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Pareto k")  # it is noisy in 500 draws
def test_loo_prefers_the_true_covariates(true_fit):
    others = {"too few": "x", "wrong": "skewed + level"}
    fits = {name: quick_fit(true_fit.data, formula) for name, formula in others.items()}
    table = ms.compare(fits | {"true": true_fit})
    assert table.index.tolist() == ["true", "too few", "wrong"]
    assert (table["difference"] < -2 * table["difference_se"]).tolist() == [False, True, True]


@pytest.mark.thorough
def test_subsampled_loo_is_within_its_stated_error(true_fit):
    whole, parts = true_fit.loo(), [true_fit.loo(subjects=150, seed=seed) for seed in range(20)]
    errors = np.array([float(part.message.split("error of ")[1].split()[0]) for part in parts])
    misses = np.array([part.elpd - whole.elpd for part in parts]) / errors
    assert abs(misses[0]) < 3
    assert 0.6 < np.sqrt(np.mean(misses**2)) < 1.5
    assert 3 * errors.max() < 0.2 * whole.se
    assert parts[0].pointwise["pareto_k"].count() == 150


@pytest.mark.parametrize("size", [60, 2000])
def test_an_influential_subject_is_reported_even_by_a_sample(size):
    stays = studies.study({"0->1": 0.1}, size, 0, {}).stays
    stays["x"] = np.where(stays.index == stays.index[stays["to"] == "1"][0], 1, stays["x"] / 1e3)
    fit = quick_fit(
        ms.EventHistory.from_stays(stays),
        "x",
        cuts=1,
        priors={"x": ms.priors.Normal(0, 2.5, per="sd")},
    )
    with pytest.warns(ms.BayesmsWarning, match="for 1 subject.*kfold"):
        assert fit.loo(subjects=100).unreliable == 1


def test_fits_of_different_data_are_not_compared(true_fit, constant):
    rounded = quick_fit(constant.data, cuts=1, resolution=0.5)
    for other in (true_fit, rounded):
        with pytest.raises(ms.ArgumentError, match="different data"):
            ms.compare({"a": constant, "b": other})
    with pytest.raises(ms.ArgumentError, match="two or more fits by name"):
        ms.compare([constant, constant])
    with pytest.raises(ms.ArgumentError, match="needs a posterior"):
        ms.Model(constant.data).sample_prior(seed=1).loo()
    with pytest.raises(ms.ArgumentError, match="exceeds the 40 subjects"):
        constant.kfold(41)
    with pytest.raises(ms.ArgumentError, match="object with submit"):
        constant.kfold(executor=4)


@pytest.mark.filterwarnings("ignore::bayesms.errors.ConvergenceWarning")  # one short chain
def test_kfold_does_not_depend_on_the_executor(true_fit):
    alone = true_fit.kfold(3, progress=False)
    with Pickling(2) as executor:
        assert alone.pointwise.equals(
            true_fit.kfold(3, executor=executor, progress=False).pointwise
        )
    # Estimating costs p / 2, and half as much again on two thirds of the subjects.
    total = true_fit.loo().table.loc["total"]
    assert alone.elpd == pytest.approx(total["elpd"] - total["p"] / 4, abs=6)
    with pytest.raises(ms.ArgumentError, match="mix"):
        ms.compare({"a": alone, "b": true_fit})


def test_a_refit_shows_what_a_prior_does(true_fit):
    data = true_fit.data
    variations = {"sceptical": {"priors": studies.conflicting_prior(data)}, "same": {}}
    with Pickling(2) as executor:
        table = true_fit.sensitivity(
            lambda fit: np.log(fit.hazard_ratios()), variations, executor=executor, progress=False
        )
    shift = table["shift"].xs("z", level="term").droplevel("transition")
    # Equal precisions put the posterior halfway to a prior that is 4 standard errors away.
    expected = pd.Series({"as fitted": 0.0, "sceptical": 2.0, "same": 0.0})
    np.testing.assert_allclose(shift[expected.index], expected, atol=0.3)


def test_the_standard_variations_change_cuts_priors_and_resolution():
    fit = quick_fit(studies.study({"0->1": 0.03}, 150, 0, resolution=1, censoring=60), cuts=4)
    seen = []

    def quantity(own):
        spec = own._posterior.spec
        seen.append((len(spec.pieces()), spec.likelihood.resolution, spec.model.blocks[0].scale_sd))
        return own.state_probabilities([10])

    names = fit.sensitivity(quantity, progress=False).index.unique("variation")
    assert dict(zip(names, seen, strict=True)) == {
        "as fitted": (4, 1, 0.5),
        "fewer pieces": (2, 1, 0.5),
        "more pieces": (8, 1, 0.5),
        "exact times": (4, None, 0.5),
        "tighter priors": (4, 1, 0.25),
        "wider priors": (4, 1, 1.0),
    }
    with pytest.raises(ms.ArgumentError, match='Did you mean "cuts"'):
        fit.sensitivity(quantity, {"a": {"cut": 3}})
    with pytest.raises(ms.ModelError, match='In the variation "a"'):
        fit.sensitivity(quantity, {"a": {"cuts": -3}})
