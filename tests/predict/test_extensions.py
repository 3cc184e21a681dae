"""Quantities of models with other clocks, random effects and covariates that change."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import bayesms as ms
from bayesms.fit import QUANTITIES
from tests.predict.known import HOSPITAL, ILLNESS_DEATH, Pickling, close, first, known_fit, solve

RESET = ILLNESS_DEATH | {"1->2": {0: 0.05, 2: 0.6}}
CALLS = {
    "hazards": [3],
    "cumulative_hazards": [3],
    "transition_probabilities": [3],
    "state_probabilities": [3],
    "cumulative_incidence": [3],
    "time_in_state": [3],
    "expected_transitions": [3],
    "first_passage_probabilities": [3],
    "first_passage_quantiles": [0.1],
    "extra_length_of_stay": [15],
    "attributable_mortality": [8],
    "attributable_fraction": [8],
    "dynamic_probabilities": [[0, 2]],
}


def ask(fit, name, **shared):
    extra = {"window": 3} if name.startswith("dynamic") else {}
    return getattr(fit, name)(*CALLS[name], **extra, **shared)


@pytest.fixture(scope="module")
def both_clocks():
    """With constant hazards, the clock makes no difference."""
    same = {"effects": {"0->1": 0.5, "1->2": -0.3}, "draws": 12, "spread": 0.2}
    return known_fit(HOSPITAL, **same), known_fit(HOSPITAL, clock={"1->2": "reset"}, **same)


@pytest.fixture(scope="module")
def frail():
    return known_fit(
        ILLNESS_DEATH, random_effects={"centre": ["0->1"]}, values={"group_sd_centre_0->1": 0.8}
    )


def test_every_quantity_is_tried_here():
    of_life_tables = "net_survival", "deaths_by_cause", "life_years_lost"  # see test_lifetime.py
    ratios = "hazard_ratios", "relative_hazards", "mortality_ratios"
    assert set(CALLS) == set(QUANTITIES) - {*ratios, *of_life_tables}


@pytest.mark.parametrize("engine", ["grid", "paths"])
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.thorough
def test_other_clocks_agree_within_their_reported_error(both_clocks, name, engine, monkeypatch):
    if engine == "paths":
        monkeypatch.setattr("bayesms.predict.engines.clock_grid.Renewal._applies", lambda _: False)
    shared = {"by": {"x": [0, 1]}, "bootstrap": True, "scale": {"0->3": 2}}
    exact, simulated = (ask(fit, name, **shared) for fit in both_clocks)
    assert "simulation_error" not in exact.attrs
    error = simulated.attrs["simulation_error"]
    assert error < 0.15 * np.abs(exact.where(np.isfinite(exact))).max()
    assert (error > 0) == ("hazards" not in name)
    # A quantile is interpolated between times, which the reported error leaves out.
    close(simulated, exact, 6 * error + (1e-4 if "quantiles" in name else 1e-12))


def test_a_ratio_warns_if_simulation_widens_its_interval(monkeypatch):
    monkeypatch.setattr("bayesms.predict.engines.clock_grid.Renewal._applies", lambda _: False)
    fit = known_fit(HOSPITAL, clock={"1->2": "reset"}, draws=40, spread=0.3)
    fit.state_probabilities(2)
    with pytest.warns(ms.BayesmsWarning, match="may widen these intervals"):
        fit.attributable_mortality(2)


def test_a_reset_clock_counts_the_time_already_spent():
    fit = known_fit(RESET, clock={"1->2": "reset"})

    def still_ill(duration):
        return np.exp(-0.05 * min(duration, 2) - 0.6 * max(duration - 2, 0))

    p = first(fit.transition_probabilities(8, 5, spent=1.5))[..., 0]
    close(p[1, 1], still_ill(4.5) / still_ill(1.5), 2e-3)
    close(p[0, 1], quad(lambda u: 0.3 * np.exp(-0.5 * u) * still_ill(3 - u), 0, 3)[0], 2e-3)
    median = first(fit.first_passage_quantiles(start=5, states="2"))[1]
    close(median, 7 + (np.log(2) - 0.1) / 0.6, 0.01)

    def stay_if_ill(left):
        return quad(still_ill, 0, left, points=[min(2, left)])[0]

    if_well = quad(lambda u: np.exp(-0.5 * u) * (1 + 0.3 * stay_if_ill(6 - u)), 0, 6)[0]
    close(first(fit.extra_length_of_stay(10, times=4)), stay_if_ill(6) - if_well, 0.01)


def over_centres(function):
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    return np.average([function(0.8 * node) for node in nodes], axis=0, weights=weights)


def test_an_average_over_centres_allows_for_who_survived_under_the_fitted_hazards(frail):
    def still_well(time, factor=1.0):
        def given(u):
            exposure = 2 + factor * (time - 2)
            return np.exp(-0.3 * np.exp(0.8 * u) * exposure - 0.2 * time) * norm.pdf(u)

        return quad(given, -8, 8)[0]

    p = frail.transition_probabilities(5, 2, covariates={}, scale={"0->1": 0.5})
    close(first(p)[0, 0], still_well(5, 0.5) / still_well(2), 1e-5)


def test_the_extra_stay_compares_the_same_centres(frail):
    def extra(effect):
        stay = solve(ILLNESS_DEATH, 2, 8, {"0->1": effect}, 1)[1][:, :2].sum(axis=1)
        return np.exp(-0.6 * np.exp(effect)) * np.array([stay[1] - stay[0], 1])

    total, survivors = over_centres(extra)
    close(first(frail.extra_length_of_stay(8, times=2, covariates={})), total / survivors, 1e-5)

    def average(effect):
        ill = 0.3 * np.exp(effect)
        out = ill + 0.2

        def weighted(time):
            if_well, if_ill = -np.expm1(-np.array([out, 0.15]) * (8 - time)) / [out, 0.15]
            return out * np.exp(-out * time) * (1 - ill / (out - 0.15)) * (if_ill - if_well)

        return np.array([quad(weighted, 2, 8)[0], np.exp(-2 * out)])

    total, survivors = over_centres(average)
    close(first(frail.extra_length_of_stay(8, 2, covariates={}))[0], total / survivors, 1e-5)


def test_known_and_new_centres():
    values = {"group_sd_centre_0->1": 0.8}
    fit = known_fit(ILLNESS_DEATH, random_effects={"centre": ["0->1"]}, values=values, draws=1000)
    hazards = np.log(fit.hazards(1, by={"centre": {"own": 3, "new": ms.NewGroup()}})[0, :, :, 0, 0])
    close(hazards.sel(centre="own"), np.log(0.3))
    assert float(hazards.sel(centre="new").std()) == pytest.approx(0.8, rel=0.1)


def test_a_changing_covariate_is_not_carried_forward_unasked():
    trajectory = ms.Trajectory({0: 0, 2: 1})
    data = known_fit(ILLNESS_DEATH, {"0->1": 0.5}).simulate(
        300, covariates={"x": trajectory}, seed=1
    )
    stays = data.stays
    assert (stays["x"] == (stays["entry"] >= 2)).all()
    assert not ((stays["entry"] < 2) & (stays["exit"] > 2)).any()
    prior = ms.Model(data, "x").sample_prior(seed=1, draws=4)
    for question in (lambda: prior.time_in_state(3), prior.simulate):
        with pytest.raises(ms.ArgumentError, match='"x" changes over time'):
            question()
    result = prior.time_in_state(3, by={"x": {"never": 0, "later": trajectory}})
    close(result.sel(x="later"), prior.time_in_state(3, covariates={"x": trajectory}))
    with pytest.raises(ms.ArgumentError, match="Trajectory begins at 1"):
        prior.time_in_state(3, covariates={"x": ms.Trajectory({1: 0})})


@pytest.mark.parametrize("asked", [{"bootstrap": True}, {"covariates": {"x": 1}}, {}])
def test_an_executor_does_not_change_simulated_paths(both_clocks, asked):
    elsewhere = both_clocks[1].time_in_state(3, executor=Pickling(), **asked)
    assert elsewhere.identical(both_clocks[1].time_in_state(3, **asked))


def test_combinations_that_cannot_work_are_refused_by_name():
    with pytest.raises(ms.ArgumentError, match=r"extra length of stay.*clock="):
        known_fit(ILLNESS_DEATH, clock="reset").extra_length_of_stay()
