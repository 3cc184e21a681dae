"""Checks that can fail, and the comparison of models.

Most are methods of a fit: `check`, `compare_classical`, `sensitivity`, `loo`, `kfold` and
`validate`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesms.checks.result import CheckResult
    from bayesms.evaluate.calibration import calibrate
    from bayesms.evaluate.cross_validation import CrossValidation
    from bayesms.evaluate.model_comparison import compare

__all__ = ["CheckResult", "CrossValidation", "calibrate", "compare"]

# Imported on first use, as the kernels behind them take a second to load.
_HOMES = {
    "CheckResult": "bayesms.checks.result",
    "CrossValidation": "bayesms.evaluate.cross_validation",
    "calibrate": "bayesms.evaluate.calibration",
    "compare": "bayesms.evaluate.model_comparison",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
