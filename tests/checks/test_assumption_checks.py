"""The checks pass a correct model, and catch a wrong one with advice that mends it."""

import ast
import re
from dataclasses import replace

import numpy as np
import pytest

import bayesms as ms
from bayesms import priors
from benchmarks import checks_studies as studies
from benchmarks.checks_studies import quick_fit

TESTS = ["posterior_predictive", "markov", "proportional_hazards"]


def one(fit, name, **options):
    return fit.check(name, draws=39, **options)[name]


def advised(result, argument):
    """The value that a message suggests for an argument of Model."""
    return {argument: ast.literal_eval(re.search(argument + r"=(\{.*?\})", result.message)[1])}


@pytest.fixture(scope="module")
def correct():
    return quick_fit(*studies.three_in_days(0))


def test_a_correct_model_of_whole_days_and_late_entry_passes(correct):
    results = correct.check([*TESTS, "prior_sensitivity", "support"], draws=39)
    assert [result.passed for result in results.values()] == [True] * 5
    assert not any(result.table["flagged"].any() for result in results.values())


def test_too_short_a_chain_fails_convergence(correct, ventilation_fit):
    assert "Raise draws=" in one(correct, "convergence").message
    assert one(correct, "convergence").passed is False
    assert one(ventilation_fit, "convergence").passed is True


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("diverging", np.arange(1000) == 5, "divergence"),
        ("reached_max_treedepth", np.arange(1000) < 100, "tree depth"),
        ("energy", np.arange(1000.0), "BFMI"),
    ],
)
def test_each_sampler_statistic_can_fail_convergence(ventilation_fit, name, values, words):
    idata = ventilation_fit.idata.copy(deep=True)
    idata["sample_stats"][name][:] = values
    result = one(ms.Fit(replace(ventilation_fit._posterior, idata=idata)), "convergence")
    assert result.passed is False
    assert words in result.message


def test_verdicts_are_reproducible_and_do_not_depend_on_the_other_checks(correct):
    alone = one(correct, "markov").curves
    assert alone.equals(correct.check(TESTS, draws=39)["markov"].curves)
    assert not alone.equals(one(correct, "markov", seed=1).curves)


def test_one_piece_for_a_peak_fails_the_predictive_check_and_affects_no_other():
    data = studies.peaked(0)
    fit = quick_fit(data, "x + z", cuts=1)
    result = one(fit, "posterior_predictive")
    assert result.passed is False
    assert "cuts=" in result.message
    drift = [one(own, "proportional_hazards").table for own in (fit, quick_fit(data, "x + z"))]
    np.testing.assert_allclose(drift[0]["statistic"], drift[1]["statistic"], atol=0.3)
    curve = result.curves.query("quantity == 'cumulative_hazard'")
    expected = ms.classical.nelson_aalen(data, curve["time"])["estimate"][0]
    np.testing.assert_allclose(curve["observed"], expected)
    assert ((curve["observed"] < curve["lower"]) | (curve["observed"] > curve["upper"])).any()


def test_observed_probabilities_are_aalen_johansens_on_the_recorded_days():
    data = ms.datasets.load("los.data")
    curves = one(quick_fit(data, cuts=1), "posterior_predictive").curves
    own = curves.query("quantity == 'probability'").pivot(index="where", columns="time")["observed"]
    expected = ms.classical.aalen_johansen(data, own.columns)["estimate"][0]
    np.testing.assert_allclose(own.loc[list(data.states)], expected, atol=1e-12)


def test_groups_and_a_statistic_show_a_covariate_that_was_left_out():
    fit = quick_fit(studies.study({"0->1": 0.1}, 600, 0, {"0->1": {"z": 2.5}}))
    assert one(fit, "posterior_predictive", groups="x").passed
    result = one(fit, "posterior_predictive", groups="z")
    assert result.passed is False
    assert "z=" in result.message

    def gap(data):
        return {"gap": data.stays.groupby("z")["exit"].mean().diff().iloc[-1]}

    table = one(fit, "posterior_predictive", statistic=gap).table
    assert table.index[table["flagged"]].tolist() == [("statistic", "gap", "")]
    assert table.loc[("statistic", "gap", ""), "observed"] == pytest.approx(gap(fit.data)["gap"])


def test_a_statistic_sees_whole_days(correct):
    def off_grid(data):
        return np.abs(data.arrays.exit - data.arrays.exit.round()).max()

    table = one(correct, "posterior_predictive", statistic=lambda d: off_grid(d).round(5)).table
    assert table.loc[("statistic", "0", ""), ["observed", "upper"]].max() < 1e-12


