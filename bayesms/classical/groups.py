"""Run an estimator in each group of subjects, and label its results."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.classical.arguments import Names, choice, names
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, DataError, counted, listing
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.risk_sets import Stays

MAX_GROUPS = 200


def dataset(coords: Mapping[str, Any], **variables: Floats) -> xr.Dataset:
    """Variables that all have the dimensions of `coords`, in that order."""
    labels = {name: np.asarray(values) for name, values in coords.items()}
    return xr.Dataset({name: (tuple(labels), x) for name, x in variables.items()}, labels)


def levels_of(data: EventHistory, column: str, name: str) -> tuple[Ints, pd.Index]:
    """The level of each stay in a covariate, and the levels in order."""
    frame = data.stays
    codes, levels = pd.factorize(frame[choice(column, data.covariates, name)], sort=True)
    if (codes < 0).any():
        ids = frame["id"][codes < 0].unique()
        raise DataError(
            f'"{column}" is missing for {counted(len(ids), "subject")} (ids '
            f"{listing(ids, quote=False)}). Fill it in, or leave them out with data.subset."
        )
    return codes.astype(np.int64), pd.Index(np.asarray(levels))


def group_levels(
    data: EventHistory, column: str, fixed: bool, name: str = "groups"
) -> tuple[Ints, pd.Index]:
    """Like `levels_of`, for a few groups. With `fixed`, no subject may change group."""
    codes, levels = levels_of(data, column, name)
    if len(levels) > MAX_GROUPS:
        raise ArgumentError(
            f'"{column}" has {len(levels):,} values, too many for {name}. Cut it into classes.'
        )
    changes = (np.diff(codes) != 0) & (np.diff(data.arrays.subject) == 0)
    if fixed and changes.any():
        ids = data.stays["id"][1:][changes].unique()
        raise ArgumentError(
            f'"{column}" changes during follow-up (ids {listing(ids, quote=False)}), so its '
            "groups have no probabilities. Group by its first value, or make it a state."
        )
    return codes, levels


def strata_of(data: EventHistory, strata: Names | None) -> tuple[Ints, list[tuple[Any, ...]]]:
    """The stratum of each stay, and the covariate values that define each stratum."""
    columns = [levels_of(data, column, "strata") for column in names(strata)]
    if not columns:
        return np.zeros(len(data.arrays), dtype=np.int64), [()]
    shape = [len(levels) for _, levels in columns]
    cells = np.ravel_multi_index([codes for codes, _ in columns], shape)
    _, rows, stratum = np.unique(cells, return_index=True, return_inverse=True)
    return stratum, list(zip(*(levels[codes[rows]] for codes, levels in columns), strict=True))


def by_group(
    data: EventHistory,
    stays: Stays,
    groups: Names | None,
    estimator: Callable[[Stays, str], xr.Dataset],
    fixed: bool = True,
    after: float = -np.inf,
) -> xr.Dataset:
    """Call ``estimator(stays, where)`` on each group, and add a dimension per covariate.

    ``where`` names the group for messages. A group in which nobody is followed `after` that
    time gives NaN. Unless groups are `fixed`, `stays` must have the rows of ``data.arrays``.
    """
    columns = {column: group_levels(data, column, fixed) for column in names(groups)}
    if not columns:
        return estimator(stays, "")
    rows = np.searchsorted(data.arrays.subject, stays.subject) if fixed else slice(None)
    codes = np.array([own[rows] for own, _ in columns.values()]).T
    levels = {column: labels for column, (_, labels) in columns.items()}
    parts = []
    for cell in itertools.product(*(range(len(labels)) for labels in levels.values())):
        in_group = (codes == cell).all(axis=1)
        values = [f"{name} is {levels[name][k]}" for name, k in zip(levels, cell, strict=True)]
        where = f" where {' and '.join(values)}"
        followed = (stays.exit[in_group] > after).any()
        parts.append(estimator(stays.select(in_group), where) if followed else None)
    return _stack(parts, levels)


def _stack(parts: Sequence[xr.Dataset | None], levels: Mapping[str, pd.Index]) -> xr.Dataset:
    model = next(part for part in parts if part is not None)
    if taken := set(levels) & {*model.variables, "lower", "upper"}:
        raise ArgumentError(
            f"The result has its own {listing(taken)}. Rename that covariate to group by it."
        )
    shape = tuple(len(labels) for labels in levels.values())
    variables = {}
    for name, like in model.data_vars.items():
        blocks = [np.full(like.shape, np.nan) if p is None else p[name].to_numpy() for p in parts]
        variables[name] = ((*levels, *like.dims), np.reshape(blocks, shape + like.shape))
    coords = {name: labels.to_numpy() for name, labels in levels.items()}
    return xr.Dataset(variables, {**model.coords, **coords}, model.attrs)
