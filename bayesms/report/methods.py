"""The methods by which a fit is reported."""

import html
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from bayesms.checks.methods import Checking
from bayesms.inference import storage
from bayesms.predict.summary import summarize


class Reporting(Checking):
    """A base of `Fit`."""

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        times: Any = None,
        start: float | None = None,
        horizon: float | None = None,
        results: Mapping[str, xr.DataArray] | None = None,
        checks: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        seed: int | None = None,
    ) -> Path:
        """Write the results as one HTML file, and return its path."""
        tables = {"Hazard ratios": self.hazard_ratios(), **(results or {})}
        parts = [f"<!doctype html><meta charset=utf-8><h1>{html.escape(title or 'Report')}</h1>"]
        for name, draws in tables.items():
            if draws.size:
                parts += [f"<h2>{html.escape(name)}</h2>", summarize(draws, prob).to_html()]
        with storage.replacing(path) as temporary:
            temporary.write_text("\n".join(parts), encoding="utf-8")
        return Path(path)