@pytest.mark.filterwarnings("ignore:Pareto k is above .* for 1 subject")
@pytest.mark.thorough
def test_a_weibull_sojourn_fails_markov_and_the_advised_clock_passes_and_wins_loo():
    data = studies.weibull_sojourn(0, 8000, ratios={})
    forward = quick_fit(data)
    result = one(forward, "markov")
    assert result.passed is False
    assert 'entry_time=["1->2"]' in result.message
    assert result.table["flagged"].loc["landmark"].any()
    assert result.curves.query("quantity == 'duration'")["observed"].is_monotonic_increasing
    advice = advised(result, "clock")
    assert advice == {"clock": {"1->2": "reset"}}
    reset = quick_fit(data, **advice)
    assert one(reset, "markov").passed
    fits = {"forward": forward.loo(subjects=500), "reset": reset.loo(subjects=500)}
    table = ms.compare(fits, by_transition=True)
    assert table.index[0][0] == "reset"
    worse = table.loc["forward"]
    assert worse.loc["1->2", "difference"] < -10 * worse.loc["1->2", "difference_se"]
    assert abs(worse.loc["0->1", "difference"]) < 5


def test_a_poor_baseline_does_not_fail_markov():
    hazards = studies.ILLNESS_DEATH | {"1->2": {0: 0.05, 4: 0.6}}
    fit = quick_fit(studies.study(hazards, 1500, 0), "x + z", cuts=1)
    assert not one(fit, "markov").table.drop("landmark")["flagged"].any()
    assert one(fit, "posterior_predictive").passed is False


def test_a_reversing_effect_fails_until_it_may_vary():
    data = studies.reversing(0)
    result = one(quick_fit(data, "x + z"), "proportional_hazards")
    assert result.table["flagged"].to_dict() == {("0->1", "x"): False, ("0->1", "z"): True}
    course = np.exp(result.curves.query("group == 'z'")["observed"].iloc[[0, -1]])
    np.testing.assert_allclose(course, [2, 0.5], rtol=0.3)
    advice = advised(result, "time_varying")
    assert advice == {"time_varying": {"z": ["0->1"]}}
    assert one(quick_fit(data, "x + z", **advice), "proportional_hazards").passed
    stiff = {"effect_step_size": priors.HalfNormal(0.002)}
    result = one(quick_fit(data, "x + z", priors=stiff, **advice), "proportional_hazards")
    assert (result.passed, "effect_step_size" in result.message) == (False, True)


def test_baselines_that_are_not_proportional_fail():
    hazards = {"0->1": {0: 0.3, 2: 0.05}, "0->2": 0.1}
    fit = quick_fit(studies.study(hazards, 600, 0, {}), proportional={"0->2": "0->1"})
    advice = advised(one(fit, "proportional_hazards"), "time_varying")
    assert advice == {"time_varying": {"vs 0->1": ["0->2"]}}
    mended = quick_fit(fit.data, proportional={"0->2": "0->1"}, **advice)
    assert one(mended, "proportional_hazards").passed


def test_a_tight_prior_in_the_wrong_place_is_found():
    data = studies.one_transition(0, 1500)[0]
    fit = quick_fit(data, "x + z", priors=studies.conflicting_prior(data))
    result = one(fit, "prior_sensitivity")
    assert result.passed is False
    assert result.table.loc[("hazard_ratio", "0->1", "z"), "diagnosis"] == "prior-data conflict"
    assert not result.table.loc[("hazard_ratio", "0->1", "x"), "flagged"]


def test_checks_that_do_not_apply_say_so():
    results = quick_fit(studies.one_transition(0, 100)[0]).check(TESTS[1:])
    assert [result.passed for result in results.values()] == [None, None]
    assert all("does not apply" in repr(result) for result in results.values())


def test_a_large_study_is_sampled_and_the_message_says_so(correct, monkeypatch):
    monkeypatch.setattr("bayesms.checks.replication.posterior_predictive.REPLICATED_SUBJECTS", 125)
    message = one(correct, "posterior_predictive").message
    assert "125 of the 500 subjects" in message
    assert "2.0 times" in message


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"names": "markof"}, 'Did you mean "markov"'),
        ({"names": "markov", "groups": "z"}, "belong to"),
        ({"groups": "zz"}, 'Did you mean "z"'),
        ({"statistic": 3}, "is a function"),
        ({"statistic": lambda data: np.nan}, "finite numbers"),
        ({"statistic": lambda data: data.arrays.exit}, "the same finite numbers"),
        ({"draws": 10}, "at least 39"),
        ({"seed": -1}, "seed="),
    ],
)
def test_bad_arguments_are_refused(correct, arguments, words):
    with pytest.raises(ms.ArgumentError, match=words):
        correct.check(**arguments)


def test_a_users_text_stays_text():
    result = ms.CheckResult("markov", False, 'State "<b>\x1b[2J" is odd.')
    assert "&lt;b&gt;" in result._repr_html_()
    assert "\x1b" not in repr(result)
