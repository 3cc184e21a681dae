"""Probabilities over time: stacked, against Aalen-Johansen, and prior against posterior."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesms import classical
from bayesms.checks.statistics.follow_up import reachable
from bayesms.report.estimates import Estimator
from bayesms.report.figures import style
from bayesms.report.figures.chart import FONT, HEIGHT, Chart, Key, Panel
from bayesms.report.label_text import moment
from bayesms.report.timeline import Timeline

_HATCHES = ("", "///", "...", "xxx")  # for states beyond the colours


def stacked(draws: xr.DataArray, timeline: Timeline) -> Chart:
    """Means, because medians need not add up to one."""
    data, means = timeline.spec.data, draws.mean(("chain", "draw")).transpose("state", "time")

    def draw(ax: Axes) -> None:
        colours = [style.colour(state) for state in range(len(data.states))]
        layers = ax.stackplot(means["time"], means, colors=colours, edgecolor="white", lw=0.5)
        for state, layer in enumerate(layers):
            layer.set(hatch=_HATCHES[state // len(style.COLOURS) % len(_HATCHES)], gid="state")
        _frame(ax, timeline, "", "Probability, stacked")
        for shade in ax.patches:
            shade.set(zorder=3, alpha=0.65)
        ax.set_ylim(0, 1)

    keys = [Key(name, "area", style.colour(state)) for state, name in enumerate(data.states)]
    keys += style.beyond_keys(data, timeline.start, timeline.end)
    return Chart([Panel("Stacked state probabilities", draw, 3.1, 4.6)], keys)


def against_aalen_johansen(estimator: Estimator, sources: Sequence[int], draws: int) -> Chart:
    data, timeline = estimator.data, estimator.timeline
    band = estimator.curve("transition_probabilities", draws=draws)
    steps = timeline.classical(classical.aalen_johansen, timeline.steps)["estimate"]

    def draw(source: int, target: int, title: str, ax: Axes) -> None:
        pair = {"from_state": source, "to_state": target}
        style.draw_band(ax, timeline.grid, band.isel(pair), style.colour(target))
        style.draw_steps(ax, timeline.steps, steps.isel(pair))
        _frame(ax, timeline, title)
        _numbers_at_risk(ax, timeline, source)

    panels, began = [], moment(data, timeline.start)
    for source in sources:
        for target in np.flatnonzero(reachable(data)[source]).tolist():
            title = f"In “{data.states[target]}”,\ngiven “{data.states[source]}” at {began}"
            own = partial(draw, source, target, title)
            panels.append(Panel(title, own, HEIGHT + 0.5, margins=(0.62, 0.8, 0.43)))
    keys = [style.band_key(estimator), Key("Aalen-Johansen", "line", style.INK)]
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
    ticks = ax.get_xticks()
    counts = timeline.at_risk(ticks)[:, state]
    below: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "top"}
    below |= {"fontsize": FONT - 1, "color": "#444444", "annotation_clip": False}
    for tick, count in zip(ticks, counts, strict=True):
        text = f"{count:,.0f}" if count < 1e5 else f"{count / 1000:,.0f}k"
        ax.annotate(
            text, (tick, 0), (0, -31), xycoords=("data", "axes fraction"), gid="at_risk", **below
        )
    label = style.plain(f"At risk in “{timeline.spec.data.states[state]}”", 42)
    ax.annotate(label, (0.5, 0), (0, -42), xycoords="axes fraction", **below)
