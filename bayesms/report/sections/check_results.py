"""Each check with its verdict, figure and numbers, and the refits."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks.registry import CHECKS, check_title, checks_for
from bayesms.checks.result import VERDICTS, CheckResult
from bayesms.data import EventHistory
from bayesms.evaluate.model_comparison import comparison_verdict
from bayesms.report.blocks import Block, Table, Text, limited_figure, limited_table
from bayesms.report.digits import MISSING, number_text
from bayesms.report.figures.check_figures import check_chart
from bayesms.report.findings import Findings
from bayesms.report.label_text import label_text
from bayesms.report.sections.refit_table import refit_table
from bayesms.report.sections.study_description import with_analyst_note

_MOST_PANELS, _MOST_ROWS = 6, 60


def blocks(
    findings: Findings, sensitivity: pd.DataFrame | None, comparison: pd.DataFrame | None
) -> Iterator[Block]:
    for result in findings.checks.values():
        title = check_title(result.name)
        yield Text(f"{title}: {VERDICTS[result.passed]}", "heading")
        yield from with_analyst_note(findings, [result.message])
        if (chart := check_chart(result, findings.display)).panels:
            most = 12 if result.name.endswith("predictive") else _MOST_PANELS
            caption = (
                checks_for(findings.spec)[result.name].caption if result.name in CHECKS else title
            )
            yield limited_figure(
                caption,
                chart,
                most,
                "check",
                f"check_{result.name}" if result.name in CHECKS else "",
            )
        if len(result.table):
            yield _numbers(result, findings.data)
    yield Text("Sensitivity to the model's choices", "heading")
    if sensitivity is None:
        yield Text("No refit with other cuts or priors was made for this report.")
    else:
        yield limited_table(refit_table(sensitivity, findings), 5 * _MOST_ROWS)
    if comparison is not None:
        yield Text("Comparison of models", "heading")
        yield Text(comparison_verdict(comparison))
        yield _comparison(comparison, findings)


def _comparison(table: pd.DataFrame, findings: Findings) -> Table:
    caption = (
        "How well each model predicts a subject who was left out, best first: the expected log "
        "predictive density (elpd), and its difference from the best, with standard errors."
    )
    rows = [
        [
            " · ".join(label_text(findings.data, own) for own in np.atleast_1d(name).tolist()),
            f"{number_text(row['elpd'], -1)} ({number_text(row['se'], -1)})",
            f"{number_text(row['difference'], -1)} ({number_text(row['difference_se'], -1)})",
            number_text(row["p"], -1),
        ]
        for name, row in table.iterrows()
    ]
    return Table(caption, ["Model", "elpd", "Difference", "Effective parameters"], rows)


def _numbers(result: CheckResult, data: EventHistory) -> Table:
    table, caption = result.table, "The numbers of this check, with flagged rows first."
    if result.name == "convergence" and "r_hat" in table:
        # The elements of a random effect are labelled by their groups, which may be subjects.
        worst = {"r_hat": "max", "ess_bulk": "min", "ess_tail": "min", "flagged": "any"}
        table = table.groupby("variable", sort=False).agg(worst)
        table["r_hat"] = [number_text(value, -3) for value in table["r_hat"]]
        caption = "The worst element of each parameter, with flagged rows first."
    if "flagged" in table:
        table = table.sort_values("flagged", ascending=False, kind="stable")
    named = [name for name in table.index.names if name is not None]
    flat = table.reset_index() if named else table
    header = [str(name).replace("_", " ") for name in flat.columns]
    rows = [
        [label_text(data, value) if n < len(named) else _text(value) for n, value in enumerate(row)]
        for row in flat.astype(object).itertuples(index=False)
    ]
    return limited_table(Table(caption, header, rows, len(named), folded=True), _MOST_ROWS)


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return number_text(value, 0 if value.is_integer() or abs(value) >= 100 else None)
    return MISSING if value is None else str(value)
