"""The shares of the states at the start are estimates, unless the user states them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesms as ms
from bayesms import classical
from tests.predict.known import ILLNESS_DEATH, close, first, solve, with_draws

LOGS = {f"log_hazard_{name}": np.log(rate) for name, rate in ILLNESS_DEATH.items()}


def mixed_start(n, ill, draws=2000, formula=None, values=None, **design):
    """The true hazards in every draw, so that only the shares vary. The first subjects are ill."""
    people = pd.DataFrame({"x": np.arange(n) % 2, "w": 1.0 + 4 * (np.arange(n) % 3 == 0)})
    initial = np.where(np.arange(n) < ill, "1", "0")
    design = {"censoring": 20} | design
    data = ms.simulate(ILLNESS_DEATH, covariates=people, initial=initial, seed=1, **design)
    model = ms.Model(data, formula, cuts=1, resolution=None)
    return with_draws(model, LOGS | (values or {}), draws)


@pytest.fixture(scope="module")
def fit():
    return mixed_start(100, 30)


def share_ill(fit, **asked):
    return fit.state_probabilities(0, states="1", **asked).to_numpy().ravel()


def test_the_shares_are_dirichlet_and_are_carried_forward(fit):
    ill = share_ill(fit)
    assert stats.kstest(ill, stats.beta(30, 70).cdf).pvalue > 0.01
    p = solve(ILLNESS_DEATH, 0, 3)[0]
    expected = np.outer(1 - ill, p[0]) + np.outer(ill, p[1])
    close(fit.state_probabilities(3)[0, :, :, 0], expected)
    close(fit.cumulative_incidence(3)[0, :, 0, 0], expected[:, 2])


def test_every_way_of_asking_has_the_same_shares(fit):
    ill = share_ill(fit)
    for asked in (
        {"bootstrap": True},
        {"covariates": {}},
        {"population": pd.DataFrame({"x": [1]})},
    ):
        close(share_ill(fit, **asked), ill, 1e-14)
    close(share_ill(fit, draws=20), ill[::100], 1e-14)
    assert abs(np.corrcoef(share_ill(fit, seed=1), ill)[0, 1]) < 0.1


@pytest.mark.parametrize("n", [100, 20_000])
def test_contrasts_between_populations_have_the_variance_of_their_samples(n):
    fit, variance = mixed_start(n, 0.3 * n), 0.3 * 0.7 / n
    everyone, even, odd = (share_ill(fit, population=p) for p in (None, {"x": 0}, {"x": 1}))
    assert everyone.mean() == pytest.approx(0.3, abs=0.1 * np.sqrt(variance))
    spreads = [everyone.std(), (even - odd).std(), (even - everyone).std()]
    np.testing.assert_allclose(spreads, np.sqrt(variance) * np.array([1, 2, 1]), rtol=0.08)


def test_weights_give_the_spread_of_a_weighted_share(fit):
    people = fit.data.stays.drop_duplicates("id")
    weight, ill = people["w"] / people["w"].sum(), people["from"] == "1"
    sandwich = np.sqrt(np.sum((weight * (ill - weight @ ill)) ** 2))
    for factor in (1, 1000):
        drawn = share_ill(fit, weights=factor * weight.to_numpy())
        assert drawn.std() == pytest.approx(sandwich, rel=0.07)


def test_with_a_bootstrap_states_and_covariates_are_resampled_together():
    fit = mixed_start(100, 30, formula="x", values={"beta_0->2": 2.0})
    people = fit.data.stays.drop_duplicates("id")
    each = first(fit.transition_probabilities(2, covariates=people, states="2"))[..., 0, 0]
    own = each[np.arange(100), people["from"].astype(int)]
    drawn = fit.cumulative_incidence(2, bootstrap=True)
    assert float(drawn.std()) == pytest.approx(own.std() / np.sqrt(101), rel=0.05)


def test_stated_shares_are_known(fit):
    p = solve(ILLNESS_DEATH, 0, 3)[0]
    stated = fit.state_probabilities(3, initial={0: 0.9, "1": 0.1}, draws=5)
    close(stated[0, :, :, 0], np.tile(0.9 * p[0] + 0.1 * p[1], (5, 1)))
    assert stated.attrs["initial"] == "0 0.9; 1 0.1"
    close(fit.cumulative_incidence(3, initial=1, draws=5), p[1, 2])


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ("well", 'no state "well"'),
        ([0.5, 0.5], "a state or shares by state"),
        ({0: 0.5, 1: 0.4}, "add up to 0.9"),
        ({0: 80, 1: 20}, "0 to 1"),
        ({0: np.nan}, "0 to 1"),
    ],
)
def test_wrong_shares_are_refused(fit, initial, message):
    with pytest.raises(ms.ArgumentError, match=message):
        fit.state_probabilities(1, initial=initial)


def test_the_spread_is_that_of_aalen_johansen(ventilation, ventilation_fit):
    times = [0, 1, 2, 4]
    ours = ventilation_fit.state_probabilities(times, states=["0", "1"], draws=1000)
    theirs = np.sqrt(classical.state_probabilities(ventilation, times).variance)
    ratio = ours.std(("chain", "draw")) / theirs
    assert 0.85 < ratio.min() <= ratio.max() < 1.1


@pytest.mark.parametrize("early", [1, 3])
def test_a_few_early_entrants_do_not_set_the_shares(early):
    entry = np.linspace(0, 2, 200)
    fit = mixed_start(200, early, entry=np.where(np.arange(200) < early, 0, entry))
    with pytest.warns(ms.BayesmsWarning, match=f"rest on {early} subject.*first 20.*initial="):
        ill = share_ill(fit)
    assert stats.kstest(ill, stats.beta(early, 20 - early).cdf).pvalue > 0.01
    fit.state_probabilities(1, initial="0", draws=2)
    fit.state_probabilities(2, start=1, draws=2)


def test_delayed_entry_in_one_state_has_certain_shares():
    close(share_ill(mixed_start(200, 0, draws=5, entry=np.linspace(0, 2, 200))), 0)


def test_the_shares_reach_the_random_effects_of_survivors():
    """Who is ill at time 2 began so, or else is frail. So the mix of the two matters."""
    people = pd.DataFrame({"centre": np.arange(100) % 5})
    initial = np.where(np.arange(100) < 30, "1", "0")
    data = ms.simulate(ILLNESS_DEATH, covariates=people, initial=initial, censoring=20, seed=1)
    model = ms.Model(data, cuts=1, resolution=None, random_effects={"centre": ["0->2", "1->2"]})
    fit = with_draws(model, LOGS, 3)
    z, weight = np.polynomial.hermite_e.hermegauss(40)
    well, ill = 0.3 + 0.2 * np.exp(z[:, None]), 0.15 * np.exp(z)
    falls_ill = weight @ (0.3 * (np.exp(-2 * ill) - np.exp(-2 * well)) / (well - ill)) / sum(weight)
    there = [
        weight * ((1 - s) * falls_ill + s * np.exp(-2 * ill)) for s in share_ill(fit, covariates={})
    ]
    found = fit.transition_probabilities(5, 2, covariates={})[0, :, 1, 1, 0]
    close(found, [np.average(np.exp(-3 * ill), weights=own) for own in there], 3e-5)
