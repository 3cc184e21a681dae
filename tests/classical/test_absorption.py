import numpy as np
import pytest
from scipy import stats

from bayesms import classical
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, BayesmsWarning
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

GROUPS = {"sir.adm": "pneu", "okiss": "allo", "fourD": "male", "abortion": "group"}


def grouping(name):
    return GROUPS[study_of(name)], "male" if name.endswith("stratified") else None


@pytest.mark.filterwarnings("ignore::bayesms.errors.ExtrapolationWarning")
@pytest.mark.parametrize("name", case_names("cumulative_incidence"))
def test_cumulative_incidence_and_grays_test_match_cuminc(name):
    case, data = cases("cumulative_incidence")[name], study(study_of(name))
    groups, strata = grouping(name)
    result = classical.cumulative_incidence(data, case["times"], groups=groups, variance="aalen")
    for curve in case["curves"]:
        own = result.sel({groups: int(curve["group"]), "state": str(curve["cause"])})
        close(own.estimate, curve["estimate"])
        close(own.variance, curve["variance"], 1e-13)
    test = classical.gray_test(data, groups, strata=strata)
    for wanted in case["gray_test"]:
        own = test.sel(state=str(wanted["cause"]))
        close([own.statistic, own.df, own.p], [wanted[key] for key in ("statistic", "df", "p")])


@pytest.mark.parametrize("name", case_names("logrank"))
def test_log_rank_matches_survdiff(name):
    data, (groups, strata) = study(study_of(name)), grouping(name)
    if name.endswith("three_groups"):
        table, groups = stays("fourD"), "band"
        data = EventHistory.from_stays(table.assign(band=(table.age > 60) * 1 + (table.age > 70)))
    for transition, by_weight in cases("logrank")[name]["transitions"].items():
        for rho, wanted in by_weight.items():
            result = classical.log_rank(data, groups, strata=strata, rho=int(rho[-1]))
            own = result.sel(transition=transition).rename(statistic="chisq")
            for key, values in wanted.items():
                close(own[key], values)
            close(np.log(own.p), np.log(wanted["p"]))


def test_kaplan_meier_matches_scipy():
    table = stays("fourD")
    sample = stats.CensoredData.right_censored(table["exit"], table["to"] == "cens")
    wanted, times = stats.ecdf(sample).sf, [0.5, 2, 5]
    result = classical.kaplan_meier(study("fourD"), times, interval="linear")
    close(result.estimate, wanted.evaluate(times))
    close(result.lower, wanted.confidence_interval().low.evaluate(times))


def test_until_stops_at_the_first_visit_even_with_recovery():
    table = stays("sir.cont")
    first = EventHistory.from_stays(table.drop_duplicates("id").query("`from` == '0'"))
    wanted = classical.aalen_johansen(first, [3, 10]).sel(from_state="0")
    result = classical.cumulative_incidence(study("sir.cont"), [3, 10], until="1")
    close(result.estimate, wanted.estimate[1:])
    close(result.variance, wanted.variance[1:])
    survival = classical.kaplan_meier(study("sir.cont"), [3, 10], until="1")
    close(survival.upper, wanted.upper[0])


def test_quantiles_without_censoring_are_the_sample_quantiles():
    data = history([(k, "0", "1", 0, k) for k in range(1, 11)])
    result = classical.survival_quantiles(data, [0.25, 0.5, 0.95])
    close(result.estimate, [3, 5.5, 10])
    assert result.upper[2] == np.inf


def test_the_interval_of_a_quantile_is_where_the_band_crosses_its_level():
    data = study("fourD")
    result = classical.survival_quantiles(data, [0.5, 0.99])
    assert result.estimate.sel(quantile=0.99) == np.inf
    for end in ("lower", "upper"):
        time = result[end].sel(quantile=0.5).item()
        before, at = classical.kaplan_meier(data, [time - 1e-6, time])[end]
        assert before > 0.5 >= at


def test_with_one_cause_grays_test_has_the_log_rank_score():
    table = illness_death(9, digits=6).query("`from` == '0'").replace({"to": {"2": "1"}})
    data = EventHistory.from_stays(table[table["entry"] == 0])
    gray, log_rank = classical.gray_test(data, "x"), classical.log_rank(data, "x")
    close(gray.expected, log_rank.expected)


