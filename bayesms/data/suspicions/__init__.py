"""Every suspicion about a table that could be read, but may not mean what it was taken to.

A rule states its evidence and the keyword that settles it. What is almost surely wrong is
refused, and the rest is a warning and a note. Naming a column in ``as_is=`` settles all about it.
"""

from collections.abc import Callable, Iterator

from bayesms.data.reading.draft import Draft
from bayesms.data.reading.table_reading import Reading
from bayesms.data.suspicions import calendar, event_codes, odd_cells, odd_rows
from bayesms.data.suspicions.case import Case, Doubt
from bayesms.data.wording import quoted

RULES: tuple[Callable[[Case], Iterator[Doubt]], ...] = (
    event_codes.status_named_for_censoring,
    event_codes.further_reasons_for_censoring,
    event_codes.contrary_labels,
    event_codes.no_zero_in_the_status,
    event_codes.state_like_censoring,
    event_codes.states_spelt_twice,
    event_codes.stray_state,
    odd_rows.ids_spelt_twice,
    event_codes.endpoint_includes_a_later_one,
    event_codes.moves_between_combined_events,
    odd_rows.summary_rows,
    odd_rows.repeated_subjects,
    odd_cells.sentinels,
    odd_cells.times_declared_missing,
    odd_cells.levels_spelt_twice,
    odd_cells.words_among_measurements,
    calendar.day_numbers,
    calendar.far_dates,
    calendar.dates_to_the_month,
)


def examine(reading: Reading, draft: Draft | None = None) -> None:
    """Apply every rule, and record what it finds among the problems or the doubts."""
    case, findings = Case(reading, draft), reading.findings
    asked: set[str | None] = set()
    for doubt in (doubt for rule in RULES for doubt in rule(case)):
        if doubt.keyword in reading.stated or (doubt.column and doubt.column in case.trusted):
            continue
        # Several rules may doubt which code is censoring. It is asked once.
        if doubt.keyword == "censored":
            if doubt.column in asked and not doubt.certain:
                continue
            asked.add(doubt.column)
        text = doubt.text
        if doubt.column and not doubt.keyword:
            text += f" If the column is right as it is, pass as_is=[{quoted(doubt.column)}]."
        if doubt.certain:
            findings.problems.append(text)
        else:
            (findings.notes.append if doubt.slight else findings.doubt)(text)
