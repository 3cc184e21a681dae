"""Every feature of the model against everything that consumes a fit."""

import inspect

import numpy as np
import pytest

import bayesms as ms
from tests.combinations.columns import COLUMNS, Case
from tests.combinations.features import FEATURES
from tests.report.reading import Report

# The fits are too short to converge by the package's standard, which no cell relies on.
pytestmark = pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning", "ignore:Pareto k")
# These need visits, and tests/likelihood/test_visits.py has them.
OF_VISITS = "misclassification", "true_states"
ERROR_PRIORS = ["ErrorRate", "Sensitivity", "Specificity"]
# A quick run has the defaults, a loaded fit and one crossing.
ALWAYS = "whole days", "PyMC priors", "several starting states + proportional + shared + centres"
ROWS = [
    pytest.param(name, marks=() if name in ALWAYS else pytest.mark.thorough) for name in FEATURES
]


@pytest.fixture(scope="module", params=ROWS)
def case(request, tmp_path_factory):
    return Case(FEATURES[request.param], tmp_path_factory.mktemp("row"))


@pytest.mark.parametrize("column", COLUMNS)
def test_a_cell_is_right_or_refused_by_name(case, column):
    if column in case.feature.refused:
        with pytest.raises(ms.BayesmsError, match=case.feature.refused[column]):
            next(COLUMNS[column](case))
        return
    comparisons = list(COLUMNS[column](case))
    assert comparisons, "The cell is empty."
    for number, parts in enumerate(comparisons):
        ours, expected, tolerance = (np.asarray(part, dtype=float) for part in parts)
        assert ours.size and expected.shape in (ours.shape, ())
        excess = np.abs(ours - expected) - tolerance
        worst = np.unravel_index(np.argmax(excess), excess.shape)
        told = [np.broadcast_to(part, ours.shape)[worst] for part in (ours, expected, tolerance)]
        assert excess.max() <= 0, "Comparison {} gives {}, not {} within {}".format(number, *told)


@pytest.mark.parametrize("case", ["PyMC priors"], indirect=True)
def test_a_loaded_fit_tells_of_its_pymc_priors(case):
    assert (case.fit.hazard_ratios().sel(term="x") > 1).all()
    assert "too few" not in repr(case.fit)  # for the effect of centre 2, which is fixed
    assert b"np.array(labels" not in (case.folder / "coded.nc").read_bytes()
    page = Report(case.fit.report(case.folder / "coded.html", checks={}))
    assert "the function harmful, with size ~ HalfNormal(0, 2)" in page.sections["methods"]
    assert "StudentT(10, 0, 1) prior per unit" in page.sections["methods"]
    assert "Before fitting" in page.sections["model"]
    assert "log_hazard_0->1::step" in page.sections["model"]
    with pytest.raises(ms.ArgumentError, match="says nothing of a new group"):
        case.fit.hazards([5], covariates=case.profile | {"centre": ms.NewGroup()})


def test_all_that_consumes_a_fit_has_a_column(tmp_path):
    case = Case(FEATURES["competing risks"], tmp_path)
    checks = [*case.fit.check(draws=39), *case.model.sample_prior(seed=1, draws=20).check()]
    methods = [
        name
        for kind in (ms.Fit, ms.Model)
        for name, _ in inspect.getmembers(kind, inspect.isfunction)
    ]
    assert {name for name in (*checks, *methods) if name[0] != "_"} - set(COLUMNS) == {
        "check",
        *OF_VISITS,
    }


def test_every_argument_and_prior_of_the_model_has_a_row():
    options = [feature.options for feature in FEATURES.values()]
    assert set(inspect.signature(ms.Model).parameters) - set().union(*options) == {
        "data",
        "formula",
        "misclassification",
        "initial",
    }
    assert [name for name in ms.priors.__all__ if f"{name}(" not in repr(options)] == ERROR_PRIORS
    assert {column for own in FEATURES.values() for column in own.refused} <= set(COLUMNS)
