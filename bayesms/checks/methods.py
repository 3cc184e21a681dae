"""The methods by which a fit is checked."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from bayesms.checks import battery, counterparts
from bayesms.checks.result import CheckResult
from bayesms.data import EventHistory
from bayesms.predict.quantities import Quantities


class Checking(Quantities):
    """A base of `Fit`."""

    def check(
        self,
        names: str | Sequence[str] | None = None,
        *,
        groups: str | Sequence[str] | None = None,
        statistic: Callable[[EventHistory], Any] | None = None,
        draws: int = 199,
        seed: int | None = 0,
    ) -> dict[str, CheckResult]:
        """Run the checks, and return their results by name."""
        return battery.run_checks(self._posterior, names, groups, statistic, draws, seed)

    def compare_classical(
        self, times: Any = None, start: float | None = None, *, prob: float = 0.95
    ) -> dict[str, pd.DataFrame]:
        """Set the fit beside Cox regression, Aalen-Johansen and the landmark estimate."""
        return counterparts.compare_classical(self._posterior, times, start, prob)
