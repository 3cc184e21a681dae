"""Averages over random effects, new groups, and tables that almost name a group."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from tests.predict.known import close, first, with_draws

TIMES = np.geomspace(1e-4, 15, 25)
Z = np.linspace(-9, 9, 2001)
DENSITY = np.exp(-(Z**2) / 2)


def study(hazards, columns):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({name: rng.integers(5, size=300) for name in columns})
    return ms.simulate(hazards, covariates=people, censoring=20, seed=1)


def survival(rate, sd):
    return np.average(np.exp(-rate * np.exp(sd * Z) * TIMES[:, None]), 1, DENSITY)


def with_effects(sds):
    columns = list("abcdef"[: len(sds)])
    model = ms.Model(study({"0->1": 0.1}, columns), cuts=1, random_effects=columns)
    scales = {f"group_sd_{name}_0->1": sd for name, sd in zip(columns, sds, strict=True)}
    return with_draws(model, scales | {"log_hazard_0->1": np.log(0.1)})


@pytest.mark.parametrize(
    "sds",
    [[1.8], [3], [8], [1.3, 1.3], [4, 0.2], [1, 1, 1], [3, 0.3, 0.1], [3, 3, 3]]
    + [[sd] * count for sd, count in [(0.2, 4), (0.74, 4), (1, 4), (0.6, 6)]]
    + [pytest.param([2] * 5, marks=pytest.mark.filterwarnings("ignore:.*off by about 0.002"))],
)
def test_effects_of_any_size_add_up_to_one_normal_effect(sds):
    fit, total = with_effects(sds), np.linalg.norm(sds)
    found = first(fit.transition_probabilities(TIMES, covariates={}))[0, 0]
    close(found, survival(0.1, total), 1e-3 if sum(sd > 0.5 for sd in sds) < 3 else 2e-3)
    mean = first(fit.hazards(1, covariates={}))
    np.testing.assert_allclose(mean, 0.1 * np.exp(total**2 / 2))


def test_an_average_that_the_nodes_miss_says_by_how_much():
    fit = with_effects([4] * 4)
    with pytest.warns(ms.BayesmsWarning, match="off by about 0.004"):
        found = first(fit.transition_probabilities(TIMES, covariates={}))[0, 0]
    assert 0.002 < np.abs(found - survival(0.1, 8)).max() < 0.006


def test_competing_risks_each_have_their_own_effect():
    rates, sds = {"0->1": 0.1, "0->2": 0.05, "0->3": 0.2}, [2.5, 0.3, 1.0]
    model = ms.Model(study(rates, ["a"]), cuts=1, random_effects="a")
    values = {f"log_hazard_{name}": np.log(rate) for name, rate in rates.items()}
    values |= {f"group_sd_a_{name}": sd for name, sd in zip(rates, sds, strict=True)}
    fit = with_draws(model, values)
    expected = np.prod([*map(survival, rates.values(), sds)], axis=0)
    close(first(fit.state_probabilities(TIMES, covariates={}))[0], expected, 1e-3)
    means = np.array([*rates.values()]) * np.exp(np.square(sds) / 2)
    close(first(fit.cumulative_hazards(2, covariates={}))[:, 0], 2 * means)


@pytest.fixture(scope="module")
def model():
    data = study({"0->1": 0.1}, ["hospital", "hospice"])
    return ms.Model(data, cuts=1, random_effects="hospital")


@pytest.mark.parametrize("seed", [0, 1])
def test_a_new_group_is_independent_of_the_other_draws(model, seed):
    prior = model.sample_prior(seed=seed, draws=4000)
    own, new = (
        np.log(prior.hazards(1, covariates={"hospital": group})).to_numpy().ravel()
        for group in (0, ms.NewGroup())
    )
    draws = prior.idata["prior"]
    level = own - draws["random_hospital_0->1"][0, :, 0].to_numpy()
    standard = (new - level) / draws["group_sd_hospital_0->1"][0].to_numpy()
    assert standard.std() == pytest.approx(1, rel=0.05)
    assert abs(np.corrcoef(standard, level)[0, 1]) < 0.06


@pytest.mark.parametrize("name", ["hospitl", "Hospital", "hospital ", "hosp", "hospital_id"])
def test_a_column_that_almost_names_the_groups_is_pointed_out(model, name):
    prior, table = model.sample_prior(seed=1, draws=2), pd.DataFrame({name: [0, 1]})
    for ask in (
        lambda: prior.hazards(1, covariates=table),
        lambda: prior.hazards(1, covariates=table.set_index(name)),
        lambda: prior.state_probabilities(1, population=table),
        lambda: prior.simulate(covariates=table, seed=1),
    ):
        with pytest.warns(ms.BayesmsWarning, match=f'no column "hospital".*"{name}"'):
            ask()


def test_other_columns_of_a_table_are_left_in_peace(model):
    prior = model.sample_prior(seed=1, draws=2)
    table = pd.DataFrame({"hospice": [0], "name": ["A"], "height": [170], "id": [1]})
    close(prior.hazards(1, covariates=table)[:, :, 0], prior.hazards(1, covariates={}))
    prior.hazards(1, covariates=pd.DataFrame({"hospital": [0], "hospital_name": ["A"]}))
    prior.hazards(1, covariates=pd.DataFrame({"hospital_name": ["A"]}), by={"hospital": [0]})
