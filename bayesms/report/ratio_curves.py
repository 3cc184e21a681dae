"""Hazard ratios over a covariate, against a reference value: what a spline or polynomial says."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayesms.data.formulas.design import Design
from bayesms.data.formulas.term_parts import term_parts
from bayesms.errors import ArgumentError, suggest
from bayesms.numerics.arrays import Floats
from bayesms.predict.quantities.relative_hazards import partners, relative_hazards
from bayesms.report.estimates import Estimator, band
from bayesms.report.figures import style
from bayesms.report.figures.chart import Chart, Key, Panel
from bayesms.report.label_text import arrow, duration
from bayesms.specify.specification import Specification

_POINTS = 60
_SHOWN, _TABULATED = (0.01, 0.99), (0.05, 0.25, 0.75, 0.95)
_RUG = np.linspace(0.02, 0.98, 49)
_FARTHEST = 1e6


@dataclass(frozen=True, eq=False)
class Curve:
    """Of one covariate on one transition, `given` whatever else its effect depends on."""

    name: str
    k: int
    reference: float
    given: str
    seen: Floats  # the covariate in the stays at risk
    drawn: xr.Dataset
    tabulated: xr.Dataset


def basis_terms(design: Design) -> list[str]:
    """The coefficients of a spline or of `poly`, which mean nothing one by one."""
    parts = term_parts(design).items()
    return [term for term, own in parts if any(p.index and not p.column for p in own)]


def curved(design: Design) -> list[str]:
    """The numbers that have a basis, or several terms of their own, such as x + I(x^2)."""
    parts = {part for own in term_parts(design).values() for part in own if not part.column}
    counts = Counter(part.variables[0] for part in parts if len(part.variables) == 1)
    return [name for name in design.numeric if counts[name] > 1 and name not in design.levels]


def curves(
    estimator: Estimator,
    name: str | None = None,
    reference: float | None = None,
    covariates: Mapping[str, Any] | None = None,
) -> Iterator[Curve]:
    """Of every curved covariate, or of any number that is named."""
    spec = estimator.spec
    designs = [hazard.design for hazard in spec.hazards]
    numbers = [n for own in designs for n in own.numeric if n not in own.levels]
    if name is not None and name not in numbers:
        raise ArgumentError(f'"{name}" is no number in a formula. {suggest(name, [*{*numbers}])}')
    names = [name] if name else [*dict.fromkeys(n for own in designs for n in curved(own))]
    if reference is not None and len(names) > 1:
        raise ArgumentError(f"reference= is for one covariate. Name it, as in {names[0]!r}.")
    for own, (k, design) in itertools.product(names, enumerate(designs)):
        at_risk = spec.observed.stays.source == spec.hazards[k].source
        if own in (design.variables if name else curved(design)) and at_risk.any():
            centre = _typical(spec.observed.frame[own]) if reference is None else reference
            seen = spec.observed.frame[own][at_risk].to_numpy(float)
            for setting, words in _settings(estimator, k, own, covariates or {}):
                yield _curve(estimator, k, own, centre, seen, setting, words)


def chart(estimator: Estimator, found: list[Curve]) -> Chart:
    def draw(curve: Curve, title: str, ax: Axes) -> None:
        grid, drawn = curve.drawn["value"].to_numpy(), curve.drawn.clip(1 / _FARTHEST, _FARTHEST)
        ax.axhline(1, color=style.GREY, linewidth=0.7, zorder=1)
        style.draw_band(ax, grid, drawn, style.colour(estimator.data.edges[curve.k][1]))
        marks = np.quantile(curve.seen, _RUG, method="nearest")
        ax.vlines(marks, 0, 0.03, style.GREY, lw=0.5, transform=ax.get_xaxis_transform(), gid="rug")
        ax.plot(curve.reference, 1, "s", color=style.INK, mfc="white", markersize=4)
        low, high = min(float(drawn["lower"].min()), 1), max(float(drawn["upper"].max()), 1)
        margin = max(high / low, 1.01) ** 0.07
        ax.set(yscale="log", ylim=(low / margin, high * margin))
        across = estimator.display.name(curve.name, unit=True)
        style.frame(ax, title, across, f"Hazard ratio vs {curve.reference:,.6g}")
        style.ratio_axis(ax.yaxis, low / margin, high * margin, decades_from=1000)
        ax.margins(x=0.01)

    panels = []
    for curve in found:
        title = "\n".join(filter(None, [arrow(estimator.data, curve.k), curve.given]))
        words = f"Hazard ratio over {estimator.display.name(curve.name)} for {title}"
        panels.append(Panel(words, partial(draw, curve, title), 2.4))
    return Chart(panels, [style.band_key(estimator), Key("Reference", "square", style.INK)])


def _curve(
    estimator: Estimator,
    k: int,
    name: str,
    reference: float,
    seen: Floats,
    setting: dict[str, Any],
    words: list[str],
) -> Curve:
    spec, time = estimator.spec, 0.0
    hazard = spec.hazards[k]
    changing = [hazard.origins[j] for owner, j in spec.options.varying(spec.hazards) if owner == k]
    if any(name in hazard.design.variables_of[origin] for origin in changing):
        rows = spec.rows(k)
        time = _typical(pd.Series(rows.exit[rows.event]))
        words = [*words, f"at {duration(estimator.data, time)}"]
    low, high = np.quantile(seen, _SHOWN)
    grid = np.union1d(np.linspace(low, high, _POINTS), reference)
    points = np.setdiff1d([_typical(pd.Series(seen), share) for share in _TABULATED], reference)
    by = {name: np.union1d(grid, points).tolist()}
    draws = relative_hazards(estimator.posterior, by, {name: reference}, setting, [time], None)
    draws = draws.rename({draws.dims[2]: "value"}).isel(transition=k, time=0)
    drawn = band(draws.sel(value=grid), estimator.prob)
    tabulated = band(draws.sel(value=points), estimator.prob, errors=True)
    return Curve(name, k, reference, ", ".join(words), seen, drawn, tabulated)


def _settings(
    estimator: Estimator, k: int, name: str, given: Mapping[str, Any]
) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """Each level of a factor that the effect depends on, and the median of such a number."""
    spec, display = estimator.spec, estimator.display
    own = partners(spec.hazards[k], [name])
    everywhere = {other for hazard in spec.hazards for other in partners(hazard, [name])}
    values = {n: [given[n]] if n in given else _choices(spec, n) for n in everywhere}
    for chosen in itertools.product(*(values[other] for other in own)):
        setting = dict(zip(own, chosen, strict=True))
        words = [f"{display.name(n)} = {display.level(n, v)}" for n, v in setting.items()]
        yield {n: v[0] for n, v in values.items()} | dict(given) | setting, words


def _choices(spec: Specification, name: str) -> list[Any]:
    values = spec.observed.frame[name].dropna()
    if name in spec.model.factors:
        return spec.model.factors[name]
    return sorted(values.unique().tolist()) if values.nunique() == 2 else [_typical(values)]


def _typical(values: pd.Series, share: float = 0.5) -> float:
    """A quantile, rounded to a tenth of the spread or finer, and within the data."""
    numbers = values.dropna().to_numpy(float)
    value = float(np.quantile(numbers, share, method="nearest"))
    spread = np.ptp(np.quantile(numbers, [0.1, 0.9])) or np.ptp(numbers) or 1.0
    rounded = round(value, 1 - int(np.floor(np.log10(spread))))
    return rounded if numbers.min() <= rounded <= numbers.max() else value
