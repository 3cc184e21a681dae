"""A figure for each check."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesms.checks import prior_sensitivity
from bayesms.checks.result import PANEL, CheckResult
from bayesms.data import EventHistory
from bayesms.inference import diagnostics
from bayesms.numerics.arrays import Flags
from bayesms.report.display import Display
from bayesms.report.figures import style
from bayesms.report.figures.chart import Chart, Key, Panel
from bayesms.report.label_text import label_text, time_label
from bayesms.report.timeline import Timeline
from bayesms.specify.specification import Specification

# For each quantity of `CheckResult.curves`: the words for its time and for its values.
_AXES = {
    "probability": ("Time", "Probability"),
    "prevalence": ("Time", "Share of visits"),
    "moves_by_period": ("Time of the earlier visit", "Moves in the period"),
    "cumulative_hazard": ("Time", "Cumulative hazard"),
    "duration": ("Time in the state", "log(events / expected)"),
    "entry_time": ("Time of entering the state", "log(events / expected)"),
    "study_time": ("Time", "log(events / expected)"),
    "landmark": ("Time", "Landmark less Markov"),
    "log_hazard_ratio": ("Time", "Log hazard ratio"),
}
_ENVELOPES = ("probability", "cumulative_hazard", "landmark")
_THIN = "#f6d5bd"
_FLAGGED = Key("Flagged", "dot", style.ALARM)
_DASHES: dict[str, Any] = {"color": style.INK, "linewidth": 0.7, "linestyle": "--"}


def check_chart(result: CheckResult, display: Display) -> Chart:
    """It has no panels if the check has nothing to show."""
    draw = _curves if result.passed is None else _OWN_CHARTS.get(result.name, _curves)
    return draw(result, display)


def _agreement(result: CheckResult, display: Display) -> Chart:
    curves = _curves(result, display).panels
    keys = [
        Key("Aalen-Johansen", "line", style.INK),
        Key("Fit, with its 95% interval", "band", style.GREY),
    ] * bool(curves)
    gaps = Panel("Gaps from the classical estimates", partial(_draw_gaps, result.table), 2.3)
    return Chart([gaps, *curves], keys + [_FLAGGED] * (not result.passed))


def _outside(curve: pd.DataFrame) -> Any:
    return (curve["observed"] < curve["lower"]) | (curve["observed"] > curve["upper"])


def _curves(result: CheckResult, display: Display) -> Chart:
    """Panels that fail come first, then any others in which the data leave the band."""
    spec, table, ranked = display.spec, result.table, []
    failed = set(table.index[table["flagged"].astype(bool)]) if "flagged" in table else set()
    for label, curve in result.curves.groupby(PANEL, sort=False):
        quantity, where, group = map(str, label)
        if quantity == "probability" and len(spec.data.states) == 1:
            continue
        among = f"\n{display.reworded(display.labels.get(group, group))}".rstrip()
        if group.startswith("start="):
            among = f" at {group.removeprefix('start=')}"
        title = _where(spec.data, quantity, where) + among
        fails = label in failed or (where, group) in failed
        curve = curve.sort_values("time")
        # A posterior interval is no envelope: a classical estimate leaves it by chance.
        marked = _outside(curve) & (fails or result.name != "agreement")
        draw = partial(_draw_curve, curve, marked.to_numpy(), spec, title)
        leaves = quantity in _ENVELOPES and marked.any()
        ranked.append((not fails, not leaves, Panel(f"{title}: {quantity}", draw, 2.3)))
    keys = [Key("Observed", "line", style.INK), Key("Expected, with its band", "band", style.GREY)]
    keys += [Key("Outside the band", "dot", style.ALARM)] * bool(_outside(result.curves).any())
    return Chart([panel for *_, panel in sorted(ranked, key=lambda item: item[:2])], keys)


def _where(data: EventHistory, quantity: str, where: str) -> str:
    if quantity in ("probability", "prevalence") and where in data.states:
        return f"In “{where}”"
    if quantity in ("probability", "landmark"):
        pairs = {f"{a}->{b}": f"In “{b}”,\ngiven “{a}”" for a in data.states for b in data.states}
        return pairs.get(where, where)
    return where.replace("->", " → ") if quantity == "moves_by_period" else label_text(data, where)


def _draw_curve(
    curve: pd.DataFrame, leaves: Flags, spec: Specification, title: str, ax: Axes
) -> None:
    data, (quantity, where, _) = spec.data, curve[PANEL].iloc[0]
    targets = {f"{a}->{b}": n for a in data.states for n, b in enumerate(data.states)}
    state = data.states.index(where) if where in data.states else targets.get(where)
    shade = style.GREY if state is None else style.colour(state)
    times, observed, expected, lower, upper = (
        curve[name].to_numpy(float) for name in ("time", "observed", "expected", "lower", "upper")
    )
    ax.fill_between(times, lower, upper, color=shade, alpha=style.BAND_ALPHA, lw=0, gid="interval")
    ax.plot(times, expected, color=shade, linewidth=1.2, gid="estimate")
    # The observed curve is known at these times only, so steps would show it outside its band.
    joins = "-" if quantity in _ENVELOPES else "o-"
    ax.plot(times, observed, joins, color=style.INK, linewidth=0.8, markersize=3, gid="observed")
    ax.plot(times[leaves], observed[leaves], "o", color=style.ALARM, markersize=4, gid="outside")
    clock, values = _AXES.get(quantity, ("Time", str(quantity).replace("_", " ").capitalize()))
    reset = any(h.name == where and h.clock == "reset" for h in spec.hazards)
    if reset and quantity == "log_hazard_ratio":
        clock = "Time in the state"
    style.frame(ax, title, time_label(data, clock), values)


def _scatter(ax: Axes, table: pd.DataFrame, x: pd.Series, y: pd.Series) -> None:
    flagged = table["flagged"].to_numpy(bool)
    ax.plot(x[~flagged], y[~flagged], "o", color=style.GREY, markersize=3, gid="passed")
    ax.plot(x[flagged], y[flagged], "o", color=style.ALARM, markersize=4.5, gid="flagged")


def _draw_gaps(table: pd.DataFrame, ax: Axes) -> None:
    kinds = {"probability": "Probabilities", "hazard_ratio": "Ratios", "rate": "Rates"}
    row, names = pd.factorize(table.index.get_level_values("quantity").map(kinds))
    spread = pd.Series(row + 0.5 * (np.arange(len(row)) * 0.618 % 1 - 0.5), table.index)
    _scatter(ax, table, table["gap_in_se"], spread)
    ax.axvline(0, color=style.INK, linewidth=0.7)
    style.frame(ax, "The worst gap of each result", "Fit less classical, in standard errors", "")
    ax.set_yticks(range(len(names)), names, rotation=90, va="center")
    ax.set_ylim(len(names) - 0.5, -0.5)


def _scatter_chart(result: CheckResult, title: str, draw: Any, one: str) -> Chart:
    keys = [Key(one, "dot", style.GREY)] + [_FLAGGED] * bool(result.table["flagged"].any())
    return Chart([Panel(title, draw)], keys)


def _convergence(result: CheckResult, display: Display) -> Chart:
    table = result.table
    if "r_hat" not in table or table["r_hat"].isna().all():
        return Chart([])

    def draw(ax: Axes) -> None:
        _scatter(ax, table, table[["ess_bulk", "ess_tail"]].min(axis=1), table["r_hat"])
        ax.axhline(diagnostics.HIGHEST_R_HAT, **_DASHES)
        ax.axvline(diagnostics.LOWEST_ESS, **_DASHES)
        ax.set_xlim(left=0)
        title = "Good: below and right of the dashes"
        style.frame(ax, title, "Effective sample size (bulk or tail)", "R-hat")

    return _scatter_chart(result, "R-hat against effective sample size", draw, "A parameter")


def _sensitivity(result: CheckResult, display: Display) -> Chart:
    def draw(ax: Axes) -> None:
        _scatter(ax, result.table, result.table["likelihood"], result.table["prior"])
        ax.axhline(prior_sensitivity.THRESHOLD, **_DASHES)
        ax.set(xlim=(0, None), ylim=(0, None))
        labels = "Sensitivity to the likelihood", "Sensitivity to the prior"
        style.frame(ax, "Good: below the dashes", *labels)

    return _scatter_chart(result, "Sensitivity to prior and likelihood", draw, "A result")


def _support(result: CheckResult, display: Display) -> Chart:
    """The numbers at risk in each state, and the stretches in which the check found too few."""
    spec, data = display.spec, display.spec.likelihood.events
    timeline = Timeline.of(spec, [data.end])
    entries = np.quantile(data.arrays.entry, np.linspace(0, 1, 200), method="inverted_cdf")
    times = np.unique(np.concatenate([timeline.steps, timeline.grid, entries]))
    at_risk, found = timeline.at_risk(times), result.table.reset_index()
    if len(found):
        found = found[found["flagged"].astype(bool)].dropna(subset=["left", "right"])

    def draw(state: int, ax: Axes) -> None:
        own = [h.name for h in spec.hazards if h.source == state and h.clock != "reset"]
        ax.plot(times, at_risk[:, state], color=style.colour(state), ds="steps-pre", gid="at_risk")
        for row in found.itertuples():
            if row.where in (data.states[state], *own):
                ax.axvspan(row.left, min(row.right, data.end), color=_THIN, lw=0, gid="flagged")
        style.time_frame(ax, data, titles[state], "Subjects", data.start, data.end)
        ax.set_ylim(bottom=0)

    titles = {source: f"At risk in “{data.states[source]}”" for source, _ in data.edges}
    panels = [Panel(title, partial(draw, state), 2.1) for state, title in titles.items()]
    return Chart(panels, [Key("Too little data", "area", _THIN)] * bool(len(found)))


# Any other check is drawn from its `curves`.
_OWN_CHARTS = {
    "agreement": _agreement,
    "convergence": _convergence,
    "prior_sensitivity": _sensitivity,
    "support": _support,
}
