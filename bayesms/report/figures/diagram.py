"""The states as boxes, and the transitions as arrows with their counts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from bayesms.data import EventHistory, VisitHistory
from bayesms.data.base_history import History
from bayesms.data.stay_arrays import is_first
from bayesms.numerics.arrays import Floats
from bayesms.report.figures import style
from bayesms.report.figures.chart import FONT, Chart, Panel

# Lengths are in inches, as the text is.
_CHARACTER, _LINE, _PADDING = 0.075, 0.15, 0.08
_NAME_WIDTH = 15
_LOOP = 0.22  # the radius of an arrow from a state to itself
_BENDS = (0.0, 0.12, -0.12, 0.25, -0.25, 0.4, -0.4)
_ALONG = np.linspace(0, 1, 61)
_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 11, "color": "#555", "zorder": 3}
_CENTRED = {"ha": "center", "va": "center"}
_PAPER = {"boxstyle": "round,pad=0.12", "color": "white"}


def diagram(data: EventHistory | VisitHistory) -> Chart:
    """For visits the numbers are those of first records, and of successive records."""
    stays = data.arrays if isinstance(data, EventHistory) else data.intervals
    first = np.bincount(stays.source[is_first(stays.subject)], minlength=len(data.states))
    texts = [
        style.plain(name, _NAME_WIDTH) + (f"\n({count:,} begin)" if count else "")
        for name, count in zip(data.states, first[: len(data.states)], strict=True)
    ]
    counts = [f"{np.sum((stays.source == a) & (stays.target == b)):,}" for a, b in data.edges]
    if isinstance(data, EventHistory):
        counts = [f"{count:,}" for count in data.counts()["events"]]
    halves = np.array([_half_size(text) for text in texts]) + _PADDING
    centres = _centres(data, halves)
    bends = [0.0 if a == b else _bend((a, b), data, centres, halves) for a, b in data.edges]
    curves = [
        _loop(centres[a], halves[a], centres) if a == b else _curve(centres[a], centres[b], bend)
        for (a, b), bend in zip(data.edges, bends, strict=True)
    ]
    spots = _label_spots(curves, counts, centres, halves)
    extent = np.vstack([centres - halves, centres + halves, *curves])
    low, high = extent.min(axis=0) - 0.12, extent.max(axis=0) + 0.12

    def draw(ax: Axes) -> None:
        boxes = [_box(ax, centres[state], text, state) for state, text in enumerate(texts)]
        for k, ((a, b), (x, y), count) in enumerate(zip(data.edges, spots, counts, strict=True)):
            if a == b:
                ax.add_patch(FancyArrowPatch(path=Path(curves[k]), **_ARROW))
            else:
                path = {"patchA": boxes[a], "patchB": boxes[b], **_ARROW}
                path["connectionstyle"] = f"arc3,rad={bends[k]}"
                ax.add_patch(FancyArrowPatch(tuple(centres[a]), tuple(centres[b]), **path))
            ax.text(x, y, count, _CENTRED, fontsize=FONT - 0.5, bbox=_PAPER, gid="count", zorder=4)
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        ax.set_axis_off()

    width, height = high - low + 0.12
    title = "The states, and the number of each transition"
    return Chart([Panel(title, draw, height, width, margins=(0.0, 0.0, 0.0), fixed=True)])


def _box(ax: Axes, centre: Floats, text: str, state: int) -> Any:
    """Drawn before the arrows, which end at its edge and so must know its size."""
    edge = style.colour(state)
    tint = tuple(0.82 + 0.18 * np.array(to_rgb(edge)))
    box = {"boxstyle": "round,pad=0.45", "facecolor": tint, "edgecolor": edge, "linewidth": 1.5}
    x, y = centre
    label = ax.text(x, y, text, _CENTRED, fontsize=FONT, bbox=box, gid="state", zorder=2)
    return label.get_bbox_patch()


def _half_size(text: str) -> Floats:
    lines = text.split("\n")
    return np.array([_CHARACTER * max(map(len, lines)), _LINE * len(lines)]) / 2


def _centres(data: History, halves: Floats) -> Floats:
    """A fan for competing risks. Otherwise a ring, on which no box lies between two others."""
    count, (wide, tall) = len(data.states), 2 * halves.max(axis=0)
    sources = {source for source, _ in data.edges}
    if len(sources) == 1:  # with a single state, too
        others = np.arange(count) != min(sources)
        centres = np.zeros((count, 2))
        centres[others, 0] = wide + 1.1 + 0.05 * count
        centres[others, 1] = (tall + 0.2) * ((count - 2) / 2 - np.arange(count - 1))
        return centres
    if count == 2:
        return np.array([[0, 0], [wide + 1.3, 0]])
    angles = np.pi / 2 + np.pi / count - 2 * np.pi * np.arange(count) / count
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    ring *= [1.2 + 0.04 * count, 0.3 + 0.22 * count]
    gaps = np.abs(ring - np.roll(ring, 1, axis=0))
    needed = halves + np.roll(halves, 1, axis=0) + [0.62, 0.5]
    return ring * max((needed / np.maximum(gaps, 1e-9)).min(axis=1).max(), 1.0)


def _curve(a: Floats, b: Floats, bend: float) -> Floats:
    """Points on matplotlib's "arc3" from a to b."""
    control = (a + b) / 2 + bend * np.array([b[1] - a[1], a[0] - b[0]])
    t = _ALONG[:, None]
    return (1 - t) ** 2 * a + 2 * t * (1 - t) * control + t**2 * b


