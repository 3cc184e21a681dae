"""Averages over many profiles, against the same averages with everyone in every draw."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms.predict.engines import large_cohort
from tests.predict.known import with_draws
from tests.tiers import quick_first

DRAWS, SIZE = 30, 5400
OVER_DRAWS = ("chain", "draw")


@pytest.fixture(scope="module")
def registry():
    """Strong, skewed effects, and a posterior as narrow as a million subjects would give."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(size=SIZE), "y": rng.exponential(size=SIZE)})
    people = people.assign(z=rng.integers(2, size=SIZE), weight=rng.lognormal(size=SIZE))
    hazards = {"0->1": 0.2, "0->2": 0.1, "1->2": 0.3}
    data = ms.simulate(hazards, covariates=people, censoring=12, seed=0)
    values = {}
    for name, rate in hazards.items():
        values[f"log_hazard_{name}"] = rng.normal(np.log(rate), 0.003, (DRAWS, 2))
        values[f"beta_{name}"] = rng.normal(rng.normal(0, 0.6, 3), 0.003, (DRAWS, 3))
    return with_draws(ms.Model(data, "x + y + z", cuts=2), values, DRAWS)


def exactly(ask):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large_cohort, "MOST_PROFILES", np.inf)
        return ask()


QUESTIONS = {
    "probabilities": lambda fit: fit.transition_probabilities([8, 0, 1]),
    "weighted": lambda fit: fit.state_probabilities([3], weights="weight"),
    "contrast": lambda fit: fit.state_probabilities([3], by={"z": [0, 1]}).diff("z"),
    "time": lambda fit: fit.time_in_state(10, discount=0.03),
    "counts": lambda fit: fit.expected_transitions(5, scale={"0->1": 2}),
    "median": lambda fit: fit.first_passage_quantiles(0.5, states=["2"]),
    "extra stay": lambda fit: fit.extra_length_of_stay(10),
    "moving start": lambda fit: fit.dynamic_probabilities([0, 0.1], window=2),
    "hazards": lambda fit: fit.cumulative_hazards([1, 9]),
    "ratio": lambda fit: fit.attributable_mortality([4]),
}


@pytest.mark.parametrize("name", quick_first(QUESTIONS, 3))
def test_the_error_is_small_beside_the_posterior_sd_and_is_stated(registry, name):
    exact, quick = exactly(lambda: QUESTIONS[name](registry)), QUESTIONS[name](registry)
    error = np.sqrt(((quick - exact) ** 2).mean(OVER_DRAWS))
    assert (error <= 0.1 * exact.std(OVER_DRAWS) + 1e-12).all()
    assert error.max() > 1e-10
    if name != "contrast":
        assert "computed for a sample" in quick.attrs["average_over"]
        assert "sample" not in exact.attrs["average_over"]
    if name not in ("contrast", "median"):
        assert error.max() < 3 * quick.attrs["simulation_error"] < exact.std(OVER_DRAWS).max()


def test_a_sample_that_is_too_small_grows(registry, monkeypatch):
    exact = exactly(lambda: registry.state_probabilities([3]))
    monkeypatch.setattr(large_cohort, "_FIRST_SAMPLE", 2)
    error = registry.state_probabilities([3]) - exact
    assert (error.std(OVER_DRAWS) < 0.2 * exact.std(OVER_DRAWS)).all()


@pytest.mark.parametrize("large", [64, 1300], ids=["outgrown", "kept"])
def test_a_large_sample_may_stand_between_the_small_one_and_everyone(registry, monkeypatch, large):
    exact, direct = exactly(lambda: registry.time_in_state(9)), registry.time_in_state(9)
    monkeypatch.setattr(large_cohort, "_LARGE_SAMPLE", large)
    monkeypatch.setattr(large_cohort, "_LARGER", 2)
    relayed = registry.time_in_state(9)
    error = np.sqrt(((relayed - exact) ** 2).mean(OVER_DRAWS))
    assert (error <= 0.1 * exact.std(OVER_DRAWS) + 1e-12).all()
    assert relayed.equals(direct) == (large == 64)


@pytest.mark.thorough
def test_probabilities_stay_probabilities_on_any_executor(registry):
    ask = {"times": [0, 1e-6, 5, 12], "scale": {"0->1": 300}}
    result = registry.transition_probabilities(**ask)
    assert result.min() >= 0
    np.testing.assert_allclose(result.sum("to_state"), 1, atol=1e-12)
    with ThreadPoolExecutor(3) as pool:
        assert registry.transition_probabilities(**ask, executor=pool).identical(result)


@pytest.mark.parametrize("asked", [{"bootstrap": True}, {"draws": 10}])
def test_a_bootstrap_or_a_few_draws_are_exact(registry, asked):
    result = registry.state_probabilities([3], **asked)
    assert result.identical(exactly(lambda: registry.state_probabilities([3], **asked)))
