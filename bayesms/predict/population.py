"""Which of the study's subjects an average covers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesms.data.operations.first_states import ENOUGH_SUBJECTS, founders
from bayesms.data.stay_arrays import is_first
from bayesms.errors import counted, warn
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.risk_sets import Stays
from bayesms.predict.bayesian_bootstrap import Bootstrap, Weights
from bayesms.predict.profiles import Profiles
from bayesms.specify.specification import Specification


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects' covariates. With `weights` they are summed; without, each has a result."""

    frame: pd.DataFrame
    weights: Weights | None = None  # (draw or 1, row)
    coded: Profiles | None = None  # the frame, for a cohort that is followed many times
    spent: Floats | None = None  # each one's own time in the state at the start


def covered_stays(spec: Specification, state: int, start: float) -> tuple[Ints, str]:
    """The stays whose subjects an average from `state` covers, and that in words.

    Survivors differ from the whole cohort, so it is those who were in the state at `start` or
    join the study in it later; if there are none, all who ever stay in it.
    """
    stays, label = spec.observed.recorded, spec.data.states[state]
    in_state = stays.source == state
    rows = np.flatnonzero(in_state & stays.covering_or_joining(start))
    if len(rows):
        whom = f'in "{label}" at time {start:g} or joining the study in it later'
        return rows, f"{counted(len(rows), 'subject')} {whom}"
    rows = np.flatnonzero(in_state)
    if len(rows):
        rows = rows[is_first(stays.subject[rows])]
        whom = f'ever in "{label}", as nobody is in it at time {start:g}'
        return rows, f"{counted(len(rows), 'subject')} {whom}"
    rows = np.flatnonzero(stays.first())
    return rows, f'all {counted(len(rows), "subject")}, as nobody is ever in "{label}"'


def drawn_shares(spec: Specification, start: float, draws: Ints) -> Weights:
    """The share (draw or 1, state) of each state among those under observation at `start`.

    They are a sample, so the shares are Dirichlet: sums of the Bayesian bootstrap's weights.
    """
    stays, rows = spec.observed.recorded, initial_stays(spec, start)
    source, states = stays.source[rows], len(spec.data.states)
    if np.ptp(source) == 0:
        return np.eye(states)[source[:1]]
    return Bootstrap(0, draws, np.ones(len(rows)), stays.subject[rows], source, states)


def initial_stays(spec: Specification, start: float) -> Ints:
    """The stays that show the states at `start`, or everyone's first if nobody is followed on."""
    stays = Stays.of(spec.observed.recorded, spec.data.edges, len(spec.data.states))
    followed, first = stays.exit > start, stays.first()
    rows = founders(stays, start, followed) if followed.any() else np.zeros(0, dtype=np.int64)
    certain = start <= spec.data.start and np.ptp(stays.source[first]) == 0
    few = len(rows) < min(ENOUGH_SUBJECTS, spec.data.n_subjects)
    if few and not certain and np.ptp(stays.source) > 0:
        warn(
            f"Only {counted(len(rows), 'subject')} under observation at time {start:g} show how "
            "the states are shared out then. Choose another start=, or use "
            "transition_probabilities."
        )
    return rows if len(rows) else np.flatnonzero(first)


def time_spent(spec: Specification, rows: Ints, start: float) -> Floats:
    """How long these stays have lasted at `start`: 0 for those that begin later."""
    return np.fmax(start - spec.observed.stays.began[rows], 0.0)
