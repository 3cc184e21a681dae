import numpy as np
import pandas as pd
import pytest

from bayesms import classical
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, BayesmsWarning, ConvergenceWarning, DataError, ModelError
from tests.classical.studies import (
    case_names,
    cases,
    close,
    history,
    illness_death,
    study,
    study_of,
)
from tests.reference import stays

TIES = ("efron", "breslow")
THREE = [(1, "0", "1", 0, 1, 1), (2, "0", "1", 0, 2, 0), (3, "0", "cens", 0, 3, 1)]


def compare(fit, robust, rows, label, wanted):
    model = fit.tests.loc[label]
    close(fit.table.loc[rows, "coef"], wanted["coef"], 1e-8)
    close(fit.table.loc[rows, "se"], wanted["se"], 1e-8)
    close(robust.table.loc[rows, "se"], wanted["robust_se"], 1e-8)
    close(fit.covariance.loc[rows, rows], wanted["covariance"], 1e-8)
    close(
        model[["null_log_likelihood", "log_likelihood"]], [wanted["loglik_null"], wanted["loglik"]]
    )
    close(model[["score", "wald"]], [wanted["score_test"], wanted["wald_test"]], 1e-7)


def model_of(name, case):
    """The data, the arguments, and for each of R's fits its rows of our table and its label."""
    data = study("icu.pneu_4state" if name.endswith(("death", "discharge")) else study_of(name))
    if "transitions" in case:
        if name.endswith("markov_check"):
            table = stays("icu.pneu_3state")
            data = EventHistory.from_stays(table.assign(entry_time=table["entry"]))
        own = case["transitions"]
        formula = {label: " + ".join(fit["terms"]) for label, fit in own.items()}
        options = {"formula": formula, "clock": "reset" if "reset" in name else "forward"}
        return data, options, [([(t, x) for x in own[t]["terms"]], t, own[t]) for t in own]
    if name.endswith("shared_effect"):
        options = {"formula": "age + male", "shared": {"age": ["0->2", "1->2"], "male": "*"}}
        rows = [(t, "age") for t in ("0->1", "0->2", "1->0") if t in data.transitions]
        return data, options, [([*rows, ("0->1", "male")], ", ".join(data.transitions), case)]
    pair = ["0->3", "1->3"] if name.endswith("discharge") else ["0->2", "1->2"]
    terms = case["terms"][1:]
    formula = dict.fromkeys(pair, " + ".join(terms) or None)
    rows = [(pair[1], term) for term in (f"vs {pair[0]}", *terms)]
    options = {"formula": formula, "shared": terms, "proportional": pair}
    return data, options, [(rows, ", ".join(pair), case)]


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("name", case_names("cox"))
def test_matches_coxph(name, ties):
    data, options, models = model_of(name, cases("cox")[name])
    fit, robust = (classical.cox(data, ties=ties, robust=r, **options) for r in (False, True))
    for rows, label, wanted in models:
        compare(fit, robust, rows, label, wanted[ties])
        close(fit.tests.loc[label, ["rows", "events"]], [wanted["rows"], wanted["events"]])


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("name", case_names("cox_zph"))
def test_proportional_hazards_test_matches_cox_zph(name, ties):
    case = cases("cox_zph")[name]
    fit = classical.cox(study(study_of(name)), " + ".join(case["rows"][:-1]), ties=ties)
    for transform in ("km", "identity", "log", "rank"):
        table = fit.proportional_hazards_test(transform)
        for transition, wanted in case["transitions"].items():
            own, wanted = table.loc[transition], wanted[ties][transform]
            assert list(own.index) == case["rows"]
            close(own.T, [wanted["chisq"], wanted["df"], wanted["p"]], 1e-7)


