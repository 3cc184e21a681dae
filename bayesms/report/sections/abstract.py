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
from bayesms.report.label_text import arrow, cell_title, joined, moment, rough
from bayesms.report.ratio_curves import curved
from bayesms.report.sections import lifetime, recurrences, verdict
from bayesms.report.sections.main_results import half_step, no_prediction
from bayesms.report.sections.requested_results import table_rows

_MOST_FINDINGS, _MOST_ASKED = 5, 3
_MOST_VALUES = 6  # in a sentence
_HALF_STEP = "A mean first stay is about half a recording step below the recorded one."


def lead(findings: Findings) -> str:
    """The study in a sentence."""
    data, run, display = findings.data, findings.posterior.run, findings.display
    sample = f" (described by a sample of {data.n_subjects:,})" * bool(run.partitions)
    total, states = int(data.counts()["events"].sum()), len(data.states)
    events = f"{counted(total, 'transition')} between {states} states"
    events = events if states > 1 else counted(total, "recurrent event")
    seen = "followed" if findings.spec.likelihood.has_times else "seen at visits"
    events = events if findings.spec.likelihood.has_times else f"the moves between {states} states"
    names = [display.name(name) for name in findings.spec.model.columns if name != "id"]
    names = names if len(names) <= _MOST_VALUES else [counted(len(names), "covariate")]
    return (
        f"In {counted(run.subjects or data.n_subjects, 'subject')}{sample} {seen} up to "
        f"{moment(data, rough(data.end))}, a Bayesian multistate model "
        + (f"relates {events} to {joined(names)}." if names else f"describes {events}.")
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
    found, notes = _findings(findings)
    yield Items(found)
    kind = f"These are {findings.source.lower()} medians, with {findings.interval}s."
    yield Text(" ".join([kind, *notes, *lifetime.excess_note(findings)]), "note")
    yield from verdict.notes(findings, warnings)


def _findings(findings: Findings) -> tuple[list[str], list[str]]:
    """The findings, and the notes that go with them. Contrasts that were asked for come first."""
    families = sorted(findings.families, key=lambda family: not family[-1].contrast)
    told = [(text, own[0].quantity) for own in families if (text := _family(findings, own))]
    found, quantities = [text for text, _ in told[:_MOST_ASKED]], {q for _, q in told[:_MOST_ASKED]}
    found += recurrences.sentence(findings) if findings.predicts else [no_prediction(findings)]
    found += [_probabilities(findings)] if findings.has_moves else []
    ratios, notes = _ratios(findings, _MOST_FINDINGS - len(found))
    found += ratios
    if findings.has_moves and "time_in_state" not in quantities and len(found) < _MOST_FINDINGS:
        found += _stays(findings)
        notes += [_HALF_STEP] * bool(half_step(findings))
    return found[:_MOST_FINDINGS], notes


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
    for source in findings.initial_states:
        states = [b for _, b in findings.pairs([source]) if b in dict(data.edges)]
        cells = [findings.stay_texts[source, s][0].replace(" (", f"{unit} (") for s in states]
        parts = (f"{text} in “{data.states[s]}”" for s, text in zip(states, cells, strict=True))
        yield (
            f"Up to {moment(data, line.horizon)}, a subject who was in “{data.states[source]}” at "
            f"{moment(data, line.start)} spent on average {further}{joined(parts)}."
        )


def _ratios(findings: Findings, room: int) -> tuple[list[str], list[str]]:
    """Sentences on the ratios of the groups, or else on all, and notes on the others.

    To name any that stand out would select by chance.
    """
    table, display, hazards = findings.hazard_ratios, findings.display, findings.spec.hazards
    total, together = len(table), [o for o in entangled(findings.spec) if o in {*table["origin"]}]
    table = table[~table["origin"].isin(together)]
    rest = f"All {total:,} hazard ratios are listed under Results."
    curves = dict.fromkeys(f"“{display.name(n)}”" for h in hazards for n in curved(h.design))
    drawn = f"The effect of {joined(curves)} is a curve, drawn under Results." * bool(curves)
    if not total:
        return [], [drawn] * bool(drawn)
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
            told = [_ratio(findings, rows) for _, rows in chosen.groupby("label", sort=False)]
            return told, [*filter(None, [rest * (not whole), drawn])]
    return [], [*filter(None, [rest, drawn])]


def _ratio(findings: Findings, rows: pd.DataFrame) -> str:
    records = rows.to_dict("records")
    digit, (term, label) = common_digit(records, "ratio"), rows[["term", "label"]].iloc[0]
    parts = (
        cell(row, "ratio", digit)
        + f" for {arrow(findings.data, row['k'])}" * (len(findings.data.edges) > 1)
        + f" {row['period']}".rstrip()
        for row in records
    )
    return f"The hazard ratio of “{label}”{', per unit,' * (label == term)} was {joined(parts)}."


def _family(findings: Findings, family: Sequence[Asked]) -> str:
    """A result and its contrasts, at their last time. Nothing if they have too many values."""
    display, (first, *contrasts) = findings.display.per_unit(), family
    found = [_values(findings, own, last_only=bool(contrasts)) for own in family]
    scope, values = found[-1][0], found[0][1]
    if not found[-1][1]:
        return ""
    title = display.title(first.title)
    shown = bool(values) and (not contrasts or len(values) <= _MOST_VALUES // 2)
    parts = [", ".join([title, *scope]) + f": {joined(values)}" * shown]
    for own, (_, numbers) in zip(contrasts, found[1:], strict=True):
        words = display.title(own.title).removeprefix(f"{title}: ")
        parts += [f"{str(own.contrast).capitalize()}, {words}: {joined(numbers)}"]
    return ". ".join(parts) + "."


def _values(findings: Findings, asked: Asked, last_only: bool) -> tuple[list[str], list[str]]:
    """What all of a result's values share, and each in words, from states that have subjects."""
    (values, rows), data = table_rows(findings, asked), findings.data
    start = values.attrs.get("start") if "start" not in values.coords else None
    if len(over_time.cells(values)) != len(rows):
        return [], []
    held = [] if start is None else [data.states[s] for s in findings.timeline.held_at(start)]
    if "from_state" in values.dims and start is not None:
        rows = [row for row in rows if values["from_state"].values[row[0]["from_state"]] in held]
    if (along := over_time.time_dim(values)) and (last_only or len(rows) > _MOST_VALUES // 2):
        rows = [row for row in rows if row[0][along] == values[along].to_numpy().argmax()]
    if not 0 < len(rows) <= _MOST_VALUES:
        return [], []
    # A label that all the values share is said once, unless it goes without saying.
    same = {dim: rows[0][0][dim] for dim in rows[0][0] if len({at[dim] for at, _ in rows}) == 1}
    common, display = values.isel(same), findings.display.per_unit()
    if held == [np.atleast_1d(common.coords.get("from_state", "")).tolist()[0]]:
        common = common.drop_vars("from_state")
    state = common.coords.get("state")
    if (
        state is not None
        and state.ndim == 0
        and f" {state.item()} " in f" {asked.title} ".replace(":", " ")
    ):
        common = common.drop_vars("state")
    if len(data.edges) == 1:
        common = common.drop_vars("transition", errors="ignore")
    own, unit = common.reset_coords(drop=True), f" {asked.unit(data.unit)}".rstrip()
    places = (own.isel({dim: at[dim] for dim in at if dim not in same}) for at, _ in rows)
    parts = [
        f"{texts[0].replace(' (', f'{unit} (', 1)} {cell_title(place, display)}".strip()
        for (_, texts), place in zip(rows, places, strict=True)
    ]
    scope = [cell_title(common, display), f"counted from {moment(data, start)}" if start else ""]
    if (horizon := values.attrs.get("horizon")) is not None:
        scope += [f"up to {moment(data, horizon)}"]
    scope += [f"in steps of {values.attrs['per']}"] if "per" in values.attrs else []
    return [*filter(None, scope)], parts
