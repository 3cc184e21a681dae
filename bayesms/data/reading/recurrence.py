"""Events that recur, in a table that names the events and not the states between them."""

from dataclasses import replace

import numpy as np

from bayesms.data.reading.draft import Draft
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import CENSORED, is_first
from bayesms.data.wording import quoted
from bayesms.errors import listing


def with_returns(reading: Reading, draft: Draft) -> Draft:
    """If one kind of event repeats, each occurrence leads back to the first state.

    Otherwise its first occurrence would be a transition of its own, with its own effects.
    """
    names, findings = reading.names, reading.findings
    recurring = np.unique(draft.source[draft.source == draft.target]).tolist()
    if names.edges is not None:
        return draft
    if not recurring:
        findings.doubt(
            "No event repeats, so recurrent=True has no effect. To let one recur all the same, "
            'declare it in transitions=, as in "well->well".'
        )
    if not recurring or "from_state" in reading.columns:
        return draft
    event, first = recurring[0], np.unique(draft.source[is_first(draft.subject)]).tolist()
    if recurring == first:
        return draft
    before = set(draft.source[draft.target == event].tolist()) - {event}
    if len(recurring) > 1 or len(first) > 1 or before != set(first):
        repeated = listing(names.names[state] for state in recurring)
        findings.notes.append(f"Each of {repeated} is a state, which lasts until the next event.")
        return draft
    name, home = names.names[event], names.names[first[0]]
    findings.notes.append(
        f"Each event {quoted(name)} is taken as a return to {quoted(home)}. To tell the first "
        "from the later ones, declare transitions=."
    )
    numbers = np.append(names.merge(event, first[0]), CENSORED)
    return replace(draft, source=numbers[draft.source], target=numbers[draft.target])