@pytest.mark.parametrize("name", case_names("cox_prediction"))
def test_predictions_match_survfit(name):
    case = cases("cox_prediction")[name]
    for ties in TIES:
        fit = classical.cox(study(study_of(name)), " + ".join(case["terms"]), ties=ties)
        baseline = fit.cumulative_hazards(case["times"], covariates=dict.fromkeys(case["terms"], 0))
        for transition, wanted in case["baseline"].items():
            own = baseline.sel(transition=transition)
            close(own.estimate, wanted[ties]["cumulative_hazard"], 1e-8)
            close(np.sqrt(own.variance), wanted[ties]["se"], 1e-8)
    profiles = pd.DataFrame([wanted["covariates"] for wanted in case["predictions"]])
    for method, key in (("product-limit", "product_limit"), ("exponential", "matrix_exponential")):
        result = fit.transition_probabilities(case["times"], covariates=profiles, method=method)
        for profile, wanted in enumerate(case["predictions"]):
            for state, p in wanted[key].items():
                close(result.estimate.sel(profile=profile, from_state=state).T, p, 1e-8)


def test_three_subjects_by_hand():
    # The likelihood is r / (2r + 1) / (r + 1), which is highest at r = 1 / sqrt(2).
    fit, r = classical.cox(history(THREE, "x"), "x"), 2**-0.5
    close(fit.table[["hazard_ratio"]], [[r]])
    close(fit.table["se"] ** -2, [2 * r / (2 * r + 1) ** 2 + r / (r + 1) ** 2])
    first, second = 1 - 1 / (2 * r + 1), 1 - 1 / (r + 1)
    plain = fit.baseline_survival([1, 2], covariates={"x": 0}, method="product-limit")
    close(plain, [[first, first * second]])
    first = (1 - r / (2 * r + 1)) ** (1 / r)
    close(fit.baseline_survival([1, 2], covariates={"x": 0}), [[first, first * second]])


def test_without_covariates_the_predictions_are_the_nonparametric_ones():
    data, times = study("abortion"), [8, 20, 40, 43]
    fit = classical.cox(data)
    assert fit.table.empty and fit.proportional_hazards_test().empty
    close(
        fit.transition_probabilities(times).estimate, classical.aalen_johansen(data, times).estimate
    )
    marginal = classical.aalen_johansen(data, times, without=["1", "3"]).estimate[0, 0]
    for method in ("kalbfleisch-prentice", "product-limit"):
        close(fit.baseline_survival(times, method=method).sel(transition="0->2"), marginal)


def test_the_variance_of_survival_follows_from_that_of_the_hazards():
    fit, profile = classical.cox(study("fourD"), "age + sex"), {"age": 70, "sex": "Male"}
    hazards = fit.cumulative_hazards([1, 3], covariates=profile).sum("transition")
    exact = fit.transition_probabilities([1, 3], covariates=profile, method="exponential")
    close(exact.variance[0, 0] / np.exp(-2 * hazards.estimate), hazards.variance, 1e-8)
    limit = fit.transition_probabilities([1, 3], covariates=profile)
    np.testing.assert_allclose(limit.variance[0], exact.variance[0], rtol=0.02)


def test_strata_with_their_own_effects_equal_separate_fits():
    table = illness_death(5, n=300).assign(z0=lambda t: t.z * (1 - t.x), z1=lambda t: t.z * t.x)
    joint = classical.cox(EventHistory.from_stays(table), "z0 + z1", strata="x")
    for x in (0, 1):
        alone = classical.cox(EventHistory.from_stays(table[table["x"] == x]), "z")
        close(joint.table.xs(f"z{x}", level="term"), alone.table, 1e-8)
        own = joint.cumulative_hazards(2, covariates={"x": x, "z0": 1 - x, "z1": x})
        close(own.upper, alone.cumulative_hazards(2, covariates={"z": 1}).upper, 1e-8)
    with pytest.raises(ArgumentError, match='add "x"'):
        joint.cumulative_hazards(2, covariates={"z0": 0, "z1": 0})
    with pytest.raises(ArgumentError, match="no stratum 2"):
        joint.cumulative_hazards(2, covariates={"z0": 0, "z1": 0, "x": 2})


def test_a_covariate_that_changes_within_a_stay_equals_a_state():
    table = stays("icu.pneu_3state").assign(infected=lambda t: t["from"].astype(int))
    merged = table.assign(**{"from": "0", "to": table["to"].replace("1", "cens")})
    as_covariate = classical.cox(EventHistory.from_stays(merged), "infected")
    as_state = classical.cox(study("icu.pneu_3state"), proportional={"1->2": "0->2"})
    close(as_covariate.table, as_state.table)


