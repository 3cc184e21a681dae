"""What all figures share: colours, labels, the time axis, bands and steps."""

import textwrap
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from bayesms.data import EventHistory
from bayesms.data.wording import visible
from bayesms.numerics.arrays import Floats
from bayesms.report.digits import level
from bayesms.report.estimates import Estimator
from bayesms.report.figures.chart import FONT, Key
from bayesms.report.label_text import time_label

# Paul Tol's "muted" scheme, whose colours stay apart under each kind of colour blindness.
COLOURS = (
    "#332288",
    "#44AA99",
    "#CC6677",
    "#999933",
    "#882255",
    "#88CCEE",
    "#117733",
    "#DDCC77",
    "#AA4499",
)
# Groups of subjects take Okabe and Ito's, so as not to be mistaken for states.
GROUP_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, GREY, SHADE, ALARM = "#1a1a1a", "#777777", "#e4e4e4", "#D55E00"
PRIOR = "#f1e6cf"
BAND_ALPHA = 0.28
_TICK_GAP = 0.2  # of a short axis
TITLE_WIDTH = 36
_PERIODS = {
    "days": ((365, 50), (7, 9)),
    "months": ((12, 50),),
    "weeks": ((52, 50),),
}  # and how many
BEYOND = Key("Beyond the data", "area", SHADE)


def colour(state: int) -> str:
    return COLOURS[state % len(COLOURS)]


def plain(text: object, width: int = TITLE_WIDTH) -> str:
    """Wrapped text in which a dollar sign does not start mathematics."""
    lines = (textwrap.fill(visible(line), width) for line in str(text).split("\n"))
    return "\n".join(lines).replace("$", r"\$")


def band_key(estimator: Estimator, mark: Literal["band", "dot"] = "band") -> Key:
    return Key(f"{estimator.source} median and {level(estimator.prob)} interval", mark, GREY)


def prior_key(estimator: Estimator) -> Key:
    return Key(f"Prior {level(estimator.prob)} interval", "area", PRIOR)


def frame(ax: Axes, title: str, xlabel: str, ylabel: str, width: int = TITLE_WIDTH) -> None:
    """Label a panel. Every text is the user's or may hold theirs."""
    ax.set_title(plain(title, width), fontsize=FONT + 0.5, loc="left", y=1)
    ax.set_xlabel(plain(xlabel, 44), fontsize=FONT)
    ax.set_ylabel(plain(ylabel, 26), fontsize=FONT)
    ax.tick_params(labelsize=FONT - 0.5, length=3)
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.get_offset_text().set_fontsize(FONT - 0.5)
    if ylabel:  # a forest plot has ticks of its own
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))


def time_frame(
    ax: Axes, data: EventHistory, title: str, ylabel: str, start: float, end: float
) -> None:
    """Label a panel over the study's time, and shade what lies outside follow-up."""
    frame(ax, title, time_label(data), ylabel)
    shade_beyond(ax, start, data.start)
    shade_beyond(ax, data.end, end)
    span(ax, start, end, data.unit)


def shade_beyond(ax: Axes, left: float, right: float) -> None:
    if left < right:
        ax.axvspan(left, right, color=SHADE, linewidth=0, zorder=0, gid="beyond")


def _tick_step(start: float, end: float, unit: str | None) -> float | None:
    """Whole years or weeks, where the axis ends on one: readers look for the numbers there."""
    for period, most in _PERIODS.get(unit or "", ()):
        count = round((end - start) / period)
        leap_days = count / 4 + 1 if period == 365 else 0
        if (
            start % period == 0
            and 2 <= count <= most
            and 0 <= end - start - count * period <= leap_days
        ):
            return period * next(step for step in (1, 2, 5, 10) if count <= 5 * step)
    return None


def span(ax: Axes, start: float, end: float, unit: str | None = None) -> None:
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(start, end))
    if step := _tick_step(start, end, unit):
        ticks = np.arange(start, end + step, step)
    slack = 1e-9 * (end - start)
    inside = ticks[(ticks >= start - slack) & (ticks <= end + slack)]
    ax.xaxis.set_major_locator(FixedLocator(inside.tolist()))
    ax.set_xlim(start, end)


def beyond_keys(data: EventHistory, start: float, end: float) -> list[Key]:
    return [BEYOND] if start < data.start or end > data.end else []


def draw_band(ax: Axes, times: Floats, band: xr.Dataset, shade: str, **style: Any) -> None:
    """A median and its interval. With ``step="pre"`` each value holds up to its time."""
    lower, upper = band["lower"].to_numpy(), band["upper"].to_numpy()
    ax.fill_between(
        times, lower, upper, color=shade, alpha=BAND_ALPHA, linewidth=0, gid="interval", **style
    )
    joins = f"steps-{style['step']}" if "step" in style else "default"
    ax.plot(times, band["estimate"], color=shade, linewidth=1.7, drawstyle=joins, gid="estimate")


def draw_steps(ax: Axes, times: Any, values: Any, where: str = "post", shade: str = INK) -> None:
    ax.plot(times, values, color=shade, linewidth=0.8, drawstyle=f"steps-{where}", gid="classical")


def ratio_axis(axis: Any, low: float, high: float, decades_from: float = 60) -> None:
    """A few round numbers on a logarithmic axis, whether it spans 1% or many decades."""
    if high / low < 4:
        ticks = np.asarray(MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high))
    else:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high))
        ticks = np.outer(decades, [1, 2, 3, 5] if high / low < decades_from else [1]).ravel()
    kept = [1.0]
    for tick in sorted((t for t in ticks if low <= t <= high), key=lambda t: abs(np.log(t))):
        if np.abs(np.log(tick / np.array(kept))).min() > _TICK_GAP * np.log(high / low):
            kept.append(float(tick))
    axis.set_major_locator(FixedLocator(sorted(kept)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
