"""Each check sizes what it found, and its advice can be followed on the same data."""

import ast
import re

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms import priors
from benchmarks import checks_studies as studies
from benchmarks.checks_studies import quick_fit
from tests import simulated


def one(fit, name):
    return fit.check(name, draws=39)[name]


def advice(result):
    """The arguments of Model in the sentence that begins with "Try"."""
    sentence = re.search(r"Try (.*?[}\]])(, and|\.)", result.message)[1]
    found = re.findall(r"(\w+)=(\{.*?\}|\[.*?\])(?: with |$)", sentence)
    return {name: ast.literal_eval(value) for name, value in found}


def sojourns(n=800):
    """Death after illness depends on the time since falling ill."""
    rng = np.random.default_rng(0)
    times = rng.exponential(3, n), rng.exponential(6, n), rng.weibull(3, n)
    return simulated.illness_death(*times, 5.0, x=rng.integers(2, size=n))


def test_the_move_of_a_probability_is_that_to_the_landmark_estimate():
    data = studies.weibull_sojourn(0, 8000, ratios={})
    result = one(quick_fit(data), "markov")
    pattern = r'"(\d)" at ([\d.]+), given "1" at ([\d.]+), from about ([\d.]+) to ([\d.]+)'
    state, *numbers = re.search(pattern, result.message).groups()
    time, start, before, after = map(float, numbers)
    pair = {"from_state": "1", "to_state": state}
    markov = ms.classical.aalen_johansen(data, [time], start)["estimate"].sel(pair).item()
    landmark = ms.classical.non_markov(data, [time], start)["estimate"].sel(pair).item()
    assert result.matters
    assert abs(landmark - markov) > 0.08
    assert (before, after) == pytest.approx((markov, landmark), abs=0.035)


def test_a_slight_dependence_in_a_large_study_fails_without_mattering():
    hazards = {"0->1": 0.15, "0->2": 0.08, "1->2": {0: 0.25, 2: 0.28}}
    data = ms.simulate(hazards, n=30_000, censoring=12, clock={"1->2": "reset"}, seed=0)
    result = one(quick_fit(data, cuts=1), "markov")
    assert (result.passed, result.matters) == (False, False)
    assert "too small to matter" in result.message


def test_the_advice_on_the_ventilation_data_mends_the_check(ventilation_fit):
    result = one(ventilation_fit, "markov")
    assert result.passed is False
    assert one(quick_fit(ventilation_fit.data, "age + sex", **advice(result)), "markov").passed


def test_no_clock_is_advised_where_the_beginning_of_a_stay_is_unknown():
    data = ms.EventHistory.from_stays(sojourns().query("id >= 40 or `from` == '1'"))
    message = one(quick_fit(data, cuts=2), "markov").message
    assert "needs began=" in message
    assert "clock=" not in message


def test_no_clock_is_advised_that_a_proportional_baseline_cannot_take():
    data = ms.EventHistory.from_stays(sojourns())
    message = one(quick_fit(data, cuts=2, proportional={"1->2": "0->2"}), "markov").message
    assert "clock=" not in message
    assert "non_markov" in message


def test_advice_keeps_the_effects_that_already_change_with_time():
    data = studies.reversing(0)
    result = one(quick_fit(data, "x + z", cuts=3, time_varying="x"), "proportional_hazards")
    assert advice(result) == {"time_varying": {"x": ["0->1"], "z": ["0->1"]}}
    assert result.matters
    first, last = map(
        float, re.search(r"about ([\d.]+) .* and ([\d.]+) at", result.message).groups()
    )
    assert (first, last) == pytest.approx((2, 0.5), rel=0.3)


def test_a_horseshoe_term_is_not_told_to_change_with_time():
    stated = {"coefficients": priors.Horseshoe(0.3, 0.5)}
    fit = quick_fit(studies.reversing(0), "x + z", cuts=3, priors=stated)
    message = one(fit, "proportional_hazards").message
    assert "time_varying=" not in message
    assert "average over time" in message


def test_the_move_under_wider_priors_is_that_of_a_refit():
    data = studies.one_transition(0, 1500)[0]
    tight = studies.conflicting_prior(data)["0->1"]["z"]
    fit = ms.Model(data, "x + z", cuts=3, priors={"z": tight}).fit(seed=1, progress=False)
    result = one(fit, "prior_sensitivity")
    row = result.table.loc[("hazard_ratio", "0->1", "z")]
    refit = quick_fit(data, "x + z", cuts=3, priors={"z": priors.Normal(tight.mean, 2 * tight.sd)})
    assert result.matters
    assert row["shift"] < -1
    assert row["weaker_prior"] == pytest.approx(
        refit.hazard_ratios().sel(term="z").median().item(), rel=0.03
    )


def test_support_gives_the_interval_of_a_rare_level():
    time = np.arange(1.0, 61)
    table = simulated.survival(time, arm=np.where(time % 20 == 0, "u", "v"))
    fit = quick_fit(ms.EventHistory.from_stays(table), "arm", cuts=1)
    lower, upper = np.quantile(fit.hazard_ratios(), [0.025, 0.975])
    assert f"between {lower:.3g} and {upper:.3g}" in one(fit, "support").message


@pytest.mark.filterwarnings("ignore:0->2 has no events where")
@pytest.mark.parametrize("shared", ["x", None])
def test_a_level_is_rare_only_if_no_shared_effect_has_its_events(shared):
    data = ms.EventHistory.from_stays(sojourns().query("not (`from` == '0' and to == '2' and x)"))
    assert one(quick_fit(data, "x", cuts=1, shared=shared), "support").passed is bool(shared)


@pytest.mark.parametrize("known", ["while ill", "for the ill"])
@pytest.mark.thorough
def test_a_covariate_of_a_later_state_is_checked_and_reported(known, tmp_path):
    table = sojourns(400)
    ill = table["from"] == "1"
    rows = ill if known == "while ill" else table["id"].isin(table.loc[ill, "id"])
    data = ms.EventHistory.from_stays(table.assign(grade=(table["id"] % 5).where(rows)))
    fit = quick_fit(data, {"1->2": "grade", "*": "x"}, cuts=3, clock={"1->2": "reset"})
    results = fit.check(draws=39)
    assert results["agreement"].passed
    assert results["prior_sensitivity"].passed
    assert fit.compare_classical()["transition_probabilities"]["posterior"].isna().all()
    page = fit.report(tmp_path / "report.html", checks=results).read_text()
    assert "exists only in some states" in page


def test_a_subject_who_was_never_at_risk_adds_nothing_to_loo():
    table = simulated.survival(np.random.default_rng(0).exponential(size=200))
    extra = table[:1].assign(**{"id": -1, "from": "1", "to": "cens"})
    result = quick_fit(ms.EventHistory.from_stays(pd.concat([table, extra])), cuts=1).loo()
    assert result.pointwise.loc[-1, "total"] == pytest.approx(0, abs=1e-12)
    assert result.unreliable == 0
