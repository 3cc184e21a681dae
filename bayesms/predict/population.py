"""Whom a result is for. Predictions read the study's data here, and nowhere else."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesms.data.operations.alignment import by_subject
from bayesms.data.operations.first_states import ENOUGH_SUBJECTS, founders
from bayesms.data.stay_arrays import StayArrays
from bayesms.data.times.ties import tie_up
from bayesms.errors import ArgumentError, counted, warn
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


class Population:
    """The subjects of a fit: their covariates, states and weights, and the graph and span.

    A likelihood supplies them as its ``data``, and as ``observed`` stays with their covariates.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec, self.data = spec, spec.data

    @property
    def stays(self) -> StayArrays:
        return self.spec.observed.recorded

    @property
    def frame(self) -> pd.DataFrame:
        """The id and the modelled covariates of each stay."""
        return self.spec.observed.frame

    @property
    def weights(self) -> Floats:
        """How much each subject counts in an average, unless `weights=` says otherwise."""
        return self.spec.observed.weights

    @property
    def ids(self) -> pd.Index:
        return pd.Index(self.frame["id"][self.stays.first()])

    def subset(self, selection: Mapping[str, object]) -> "Population":
        return Population(self.spec.with_data(self.data.subset(selection)))

    def aligned(self, values: pd.Series, what: str) -> np.ndarray:
        """A value for each subject, by the Series' index."""
        return by_subject(values, self.data._cohort, what)

    def weight_column(self, name: str) -> pd.Series:
        column, first = self.data.frame[name], self.data._cohort.arrays.first()
        if np.diff(pd.factorize(column)[0])[~first[1:]].any():
            raise ArgumentError(f'"{name}" changes within subjects. Give one weight per subject.')
        return column[first]

    def covered(self, state: int, start: float) -> tuple[Ints, str]:
        """The stays whose subjects an average from `state` covers, and that in words.

        Survivors differ from the whole cohort, so it is those who were in the state at `start` or
        join the study in it later; if there are none, all who ever stay in it.
        """
        stays, label = self.stays, self.data.states[state]
        rows = np.flatnonzero((stays.source == state) & stays.covering_or_joining(start))
        later = " or joining the study in it later" * bool((stays.entry[rows] > start).any())
        whom = f'in "{label}" at time {start:g}{later}'
        if not len(rows):
            rows = np.flatnonzero(stays.source == state)
            rows = rows[np.diff(stays.subject[rows], prepend=-1) != 0]
            whom = f'ever in "{label}", as nobody is in it at time {start:g}'
        if len(rows):
            return rows, f"{counted(len(rows), 'subject')} {whom}"
        rows = np.flatnonzero(stays.first())
        return rows, f'all {counted(len(rows), "subject")}, as nobody is ever in "{label}"'

    def shares(self, start: float, draws: Ints) -> Weights:
        """The share (draw or 1, state) of each state among those under observation at `start`.

        They are a sample, so the shares are Dirichlet: sums of the Bayesian bootstrap's weights.
        """
        rows, states = self.initial(start), len(self.data.states)
        subject, source = self.stays.subject[rows], self.stays.source[rows]
        if np.ptp(source) == 0:
            return np.eye(states)[source[:1]]
        return Bootstrap(0, draws, self.weights[subject], subject, source, states)

    def initial(self, start: float) -> Ints:
        """The stays that show the states at `start`, or everyone's first if nobody goes on."""
        stays = Stays.of(self.stays, self.data.edges, len(self.data.states))
        followed, first = stays.exit > start, stays.first()
        rows = founders(stays, start, followed) if followed.any() else np.zeros(0, dtype=np.int64)
        certain = start <= self.data.start and np.ptp(stays.source[first]) == 0
        few = len(rows) < min(ENOUGH_SUBJECTS, self.data.n_subjects)
        if few and not certain and np.ptp(stays.source) > 0:
            warn(
                f"Only {counted(len(rows), 'subject')} under observation at time {start:g} show "
                "how the states are shared out then. Choose another start=, or use "
                "transition_probabilities."
            )
        return rows if len(rows) else np.flatnonzero(first)

    def spent(self, rows: Ints, start: float) -> Floats:
        """How long these stays have lasted at `start`: 0 for those that begin later."""
        return np.fmax(start - self.spec.observed.stays.began[rows], 0.0)

    def on_record(self, starts: Floats) -> Floats:
        """Move starts that miss an entry or an exit by a rounding error onto it."""
        stays, moved = self.data._cohort.arrays, starts.astype(float)
        # Only these can be that close, and a large study is not sorted for the sake of one time.
        low, high = moved.min() * (1 - 1e-6), moved.max() * (1 + 1e-6)
        near = [times[(low <= times) & (times <= high)] for times in (stays.entry, stays.exit)]
        tie_up([moved], np.concatenate([[self.data.start, self.data.end], *near]))
        return moved
