"""Every import path that the manual of format 1 gave still works."""

from importlib import import_module

import pytest

import bayesms as ms

PATHS = {
    "checks.calibration.calibrate": lambda: ms.checks.calibrate,
    "checks.comparison.compare": lambda: ms.compare,
    "checks.cross_validation.CrossValidation": lambda: ms.checks.CrossValidation,
    "checks.result.CheckResult": lambda: ms.CheckResult,
    "data.datasets.load": lambda: ms.datasets.load,
    "data.history.EventHistory": lambda: ms.EventHistory,
    "fit.load": lambda: ms.load,
    "model.Model": lambda: ms.Model,
    "predict.quantities.Quantities": lambda: ms.Fit,
    "predict.simulation.simulate": lambda: ms.simulate,
    "predict.summary.summarize": lambda: ms.summarize,
    "predict.trajectory.NewGroup": lambda: ms.NewGroup,
    "report.plots.against_aalen_johansen": lambda: ms.plots.against_aalen_johansen,
}


@pytest.mark.parametrize("path", PATHS)
def test_a_released_path_gives_the_public_object(path):
    module, name = path.rsplit(".", 1)
    assert getattr(import_module(f"bayesms.{module}"), name) is PATHS[path]()
