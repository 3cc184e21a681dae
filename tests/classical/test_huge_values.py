"""A huge value leaves a finite maximum finite, and an infinite one infinite."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from bayesms import ConvergenceWarning, EventHistory, ModelError, classical
from tests.classical.studies import close

REGRESSIONS = {
    "cox": classical.cox,
    "robust": partial(classical.cox, robust=True, ties="breslow"),
    "geskus": partial(classical.fine_gray, state="1"),
    "crr": partial(classical.fine_gray, state="1", method="fine-gray"),
    "piecewise": partial(classical.piecewise_exponential, cuts=[0.5, 1]),
    "multinomial": partial(classical.multinomial, period=0.01),
}


def cohort(x, effect, seed=0):
    rng = np.random.default_rng(seed)
    time = np.ceil(100 * rng.exponential(size=len(x)) * np.exp(np.minimum(-effect * x, 50))) / 100
    columns = {"from": "0", "to": np.where(time < 2, "1", "cens"), "entry": 0.0}
    table = pd.DataFrame(columns | {"exit": np.minimum(time + 0.02, 2.02), "x": x})
    return table.assign(arm=rng.integers(2, size=len(x)))


def read(table, *rows):
    """The table and further rows of (to, exit, x)."""
    extra = [table[:1].assign(to=to, exit=exit, x=x, arm=1) for to, exit, x in rows]
    table = pd.concat([table, *extra], ignore_index=True)
    return EventHistory.from_stays(table.assign(id=table.index), as_is=["x"])


def breslow_maximum(data):
    """From the root of the score, with every risk set written out."""
    x, exit, event = (data.stays[name].to_numpy() for name in ("x", "exit", "to"))
    event = event == "1"
    absent = np.where(exit >= exit[event, None], 0, -np.inf)

    def score(beta):
        return (special.softmax(beta * x + absent, axis=1) * (x[event, None] - x)).sum()

    return optimize.brentq(score, -5, 5, xtol=1e-30, rtol=1e-12, maxiter=500)


TABLE = cohort(np.random.default_rng(1).normal(size=200), -0.8)


@pytest.mark.parametrize("huge", [9999, 1e8, 1e15])
@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_row_without_weight_changes_nothing(name, huge):
    found, wanted = (
        REGRESSIONS[name](data, "x + arm").table
        for data in (read(TABLE, ("cens", 2.02, huge)), read(TABLE))
    )
    close(found[["coef", "se"]], wanted[["coef", "se"]], 1e-6)


@pytest.mark.parametrize(
    "rows",
    [
        [("cens", 1.0, 1e9)],
        [("cens", 0.01, -1e9)],  # gone before any event
        [("1", 0.01, -1e9), ("1", 0.02, -9999)],  # the first to die
        [("1", 3.0, 1e9)],  # the last at risk
    ],
)
def test_tests_and_predictions_ignore_a_row_without_weight(rows):
    found, wanted = (
        classical.cox(data, "x * arm", robust=True) for data in (read(TABLE, *rows), read(TABLE))
    )
    close(found.table, wanted.table, 1e-5)
    close(*(fit.proportional_hazards_test("identity") for fit in (found, wanted)), 1e-5)
    asked = {"times": [0.5, 1.5], "covariates": {"x": 1, "arm": 0}}
    for method in ("cumulative_hazards", "transition_probabilities"):
        results = [getattr(fit, method)(**asked).to_dataarray() for fit in (found, wanted)]
        close(*results, 1e-5)
    close(found.baseline_survival(**asked), wanted.baseline_survival(**asked), 1e-5)


@pytest.mark.parametrize("huge", [-1e12, -9999, 9999, 1e12])
@pytest.mark.parametrize("row", [("1", 0.01), ("1", 0.7), ("cens", 0.7), ("1", 3.0)])
def test_any_huge_value_gives_the_maximum(row, huge):
    data = read(TABLE, (*row, huge))
    found = classical.cox(data, "x", ties="breslow").table.iloc[0]
    assert abs(found["coef"] - breslow_maximum(data)) < 1e-6 * found["se"]


@pytest.mark.parametrize("spread", [2.5, 6])
@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_gives_the_maximum(spread, seed):
    data = read(cohort(np.random.default_rng(seed).lognormal(0, spread, 300), -0.3, seed))
    close(classical.cox(data, "x", ties="breslow").table["coef"], [breslow_maximum(data)], 1e-7)
    for regression in REGRESSIONS.values():
        row = regression(data, "x").table.iloc[0]
        assert abs(row["coef"] + 0.3) < 3.5 * row["se"] < 0.3


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_long_tail_among_the_spared_alone_is_infinite(name, unit):
    tail = np.random.default_rng(2).lognormal(0, 3, len(TABLE))
    table = TABLE.assign(dose=unit * tail * (TABLE["to"] == "cens"))
    with pytest.warns(ConvergenceWarning, match='of "dose" for \\S+ runs to infinity'):
        found = REGRESSIONS[name](read(table, ("cens", 1.0, 9999)), "x + dose").table
    assert found["coef"].iloc[1] == -np.inf and np.isfinite(found["se"].iloc[0])


def test_the_time_itself_as_a_covariate_is_infinite():
    table = TABLE.assign(exit=np.random.default_rng(3).exponential(size=len(TABLE)))
    with pytest.warns(ConvergenceWarning, match="runs to infinity"):
        found = classical.cox(read(table.assign(x=table["exit"])), "x").table
    assert found["coef"].item() == -np.inf


def test_a_huge_value_does_not_hide_collinear_terms():
    with pytest.raises(ModelError, match="collinear"):
        classical.cox(read(TABLE, ("cens", 1.0, 1e9)), "x + I(2 * x + 1)")


@pytest.mark.parametrize("link", ["cloglog", "logit", "log"])
@pytest.mark.parametrize("exit", [0.3, 2.02])
def test_pseudo_regression_is_the_same_however_huge_the_value(link, exit):
    found, wanted = (
        classical.pseudo_regression(read(TABLE, ("cens", exit, x)), "x", "1", [1], link=link).table
        for x in (1e9, 100)
    )
    close(found, wanted, 1e-5)
    assert found["z"].iloc[1] < -4


def test_the_additive_model_recovers_once_a_huge_value_has_left():
    found, wanted = (
        classical.additive_hazards(data, "x", [0.5, 1.5])["estimate"].diff("time")
        for data in (read(TABLE, ("cens", 0.4, 1e9)), read(TABLE))
    )
    close(found, wanted, 1e-7)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_zero_of_a_covariate_in_a_product_does_not_matter(name):
    year = np.random.default_rng(4).integers(16, size=len(TABLE))
    far, near = (
        REGRESSIONS[name](read(TABLE.assign(year=year + zero)), "year * arm + I(year^2)").table
        for zero in (2005, 0)
    )
    close(far[["coef", "se"]][2:], near[["coef", "se"]][2:], 1e-7)
    close(far["coef"].iloc[1] + 2005 * far["coef"].iloc[2], near["coef"].iloc[1], 1e-6)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_an_arm_without_events_is_infinite_in_a_product_far_from_zero_too(name):
    year = np.random.default_rng(4).integers(2005, 2021, len(TABLE))
    table = TABLE.assign(year=year, to=TABLE["to"].where(TABLE["arm"] == 0, "cens"))
    with pytest.warns(ConvergenceWarning, match="runs to infinity"):
        found = REGRESSIONS[name](read(table), "year * arm").table
    assert np.isfinite(found["coef"].iloc[0]) and not np.isfinite(found["se"].iloc[1:]).any()


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_cube_far_from_zero_is_refused_with_the_remedy(name):
    data = read(TABLE.assign(year=np.random.default_rng(4).integers(2005, 2021, len(TABLE))))
    with pytest.raises(ModelError, match=r"center\(\) a covariate"):
        REGRESSIONS[name](data, "year + I(year^2) + I(year^3)")
