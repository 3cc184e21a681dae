import json

import numpy as np
import pandas as pd
import pytest

from bayesms import ModelError
from bayesms.data.formulas.design import Design, check_identifiable, per_transition

FRAME = pd.DataFrame(
    {
        "age": [31.0, 45, 52, 58, 60, 66, 71, 74, 80, 88],
        "sex": pd.array(list("FMMFFMFMMF"), dtype="string"),
        "stage": [1, 2, 3, 1, 2, 3, 1, 2, 3, 3],
        "größe cm": np.arange(160.0, 170) ** 1.01,
        "smoker": [True, False] * 5,
    }
)


def test_terms_are_coded_against_the_first_level():
    design = Design.learn("age + sex + C(stage) + smoker + offset(log(age))", FRAME)
    assert design.terms == ("age", "sex[M]", "C(stage)[2]", "C(stage)[3]", "smoker")
    matrix, offset = design.code(FRAME)
    np.testing.assert_array_equal(
        matrix[:3], [[31, 0, 0, 0, 1], [45, 1, 1, 0, 0], [52, 1, 0, 1, 1]]
    )
    np.testing.assert_allclose(offset, np.log(FRAME["age"]))


@pytest.mark.parametrize(
    "formula",
    [
        "age * sex",
        "C(stage, contr.treatment(2)) + `größe cm`",
        "C(sex, contr.treatment(base='M')) + log(`größe cm` + 1)",
        "bs(age, df=4) + sex",
        "cr(age, df=3, constraints='center')",
        "poly(age, 2) + scale(`größe cm`) + center(stage)",
        "I(age > 60) + I(sex == 'M') + {age ** 2} + np.maximum(age - 50, 0)",
        "~ (age + sex + stage) ** 2",
    ],
)
def test_one_new_row_is_coded_as_it_was_in_the_data_after_a_trip_through_json(formula):
    design = Design.learn(formula, FRAME)
    restored = Design.from_record(json.loads(json.dumps(design.to_record())))
    whole = design.matrix(FRAME)
    assert whole.shape[1] == len(design.terms) > 0
    for row in (0, 5):
        np.testing.assert_allclose(restored.matrix(FRAME.iloc[[row]]), whole[[row]], atol=1e-12)


def test_a_level_may_be_written_as_number_or_text():
    design = Design.learn("C(stage)", FRAME)
    new = pd.DataFrame({"stage": ["3", 2.0, 1]}, dtype=object)
    np.testing.assert_array_equal(design.matrix(new), [[0, 1], [1, 0], [0, 0]])


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("sex", {"sex": ["X"]}, 'level "X"'),
        ("C(stage)", {"stage": [4]}, 'level "4"'),
        ("age", {"age": [None]}, '"age" in 1 row'),
        ("age", {"age": ["old"]}, "is a number"),
        ("age", {"Age": [1]}, 'Did you mean "Age"'),
        ("log(age)", {"age": [0]}, "infinite or undefined"),
        ("bs(age, df=4, extrapolation='raise')", {"age": [100]}, "bounds"),
    ],
)
def test_new_data_that_cannot_be_coded_are_refused(formula, new, message):
    with pytest.raises(ModelError, match=message):
        Design.learn(formula, FRAME).matrix(pd.DataFrame(new))


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('{marker}', 'w'))",
        "np.save('{marker}', age)",
        "I(age.to_csv('{marker}'))",
        "C(stage, levels=open('{marker}', 'w'))",
        "C(stage, contr.treatment(open('{marker}', 'w')))",
        "bs(age, df=open('{marker}', 'w'))",
        "I((sex == '`') + open('{marker}', 'w') + (sex == '`'))",
        "I(age - age.mean())",
        "I([x for x in age])",
        "I(age + 9 ** 9 ** 9)",
        "I(sex * 1000000000)",
        "poly(age, 100000)",
        "(age + sex + stage + smoker) ** 50",
        "*".join(f"x{i}" for i in range(40)),
        "(" * 3000 + "age",
        "age + (1 | sex)",
        "y ~ age",
        "0 + sex",
        "age +",
        ".",
    ],
)
def test_a_formula_cannot_run_code_or_explode(formula, tmp_path):
    with pytest.raises(ModelError):
        Design.learn(formula.replace("{marker}", str(tmp_path / "marker")), FRAME)
    assert not list(tmp_path.iterdir())


def test_a_text_id_used_as_a_factor_is_refused_before_it_is_coded():
    frame = pd.DataFrame({"patient": [f"p{i}" for i in range(50_000)]})
    with pytest.raises(ModelError, match='"patient" alone needs 50,000'):
        Design.learn("patient", frame)


def test_constant_and_collinear_terms_are_named():
    with pytest.raises(ModelError, match='"arm" is constant'):
        Design.learn("arm", FRAME.assign(arm="placebo"))
    design = Design.learn("age + smoker + months", FRAME.assign(months=12 * FRAME["age"] + 1))
    with pytest.raises(ModelError, match='"months" is collinear with "age" among'):
        check_identifiable(design.matrix(FRAME.assign(months=12 * FRAME["age"])), design.terms, "x")
    with pytest.raises(ModelError, match='"b" is constant'):
        check_identifiable(np.array([[1.0, 2], [3, 2]]), ["a", "b"], "0->1")


def test_values_by_transition():
    names = ["0->1", "0->2"]
    assert per_transition({"0 -> 1": "a", "*": "b"}, names, "x") == {"0->1": "a", "0->2": "b"}
    with pytest.raises(ModelError, match="Did you mean"):
        per_transition({"0->3": "a"}, names, "formula")


def test_powers_far_from_zero_are_told_apart_but_a_rounded_copy_is_not():
    year = np.random.default_rng(0).integers(2005, 2021, 25_000)
    frame = pd.DataFrame({"year": year, "decade": np.float32(year / 10 - 200.03), "two": year % 2})

    def check(formula):
        design = Design.learn(formula, frame)
        check_identifiable(design.matrix(frame), design.terms, "x")

    check("year + I(year^2) + I(year^3)")
    for formula in ("year + decade", "I(two + 2000) + I((two + 2000)^2)", "two + I(two * 3)"):
        with pytest.raises(ModelError, match="collinear"):
            check(formula)
