"""The recursion on a grid against quadrature and the forward equations, and when it gives way."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

from bayesms.predict.engines.microsimulation import Microsimulation
from tests.predict.known import ILLNESS_DEATH, RECOVERY, Pickling, close, first, known_fit, solve

RESET = ILLNESS_DEATH | {"1->2": {0: 0.9, 0.7: 0.05, 2: 0.6}}
EFFECTS = {"0->1": 0.4, "1->2": -0.5}


@pytest.fixture
def no_paths(monkeypatch):
    monkeypatch.setattr(Microsimulation, "solve", lambda *_: pytest.fail("paths were simulated"))


def still_ill(spent, x):
    total = 0.9 * min(spent, 0.7) + 0.05 * np.clip(spent - 0.7, 0, 1.3) + 0.6 * max(spent - 2, 0)
    return np.exp(-total * np.exp(-0.5 * x))


def ill_at(time, x):
    onset = 0.3 * np.exp(0.4 * x)

    def path(u):
        return onset * np.exp(-(onset + 0.2) * u) * still_ill(time - u, x)

    return quad(path, 0, time, points=[max(time - 2, 0), max(time - 0.7, 0)])[0]


def test_a_reset_clock_for_profiles_and_their_average(no_paths):
    fit = known_fit(RESET, EFFECTS, clock={"1->2": "reset"})
    expected = np.array([[ill_at(time, x) for time in (1, 6)] for x in (0, 1, 2)])
    each = fit.state_probabilities([1, 6], covariates=pd.DataFrame({"x": [0, 1, 2]}))
    mean = fit.state_probabilities([1, 6])
    for result, truth in ((each, expected), (mean, [0.25, 0.5, 0.25] @ expected)):
        assert 0 < result.attrs["simulation_error"] <= 5e-5
        close(first(result.sel(state="1")), truth, 2 * 5e-5)
        close(result.sum("state"), 1, 1e-12)


def test_a_cycle_with_discounted_times_and_counts(no_paths):
    """With a constant hazard on it, the other clock changes nothing."""
    hazards = RECOVERY | {"1->0": 0.5}
    fit = known_fit(hazards, clock={"1->0": "reset"})
    p, spent, moves = solve(hazards, 1, 8, discount=0.1)
    close(first(fit.transition_probabilities(8, 1))[..., 0], p, 1e-4)
    close(first(fit.time_in_state(8, 1, discount=0.1)), spent, 7e-4)
    counts = first(fit.expected_transitions(8, 1, discount=0.1))
    close(counts, moves[:, [0, 0, 1, 1], [1, 2, 0, 2]], 2e-4)


def test_the_error_is_below_a_fifth_of_the_posterior_sd_on_any_executor(no_paths):
    same = {"effects": EFFECTS, "draws": 60, "spread": 0.05}
    exact = known_fit(ILLNESS_DEATH, **same).state_probabilities([0.5, 9])
    fit = known_fit(ILLNESS_DEATH, clock={"1->2": "reset"}, **same)
    ours = fit.state_probabilities([0.5, 9])
    assert (abs(ours - exact).max("draw") < 0.2 * exact.std("draw")).all()
    assert float(abs(ours - exact).max()) < 2 * ours.attrs["simulation_error"]
    close(fit.state_probabilities([0.5, 9], executor=Pickling()), ours, 0)


def test_stays_far_shorter_than_any_cell_are_left_to_paths():
    """Every grid would find nobody in the state, and so agree with the next."""
    fit = known_fit(ILLNESS_DEATH | {"1->2": 400.0}, clock={"1->2": "reset"})
    expected = solve(ILLNESS_DEATH | {"1->2": 400.0}, 0, 10)[1][0, 1]
    assert first(fit.time_in_state(10))[0, 1] == pytest.approx(expected, rel=0.05)
