"""The mean number of recurrent events over time, against the classical estimate."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from bayesms import classical
from bayesms.report.classical_counterparts import CLASSICAL_COUNT
from bayesms.report.estimates import Estimator, band
from bayesms.report.figures import style
from bayesms.report.figures.chart import Chart, Key
from bayesms.report.figures.probability_figures import above_table, group_timelines, risk_table
from bayesms.report.label_text import arrow


def classical_counts(estimator: Estimator, source: int, when: Any, **more: Any) -> xr.Dataset:
    initial = estimator.data.states[source]
    return estimator.timeline.classical(classical.mean_count, when, initial=initial, **more)


def mean_counts(
    estimator: Estimator,
    pairs: Sequence[tuple[int, int]],
    column: str | None = None,
    levels: Sequence[Any] = (),
) -> Chart:
    """A panel for each (first state, transition), with a curve for each level of any column."""
    data, timeline, display = estimator.data, estimator.timeline, estimator.display
    draws = estimator.draws("expected_transitions", by={column: list(levels)} if column else None)
    draws = draws.rename({draws.dims[2]: "level"}) if column else draws.expand_dims("level", 2)
    curves, shades = band(draws, estimator.prob), style.GROUP_COLOURS[: draws.sizes["level"]]
    steps = {a: classical_counts(estimator, a, timeline.steps, groups=column) for a, _ in pairs}
    names = [display.level(column, level) for level in levels] if column else ["All"]
    lines = group_timelines(estimator, column, levels) if column else [timeline]

    def draw(source: int, k: int, title: str, ax: Axes) -> None:
        crude = steps[source]["estimate"].isel(transition=k)
        for n, shade in enumerate(shades):
            own = curves.isel(level=n, from_state=source, transition=k)
            style.draw_band(ax, timeline.grid, own, shade)
            seen = crude.sel({column: levels[n]}) if column else crude
            style.draw_steps(ax, timeline.steps, seen, shade=shade if column else style.INK)
        style.time_frame(ax, data, title, "Mean number", timeline.start, timeline.end)
        ax.set_ylim(0)
        counts = [line.at_risk(ax.get_xticks()).sum(axis=1) for line in lines]
        risk_table(ax, [*zip(names, counts, strict=True)])

    several = len({source for source, _ in pairs}) > 1
    titles = [arrow(data, k) + f", from “{data.states[a]}”" * several for a, k in pairs]
    titles = titles if len(data.edges) > 1 else ["Events per subject"]
    panels = [
        above_table(title, partial(draw, *pair, title), names, 4.6)
        for pair, title in zip(pairs, titles, strict=True)
    ]
    keys = [
        Key(f"{display.name(column)}: {display.level(column, level)}", "band", shade)
        for level, shade in zip(levels, shades, strict=False)
        if column
    ]
    crude = Key(
        CLASSICAL_COUNT + ", unadjusted" * bool(column), "line", style.GREY if column else style.INK
    )
    keys += [style.band_key(estimator), crude]
    return Chart(panels, keys + style.beyond_keys(data, timeline.start, timeline.end))
