"""Matplotlib's SVG, without the work that it repeats for every panel of a report.

Left alone, it builds five artists for each tick, measures each text anew in every figure, and lays
the ticks out four times to learn how much room they take. That is over half the cost of a panel.
"""

import functools
import io
import math
from typing import Any

from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

POINTS = 72
_ASCENT, _DESCENT = 0.76, 0.24  # of a line of DejaVu Sans, as shares of its size


def rendered(figure: Figure) -> tuple[str, Bbox]:
    """The SVG of a figure whose dpi is `POINTS`, and the box around all that it shows."""
    renderer = _Renderer(figure, text := io.StringIO())
    figure.patch.set_visible(False)
    for ax in figure.axes:
        ax.patch.set_visible(False)
        for axis in (ax.xaxis, ax.yaxis):
            axis.draw = functools.partial(_draw_axis, axis)  # type: ignore[method-assign]
    figure.draw(renderer)
    renderer.finalize()
    shapes = (own for ax in figure.axes for own in (*ax.patches, *ax.lines, *ax.collections))
    frames = (ax.bbox for ax in figure.axes)
    loose = (own.get_tightbbox(renderer) for own in shapes if not own.get_clip_on())
    boxes = [box for box in (*frames, *loose, renderer.box_of_texts()) if box is not None]
    return text.getvalue(), Bbox.union([figure.bbox, *(box.padded(2) for box in boxes)])


@functools.lru_cache(4096)
def _measured(text: str, font: FontProperties, ismath: Any) -> tuple[float, float, float]:
    return text_to_path.get_text_width_height_descent(text, font, ismath)


class _Renderer(RendererSVG):
    """Notes the corners of every line of text, in the figure's coordinates."""

    def __init__(self, figure: Figure, stream: io.StringIO) -> None:
        nothing = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        super().__init__(*figure.bbox.size, stream, metadata=nothing)
        self.corners: list[tuple[float, float]] = []

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        return _measured(s, prop.copy(), ismath)

    def draw_text(
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, *more: Any, **named: Any
    ) -> None:
        super().draw_text(gc, x, y, s, prop, angle, *more, **named)
        width = self.get_text_width_height_descent(s, prop, named.get("ismath", False))[0]
        cos, sin, size = (
            math.cos(math.radians(angle)),
            math.sin(math.radians(angle)),
            prop.get_size(),
        )
        self.corners += [
            (x + along * cos - up * sin, self.height - y + along * sin + up * cos)
            for along in (0, width)
            for up in (-_DESCENT * size, _ASCENT * size)
        ]

    def box_of_texts(self, first: int = 0) -> Bbox | None:
        if len(self.corners) == first:
            return None
        x, y = zip(*self.corners[first:], strict=True)
        return Bbox.from_extents(min(x), min(y), max(x), max(y))


def _draw_axis(axis: Axis, renderer: _Renderer) -> None:
    """A bottom or left axis. A tick that nobody has styled is the first one, moved along."""
    if not axis.get_visible():
        return
    first, scale = len(renderer.corners), axis.get_transform()
    low, high = sorted(scale.transform(axis.get_view_interval()))
    slack = 1e-10 * (high - low)
    for places, formatter, ticks in (
        (axis.get_majorticklocs(), axis.get_major_formatter(), axis.majorTicks),
        (axis.get_minorticklocs(), axis.get_minor_formatter(), axis.minorTicks),
    ):
        labels = formatter.format_ticks([*places])
        for n, scaled in enumerate(scale.transform(places) if len(places) else ()):
            if low - slack <= scaled <= high + slack:
                tick = ticks[n if n < len(ticks) else 0]
                tick.update_position(places[n])
                tick.label1.set_text(labels[n])
                tick.draw(renderer)
    frame = axis.axes.bbox
    taken = Bbox.union([frame, renderer.box_of_texts(first) or frame])
    offset: Text = axis.get_offset_text()
    offset.set_text(axis.get_major_formatter().get_offset())
    if axis is axis.axes.xaxis:
        axis.label.set_y(taken.y0 - axis.labelpad)
        offset.set_y(taken.y0 - axis.OFFSETTEXTPAD)
    else:
        axis.label.set_x(taken.x0 - axis.labelpad)
        offset.set_y(frame.y1 + axis.OFFSETTEXTPAD)
    axis.label.draw(renderer)
    offset.draw(renderer)
