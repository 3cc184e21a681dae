"""What a report says of states seen at visits: the records, their errors, and what is assumed."""

from collections.abc import Iterator

import numpy as np

from bayesms.data.visits.visit_intervals import SEEN
from bayesms.errors import counted
from bayesms.likelihood.visits import Visits
from bayesms.predict.quantities.question import by_chain
from bayesms.predict.rates import Rates
from bayesms.predict.true_states import error_chances
from bayesms.report.blocks import Block, Table, Text
from bayesms.report.digits import column
from bayesms.report.estimates import band
from bayesms.report.findings import Findings
from bayesms.report.label_text import duration, joined, moment, rough


def likelihood_of(findings: Findings) -> Visits | None:
    return own if isinstance(own := findings.spec.likelihood, Visits) else None


def follow_up(likelihood: Visits) -> str:
    data, own = likelihood.events, likelihood.visits.intervals
    text = (
        f"The data hold {counted(len(own) + data.n_subjects, 'record')} of "
        f"{counted(data.n_subjects, 'subject')}, from {moment(data, data.start)} to "
        f"{duration(data, rough(data.end))}."
    )
    if not len(gaps := (own.exit - own.entry)[own.kind == SEEN]):
        return text
    low, median, high = map(rough, np.quantile(gaps, [0.25, 0.5, 0.75]))
    return (
        f"{text} The median time between visits was {duration(data, median)} (quartiles {low:,g} "
        f"and {high:,g})."
    )


def uneven_follow_up(findings: Findings) -> Iterator[str]:
    """For the verdict, if deaths count after the last visit and survival does not."""
    if (likelihood := likelihood_of(findings)) and (final := likelihood.counted_longer):
        names = joined((f"“{state}”" for state in final), "or")
        yield (
            f"Entries into {names} count after a subject's last visit, but the others' follow-up "
            "ends at theirs. If they were in fact followed for longer, as by a register, that risk "
            "is too high."
        )


def moves(likelihood: Visits) -> Table:
    table = likelihood.visits.moves()
    rows = [[str(code), *(f"{count:,}" for count in own)] for code, own in table.iterrows()]
    caption = "How often each record (row) was followed by each other one (column)."
    return Table(f"{caption} Moves in between are not seen.", ["From", *table.columns], rows)


def errors(findings: Findings) -> Iterator[Block]:
    if (likelihood := likelihood_of(findings)) is None or not likelihood.errors.pairs:
        return
    rates, states = Rates.of(findings.posterior), findings.data.states
    chances = band(by_chain(error_chances(rates), rates), findings.prob, errors=True)
    places = [{"state": a, "recorded": b} for a, b in likelihood.errors.pairs]
    rows = [
        [states[at["state"]], states[at["recorded"]], *texts]
        for at, texts in zip(places, column(chances, places, "percent"), strict=True)
    ]
    yield Text("Misclassification", "heading")
    caption = "The chance of each wrong record. All other results are of the true states."
    yield Table(caption, ["True state", "Recorded as", findings.source], rows, labels=2)


def methods(findings: Findings, likelihood: Visits) -> Iterator[str]:
    visits, model = likelihood.visits, findings.spec.model
    dated = f", and entry into {joined(f'“{s}”' for s in visits.dated)} was dated"
    yield (
        f"States were seen at visits{dated * bool(visits.dated)}. The likelihood summed over all "
        "paths between successive records, given each subject's first. We assumed that the times "
        "of visits and the end of follow-up depended on earlier records at most, and not on the "
        "state that was yet to be seen."
    )
    if pairs := likelihood.errors.pairs:
        wrong = joined(f"“{visits.states[a]}” as “{visits.states[b]}”" for a, b in pairs)
        yield f"A visit could record {wrong}, independently of other visits."
    for block in model.with_role("observation"):
        for n in range(block.size):
            yield f"The prior for the {model.subject_of(block, n)} was {block.in_words(n)}."
