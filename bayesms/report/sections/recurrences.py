"""How often the recurrent events happen."""

from collections.abc import Iterator

import xarray as xr

from bayesms.report.blocks import Block, Figure, Table, Text
from bayesms.report.classical_counterparts import CLASSICAL_COUNT
from bayesms.report.digits import column
from bayesms.report.figures.count_figures import classical_counts, mean_counts
from bayesms.report.findings import Findings
from bayesms.report.label_text import arrow, duration, joined, moment
from bayesms.report.sections.baseline_table import groups_of


def blocks(findings: Findings) -> Iterator[Block]:
    data, line = findings.data, findings.timeline
    if not _pairs(findings):
        return
    yield Text("Recurrent events", "heading")
    rows = [
        [data.states[a], arrow(data, k), duration(data, line.times[t]), *texts]
        for (a, k, t), texts in _texts(findings).items()
    ]
    header = ["From", "Event", "Time", findings.source, CLASSICAL_COUNT]
    if findings.has_moves:  # or else it is in the summary
        yield from figure(findings)
    yield Table(_caption(findings), header, rows, labels=3)


def figure(findings: Findings, in_pair: bool = False) -> Iterator[Figure]:
    """By group, if the model has the groups."""
    if not (pairs := _pairs(findings)):
        return
    if (name := findings.groups) not in findings.spec.model.columns:
        yield Figure(_caption(findings), mean_counts(findings, pairs), "mean_counts", in_pair)
        return
    caption = (
        f"{_caption(findings)} The curves set {findings.display.name(name)} to each value in the "
        "same subjects, and the steps are each group's own."
    )
    chart = mean_counts(findings, pairs, name, groups_of(findings))
    yield Figure(caption, chart, "mean_counts", in_pair)


def sentence(findings: Findings) -> Iterator[str]:
    data, times = findings.data, findings.timeline.times
    several = len(findings.initial_states) > 1
    parts = [
        texts[0]
        + f" for {arrow(data, k)}" * (len(data.edges) > 1)
        + f" from “{data.states[a]}”" * several
        for (a, k, t), texts in (_texts(findings) if _pairs(findings) else {}).items()
        if t == len(times) - 1
    ]
    if parts:
        yield f"By {moment(data, times[-1])} the mean number per subject was {joined(parts)}."


def _caption(findings: Findings) -> str:
    start = moment(findings.data, findings.timeline.start)
    ended = " Those whose history has ended count with the events that they had."
    return f"The mean number of events per subject since {start}." + ended * bool(
        findings.data.absorbing
    )


def _pairs(findings: Findings) -> list[tuple[int, int]]:
    """Each first state, with each recurrent transition that can follow it."""
    edges, follows = findings.data.edges, findings.pairs(findings.initial_states)
    return [(a, edges.index((b, b))) for a, b in follows if (b, b) in edges]


def _texts(findings: Findings) -> dict[tuple[int, int, int], list[str]]:
    times, states = findings.timeline.times, range(len(findings.data.states))
    counts = (classical_counts(findings, a, times, prob=findings.prob) for a in states)
    cells = [(a, k, t) for a, k in _pairs(findings) for t in range(len(times))]
    places = [{"from_state": a, "transition": k, "time": t} for a, k, t in cells]
    texts = column(findings.mean_counts, places, "plain", xr.concat(counts, "from_state"))
    return dict(zip(cells, texts, strict=True))
