"""Probabilities over time: stacked, against Aalen-Johansen, and prior against posterior."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesms import classical
from bayesms.checks.statistics.follow_up import reachable
from bayesms.numerics.arrays import Floats
from bayesms.report.estimates import Estimator, band
from bayesms.report.figures import style
from bayesms.report.figures.chart import FONT, HEIGHT, WIDTH, Chart, Key, Panel
from bayesms.report.label_text import moment
from bayesms.report.timeline import Timeline

_HATCHES = ("", "///", "...", "xxx")  # for states beyond the colours
_ROW, _NAME_WIDTH = 10.5, 16  # of the numbers at risk: in points, and in characters
_BELOW: dict[str, Any] = {"textcoords": "offset points", "va": "top", "annotation_clip": False}
_BELOW |= {"fontsize": FONT - 1, "color": "#444444"}


def stacked(draws: xr.DataArray, timeline: Timeline, titles: Sequence[str] = ("",)) -> Chart:
    """Means, because medians need not add up to one. With several titles, one per "panel"."""
    data, means = timeline.spec.data, draws.mean(("chain", "draw"))
    means = means if "panel" in means.dims else means.expand_dims("panel")
    transient = sorted({source for source, _ in data.edges})

    def draw(own: xr.DataArray, title: str, ax: Axes) -> None:
        colours = [style.colour(state) for state in range(len(data.states))]
        layers = ax.stackplot(own["time"], own, colors=colours, edgecolor="white", lw=0.5)
        for state, layer in enumerate(layers):
            layer.set(hatch=_HATCHES[state // len(style.COLOURS) % len(_HATCHES)], gid="state")
        _frame(ax, timeline, title, "Probability, stacked")
        for shade in ax.patches:
            shade.set(zorder=3, alpha=0.65)
        ax.set_ylim(0, 1)
        counts = timeline.at_risk(ax.get_xticks())
        risk_table(ax, [(data.states[state], counts[:, state]) for state in transient])

    width = 4.6 if len(titles) < 3 else WIDTH
    panels = [
        above_table(
            title or "Stacked state probabilities", partial(draw, own, title), transient, width
        )
        for own, title in zip(means.transpose("panel", "state", "time"), titles, strict=True)
    ]
    keys = [Key(name, "area", style.colour(state)) for state, name in enumerate(data.states)]
    return Chart(panels, keys + style.beyond_keys(data, timeline.start, timeline.end))


def by_group(estimator: Estimator, column: str, levels: Sequence[Any], draws: int) -> Chart:
    """Each state's standardised probability in each group, over the group's own Aalen-Johansen."""
    data, timeline, display = estimator.data, estimator.timeline, estimator.display
    bands = estimator.draws("state_probabilities", draws=draws, by={column: list(levels)})
    curves = band(bands.rename({bands.dims[2]: "level"}), estimator.prob)
    names = [display.level(column, level) for level in levels]
    lines = group_timelines(estimator, column, levels)
    steps = [_crude_states(line) for line in lines]

    def draw(state: int, ax: Axes) -> None:
        for n, (own, shade) in enumerate(zip(steps, style.GROUP_COLOURS, strict=False)):
            style.draw_band(ax, timeline.grid, curves.isel(level=n, state=state), shade)
            if own is not None:
                style.draw_steps(ax, own["time"], own.isel(state=state), shade=shade)
        _frame(ax, timeline, f"In “{data.states[state]}”")
        counts = [line.at_risk(ax.get_xticks()).sum(axis=1) for line in lines]
        risk_table(ax, [*zip(names, counts, strict=True)])

    panels = [
        above_table(f"In “{name}”, by {display.name(column)}", partial(draw, n), names, WIDTH)
        for n, name in enumerate(data.states)
    ]
    keys = [
        Key(f"{display.name(column)}: {name}", "band", shade)
        for name, shade in zip(names, style.GROUP_COLOURS, strict=False)
    ]
    keys += [style.band_key(estimator)]
    keys += [
        Key("Aalen-Johansen, unadjusted", "line", style.GREY)
    ] * timeline.spec.likelihood.has_times
    return Chart(panels, keys + style.beyond_keys(data, timeline.start, timeline.end))


def group_timelines(estimator: Estimator, column: str, levels: Sequence[Any]) -> list[Timeline]:
    groups = (estimator.spec.data.subset({column: level}) for level in levels)
    return [replace(estimator.timeline, spec=estimator.spec.with_data(own)) for own in groups]


def _crude_states(line: Timeline) -> xr.DataArray | None:
    """None for a group in which nobody is under observation at the start, and for visits."""
    if not line.spec.likelihood.has_times or not line.spec.data.arrays.covering(line.start).any():
        return None
    return line.classical(classical.state_probabilities, line.steps)["estimate"]


def against_aalen_johansen(
    estimator: Estimator, sources: Sequence[int], draws: xr.DataArray
) -> Chart:
    data, timeline, curves = estimator.data, estimator.timeline, band(draws, estimator.prob)
    compared = estimator.spec.likelihood.has_times
    steps = timeline.classical(classical.aalen_johansen, timeline.steps) if compared else None

    def draw(source: int, target: int, title: str, ax: Axes) -> None:
        pair = {"from_state": source, "to_state": target}
        style.draw_band(ax, timeline.grid, curves.isel(pair), style.colour(target))
        if steps is not None:
            style.draw_steps(ax, timeline.steps, steps["estimate"].isel(pair))
        _frame(ax, timeline, title)
        _numbers_at_risk(ax, timeline, source)

    panels, began = [], moment(data, timeline.start)
    for source in sources:
        for target in np.flatnonzero(reachable(data)[source]).tolist():
            title = f"In “{data.states[target]}”,\ngiven “{data.states[source]}” at {began}"
            own = partial(draw, source, target, title)
            panels.append(Panel(title, own, HEIGHT + 0.5, margins=(0.62, 0.8, 0.43)))
    keys = [style.band_key(estimator), *[Key("Aalen-Johansen", "line", style.INK)] * compared]
    return Chart(panels, keys + style.beyond_keys(data, timeline.start, timeline.end))


def prior_and_posterior(prior: xr.Dataset, posterior: xr.Dataset, estimator: Estimator) -> Chart:
    data, timeline = estimator.data, estimator.timeline

    def draw(state: int, ax: Axes) -> None:
        lower, upper = (prior[part].isel(state=state) for part in ("lower", "upper"))
        ax.fill_between(timeline.grid, lower, upper, color=style.PRIOR, linewidth=0, gid="prior")
        style.draw_band(ax, timeline.grid, posterior.isel(state=state), style.colour(state))
        _frame(ax, timeline, titles[state])

    titles = [f"In “{name}”" for name in data.states]
    panels = [Panel(title, partial(draw, n), HEIGHT - 0.3) for n, title in enumerate(titles)]
    keys = [style.prior_key(estimator), style.band_key(estimator)]
    return Chart(panels, keys + style.beyond_keys(data, timeline.start, timeline.end))


def _frame(ax: Axes, timeline: Timeline, title: str, label: str = "Probability") -> None:
    style.time_frame(ax, timeline.spec.data, title, label, timeline.start, timeline.end)
    ax.set_ylim(0, min(ax.get_ylim()[1], 1.02))


def _numbers_at_risk(ax: Axes, timeline: Timeline, state: int) -> None:
    _count_row(ax, timeline.at_risk(ax.get_xticks())[:, state], -31)
    label = style.plain(f"At risk in “{timeline.spec.data.states[state]}”", 42)
    ax.annotate(label, (0.5, 0), (0, -42), xycoords="axes fraction", ha="center", **_BELOW)


def above_table(title: str, draw: Any, rows: Sequence[Any], width: float) -> Panel:
    room = (len(rows) + 0.2) * _ROW / 72
    return Panel(title, draw, HEIGHT + room, width, margins=(1.05, 0.48 + room, 0.27))


def risk_table(ax: Axes, rows: Sequence[tuple[str, Floats]]) -> None:
    """A row of numbers under the ticks for each name. The heading is level with the axis' label."""
    left: dict[str, Any] = {"xycoords": "axes fraction", "ha": "right"} | _BELOW
    ax.annotate("At risk", (0, 0), (-18, -20), fontweight="bold", **left)
    for n, (name, counts) in enumerate(rows):
        short = name if len(name) <= _NAME_WIDTH else name[: _NAME_WIDTH - 1] + "…"
        ax.annotate(style.plain(short, 99), (0, 0), (-18, -32 - n * _ROW), **left)
        _count_row(ax, counts, -32 - n * _ROW)


def _count_row(ax: Axes, counts: Floats, height: float) -> None:
    place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "ha": "center"} | _BELOW
    for tick, count in zip(ax.get_xticks(), counts, strict=True):
        text = f"{count:,.0f}" if count < 1e5 else f"{count / 1000:,.0f}k"
        ax.annotate(text, (tick, 0), (0, height), gid="at_risk", **place)
