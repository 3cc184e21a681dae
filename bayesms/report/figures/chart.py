"""A figure as panels and a legend, apart from where they are drawn.

A paper wants one grid of axes. The report wants each panel alone, so that they reflow on a phone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayesms.data.wording import visible
from bayesms.errors import ArgumentError, counted

FONT = 9.0
WIDTH, HEIGHT = 3.4, 2.5  # of a panel, in inches


@dataclass(frozen=True)
class Key:
    """One entry of a legend."""

    label: str
    kind: Literal["band", "area", "line", "dot", "square"]
    colour: str


@dataclass(frozen=True)
class Panel:
    """`title` says what it shows to a reader who cannot see it.

    `margins` is the usual room for labels to the left, below and above, in inches.
    """

    title: str
    draw: Callable[[Axes], None]
    height: float = HEIGHT
    width: float = WIDTH
    margins: tuple[float, float, float] = (0.62, 0.45, 0.27)
    fixed: bool = False  # whether it has a size of its own, as a diagram does


@dataclass(frozen=True)
class Chart:
    panels: Sequence[Panel]
    keys: Sequence[Key] = ()


def show(
    chart: Chart, ax: Any = None, if_empty: str = "There is nothing to draw.", figure: Any = None
) -> np.ndarray:
    """Draw on the given axes, one for each panel, or on a new `figure()`, by default pyplot's."""
    if not chart.panels:
        raise ArgumentError(if_empty)
    axes = _new_axes(chart, figure) if ax is None else _given_axes(ax, len(chart.panels))
    for panel, own in zip(chart.panels, axes, strict=True):
        panel.draw(own)
    if chart.keys and ax is None:
        add_legend(chart.keys, axes[0].figure, "outside lower left")
    elif chart.keys:
        add_legend(chart.keys, axes[0], "best")
    return axes


def columns_for(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3)


def legend_height(keys: Sequence[Key], width: float) -> float:
    return 0.2 * -(-len(keys) // _legend_columns(keys, width))


def _new_axes(chart: Chart, make: Any) -> np.ndarray:
    if make is None:
        from matplotlib.pyplot import figure as make  # it chooses a backend; a report does without

    count = len(chart.panels)
    columns = columns_for(count) if count <= 12 else 4
    rows = [chart.panels[first : first + columns] for first in range(0, count, columns)]
    heights = [max(panel.height for panel in row) for row in rows]
    width = columns * max(panel.width for panel in chart.panels)
    size = width, sum(heights) + legend_height(chart.keys, width)
    figure = make(figsize=size, dpi=120, layout="constrained")
    # Titles and labels take the same room in every row.
    grid = figure.add_gridspec(len(rows), columns, height_ratios=[h - 0.7 for h in heights])
    return np.array([figure.add_subplot(grid[divmod(n, columns)]) for n in range(count)])


def _given_axes(ax: Any, count: int) -> np.ndarray:
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) != count or not all(isinstance(own, Axes) for own in axes):
        raise ArgumentError(
            f"This figure has {counted(count, 'panel')}, so ax= takes {count} matplotlib axes. "
            "Leave ax= out to get a new figure."
        )
    return axes


def _legend_columns(keys: Sequence[Key], width: float) -> int:
    longest = max((len(key.label) for key in keys), default=0)
    return int(np.clip(width // (0.65 + 0.068 * longest), 1, max(len(keys), 1)))


def add_legend(keys: Sequence[Key], owner: Any, place: str) -> None:
    """To axes, or to a figure, across its width."""
    style: dict[str, Any] = {"frameon": True, "framealpha": 0.92, "edgecolor": "none"}
    if not isinstance(owner, Axes):
        style = {"frameon": False, "ncols": _legend_columns(keys, owner.bbox.width / owner.dpi)}
    handles, blanks = [_handle(key) for key in keys], ["-"] * len(keys)
    legend = owner.legend(handles, blanks, loc=place, fontsize=FONT - 0.5, **style)
    # Set afterwards, as matplotlib may leave out a label that begins with an underscore.
    for text, key in zip(legend.get_texts(), keys, strict=True):
        text.set(text=visible(key.label), parse_math=False)


def _handle(key: Key) -> Any:
    if key.kind == "area":
        return Patch(color=key.colour)
    if key.kind == "band":
        return Patch(color=key.colour, alpha=0.3, linewidth=0), Line2D([], [], color=key.colour)
    marker = {"dot": "o", "square": "s"}.get(key.kind, "")
    face = "white" if key.kind == "square" else key.colour
    return Line2D([], [], color=key.colour, linewidth=1, marker=marker, mfc=face, markersize=4)
