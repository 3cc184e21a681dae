"""Which of the study's subjects an average covers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesms.data.arrays import is_first
from bayesms.errors import counted, warn
from bayesms.hazards.specification import Specification
from bayesms.numerics.arrays import Floats, Ints
from bayesms.predict.profiles import Profiles
from bayesms.predict.weights import Weights

_FEWEST_FOR_SHARES = 20


@dataclass(frozen=True, eq=False)
class Cohort:
    """Members with covariates. With `weights` they are summed; without, each has a result."""

    frame: pd.DataFrame
    weights: Weights | None = None  # (draw or 1, member)
    coded: Profiles | None = None  # the frame, for a cohort that is followed many times


def covered_stays(spec: Specification, state: int, start: float) -> tuple[Ints, str]:
    """The stays whose subjects an average from `state` covers, and that in words.

    Survivors differ from the whole cohort, so it is those who were in the state at `start` or
    join the study in it later; if there are none, all who ever stay in it.
    """
    stays, label = spec.observed.recorded, spec.data.states[state]
    in_state = stays.source == state
    present = (stays.entry <= start) & (start < stays.exit)
    rows = np.flatnonzero(in_state & (present | (is_first(stays.subject) & (stays.entry > start))))
    if len(rows):
        whom = f'in "{label}" at time {start:g} or joining the study in it later'
        return rows, f"{counted(len(rows), 'subject')} {whom}"
    rows = np.flatnonzero(in_state)
    if len(rows):
        rows = rows[is_first(stays.subject[rows])]
        whom = f'ever in "{label}", as nobody is in it at time {start:g}'
        return rows, f"{counted(len(rows), 'subject')} {whom}"
    rows = np.flatnonzero(is_first(stays.subject))
    return rows, f'all {counted(len(rows), "subject")}, as nobody is ever in "{label}"'


def initial_shares(spec: Specification, start: float) -> Floats:
    """The share of each state among the subjects under observation at `start`."""
    source = spec.observed.recorded.source[initial_stays(spec, start)]
    return np.bincount(source, minlength=len(spec.data.states)) / len(source)


def initial_stays(spec: Specification, start: float) -> Ints:
    """The stays under way at `start`, or everyone's first if there are none."""
    stays = spec.observed.recorded
    moment = max(start, spec.data.start)
    present = np.flatnonzero((stays.entry <= moment) & (moment < stays.exit))
    first_states = stays.source[is_first(stays.subject)]
    certain = moment == spec.data.start and np.ptp(first_states) == 0
    few = len(present) < min(_FEWEST_FOR_SHARES, spec.data.n_subjects)
    if few and not certain and np.ptp(stays.source) > 0:
        warn(
            f"Only {counted(len(present), 'subject')} under observation at time {start:g} show how "
            "the states are shared out then. Choose another start=, or use "
            "transition_probabilities."
        )
    return present if len(present) else np.flatnonzero(is_first(stays.subject))
