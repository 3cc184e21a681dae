import numpy as np
import pandas as pd
import pytest

from bayesms import classical
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError
from tests.classical.studies import case_names, cases, close, study, study_of
from tests.reference import raw_file, stays


def compare_predictions(fit, times, predictions):
    profiles = pd.DataFrame([wanted["covariates"] for wanted in predictions])
    result = fit.cumulative_incidence(times, covariates=profiles)
    close(result, [wanted["incidence"] for wanted in predictions], 1e-7)


@pytest.mark.parametrize("name", case_names("fine_gray"))
def test_matches_crr_and_finegray(name):
    case, data = cases("fine_gray")[name], study(study_of(name))
    model, times = (data, " + ".join(case["terms"]), case["cause"]), case["times"]
    crr = name.startswith("crr")
    for ties, wanted in (
        {"breslow": case}.items() if crr else [(t, case[t]) for t in ("efron", "breslow")]
    ):
        options = {"method": "fine-gray" if crr else "geskus", "ties": ties}
        fit = classical.fine_gray(*model, **options)
        close(fit.table["coef"], wanted["coef"], 1e-7)
        close(fit.table["se"], wanted["se" if crr else "robust_se"], 1e-7)
        naive = classical.fine_gray(*model, robust=False, **options)
        close(naive.table["se"], wanted["se_inverse_information"], 1e-7)
        compare_predictions(fit, times, wanted["predictions"])
    if crr:
        close(fit.covariance, case["covariance"], 1e-7)
        close([fit.log_likelihood, fit.null_log_likelihood], [case["loglik"], case["loglik_null"]])
        baseline = fit.cumulative_incidence(times, covariates=dict.fromkeys(case["terms"], 0))
        close(-np.log1p(-baseline), case["baseline_cumulative_hazard"], 1e-7)
        return
    pooled = classical.cumulative_incidence(data, times).estimate.sel(state=str(case["cause"]))
    close(pooled, case["pooled_aalen_johansen"])
    every = np.unique(data.arrays.exit)
    empty = classical.fine_gray(data, None, case["cause"], ties="breslow")
    jumps = np.diff(-np.log1p(-empty.cumulative_incidence(every)), prepend=0)
    curve = 1 - np.cumprod(1 - jumps)[np.searchsorted(every, times, "right") - 1]
    close(curve, case["pooled_weighted_product_limit"])


def test_the_books_analysis_of_death():
    case = cases("published")["book_fine_gray_sir.adm"]
    fit = classical.fine_gray(study("sir.adm"), "pneu", "2", method="fine-gray", ties="breslow")
    row = fit.table.iloc[0]
    close(row[["hazard_ratio", "lower", "upper"]], case["ratio_and_ci95"]["computed"], 1e-7)
    for key, column in (("coef", "coef"), ("se", "se"), ("wald_p", "p")):
        assert abs(row[column] - case[key]["printed"][0]) <= case[key]["tolerance"][0]
    test = classical.gray_test(study("sir.adm"), "pneu").sel(state="2")
    close([test.statistic, test.p], list(case["gray_test_from_cuminc"].values()))


def test_a_time_dependent_exposure_agrees_with_the_known_censoring_times():
    case, data = cases("published")["book_subdistribution_icu.pneu"], study("icu.pneu_4state")
    table = stays("icu.pneu_4state").replace({"to": {"3": "cens"}})
    known = table.assign(exit=pd.read_csv(raw_file("icu.pneu"))["adm.cens.exit"])
    complete = classical.cox(EventHistory.from_stays(known), proportional=["0->2", "1->2"]).table
    for key in ("coef", "se"):
        close(complete[key], case[key]["computed"], 1e-7)
    for method in ("imputation", "geskus"):
        fit = classical.fine_gray(data, None, "2", method=method, current_state=True, seed=1)
        assert list(fit.table.index) == [("2", "state[1]")]
        assert abs(fit.table["coef"].item() - case["coef"]["printed"][0]) < 0.02
        assert abs(fit.table["se"].item() - case["se"]["printed"][0]) < 0.02
    with pytest.raises(ArgumentError, match="gives no probability"):
        fit.cumulative_incidence(10)


def test_imputation_centres_on_the_weighted_fit_and_follows_its_seed():
    def imputed(seed, imputations=40):
        options = {"method": "imputation", "seed": seed, "imputations": imputations}
        return classical.fine_gray(study("fourD"), "age + male", "2", **options)

    fit, weighted = imputed(1), classical.fine_gray(study("fourD"), "age + male", "2", robust=False)
    assert (np.abs(fit.table["coef"] - weighted.table["coef"]) < 0.05 * fit.table["se"]).all()
    assert (fit.table["se"] / weighted.table["se"]).between(1.0, 1.02).all()
    curves = [f.cumulative_incidence(4, covariates={"age": 70, "male": 1}) for f in (fit, weighted)]
    close(*curves, 0.002)
    assert imputed(2, 3).table.equals(imputed(2, 3).table)
    assert not imputed(2, 3).table.equals(imputed(3, 3).table)


@pytest.mark.parametrize("method", ["geskus", "fine-gray", "imputation"])
def test_without_censoring_competing_events_stay_at_risk_to_the_end(method):
    table = stays("fourD").query("to != 'cens'")
    other = table["to"] == "2"
    kept_on = table.assign(to=table["to"].mask(other, "cens"), exit=table["exit"].mask(other, 99))
    wanted = classical.cox(EventHistory.from_stays(kept_on, as_is=["exit"]), "age").table
    fit = classical.fine_gray(
        EventHistory.from_stays(table), "age", "1", method=method, robust=False
    )
    close(fit.table, wanted)


@pytest.mark.parametrize("method", ["fine-gray", "imputation"])
def test_methods_that_know_only_censoring_refuse_delayed_entry(method):
    with pytest.raises(ArgumentError, match='Use method="geskus"'):
        classical.fine_gray(study("abortion"), "group", "1", method=method)
