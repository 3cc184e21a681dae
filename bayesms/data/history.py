"""The checked event history that every estimator takes."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from bayesms.data.base_history import trusted_cohort
from bayesms.data.coding import describe_coding
from bayesms.data.cohort import count_table
from bayesms.data.constructors import Constructors
from bayesms.data.operations import editing, export
from bayesms.data.reading.layout_keywords import Labels
from bayesms.data.recipe import recorded
from bayesms.data.stay_arrays import CENSORED, StayArrays, is_last
from bayesms.errors import counted
from bayesms.numerics.arrays import Floats
from bayesms.progress import shown_if_slow


class EventHistory(Constructors):
    """The stays of a cohort in the states of a multistate process, checked and unchangeable.

    Make one with the constructor for your table's layout: `from_stays`, `from_subjects`,
    `from_transitions`, `from_wide`, `from_endpoints`, `from_mstate`, `from_counting` or
    `from_events`. Each raises a `DataError` that lists every problem, or counts in `notes`
    whatever it adjusted and warns of what looks wrong. All take the keywords below.

    Other Parameters
    ----------------
    states : list or dict
        The states in order, or a name for each code. Any other code is then refused.
    transitions : list
        The graph, as in ``["well->ill", "well->dead", "ill->dead"]``. Any other move is then
        refused, and a transition may have no events.
    covariates : list
        The columns to keep. By default, all that the layout does not use.
    unit : str
        The unit of time. Dates are converted to it: "days" by default.
    origin : str or date
        Time 0 for dates: a column, one date, or "first" for each subject's first date.
    date_format : str
        Such as "%d/%m/%Y", for dates that do not show which number is the day. For dates that
        are stored as day numbers, "excel", "stata", "sas" or "r".
    same_time : {"refuse", "order", "drop"}
        What to do with an event at the time of entry or of the previous transition: refuse
        the data, place such events in order within the day, or drop them.
    began : str
        The column with the time at which a state that is under way at entry was entered.
    recruitment : str
        The column with the time of recruitment, for a cross-sectional sample whose earlier
        history is known. Estimators count only the time after it.
    recurrent : bool
        Let a state lead to itself, as in "well->well", for events that recur. In a table that
        lists events and not states, the code that repeats is such a return to the first state.
    recode : dict
        New cells by column, as in ``{"smoker": {"Y": "Yes"}, "bmi": {99: None}}``. None or ""
        is a missing value.
    as_is : list
        Columns that are right as they stand, so that no warning or refusal doubts them.
    encoding, separator, decimal, sheet : str
        For a file that does not show them.
    missing_values : list
        The cells of a file that mean "missing", beside empty ones. By default "NA", "." and
        the like.

    Examples
    --------
    >>> stays = pd.DataFrame(
    ...     {"id": [1, 1, 2], "from": [0, 1, 0], "to": [1, 2, "cens"],
    ...      "entry": [0, 2, 0], "exit": [2, 5, 4]}
    ... )
    >>> EventHistory.from_stays(stays).transitions
    ('0->1', '1->2')
    """

    _usual_constructor = "from_stays"

    @classmethod
    def _from_arrays(
        cls,
        arrays: StayArrays,
        covariates_frame: pd.DataFrame | None,
        states: Sequence[str],
        edges: Sequence[tuple[int, int]],
        ids: ArrayLike | None = None,
        unit: str | None = None,
        notes: Sequence[str] = (),
    ) -> Self:
        """A history that is trusted to be valid: one row of covariates per stay, one id each."""
        return cls(trusted_cohort(arrays, covariates_frame, states, edges, ids, unit, notes))

    @property
    def stays(self) -> pd.DataFrame:
        """A new table with id, from, to, entry, exit and the covariates, by subject and time."""
        return self._cohort.stays()

    @property
    def arrays(self) -> StayArrays:
        """The rows of `stays` as read-only arrays."""
        return self._cohort.arrays

    @property
    def complete_arrays(self) -> StayArrays:
        """The whole known history, with the time before recruitment."""
        return self._cohort.complete

    @property
    def recruitment(self) -> Floats | None:
        """Each subject's time of recruitment, if the data have one."""
        times = self._cohort.recruitment
        return None if times is None else times.copy()

    @property
    def coding(self) -> str:
        """What is counted as an event and what as censoring, with the counts and the codes."""
        return describe_coding(self._cohort)

    def counts(self) -> pd.DataFrame:
        """By transition: ``events``, ``person_time`` in the state left, and the crude ``rate``."""
        return count_table(self.arrays, self.states, self.edges)

    @recorded
    def subset(self, where: Mapping[str, Any] | ArrayLike) -> Self:
        """Some of the stays, with the same states and transitions.

        Parameters
        ----------
        where
            Conditions on covariates that must all hold: a value, a list of values or a closed
            range, as in ``{"sex": "F", "centre": [1, 2], "age": {"min": 65}}``. Or True and
            False for each row of `stays`, or for each subject; a Series is matched by its
            index. A covariate that changes over time selects the time during which it holds.
        """
        return type(self)(editing.subset(self._cohort, where))

    @recorded
    def censor_at(self, horizon: float) -> Self:
        """End all follow-up at a time. An event exactly then is kept."""
        return type(self)(editing.censor_at(self._cohort, horizon))

    @recorded
    def merge_states(self, groups: Mapping[str, Labels]) -> Self:
        """Join or rename states, as in ``{"ended": ["discharge", "death"]}``.

        A move within a group is no longer an event. A group that has an absorbing state is
        absorbing, so ``{"event": ["relapse", "death"]}`` gives event-free survival.
        """
        return type(self)(editing.merge_states(self._cohort, groups))

    @shown_if_slow("Converting")
    def to_mstate(self, numbered: bool = False) -> pd.DataFrame:
        """The long form of R's mstate, with a row for each transition that a stay could end in.

        Parameters
        ----------
        numbered
            Give the states as 1, 2, 3 in the order of `states`, as mstate's functions expect.
        """
        return export.mstate_table(self._cohort, numbered)

    def _size(self) -> str:
        censored = (self.arrays.target[is_last(self.arrays.subject)] == CENSORED).sum()
        subjects, stays = counted(self.n_subjects, "subject"), counted(len(self.arrays), "stay")
        return f"{subjects} ({censored:,} censored) in {stays}"

    def _overview(self) -> pd.DataFrame:
        return self.counts().rename_axis(None)
