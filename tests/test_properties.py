"""Invariants of the whole way from a table to probabilities, on seeded random studies."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesms as ms
from bayesms.inference.backends.whitening import WhitenedPart
from bayesms.numerics.likelihoods.density import log_density
from tests.tiers import quick_first

PROFILE = {"x": 0.7, "arm": "b"}


def random_study(seed):
    """Recovery, two starting states, delayed entry and censoring; whole days for odd seeds."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(80):
        state, time = rng.integers(2), float(rng.integers(3))
        own = {"id": subject, "x": rng.normal(), "arm": rng.choice(["a", "b"])}
        while state < 2:
            length = np.ceil(rng.exponential(4)) if seed % 2 else rng.exponential(4)
            target = rng.choice([1 - state, 2, 3], p=[0.5, 0.4, 0.1])
            label = "cens" if target == 3 else str(target)
            rows.append(
                own | {"from": str(state), "to": label, "entry": time, "exit": time + length}
            )
            state, time = target, time + length
    return pd.DataFrame(rows)


def model_of(table):
    return ms.Model(ms.EventHistory.from_stays(table), "x + arm")


def densities(model):
    """The sampler's target at a fixed point, less its value at the mode. Draws follow from it."""
    spec, found = model._spec, []
    for transitions in spec.model.independent_parts():
        part = WhitenedPart(spec, transitions)
        away = part.mode + np.where(np.arange(part.size) < part.scales, 0.3, 0.0)
        found.append(log_density(away, part.buffer)[0] - log_density(part.mode, part.buffer)[0])
    return found


@pytest.fixture(scope="module", params=quick_first(range(4), 2))
def table(request):
    return random_study(request.param)


@pytest.fixture(scope="module")
def prior(table):
    """Prior draws reach far more extreme hazards than any posterior."""
    return model_of(table).sample_prior(seed=1, draws=200)


def test_rows_sum_to_one(prior):
    for whom in ({}, {"covariates": PROFILE}):
        course = prior.transition_probabilities([1, 2.5, 12], start=1, **whom)
        np.testing.assert_allclose(course.sum("to_state"), 1, atol=1e-12)
        assert course.min() >= 0
        np.testing.assert_allclose(course.sel(time=1)[0, 0], np.eye(3), atol=1e-14)


def test_chapman_kolmogorov(prior):
    def matrices(start, time):
        return prior.transition_probabilities([time], start=start, covariates=PROFILE).values[
            ..., 0
        ]

    np.testing.assert_allclose(
        matrices(0.5, 3.3) @ matrices(3.3, 11), matrices(0.5, 11), atol=1e-12
    )


def test_the_output_grid_does_not_matter(prior):
    coarse = prior.transition_probabilities([9, 4])
    fine = prior.transition_probabilities(np.arange(0, 12, 0.25))
    xr.testing.assert_allclose(coarse, fine.sel(time=[9, 4]), atol=1e-12, rtol=0)


def cut_in_two(table, rng):
    middle = table["entry"] + rng.uniform(0.05, 0.95, len(table)) * (table["exit"] - table["entry"])
    return pd.concat([table.assign(to="cens", exit=middle), table.assign(entry=middle)])


@pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning")
def test_row_order_and_a_stay_cut_in_two_leave_the_very_draws_unchanged(table):
    rng = np.random.default_rng(0)
    versions = table, table.sample(frac=1, random_state=0), cut_in_two(table, rng)
    fits = [
        model_of(version).fit(seed=1, draws=20, tune=40, chains=1, progress=False)
        for version in versions
    ]
    for other in fits[1:]:
        xr.testing.assert_equal(
            *(fit.transition_probabilities([5], start=2) for fit in (fits[0], other))
        )


@pytest.mark.parametrize("factor", [1 / 365.25, 86_400])
def test_the_unit_of_time_does_not_matter(table, prior, factor):
    model = model_of(table.assign(entry=table["entry"] * factor, exit=table["exit"] * factor))
    other = model.sample_prior(seed=1, draws=200).transition_probabilities([7 * factor])
    np.testing.assert_allclose(other, prior.transition_probabilities([7]), atol=1e-6)
    np.testing.assert_allclose(densities(model), densities(model_of(table)), atol=0.02)


def test_the_unit_of_time_does_not_matter_to_a_fit(ventilation, ventilation_fit):
    table = ventilation.stays.assign(entry=lambda t: t["entry"] / 7, exit=lambda t: t["exit"] / 7)
    weeks = ms.Model(ms.EventHistory.from_stays(table), "age + sex").fit(seed=2, progress=False)
    whom = {"covariates": {"age": 60, "sex": "M"}}
    ours = ms.summarize(weeks.transition_probabilities([1, 3], **whom))
    theirs = ms.summarize(ventilation_fit.transition_probabilities([7, 21], **whom))
    assert (
        np.abs(ours["mean"].values - theirs["mean"].values) <= 0.08 * theirs["sd"] + 1e-12
    ).all()


def test_reaching_beyond_the_data_warns_with_the_limit():
    prior = ms.Model(ms.datasets.load("abortion")).sample_prior(seed=1, draws=5)
    assert prior.transition_probabilities([10]).attrs["start"] == 4
    with pytest.warns(ms.ExtrapolationWarning, match="earliest entry, 4"):
        prior.transition_probabilities([10], start=0)
    with pytest.warns(ms.ExtrapolationWarning, match="last follow-up, 43"):
        prior.state_probabilities([50])
