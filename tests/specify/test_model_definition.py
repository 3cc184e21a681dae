"""Cuts, priors and the arguments of Model, before anything is sampled."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms import priors
from tests import reference
from tests.simulated import survival


@pytest.fixture(scope="module")
def one_exit():
    rng = np.random.default_rng(0)
    table = survival(rng.exponential(10, 200), age=rng.normal(60, 10, 200), arm=["a", "b"] * 100)
    return ms.EventHistory.from_stays(table)


def test_pieces_by_hand():
    table = survival(np.array([0.1 + 0.2, 2, 5, 9]), follow_up=8, entry=np.array([0, 1, 0, 4]))
    model = ms.Model(ms.EventHistory.from_stays(table), cuts=[0.3, 2, 20], resolution=None)
    assert model.pieces["events"].tolist() == [1, 1, 1, 0]  # on a cut: the piece on its left
    np.testing.assert_allclose(model.pieces["exposure"], [0.6, 2.7, 7, 0])


def test_a_number_of_pieces_shares_the_events_equally(one_exit):
    assert ms.Model(one_exit, cuts=4).pieces["events"].tolist() == [50] * 4
    assert len(ms.Model(one_exit, cuts=1).pieces) == 1


def test_default_cuts_lie_on_the_grid_and_within_follow_up():
    pieces = ms.Model(ms.datasets.load("abortion")).pieces
    cuts = pieces["right"][np.isfinite(pieces["right"])]
    assert (cuts == np.round(cuts)).all()
    assert (pieces["exposure"] > 0).all()


@pytest.mark.parametrize("shape", [0.6, 2.0])
@pytest.mark.parametrize("size", [4000, 60_000, 300_000])
def test_the_bias_of_the_default_steps_stays_within_a_standard_error(size, shape):
    """Times at a Weibull's exact quantiles have no noise, so any error is that of the steps."""
    times = (-np.log1p(-(np.arange(size) + 0.5) / size)) ** (1 / shape)
    pieces = ms.Model(ms.EventHistory.from_stays(survival(times, 1.5))).pieces
    at = np.quantile(times[times < 1.5], np.linspace(0.02, 0.98, 200))[:, None]
    within = np.clip(np.minimum(at, pieces["right"].values) - pieces["left"].values, 0, None)
    rate = (pieces["events"] / pieces["exposure"]).to_numpy()
    se = np.sqrt(within**2 @ (rate / pieces["exposure"].to_numpy()))
    bias = (within @ rate - at[:, 0] ** shape) / se
    assert np.abs(bias).max() < 1
    assert np.sqrt(np.mean(bias**2)) < 0.25


def test_printing_shows_every_cut_and_prior(ventilation):
    chosen = {"age": priors.HazardRatio(0.5, 2), "0->1": {"step_size": priors.HalfNormal(0.1)}}
    text = repr(ms.Model(ventilation, "age + sex", cuts={"0->1": [3, 7.5]}, priors=chosen))
    assert "cuts: 3, 7.5" in text
    assert text.count("hazard ratio per unit 0.5 to 2") == 4
    assert text.count("sex[M]: log hazard ratio ~ Normal(0, 2.5)") == 4
    assert (text.count("HalfNormal(0.1)"), text.count("HalfNormal(0.5)")) == (1, 3)


def quantiles(draws):
    return np.quantile(draws, [0.025, 0.975])


def test_priors_mean_what_they_say(one_exit):
    chosen = {
        "age": priors.HazardRatio(1, 3, per=10),
        "coefficients": priors.HazardRatio(0.5, 2, prob=0.5),
        "level": priors.MedianStay(5, 20),
    }
    prior = ms.Model(one_exit, "age + arm", cuts=1, priors=chosen).sample_prior(
        seed=1, draws=40_000
    )
    ratios = prior.hazard_ratios()
    np.testing.assert_allclose(quantiles(ratios.sel(term="age") ** 10), [1, 3], rtol=0.02)
    quartiles = np.quantile(ratios.sel(term="arm[b]"), [0.25, 0.75])
    np.testing.assert_allclose(quartiles, [0.5, 2], rtol=0.03)
    median_stay = np.log(2) / np.exp(prior.idata["prior"]["log_hazard_0->1"])
    np.testing.assert_allclose(quantiles(median_stay), [5, 20], rtol=0.02)


def test_a_median_stay_is_shared_among_the_ways_out():
    data = ms.datasets.load("fourD")
    model = ms.Model(data, cuts=1, priors={"level": priors.MedianStay(1.999, 2.001)})
    staying = model.sample_prior(seed=1, draws=10).state_probabilities([2]).isel(state=0)
    np.testing.assert_allclose(staying, 0.5, atol=1e-3)


