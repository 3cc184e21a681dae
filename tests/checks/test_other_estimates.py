"""A fit beside the classical estimates, and beside other subjects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesms as ms
from bayesms.checks.against_classical import counterparts
from benchmarks import checks_studies as studies
from benchmarks.checks_studies import quick_fit

RATIOS = {"0->1": {"z": 3.0}}


@pytest.fixture(scope="module")
def fit():
    return quick_fit(studies.study({"0->1": 0.1}, 4000, 0, RATIOS), "z", cuts=1)


def test_the_tables_hold_the_classical_estimates(ventilation, ventilation_fit):
    short = ms.Fit(
        replace(ventilation_fit._posterior, idata=ventilation_fit.idata.isel(draw=slice(50)))
    )
    ratios, probabilities = short.compare_classical([10, 20], start=5).values()
    cox = ms.classical.cox(ventilation, "age + sex").table
    np.testing.assert_allclose(ratios[["cox", "cox_upper"]], cox[["hazard_ratio", "upper"]], 1e-6)
    assert ratios["gap_in_se"].abs().max() < 0.6
    place = {"from_state": "1", "to_state": "2", "time": 20}
    row = probabilities.loc["1", "2", 20]
    assert row["landmark"] == ms.classical.non_markov(ventilation, 20, 5)["estimate"].sel(place)
    assert row["aalen_johansen"] == ms.classical.aalen_johansen(ventilation, 20, 5)["estimate"].sel(
        place
    )
    assert row["posterior_lower"] < row["aalen_johansen"] < row["posterior_upper"]
    assert "2" not in probabilities.index.unique("from_state")


def test_no_classical_estimate_stands_beside_an_extrapolation(fit):
    times = [fit.data.end / 2, 2 * fit.data.end]
    with pytest.warns(ms.BayesmsWarning, match="follow-up"):
        table = fit.compare_classical(times)["transition_probabilities"].loc["0", "0"]
    assert table["posterior"].notna().all()
    assert table[["aalen_johansen", "landmark"]].isna().sum(axis=1).tolist() == [0, 2]


@pytest.mark.parametrize(
    "options",
    [
        {"shared": {"z": ["0->1", "1->2"]}, "proportional": {"1->2": "0->2"}},
        {"clock": {"1->2": "reset"}, "entry_time": "1->2"},
    ],
)
def test_cox_gets_the_same_structure_and_coding(options):
    data = studies.study(studies.ILLNESS_DEATH, 500, 0)
    own = quick_fit(data, "scale(skewed) + z + offset(0.2 * x)", cuts=6, **options)
    gaps = counterparts.hazard_ratio_table(own._posterior, 0.95)["gap_in_se"]
    assert gaps.abs().max(skipna=False) < 0.5


def test_a_changing_covariate_leaves_the_probabilities_to_the_classical_estimates():
    data = studies.with_changing_covariate(studies.one_transition(0)[0])
    own = quick_fit(data, "z", cuts=2)
    table = own.compare_classical()["transition_probabilities"]
    assert table["posterior"].isna().all()
    assert table["aalen_johansen"].notna().all()
    assert "changes over time" in table["note"].iloc[0]
    with pytest.raises(ms.ArgumentError, match="changes over time"):
        own.validate(data, 3)


def test_without_censoring_the_brier_score_is_the_mean_squared_error(fit):
    columns = {
        "id": range(4),
        "from": 0,
        "to": 1,
        "entry": 0,
        "exit": [1, 5, 6, 9],
        "z": [1, 0, 1, 0],
    }
    other = ms.EventHistory.from_stays(pd.DataFrame(columns))
    draws = fit.transition_probabilities(5, covariates=other.stays[["z"]], draws=200)
    predicted = draws.sel(from_state="0", to_state="1", time=5).mean(("chain", "draw")).to_numpy()
    row = fit.validate(other, 5)["brier"].loc["1", 5]
    assert row["brier"] == pytest.approx(np.mean((predicted - [1, 1, 0, 0]) ** 2))
    assert row["null"] == 0.25


def test_heavy_censoring_leaves_the_brier_score_and_calibration_unbiased(fit):
    other = studies.study({"0->1": 0.1}, 6000, 1, RATIOS, censoring=stats.uniform(0, 8))
    result, risk = fit.validate(other, [5]), -np.expm1(-5 * np.array([0.1, 0.3]))
    row = result["brier"].loc["1", 5]
    assert row["brier"] == pytest.approx(np.mean(risk * (1 - risk)), abs=3 * row["se"])
    assert row["observed"] == pytest.approx(
        1 - ms.classical.aalen_johansen(other, 5)["estimate"][0, 0].item()
    )
    bins = result["calibration"].loc["1", 5]
    assert (np.abs(bins["observed"] - risk) < 3 * bins["se"]).tolist() == [True, True]
    reverse = studies.study({"0->1": 0.3}, 500, 1, {"0->1": {"z": 1 / 3}})
    assert fit.validate(reverse, [5])["brier"].loc[("1", 5), "skill"] < 0 < row["skill"]


def test_a_reset_clock_predicts_from_each_subjects_time_in_the_state():
    own = quick_fit(studies.weibull_sojourn(0, 2000, ratios={}), clock={"1->2": "reset"}, cuts=12)
    spent = np.repeat([0.0, 2.5], 200)
    design = {"initial": "1", "entry": 3, "spent": spent, "censoring": 9, "ratios": {}}
    bins = own.validate(studies.weibull_sojourn(1, 400, **design), 4.5)["calibration"].loc["1", 4.5]
    truth = np.exp(-((spent + 1.5) ** 2 - spent**2) / 9)
    np.testing.assert_allclose(bins["predicted"].iloc[[0, -1]], truth[[-1, 0]], atol=0.07)


def test_new_subjects_do_not_inherit_the_effect_of_their_id():
    data = studies.study({"0->1": 0.1}, 40, 0)
    bins = quick_fit(data, cuts=1, random_effects="id").validate(data, 5)["brier"].loc["1", 5]
    assert bins["skill"] <= 0  # everyone gets the same prediction


def test_validation_says_what_it_cannot_use(fit):
    other = studies.study({"0->1": 0.1}, 100, 1, censoring=6, entry=np.arange(100) % 2)
    with pytest.warns(ms.BayesmsWarning, match="leaves out 50 subjects"):
        fit.validate(other, 3)
    with pytest.raises(ms.ArgumentError, match="ends at 6"):
        fit.validate(other, 7, start=1)
    with pytest.raises(ms.ArgumentError, match="times after it"):
        fit.validate(other, 1, start=1)
    with pytest.raises(ms.ArgumentError, match='lack "z"'):
        fit.validate(ms.simulate({"0->1": 0.1}, 10, censoring=5), 3)
    with pytest.raises(ms.ArgumentError, match="takes an EventHistory"):
        fit.validate(other.stays, 3)
