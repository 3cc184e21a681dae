"""The first screen: the study, whether to trust it, its main figures, and a few findings."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayesms.checks.statistics.follow_up import reachable
from bayesms.errors import counted
from bayesms.report.blocks import Block, Figure, Items, Text
from bayesms.report.digits import cell, common_digit
from bayesms.report.figures import over_time, probability_figures
from bayesms.report.figures.diagram import diagram
from bayesms.report.findings import Asked, Findings
from bayesms.report.hazard_ratio_table import entangled
from bayesms.report.label_text import arrow, cell_title, joined, moment
from bayesms.report.ratio_curves import curved
from bayesms.report.sections import recurrences, verdict
from bayesms.report.sections.main_results import no_prediction
from bayesms.report.sections.requested_results import table_rows

_MOST_FINDINGS, _MOST_ASKED = 5, 3
_MOST_VALUES = 6  # in a sentence


def lead(findings: Findings) -> str:
    """The study in a sentence."""
    data, run, display = findings.data, findings.posterior.run, findings.display
    sample = f" (described by a sample of {data.n_subjects:,})" * bool(run.partitions)
    total, states = int(data.counts()["events"].sum()), len(data.states)
    events = f"{counted(total, 'transition')} between {states} states"
    events = events if states > 1 else counted(total, "recurrent event")
    if not findings.spec.likelihood.has_times:
        events = f"their state, one of {states}, recorded at visits"
    names = [display.name(name) for name in findings.spec.model.columns if name != "id"]
    names = names if len(names) <= _MOST_VALUES else [counted(len(names), "covariate")]
    return (
        f"{counted(run.subjects or data.n_subjects, 'subject')}{sample} had {events} up to "
        f"{moment(data, data.end)}, which a Bayesian multistate "
        + (f"model relates to {joined(names)}." if names else "model describes.")
    )


def blocks(findings: Findings, warnings: Sequence[str]) -> Iterator[Block]:
    yield verdict.verdict(findings)
    caption = "The states, how many subjects begin in each, and the number of each transition."
    if not findings.spec.likelihood.has_times:
        caption = "The states, the first records, and how often one record followed another."
    yield Figure(caption, diagram(findings.spec.data), "state_diagram", in_pair=findings.predicts)
    if findings.has_moves:
        start = moment(findings.data, findings.timeline.start)
        caption = f"{findings.source} mean probability of each state, counted from {start}."
        chart = probability_figures.stacked(findings.state_curves, findings.timeline)
        yield Figure(caption, chart, "state_probabilities", in_pair=True)
    elif findings.predicts:
        yield from recurrences.figure(findings, in_pair=True)
    yield Items(_findings(findings))
    yield Text(f"These are {findings.source.lower()} medians, with {findings.interval}s.", "note")
    yield from verdict.notes(findings, warnings)


def _findings(findings: Findings) -> list[str]:
    """What was asked for comes first. A contrast speaks for the result that it was taken from."""
    contrasts = [own for own in findings.asked if own.contrast]
    others = (a for a in findings.asked if not any(c.title.startswith(a.title) for c in contrasts))
    found = [text for own in (*contrasts, *others) if (text := _asked(findings, own))][:_MOST_ASKED]
    found += recurrences.sentence(findings) if findings.predicts else [no_prediction(findings)]
    found += [_probabilities(findings)] if findings.has_moves else []
    found += _ratios(findings, _MOST_FINDINGS - len(found))
    return [*found, *(_stays(findings) if findings.has_moves else ())][:_MOST_FINDINGS]


def _probabilities(findings: Findings) -> str:
    data, timeline = findings.data, findings.timeline
    states = np.flatnonzero(reachable(data)[findings.initial_states].any(axis=0)).tolist()
    cells = [findings.state_texts[s, len(timeline.times) - 1][0] for s in states]
    parts = (f"{text} for “{data.states[s]}”" for s, text in zip(states, cells, strict=True))
    since = f", for those at risk at {moment(data, timeline.start)}," * bool(timeline.start)
    return f"At {moment(data, timeline.times[-1])}{since} the probability was {joined(parts)}."


def _stays(findings: Findings) -> Iterator[str]:
    data, line = findings.data, findings.timeline
    further, unit = "a further " * bool(line.start), f" {data.unit}" if data.unit else ""
    coarse = (findings.spec.likelihood.resolution or 0) > (line.horizon - line.start) / 1000
    for source in findings.initial_states:
        states = [b for _, b in findings.pairs([source]) if b in dict(data.edges)]
        cells = [findings.stay_texts[source, s][0].replace(" (", f"{unit} (") for s in states]
        parts = (f"{text} in “{data.states[s]}”" for s, text in zip(states, cells, strict=True))
        yield (
            f"Up to {moment(data, line.horizon)}, a subject who was in “{data.states[source]}” at "
            f"{moment(data, line.start)} spent on average {further}{joined(parts)}."
            + " The first stay is about half a recording step below the recorded one."
            * coarse
        )


def _ratios(findings: Findings, room: int) -> list[str]:
    """The ratios of the groups, or else all: naming any that stand out would select by chance."""
    table, display, hazards = findings.hazard_ratios, findings.display, findings.spec.hazards
    total, together = len(table), [o for o in entangled(findings.spec) if o in {*table["origin"]}]
    table = table[~table["origin"].isin(together)]
    rest = f"All {total:,} hazard ratios are listed under Results."
    curves = dict.fromkeys(f"“{display.name(n)}”" for h in hazards for n in curved(h.design))
    drawn = f"The effect of {joined(curves)} is a curve, drawn under Results." * bool(curves)
    if not total:
        return [drawn] * bool(drawn)
    if together:
        rest += (
            f" Those of {joined(f'“{display.origin(term)}”' for term in together)} describe a "
            "curve or an interaction, and cannot be read one by one."
        )
    of_groups = [
        o for h in hazards for o, v in h.design.variables_of.items() if findings.groups in v
    ]
    for chosen in (table[table["origin"].isin(of_groups)], table):
        sizes, whole = chosen["label"].value_counts(), len(chosen) == total
        if len(sizes) and sizes.max() <= _MOST_VALUES and len(sizes) <= room:
            *first, last = (
                _ratio(findings, rows) for _, rows in chosen.groupby("label", sort=False)
            )
            return [*first, " ".join(filter(None, [last, rest * (not whole), drawn]))]
    return [f"{rest} {drawn}".rstrip()]


def _ratio(findings: Findings, rows: pd.DataFrame) -> str:
    records = rows.to_dict("records")
    digit, (term, label) = common_digit(records, "ratio"), rows[["term", "label"]].iloc[0]
    parts = (
        f"{cell(row, 'ratio', digit)} for {arrow(findings.data, row['k'])} {row['period']}".strip()
        for row in records
    )
    return f"The hazard ratio of “{label}”{', per unit,' * (label == term)} was {joined(parts)}."


def _asked(findings: Findings, asked: Asked) -> str:
    """Nothing if it has too many values. States in which nobody starts are left to Results."""
    (values, rows), data = table_rows(findings, asked), findings.data
    start = values.attrs.get("start") if "start" not in values.coords else None
    if len(over_time.cells(values)) != len(rows):
        return ""
    if "from_state" in values.dims and start is not None:
        stays, names = data.arrays, values["from_state"].values
        held = [data.states[s] for s in np.unique(stays.source[stays.covering_or_joining(start)])]
        rows = [row for row in rows if names[row[0]["from_state"]] in held]
    if (along := over_time.time_dim(values)) and len(rows) > _MOST_VALUES // 2:
        rows = [row for row in rows if row[0][along] == values[along].to_numpy().argmax()]
    if not 0 < len(rows) <= _MOST_VALUES:
        return ""
    # A label that all the values share is said once, before them.
    same = {dim: rows[0][0][dim] for dim in rows[0][0] if len({at[dim] for at, _ in rows}) == 1}
    common, display = values.isel(same), findings.display.per_unit()
    own = common.reset_coords(drop=True)
    places = (own.isel({dim: at[dim] for dim in at if dim not in same}) for at, _ in rows)
    titles = (cell_title(place, display) for place in places)
    parts = (f"{texts[0]} {title}".strip() for (_, texts), title in zip(rows, titles, strict=True))
    scope = [cell_title(common, display), f"counted from {moment(data, start)}" if start else ""]
    scope += [f"in steps of {values.attrs['per']}"] if "per" in values.attrs else []
    return f"{', '.join(filter(None, [display.reworded(asked.title), *scope]))}: {joined(parts)}."
