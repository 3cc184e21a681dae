"""The checked event history that every estimator takes."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesms.data.coding import describe_coding
from bayesms.data.cohort import Cohort, count_table
from bayesms.data.constructors import Constructors
from bayesms.data.files import Source
from bayesms.data.graph import transition_names
from bayesms.data.operations import editing, export, joining
from bayesms.data.reading.layout_keywords import FileOptions, Labels, Options, Recode, check_options
from bayesms.data.reading.table_reading import Reading
from bayesms.data.recipe import recorded
from bayesms.data.stay_arrays import CENSORED, StayArrays, is_last
from bayesms.data.wording import visible
from bayesms.errors import counted, listing
from bayesms.numerics.arrays import Floats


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
        if covariates_frame is None or covariates_frame.columns.empty:
            covariates_frame = pd.DataFrame(index=pd.RangeIndex(len(arrays)))
        ids = np.arange(1, arrays.subject[-1] + 2) if ids is None else np.asarray(ids)
        graph = tuple(states), tuple((int(a), int(b)) for a, b in edges)
        covariates = covariates_frame.reset_index(drop=True)
        return cls(Cohort(arrays, covariates, ids, *graph, unit, tuple(notes)))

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
    def states(self) -> tuple[str, ...]:
        """The states: as declared, or else by number, or else from first to absorbing."""
        return self._cohort.states

    @property
    def transitions(self) -> tuple[str, ...]:
        """The transitions, as "a->b", with any that are declared but have no events."""
        return transition_names(self.states, self.edges)

    @property
    def edges(self) -> tuple[tuple[int, int], ...]:
        """For each transition, the positions of its two states in `states`."""
        return self._cohort.edges

    @property
    def absorbing(self) -> tuple[str, ...]:
        """The states with no transition out."""
        left = {a for a, _ in self.edges}
        return tuple(state for k, state in enumerate(self.states) if k not in left)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates."""
        return tuple(self._cohort.covariates.columns)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self._cohort.ids)

    @property
    def start(self) -> float:
        """The earliest entry."""
        return float(self.arrays.entry.min())

    @property
    def end(self) -> float:
        """The last exit."""
        return float(self.arrays.exit.max())

    @property
    def unit(self) -> str | None:
        """The unit of time, if it is known."""
        return self._cohort.unit

    @property
    def notes(self) -> tuple[str, ...]:
        """What was adjusted, left out or assumed, with counts."""
        return self._cohort.notes

    @property
    def coding(self) -> str:
        """What is counted as an event and what as censoring, with the counts and the codes."""
        return describe_coding(self._cohort)

    def counts(self) -> pd.DataFrame:
        """By transition: ``events``, ``person_time`` in the state left, and the crude ``rate``."""
        return count_table(self.arrays, self.states, self.edges)

    def missing(self) -> pd.DataFrame:
        """For each covariate with missing values, the ``stays`` and ``subjects`` that lack one."""
        return editing.missing_counts(self._cohort)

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
    def take(self, subjects: ArrayLike) -> Self:
        """The subjects at these positions, counted from 0, with the same states and transitions.

        A position may be repeated, as in a bootstrap. The ids then become 1, 2, 3 and so on.
        """
        return type(self)(editing.take(self._cohort, subjects))

    @recorded
    def drop_missing(self, covariates: str | Sequence[str] | None = None) -> Self:
        """Drop every subject who, in any stay, lacks one of these covariates (by default, any)."""
        return type(self)(editing.drop_missing(self._cohort, covariates))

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

    @recorded
    def join(
        self,
        table: Source,
        *,
        id: str = "id",
        time: str | None = None,
        covariates: Sequence[str] | None = None,
        date_format: str | None = None,
        recode: Recode | None = None,
        as_is: Sequence[str] | None = None,
        **options: Unpack[FileOptions],
    ) -> Self:
        """Add covariates from a table of their own.

        Parameters
        ----------
        table
            A path or a DataFrame, with one row per subject or, with `time`, per measurement.
        id
            Its column of ids. A history that was read without ids must have this column too.
        time
            Its column of times or dates. A value holds from just after its time until the
            subject's next, so it never explains an event at its own time. Stays are cut there.
        covariates, date_format, recode, as_is, **options
            As for the constructors.
        """
        check_options(options, FileOptions.__annotations__)
        shared: Options = {**options, "covariates": covariates, "date_format": date_format}
        shared |= {"recode": recode, "as_is": as_is}
        reading = Reading(table, shared, id=id, times={"time": time}, states={})
        return type(self)(joining.join(self._cohort, reading))

    def to_mstate(self, numbered: bool = False) -> pd.DataFrame:
        """The long form of R's mstate, with a row for each transition that a stay could end in.

        Parameters
        ----------
        numbered
            Give the states as 1, 2, 3 in the order of `states`, as mstate's functions expect.
        """
        return export.mstate_table(self._cohort, numbered)

    def _summary(self) -> list[str]:
        stays = self.arrays
        censored = int((stays.target[is_last(stays.subject)] == CENSORED).sum())
        lines = [
            f"{counted(self.n_subjects, 'subject')} ({censored:,} censored) in "
            f"{counted(len(stays), 'stay')}, from {self.start:g} to {self.end:g} {self.unit or ''}",
            f"States: {listing(self.states, most=12, quote=False)}",
            f"Covariates: {listing(self.covariates, most=12, quote=False) or 'none'}",
        ]
        return [visible(line.rstrip()) for line in lines]

    def __repr__(self) -> str:
        table = self.counts().rename_axis(None)
        counts = table.to_string(max_rows=20, float_format="{:.6g}".format)
        notes = [f"Note: {visible(note)}" for note in self.notes]
        lines = [*self._summary(), *map(visible, counts.splitlines()), self.coding, *notes]
        return "EventHistory: " + "\n".join(lines)

    def _repr_html_(self) -> str:
        summary = "<br>".join(map(escape, self._summary()))
        counts = self.counts().to_html(max_rows=20, float_format="{:.6g}".format, border=0)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        coding = f"<p>{escape(self.coding)}</p>"
        return f"<div><p><b>EventHistory</b>: {summary}</p>{counts}{coding}<ul>{notes}</ul></div>"
