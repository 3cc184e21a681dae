"""The effects that are curves."""

from collections.abc import Iterator

from bayesms.report import ratio_curves
from bayesms.report.blocks import Block, Table, Text, limited_figure, limited_table
from bayesms.report.digits import cell, common_digit
from bayesms.report.findings import Findings
from bayesms.report.label_text import arrow


def blocks(findings: Findings, most_panels: int, most_rows: int) -> Iterator[Block]:
    if not (found := list(ratio_curves.curves(findings))):
        return
    yield Text("Hazard ratios over a covariate", "heading")
    caption = (
        "The hazard ratio against a reference value, with all else equal, over the middle 98% of "
        "those at risk. The ticks mark every second percentile."
    )
    chart = ratio_curves.chart(findings, found)
    yield limited_figure(caption, chart, most_panels, "hazard_ratio_curves")
    points = [
        (curve, value, curve.tabulated.sel(value=value))
        for curve in found
        for value in curve.tabulated["value"].values
    ]
    digit = common_digit([numbers for *_, numbers in points], "ratio")
    named = findings.display.name
    rows = [
        [
            f"{named(curve.name, unit=True)}: {value:,.6g} vs {curve.reference:,.6g}",
            ", ".join(filter(None, [arrow(findings.data, curve.k), curve.given])),
            cell(numbers, "ratio", digit),
        ]
        for curve, value, numbers in points
    ]
    caption = "The curves near the 5th, 25th, 75th and 95th percentiles of those at risk."
    header = ["Comparison", "Transition", findings.source]
    yield limited_table(Table(caption, header, rows, labels=2), most_rows)
