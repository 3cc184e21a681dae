"""Words for times, and for the labels of arrays and tables."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import xarray as xr

from bayesms.data import EventHistory

if TYPE_CHECKING:
    from bayesms.report.display import Display

STATE_DIMS = ("to_state", "state")
_TIME_DIMS = ("time", "start", "horizon")
_OWN_DIMS = (*_TIME_DIMS, *STATE_DIMS, "transition", "term", "profile", "weighting", "quantile")
_HEADINGS = {"from_state": "From", "to_state": "To"}


def arrow(data: EventHistory, transition: int) -> str:
    source, target = data.edges[transition]
    return f"{data.states[source]} → {data.states[target]}"


def time_label(data: EventHistory, words: str = "Time") -> str:
    return f"{words} ({data.unit})" if data.unit else words


def moment(data: EventHistory, time: float) -> str:
    """``28 days``, or ``time 28`` where the unit is unknown."""
    return duration(data, time) if data.unit else f"time {time:,.6g}"


def duration(data: EventHistory, time: float) -> str:
    unit = (data.unit or "").removesuffix("s" if time == 1 else "")
    return f"{time:,.6g} {unit}".strip()


def rough(time: float) -> float:
    """A time that describes the study, to three digits or whole units."""
    return float(round(time)) if time >= 100 else float(f"{time:.3g}")


def label_text(data: EventHistory, value: object, dim: object = None) -> str:
    """One label, with a transition's arrow and a time's unit."""
    if isinstance(value, str):
        known = value in data.transitions
        return arrow(data, data.transitions.index(value)) if known else value
    if isinstance(value, int | float) and dim in _TIME_DIMS:
        return duration(data, value)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def heading(name: object) -> str:
    """Only the package's own names are reworded, never a covariate's."""
    return _HEADINGS.get(str(name), str(name).capitalize() if name in _OWN_DIMS else str(name))


def cell_title(cell: xr.Dataset | xr.DataArray, display: "Display") -> str:
    """The labels of one cell of an array, such as ``for “dead”, from “ill”, at 28 days``."""
    labels = {str(name): value.item() for name, value in cell.coords.items() if value.ndim == 0}
    order = sorted(labels, key=lambda name: (name == "time", name not in STATE_DIMS))
    return ", ".join(phrase(display, name, labels[name]) for name in order)


def joined(items: Iterable[str], word: str = "and") -> str:
    """``a, b and c``."""
    *first, last = [*items] or [""]
    return f"{', '.join(first)} {word} {last}" if first else last


def phrase(display: "Display", name: str, value: object) -> str:
    if name == "time" and isinstance(value, int | float):
        return f"at {moment(display.spec.data, value)}"
    text = display.label(value, name)
    if name in ("from_state", *STATE_DIMS):
        return f"{'from' if name == 'from_state' else 'for'} “{text}”"
    return (
        f"for {text}" if name in ("transition", "term") else f"with {display.name(name)} = {text}"
    )
