"""Probabilities, time in state and hazards, each beside its classical counterpart."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesms import classical
from bayesms.checks.against_classical.counterparts import beyond_cox, reference_name
from bayesms.checks.statistics.follow_up import incomplete_columns
from bayesms.data.stay_arrays import is_first
from bayesms.errors import listing
from bayesms.predict.engines.large_cohort import APPROXIMATION
from bayesms.report.blocks import Block, Figure, Table, Text, limited_figure, limited_table
from bayesms.report.digits import (
    MISSING,
    beside,
    cell,
    column,
    common_digit,
    level,
    number_text,
)
from bayesms.report.estimates import CURVE_DRAWS, PARTS
from bayesms.report.figures import forest, hazard_figures, probability_figures
from bayesms.report.findings import Findings
from bayesms.report.hazard_ratio_table import ALL_TIMES, COX, with_cox
from bayesms.report.label_text import arrow, duration, joined, moment, time_label
from bayesms.report.sections import curve_results, recurrences
from bayesms.report.sections.baseline_table import groups_of

MOST_PANELS = 36
_MOST_ROWS = 300


def reading_note(findings: Findings) -> Text:
    return Text(
        f"Estimates are {findings.source.lower()} medians with {findings.interval}s, "
        f"and classical ones have {level(findings.prob)} confidence intervals. Medians "
        "need not add up exactly. A dash marks what the data cannot estimate."
        + (
            " Aalen-Johansen needs the times of the moves, so only hazard ratios have a classical "
            "counterpart. Numbers at risk are rough, with each change midway between its visits."
        )
        * (not findings.spec.likelihood.has_times),
        "note",
    )


def blocks(findings: Findings) -> Iterator[Block]:
    yield from (
        recurrences.blocks(findings) if findings.predicts else [Text(no_prediction(findings))]
    )
    if findings.has_moves:
        yield from _state_probabilities(findings)
        yield from _transition_probabilities(findings)
        yield from _time_in_state(findings)
    yield from _hazard_ratios(findings)
    yield from curve_results.blocks(findings, MOST_PANELS, _MOST_ROWS)
    if findings.predicts:
        yield from _hazards(findings)


def no_prediction(findings: Findings) -> str:
    names, changing = incomplete_columns(findings.spec), findings.spec.likelihood.changing_columns
    cause = f"The value of {listing(changing)} changes during follow-up"
    return (
        f"{f'{listing(names)} exists only in some states' if names else cause}, so probabilities, "
        f"times in state and hazards exist only for a stated {'value' if names else 'path'} of it. "
        "The analyst can ask for them at such values, and add them to the report."
    )


def half_step(findings: Findings) -> str:
    """Why a mean stay differs from the classical one, if it does by enough to show."""
    step, line = findings.spec.likelihood.resolution, findings.timeline
    if step is None or step <= (line.horizon - line.start) / 1000:
        return ""
    return (
        f"Times were recorded in steps of {duration(findings.data, step)}. The model places a "
        "transition within its step, and the classical estimate at its end. So the stay that is "
        f"under way at the start is about half a step ({duration(findings.data, step / 2)}) "
        "shorter in the model if it ends in time, and the time in a final state as much longer."
    )


def averaged(findings: Findings, result: xr.Dataset | xr.DataArray) -> str:
    """Whom an average covers, from the states that are shown. Methods has any approximation."""
    if not findings.spec.model.columns or "average_over" not in result.attrs:
        return ""
    shown = np.atleast_1d(result.coords.get("from_state", findings.data.states))
    others = [f'in "{state}"' for state in findings.data.states if state not in shown]
    parts = str(result.attrs["average_over"]).split("; ")
    kept = (own for own in parts if not any(text in own for text in (APPROXIMATION, *others)))
    return f" Averaged over the covariates of: {'; '.join(kept)}."


def _state_probabilities(findings: Findings) -> Iterator[Block]:
    data, timeline, ours = findings.data, findings.timeline, findings.state_probabilities
    yield Text("State probabilities", "heading")
    origin = f"from the states in which subjects were at {moment(data, timeline.start)}"
    rows = [
        [data.states[s], f"{timeline.times[t]:,.6g}", *texts]
        for (s, t), texts in findings.state_texts.items()
    ]
    header = ["State", time_label(data), *findings.estimates]
    caption = f"The probability of being in each state, {origin}.{averaged(findings, ours)}"
    table = limited_table(Table(caption, header, rows, labels=2), _MOST_ROWS)
    if (name := findings.groups) in findings.spec.model.columns:
        chart = probability_figures.by_group(findings, name, groups_of(findings), CURVE_DRAWS)
        caption = (
            f"The probability of each state by {findings.display.name(name)}, {origin}. The curves "
            "set it to each value in the same subjects"
            + (
                ", and the steps are each group's own."
                if findings.spec.likelihood.has_times
                else "."
            )
        )
        yield limited_figure(caption, chart, MOST_PANELS, "by_group")
    yield table


def _transition_probabilities(findings: Findings) -> Iterator[Block]:
    data, timeline, sources = findings.data, findings.timeline, findings.sources
    yield Text("Transition probabilities", "heading")
    if caveats := " ".join(_starting_caveats(findings)):
        yield Text(caveats)
    curves, given = findings.transition_curves, f"given the state at {moment(data, timeline.start)}"
    new = sources != findings.initial_states or len(sources) > 1  # beyond the state probabilities
    if new:
        layers = curves.isel(from_state=sources).rename(from_state="panel", to_state="state")
        titles = [f"From “{data.states[source]}”" for source in sources]
        caption = f"Mean probabilities, {given}. The numbers at risk are of the whole study."
        yield Figure(caption, probability_figures.stacked(layers, timeline, titles), "stacked")
    chart = probability_figures.against_aalen_johansen(findings, sources, curves)
    caption = f"The probability of being in a state, {given}. Each panel has its own scale."
    yield limited_figure(caption, chart, MOST_PANELS, "against_aalen_johansen")
    if not new:
        return
    ours = findings.tabulated("transition_probabilities", timeline.times)
    theirs = findings.beside(classical.aalen_johansen, timeline.times)
    cells = [(a, b, t) for a, b in findings.pairs(sources) for t in range(len(timeline.times))]
    places = [{"from_state": a, "to_state": b, "time": t} for a, b, t in cells]
    rows = [
        [data.states[a], data.states[b], duration(data, timeline.times[t]), *texts]
        for (a, b, t), texts in zip(cells, column(ours, places, "percent", theirs), strict=True)
    ]
    header = ["From", "To", "Time", *findings.estimates]
    caption = f"The probability of being in a state, {given}.{averaged(findings, ours)}"
    yield limited_table(Table(caption, header, rows, labels=3), _MOST_ROWS)


def _starting_caveats(findings: Findings) -> Iterator[str]:
    data, time = findings.data, findings.timeline.start
    start = moment(data, time)
    empty = sorted({source for source, _ in data.edges} - set(findings.initial_states))
    consequences = {True: "are hypothetical, and rest on later subjects", False: "are left out"}
    for shown, consequence in consequences.items():
        if states := [state for state in empty if (state in findings.sources) == shown]:
            names = joined((f"“{data.states[state]}”" for state in states), "or")
            yield f"Nobody is in {names} at {start}, so results from there {consequence}."
    if empty:
        yield "A report with a later start describes those who are there by then."
    joined_late = (data.arrays.entry[is_first(data.arrays.subject)] > time).any()
    if findings.spec.model.columns and joined_late and findings.spec.likelihood.has_times:
        yield (
            "The model's averages include those who joined the study later. At early times "
            "Aalen-Johansen rests on those who came first, whose covariates may differ."
        )
    # At the earliest entry, those who are in a state keep their own time in it.
    own = set() if time > data.start else set(findings.initial_states)
    entered = sorted({b for _, b in data.edges} & set(findings.sources) - own)
    if not findings.spec.model.is_markov and entered:
        names = joined((f"“{data.states[state]}”" for state in entered), "or")
        yield (
            f"A hazard depends on when its state was entered, so results from {names} are for "
            f"those who enter a state at {start}. Aalen-Johansen does not tell them from others."
        )


def _time_in_state(findings: Findings) -> Iterator[Block]:
    data, timeline = findings.data, findings.timeline
    rows = [[data.states[a], data.states[b], *own] for (a, b), own in findings.stay_texts.items()]
    caption = (
        f"{time_label(data, 'Mean time')} spent in each state between "
        f"{moment(data, timeline.start)} and {duration(data, timeline.horizon)}, by the state at "
        "the start."
    )
    yield Text("Time in each state", "heading")
    yield Table(caption, ["From", "Time in", *findings.estimates], rows, labels=2)
    if note := half_step(findings):
        yield Text(note, "note")


def _hazard_ratios(findings: Findings) -> Iterator[Block]:
    if findings.hazard_ratios.empty:
        return
    data, table = findings.data, with_cox(findings.hazard_ratios, findings)
    caption = "Hazard ratios, per unit as recorded unless stated."
    if any(hazard.groups for hazard in findings.spec.hazards):
        caption += " They compare subjects with the same random effects."
    if any(hazard.background and hazard.terms for hazard in findings.spec.hazards):
        caption += " Where there is a life table they are of the excess, which Cox's model lacks."
    if any(hazard.slopes for hazard in findings.spec.hazards):
        caption += " One that differs between groups is that of the typical group."
    lacks = [f"the {part}" for part in beyond_cox(findings.spec, range(len(data.edges)))]
    difference = f" The Cox model is without {joined(lacks, 'or')}." if lacks else ""
    if findings.spec.likelihood.is_indirect:
        difference = " Maximum likelihood has the same pieces and terms, without their priors."
    yield Text("Hazard ratios", "heading")
    chart = forest.beside_cox(table, findings)
    yield limited_figure(caption + difference, chart, MOST_PANELS, "hazard_ratios")
    rows, digit = [], common_digit(findings.hazard_ratios.to_dict("records"), "ratio")
    for row in table.to_dict("records"):
        cox = dict(zip(PARTS, (row[name] for name in COX), strict=True))
        if row["period"] == ALL_TIMES:  # it has only Cox's ratio, to take the digits from
            row |= cox | {f"{part}_error": 0.0 for part in PARTS}
        ours = MISSING if row["period"] == ALL_TIMES else cell(row, "ratio", digit)
        if cox["estimate"] in (0, np.inf):
            theirs = f"runs to {number_text(cox['estimate'], 0)}"
        else:
            theirs = beside(row, cox, "ratio", digit)
        where = ", ".join(filter(None, [arrow(data, row["k"]), row["period"]]))
        rows.append([row["label"], where, ours, theirs])
    header = ["Term", "Transition", findings.source, reference_name(findings.spec)]
    yield limited_table(Table(caption + difference, header, rows, labels=2), _MOST_ROWS)


def _hazards(findings: Findings) -> Iterator[Block]:
    spec = findings.spec
    fixed = (
        " The model's curve averages over the same subjects throughout, and the steps over those "
        "still at risk, so strong effects part them even if the model is right."
    ) * bool(spec.model.columns and not spec.likelihood.is_indirect)
    ties = (
        " Nelson-Aalen counts a whole step at risk for those who leave within it, so it runs "
        "lower where many do."
    ) * (
        spec.likelihood.resolution is not None and any(hazard.is_markov for hazard in spec.hazards)
    )
    yield Text("Hazards", "heading")
    chart = hazard_figures.hazards(findings)
    crude = " or a crude rate" * (not spec.likelihood.is_indirect)
    caption = f"The hazard of each transition. A spike{crude} may run off the top.{fixed}"
    yield limited_figure(caption, chart, MOST_PANELS, "hazards")
    chart = hazard_figures.cumulative_hazards(findings)
    caption = f"The cumulative hazard of each transition.{ties}"
    yield limited_figure(caption, chart, MOST_PANELS, "cumulative_hazards")
