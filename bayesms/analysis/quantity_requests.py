"""The ``[[quantities]]`` of an analysis file, put to a fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.analysis.schema import OutputSection, QuantitySection
from bayesms.data.argument_checks import as_list
from bayesms.data.formulas.design import level_label
from bayesms.errors import ArgumentError, suggest
from bayesms.fit import QUANTITIES, Fit
from bayesms.predict.keywords import check_keywords, keywords_of
from bayesms.predict.trajectory import NewGroup, Trajectory
from bayesms.report.timeline import Timeline


class Request:
    """One quantity with its keywords checked, and filled in from ``[output]``."""

    def __init__(self, section: QuantitySection, output: OutputSection, line: Timeline) -> None:
        if section.name not in QUANTITIES:
            raise ArgumentError(
                f'There is no quantity "{section.name}". {suggest(section.name, QUANTITIES)}'
            )
        self.section, self.name = section, section.name
        self.title = section.title or section.name.replace("_", " ").capitalize()
        parameters = keywords_of(getattr(Fit, section.name))
        self.takes_executor = "executor" in parameters
        parameters.pop("executor", None)
        given = dict(section.model_extra or {})
        check_keywords(given, [*parameters, *QuantitySection.model_fields])
        self.keywords = _inherited(parameters, output, line) | _as_objects(given)
        for name, required in parameters.items():
            if required and name not in self.keywords:
                raise ArgumentError(f'"{section.name}" needs the key "{name}". Add it here.')

    def answer(self, fit: Fit, executor: Any = None) -> dict[str, xr.DataArray]:
        """The quantity's draws and those of any contrasts, by their titles."""
        where = {"executor": executor} if self.takes_executor else {}
        draws = getattr(fit, self.name)(**self.keywords, **where)
        for dim, labels in (self.section.select or {}).items():
            draws = draws.isel({dim: _positions(draws, dim, as_list(labels), "select")})
        if draws.size == 0:
            raise ArgumentError(f'This model has no "{self.name}". Leave the quantity out.')
        contrasts = self._contrast(draws, "difference") | self._contrast(draws, "ratio")
        return {self.title: draws, **contrasts}

    def _contrast(self, draws: xr.DataArray, kind: str) -> dict[str, xr.DataArray]:
        if (levels := getattr(self.section, kind)) is None:
            return {}
        if not self.keywords.get("by"):
            raise ArgumentError(
                f'"{kind}" compares two levels of "by". Add, say, by = {{ sex = ["F", "M"] }}.'
            )
        column, dim = next(iter(self.keywords["by"])), draws.dims[2]
        first, second = _positions(draws, str(dim), levels, kind)
        one, other = (draws.isel({dim: k}, drop=True) for k in (first, second))
        with np.errstate(divide="ignore", invalid="ignore"):
            contrast = one / other if kind == "ratio" else one - other
        word = "divided by" if kind == "ratio" else "minus"
        a, b = (f"{column} = {level_label(level)}" for level in levels)
        renamed = {"simulation_error": "simulation_error_of_parts"}
        contrast.attrs = {renamed.get(k, k): v for k, v in draws.attrs.items()}
        return {f"{self.title}: {a} {word} {b}": contrast.rename(kind)}


def _inherited(
    parameters: Mapping[str, bool], output: OutputSection, line: Timeline
) -> dict[str, Any]:
    """What applies of [output]. An optional time would change what is asked, so it stays."""
    needed = {"times": output.times or line.times.tolist(), "horizon": line.horizon}
    optional = {"start": output.start, "per": output.per}
    taken = {
        n: own for n, own in optional.items() if parameters.get(n) is False and own is not None
    }
    return {name: value for name, value in needed.items() if parameters.get(name)} | taken


def _as_objects(given: dict[str, Any]) -> dict[str, Any]:
    """Tables of profiles and trajectories, for which TOML has no type."""
    result = dict(given)
    for name in ("covariates", "population"):
        rows = given.get(name)
        if isinstance(rows, list) and rows and all(isinstance(row, dict) for row in rows):
            result[name] = pd.DataFrame([_values(row) for row in rows], range(1, len(rows) + 1))
    if isinstance(given.get("covariates"), dict):
        result["covariates"] = _values(given["covariates"])
    if isinstance(by := given.get("by"), dict):
        result["by"] = {name: _values(v) if isinstance(v, dict) else v for name, v in by.items()}
    return result


def _values(table: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _value(value) for name, value in table.items()}


def _value(value: Any) -> Any:
    if not isinstance(value, dict):
        return NewGroup() if value == "NewGroup()" else value
    if any(isinstance(inner, dict) for inner in value.values()):
        raise ArgumentError('Put a time with a decimal point in quotes: { 0 = 0, "2.5" = 1 }.')
    return Trajectory(value)  # type: ignore[arg-type]


def _positions(draws: xr.DataArray, dim: str, wanted: list[Any], key: str) -> list[int]:
    dims = [name for name in draws.dims if name not in ("chain", "draw")]
    if dim not in dims:
        raise ArgumentError(f'"{key}" names "{dim}", which this result lacks. {suggest(dim, dims)}')
    present, labels = [*map(level_label, draws.get_index(dim))], [*map(level_label, wanted)]
    for label in labels:
        if label not in present:
            raise ArgumentError(
                f'"{key}" names "{label}", which is no value of "{dim}". {suggest(label, present)}'
            )
    if not labels or len(set(labels)) < len(labels):
        raise ArgumentError(f'"{key}" needs values of "{dim}" that differ. List each once.')
    return [present.index(label) for label in labels]
