"""Hazard ratios as forest plots: beside Cox's, or over their priors."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesms.checks.against_classical.counterparts import reference_name
from bayesms.data import EventHistory
from bayesms.numerics.arrays import Floats
from bayesms.report.digits import level
from bayesms.report.display import Display
from bayesms.report.estimates import PARTS, Estimator
from bayesms.report.figures import style
from bayesms.report.figures.chart import Chart, Key, Panel
from bayesms.report.hazard_ratio_table import COX, ratio_table
from bayesms.report.label_text import arrow

_LABEL_WIDTH, _TITLE_WIDTH = 24, 25
_MOST_ROWS = 12  # beyond which each level of a factor has its own panel
_FARTHEST = 1e12  # a ratio beyond this, or its inverse, runs off the axis
Behind = Callable[[Axes, pd.DataFrame], Floats]


def beside_cox(table: pd.DataFrame, estimator: Estimator) -> Chart:
    def cox(ax: Axes, rows: pd.DataFrame) -> Floats:
        values, heights = rows[COX].to_numpy(float), np.arange(len(rows)) + 0.17
        ax.hlines(heights, values[:, 1], values[:, 2], style.INK, linewidth=0.8, gid="cox_interval")
        points = np.where(np.isfinite(values[:, 1]), values[:, 0], np.nan)
        ax.plot(points, heights, "s", color=style.INK, mfc="white", markersize=4, gid="classical")
        return values

    method = reference_name(estimator.spec)
    theirs = Key(f"{method}, with {level(estimator.prob)} confidence interval", "square", style.INK)
    keys = [style.band_key(estimator, "dot"), theirs]
    return Chart(_panels(table, estimator.display, cox, -0.17), keys)


def over_priors(table: pd.DataFrame, prior: Estimator) -> Chart:
    ranges = ratio_table(prior)[["lower", "upper"]]

    def bars(ax: Axes, rows: pd.DataFrame) -> Floats:
        limits = ranges.loc[rows.index].to_numpy(float)
        lower, upper = limits.clip(1 / _FARTHEST, _FARTHEST).T
        ax.hlines(range(len(rows)), lower, upper, style.PRIOR, linewidth=11, gid="prior", zorder=0)
        return np.append(lower, upper)

    ours = Key(f"Posterior median and {level(prior.prob)} interval", "dot", style.GREY)
    return Chart(_panels(table, prior.display, bars, 0.0), [style.prior_key(prior), ours])


def _panels(table: pd.DataFrame, display: Display, behind: Behind, shift: float) -> list[Panel]:
    """A panel for each term of the formula, since a year of age and a sex share no scale."""
    data = display.spec.data

    def draw(rows: pd.DataFrame, title: str, labels: list[str], ax: Axes) -> None:
        values, heights = rows[list(PARTS)].to_numpy(float), np.arange(len(rows))
        values = values.clip(1 / _FARTHEST, _FARTHEST)
        colours = [style.colour(data.edges[k][1]) for k in rows["k"]]
        ax.axvline(1, color=style.GREY, linewidth=0.7, zorder=1)
        shown = np.concatenate([values.ravel(), behind(ax, rows).ravel(), [1.0]])
        ax.hlines(
            heights + shift, values[:, 1], values[:, 2], colours, linewidth=1.8, gid="interval"
        )
        ax.scatter(values[:, 0], heights + shift, 20, colours, zorder=3, gid="estimate")
        shown = shown[(shown >= 1 / _FARTHEST) & (shown <= _FARTHEST)]
        margin = max(shown.max() / shown.min(), 1 + 1e-12) ** 0.06
        low, high = shown.min() / margin, shown.max() * margin
        ax.set(xlim=(low, high), xscale="log", ylim=(len(rows) - 0.5, -0.5))
        style.ratio_axis(ax.xaxis, low, high)
        ax.set_yticks(heights, labels)
        style.frame(ax, _broken(title), "Hazard ratio", "", width=_TITLE_WIDTH)
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)

    panels = []
    crowded = table.groupby("origin")["term"].transform("size") > _MOST_ROWS
    for origin, rows in table.groupby(table["origin"].mask(crowded, table["term"]), sort=False):
        several = rows["label"].nunique() > 1
        title = display.origin(str(origin)) if several else rows["label"].iloc[0]
        labels = [
            style.plain(
                _label(data, row.k, row.label.removeprefix(f"{title}: ") * several, row.period),
                _LABEL_WIDTH,
            )
            for row in rows.itertuples()
        ]
        lines = max(label.count("\n") + 1 for label in labels)
        height = 0.8 + len(rows) * max(0.27, 0.15 * lines + 0.06)
        own = partial(draw, rows, title, labels)
        panels.append(Panel(f"Hazard ratios of {title}", own, height, margins=(1.55, 0.45, 0.3)))
    return panels


def _broken(title: str) -> str:
    """A long title breaks after the covariate's name."""
    return (
        title if len(title) <= _TITLE_WIDTH else re.sub(r"(:|,(?= per)) ", "\\1\n", title, count=1)
    )


def _label(data: EventHistory, k: int, term: str, period: str) -> str:
    move = arrow(data, k)
    if len(move) > _LABEL_WIDTH:
        move = move.replace(" → ", "\n→ ", 1)
    return "\n".join(filter(None, [term, move, period]))
