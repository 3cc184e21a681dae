"""Averages over a population, with covariates set by `by=`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesms as ms
from tests.predict.known import ILLNESS_DEATH, Pickling, close, first, known_fit


def test_by_averages_each_subjects_own_prediction(ventilation_fit):
    stays = ventilation_fit.data.stays
    people = stays[(stays["entry"] == 0) & (stays["from"] == "1")]
    result = ventilation_fit.transition_probabilities(9, by={"sex": ["F", "M"]}, draws=4)
    assert result.dims == ("chain", "draw", "sex", "from_state", "to_state", "time")
    assert '380 subjects in "1" at time 0' in result.attrs["average_over"]
    each = ventilation_fit.transition_probabilities(9, covariates=people.assign(sex="M"), draws=4)
    close(result.sel(sex="M", from_state="1"), each.sel(from_state="1").mean("profile"), 1e-12)


def test_by_combines_with_profiles_in_the_right_order(ventilation_fit):
    table = pd.DataFrame({"age": [30, 80, 30]}, index=["x", "y", "z"])
    crossed = ventilation_fit.hazards([9, 2], covariates=table, by={"sex": ["M", "F"]}, draws=4)
    both = ventilation_fit.hazards([9, 2], by={"age": [30, 50, 80], "sex": ["M", "F"]}, draws=4)
    one = ventilation_fit.hazards([9, 2], covariates={"age": 80, "sex": "M"}, draws=4)
    close(crossed.sel(sex="M", profile="y"), one, 1e-12)
    close(both.sel(sex="M", age=80), one, 1e-12)


def test_weights_and_selections_also_set_the_initial_shares(ventilation_fit):
    people = ventilation_fit.data.stays.drop_duplicates("id")
    women = (people["sex"] == "F").to_numpy()
    asked = {"times": [0, 9], "by": {"sex": ["M"]}, "draws": 4}
    selected = ventilation_fit.state_probabilities(population={"sex": "F"}, **asked)
    close(selected, ventilation_fit.state_probabilities(weights=3.0 * women, **asked), 1e-12)
    by_age = ventilation_fit.state_probabilities(0, states="1", weights="age")
    close(by_age.mean(), np.average(people["from"] == "1", weights=people["age"]), 1e-3)


def test_the_bootstrap_has_the_spread_of_dirichlet_weights():
    fit = known_fit(ILLNESS_DEATH, {"0->1": 1.0}, draws=2000)
    x = fit.data.stays.drop_duplicates("id")["x"].to_numpy()
    each = np.exp(-(0.3 * np.exp(x) + 0.2))
    drawn = fit.state_probabilities(1, states="0", bootstrap=True)
    assert float(drawn.mean()) == pytest.approx(each.mean(), abs=1e-3)
    assert float(drawn.std()) == pytest.approx(each.std() / np.sqrt(len(x) + 1), rel=0.05)
    # Separate calls are paired, also with fewer draws, unless the seed differs.
    close(fit.state_probabilities(1, states="0", bootstrap=True, draws=10) - drawn, 0, 1e-14)
    assert (fit.state_probabilities(1, states="0", bootstrap=True, seed=5) != drawn).all()
    one, two = (fit.hazards(1, bootstrap=True, draws=draws) for draws in (1, 2))
    close(first(one), first(two))
    median = fit.first_passage_quantiles(states={"left": [1, 2]}, bootstrap=True, draws=4)
    at = median.values[0, :, 0].ravel()
    close(fit.state_probabilities(at, bootstrap=True, draws=4).values[0, :, 0].diagonal(), 0.5)


def test_an_executor_changes_nothing(ventilation_fit):
    asked = {"by": {"sex": ["F", "M"]}, "bootstrap": True, "draws": 160}
    alone, elsewhere = ventilation_fit.time_in_state(4, **asked), Pickling()
    xr.testing.assert_identical(
        ventilation_fit.time_in_state(4, executor=elsewhere, **asked), alone
    )
    assert len(elsewhere.sizes) > 4
    with ThreadPoolExecutor(3) as pool:
        xr.testing.assert_identical(ventilation_fit.time_in_state(4, executor=pool, **asked), alone)


def test_a_population_larger_than_a_block():
    fit, x = known_fit(ILLNESS_DEATH, {"0->1": 1.0}), np.linspace(0, 2, 9001)
    result = fit.state_probabilities(1, population=pd.DataFrame({"x": x}), weights=x)
    close(first(result)[0], np.average(np.exp(-0.3 * np.exp(x) - 0.2), weights=x))


def test_a_column_with_the_name_of_a_dimension():
    people = pd.DataFrame({"state": ["NY", "CA"] * 50})
    data = ms.simulate({"0->1": 0.3}, covariates=people, seed=1)
    prior = ms.Model(data, "state").sample_prior(seed=1, draws=5)
    result = prior.state_probabilities(1, by={"state": ["NY", "CA"]})
    assert result.dims == ("chain", "draw", "by_state", "state", "time")
    close(result.sel(by_state="CA"), prior.state_probabilities(1, covariates={"state": "CA"}))


@pytest.fixture(scope="module")
def shuffled():
    """A table whose ids are in no order, and a prior sample of a model of it."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"id": rng.permutation(60) + 101, "time": rng.exponential(size=60) + 1})
    table = table.assign(
        status=np.sign(np.arange(60) % 7),
        x=rng.normal(size=60),
        arm=np.arange(60) % 2,
        w=np.arange(60),
    )
    table["band"] = pd.cut(table["x"], [-9, 0, 9])
    model = ms.Model(ms.EventHistory.from_subjects(table), "x + C(arm) + band", cuts=1)
    return table, model.sample_prior(seed=1, draws=3)


@pytest.mark.parametrize("arms", [[0, 1], [1]])
def test_a_series_of_weights_goes_by_its_index(shuffled, arms):
    table, prior = shuffled
    chosen = table[table["arm"].isin(arms)]
    each = prior.hazards(1, covariates=chosen)
    expected = np.average(each, axis=2, weights=chosen["w"])
    for population in [{"arm": arms}] + [None] * (len(arms) == 2):
        for rows in (table, chosen, chosen[::-1]):
            weights = rows.set_index("id")["w"]
            close(prior.hazards(1, population=population, weights=weights), expected)
    close(prior.hazards(1, population=chosen, weights=table["w"][::-1]), expected)


def test_a_series_of_other_peoples_weights_is_refused(shuffled):
    table, prior = shuffled
    weights = table["w"].set_axis(table["id"] + 1000)
    for population in (None, {"arm": 1}, table):
        with pytest.raises(ms.DataError, match="index of weights="):
            prior.hazards(1, population=population, weights=weights)


def test_a_level_is_found_however_it_is_typed(shuffled):
    table, prior = shuffled
    bands = table["band"].cat.categories
    plain = prior.hazards(1, by={"arm": [0, 1], "band": bands, "x": [0.3]})
    assert len(np.unique(first(plain))) == 4
    for arms in (["0", "1"], [False, True], np.array([0.0, 1.0]), [" 0", "1.0"]):
        typed = {"arm": arms, "band": ["(-9,0]", "(0.0, 9.0]"], "x": np.float32([0.3])}
        close(prior.hazards(1, by=typed), plain, 1e-14)
    one = prior.hazards(1, covariates={"arm": "1", "band": "(0,9]", "x": 0.3})
    close(one, plain[:, :, 1, 1, 0])
