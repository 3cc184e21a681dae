"""The short account of a run, for the terminal and for summary.txt."""

import math
import statistics
from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from bayesms.analysis.results import (
    COMPARISON,
    HAZARD_RATIOS,
    MEAN_COUNTS,
    PROBABILITIES,
    SENSITIVITY,
    Results,
)
from bayesms.checks.against_classical.counterparts import reference_name
from bayesms.cli.terminal import wrapped
from bayesms.data import EventHistory, VisitHistory
from bayesms.data.wording import visible
from bayesms.errors import counted
from bayesms.evaluate.model_comparison import comparison_verdict
from bayesms.evaluate.sensitivity_analysis import AS_FITTED
from bayesms.inference import diagnostics
from bayesms.report.digits import level
from bayesms.report.display import Display
from bayesms.report.label_text import moment, rough

_MOST_ROWS = 16


def summary(results: Results, warnings: Sequence[str]) -> str:
    title = results.plan.analysis.title
    parts = [[visible(title)] if title else [], _study(results), *_numbers(results)]
    parts += [_verdicts(results), _bullets("Warnings", _unsaid(results, warnings))]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def _study(results: Results) -> list[str]:
    data: EventHistory | VisitHistory = results.fit.data
    if isinstance(data, VisitHistory):
        events = counted(len(data.intervals) + data.n_subjects, "record")
    else:
        events = counted(int(data.counts()["events"].sum()), "transition")
    span = f"from {data.start:g} to {rough(data.end):.10g} {data.unit or ''}".rstrip()
    return [
        visible(f"{counted(data.n_subjects, 'subject')} with {events}, followed {span}"),
        wrapped(visible(data.coding)),
        *_bullets("Notes on the data", data.notes),
        *_bullets("Notes on the model", results.fit._posterior.spec.notes),
    ]


def _numbers(results: Results) -> Iterator[list[str]]:
    made, line, data = results.tables, results.plan.timeline, results.fit.data
    display = results.plan.display
    table = partial(_table, display, f"median ({level(results.prob)} interval)")
    if MEAN_COUNTS in made:
        last = _from_held_states(results, made[MEAN_COUNTS].xs(line.times[-1], level="time"))
        title = f"Mean number from {moment(data, line.start)} to {moment(data, line.times[-1])}"
        yield table(title, last, MEAN_COUNTS, {"Classical": last["classical"]})
    if PROBABILITIES in made and len(data.states) > 1:
        last = _from_held_states(results, made[PROBABILITIES].xs(line.times[-1], level="time"))
        title = f"Probabilities from {moment(data, line.start)} to {moment(data, line.times[-1])}"
        adjusted = results.fit._posterior.spec.model.columns
        method = "Aalen-Johansen" + ", unadjusted" * bool(adjusted)
        beside = {method: last["aalen_johansen"]} if "aalen_johansen" in last else {}
        yield table(title, last, PROBABILITIES, beside)
    if HAZARD_RATIOS in made:
        ratios, cox = made[HAZARD_RATIOS], made.get(f"classical_{HAZARD_RATIOS}")
        beside = {}
        if cox is not None and "time" not in ratios.index.names:
            beside[reference_name(line.spec)] = cox["likelihood" if "likelihood" in cox else "cox"]
        title = "Hazard ratios, per unit" + " unless stated" * bool(display.per)
        yield table(title, ratios, HAZARD_RATIOS, beside)
    for name, title in results.titles.items():
        limits = made[name].attrs.items()
        scope = ", ".join(f"{k} {v:g}" for k, v in limits if k in ("start", "horizon", "window"))
        uncertain = made[name][made[name]["sd"] != 0]
        rows = uncertain if len(uncertain) else made[name]
        title = display.title(title)
        yield table(f"{title} ({scope})" if scope else title, rows, name, {})
    if SENSITIVITY in made:
        yield _bullets(
            "Sensitivity, of the results that a refit shares with the fit",
            _largest_shifts(made[SENSITIVITY]),
        )
    if COMPARISON in made:
        yield _bullets("Comparison of models", [comparison_verdict(made[COMPARISON])])


def _from_held_states(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows from states in which subjects start. The files have the others too."""
    line = results.plan.timeline
    held = [line.spec.data.states[state] for state in line.held_at(line.start)]
    return rows[rows.index.get_level_values("from_state").isin(held)]


def _table(
    display: Display,
    heading: str,
    title: str,
    rows: pd.DataFrame,
    file: str,
    beside: dict[str, pd.Series],
) -> list[str]:
    if len(rows) > _MOST_ROWS:
        return [wrapped(visible(f"{title}: see {file}.csv"))]
    names = [name for name in rows.index.names if name is not None]
    words = {n: display.term if n == "term" else partial(display.level, n) for n in names}
    columns = [[n, *map(words[n], rows.index.get_level_values(n))] for n in names]
    limits = rows[["median", "lower", "upper"]].to_numpy().tolist()
    needed = [_decimals(*row) for row in limits]
    common = min(max(needed, default=0), statistics.median_high(needed or [0]) + 1)
    places = [max(common, own) for own in needed]
    columns.append([heading, *map(_estimate, limits, places)])
    for name, values in beside.items():
        if values.isna().all():  # as beyond follow-up
            continue
        numbers = zip(values.reindex(rows.index), places, strict=True)
        columns.append([name, *(_estimate([v] * 3, d) for v, d in numbers)])
    columns = [[visible(cell) for cell in column] for column in columns]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    lines = ("  " + "  ".join(cells).rstrip() for cells in zip(*padded, strict=True))
    return [wrapped(visible(title)), *lines]


def _estimate(limits: list[float], decimals: int) -> str:
    if math.isnan(limits[0]):
        return "undefined"
    median, lower, upper = (f"{v:.{decimals}f}".replace("inf", "infinite") for v in limits)
    return median if lower == upper else f"{median} ({lower} to {upper})"


def _decimals(median: float, lower: float, upper: float) -> int:
    """Two digits of the interval's width, and one at least of a small positive lower limit."""
    width = next((w for w in (upper - lower, median - lower) if 1e-9 < w < math.inf), 0.1)
    smallest = min(width / 10, lower if lower > 1e-4 else width)
    return next((d for d in range(8) if smallest >= 10.0**-d), 8)


def _largest_shifts(table: pd.DataFrame) -> list[str]:
    shifts = table["shift"].abs().dropna().drop(AS_FITTED, level="variation", errors="ignore")
    return [
        "{2}: the largest shift of a median is {size:.2f} posterior sd ({0}; {1}).".format(
            *own.idxmax(), size=own.max()
        )
        for _, own in shifts.groupby("variation", sort=False)
    ]


def _verdicts(results: Results) -> list[str]:
    verdict = f"{diagnostics.verdict(results.fit._posterior)} Seed {results.fit.seed}."
    others = [repr(check) for name, check in results.checks.items() if name != "convergence"]
    own = results.checks.get("convergence")
    lines = [repr(own)] if own is not None and not own.passed else []
    return [wrapped(visible(verdict)), *_bullets("Checks", [*lines, *others])]


def _unsaid(results: Results, warnings: Sequence[str]) -> list[str]:
    posterior = results.fit._posterior
    said = {
        *results.fit.data.notes,
        *posterior.spec.notes,
        *diagnostics.sampling_problems(posterior),
    }
    return [text for text in dict.fromkeys(warnings) if text not in said]


def _bullets(heading: str, sentences: Sequence[str]) -> list[str]:
    lines = [wrapped(visible(sentence), "  - ", "    ") for sentence in sentences]
    return [heading, *lines] if lines else []
