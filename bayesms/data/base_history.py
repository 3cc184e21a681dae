"""What histories share, whether their transitions are dated or their states seen at visits."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from html import escape
from typing import ClassVar, Self, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesms.data.cohort import Cohort
from bayesms.data.files import Source
from bayesms.data.graph import transition_names
from bayesms.data.operations import editing, joining
from bayesms.data.reading.layout_keywords import FileOptions, Options, Recode, check_options
from bayesms.data.reading.table_reading import Reading
from bayesms.data.recipe import recorded
from bayesms.data.stay_arrays import StayArrays
from bayesms.data.wording import visible
from bayesms.errors import DataError, listing


class History(ABC):
    """An `EventHistory` or a `VisitHistory`: subjects, their covariates, and a graph of states."""

    _usual_constructor: ClassVar[str]

    def __init__(self, cohort: Cohort) -> None:
        if not isinstance(cohort, Cohort):
            raise DataError(
                "A history is made by the constructor for the table's layout, such as "
                f"{type(self).__name__}.{self._usual_constructor}(table)."
            )
        self._cohort = cohort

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
    def recurrent(self) -> tuple[str, ...]:
        """The transitions from a state to itself."""
        return transition_names(self.states, [(a, b) for a, b in self.edges if a == b])

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates."""
        return tuple(self._cohort.covariates.columns)

    @property
    def n_subjects(self) -> int:
        """The number of subjects."""
        return len(self._cohort.ids)

    @property
    def ids(self) -> np.ndarray:
        """The id of each subject."""
        return self._cohort.ids.copy()

    @property
    def frame(self) -> pd.DataFrame:
        """A new table with the id and the covariates of each stay, or interval between visits."""
        cohort = self._cohort
        frame = cohort.covariates[cohort.observed].set_axis(cohort.stay_index.view())
        frame.insert(0, "id", cohort.ids[cohort.arrays.subject])
        return frame

    @property
    def start(self) -> float:
        """The earliest entry."""
        return float(self._cohort.arrays.entry.min())

    @property
    def end(self) -> float:
        """The last exit."""
        return float(self._cohort.arrays.exit.max())

    @property
    def unit(self) -> str | None:
        """The unit of time, if it is known."""
        return self._cohort.unit

    @property
    def notes(self) -> tuple[str, ...]:
        """What was adjusted, left out or assumed, with counts."""
        return self._cohort.notes

    @property
    @abstractmethod
    def coding(self) -> str:
        """What was observed, in words."""

    def missing(self) -> pd.DataFrame:
        """For each covariate with missing values, the ``stays`` and ``subjects`` that lack one."""
        return editing.missing_counts(self._cohort)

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
            A `VisitHistory` takes none.
        covariates, date_format, recode, as_is, **options
            As for the constructors.
        """
        check_options(options, FileOptions.__annotations__)
        shared: Options = {**options, "covariates": covariates, "date_format": date_format}
        shared |= {"recode": recode, "as_is": as_is}
        reading = Reading(table, shared, id=id, times={"time": time}, states={})
        return type(self)(self._joined(reading))

    def _joined(self, reading: Reading) -> Cohort:
        return joining.join(self._cohort, reading)

    @abstractmethod
    def _size(self) -> str: ...

    @abstractmethod
    def _overview(self) -> pd.DataFrame: ...

    def _summary(self) -> list[str]:
        lines = [
            f"{self._size()}, from {self.start:g} to {self.end:g} {self.unit or ''}",
            f"States: {listing(self.states, most=12, quote=False)}",
            f"Covariates: {listing(self.covariates, most=12, quote=False) or 'none'}",
        ]
        return [visible(line.rstrip()) for line in lines]

    def __repr__(self) -> str:
        counts = self._overview().to_string(max_rows=20, float_format="{:.6g}".format)
        notes = [f"Note: {visible(note)}" for note in self.notes]
        lines = [*self._summary(), *map(visible, counts.splitlines()), self.coding, *notes]
        return f"{type(self).__name__}: " + "\n".join(lines)

    def _repr_html_(self) -> str:
        summary = f"<b>{type(self).__name__}</b>: " + "<br>".join(map(escape, self._summary()))
        counts = self._overview().to_html(max_rows=20, float_format="{:.6g}".format, border=0)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div><p>{summary}</p>{counts}<p>{escape(self.coding)}</p><ul>{notes}</ul></div>"


def trusted_cohort(
    arrays: StayArrays,
    covariates: pd.DataFrame | None,
    states: Sequence[str],
    edges: Sequence[tuple[int, int]],
    ids: ArrayLike | None,
    unit: str | None,
    notes: Sequence[str],
) -> Cohort:
    if covariates is None or covariates.columns.empty:
        covariates = pd.DataFrame(index=pd.RangeIndex(len(arrays)))
    ids = np.arange(1, arrays.subject[-1] + 2) if ids is None else np.asarray(ids)
    graph = tuple(states), tuple((int(a), int(b)) for a, b in edges)
    return Cohort(arrays, covariates.reset_index(drop=True), ids, *graph, unit, tuple(notes))
