"""A formula means what it does in R, and a saved one what it meant when it was fitted."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import bayesms as ms
from bayesms import BayesmsWarning, ExtrapolationWarning, ModelError
from bayesms.data.formulas.design import Design

SAVED = Path(__file__).parent / "saved_designs"
FORMAT_1 = json.loads((SAVED / "format_1.json").read_text())

rng = np.random.default_rng(0)
AGE, DOSE, RANK = rng.uniform(40, 80, 40), rng.lognormal(0, 0.5, 40), rng.integers(3, size=40)
OLD, HIGH, MALE = 1.0 * (AGE > 60), 1.0 * (DOSE > 1), 1.0 * (rng.random(40) < 0.5)
ORDER = ["low", "middle", "raised", "high"]  # nobody is "raised"
FRAME = pd.DataFrame(
    {
        **dict.fromkeys(["age", "CD4+", "wt.loss", "in.care.1", "lambda", "µg", "log", "g"], AGE),
        **dict.fromkeys(["dose", "CD4-", "CD4_", "center", "np", "C", "a (b)", "x^2"], DOSE),
        "sex": np.where(MALE, "M", "F"),
        "partner": np.where(OLD, "M", np.where(HIGH, "F", "X")),
        "male": MALE == 1,
        "rank": RANK,
        "code": np.array(["1", "2", "10"])[RANK],
        "band": pd.cut(AGE, [0, 60, 100]),
        "grade": pd.Categorical.from_codes(np.array([0, 1, 3])[RANK], ORDER, ordered=True),
        "before": pd.Categorical.from_codes(OLD.astype(int), ORDER, ordered=True),
        "stage": pd.Categorical.from_codes(RANK, [3, 2, 1], ordered=True),
    }
)


def scaled(x):
    return (x - x.mean()) / x.std(ddof=1)


def reopened(design):
    return Design.from_record(json.loads(json.dumps(design.to_record())))


BY_HAND = {
    "I((age > 60) + (dose > 1))": OLD + HIGH,
    "I((age > 60) - (sex == 'M') + male)": OLD,
    "I(-(age > 60))": -OLD,
    "exp(age > 60)": np.exp(OLD),
    "I(((age > 60) | male) + (dose > 1) >= 2)": np.maximum(OLD, MALE) * HIGH,
    "I((age > 60) & ~(dose > 1))": OLD * (1 - HIGH),
    "I(age > 60 & sex == 'M' | dose > 1)": np.maximum(OLD * MALE, HIGH),
    "I(!age > 60 & male == TRUE)": (1 - OLD) * MALE,
    "I(!(age > 60) & (sex != 'F'))": (1 - OLD) * MALE,
    "I(dose > 1 & !male | !age > 60)": np.maximum(HIGH * (1 - MALE), 1 - OLD),
    "I(50 < age <= 60)": (AGE > 50) * (1 - OLD),
    "I(age^2)": AGE**2,
    "I(-age^2 + 2*dose^-1 + age^(1/2))": -(AGE**2) + 2 / DOSE + np.sqrt(AGE),
    "I(2^dose^2 / 1e3 + .5)": 2 ** (DOSE**2) / 1000 + 0.5,
    "(age + dose)^2": np.c_[AGE, AGE * DOSE, DOSE],
    "I(`x^2`^2)": DOSE**2,
    "log(wt.loss)": np.log(AGE),
    "np.sqrt(in.care.1):pmax(lambda - 60, 0)": np.sqrt(AGE) * np.maximum(AGE - 60, 0),
    "log(µg) + log(`a (b)`) + sqrt(`g`)": np.c_[np.log(AGE), np.log(DOSE), np.sqrt(AGE)],
    "center + center(age)": np.c_[DOSE, AGE - AGE.mean()],
    "log(log) + np.log(np) + C:C(sex)": np.c_[
        np.log(AGE), np.log(DOSE), DOSE * (1 - MALE), DOSE * MALE
    ],
    "I(center(age) * center(age))": (AGE - AGE.mean()) ** 2,
    "scale(center(age)^2 + center(age))": scaled((AGE - AGE.mean()) ** 2 + AGE),
    "scale(`CD4+`) + scale(`CD4-`) + scale(CD4_)": np.c_[scaled(AGE), scaled(DOSE), scaled(DOSE)],
    "I(scale(`CD4+`) * `CD4+` - scale(`CD4-`))": scaled(AGE) * AGE - scaled(DOSE),
    "I(grade >= 'middle')": RANK >= 1,
    "I('raised' < grade)": RANK == 2,
    "I(grade > before)": RANK > OLD,
    "I(stage > 2) + I(stage <= '2')": np.c_[RANK == 2, RANK < 2],
    "I(band > '(0, 60]') + C(band, contr.treatment('(60,100]'))": np.c_[OLD, 1 - OLD],
    "I(sex == partner)": FRAME["sex"] == FRAME["partner"],
    "I(code == 10) + I(rank == '1')": np.c_[RANK == 2, RANK == 1],
    "C(rank, contr.treatment('1')) ": np.c_[RANK == 0, RANK == 2],
    "factor(code, levels=c(10, 2, 1))": np.c_[RANK == 1, RANK == 0],
}


@pytest.mark.parametrize("formula", BY_HAND)
def test_a_formula_agrees_with_columns_made_by_hand_and_so_does_each_new_row(formula):
    design, wanted = reopened(Design.learn(formula, FRAME)), np.c_[BY_HAND[formula]] * 1.0
    np.testing.assert_allclose(design.matrix(FRAME), wanted, 1e-12, 1e-12)
    for row in (0, 1, 7):
        profile = pd.DataFrame([FRAME.iloc[row].to_dict()])
        np.testing.assert_allclose(design.matrix(profile), wanted[[row]], 1e-12, 1e-12)


def test_each_column_has_a_term_and_each_term_its_variables():
    design = Design.learn("sex*I(wt.loss^2) + I(age>60 & `CD4-`>1) + offset(dose)", FRAME)
    both, product = "I((age > 60) & (`CD4-` > 1))", "I(wt.loss ** 2)"
    assert design.terms == ("sex[M]", product, f"sex[M]:{product}", both)
    read = [design.variables_of[origin] for origin in design.origins]
    assert read == [("sex",), ("wt.loss",), ("sex", "wt.loss"), ("age", "CD4-")]


@pytest.mark.parametrize("knots", ["[50, 65]", "[65, 50]", "c(65, 50)", "(65.0, 50)"])
def test_a_spline_has_its_knots_in_order_and_is_continued_with_a_warning(knots):
    design = reopened(Design.learn(f"bs(age, knots={knots})", FRAME))
    basis = BSpline([*[AGE.min()] * 4, 50, 65, *[AGE.max()] * 4], np.eye(6)[:, 1:], 3)
    np.testing.assert_allclose(design.matrix(FRAME), basis(AGE), atol=1e-12)
    with pytest.warns(ExtrapolationWarning, match="continued for 2 rows"):
        found = design.matrix(pd.DataFrame({"age": [35, 60, 85]}))
    np.testing.assert_allclose(found, basis([35, 60, 85]), atol=1e-12)


def test_a_stated_extrapolation_is_followed_in_silence():
    design = Design.learn("bs(age, df=4, extrapolation='clip')", FRAME)
    np.testing.assert_allclose(*design.matrix(pd.DataFrame({"age": [AGE.max(), 200]})))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(sex >= 'M')", "have no order"),
        ("I(grade > stage)", "have no common order"),
        ("I(grade >= 'midle')", 'Did you mean "middle"'),
        ("I(grade + 1)", '"grade" is a factor'),
        ("I(age == 'old')", "is a number"),
        ("C(sex, contr.treatment('Male'))", 'no level "Male"'),
        ("C(rank, levels=[0, 1])", 'lack "2"'),
        ("bs(age, knots=[95, 50])", "knots at 95, outside"),
        ("bs(age, df=4, upper_bound=70)", "bounds"),
        ("log(wt.los)", 'Did you mean "wt.loss"'),
        ("log(age", "never closed"),
        ("log(age) dose", r"between `log\(age\)` and `dose`"),
        ("I(age # years)", "no meaning"),
        ("age[0]", "cannot be read"),
    ],
)
def test_a_mistake_is_named(formula, message):
    with pytest.raises(ModelError, match=message):
        Design.learn(formula, FRAME)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("I(sex == 'Male' | age > 60)", 'never "Male"'), ("I(log(age - 60) > 1)", "undefined")],
)
def test_a_condition_that_is_false_by_mistake_gets_a_warning(formula, message):
    with pytest.warns(BayesmsWarning, match=message):
        Design.learn(formula, FRAME)


@pytest.mark.parametrize("saved", FORMAT_1["designs"], ids=lambda s: s["record"]["formula"])
def test_a_design_of_format_1_codes_each_row_as_it_did_in_the_fit(saved):
    table, design = pd.DataFrame(FORMAT_1["table"]), Design.from_record(saved["record"])
    for again in (design, reopened(design)):
        rows = [again.matrix(table.iloc[[row]])[0] for row in table.index]
        np.testing.assert_allclose(rows, saved["matrix"], atol=1e-11)


def test_a_fit_of_format_1_keeps_its_sum_of_conditions(tmp_path):
    ms.load(SAVED / "format_1.nc").save(tmp_path / "again.nc")
    profiles = pd.DataFrame({"age": [50, 70, 70], "dose": [0.5, 0.5, 2]})
    for path in (SAVED / "format_1.nc", tmp_path / "again.nc"):
        hazards = ms.load(path).hazards([0.5], covariates=profiles).mean(("chain", "draw"))
        np.testing.assert_allclose(hazards.values.ravel(), [0.56430264, 2.65346456, 2.65346456])


def test_a_refit_of_format_1_keeps_the_meaning_too():
    formula = Design.from_record(FORMAT_1["designs"][0]["record"]).formula
    np.testing.assert_array_equal(Design.learn(formula, FRAME).matrix(FRAME)[:, 0], OLD + HIGH > 0)
