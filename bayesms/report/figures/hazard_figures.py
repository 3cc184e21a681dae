"""Hazards against crude rates, and cumulative hazards against Nelson-Aalen."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayesms import classical
from bayesms.likelihood.observed import Rows, rows_at_risk
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import exposure_by_piece, piece_at
from bayesms.process.hazard import Hazard
from bayesms.process.priors.walk import sudden_changes
from bayesms.report.estimates import Estimator
from bayesms.report.figures import style
from bayesms.report.figures.chart import Chart, Key, Panel
from bayesms.report.label_text import arrow, moment, time_label
from bayesms.report.timeline import Timeline
from bayesms.specify.specification import piece_table

_MOST_UNJOINED, _EVENTS_PER_RATE = 12, 15
_SPIKE_WIDTH, _SPIKE_HEIGHT = 0.002, 10  # of the axis, and of the other pieces


def hazards(estimator: Estimator, **asked: Any) -> Chart:
    data, timeline, limits = estimator.data, estimator.timeline, _limits(estimator.timeline)
    middles = (limits[1:] + limits[:-1]) / 2
    band = estimator.curve("hazards", middles, **asked)
    band = band.isel(time=[0, *range(len(middles))])
    unit = f"per {data.unit.removesuffix('s')}" if data.unit else "per unit of time"
    compared = asked.get("covariates") is None and not estimator.spec.likelihood.is_indirect

    def draw(k: int, ax: Axes) -> None:
        hazard = estimator.spec.hazards[k]
        times = limits - _origin(hazard, timeline)
        style.draw_band(ax, times, band.isel(transition=k), style.colour(hazard.target), step="pre")
        if compared and hazard.clock != "both" and not hazard.entry_time:
            rows = rows_at_risk(replace(hazard, ends=np.inf), estimator.spec.observed)
            cuts = _joined_cuts(hazard.cuts, rows)
            rates = _crude_rates(cuts, rows)
            inside = middles - _origin(hazard, timeline)
            values = rates[np.searchsorted(cuts, inside)]
            values = np.where(middles < max(data.end, limits[1]), values, np.nan)
            style.draw_steps(ax, times, np.append(values[0], values), "pre")
        _frame(ax, timeline, k, f"Hazard {unit}")
        # One event in a short piece has a crude rate that would flatten the rest, as has a spike.
        upper = band["upper"][k].to_numpy()[1:]
        order = np.argsort(-upper)  # many short pieces side by side are a peak, and no spike
        lasting = upper[order][np.cumsum(np.diff(limits)[order]) >= _SPIKE_WIDTH * np.ptp(limits)][
            0
        ]
        top = lasting if upper.max() > _SPIKE_HEIGHT * lasting > 0 else upper.max()
        ax.set_ylim(top=min(ax.get_ylim()[1], 2 * float(top)))

    return _chart(estimator, draw, "Events over time at risk" if compared else None)


def _crude_rates(cuts: Floats, rows: Rows) -> Floats:
    events = np.bincount(piece_at(cuts, rows.exit), rows.weight * rows.event, len(cuts) + 1)
    seen, exposure = (
        exposure_by_piece(cuts, rows.entry, rows.exit, weight=w)[0] for w in (1.0, rows.weight)
    )
    return events / np.where(seen > 0, exposure, np.nan)


def _joined_cuts(cuts: Floats, rows: Rows) -> Floats:
    """Many pieces have a few events each, and their rates are noise. So join neighbours until
    they have enough, but never across a sudden change.
    """
    if len(cuts) < _MOST_UNJOINED:
        return cuts
    pieces = piece_table(cuts, [rows])
    events, exposure = pieces["events"].to_numpy(float), pieces["exposure"].to_numpy()
    shares = np.cumsum(events)[:-1] // _EVENTS_PER_RATE
    full = np.diff(shares, prepend=0) > 0
    return cuts[np.union1d(np.flatnonzero(full), sudden_changes(events, exposure)[0])]


def cumulative_hazards(estimator: Estimator, **asked: Any) -> Chart:
    timeline, band = estimator.timeline, estimator.curve("cumulative_hazards", **asked)
    steps = timeline.classical(classical.nelson_aalen, timeline.steps)["estimate"]
    averaged = asked.get("covariates") is None and estimator.spec.likelihood.has_times
    compared = [h.is_markov and averaged for h in estimator.spec.hazards]

    def draw(k: int, ax: Axes) -> None:
        hazard = estimator.spec.hazards[k]
        times = timeline.grid - _origin(hazard, timeline)
        style.draw_band(ax, times, band.isel(transition=k), style.colour(hazard.target))
        if compared[k]:
            style.draw_steps(ax, timeline.steps, steps.isel(transition=k))
        _frame(ax, timeline, k, "Cumulative hazard")

    return _chart(estimator, draw, "Nelson-Aalen" if any(compared) else None)


def _chart(estimator: Estimator, draw: Any, steps: str | None) -> Chart:
    data, timeline = estimator.data, estimator.timeline
    panels = [Panel(arrow(data, k), partial(draw, k), 2.3) for k in range(len(data.edges))]
    keys = [style.band_key(estimator)]
    keys += [Key(steps, "line", style.INK)] if steps else []
    stretches = (_unobserved(hazard, timeline) for hazard in estimator.spec.hazards)
    shaded = timeline.start < data.start or any(left < right for left, right in stretches)
    return Chart(panels, keys + [style.BEYOND] * shaded)


def _origin(hazard: Hazard, timeline: Timeline) -> float:
    """A prediction is for one who enters the state at the start, when a reset clock shows 0."""
    return timeline.start if hazard.clock == "reset" else 0.0


def _limits(timeline: Timeline) -> Floats:
    """The times between which every hazard is constant."""
    start, end = timeline.start, timeline.end
    cuts = [np.array([start, end, timeline.spec.data.end])]
    for hazard in timeline.spec.hazards:
        own = np.r_[hazard.cuts, hazard.effect_cuts, hazard.late_cuts] + _origin(hazard, timeline)
        cuts += [own, hazard.duration_cuts + start]
    if mortality := timeline.spec.model.mortality:
        cuts.append(mortality.year * np.arange(mortality.years + 1))
    times = np.unique(np.concatenate(cuts))
    return times[(times >= start) & (times <= end)]


def _frame(ax: Axes, timeline: Timeline, k: int, ylabel: str) -> None:
    data, hazard = timeline.spec.data, timeline.spec.hazards[k]
    title = arrow(data, k)
    if hazard.entry_time or hazard.clock == "both":
        title += f"\nafter entry at {moment(data, timeline.start)}"
    if hazard.clock == "reset":
        style.frame(ax, title, time_label(data, "Time in the state"), ylabel)
        style.span(ax, 0, timeline.end - timeline.start)
    else:
        style.frame(ax, title, time_label(data), ylabel)
        style.shade_beyond(ax, timeline.start, data.start)
        style.span(ax, timeline.start, timeline.end, data.unit)
    style.shade_beyond(ax, *_unobserved(hazard, timeline))
    ax.set_ylim(bottom=0)


def _unobserved(hazard: Hazard, timeline: Timeline) -> tuple[float, float]:
    """From the last time at risk of the transition to the end of its axis, on its own clock."""
    stays = timeline.spec.observed.recorded
    exits = stays.exit - stays.began if hazard.clock == "reset" else stays.exit
    last = np.nanmax(exits[stays.source == hazard.source], initial=0.0)
    return float(last), timeline.end - _origin(hazard, timeline)