def test_an_offset_shifts_its_coefficient():
    plain, offset = (classical.cox(study("fourD"), f).table for f in ("age", "age + offset(age)"))
    close(offset["coef"] + 1, plain["coef"], 1e-8)


def test_a_reset_clock_keeps_ties_that_subtraction_would_break():
    table = illness_death(6, delayed=False)
    tenths = table.assign(entry=(table["entry"] * 10).round(), exit=(table["exit"] * 10).round())
    fits = [classical.cox(EventHistory.from_stays(t), "z", clock="reset") for t in (table, tenths)]
    close(fits[0].table, fits[1].table)
    with pytest.raises(ArgumentError, match="not Markov"):
        fits[0].transition_probabilities(1, covariates={"z": 0})
    with pytest.raises(DataError, match="not known when they entered"):
        classical.cox(EventHistory.from_stays(illness_death(6)), "z", clock="reset")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_level_without_events_runs_to_infinity(sign):
    table = stays("fourD")
    spared = (table["to"] != "1") & (table["id"] % 7 == 0)
    data = EventHistory.from_stays(table.assign(spared=sign * spared))
    with pytest.warns(ConvergenceWarning, match='of "spared" for 0->1 runs to infinity'):
        fit = classical.cox(data, {"0->1": "age + spared"}).table.loc["0->1"]
    assert fit.loc["spared", "coef"] == -sign * np.inf and np.isnan(fit.loc["spared", "p"])
    limit = classical.cox(EventHistory.from_stays(table[~spared]), "age").table.loc["0->1"]
    close(fit.loc[["age"]], limit, 1e-6)


def test_a_covariate_that_orders_the_events_runs_to_infinity():
    rows = [(k, "0", "1", 0, k + 1, np.sqrt(k)) for k in range(40)]
    with pytest.warns(ConvergenceWarning, match="runs to infinity"):
        assert classical.cox(history(rows, "x"), "x").table["coef"].item() == -np.inf


def test_an_extreme_profile_warns_and_stays_a_probability():
    fit = classical.cox(history(THREE, "x"), "x")
    with pytest.warns(BayesmsWarning, match="exceeds 1"):
        assert fit.baseline_survival(2, covariates={"x": -9}, method="product-limit") == 0
    fit = classical.cox(study("fourD"), "age")
    with pytest.warns(BayesmsWarning, match="more than 1"):
        close(fit.transition_probabilities(3, covariates={"age": 250}).estimate[0].sum(), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "male", "strata": "sex"}, "both term and stratum"),
        ({"formula": "exit"}, 'needs the covariate "exit"'),
        ({"formula": "male + sex"}, "collinear"),
        ({"formula": "age", "shared": "sex"}, 'The choices are "age"'),
        ({"formula": {"0->1": "age"}, "shared": "age"}, "two or more"),
        ({"proportional": ["0->1"]}, "two or more"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(options, message):
    with pytest.raises(ModelError, match=message):
        classical.cox(study("fourD"), **options)


def test_a_transition_without_events_takes_no_terms():
    data = history(THREE, "x", transitions=["0->1", "0->2"])
    with pytest.raises(ModelError, match="no events for 0->2"):
        classical.cox(data, "x")
    hazards = classical.cox(data, {"0->1": "x"}).cumulative_hazards(2, covariates={"x": 0})
    assert hazards.estimate.sel(transition="0->2") == 0


def test_a_shared_spline_has_one_basis_even_if_the_formulas_differ():
    data, spline = study("icu.pneu_3state"), "bs(age, df=4)"
    alike = {"0->2": f"{spline} + male", "1->2": f"{spline} + male"}
    reordered = alike | {"1->2": f"male + {spline}"}
    one, two = (
        classical.cox(data, f, shared=spline).table.sort_index() for f in (alike, reordered)
    )
    close(one, two, 1e-8)
