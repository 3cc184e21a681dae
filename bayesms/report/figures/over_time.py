"""Any labelled array of draws over time, such as a contrast."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesms.data import EventHistory
from bayesms.report.estimates import Estimator, band
from bayesms.report.figures import style
from bayesms.report.figures.chart import Chart, Key, Panel
from bayesms.report.label_text import STATE_DIMS, cell_title, time_label

_FEWEST_FOR_A_CURVE = 9  # lines between fewer times would show values that nobody computed
_TIME_DIMS = ("time", "start")


def time_dim(array: xr.DataArray | xr.Dataset) -> str | None:
    """The dimension along which there is something to draw."""
    numeric = (dim for dim in _TIME_DIMS if dim in array.dims and array[dim].dtype.kind in "iuf")
    return next((dim for dim in numeric if np.ptp(array[dim].to_numpy()) > 0), None)


def cells(values: xr.DataArray, *along: str, certain: bool = False) -> list[dict[str, int]]:
    """The cells that differ between draws, anywhere `along`: not that of staying dead, say."""
    sampled = [dim for dim in ("chain", "draw") if dim in values.dims]
    high, low = values.astype(float).max(sampled), values.astype(float).min(sampled)
    varies = (high - low > 1e-12 * abs(low)) | ((high == np.inf) & (low > -np.inf)) | certain
    varies = varies.any(along)
    return [dict(zip(map(str, varies.dims), at, strict=True)) for at in np.argwhere(varies.data)]


def over_time(
    estimator: Estimator,
    values: xr.DataArray,
    ylabel: str,
    reference: float | None,
    classical: xr.Dataset | None = None,
    method: str = "",
) -> Chart:
    """A panel for each cell that is uncertain at some time. `method` names the classical one."""
    data, along = estimator.data, str(time_dim(values))
    summary = band(values, estimator.prob).sortby(along)
    times = summary[along].to_numpy().astype(float)
    margin = 0.06 * np.ptp(times) * (len(times) < _FEWEST_FOR_A_CURVE)

    def draw(cell: Mapping[str, int], title: str, ax: Axes) -> None:
        own = summary.isel(cell)
        steps = None if classical is None else classical["estimate"].isel(cell).sortby(along)
        _draw(ax, times, own, _colour(own, data), steps)
        if reference is not None:
            ax.axhline(reference, color=style.GREY, linewidth=0.7, zorder=1, gid="reference")
        style.frame(ax, title, time_label(data, along.capitalize()), ylabel)
        style.shade_beyond(ax, data.end, times[-1] + margin * (times[-1] > data.end))
        style.span(ax, times[0] - margin, times[-1] + margin)

    panels, display = [], estimator.display.per_unit()
    for cell in cells(values, along):
        title = cell_title(summary.isel(cell), display)
        title = title[:1].upper() + title[1:]
        panels.append(Panel(title or ylabel, partial(draw, cell, title)))
    keys = [style.band_key(estimator, "dot" if margin else "band")]
    keys += [Key(method, "square" if margin else "line", style.INK)] * (classical is not None)
    return Chart(panels, keys + style.beyond_keys(data, data.start, times[-1]))


def _draw(ax: Axes, times: Any, band: xr.Dataset, shade: str, steps: xr.DataArray | None) -> None:
    if len(times) >= _FEWEST_FOR_A_CURVE:
        style.draw_band(ax, times, band, shade)
        if steps is not None:
            style.draw_steps(ax, times, steps)
        return
    ax.vlines(times, band["lower"], band["upper"], shade, linewidth=1.8, gid="interval")
    ax.plot(times, band["estimate"], "o", color=shade, markersize=4.5, gid="estimate")
    if steps is not None:
        ax.plot(times, steps, "s", color=style.INK, mfc="none", markersize=5, gid="classical")


def _colour(cell: xr.Dataset, data: EventHistory) -> str:
    labels = {name: str(value.item()) for name, value in cell.coords.items() if value.ndim == 0}
    if labels.get("transition") in data.transitions:
        return style.colour(data.edges[data.transitions.index(labels["transition"])][1])
    states = (labels[dim] for dim in STATE_DIMS if labels.get(dim) in data.states)
    return next((style.colour(data.states.index(state)) for state in states), style.GREY)
