"""Whose value it is: a Series given as a mask or as weights, matched to a history by its index."""

import numpy as np
import pandas as pd

from bayesms.data.cohort import Cohort
from bayesms.data.reading.ids import find_ids
from bayesms.data.stay_arrays import is_first
from bayesms.data.wording import quoted
from bayesms.errors import DataError, warn
from bayesms.numerics.arrays import Ints

__all__ = ["by_row", "by_stay", "by_subject"]

_STAYS, _TABLE = "the rows of .stays", "the rows of the table that was read"
_BY_POSITION = "To go by position, pass .to_numpy()."


def by_stay(series: pd.Series, cohort: Cohort, what: str) -> np.ndarray:
    """A value for each row of ``stays``. `what` names the argument in a message.

    The index may hold the ids, the rows of ``stays``, or those of the table that was read.
    """
    readings = {name: series.to_numpy()[at] for name, at in _readings(series.index, cohort).items()}
    if not readings:
        raise DataError(
            f"The index of {what} holds neither every subject's id once, nor {_STAYS}, so it is "
            f"not known whose values these are. Index it by id. {_BY_POSITION}"
        )
    (first, values), *others = readings.items()
    rivals = [name for name, other in others if not pd.Series(other).equals(pd.Series(values))]
    if not rivals:
        return values
    if series.name in cohort.covariates:
        # Values that were worked out from a covariate go with it only in the right order.
        column = cohort.covariates[series.name][cohort.observed]
        order = np.argsort(pd.factorize(column, sort=True)[0], kind="stable")
        codes = {name: pd.factorize(readings[name][order])[0] for name in (first, *rivals)}
        changes = {name: np.count_nonzero(np.diff(own)) for name, own in codes.items()}
        best, second = sorted(changes, key=changes.__getitem__)[:2]
        if 2 * changes[best] <= changes[second] > 0:
            return readings[best]
    warn(
        f"The index of {what} was taken for {first}. It could also be {rivals[0]}, which are in "
        f'another order. Index it by id, in an index named "id". {_BY_POSITION}'
    )
    return values


def by_subject(series: pd.Series, cohort: Cohort, what: str) -> np.ndarray:
    """A value for each subject, from a Series that `by_stay` takes."""
    values, subject = by_stay(series, cohort, what), cohort.arrays.subject
    first, codes = is_first(subject), pd.factorize(values)[0]
    if (codes != codes[first][subject]).any():
        raise DataError(f"The values of {what} change within subjects. Give one per subject.")
    return values[first]


def by_row(series: pd.Series, index: pd.Index, what: str) -> np.ndarray:
    """A value for each row of the user's own table, which has this index."""
    if series.index.equals(index):
        return series.to_numpy()
    if (positions := _positions(series.index, index)) is None:
        raise DataError(
            f"The index of {what} does not hold each label of the table's index once (such as "
            f"{quoted(index[0])}), so it is not known whose values these are. {_BY_POSITION}"
        )
    return series.to_numpy()[positions]


def _positions(index: pd.Index, labels: pd.Index) -> Ints | None:
    if not index.is_unique or index.nlevels != labels.nlevels:
        return None
    positions = index.get_indexer(labels)
    return positions if (positions >= 0).all() else None


def _readings(index: pd.Index, cohort: Cohort) -> dict[str, Ints]:
    """For each meaning that the index can have, the likeliest first: each stay's place in it."""
    subject, n_subjects = cohort.arrays.subject, len(cohort.ids)
    if index.is_(cohort.stay_index):
        return {_STAYS: np.arange(len(subject))}
    counted = index.name is None and index.equals(pd.RangeIndex(len(index)))
    in_table = None
    if cohort.table_rows is not None:
        own = cohort.table_rows[cohort.observed]
        rows, in_table = own.to_numpy(), _positions(index, own.index)
        told = not counted or index.is_(cohort.table_index)
        if told and rows.max() < len(index) and index.take(rows).equals(own.index):
            return {_TABLE: rows}
        if in_table is not None and index.names == own.index.names != [None]:
            return {_TABLE: in_table}
    of_ids = _by_id(index, cohort) if not counted or len(index) == n_subjects else None
    if index.name is not None:
        return {} if of_ids is None else {"the ids": of_ids}
    of_stays = None
    if len(index) == len(subject):
        of_stays = _positions(index, cohort.stay_index)
    elif len(index) == n_subjects and index.isin(cohort.stay_index).all():
        whose = subject[index.to_numpy(np.int64)]
        of_stays = np.argsort(whose)[subject] if len(np.unique(whose)) == n_subjects else None
    if counted and len(index) == n_subjects and of_stays is None and in_table is None:
        return {"the subjects": subject}
    readings = {_STAYS: of_stays, _TABLE: in_table, "the ids": of_ids}
    return {name: at for name, at in readings.items() if at is not None}


def _by_id(index: pd.Index, cohort: Cohort) -> Ints | None:
    ids = cohort.ids
    if index.nlevels > 1:
        return None
    if index.name is not None and index.name in cohort.covariates:
        # As after set_index("patient"), where the history keeps that column as a covariate.
        codes, ids = pd.factorize(cohort.covariates[index.name][cohort.observed])
    elif cohort.numbered and index.name != "id":
        return None
    else:
        codes = cohort.arrays.subject
    if not index.is_unique:
        own = np.asarray(ids)[codes]
        return np.arange(len(own)) if np.array_equal(index.to_numpy(), own) else None
    positions = np.append(find_ids(np.asarray(ids), index.to_numpy()), -1)[codes]
    return positions if (positions >= 0).all() else None
