"""The study: its diagram, counts and follow-up, and what was adjusted on reading."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.formulas.design import level_label
from bayesms.data.stay_arrays import CENSORED, is_first, is_last
from bayesms.errors import counted
from bayesms.report.blocks import Block, Figure, Items, Table, Text, limited_table
from bayesms.report.digits import MISSING, number_text
from bayesms.report.figures.diagram import diagram
from bayesms.report.findings import Findings
from bayesms.report.label_text import arrow, duration, moment, time_label

_IDS = re.compile(r" \(ids? .*\)(?=[.,;]|$)", re.DOTALL)
_MOST_LEVELS = 12


def without_ids(text: str) -> str:
    """A note or warning names its subjects in brackets, which a report may not."""
    return _IDS.sub("", text)


def censored_and_late(data: EventHistory) -> tuple[int, int]:
    """How many subjects were censored, and how many entered after the origin."""
    stays = data.arrays
    censored = stays.target[is_last(stays.subject)] == CENSORED
    return int(censored.sum()), int((stays.entry[is_first(stays.subject)] > 0).sum())


def blocks(findings: Findings) -> Iterator[Block]:
    data = findings.data
    yield Text(_follow_up(data))
    yield Text(data.coding)
    caption = "The states, how many subjects begin in each, and the number of each transition."
    yield Figure(caption, diagram(data))
    yield _counts(data)
    if rows := list(_covariates(findings)):
        caption = (
            "The model's covariates at each subject's entry: the median and quartiles, or the "
            "number of subjects."
        )
        yield limited_table(Table(caption, ["Covariate", "Subjects"], rows), 100)
    yield Text("Adjustments", "heading")
    if not data.notes:
        yield Text("Nothing was adjusted or left out on reading the data.")
    if notes := [*map(without_ids, data.notes), *findings.spec.notes]:
        yield Items(notes)


def _follow_up(data: EventHistory) -> str:
    stays, (censored, late) = data.arrays, censored_and_late(data)
    lengths = np.bincount(stays.subject, stays.exit - stays.entry)
    unit = f" {data.unit}" if data.unit else " units of time"
    share = f"{censored:,} ({censored / data.n_subjects:.1%})"
    ending = f"Follow-up ended in censoring for {share}" if censored else "Nobody was censored"
    low, median, high = (f"{x:,.4g}" for x in np.quantile(lengths, [0.25, 0.5, 0.75]))
    return (
        f"The data hold {counted(data.n_subjects, 'subject')}, observed from "
        f"{moment(data, data.start)} to {duration(data, data.end)}, with {_amount(lengths.sum())}"
        f"{unit} at risk in all. The median time under observation was {median}{unit} (quartiles "
        f"{low} and {high}). {ending}" + (f", and {late:,} entered after time 0." if late else ".")
    )


def _counts(data: EventHistory) -> Table:
    rows = [
        [arrow(data, k), f"{row.events:,}", _amount(row.person_time), number_text(row.rate)]
        for k, row in enumerate(data.counts().itertuples())
    ]
    header = ["Transition", "Events", time_label(data, "Time at risk"), "Crude rate"]
    return Table("Events, and time at risk as recorded. The rate is their ratio.", header, rows)


def _amount(value: float) -> str:
    return number_text(value, 0 if value >= 100 else None)


def _covariates(findings: Findings) -> Iterator[list[str]]:
    spec = findings.spec
    first = spec.observed.frame[is_first(spec.observed.stays.subject)]
    groupings = {column for hazard in spec.hazards for column in hazard.groups}
    for name in spec.model.columns:
        values = first[name].dropna()
        counts = values.value_counts(sort=False).sort_index()
        factor = any(name in hazard.design.levels for hazard in spec.hazards)
        # The labels of a grouping may be the subjects' own ids.
        if name in groupings or (factor and len(counts) > _MOST_LEVELS):
            yield [name, counted(len(counts), "group" if name in groupings else "level")]
        elif factor or len(counts) == 2:
            for value, count in counts.items():
                yield [f"{name} = {level_label(value)}", f"{count:,} ({count / len(values):.1%})"]
        else:
            yield [name, _quartiles(values)]


def _quartiles(values: pd.Series) -> str:
    if values.empty:
        return MISSING
    low, median, high = (
        f"{float(f'{x:.4g}'):,.12g}" for x in values.astype(float).quantile([0.25, 0.5, 0.75])
    )
    return f"{median} ({low} to {high})"
