"""The study: its diagram, counts and follow-up, and what was adjusted on reading."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from bayesms.data import EventHistory
from bayesms.data.stay_arrays import CENSORED, is_first, is_last
from bayesms.errors import counted
from bayesms.report.blocks import Block, Items, Table, Text, limited_table
from bayesms.report.digits import number_text
from bayesms.report.findings import Findings
from bayesms.report.label_text import arrow, duration, moment, rough, time_label
from bayesms.report.sections import imputed_values, visit_records
from bayesms.report.sections.baseline_table import baseline_table

_IDS = re.compile(r" \(ids? .*\)(?=[.,;]|$)", re.DOTALL)


def without_ids(text: str) -> str:
    """A note or warning names its subjects in brackets, which a report may not."""
    return _IDS.sub("", text)


def censored_and_late(data: EventHistory) -> tuple[int, int]:
    """How many subjects were censored, and how many entered after the origin."""
    stays = data.arrays
    censored = stays.target[is_last(stays.subject)] == CENSORED
    return int(censored.sum()), int((stays.entry[is_first(stays.subject)] > 0).sum())


def blocks(findings: Findings) -> Iterator[Block]:
    data, seen = findings.spec.data, visit_records.likelihood_of(findings)
    yield Text(visit_records.follow_up(seen) if seen else _follow_up(data))
    yield Text(data.coding)
    yield limited_table(baseline_table(findings), 100)
    yield from imputed_values.blocks(findings)
    yield visit_records.moves(seen) if seen else _counts(data)
    yield Text("Adjustments", "heading")
    if not data.notes:
        yield Text("Nothing was adjusted or left out on reading the data.")
    if notes := [*map(without_ids, data.notes), *findings.spec.notes]:
        yield from with_analyst_note(findings, notes)


def with_analyst_note(findings: Findings, messages: Sequence[str]) -> Iterator[Block]:
    """The plain sentences of some messages, and folded away, those messages that hold Python."""
    parts = [findings.display.plain(message) for message in messages]
    if plain := [text for text, _ in parts if text]:
        yield Items(plain) if len(plain) > 1 else Text(plain[0])
    if whole := [message for message, (_, cut) in zip(messages, parts, strict=True) if cut]:
        yield Items(whole, "For the analyst", "folded")


def _follow_up(data: EventHistory) -> str:
    stays, (censored, late) = data.arrays, censored_and_late(data)
    lengths = np.bincount(stays.subject, stays.exit - stays.entry)
    unit = f" {data.unit}" if data.unit else " units of time"
    share = f"{censored:,} ({censored / data.n_subjects:.1%})"
    ending = f"Follow-up ended in censoring for {share}" if censored else "Nobody was censored"
    low, median, high = (f"{rough(x):,.10g}" for x in np.quantile(lengths, [0.25, 0.5, 0.75]))
    return (
        f"The data hold {counted(data.n_subjects, 'subject')}, observed from "
        f"{moment(data, data.start)} to {duration(data, rough(data.end))}, with "
        f"{_amount(lengths.sum())}{unit} at risk in all. The median time under observation was "
        f"{median}{unit} (quartiles {low} and {high}). {ending}"
        + (f", and {late:,} entered after time 0." if late else ".")
    )


def _counts(data: EventHistory) -> Table:
    """Rates are per a round amount of time, with one rounding that gives the lowest two digits."""
    counts = data.counts()
    seen = counts["rate"][counts["rate"] > 0]
    per = next((n for n in (1, 100, 1000, 10_000) if not seen.max() * n < 1), 100_000)
    digit = math.floor(math.log10(seen.min() * per)) - 1 if len(seen) else 0
    rows = [
        [
            arrow(data, k),
            f"{row.events:,}",
            _amount(row.person_time),
            number_text(row.rate * per, min(digit, -1)),
        ]
        for k, row in enumerate(counts.itertuples())
    ]
    rate = f"Events per {duration(data, per)}" + f" unit{'s' * (per > 1)} of time" * (not data.unit)
    header = [
        "Transition",
        "Events",
        time_label(data, "Time at risk"),
        rate.replace("per 1 ", "per "),
    ]
    return Table("Events, time at risk as recorded, and their ratio.", header, rows)


def _amount(value: float) -> str:
    return number_text(value, 0 if value >= 100 else None)
