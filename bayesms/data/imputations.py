"""A history with gaps in its covariates, and several ways of filling them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.data.history import EventHistory
from bayesms.data.operations.as_dataset import columns_from_dataset, columns_to_dataset
from bayesms.errors import DataError, counted, listing
from bayesms.numerics.arrays import Flags, Ints


@dataclass(frozen=True, eq=False)
class Imputations:
    """By covariate: the `rows` of the whole known history that are filled, and their `values`.

    The values of the `count` imputations lie end to end.
    """

    data: EventHistory
    rows: Mapping[str, Ints]
    values: Mapping[str, pd.Series]
    count: int

    @classmethod
    def from_donors(cls, data: EventHistory, donors: Mapping[str, Ints]) -> "Imputations":
        """By covariate, the subject from whom each subject takes it, as (imputation, subject)."""
        cohort, rows, values = data._cohort, {}, {}
        first = np.flatnonzero(cohort.observed)[data.arrays.first()]
        for name, own in donors.items():
            rows[name] = np.flatnonzero(cohort.covariates[name].isna())
            taken = first[own[:, cohort.complete.subject[rows[name]]]]
            values[name] = cohort.covariates[name].take(taken.ravel())
        return cls(data, rows, values, max(map(len, donors.values()), default=1))

    @classmethod
    def from_histories(cls, data: EventHistory, sets: Sequence[EventHistory]) -> "Imputations":
        """Every cell that is missing in the data, or that any of the sets has otherwise."""
        for number, own in enumerate(sets, 1):
            _require_same_stays(data, own, number)
        rows, values = {}, {}
        for name, column in data._cohort.covariates.items():
            if all(name in own.covariates for own in sets):
                versions = [_like(column, own._cohort.covariates[name]) for own in sets]
                differs = np.any([~_equal(column, own) for own in versions], axis=0)
                if differs.any():
                    rows[str(name)] = np.flatnonzero(differs)
                    values[str(name)] = pd.concat([own[differs] for own in versions])
        return cls(data, rows, values, len(sets))

    def completed(self, number: int) -> EventHistory:
        sizes = {name: len(rows) for name, rows in self.rows.items()}
        return self._filled({name: number * size + np.arange(size) for name, size in sizes.items()})

    def spanning(self) -> EventHistory:
        """The first imputation with the extremes and levels of all, to learn a coding from."""
        chosen, subject = {}, self.data._cohort.complete.subject
        for name, values in self.values.items():
            size, codes = len(self.rows[name]), pd.factorize(values, sort=True)[0]
            examples = np.unique(codes, return_index=True)[1]
            if values.dtype.kind in "fiu":
                examples = examples[[0, -1]]
            owner, number = subject[self.rows[name]], np.zeros(subject[-1] + 1, dtype=np.int64)
            number[owner[examples % size]] = examples // size
            chosen[name] = number[owner] * size + np.arange(size)
        return self._filled(chosen)

    def take(self, subjects: Ints) -> "Imputations":
        sets = [self.completed(number).take(subjects) for number in range(self.count)]
        return self.from_histories(self.data.take(subjects), sets)

    def filled_subjects(self, name: str) -> Ints:
        return np.unique(self.data._cohort.complete.subject[self.rows[name]])

    def to_dataset(self) -> xr.Dataset:
        rows = {f"rows of {name}": pd.Series(own) for name, own in self.rows.items()}
        values = {f"values of {name}": own for name, own in self.values.items()}
        return columns_to_dataset(rows | values | {"count": pd.Series([self.count])})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset, data: EventHistory) -> "Imputations":
        columns = columns_from_dataset(dataset)
        names = [name for name in data.covariates if f"rows of {name}" in columns]
        rows = {name: columns[f"rows of {name}"].to_numpy() for name in names}
        values = {name: columns[f"values of {name}"] for name in names}
        return cls(data, rows, values, int(columns["count"].iloc[0]))

    def _filled(self, chosen: Mapping[str, Ints]) -> EventHistory:
        cohort = self.data._cohort
        frame = cohort.covariates.copy(deep=False)
        for name, own in chosen.items():
            places = np.arange(len(frame))
            places[self.rows[name]] = len(frame) + np.arange(len(own))
            known = frame[name] if frame[name].notna().any() else self.values[name].take(0 * places)
            frame[name] = pd.concat([known, self.values[name].take(own)]).array.take(places)
        return type(self.data)(replace(cohort, covariates=frame))


def _require_same_stays(data: EventHistory, other: EventHistory, number: int) -> None:
    ours, theirs = data._cohort, other._cohort
    faults = {
        "states or transitions": lambda: (ours.states, ours.edges) == (theirs.states, theirs.edges),
        "subjects": lambda: np.array_equal(ours.ids, theirs.ids),
        "times or events": lambda: (
            len(ours.complete) == len(theirs.complete)
            and all(
                np.allclose(getattr(ours.complete, name), getattr(theirs.complete, name), 1e-6, 0)
                for name in ("subject", "source", "target", "entry", "exit")
            )
        ),
    }
    for what, same in faults.items():
        if not same():
            raise DataError(
                f"Imputed data set {number} has other {what} than the data, but only covariates "
                f"may be imputed. Read each as the data, with the same subjects in order."
            )


def _like(column: pd.Series, other: pd.Series) -> pd.Series:
    """With the data's own levels, so that every imputation has the same reference."""
    if column.isna().all() or column.dtype == other.dtype:
        return other
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return other if other.dtype.kind in "biuf" else other.astype(object)
    values = other.astype(object)
    if len(unknown := values[values.notna() & ~values.isin(column.cat.categories)].unique()):
        raise DataError(
            f'The imputed data sets give "{column.name}" {counted(len(unknown), "level")} that '
            f"the data lack: {listing(unknown)}. Code it as the data do."
        )
    return values.astype(column.dtype)


def _equal(column: pd.Series, other: pd.Series) -> Flags:
    """Numbers may have lost digits in another program's file."""
    if column.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        ours, theirs = (own.to_numpy(float, na_value=np.nan) for own in (column, other))
        return np.isclose(ours, theirs, 1e-6, 0, equal_nan=True)
    codes = pd.factorize(pd.concat([column.astype(object), other.astype(object)]))[0]
    return np.equal(*codes.reshape(2, -1))
