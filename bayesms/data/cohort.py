"""The parts of an event history, as one value that operations take and return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.graph import Edge, count_moves, transition_names
from bayesms.data.reading.state_names import CENSORED_LABEL
from bayesms.data.stay_arrays import StayArrays, is_first, select
from bayesms.data.times.zones import Timeline
from bayesms.errors import DataError
from bayesms.numerics.arrays import Flags, Floats, Ints

STAY_COLUMNS = ("id", "from", "to", "entry", "exit")
_PLAIN_DATES = Timeline()


class NobodyLeftError(DataError):
    """A selection leaves no subject."""


@dataclass(frozen=True, eq=False)
class Cohort:
    """The whole known history, with one row of `covariates` for each stay of `complete`.

    `ids`, `recruitment` and `origins` have one value per subject. `origins` is time 0 in
    microseconds since 1970 on the `timeline`, for a history that was read from dates. `codes`
    says how the table wrote each state and censoring. `numbered` marks ids that we made up, and
    `table_rows` holds, for each stay of `complete`, its row in the table, under that row's label.
    By the identity of `table_index`, a Series shows that it was made from that table.

    For visits, the stays are `Intervals`, and `uncertain` pairs each further code with its states.
    """

    complete: StayArrays
    covariates: pd.DataFrame
    ids: np.ndarray
    states: tuple[str, ...]
    edges: tuple[Edge, ...]
    unit: str | None = None
    notes: tuple[str, ...] = ()
    recruitment: Floats | None = None
    origins: Floats | None = None
    codes: Mapping[str, str] = field(default_factory=dict)
    numbered: bool = False
    timeline: Timeline = _PLAIN_DATES
    table_rows: pd.Series | None = None
    table_index: pd.Index | None = None
    dated: tuple[str, ...] = ()
    uncertain: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @cached_property
    def stay_index(self) -> pd.Index:
        """The index of `stays`, by whose identity a Series shows that it was made from them."""
        return pd.RangeIndex(len(self.arrays))

    @cached_property
    def observed(self) -> Flags:
        """Marks the stays of `complete` that reach past recruitment."""
        if self.recruitment is None:
            return np.ones(len(self.complete), dtype=bool)
        return self.complete.exit > self.recruitment[self.complete.subject]

    @cached_property
    def arrays(self) -> StayArrays:
        """The time after recruitment."""
        if self.recruitment is None:
            return self.complete
        entry = np.maximum(self.complete.entry, self.recruitment[self.complete.subject])
        return select(self.complete, self.observed, entry=entry[self.observed])

    def stays(self) -> pd.DataFrame:
        """A new table of the time after recruitment."""
        arrays, labels = self.arrays, pd.Index([*self.states, CENSORED_LABEL])
        states = labels.take(arrays.source), labels.take(arrays.target)
        values = (self.ids[arrays.subject], *states, arrays.entry, arrays.exit)
        own = pd.DataFrame(dict(zip(STAY_COLUMNS, values, strict=True)), copy=True)
        stays = pd.concat([own, self.covariates[self.observed].reset_index(drop=True)], axis=1)
        stays.index = self.stay_index.view()
        return stays

    def noting(self, *notes: str) -> "Cohort":
        """The same cohort with further notes."""
        return replace(self, notes=(*self.notes, *notes))

    def rearranged(self, stays: StayArrays, rows: Ints, subjects: Ints) -> "Cohort":
        """Other stays, which take their covariates from `rows` and their ids from `subjects`."""
        return replace(
            self,
            complete=stays,
            covariates=self.covariates.take(rows).reset_index(drop=True),
            ids=self.ids[subjects],
            recruitment=None if self.recruitment is None else self.recruitment[subjects],
            origins=None if self.origins is None else self.origins[subjects],
            table_rows=None if self.table_rows is None else self.table_rows.take(rows),
        )

    def keeping(self, kept: Flags, why_empty: str) -> "Cohort":
        """Some of the stays. A subject with none left after recruitment goes altogether."""
        subject = self.complete.subject
        followed = np.bincount(subject[kept & self.observed], minlength=len(self.ids)) > 0
        if not followed.any():
            raise NobodyLeftError(why_empty)
        rows = np.flatnonzero(kept & followed[subject])
        stays = select(self.complete, rows, subject=np.cumsum(is_first(subject[rows])) - 1)
        return self.rearranged(stays, rows, np.flatnonzero(followed))


def count_table(stays: Any, states: Sequence[str], edges: Sequence[Edge]) -> pd.DataFrame:
    """Events, person-time and the crude rate of each transition."""
    left, reached = np.array(edges, dtype=np.int64).reshape(-1, 2).T
    events = count_moves(stays.source, stays.target, len(states))[left, reached]
    time = np.bincount(stays.source, stays.exit - stays.entry, len(states))[left].astype(float)
    index = pd.Index(transition_names(states, edges), name="transition")
    table = pd.DataFrame({"events": events, "person_time": time}, index=index)
    return table.assign(rate=table["events"] / table["person_time"].where(time > 0))
