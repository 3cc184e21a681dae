"""Every feature of the model against everything that consumes a fit."""

import inspect

import numpy as np
import pytest

import bayesms as ms
from tests.combinations.columns import COLUMNS, Case
from tests.combinations.features import FEATURES

# The fits are too short to converge by the package's standard, which no cell relies on.
pytestmark = pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning", "ignore:Pareto k")
# These need visits, and tests/likelihood/test_visits.py has them.
OF_VISITS = "misclassification", "true_states"
ERROR_PRIORS = ["ErrorRate", "Sensitivity", "Specificity"]


@pytest.fixture(scope="module", params=FEATURES)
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
