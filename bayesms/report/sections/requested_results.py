"""The contrasts and other results that were asked for."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesms.report.blocks import Block, Table, Text, limited_figure
from bayesms.report.digits import column
from bayesms.report.estimates import band
from bayesms.report.figures import over_time
from bayesms.report.findings import POINTS, Asked, Findings
from bayesms.report.label_text import cell_title, duration, heading, moment
from bayesms.report.sections.baseline_table import groups_of
from bayesms.report.sections.main_results import averaged, half_step

_MOST_TIMES, _MOST_ROWS, _MOST_PANELS = 8, 150, 12
_NO_EFFECT = {"difference": 0.0, "ratio": 1.0}
_AT_THE_END = (
    "It compares the two states at the end of the recording step in which the event fell, when "
    "that step's short stays are over. The model compares them at the event, so the two can "
    "differ by more than chance."
)


def blocks(findings: Findings) -> Iterator[Block]:
    for family in findings.families:
        yield Text(findings.display.title(family[0].title), "heading")
        if about := _about(findings, family[0]):
            yield Text(about, "note")
        for asked in family:
            if over_time.time_dim(asked.values):
                yield from _figure(findings, asked)
            yield _table(findings, asked)


def _about(findings: Findings, asked: Asked) -> str:
    data, attrs, recipe = findings.data, asked.values.attrs, asked.recipe
    parts = []
    if "start" in attrs and "start" not in asked.values.coords:
        until = f" to {duration(data, attrs['horizon'])}" if "horizon" in attrs else ""
        parts.append(f"From {moment(data, attrs['start'])}{until}.")
    if "what_if" in attrs:
        parts.append(f"Involves changed hazards ({attrs['what_if']}), with the others as fitted.")
    if "per" in attrs:
        parts.append(f"Ratios are per unit, but for: {attrs['per']}.")
    parts.append(averaged(findings, asked.values).strip())
    if recipe and recipe.by and asked.classical is not None:
        columns = " and ".join(map(findings.display.name, recipe.by))
        parts.append(
            f"The model sets {columns} to each value in the same subjects. The "
            "unadjusted estimate compares the groups as they are, with all their other differences."
        )
    if asked.classical is None or recipe is None:
        parts.append("No classical counterpart is shown.")
    elif recipe.quantity == "time_in_state":
        parts.append(half_step(findings))
    elif recipe.quantity == "extra_length_of_stay":
        parts.append("The classical value has no interval, short of a bootstrap.")
        parts.append(_AT_THE_END * (findings.spec.likelihood.resolution is not None))
    return findings.display.reworded(" ".join(filter(None, parts)))


def _figure(findings: Findings, asked: Asked) -> Iterator[Block]:
    # After arithmetic an array's name is no guide to what it holds.
    name = asked.contrast or (asked.values.name if asked.recipe else None) or "estimate"
    label, reference = str(name).replace("_", " ").capitalize(), _NO_EFFECT.get(str(name))
    method = asked.recipe.label if asked.recipe else ""
    groups, column = None, findings.groups
    if column is not None and column in asked.values.dims:
        given = asked.values[column].to_numpy().tolist()
        levels = [level for level in groups_of(findings) if level in given]
        groups = (column, levels) if len(levels) == len(given) else None
    chart = over_time.over_time(
        findings, asked.values, label, reference, asked.classical, method, groups
    )
    if chart.panels:
        caption = f"{findings.display.title(asked.title)}."
        yield limited_figure(caption, chart, _MOST_PANELS, "over_time", "result")


def table_rows(
    findings: Findings, asked: Asked
) -> tuple[xr.DataArray, list[tuple[dict[str, int], list[str]]]]:
    """The result at the times that are tabulated, and the position and the texts of each row."""
    values, theirs = asked.values, asked.classical
    if (along := over_time.time_dim(values)) and values.sizes[along] > _MOST_TIMES:
        times = values[along].to_numpy()  # those nearest to the report's own, and the last
        nearest = np.abs(times[:, None] - findings.timeline.times).argmin(axis=0)
        chosen = {along: np.union1d(nearest, times.argmax())}
        values, theirs = values.isel(chosen), None if theirs is None else theirs.isel(chosen)
    cells = (over_time.cells(values) or over_time.cells(values, certain=True))[:_MOST_ROWS]
    picks = {dim: xr.DataArray([at[dim] for at in cells], dims="_row") for dim in cells[0]}
    factor = 100 if asked.unit(findings.data.unit) == POINTS else 1
    ours = band(factor * values.isel(picks), findings.prob, errors=True)
    places = [{"_row": n} for n in range(len(cells))]
    texts = column(
        ours, places, asked.scale, None if theirs is None else factor * theirs.isel(picks)
    )
    return values, [*zip(cells, texts, strict=True)]


def _table(findings: Findings, asked: Asked) -> Table:
    # A result has its own steps, if it has any.
    (values, found), display = table_rows(findings, asked), findings.display.per_unit()
    unit, dims = asked.unit(findings.data.unit), list(found[0][0])
    caption = display.title(asked.title) + f", in {unit}" * bool(unit) + "."
    if (along := over_time.time_dim(asked.values)) and values.shape != asked.values.shape:
        caption += f" At {values.sizes[along]} of its {asked.values.sizes[along]} times."
    cells, uncertain = math.prod(values.sizes[dim] for dim in dims), len(over_time.cells(values))
    if 0 < uncertain < cells:
        caption += " Values that are fixed by the model's structure, or undefined, are left out."
    if (uncertain or cells) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} rows."
    fixed = cell_title(values, display)
    rows = [
        [
            *(
                [display.label(values[dim][at[dim]].item(), dim) for dim in dims]
                or [fixed or "All"]
            ),
            *texts,
        ]
        for at, texts in found
    ]
    header = [*([display.name(heading(dim)) for dim in dims] or [""]), findings.source]
    header += [asked.recipe.label] if asked.recipe and asked.classical is not None else []
    caption += f" All {fixed}." * bool(fixed and dims)
    return Table(caption, header, rows, len(dims) or 1)
