"""The top of the report: whether to trust it, and its main results in sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesms.checks.registry import check_title
from bayesms.checks.statistics.follow_up import reachable
from bayesms.errors import counted
from bayesms.report.blocks import Block, Items, Text
from bayesms.report.digits import cell
from bayesms.report.estimates import band
from bayesms.report.figures import over_time
from bayesms.report.findings import Asked, Findings
from bayesms.report.hazard_ratio_table import entangled
from bayesms.report.label_text import arrow, cell_title, duration, joined, moment
from bayesms.report.sections.main_results import no_prediction
from bayesms.report.sections.requested_results import scale_of

_MOST_RATIOS, _MOST_VALUES = 12, 6


def blocks(findings: Findings, caveats: Sequence[str]) -> Iterator[Block]:
    yield from _alerts(findings)
    sentences = [*(_asked(findings, asked) for asked in findings.asked)]
    if findings.predicts:
        sentences += [_probabilities(findings), *_stays(findings)]
        line = findings.timeline
        if (findings.spec.likelihood.resolution or 0) > (line.horizon - line.start) / 1000:
            sentences[-1] += (
                " The first stay is about half a recording step below the recorded one."
            )
    else:
        sentences.append(no_prediction(findings))
    yield Items([*sentences, *_ratios(findings)])
    if passed := [check_title(r.name).lower() for r in findings.checks.values() if r.passed]:
        yield Text(f"Checks that passed: {joined(passed).replace('markov', 'Markov')}.")
    if set(findings.checks) <= {"convergence"}:
        yield Text("The model's assumptions were not checked for this report.")
    if caveats:
        yield Items(caveats, "Caveats", "caveat")


def _alerts(findings: Findings) -> Iterator[Block]:
    if findings.posterior.is_prior:
        text = "Every estimate here is what the priors imply before fitting. None is a finding."
        yield Items([text], "This is a sample from the prior")
    failed = {name: r for name, r in findings.checks.items() if r.passed not in (None, True)}
    if result := failed.pop("convergence", None):
        yield Items([result.message], "The fit did not converge: do not use these numbers")
    texts = [(r.matters is False, f"{check_title(r.name)}. {r.message}") for r in failed.values()]
    if large := [text for is_small, text in texts if not is_small]:
        yield Items(large, f"{counted(len(large), 'check')} failed")
    if small := [text for is_small, text in texts if is_small]:
        title = f"{counted(len(small), 'check')} failed, by too little to matter"
        yield Items(small, title, "caveat")


def _named(findings: Findings, cells: Sequence[str]) -> list[str]:
    """The first interval of a sentence says what it is."""
    return [cells[0].replace(" (", f" ({findings.interval} ", 1), *cells[1:]]


def _probabilities(findings: Findings) -> str:
    data, timeline, table = findings.data, findings.timeline, findings.state_probabilities
    states = np.flatnonzero(reachable(data)[findings.initial_states].any(axis=0))
    cells = _named(findings, [cell(table.isel(state=s, time=-1), "percent") for s in states])
    parts = [f"{text} for “{data.states[s]}”" for s, text in zip(states, cells, strict=True)]
    since = f", for those at risk at {moment(data, timeline.start)}," * bool(timeline.start)
    lead = f"At {moment(data, timeline.times[-1])}{since} the probability of each state was"
    return _listed(lead, parts)


def _stays(findings: Findings) -> Iterator[str]:
    data, timeline = findings.data, findings.timeline
    further = "a further " * bool(timeline.start)
    for source in findings.initial_states:
        own = findings.time_in_state.isel(from_state=source)
        states = [s for s in reachable(data)[source].nonzero()[0] if s in dict(data.edges)]
        unit = f" {data.unit}" if data.unit else ""
        cells = [cell(own.isel(state=s)).replace(" (", f"{unit} (") for s in states]
        parts = zip(states, _named(findings, cells), strict=True)
        yield (
            f"Up to {duration(data, timeline.horizon) if unit else moment(data, timeline.horizon)},"
            f" a subject who was in “{data.states[source]}” at {moment(data, timeline.start)} spent"
            f" on average {further}{joined(f'{text} in “{data.states[s]}”' for s, text in parts)}."
        )


def _ratios(findings: Findings) -> Iterator[str]:
    table = findings.hazard_ratios
    if together := entangled(findings.spec):
        table = table[~table["origin"].isin(together)]
        yield (
            f"The hazard ratios of {joined(f'“{term}”' for term in together)} describe a curve or "
            "an interaction, and cannot be read one by one. They are listed under Results."
        )
    if len(table) > _MOST_RATIOS:
        # Naming only those that stand out would be a selection by significance.
        yield f"The model has {len(table):,} hazard ratios, which are listed under Results."
        return
    for term, rows in table.groupby("term", sort=False):
        records = rows.to_dict("records")
        cells = _named(findings, [cell(row, "ratio") for row in records])
        lines = (
            f"{text} for {arrow(findings.data, row['k'])} {row['period']}".strip()
            for row, text in zip(records, cells, strict=True)
        )
        per_unit = ", per unit," * any(term in h.design.numeric for h in findings.spec.hazards)
        yield _listed(f"The hazard ratio of “{term}”{per_unit} was", list(lines))


def _listed(lead: str, lines: Sequence[str]) -> str:
    return lead + (" " if len(lines) == 1 else "\n") + ",\n".join(lines) + "."


def _asked(findings: Findings, asked: Asked) -> str:
    values = asked.values
    if (along := over_time.time_dim(values)) and len(over_time.cells(values)) > _MOST_VALUES // 2:
        values = values.isel({along: int(values[along].to_numpy().argmax())})
    cells = over_time.cells(values)
    if not 0 < len(cells) <= _MOST_VALUES:
        return f"{asked.title}: see its table under Results."
    numbers = [band(values.isel(at), findings.prob, errors=True) for at in cells]
    texts = _named(findings, [cell(own, scale_of(asked)) for own in numbers])
    titles = (cell_title(own, findings.data) for own in numbers)
    lines = [f"{text} {title}".strip() for title, text in zip(titles, texts, strict=True)]
    start = values.attrs.get("start") if "start" not in values.coords else None
    since = f", counted from {moment(findings.data, start)}" if start else ""
    return _listed(f"{asked.title}{since}:", lines)
