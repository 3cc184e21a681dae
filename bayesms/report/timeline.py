"""The times that figures and tables show."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from bayesms.checks.statistics.follow_up import within_follow_up
from bayesms.classical import arguments
from bayesms.data.argument_checks import checked_amount, checked_times
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Floats
from bayesms.numerics.memo import remembered
from bayesms.numerics.risk_sets import Stays, counter_at_risk, number_at_risk
from bayesms.specify.specification import Specification

_SHARE_AT_RISK = 0.05
_FEWEST_AT_RISK = 10
_CURVE_POINTS = 60
_MOST_STEPS = 400


@dataclass(frozen=True, eq=False)
class Timeline:
    """From `start` to the last of `times`, with a `horizon` for the time in each state."""

    spec: Specification
    start: float
    times: Floats
    horizon: float

    @classmethod
    def of(
        cls,
        spec: Specification,
        times: Any = None,
        start: float | None = None,
        horizon: float | None = None,
    ) -> "Timeline":
        """Check the user's choices, and fill in the others from the data."""
        start = spec.data.start if start is None else checked_amount(start, "start")
        if start >= spec.data.end:
            raise ArgumentError(
                f"start is {start:g}, but follow-up runs from {spec.data.start:g} to "
                f"{spec.data.end:g}. Choose a start within it."
            )
        if horizon is not None and checked_amount(horizon, "horizon") <= start:
            raise ArgumentError(f"horizon is {horizon:g}, but must lie after the start, {start:g}.")
        if times is None:
            times = _round_times(spec, start, horizon or _well_followed(spec, start))
        times = np.unique(checked_times(times))
        if times[0] < start or times[-1] == start:
            raise ArgumentError(
                f"times must lie after the start, {start:g}, but the first is {times[0]:g}. They "
                "are on the study's clock, and the start defaults to the earliest entry."
            )
        return cls(spec, start, times[times > start], float(horizon or times[-1]))

    @property
    def end(self) -> float:
        return max(float(self.times[-1]), self.horizon)

    def classical(self, estimator: Callable[..., xr.Dataset], when: Any, **more: Any) -> xr.Dataset:
        """An estimate from the start, with the times as the model reads them."""
        more["weights"] = self.spec.likelihood.weight_column
        data, times = self.spec.observed.data, np.asarray(when, dtype=float)
        ask = partial(
            within_follow_up, partial(estimator, data, start=self.start, **more), data, when
        )
        key = self.spec, estimator, self.start, times.shape, times.tobytes(), repr(more)
        return remembered(key, ask).copy(deep=True)

    @cached_property
    def grid(self) -> Floats:
        """Where curves are evaluated: evenly, and more densely where the events are."""
        even = np.linspace(self.start, self.end, _CURVE_POINTS)
        points = np.union1d(even, _thinned(self._event_times, _CURVE_POINTS // 3))
        # Within a recording step the model's curve has nothing to be compared with.
        points = rounded_down(
            points, self.spec.likelihood.resolution, self.spec.likelihood.grid_shift
        )
        inside = points[(points > self.start) & (points < self.end)]
        return np.unique([self.start, *inside, *self.times, self.end])

    @cached_property
    def steps(self) -> Floats:
        """Where a classical estimate is evaluated: at every event, unless no eye could tell."""
        times = np.unique(self._event_times)
        if len(times) > _MOST_STEPS:
            times = np.union1d(_thinned(times, _MOST_STEPS), self.grid)
        last = min(self.end, self.spec.observed.data.end)
        return np.unique([self.start, *times[times < last], last])

    @cached_property
    def _event_times(self) -> Floats:
        stays = self.spec.observed.data.arrays
        times = stays.exit[stays.target >= 0]
        return times[(times > self.start) & (times <= self.end)]

    def held_at(self, time: float) -> list[int]:
        """The states in which subjects are at a time, or join the study later."""
        stays = self.spec.likelihood.events.arrays
        return np.unique(stays.source[stays.covering_or_joining(time)]).tolist()

    def at_risk(self, times: Floats) -> Floats:
        """(time, state): those at risk just before each time, or just after the start."""
        stays, count = self._counter
        moments = arguments.on_record(stays, np.asarray(times, dtype=float))
        after_start = np.nextafter(self.start, np.inf)
        return count(np.maximum(moments, after_start))

    @cached_property
    def _counter(self) -> tuple[Stays, Callable[[Floats], Floats]]:
        stays = arguments.stays_of(self.spec.observed.data)
        return stays, counter_at_risk(stays)


def rounded_down(times: Floats, step: float | None, shift: float = 0.0) -> Floats:
    """Times rounded down to the recording grid, if there is one."""
    return times if step is None else np.floor((times + shift) / step + 1e-6) * step - shift


def _thinned(times: Floats, most: int) -> Floats:
    if len(times) <= most:
        return times
    return np.quantile(times, np.linspace(0, 1, most), method="inverted_cdf")


def _well_followed(spec: Specification, start: float) -> float:
    """The last time at which enough are at risk, rounded down to two digits of the range."""
    stays = arguments.stays_of(spec.observed.data)
    exits = np.unique(stays.exit[stays.exit > start])
    at_risk = number_at_risk(stays, exits).sum(axis=1)
    enough = max(_SHARE_AT_RISK * at_risk.max(), min(_FEWEST_AT_RISK, at_risk.max() / 2))
    last = float(exits[at_risk >= enough][-1])
    unit = 10 ** np.floor(np.log10(last - start) - 1)
    rounded = float(f"{rounded_down(np.array(last), unit):.12g}")
    return last if _off_grid(np.array(rounded), spec, start, last) else rounded


def _round_times(spec: Specification, start: float, end: float) -> Floats:
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(start, end))
    margin = (ticks[1] - ticks[0]) / 2
    ticks = np.array([float(f"{t:.12g}") for t in ticks if start + margin < t < end - margin])
    ticks = ticks + spec.likelihood.grid_shift * _off_grid(ticks, spec, start, end)
    return np.append(ticks[~_off_grid(ticks, spec, start, end)], end)


def _off_grid(times: Floats, spec: Specification, start: float, end: float) -> Any:
    """Marks times within a recording step, where that step is large enough to matter."""
    step = spec.likelihood.resolution
    if step is None or step < (end - start) / 200:
        return np.zeros(times.shape, dtype=bool)
    return ~np.isclose(rounded_down(times, step, spec.likelihood.grid_shift), times)
