"""The methods by which a fit is checked."""

from typing import Any

import pandas as pd

from bayesms.checks import counterparts
from bayesms.checks.convergence import convergence
from bayesms.checks.result import CheckResult
from bayesms.predict.quantities import Quantities


class Checking(Quantities):
    """A base of `Fit`."""

    def check(self, *, seed: int = 0) -> dict[str, CheckResult]:
        """Run the checks, and return their results by name."""
        return {"convergence": convergence(self._posterior)}

    def compare_classical(
        self, times: Any = None, start: float | None = None, *, prob: float = 0.95
    ) -> dict[str, pd.DataFrame]:
        """Set the fit beside Cox regression, Aalen-Johansen and the landmark estimate."""
        return counterparts.compare_classical(self._posterior, times, start, prob)
