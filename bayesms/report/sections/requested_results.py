"""The contrasts and other results that were asked for."""

from collections.abc import Iterator

import numpy as np

from bayesms.report.blocks import Block, Table, Text, limited_figure
from bayesms.report.digits import Scale, beside, cell
from bayesms.report.estimates import band
from bayesms.report.figures import over_time
from bayesms.report.findings import Asked, Findings
from bayesms.report.label_text import cell_title, duration, heading, label_text, moment
from bayesms.report.sections.main_results import half_step

_MOST_TIMES, _MOST_ROWS, _MOST_PANELS = 8, 150, 12
_NO_EFFECT = {"difference": 0.0, "ratio": 1.0}
_AT_THE_END = (
    "It compares the two states at the end of the recording step in which the event fell, when "
    "that step's short stays are over. The model compares them at the event, so the two can "
    "differ by more than chance."
)


def blocks(findings: Findings) -> Iterator[Block]:
    for asked in findings.asked:
        yield Text(asked.title, "heading")
        if about := _about(findings, asked):
            yield Text(about, "note")
        if over_time.time_dim(asked.values):
            yield from _figure(findings, asked)
        yield _table(findings, asked)


def scale_of(asked: Asked) -> Scale:
    return "ratio" if asked.contrast == "ratio" or asked.values.name == "hazard_ratio" else "plain"


def _about(findings: Findings, asked: Asked) -> str:
    data, attrs, recipe = findings.data, asked.values.attrs, asked.recipe
    parts = []
    if "start" in attrs and "start" not in asked.values.coords:
        until = f" to {duration(data, attrs['horizon'])}" if "horizon" in attrs else ""
        parts.append(f"From {moment(data, attrs['start'])}{until}.")
    if "what_if" in attrs:
        parts.append(f"Involves changed hazards ({attrs['what_if']}), with the others as fitted.")
    if "average_over" in attrs and findings.spec.model.columns:
        parts.append(f"Averaged over the covariates of: {attrs['average_over']}.")
    if recipe and recipe.by and asked.classical is not None:
        parts.append(
            f"The model sets {' and '.join(recipe.by)} to each value in the same subjects. The "
            "unadjusted estimate compares the groups as they are, with all their other differences."
        )
    if asked.classical is None or recipe is None:
        parts.append("No classical counterpart is shown.")
    elif recipe.quantity == "time_in_state":
        parts.append(half_step(findings))
    elif recipe.quantity == "extra_length_of_stay":
        parts.append("The classical value has no interval, short of a bootstrap.")
        parts.append(_AT_THE_END * (findings.spec.likelihood.resolution is not None))
    return " ".join(parts).strip()


def _figure(findings: Findings, asked: Asked) -> Iterator[Block]:
    # After arithmetic an array's name is no guide to what it holds.
    name = asked.contrast or (asked.values.name if asked.recipe else None) or "estimate"
    label, reference = str(name).replace("_", " ").capitalize(), _NO_EFFECT.get(str(name))
    method = asked.recipe.label if asked.recipe else ""
    chart = over_time.over_time(findings, asked.values, label, reference, asked.classical, method)
    if chart.panels:
        yield limited_figure(f"{asked.title}.", chart, _MOST_PANELS, "over_time")


def _table(findings: Findings, asked: Asked) -> Table:
    values, theirs, caption = asked.values, asked.classical, f"{asked.title}."
    if (along := over_time.time_dim(values)) and values.sizes[along] > _MOST_TIMES:
        times = values[along].to_numpy()  # those nearest to the report's own, and the last
        nearest = np.abs(times[:, None] - findings.timeline.times).argmin(axis=0)
        chosen = {along: np.union1d(nearest, times.argmax())}
        caption += f" At {len(chosen[along])} of its {values.sizes[along]} times."
        values, theirs = values.isel(chosen), None if theirs is None else theirs.isel(chosen)
    cells = over_time.cells(values) or over_time.cells(values, certain=True)
    if len(cells) < values.size // (values.sizes["draw"] * values.sizes.get("chain", 1)):
        caption += " Values that are fixed by the model's structure, or undefined, are left out."
    if len(cells) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} rows."
    dims, rows = list(cells[0]), []
    for at in cells[:_MOST_ROWS]:
        own = band(values.isel(at), findings.prob, errors=True)
        labels = [label_text(findings.data, values[d][at[d]].item(), d) for d in dims]
        rows.append([*(labels or [cell_title(own, findings.data)]), cell(own, scale_of(asked))])
        if theirs is not None:
            rows[-1].append(beside(own, theirs.isel(at), scale_of(asked)))
    fixed = cell_title(values.to_dataset(name="values"), findings.data) if dims else ""
    header = [*(map(heading, dims) if dims else [""]), findings.source]
    header += [asked.recipe.label] if asked.recipe and theirs is not None else []
    return Table(f"{caption} All {fixed}." if fixed else caption, header, rows, len(dims) or 1)
