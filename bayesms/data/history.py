"""The checked event history that every estimator takes."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.arrays import StayArrays, ranges, select, state_beginnings
from bayesms.errors import DataError


class EventHistory:
    """The stays of a cohort in the states of a multistate process."""

    recruitment = None

    @classmethod
    def _from_arrays(
        cls,
        arrays: StayArrays,
        covariates_frame: pd.DataFrame | None,
        states: Sequence[str],
        edges: Sequence[tuple[int, int]],
        ids: Any = None,
        unit: str | None = None,
        notes: Sequence[str] = (),
    ) -> "EventHistory":
        self: Any = cls()
        self.arrays = self.complete_arrays = arrays
        if covariates_frame is None:
            covariates_frame = pd.DataFrame(index=range(len(arrays)))
        self._covariates = covariates_frame.reset_index(drop=True)
        self.states, self.edges = tuple(states), tuple(edges)
        self.unit, self.notes = unit, tuple(notes)
        self.n_subjects = int(arrays.subject[-1]) + 1
        self._ids = np.arange(1, self.n_subjects + 1) if ids is None else np.asarray(ids)
        self.transitions = tuple(f"{states[a]}->{states[b]}" for a, b in edges)
        leaving = {a for a, _ in edges}
        self.absorbing = tuple(s for k, s in enumerate(states) if k not in leaving)
        self.covariates = tuple(covariates_frame.columns)
        self.start, self.end = float(arrays.entry.min()), float(arrays.exit.max())
        return self

    @classmethod
    def from_stays(
        cls,
        table: Any,
        *,
        id: str = "id",
        from_state: str = "from",
        to_state: str = "to",
        entry: str = "entry",
        exit: str = "exit",
        censored: str = "cens",
        states: Any = None,
        transitions: Any = None,
        unit: str | None = None,
    ) -> "EventHistory":
        frame = table if isinstance(table, pd.DataFrame) else pd.read_csv(table)
        frame = frame.sort_values([id, entry]).reset_index(drop=True)
        subject, ids = pd.factorize(frame[id])
        left, reached = frame[from_state].astype(str), frame[to_state].astype(str)
        moves = {(a, b) for a, b in zip(left, reached, strict=True) if b != str(censored)}
        moves |= {tuple(t.split("->")) for t in transitions or ()}
        names = [str(s) for s in states or sorted(set(left).union(*moves))]
        source, target = (pd.Index(names).get_indexer(column) for column in (left, reached))
        begin, end = frame[entry].to_numpy(float), frame[exit].to_numpy(float)
        if not (begin < end).all():
            raise DataError("Some stays do not end after they begin.")
        began = state_beginnings(subject, source, target, begin, end)
        arrays = StayArrays(subject, source, target, begin, end, began)
        edges = sorted((names.index(a), names.index(b)) for a, b in moves)
        covariates = frame.drop(columns=[id, from_state, to_state, entry, exit])
        return cls._from_arrays(arrays, covariates, names, edges, ids, unit)

    @cached_property
    def _stays(self: Any) -> pd.DataFrame:
        labels, a = np.array([*self.states, "cens"], dtype=object), self.arrays
        columns = {"id": self._ids[a.subject], "from": labels[a.source], "to": labels[a.target]}
        own = pd.DataFrame(columns | {"entry": a.entry, "exit": a.exit})
        return pd.concat([own, self._covariates], axis=1)

    @property
    def stays(self) -> pd.DataFrame:
        return self._stays.copy()

    def counts(self: Any) -> pd.DataFrame:
        a = self.arrays
        events = [int(((a.source == i) & (a.target == j)).sum()) for i, j in self.edges]
        time = [(a.exit - a.entry)[a.source == i].sum() for i, _ in self.edges]
        index = pd.Index(self.transitions, name="transition")
        table = pd.DataFrame({"events": events, "person_time": time}, index=index)
        return table.assign(rate=table["events"] / table["person_time"])

    def take(self: Any, subjects: Any) -> "EventHistory":
        sizes = np.bincount(self.arrays.subject)
        rows = ranges((np.cumsum(sizes) - sizes)[subjects], sizes[subjects])
        subject = np.repeat(np.arange(len(subjects)), sizes[subjects])
        ids = self._ids[subjects] if len(set(subjects)) == len(subjects) else None
        arrays = select(self.arrays, rows, subject=subject)
        covariates = self._covariates.iloc[rows]
        return self._from_arrays(arrays, covariates, self.states, self.edges, ids, self.unit)
