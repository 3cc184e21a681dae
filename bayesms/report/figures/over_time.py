"""Any labelled array of draws over time, such as a contrast."""

from collections.abc import Mapping, Sequence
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
_MOST_TICKS = 5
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
    groups: tuple[str, Sequence[Any]] | None = None,
) -> Chart:
    """A panel for each cell that is uncertain at some time. `method` names the classical one.

    `groups` is a dimension, and the levels of it that share each panel.
    """
    data, along, display = estimator.data, str(time_dim(values)), estimator.display.per_unit()
    summary = band(values, estimator.prob).sortby(along)
    times = summary[along].to_numpy().astype(float)
    margin = 0.06 * np.ptp(times) * (len(times) < _FEWEST_FOR_A_CURVE)
    shared, levels = ([groups[0]], groups[1]) if groups else ([], [None])

    def draw(cell: Mapping[str, int], title: str, ax: Axes) -> None:
        for n, level in enumerate(levels):
            own, chosen = summary.isel(cell), dict.fromkeys(shared, level)
            steps = None if classical is None else classical["estimate"].isel(cell).sel(chosen)
            shade = style.GROUP_COLOURS[n] if groups else _colour(own, data)
            aside = margin * ((n + 0.5) / len(levels) - 0.5)
            _draw(ax, times + aside, own.sel(chosen), shade)
            if steps is not None:
                _draw_classical(
                    ax, times + aside, steps.sortby(along), shade if groups else style.INK
                )
        if reference is not None:
            ax.axhline(reference, color=style.GREY, linewidth=0.7, zorder=1, gid="reference")
        style.frame(ax, title, time_label(data, along.capitalize()), ylabel)
        style.shade_beyond(ax, data.end, times[-1] + margin * (times[-1] > data.end))
        style.span(ax, times[0] - margin, times[-1] + margin)
        if margin and len(times) <= _MOST_TICKS and np.diff(times).min() > 2 * margin:
            ax.set_xticks(
                times, [f"{time:.4g}" if time < 1000 else f"{time:.0f}" for time in times]
            )

    panels = []
    for cell in cells(values, along, *shared):
        title = cell_title(summary.isel(cell), display)
        title = title[:1].upper() + title[1:]
        panels.append(Panel(title or ylabel, partial(draw, cell, title)))
    mark: Any = "dot" if margin else "band"
    keys = [
        Key(f"{display.name(name)}: {display.level(name, level)}", mark, shade)
        for name in shared
        for level, shade in zip(levels, style.GROUP_COLOURS, strict=False)
    ]
    keys += [style.band_key(estimator, mark)]
    keys += [Key(method, "square" if margin else "line", style.INK)] * (classical is not None)
    return Chart(panels, keys + style.beyond_keys(data, data.start, times[-1]))


def _draw(ax: Axes, times: Any, band: xr.Dataset, shade: str) -> None:
    if len(times) >= _FEWEST_FOR_A_CURVE:
        style.draw_band(ax, times, band, shade)
    else:
        ax.vlines(times, band["lower"], band["upper"], shade, linewidth=1.8, gid="interval")
        ax.plot(times, band["estimate"], "o", color=shade, markersize=4.5, gid="estimate")


def _draw_classical(ax: Axes, times: Any, steps: xr.DataArray, shade: str) -> None:
    if len(times) >= _FEWEST_FOR_A_CURVE:
        style.draw_steps(ax, times, steps, shade=shade)
    else:
        ax.plot(times, steps, "s", color=style.INK, mfc="none", markersize=5, gid="classical")


def _colour(cell: xr.Dataset, data: EventHistory) -> str:
    labels = {name: str(value.item()) for name, value in cell.coords.items() if value.ndim == 0}
    if labels.get("transition") in data.transitions:
        return style.colour(data.edges[data.transitions.index(labels["transition"])][1])
    states = (labels[dim] for dim in STATE_DIMS if labels.get(dim) in data.states)
    return next((style.colour(data.states.index(state)) for state in states), style.GREY)