def test_the_walk_keeps_its_meaning_on_a_finer_grid(one_exit):
    def variance_across(pieces):
        prior = ms.Model(one_exit, cuts=pieces).sample_prior(seed=1, draws=20_000).idata["prior"]
        walk = prior["log_hazard_0->1"].values[0]
        # On both grids, pieces have their middles at 15% and at 85% of the events.
        return (walk[:, int(0.85 * pieces)] - walk[:, int(0.15 * pieces)]).var()

    assert variance_across(30) == pytest.approx(variance_across(10), rel=0.12)  # not threefold


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "agee"}, 'Did you mean "age"'),
        ({"formula": {"0->3": "age"}}, "do not have"),
        ({"cuts": 0}, "from 1 to 500"),
        ({"cuts": 10**9}, "from 1 to 500"),
        ({"cuts": 2.5}, "whole number of pieces"),
        ({"cuts": [5, 3]}, "increasing"),
        ({"cuts": [0, 3]}, "inner cuts"),
        ({"baseline": "randomwalk"}, 'Did you mean "random_walk"'),
        ({"resolution": "days"}, "resolution="),
        ({"resolution": -1}, "resolution="),
        ({"priors": priors.Normal(0, 1)}, "takes a dict"),
        ({"priors": {"levl": priors.Normal(0, 1)}}, 'Did you mean "level"'),
        ({"priors": {"level": priors.HazardRatio(1, 2)}}, "priors.MedianStay"),
        ({"priors": {"group_sd": priors.HalfNormal(1)}}, "no such parameter"),
        ({"formula": {"0->1": "age"}, "priors": {"0->2": {"age": priors.Flat()}}}, "0->2 has no"),
        ({"formula": "age", "shared": "sex"}, "no term"),
        ({"formula": "age", "shared": {"age": "0->1"}}, "at least two"),
        ({"formula": "age", "shared": "age", "time_varying": "age"}, "only one of these"),
        ({"formula": "age", "pooled": "age", "priors": {"age": priors.Horseshoe()}}, "Horseshoe"),
        ({"proportional": {"1->2": "0->2", "0->2": "0->1"}}, "no baseline of its own"),
        ({"proportional": {"1->2": "0->2"}, "clock": {"1->2": "reset"}}, "same clock"),
        ({"random_effects": "hospital"}, "not a covariate"),
        ({"formula": "sex", "random_effects": "sex"}, "Keep one"),
        ({"effect_cuts": 3}, "Add time_varying="),
        ({"clock": "backward"}, "reset"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(ventilation, options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model(ventilation, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: priors.Normal(0, 0),
        lambda: priors.Normal(0, 1, per="year"),
        lambda: priors.HazardRatio(2, 0.5),
        lambda: priors.MedianStay(1, 2, prob=95),
        lambda: priors.HalfNormal(np.nan),
    ],
)
def test_an_impossible_prior_is_refused(make):
    with pytest.raises(ms.ModelError, match="not a valid prior"):
        make()


def test_a_reset_clock_needs_the_true_start_of_a_stay():
    table = reference.stays("abortion")
    with pytest.raises(ms.ModelError, match="began="):
        ms.Model(ms.EventHistory.from_stays(table), clock="reset")
    known = ms.EventHistory.from_stays(table.assign(since=2), began="since")
    pieces = ms.Model(known, clock="reset", cuts=[8], resolution=None).pieces
    forward = ms.Model(known, cuts=[10], resolution=None).pieces
    pd.testing.assert_frame_equal(pieces[["events", "exposure"]], forward[["events", "exposure"]])


def test_what_rests_on_the_prior_is_named_and_still_fits():
    table = reference.stays("fourD").iloc[:150]
    table["rare"] = np.where((table["to"] != "2") & (table["id"] % 5 == 0), "yes", "no")
    declared = ["0->1", "0->2", "0->3", "3->2"]
    data = ms.EventHistory.from_stays(table, transitions=declared)
    with pytest.warns(ms.BayesmsWarning) as caught:
        model = ms.Model(data, "rare")
    text = " ".join(str(warning.message) for warning in caught)
    assert '0->2 has no events where rare is "yes"' in text
    assert "0->3 has no events." in text
    assert "Nobody is at risk of 3->2" in text
    fit = model.fit(seed=1, progress=False)
    untouched = np.log(fit.hazard_ratios().sel(transition="3->2"))
    assert float(untouched.std()) == pytest.approx(2.5, rel=0.1)
    assert np.isfinite(fit.transition_probabilities([1], draws=40)).all()


def test_a_later_states_formula_covers_those_who_never_reach_it():
    table = reference.stays("sir.cont")
    table.loc[~table["id"].isin(table.loc[table["from"] == "1", "id"]), "age"] += 100
    model = ms.Model(ms.EventHistory.from_stays(table), {"1->2": "bs(age, df=3)"})
    course = model.sample_prior(seed=1, draws=5).state_probabilities([5])
    np.testing.assert_allclose(course.sum("state"), 1)


def test_a_piece_without_exposure_is_filled_in_by_its_neighbours():
    rng = np.random.default_rng(4)
    early, late = rng.exponential(1, 300), 3 + rng.exponential(1, 300)
    table = survival(np.append(early, late), np.repeat([2, 5], 300), np.repeat([0.0, 3.0], 300))
    model = ms.Model(ms.EventHistory.from_stays(table), cuts=[1, 2, 3, 4])
    assert model.pieces["exposure"].iloc[2] == 0
    unseen = model.fit(seed=1, progress=False).hazards([2.5])
    assert float(unseen.median()) == pytest.approx(1, rel=0.2)
