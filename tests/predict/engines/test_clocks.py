"""Whose time in the state a prediction uses, and times that differ by a rounding error."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from tests.predict.known import HOSPITAL, Pickling, close, first, known_fit, with_draws

SPENT = np.linspace(0, 2.5, 40)
X = np.arange(40) % 2
RISK = np.exp(0.7 * (X - 0.5))


def rate(duration):
    return np.where(duration <= 2, 0.05, 0.6)


def cumulative(duration):
    return 0.05 * np.minimum(duration, 2) + 0.6 * np.maximum(duration - 2, 0)


def prevalent(hazards, state):
    """Everyone is seen from time 3, after their own time in `state`. It is left for "2"."""
    design = {"initial": state, "entry": 3, "spent": SPENT, "censoring": 12, "seed": 1}
    data = ms.simulate(hazards, covariates=pd.DataFrame({"x": X}), **design)
    name = f"{state}->2"
    options = {"cuts": {name: [2], "*": 1}, "clock": {name: "reset"}}
    model = ms.Model(data, {name: "x"}, resolution=None, **options)
    centre = next(h.centre[0] for h in model._spec.hazards if h.name == name)
    levels = np.log([0.05, 0.6]) + 0.7 * (centre - 0.5)
    return with_draws(model, {f"log_hazard_{name}": levels, f"beta_{name}": 0.7})


@pytest.fixture(scope="module")
def fit():
    return prevalent({"0->2": 0.3}, "0")


def test_an_average_keeps_each_subjects_own_clock(fit):
    elapsed = np.array([1.5, 0, 4, 0.3])[:, None]
    areas = RISK * (cumulative(SPENT + elapsed) - cumulative(SPENT))
    times = 3 + elapsed[:, 0]
    close(first(fit.hazards(times))[0], np.mean(RISK * rate(SPENT + elapsed), axis=1))
    close(first(fit.cumulative_hazards(times))[0], areas.mean(axis=1))
    close(first(fit.cumulative_hazards(times, weights="x"))[0], areas[:, X == 1].mean(axis=1))
    p = fit.transition_probabilities(times)
    close(first(p)[0, 0], np.exp(-areas).mean(axis=1), 2e-3)
    assert p.attrs["spent"] == "own"
    assert p.identical(fit.transition_probabilities(times, executor=Pickling()))


def test_a_given_time_spent_holds_for_everyone(fit):
    found = fit.cumulative_hazards(6, spent=1)
    close(first(found), RISK.mean() * (cumulative(4) - cumulative(1)))
    assert found.attrs["spent"] == 1


@pytest.mark.parametrize("name", ["hazards", "transition_probabilities"])
def test_a_profile_that_describes_nobody_asks_for_the_time_spent(fit, name):
    with pytest.warns(ms.BayesmsWarning, match="give spent=2"):
        getattr(fit, name)(6, 5, covariates={"x": 1})
    with pytest.raises(ms.ArgumentError, match="give a number"):
        getattr(fit, name)(6, covariates={"x": 1}, spent="own")


def test_from_a_state_that_is_entered_later_only_the_cohort_keeps_its_clocks():
    with pytest.warns(ms.BayesmsWarning, match="Nobody is at risk of 0->1"):
        fit = prevalent({"0->1": 0.1, "1->2": 0.3}, "1")
    there = fit.data.stays["exit"].to_numpy() > 4
    own = np.exp(-RISK * (cumulative(SPENT + 2) - cumulative(SPENT + 1)))[there].mean()
    close(first(fit.state_probabilities(5, 4))[1], own, 2e-3)
    close(first(fit.transition_probabilities(5, 4, spent="own"))[1, 1], own, 2e-3)
    close(first(fit.transition_probabilities(5, 4))[1, 1], np.exp(-0.05 * RISK[there]).mean(), 2e-3)
    with pytest.warns(ms.BayesmsWarning, match="had been in it for up to.*spent="):
        fit.state_probabilities(5, 4, covariates={"x": 1})


@pytest.mark.parametrize("options", [{"clock": "both"}, {"entry_time": "0->2"}])
def test_own_clocks_beside_the_studys_clock(fit, options):
    fit = ms.Model(fit.data, "x", cuts=3, **options).sample_prior(seed=1, draws=2)
    people = fit.data.stays.drop_duplicates("id")
    each = [
        first(fit.cumulative_hazards([4, 9], covariates={"x": x}, spent=spent))
        for x, spent in zip(people["x"], SPENT, strict=True)
    ]
    np.testing.assert_allclose(first(fit.cumulative_hazards([4, 9])), np.mean(each, axis=0))


@pytest.fixture(scope="module")
def tenths():
    """Entries, exits and cuts at tenths, and a mix of states that changes at 0.3."""
    n = np.arange(120)
    table = {"id": n, "from": np.where(n < 60, "0", "1"), "to": np.where(n % 2, "2", "cens")}
    table |= {"entry": np.where(n < 60, 0, 0.3), "exit": np.where(n < 30, 0.3, 0.7), "x": n % 3}
    data = ms.EventHistory.from_stays(pd.DataFrame(table))
    return ms.Model(data, "x", cuts=[0.3, 0.6], resolution=None).sample_prior(seed=1, draws=3)


@pytest.mark.parametrize("blur", [1 + 2e-16, 1 - 2e-16, np.float32(1)])
def test_times_that_differ_by_a_rounding_error_are_one(tenths, blur):
    times = np.array([0.3, 0.6, 0.7])
    off = times.astype(np.asarray(blur).dtype) * blur
    assert (off.astype(float) != times).all()
    for name in ("hazards", "cumulative_hazards", "state_probabilities", "time_in_state"):
        ask = getattr(tenths, name)
        close(ask(off, 0.3), ask(times, 0.3), 1e-12)
        close(ask(times, off[0]), ask(times, 0.3), 1e-12)
    moving = tenths.dynamic_probabilities
    close(moving(off[:2], horizon=0.6), moving(times[:2], horizon=0.6), 1e-12)
    trajectory = {"x": ms.Trajectory({0.1 * 3: 1})}
    close(
        tenths.hazards(0.6, 0.3, covariates=trajectory),
        tenths.hazards(0.6, 0.3, covariates={"x": 1}),
    )


def test_a_time_that_is_really_earlier_is_refused(tenths):
    with pytest.raises(ms.ArgumentError, match="before the start"):
        tenths.state_probabilities(0.3 - 1e-7, 0.3)


def test_the_extra_stay_at_its_horizon_is_nothing():
    close(known_fit(HOSPITAL).extra_length_of_stay(0.3, times=[0.1 * 3]), 0)
