"""The results of refits, beside those of the fit."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from bayesms.report.blocks import Table
from bayesms.report.digits import MISSING, Scale, cell, common_digit, level, number_text
from bayesms.report.estimates import PARTS
from bayesms.report.findings import POINTS, Findings
from bayesms.report.label_text import phrase

_DIMS = ("from_state", "to_state", "state", "time", "start", "transition", "term", "cause")
_MORE_DIMS = ("profile", "weighting", "quantile")
_WIDTH_IN_ERRORS = 65  # of a limit, at an effective sample size of 2,000: the draws are gone
Row = dict[str, Any]


def refit_table(table: pd.DataFrame, findings: Findings) -> Table:
    """A row for each result that is uncertain, and a column for each fit."""
    caption = (
        "The same results from fits with other choices: medians with "
        f"{level(table.attrs.get('prob', findings.prob))} intervals, and the median's shift in "
        "standard deviations of the first fit's posterior."
    )
    table = table[table["upper"] - table["lower"] > 1e-12 * table["upper"].abs()]
    names = [str(name) for name in table.index.names if name not in ("variation", "result", None)]
    sources = {findings.data.states[s] for s in (*findings.sources, *findings.initial_states)}
    own = {asked.title for asked in findings.asked}
    # An analysis file takes its hazard ratios in the steps of the report.
    display = findings.display if "result" in table.index.names else findings.display.per_unit()
    results: dict[str, dict[str, dict[str, Row]]] = {}
    for row in table.reset_index().to_dict("records"):
        title, labels = str(row.get("result", "")), _labels(findings, row, names)
        if title and title not in own and labels.get("from_state", min(sources)) not in sources:
            continue
        where = ", ".join(phrase(display, *pair) for pair in labels.items())
        results.setdefault(title, {}).setdefault(where, {})[str(row["variation"])] = row
    fits = [*map(str, table.index.unique("variation"))]
    rows = [row for title, found in results.items() for row in _rows(findings, title, found, fits)]
    return Table(caption, ["Result", *fits], rows)


def _labels(findings: Findings, row: Row, names: list[str]) -> dict[str, Any]:
    """By dimension. An analysis file's table has them in one text, as "state dead, time 5"."""
    if names != ["where"]:
        return {name: row[name] for name in names}
    dims = "|".join(map(re.escape, (*_DIMS, *_MORE_DIMS, *findings.spec.model.columns)))
    labels: dict[str, Any] = dict(
        re.findall(rf"(?:^|, )({dims}) (.*?)(?=$|, (?:{dims}) )", row["where"])
    )
    return labels | {name: float(labels[name]) for name in ("time", "start") if name in labels}


def _rows(
    findings: Findings, title: str, found: Mapping[str, Mapping[str, Row]], fits: list[str]
) -> Iterator[list[str]]:
    """One result, in the units of its own table and with one rounding."""
    asked = next((own for own in findings.asked if own.title == title), None)
    every = [row for variations in found.values() for row in variations.values()]
    scale: Scale = "ratio" if title == "Hazard ratios" or "term" in every[0] else "plain"
    scale = asked.scale if asked else "percent" if title == "Transition probabilities" else scale
    unit = asked.unit(findings.data.unit) if asked else ""
    factor, name = 100 if unit == POINTS else 1, findings.display.title(title)
    digit = common_digit([_numbers(row, factor) for row in every], scale)
    for where, variations in found.items():
        texts = [", ".join(filter(None, [name, where, unit and f"in {unit}"]))]
        for n, fit in enumerate(fits):
            if (row := variations.get(fit)) is None:
                texts.append(MISSING)
                continue
            shift = f", shift {number_text(row['shift'], -1)}" if n else ""
            texts.append(cell(_numbers(row, factor), scale, digit) + shift)
        yield texts


def _numbers(row: Row, factor: float) -> dict[str, float]:
    values = [factor * row[name] for name in ("median", "lower", "upper")]
    errors = {f"{part}_error": (values[2] - values[1]) / _WIDTH_IN_ERRORS for part in PARTS}
    return dict(zip(PARTS, values, strict=True)) | errors
