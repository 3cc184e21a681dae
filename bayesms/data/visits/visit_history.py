"""The checked history of a study whose states are seen at visits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesms.data.argument_checks import generator
from bayesms.data.base_history import History, trusted_cohort
from bayesms.data.cohort import Cohort
from bayesms.data.files import Source
from bayesms.data.history import EventHistory
from bayesms.data.operations import editing
from bayesms.data.reading.layout_keywords import Labels, VisitOptions, check_options
from bayesms.data.reading.table_reading import Reading
from bayesms.data.recipe import recorded
from bayesms.data.stay_arrays import is_last
from bayesms.data.visits.horizon import visits_until
from bayesms.data.visits.onset_rows import read_onsets, with_graph
from bayesms.data.visits.schedule import seen_at_visits
from bayesms.data.visits.visit_assembly import assemble_visits
from bayesms.data.visits.visit_intervals import (
    DATED,
    KINDS,
    SEEN,
    WATCHED,
    Intervals,
    allowed_states,
    intervals_of,
    moves_table,
)
from bayesms.data.visits.visit_rows import read_visits
from bayesms.data.wording import if_any, quoted, say
from bayesms.errors import DataError, counted, listing
from bayesms.numerics.arrays import Flags, Ints
from bayesms.progress import shown_if_slow


class VisitHistory(History):
    """The states in which a cohort was seen at its visits, checked and unchangeable.

    Make one with `from_visits` or `from_intervals`. Each raises a `DataError` that lists every
    problem, or counts in `notes` whatever it adjusted and warns of what looks wrong. Both take the
    keywords of `EventHistory`, except `same_time`, `began`, `recruitment` and `recurrent`.

    Examples
    --------
    >>> rows = pd.DataFrame({"id": [1, 1, 1, 1], "time": [0, 1, 3, 4], "state": [1, 1, 2, 3]})
    >>> visits = VisitHistory.from_visits(rows, transitions=["1->2", "1->3", "2->3"], dated=[3])
    >>> visits.moves().loc["1"].tolist()
    [1, 1, 0]
    """

    _usual_constructor = "from_visits"

    @classmethod
    @recorded
    def from_visits(
        cls,
        table: Source,
        *,
        id: str = "id",
        time: str = "time",
        state: str = "state",
        dated: Labels | None = None,
        uncertain: Mapping[Any, Labels] | None = None,
        verified: str | None = None,
        observation: str | None = None,
        **options: Unpack[VisitOptions],
    ) -> Self:
        """Read one row per visit. A subject's first row begins follow-up, at any time.

        A covariate holds from the visit at which it is recorded until it is recorded again.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id, time, state
            The columns with the subject, the time or date, and the state seen then.
        dated
            The states, such as death, whose first row has the very time at which they were
            entered. The state before that need not be known.
        uncertain
            Codes that stand for a set of states, as in ``{"alive": ["well", "ill"]}``.
        verified
            The column that is 1 where the state is free of error, for a model with
            misclassification.
        observation
            The column that says, in place of `dated`, how each row came about: "visit",
            "dated", or "watched" if the subject is known to have stayed in the previous row's
            state until then. 1, 3 and 2 mean the same, as in R's msm.
        **options
            The keywords that all layouts share; see `EventHistory`. `transitions` is required,
            and lists the direct moves, of which several may lie between two visits.
        """
        check_options(options, VisitOptions.__annotations__)
        times, others = {"time": time}, {"verified": verified, "observation": observation}
        reading = Reading(
            table, {**options}, id=id, times=times, states={"state": state}, others=others
        )
        return cls(assemble_visits(reading, read_visits(reading, dated, uncertain)))

    @classmethod
    @recorded
    def from_intervals(
        cls,
        table: Source,
        *,
        id: str | None = None,
        entry: str | None = None,
        last_well: str = "last_well",
        first_ill: str = "first_ill",
        ill: str | None = None,
        exit: str | None = None,
        dead: str | None = None,
        **options: Unpack[VisitOptions],
    ) -> Self:
        """Read one row per subject, with the interval in which a lasting illness began.

        The states are "well", "ill" and, with `dead`, "dead"; `states` gives other names in that
        order. Whoever was last seen well may have fallen ill before death or the last news.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id, entry
            As in `EventHistory.from_subjects`. Subjects are well at entry.
        last_well, first_ill
            The columns with the last time seen well, which may be empty if that was at entry, and
            the first time seen ill. If the two are equal, the onset is dated.
        ill
            The column that is 1 for those seen ill. By default, those with a time in `first_ill`.
        exit, dead
            The columns with the time of death or of the last news, and with 1 for a death.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        check_options(options, VisitOptions.__annotations__)
        if (exit is None) != (dead is None):
            raise DataError("exit= and dead= go together: the end of follow-up, and who died then.")
        times = {"entry": entry, "last_well": last_well, "first_ill": first_ill, "exit": exit}
        options, others = with_graph(options, dead is not None), {"ill": ill, "dead": dead}
        reading = Reading(table, {**options}, id=id, times=times, states={}, others=others)
        return cls(assemble_visits(reading, read_onsets(reading)))

    @classmethod
    @shown_if_slow("Making visits")
    def from_events(
        cls,
        events: EventHistory,
        schedule: Any,
        *,
        dated: Labels | None = None,
        misclassification: Mapping[str, float] | None = None,
        seed: int | None = None,
    ) -> Self:
        """Simulate what visits would show of whole histories, such as those of `simulate`.

        Everyone is seen at entry. If deaths are dated, who is alive at the end of follow-up has a
        last row that says only that.

        Parameters
        ----------
        events
            The true histories.
        schedule
            The gap between visits, a SciPy distribution of gaps, or a list of times on the
            study's clock.
        dated
            The absorbing states whose entry is dated, by default all.
        misclassification
            The chance of each error "true->recorded", as in ``{"ill->well": 0.1}``.
        seed
            The same seed gives the same visits.
        """
        rows, keywords = seen_at_visits(events, schedule, dated, misclassification, generator(seed))
        cohort = cls.from_visits(rows, **keywords)._cohort
        return cls(
            replace(cohort, notes=(*events.notes, "The visits are simulated.", *cohort.notes))
        )

    @classmethod
    def _from_arrays(
        cls,
        intervals: Intervals,
        covariates_frame: pd.DataFrame | None,
        states: Sequence[str],
        edges: Sequence[tuple[int, int]],
        ids: ArrayLike | None = None,
        unit: str | None = None,
        notes: Sequence[str] = (),
        dated: Sequence[str] = (),
        uncertain: Mapping[str, Sequence[str]] | None = None,
    ) -> Self:
        """A history that is trusted to be valid: one row of covariates per interval."""
        cohort = trusted_cohort(intervals, covariates_frame, states, edges, ids, unit, notes)
        sets = tuple((code, tuple(own)) for code, own in (uncertain or {}).items())
        return cls(replace(cohort, dated=tuple(dated), uncertain=sets))

    def _with_intervals(self, intervals: Intervals, rows: Ints) -> Self:
        """Other intervals, each with the subject and the covariates of one of these `rows`."""
        subjects = self.intervals.subject[rows[np.unique(intervals.subject, return_index=True)[1]]]
        return type(self)(replace(self._cohort.rearranged(intervals, rows, subjects), notes=()))

    @property
    def intervals(self) -> Intervals:
        """The intervals between each subject's successive rows, as read-only arrays."""
        return intervals_of(self._cohort)

    @property
    def visits(self) -> pd.DataFrame:
        """A new table with id, time, state, observation, verified and the covariates."""
        own, rows = self.intervals, np.arange(len(self.intervals))
        kinds = own.by_visit(np.full(len(own), SEEN), own.kind)
        table = {
            "id": self.ids[own.by_visit(own.subject, own.subject)],
            "time": own.by_visit(own.entry, own.exit),
            "state": pd.Index(self.codes).take(own.by_visit(own.source, own.target)),
            "observation": pd.Index(list(KINDS)).take(kinds - SEEN),
            "verified": own.by_visit(own.source_verified, own.target_verified),
        }
        # A subject's last row repeats the covariates of the one before.
        opened = own.by_visit(rows, rows + ~is_last(own.subject))
        covariates = self._cohort.covariates.take(opened).reset_index(drop=True)
        covariates.columns = [name + "_" * (name in table) for name in covariates]
        return pd.concat([pd.DataFrame(table), covariates], axis=1)

    @property
    def dated(self) -> tuple[str, ...]:
        """The states whose entry is dated exactly."""
        return self._cohort.dated

    @property
    def uncertain(self) -> dict[str, tuple[str, ...]]:
        """The states for which each further code stands."""
        return dict(self._cohort.uncertain)

    @property
    def codes(self) -> tuple[str, ...]:
        """All that a row may record: the states, and then the codes in `uncertain`."""
        return (*self.states, *self.uncertain)

    @property
    def allowed(self) -> Flags:
        """By code and state, whether the code allows the state."""
        return allowed_states(self._cohort)

    @property
    def coding(self) -> str:
        """How the states were observed, with the counts."""
        own = self.intervals
        entered = [self.codes[k] for k in np.unique(own.target[own.kind == DATED])]
        kinds = [
            *if_any((own.kind == SEEN).sum(), "{n} end[s|] at a visit"),
            *if_any(
                (own.kind == DATED).sum(), "{n} end[s|] with a dated entry into {s:list}", s=entered
            ),
            *if_any((own.kind == WATCHED).sum(), "{n} [is|are] under continuous watch"),
        ]
        sets = (
            f" {quoted(code)} is one of {listing(own)}." for code, own in self.uncertain.items()
        )
        return f"Of the intervals between rows, {'; '.join(kinds)}.{''.join(sets)}"

    def moves(self) -> pd.DataFrame:
        """How often a row with each state (``from``) is followed by one with each (``to``)."""
        return moves_table(self.intervals.source, self.intervals.target, self.codes)

    def as_events(self) -> EventHistory:
        """The same subjects as if their moves had been dated, for a rough first look only.

        Each change takes the fewest moves, spread evenly over its interval. Moves that were not
        seen are lost, and one that the transitions cannot explain is ignored, so estimates from
        this history are biased.
        """
        from bayesms.data.visits.rough_events import rough_events  # Reading does not need SciPy.

        return EventHistory(rough_events(self._cohort))

    @recorded
    def subset(self, where: Mapping[str, Any] | ArrayLike) -> Self:
        """Some of the subjects, with the same states and transitions.

        Parameters
        ----------
        where
            Conditions on covariates, as in `EventHistory.subset`, or True and False for each
            subject or each row of `frame`. They must not change within a subject.
        """
        kept, sizes = editing.subset(self._cohort, where), np.bincount(self.intervals.subject)
        whole = pd.Series(sizes, self.ids)[kept.ids].to_numpy()
        if split := (np.bincount(kept.complete.subject) < whole).sum():
            template = (
                "The subset would keep only some visits of {n} subject[|s]. Select by what does "
                "not change, such as the value at the first visit."
            )
            raise DataError(say(split, template))
        return type(self)(kept)

    @recorded
    def censor_at(self, horizon: float) -> Self:
        """End all follow-up at a time. If deaths are dated, who has a later row is alive then."""
        return type(self)(visits_until(self._cohort, horizon))

    def _joined(self, reading: Reading) -> Cohort:
        if "time" in reading.columns:
            raise DataError(
                "The covariates of a VisitHistory change at its visits only, so join takes no "
                "time=. Put such values in the rows of the visits."
            )
        return super()._joined(reading)

    def _size(self) -> str:
        rows = len(self.intervals) + self.n_subjects
        return f"{counted(self.n_subjects, 'subject')} in {counted(rows, 'row')}"

    def _overview(self) -> pd.DataFrame:
        return self.moves()
