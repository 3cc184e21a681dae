"""The methods by which a fit is reported."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.checks.methods import Checking
from bayesms.checks.result import CheckResult


class Reporting(Checking):
    """A base of `Fit`."""

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        times: ArrayLike | None = None,
        start: float | None = None,
        horizon: float | None = None,
        results: Mapping[str, xr.DataArray] | None = None,
        checks: Mapping[str, CheckResult] | None = None,
        sensitivity: pd.DataFrame | None = None,
        prob: float = 0.95,
        seed: int | None = 0,
    ) -> Path:
        """Write the results, checks and methods as one HTML file, and return its path.

        The file needs no network, and holds no subject's rows or ids. Warnings about its results
        go into its summary. An earlier file is replaced only once the new one is whole.

        Parameters
        ----------
        path
            A name that ends in ".html".
        title
            The heading.
        times
            When probabilities are tabulated. The summary and the figures go up to the last. By
            default a few round times, while at least 5% of the largest number at risk remain.
        start
            From when probabilities are counted, by default the earliest entry.
        horizon
            Up to when the time in each state is counted, by default the last of `times`.
        results
            Further arrays of draws by their titles, such as contrasts. Each is shown beside its
            classical counterpart, if it has one.
        checks
            The result of `check`, which is run if this is left out. With ``{}`` only convergence
            is checked.
        sensitivity
            The table of `sensitivity`.
        prob
            The probability of every interval.
        seed
            For the checks, the prior's draws, and any sample of subjects.
        """
        given = {name: value for name, value in locals().items() if name not in ("self", "path")}
        from bayesms.report.document import write  # matplotlib is slow to import

        return write(self, path, given)