def test_a_comparison_needs_two_groups_at_risk_together():
    rows = [(1, "0", "1", 0, 1, "a"), (2, "0", "1", 2, 3, "b")]
    with pytest.warns(BayesmsWarning, match="is NaN"):
        assert classical.log_rank(history(rows, "arm"), "arm").p.isnull().all()
    with pytest.raises(ArgumentError, match="only one value"):
        classical.log_rank(history(rows[:1], "arm"), "arm")


def butler(number):
    case = cases("published")[f"butler_example{number}"]
    rows = [
        (k, "0", "1" if row["event"] else "cens", row["entry"], row["exit"])
        for k, row in enumerate(case["rows"])
    ]
    return case, history(rows)


def test_butler_and_bronsons_first_example():
    case, data = butler(1)
    with pytest.warns(BayesmsWarning, match=r"on \(6, 7\], and the curve is already at 0"):
        result = classical.self_consistent(data, case["times"]).sel(state="1")
    close(np.diff(result.estimate, prepend=0), case["mass"]["printed"])
    close([result.least, result.most], [result.estimate] * 2)
    close([result.gap_start, result.gap_end, result.gap_mass], [[6], [7], [0]])


def test_butler_and_bronsons_second_example():
    case, data = butler(2)
    with pytest.warns(BayesmsWarning, match="not unique"):
        result = classical.self_consistent(data, [*case["times"], 7.5])
    ended = result.sel(state="1")
    close(np.diff(ended.estimate[:3], prepend=0), case["mass"]["printed"])
    close([result.gap_start, result.gap_end, result.gap_mass], [[6], [7], [1 / 4]])
    close([ended.least, ended.most], [[1 / 2, 3 / 4, 1, 3 / 4], [1 / 2, 3 / 4, 1, 1]])
    close([result.least[0, 3], result.most[0, 3]], [0, 1 / 4])


@pytest.mark.parametrize("name", ["abortion", "fourD", "sir.cont"])
def test_self_consistency_equals_the_product_limit_when_someone_is_always_at_risk(name):
    data = study(name)
    times = np.linspace(data.start, data.end, 30)
    result = classical.self_consistent(data, times)
    close(result.estimate[0], classical.kaplan_meier(data, times).estimate)
    close(result.estimate[1:], classical.cumulative_incidence(data, times).estimate)
    close(result.least, result.most)
    assert result.sizes["gap"] == 0


def test_a_landmark_cohort_freezes_state_and_covariates():
    rows = [
        (1, "0", "1", 0, 1, 10),
        (1, "1", "2", 1, 4, 11),
        (2, "0", "1", 0, 3, 20),
        (2, "1", "2", 3, 9, 21),
        (3, "0", "2", 0, 2, 30),
        (4, "0", "2", 2.5, 3, 40),
        (5, "0", "1", 2, 5, 50),
        (5, "1", "2", 5, 6, 51),
    ]
    cohort = classical.landmark(history(rows, "dose"), 2, horizon=6)
    assert cohort.transitions == ("0+1->2",)
    assert cohort.stays[
        ["id", "to", "entry", "exit", "dose", "landmark_state"]
    ].values.tolist() == [
        [1, "2", 2, 4, 11, "1"],
        [2, "cens", 2, 6, 20, "0"],
        [5, "2", 2, 6, 50, "0"],
    ]
    with pytest.raises(ArgumentError, match="Nobody is followed at 9"):
        classical.landmark(history(rows, "dose"), 9)


def test_landmark_curves_of_the_last_transient_state_are_the_landmark_estimate():
    data = study("icu.pneu_4state")
    cohort = classical.landmark(data, 7)
    curves = classical.cumulative_incidence(cohort, [14, 28], groups="landmark_state")
    wanted = classical.non_markov(data, [14, 28], start=7).sel(from_state="1", to_state=["2", "3"])
    close(curves.estimate.sel(landmark_state="1"), wanted.estimate)


def test_who_enters_beyond_an_until_state_is_never_at_risk_of_it():
    rows = [(1, "a", "b", 0, 1), (1, "b", "c", 1, 2), (1, "c", "d", 2, 3)]
    rows += [(2, "a", "cens", 0, 4), (3, "c", "d", 0.5, 2)]
    close(classical.kaplan_meier(history(rows), 3, until="b").estimate, [1 / 2])


def test_with_one_cause_and_no_censoring_the_weighted_scores_agree_too():
    table = illness_death(9, delayed=False, censored=False)
    data = EventHistory.from_stays(table.query("`from` == '0'").assign(to="1"))
    gray, log_rank = (test(data, "x", rho=1) for test in (classical.gray_test, classical.log_rank))
    close(gray.observed - gray.expected, log_rank.observed - log_rank.expected)
