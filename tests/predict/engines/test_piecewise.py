"""With piecewise hazards and covariates, quantities equal numerical integration."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import bayesms as ms
from tests.predict.known import (
    RECOVERY,
    close,
    cuts_between,
    first,
    generator,
    known_fit,
    solve,
    with_draws,
)

EFFECTS = {"0->1": 0.5, "1->0": -0.4, "1->2": 0.3}
PEOPLE = pd.DataFrame({"x": [0.0, 2.0], "w": [1.0, 3.0]}, index=["a", "b"])
SHARES = np.array([0.25, 0.75])
WARD = {
    "0->1": {0: 0.02, 3: 0.15},
    "0->2": {0: 0.3, 2: 0.1},
    "0->3": 0.03,
    "1->2": {0: 0.02, 5: 0.2},
    "1->3": 0.04,
}


@pytest.fixture(scope="module")
def fit():
    return known_fit(RECOVERY, EFFECTS)


def test_probabilities_times_and_counts(fit):
    asked = {"start": 1.5, "covariates": PEOPLE}
    for name, x in PEOPLE["x"].items():
        p, spent, moves = solve(RECOVERY, 1.5, 9, EFFECTS, x, discount=0.05)
        close(first(fit.transition_probabilities(9, **asked).sel(profile=name))[..., 0], p)
        close(first(fit.time_in_state(9, discount=0.05, **asked).sel(profile=name)), spent)
        counts = fit.expected_transitions(9, discount=0.05, **asked).sel(profile=name)
        close(first(counts), moves[:, [0, 0, 1, 1], [1, 2, 0, 2]])
        moving = fit.dynamic_probabilities([4, 1.5], window=7.5, covariates=PEOPLE)
        close(first(moving.sel(profile=name, start=1.5)), p)


def test_first_passage_of_a_weighted_population(fit):
    one_way = {name: hazard for name, hazard in RECOVERY.items() if name[0] == "0"}

    def ever_ill(time):
        return SHARES @ [solve(one_way, 1, time, EFFECTS, x)[0][0, 1] for x in PEOPLE["x"]]

    asked = {"start": 1, "states": "1", "population": PEOPLE, "weights": "w"}
    close(first(fit.first_passage_probabilities(7, **asked))[0], ever_ill(7))
    roots = [brentq(lambda t, q=q: ever_ill(t) - q, 1.001, 15, xtol=1e-12) for q in (0.3, 0.8)]
    close(first(fit.first_passage_quantiles([0.3, 0.8], **asked))[0, 0], roots)


def test_a_covariate_that_changes(fit):
    asked = {"covariates": {"x": ms.Trajectory({0: 0, 1: 2})}}
    p = solve(RECOVERY, 0, 1)[0] @ solve(RECOVERY, 1, 7, EFFECTS, 2)[0]
    close(first(fit.transition_probabilities(7, **asked))[..., 0], p)
    median = first(fit.first_passage_quantiles(states="1", **asked))[0].item()
    close(first(fit.first_passage_probabilities(median, states="1", **asked))[0], 0.5)


def test_each_weighting_of_the_extra_stay():
    effects, horizon = {"0->1": 0.6, "1->2": -0.3}, 9.0
    fit, (nodes, weights) = known_fit(WARD, effects), np.polynomial.legendre.leggauss(8)
    grid, extra, leaving = cuts_between(WARD, 0, horizon), np.zeros(2), np.zeros(2)

    def difference(time, x):
        stay = solve(WARD, time, horizon, effects, x)[1][:, :2].sum(axis=1)
        return stay[1] - stay[0]

    for share, x in zip(SHARES, PEOPLE["x"], strict=True):
        moves = solve(WARD, 0, fit.data.end, effects, x)[2][0, 0]
        leaving += share * np.array([moves[1], moves[2:].sum()])
        for left, width in zip(grid, np.diff(grid), strict=False):
            q = generator(WARD, left, effects, x)[0]
            for time, weight in zip(
                left + width * (nodes + 1) / 2, weights * width / 2, strict=True
            ):
                density = solve(WARD, 0, time, effects, x)[0][0, 0] * np.array([q[1], q[2:].sum()])
                extra += share * weight * density * difference(time, x)
    asked = {"population": PEOPLE, "weights": "w"}
    close(first(fit.extra_length_of_stay(horizon, **asked)), [extra.sum(), *(extra / leaving)])
    at_four = SHARES @ [difference(4, x) for x in PEOPLE["x"]]
    close(first(fit.extra_length_of_stay(horizon, times=4, **asked)), at_four)


@pytest.mark.parametrize("seed", range(3))
def test_invariants_hold_for_the_extreme_hazards_of_a_prior(ventilation, seed):
    rng = np.random.default_rng(seed)
    prior = ms.Model(ventilation, "age + sex").sample_prior(seed=seed, draws=20)
    start, person = rng.uniform(0, 5), {"age": rng.uniform(20, 90), "sex": "F"}
    times, asked = start + np.sort(rng.uniform(0, 60, 4)), {"start": start, "covariates": person}
    close(prior.time_in_state(times, **asked).sum("state") - (times - start), 0)
    p = prior.transition_probabilities(times, **asked)
    assert (prior.first_passage_probabilities(times, **asked) >= p - 1e-12).all()
    counts = prior.expected_transitions(times, **asked).sel(transition=["0->2", "1->2"])
    close(counts.sum("transition")[:, :, :2], p.sel(to_state="2")[:, :, :2])
    medians = prior.first_passage_quantiles(states="2", **asked).values[0, :, 0].ravel()
    reached = np.flatnonzero(np.isfinite(medians))
    assert len(reached)
    back = prior.first_passage_probabilities(medians[reached], states="2", **asked).values
    close(back[0, reached, 0, 0, np.arange(len(reached))], 0.5)


@pytest.mark.parametrize("jump", [0.7, 1e3, 1e12])
def test_a_spike_in_a_piece_of_almost_no_width(jump):
    left, right = 5 - 5e-6, 5.0
    hazards = {"0->1": {0: 0.1, left: jump / (right - left), right: 0.1}, "0->2": 0.05}
    model = ms.Model(
        known_fit({"0->1": 0.1, "0->2": 0.05}).data, cuts={"0->1": [left, right], "*": 1}
    )
    logs = {"log_hazard_0->1": np.log([*hazards["0->1"].values()]), "log_hazard_0->2": np.log(0.05)}
    fit = with_draws(model, logs)
    close(
        first(fit.state_probabilities([4, 5, 6]))[0],
        np.exp([-0.6, -0.75 - jump, -0.9 - jump]),
        1e-6,
    )
    np.testing.assert_allclose(first(fit.cumulative_hazards(6))[0], 0.6 + jump, rtol=1e-6)
    close(first(fit.time_in_state(6)).sum(axis=1), 6)
    close(first(fit.first_passage_quantiles(0.5, states="1"))[0], 5, 5e-6)


def test_quantiles_among_hundreds_of_pieces():
    cuts = np.linspace(0, 15, 301)[:-1]
    rates = 0.1 + 0.05 * np.sin(cuts * 7)
    fit, levels = known_fit({"0->1": dict(zip(cuts, rates, strict=True))}), np.r_[0.01, 0.3, 0.7]
    expected = np.interp(-np.log1p(-levels), np.r_[0, np.cumsum(rates * 0.05)[:-1]], cuts)
    close(first(fit.first_passage_quantiles(levels, states="1"))[0, 0], expected)
