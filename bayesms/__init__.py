"""Bayesian multistate analysis.

Names are imported on first use, so that ``import bayesms`` and the commands start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    from bayesms import classical
    from bayesms.data import EventHistory, datasets

__version__ = "0.1.0"

__all__ = [
    "ArgumentError",
    "BayesmsError",
    "BayesmsWarning",
    "ConvergenceWarning",
    "DataError",
    "EventHistory",
    "ExtrapolationWarning",
    "ModelError",
    "SamplingError",
    "StorageError",
    "classical",
    "datasets",
]

_MODULES = {"classical": "bayesms.classical", "datasets": "bayesms.data.datasets"}
_HOMES = {"EventHistory": "bayesms.data"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(_MODULES[name])
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'bayesms' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
