"""Bayesian multistate analysis.

Names are imported on first use, so that ``import bayesms`` and the commands start quickly.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesms.aliases import MovedModules
from bayesms.errors import (
    ArgumentError,
    BayesmsError,
    BayesmsWarning,
    ConvergenceWarning,
    DataError,
    ExtrapolationWarning,
    ModelError,
    SamplingError,
    StorageError,
)

if TYPE_CHECKING:
    from bayesms import checks, classical, priors
    from bayesms.checks import CheckResult, compare
    from bayesms.data import EventHistory, VisitHistory, datasets
    from bayesms.data.mortality.life_table import LifeTable
    from bayesms.fit import Fit, load
    from bayesms.model import Model
    from bayesms.predict.posterior_summary import summarize
    from bayesms.predict.scenarios import Waning
    from bayesms.predict.trajectory import NewGroup, Trajectory
    from bayesms.process.background import Background
    from bayesms.process.evidence import Survivors
    from bayesms.report import plots
    from bayesms.simulation.histories import simulate

__version__ = "0.2.0"

sys.meta_path.append(MovedModules())

__all__ = [
    "ArgumentError",
    "Background",
    "BayesmsError",
    "BayesmsWarning",
    "CheckResult",
    "ConvergenceWarning",
    "DataError",
    "EventHistory",
    "ExtrapolationWarning",
    "Fit",
    "LifeTable",
    "Model",
    "ModelError",
    "NewGroup",
    "SamplingError",
    "StorageError",
    "Survivors",
    "Trajectory",
    "VisitHistory",
    "Waning",
    "checks",
    "classical",
    "compare",
    "datasets",
    "load",
    "plots",
    "priors",
    "simulate",
    "summarize",
]

_MODULES = {
    "checks": "bayesms.checks",
    "plots": "bayesms.report.plots",
    "classical": "bayesms.classical",
    "datasets": "bayesms.data.datasets",
    "priors": "bayesms.priors",
}
_HOMES = {
    "Background": "bayesms.process.background",
    "LifeTable": "bayesms.data.mortality.life_table",
    "Survivors": "bayesms.process.evidence",
    "Waning": "bayesms.predict.scenarios",
    "CheckResult": "bayesms.checks",
    "compare": "bayesms.checks",
    "simulate": "bayesms.simulation.histories",
    "EventHistory": "bayesms.data",
    "VisitHistory": "bayesms.data",
    "Fit": "bayesms.fit",
    "Model": "bayesms.model",
    "NewGroup": "bayesms.predict.trajectory",
    "Trajectory": "bayesms.predict.trajectory",
    "load": "bayesms.fit",
    "summarize": "bayesms.predict.posterior_summary",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(_MODULES[name])
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'bayesms' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
