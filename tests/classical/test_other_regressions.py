import numpy as np
import pandas as pd
import pytest
from scipy import special

from bayesms import classical
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, BayesmsWarning, ConvergenceWarning, ModelError
from tests.classical.studies import cases, close, history, illness_death, study
from tests.reference import stays


def test_the_additive_model_matches_timereg():
    case, table = cases("additive_hazards")["fourD"], stays("fourD")
    data = EventHistory.from_stays(table.assign(exit=table["exit"] + 1e-6 * (table.index + 1)))
    for robust, key in ((False, "variance"), (True, "robust_variance")):
        result = classical.additive_hazards(data, "age + male", case["times"], robust=robust)
        assert list(result.term.values) == case["terms"]
        for transition, wanted in case["transitions"].items():
            own = result.sel(transition=transition)
            close(own.estimate.T, wanted["cumulative_coef"])
            np.testing.assert_allclose(own.variance.T, wanted[key], rtol=1e-9)


def test_with_a_binary_term_the_additive_model_is_a_difference_of_nelson_aalen():
    data, times = study("abortion"), [10, 20, 40]
    result = classical.additive_hazards(data, {"0->3": "group"}, times, start=6)
    curves = classical.nelson_aalen(data, times, start=6, groups="group").sel(transition="0->3")
    own = result.sel(transition="0->3")
    close(own.estimate, [curves.estimate[0], curves.estimate[1] - curves.estimate[0]])
    close(own.variance, [curves.variance[0], curves.variance.sum("group")])
    assert result.estimate.sel(transition="0->1", term="group").isnull().all()


def test_the_additive_model_counts_the_events_it_cannot_use():
    rows = [(1, "0", "1", 0, 1, 0), (2, "0", "1", 0, 2, 1), (3, "0", "1", 0, 3, 1)]
    with pytest.warns(BayesmsWarning, match="2 events of 0->1, between 2 and 3"):
        close(classical.additive_hazards(history(rows, "x"), "x", 3).estimate, [[[1], [-1]]])


def complete_cohort():
    table = illness_death(10, n=200, delayed=False, censored=False)
    people = table.drop_duplicates("id", keep="last").set_index("id")
    return EventHistory.from_stays(table), people


def test_pseudo_values_without_censoring_are_the_outcomes():
    data, people = complete_cohort()
    dead = classical.pseudo_values(data, [1, 3]).sel(state="2")
    close(dead, people[["exit"]].to_numpy() <= [1, 3])
    alive = classical.pseudo_values(data, 3, quantity="time").sel(state=["0", "1"]).sum("state")
    close(alive[:, 0], people["exit"].clip(upper=3))


def test_pseudo_values_are_close_to_leaving_one_out():
    data = study("fourD")
    values, n = classical.pseudo_values(data, 3).sel(state="1", time=3), data.n_subjects
    whole = classical.cumulative_incidence(data, 3).estimate[0, 0]
    close(values.mean(), whole)
    for subject in range(0, n, 80):
        rest = classical.cumulative_incidence(data.take(np.delete(np.arange(n), subject)), 3)
        close(values[subject], n * whole - (n - 1) * rest.estimate[0, 0], 0.003)


@pytest.mark.parametrize(
    ("link", "g", "slope"),
    [
        ("identity", lambda p: p, lambda p: p**0),
        ("log", np.log, lambda p: 1 / p),
        ("logit", special.logit, lambda p: 1 / (p * (1 - p))),
        ("cloglog", lambda p: np.log(-np.log1p(-p)), lambda p: 1 / ((p - 1) * np.log1p(-p))),
    ],
)
def test_pseudo_regression_on_two_groups_compares_their_means(link, g, slope):
    data, people = complete_cohort()
    outcomes = {("2", "probability"): (people["exit"] <= 2) * 1.0}
    if link in ("identity", "log"):
        outcomes["2", "time"] = (2 - people["exit"]).clip(lower=0)
    for (state, quantity), outcome in outcomes.items():
        groups = outcome.groupby(people["x"])
        mean, variance = (
            groups.mean(),
            slope(groups.mean()) ** 2 * groups.var(ddof=0) / groups.size(),
        )
        table = classical.pseudo_regression(data, "x", state, 2, link=link, quantity=quantity).table
        close(table["coef"], [g(mean[0]), g(mean[1]) - g(mean[0])], 1e-8)
        close(table["se"] ** 2, [variance[0], variance.sum()], 1e-8)


def test_pseudo_regression_over_many_times_is_near_fine_gray():
    data = study("fourD")
    pseudo = classical.pseudo_regression(data, "age", "2", [1, 2, 3, 4]).table.loc[("2", "age")]
    wanted = classical.fine_gray(data, "age", "2").table.loc[("2", "age")]
    assert abs(pseudo["coef"] - wanted["coef"]) < wanted["se"] < pseudo["se"] < 1.3 * wanted["se"]


def test_pseudo_values_refuse_what_they_cannot_do():
    with pytest.raises(ArgumentError, match="delayed entry"):
        classical.pseudo_values(study("abortion"), 20)
    with pytest.raises(ModelError, match="runs to infinity"):
        classical.pseudo_regression(study("sir.adm"), "age", "2", [0.5, 10])


def test_the_books_multinomial_model():
    case = cases("published")["book_multinomial_sir.adm"]
    fit = classical.multinomial(study("sir.adm"), "pneu", cuts=range(1, 20))
    table = fit.table.xs("pneu", level="term").loc[["0->2", "0->1"]]
    close(table["coef"], case["coef"]["computed"], 1e-6)
    close(table["coef"], case["coef"]["printed"], 1e-3)
    close(table["odds_ratio"], case["odds_ratio"]["computed"], 1e-6)


def test_with_constant_odds_the_multinomial_model_is_a_table_of_periods():
    table = illness_death(11)
    fit = classical.multinomial(EventHistory.from_stays(table), "x", period=0.1).table
    for (source, target), row in zip(["01", "02", "12"], fit.itertuples(), strict=True):
        own = table[table["from"] == source]
        periods = ((own["exit"] - own["entry"]) * 10).round() - (own["to"] != "cens")
        cells = pd.DataFrame({"stay": periods, "move": own["to"] == target}).groupby(own["x"]).sum()
        odds = cells["move"] / cells["stay"]
        close([row.odds_ratio, row.se**2], [odds[1] / odds[0], (1 / cells).sum().sum()], 1e-7)


def test_the_multinomial_model_guards_its_grid_and_its_optimum():
    with pytest.raises(ArgumentError, match="not multiples of the period 1"):
        classical.multinomial(study("fourD"), "age")
    rows = [(1, "0", "1", 0, 2, 0), (2, "0", "1", 0, 3, 0), (3, "0", "cens", 0, 3, 1)]
    with pytest.warns(ConvergenceWarning, match="runs to infinity"):
        classical.multinomial(history(rows, "x"), "x")
