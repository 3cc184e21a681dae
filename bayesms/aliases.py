"""Import paths that the manual has given, and whose modules have moved since."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED_MODULES = {
    "bayesms.checks.calibration": "bayesms.evaluate.calibration",
    "bayesms.checks.comparison": "bayesms.evaluate.model_comparison",
    "bayesms.checks.cross_validation": "bayesms.evaluate.cross_validation",
    "bayesms.predict.simulation": "bayesms.simulation.histories",
    "bayesms.predict.summary": "bayesms.predict.posterior_summary",
}


def moved_name(name: str) -> Any:
    """Of `bayesms.predict.quantities`."""
    if name != "Quantities":
        raise AttributeError(name)
    return import_module("bayesms.fit").Fit


class MovedModules:
    """A finder and loader for `sys.meta_path`, so that nothing is imported before its use."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED_MODULES[module.__name__])
