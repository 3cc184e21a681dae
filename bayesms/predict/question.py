"""The arguments that all quantities share, checked once, and the labels of their results."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bayesms.data.design import profiles
from bayesms.errors import ArgumentError, ExtrapolationWarning, listing, suggest, warn
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats
from bayesms.predict.population import Cohort, covered_stays
from bayesms.predict.rates import Rates


def checked_times(times: Any) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or len(values) == 0 or not np.isfinite(values).all():
        raise ArgumentError(f"times are finite numbers, such as [7, 14, 28], not {times!r}.")
    return values


def checked_duration(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ArgumentError(f"{name}= is a finite number of at least 0, not {value!r}.")
    return float(value)


class Question:
    """For whom, from when and on which draws a quantity is asked."""

    def __init__(
        self,
        posterior: Posterior,
        times: Any,
        start: float | None = None,
        covariates: Any = None,
        draws: int | None = None,
        spent: float = 0.0,
    ) -> None:
        self.spec, self.rates = posterior.spec, Rates.of(posterior, draws)
        self.times, self.spent = checked_times(times), checked_duration(spent, "spent")
        self.start = self.spec.data.start if start is None else checked_duration(start, "start")
        self.covariates = covariates
        self.covers: dict[str, str] = {}
        self._check_limits()
        self._check_covariates()

    def cohort(self, state: int) -> Cohort:
        """The given profiles, or the subjects whom an average from this state covers."""
        if self.covariates is not None:
            return Cohort(profiles(self.covariates))
        rows, whom = covered_stays(self.spec, state, self.start)
        if self.spec.data.states[state] not in self.spec.data.absorbing:
            self.covers[self.spec.data.states[state]] = whom
        return Cohort(self.spec.observed.frame.iloc[rows], np.full((1, len(rows)), 1 / len(rows)))

    def by_state(self, compute: Callable[[Cohort, int], Floats]) -> Floats:
        """Stack (draw, time, feature, member) results as (draw, from_state, feature, time, member)."""
        states = range(len(self.spec.data.states))
        return np.stack([compute(self.cohort(state), state) for state in states], 1).swapaxes(2, 3)

    def label(self, values: Floats, name: str, **dims: Any) -> xr.DataArray:
        """Label (draw, *dims, time, member) values."""
        frame = self.covariates if hasattr(self.covariates, "columns") else None
        coords = {dim: list(labels) for dim, labels in dims.items()} | {"time": self.times}
        array = xr.DataArray(values, dims=["draw", *coords, "profile"], coords=coords, name=name)
        if frame is None:
            array = array.isel(profile=0)
        else:
            array = array.assign_coords(profile=frame.index.to_numpy())
            array = array.transpose("draw", "profile", ...)
        array.attrs["start"] = self.start
        if self.covers:
            array.attrs["average_over"] = "; ".join(self.covers.values())
        return by_chain(array, self.rates)

    def _check_limits(self) -> None:
        data = self.spec.data
        if self.times.min() < self.start:
            raise ArgumentError(
                f"The time {self.times.min():g} is before the start, {self.start:g}. Times are on "
                "the study's clock, not counted from the start, which defaults to the earliest entry."
            )
        if self.start < data.start:
            warn(
                f"start={self.start:g} is before the earliest entry, {data.start:g}. Nobody was "
                "observed then, so that stretch rests on extending the first piece backward.",
                ExtrapolationWarning,
            )
        if self.times.max() > data.end:
            warn(
                f"The time {self.times.max():g} is past the last follow-up, {data.end:g}. "
                "Beyond it the hazards are assumed to stay as in their last piece.",
                ExtrapolationWarning,
            )

    def _check_covariates(self) -> None:
        if self.covariates is None and self.spec.changing_columns:
            raise ArgumentError(
                f"{listing(self.spec.changing_columns)} changes over time, so a prediction needs "
                "its course. Give it in covariates=, as a fixed value or a Trajectory."
            )
        if isinstance(self.covariates, Mapping):
            known = [*self.spec.columns, *self.spec.data.covariates]
            for name in (name for name in self.covariates if name not in known):
                raise ArgumentError(
                    f'covariates= names "{name}", which the data do not have. {suggest(name, known)}'
                )


def by_chain(array: xr.DataArray, rates: Rates) -> xr.DataArray:
    """Split the leading dimension, in which the chains lie end to end."""
    values = array.to_numpy().reshape(rates.chains, len(rates.draw_numbers), *array.shape[1:])
    coords = {"chain": np.arange(rates.chains), "draw": rates.draw_numbers, **array.coords}
    dims = ["chain", *array.dims]
    return xr.DataArray(values, dims=dims, coords=coords, name=array.name, attrs=array.attrs)