def _loop(centre: Floats, half: Floats, centres: Floats) -> Floats:
    """An arc from a box back to it, on the side that faces away from the others."""
    side = 1 if centre[1] >= centres[:, 1].mean() - 1e-9 else -1
    angles = np.pi * (1.2 - 1.4 * _ALONG)
    height = half[1] + _LOOP * (np.sin(angles) - np.sin(angles[0])) - _PADDING / 4
    return centre + np.column_stack([min(_LOOP, 0.7 * half[0]) * np.cos(angles), side * height])


def _clearance(points: Floats, centres: Floats, halves: Floats) -> Floats:
    """How far each point is from the nearest box; negative within one."""
    return (np.abs(points[:, None] - centres) - halves).max(axis=2).min(axis=1, initial=np.inf)


def _bend(edge: tuple[int, int], data: History, centres: Floats, halves: Floats) -> float:
    """The least bend that clears the other boxes. Opposite arrows bend away from each other."""
    a, b = centres[list(edge)]
    others = np.delete(np.arange(len(centres)), edge)
    apart = 0.3 / float(np.linalg.norm(b - a))
    choices = (apart, 2 * apart) if edge[::-1] in data.edges else _BENDS
    room = [_clearance(_curve(a, b, x), centres[others], halves[others]).min() for x in choices]
    return choices[int(np.argmax(np.minimum(room, 0.06)))]


def _label_spots(
    curves: list[Floats], texts: list[str], centres: Floats, halves: Floats
) -> list[Floats]:
    """On each arrow, the place nearest its middle that boxes, labels and arrows leave free."""
    spots = []
    for n, (curve, text) in enumerate(zip(curves, texts, strict=True)):
        half = _half_size(text)
        rivals = np.vstack([np.full((1, 2), np.inf), *curves[:n], *curves[n + 1 :]])
        from_boxes = _clearance(curve, centres, halves + half)
        from_arrows = _clearance(curve, rivals, half)
        score = 3 * np.minimum(from_boxes, 0.14) + np.minimum(from_arrows, 0.08)
        spots.append(curve[np.argmax(score - 0.03 * np.abs(_ALONG - 0.5))])
        centres, halves = np.vstack([centres, spots[-1]]), np.vstack([halves, half / 2])
    return spots
