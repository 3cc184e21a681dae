"""What every classical estimate begins with: some stays, and a stretch of time."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.arguments import Names, group_levels, names, on_record, stays_of
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_times, is_number
from bayesms.data.weights import Weights, apply_weights, subject_weights
from bayesms.errors import ArgumentError, ExtrapolationWarning, listing, warn
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.risk_sets import Stays
from bayesms.progress import shown_if_slow


@dataclass(frozen=True, eq=False)
class Window:
    """Stays of a history, from which something is estimated between `start` and `times`."""

    data: EventHistory
    stays: Stays
    states: tuple[str, ...]
    rows: Ints | slice  # of all the stays, in ``data.arrays``
    times: Floats  # as evaluated: see `on_record`
    asked: Floats  # as given, to label a result
    start: float = -np.inf
    stated: bool = False  # whether the user gave the start
    where: str = ""  # names the group in messages

    @classmethod
    def of(cls, data: EventHistory, complete: bool = False, weights: Weights = None) -> Self:
        stays, whole = stays_of(data, complete), np.array([np.inf])
        if weights is not None:
            data, column, _, caveats = apply_weights(data, weights)
            stays = stays_of(data, complete)
            stays = stays if column is None else stays.weighted(subject_weights(data, column))
            for caveat in caveats:
                warn(caveat)
        return cls(data, stays, data.states, slice(None), whole, whole)

    @property
    def end(self) -> float:
        return float(self.times.max())

    def since(self, start: float | None) -> Self:
        """From the given start, which defaults to the earliest entry."""
        earliest, latest = float(self.stays.entry.min()), float(self.stays.exit.max())
        if start is None:
            return replace(self, start=earliest)
        start = self.until(start, "start").end
        if start >= latest:
            raise ArgumentError(
                f"start is {start:g}, but follow-up ends at {latest:g}. Choose an earlier start."
            )
        if start < earliest:
            warn(
                f"start is {start:g}, but the earliest entry is at {earliest:g}, and the data say "
                f"nothing about the time between. Use start={earliest:g} or later.",
                ExtrapolationWarning,
            )
        return replace(self, start=start, stated=True)

    def at(self, times: ArrayLike, name: str = "times") -> Self:
        asked = checked_times(times, name)
        grid = on_record(self.stays, asked, self.start)
        if grid.min() < self.start:
            raise ArgumentError(
                f"{name} must not lie before the start at {self.start:g}, but {grid.min():g} does. "
                "Unless given, the start is the earliest entry, as nothing is known before it."
            )
        return replace(self, times=grid, asked=asked)

    def until(self, time: float, name: str = "horizon") -> Self:
        if not is_number(time):
            raise ArgumentError(f"{name} must be one finite number, not {time!r}.")
        return self.at(time, name)

    def select(self, rows: Ints | Flags, where: str) -> Self:
        return replace(self, stays=self.stays.select(rows), where=where)

    def censoring(self, rows: Flags) -> Self:
        """With these rows ending in censoring."""
        target = np.where(rows, -1, self.stays.target)
        return replace(self, stays=replace(self.stays, target=target))

    def never_occupied(self) -> Flags:
        """Marks the states that can be left, but in which nobody is seen after the start."""
        seen = self.stays.source[self.stays.exit > self.start]
        return self.stays.transient() & (np.bincount(seen, minlength=len(self.states)) == 0)

    def warn_past_follow_up(self) -> None:
        """Warn of times after the last exit, unless all who last until then are absorbed."""
        stays, last = self.stays, self.stays.exit.max()
        targets = stays.target[stays.exit == last]
        if self.end > last and ((targets < 0) | stays.transient()[targets]).any():
            warn(
                f"Follow-up ends at {last:g}{self.where}, so the estimate at {self.end:g} reaches "
                f"beyond the data. Ask for times up to {last:g}.",
                ExtrapolationWarning,
            )

    @shown_if_slow("Estimating")
    def by_group(
        self,
        groups: Names | None,
        estimator: Callable[[Self], xr.Dataset],
        fixed: bool = True,
        ended_too: bool = False,
    ) -> xr.Dataset:
        """Call the estimator on each group, and add a dimension per covariate.

        A group in which nobody is followed after the start gives NaN, unless `ended_too`. Unless
        groups are `fixed`, the stays must be those of ``data.arrays``.
        """
        data, stays, parts = self.data, self.stays, []
        attributes = {"start": self.start} if self.start > -np.inf else {}
        columns = {column: group_levels(data, column, fixed) for column in names(groups)}
        if not columns:
            return estimator(self).assign_attrs(attributes)
        rows = np.searchsorted(data.arrays.subject, stays.subject) if fixed else slice(None)
        codes = np.array([own[rows] for own, _ in columns.values()]).T
        levels = {column: labels for column, (_, labels) in columns.items()}
        for cell in itertools.product(*(range(len(labels)) for labels in levels.values())):
            values = [f"{name} is {levels[name][k]}" for name, k in zip(levels, cell, strict=True)]
            own = self.select((codes == cell).all(axis=1), f" where {' and '.join(values)}")
            followed = (ended_too | (own.stays.exit > self.start)).any()
            parts.append(estimator(own) if followed else None)
        return _stacked(parts, levels).assign_attrs(attributes)


def _stacked(parts: Sequence[xr.Dataset | None], levels: Mapping[str, pd.Index]) -> xr.Dataset:
    """The results of all groups, with a dimension per covariate. A missing one is NaN."""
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


def dataset(coords: Mapping[str, Any], **variables: Floats) -> xr.Dataset:
    """Variables that all have the dimensions of `coords`, in that order."""
    labels = {name: np.asarray(values) for name, values in coords.items()}
    return xr.Dataset({name: (tuple(labels), x) for name, x in variables.items()}, labels)
