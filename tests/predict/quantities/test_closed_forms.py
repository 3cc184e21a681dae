"""With constant hazards every quantity has a formula."""

import numpy as np
import pytest

from tests.predict.known import HOSPITAL, ILLNESS_DEATH, close, first, known_fit

A, B, C = ILLNESS_DEATH.values()
T = np.array([0.0, 0.5, 3.0, 12.0])


@pytest.fixture(scope="module")
def fit():
    return known_fit(ILLNESS_DEATH)


def well(t):
    return np.exp(-(A + B) * t)


def ill(t):
    return A * (np.exp(-C * t) - well(t)) / (A + B - C)


def area(rate, t):
    return -np.expm1(-rate * t) / rate


def test_hazards(fit):
    close(first(fit.hazards(T)), np.outer([A, B, C], np.ones(4)))
    close(first(fit.cumulative_hazards(T + 1, 1)), np.outer([A, B, C], T))


def test_probabilities(fit):
    p = fit.transition_probabilities(T + 2, 2)
    assert p.dims == ("chain", "draw", "from_state", "to_state", "time")
    close(first(p)[0], [well(T), ill(T), 1 - well(T) - ill(T)])
    close(first(p)[1:, 2], [-np.expm1(-C * T), np.ones(4)])
    sets = fit.state_probabilities(T, states={"alive": [0, "1"], "well": 0})
    assert sets.state.values.tolist() == ["alive", "well"]
    close(first(sets), [well(T) + ill(T), well(T)])


def test_cumulative_incidence():
    incidence = known_fit({"0->1": A, "0->2": B}).cumulative_incidence(T)
    assert incidence.state.values.tolist() == ["1", "2"]
    close(first(incidence), np.outer([A, B], area(A + B, T)))


@pytest.mark.parametrize("discount", [0.0, 0.07])
def test_times_values_and_counts(fit, discount):
    in_well = area(A + B + discount, 9)
    in_ill = A * (area(C + discount, 9) - in_well) / (A + B - C)
    spent = fit.time_in_state(10, 1, discount=discount)
    assert spent.dims == ("chain", "draw", "from_state", "state")
    close(first(spent)[0, :2], [in_well, in_ill])
    close(spent.sum("state"), area(discount, 9) if discount else 9)
    value = fit.time_in_state(10, 1, values={0: 0.9, 1: -0.5}, discount=discount)
    close(first(value), [0.9 * in_well - 0.5 * in_ill, -0.5 * area(C + discount, 9), 0])
    counts = fit.expected_transitions(10, 1, discount=discount)
    close(first(counts)[0], [A * in_well, B * in_well, C * in_ill])


def test_first_passage(fit):
    ever = first(fit.first_passage_probabilities(T, states=["0", "1"]))
    close(ever[0], [np.ones(4), A * area(A + B, T)])
    close(ever[1], [np.zeros(4), np.ones(4)])
    levels = np.array([0.01, 0.5, 0.7])
    states = {"ill": "1", "either": ["1", "2"], "dead": "2"}
    times = first(fit.first_passage_quantiles(levels, 1, states=states))
    # Only 60% ever fall ill.
    close(times[0, 0], [*(1 - np.log1p(-levels[:2] * (A + B) / A) / (A + B)), np.inf])
    close(times[0, 1], 1 - np.log1p(-levels) / (A + B))
    close(times[1], [np.ones(3), np.ones(3), 1 - np.log1p(-levels) / C])
    assert np.isinf(first(fit.first_passage_quantiles(0.5, horizon=1, states="2"))[0]).all()


@pytest.mark.parametrize("factor", [1e3, 1e9])
def test_quantiles_of_very_short_stays(fit, factor):
    median = first(fit.first_passage_quantiles(states="2", scale={"1->2": factor}))[1]
    np.testing.assert_allclose(median, np.log(2) / (C * factor), rtol=1e-9)


def test_dynamic_prediction(fit):
    moving = fit.dynamic_probabilities([0, 2, 5], window=3)
    assert moving.dims[2:] == ("from_state", "to_state", "start")
    close(first(moving)[0, 1], ill(3))
    close(first(fit.dynamic_probabilities([0, 2, 5], horizon=5))[0, 1], ill(np.array([5, 3, 0])))


def test_what_if(fit):
    halved = fit.state_probabilities(T, scale={"0 -> 1": 0.5})
    close(first(halved)[0], np.exp(-(A / 2 + B) * T))
    assert halved.attrs["what_if"] == "0->1 times 0.5"
    close(first(fit.state_probabilities(T, remove="1"))[2], -np.expm1(-B * T))
    close(first(fit.state_probabilities(T, remove="2"))[1], -np.expm1(-A * T))
    close(first(fit.state_probabilities(T, remove=["1->2"]))[1], A * area(A + B, T))


def test_extra_stay(fit):
    out, horizon, end = A + B, 8.0, fit.data.end
    left = horizon - T[:3]
    difference = (1 - A / (out - C)) * (area(C, left) - area(out, left))
    close(first(fit.extra_length_of_stay(horizon, times=T[:3])), difference)
    # The integral of exp(-out s) times that difference.
    with_c = (area(out, horizon) - np.exp(-C * horizon) * area(out - C, horizon)) / C
    with_out = (area(out, horizon) - horizon * well(horizon)) / out
    total = out * (1 - A / (out - C)) * (with_c - with_out)
    given_leaving = total / (1 - well(end))
    close(first(fit.extra_length_of_stay(horizon)), [total, given_leaving, given_leaving])


def test_attributable_risk():
    fit, t = known_fit(HOSPITAL), T[1:]
    exposed, direct = 0.05 * area(0.19, t), 0.02 * area(0.19, t)
    after = 0.03 * 0.05 * (area(0.09, t) - area(0.19, t)) / (0.19 - 0.09)
    risk_without = direct / (1 - exposed)
    close(first(fit.attributable_mortality(t).sel(state="3")), after / exposed - risk_without)
    close(first(fit.attributable_fraction(t).sel(state="3")), 1 - risk_without / (direct + after))
    assert fit.attributable_fraction(0).isnull().all()
