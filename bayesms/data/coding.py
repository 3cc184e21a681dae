"""What was counted as an event and what as censoring, in words."""

import numpy as np

from bayesms.data.cohort import Cohort
from bayesms.data.reading.state_names import CENSORED_LABEL
from bayesms.data.stay_arrays import CENSORED, is_last
from bayesms.data.wording import say
from bayesms.errors import listing

_MOST_STATES = 12


def describe_coding(cohort: Cohort) -> str:
    """The events by the state entered and the censored subjects, with their codes in the table."""
    stays = cohort.arrays
    entered = np.bincount(stays.target[stays.target != CENSORED], minlength=len(cohort.states))
    censored = (stays.target[is_last(stays.subject)] == CENSORED).sum()

    def written(name: str) -> str:
        return f" ({cohort.codes[name]})" if name in cohort.codes else ""

    def kind(state: int) -> str:
        only_returns = all(a == b for a, b in cohort.edges if b == state)
        return "recurrent event[|s] in" if only_returns else "move[|s] to"

    events = [
        say(entered[state], "{n} " + kind(state) + " {name:q}", name=cohort.states[state])
        + written(cohort.states[state])
        for state in sorted({b for _, b in cohort.edges})
    ]
    rest = say(censored, "{n} subject[|s]") + written(CENSORED_LABEL) if censored else "nobody"
    return (
        f"Counted as events: {listing(events, _MOST_STATES, quote=False)}. "
        f"Counted as censored: {rest}."
    )
