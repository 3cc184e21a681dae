"""The time until a history ends, and the state in which it ends."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path

from bayesms.classical import arguments
from bayesms.classical.arguments import Names
from bayesms.classical.early_entry import without_lone_events
from bayesms.classical.groups import by_group, dataset
from bayesms.classical.intervals import with_interval
from bayesms.classical.markov import warn_of_thin_data
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError
from bayesms.numerics.aalen_johansen import aalen_johansen_with_variance
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.rank_tests import divide, tie_factor
from bayesms.numerics.risk_sets import (
    Stays,
    count_events,
    number_at_risk,
    running_product,
    running_total,
    steps_until,
)


@dataclass(frozen=True, eq=False)
class Endings:
    """A history seen as competing risks: state 0 until one of the `causes` ends it."""

    stays: Stays
    rows: Ints  # their positions in ``data.arrays``
    states: tuple[str, ...]  # a name for the merged state 0, then the causes

    @property
    def causes(self) -> tuple[str, ...]:
        return self.states[1:]


def endings(data: EventHistory, until: Names | None = None) -> Endings:
    """Merge the states that are neither absorbing nor in `until`, and stop at the others."""
    stays = arguments.stays_of(data)
    ends = ~stays.transient()
    ends[arguments.positions(until, data.states, "until")] = True
    code = np.r_[np.where(ends, np.cumsum(ends), -1), -1]
    target = code[stays.target]
    # A stay counts only if the subject has not been in an ending state by its entry.
    over = _behind(stays, ends)
    reached = over[stays.source] | (np.roll(target, 1) > 0) & ~stays.first()
    total = np.cumsum(reached)
    rows = np.flatnonzero(total == (total - reached)[stays.first()][stays.subject])
    if not ends.any() or not len(rows):
        raise ArgumentError(
            "This needs states in which a history goes on, and states that end it. Those are the "
            "absorbing states and any that until= names."
        )
    size, labels = int(ends.sum()) + 1, np.array(data.states)
    edges = np.c_[np.zeros(size - 1, dtype=np.int64), np.arange(1, size)]
    merged = Stays(stays.subject, 0 * target, target, stays.entry, stays.exit, edges, size)
    return Endings(merged.select(rows), rows, ("+".join(labels[~over]), *labels[ends].tolist()))


def _behind(stays: Stays, ends: Flags) -> Flags:
    """Marks the ending states, and those that can be reached only by way of one."""
    graph = np.zeros((stays.n_states, stays.n_states))
    graph[stays.edges[:, 0], stays.edges[:, 1]] = 1
    reaches = np.isfinite(shortest_path(graph))
    # A history may begin in any state to which all that lead there can be led back.
    origins = (reaches >= reaches.T).all(axis=1) & ~ends
    graph[ends] = 0
    return ends | ~np.isfinite(shortest_path(graph))[origins].any(axis=0)


def kaplan_meier(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    interval: str = "log-log",
    until: Names | None = None,
) -> xr.Dataset:
    """Estimate the probability of not having reached an absorbing state, given none by `start`.

    Parameters
    ----------
    data, times, start, groups, prob, interval
        As in `aalen_johansen`.
    until
        Further states that end the wait. In an illness-death model, name the illness for
        disease-free survival.

    Returns
    -------
    xarray.Dataset
        ``estimate``, Greenwood's ``variance``, ``lower``, ``upper`` and ``at_risk``, by time.
    """
    merged = endings(data, until)
    origin = arguments.start_of(merged.stays, start)
    asked, grid = arguments.times_of(merged.stays, times, origin)

    def estimate(stays: Stays, where: str) -> xr.Dataset:
        stays = without_lone_events(stays, merged.states, start, grid.max(), where)
        warn_of_thin_data(stays, merged.states, origin, grid.max(), where)
        jumps, survival, variance = _survival(stays, origin)
        steps, at_risk = steps_until(jumps, grid), number_at_risk(stays, grid)[:, 0]
        return dataset(
            {"time": asked}, estimate=survival[steps], variance=variance[steps], at_risk=at_risk
        )

    result = by_group(data, merged.stays, groups, estimate, after=origin)
    return with_interval(result, prob, interval).assign_attrs(start=origin)


def survival_quantiles(
    data: EventHistory,
    quantiles: ArrayLike = 0.5,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    interval: str = "log-log",
    until: Names | None = None,
) -> xr.Dataset:
    """Estimate the times by which given shares have ended, from `kaplan_meier`.

    Where the curve lies exactly at the level, the middle of that stretch is taken. The interval
    is Brookmeyer and Crowley's. A time that follow-up does not reach is infinite.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``lower`` and ``upper``, by ``quantile``.
    """
    merged = endings(data, until)
    origin = arguments.start_of(merged.stays, start)
    shares = arguments.numbers(quantiles, "quantiles")
    if shares.min() <= 0 or shares.max() >= 1:
        raise ArgumentError("quantiles must lie between 0 and 1, such as 0.5 for the median.")

    def estimate(stays: Stays, where: str) -> xr.Dataset:
        stays = without_lone_events(stays, merged.states, start, np.inf, where)
        jumps, survival, variance = _survival(stays, origin)
        curve = dataset({"time": jumps}, estimate=survival[1:], variance=variance[1:])
        band = with_interval(curve, prob, interval)

        def crossing(values: Floats, margin: float = 1e-12) -> Floats:
            lowest = np.minimum.accumulate(values)
            return np.r_[jumps, np.inf][np.searchsorted(-lowest, shares - 1 - margin)]

        reached, passed = crossing(survival[1:]), crossing(survival[1:], -1e-12)
        middle = np.where(np.isfinite(passed), (reached + passed) / 2, reached)
        needed = np.minimum(np.nextafter(middle, np.inf), stays.exit.max()).max()
        warn_of_thin_data(stays, merged.states, origin, needed, where)
        # Greenwood's variance says nothing once the curve is at 0.
        upper = crossing(np.where(survival[1:] > 0, band["upper"], 1.0))
        lower = crossing(band["lower"].to_numpy())
        return dataset({"quantile": shares}, estimate=middle, lower=lower, upper=upper)

    result = by_group(data, merged.stays, groups, estimate, after=origin)
    return result.assign_attrs(start=origin, prob=prob, interval=interval)


def cumulative_incidence(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    interval: str = "cloglog",
    variance: str = "greenwood",
    until: Names | None = None,
) -> xr.Dataset:
    """Estimate the probability of having ended in each state, given no ending by `start`.

    Parameters
    ----------
    data, times, start, groups, prob, interval, until
        As in `kaplan_meier`.
    variance : {"greenwood", "aalen"}
        The type of variance. Greenwood's is the more accurate in small samples.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower`` and ``upper`` by (state, time), and ``at_risk``.
    """
    merged = endings(data, until)
    origin = arguments.start_of(merged.stays, start)
    asked, grid = arguments.times_of(merged.stays, times, origin)
    arguments.choice(variance, ("greenwood", "aalen"), "variance")

    def estimate(stays: Stays, where: str) -> xr.Dataset:
        stays = without_lone_events(stays, merged.states, start, grid.max(), where)
        warn_of_thin_data(stays, merged.states, origin, grid.max(), where)
        p, spread = (x[:, 0, 1:] for x in aalen_johansen_with_variance(stays, grid, origin))
        if variance == "aalen":
            spread = _aalen_variance(stays, grid, origin)
        result = dataset({"state": merged.causes, "time": asked}, estimate=p.T, variance=spread.T)
        return result.assign(at_risk=("time", number_at_risk(stays, grid)[:, 0]))

    result = by_group(data, merged.stays, groups, estimate, after=origin)
    return with_interval(result, prob, interval).assign_attrs(start=origin)


def _survival(stays: Stays, start: float) -> tuple[Floats, Floats, Floats]:
    """The event times, and the curve and its variance before the first and after each."""
    counts = count_events(stays, start)
    events, at_risk = counts.events.sum(axis=1), counts.at_risk[:, 0]
    survival = running_product(1 - events / at_risk)
    greenwood = running_total(divide(events, at_risk * (at_risk - events)))
    return counts.times, survival, survival**2 * greenwood


def _aalen_variance(stays: Stays, times: Floats, start: float) -> Floats:
    """The martingale variance of Aalen (1978) with a correction for ties, (time, cause)."""
    counts = count_events(stays, start)
    events, at_risk = counts.events, counts.at_risk[:, :1]
    total, steps = events.sum(axis=1, keepdims=True), steps_until(counts.times, times)
    survival = running_product(1 - total / at_risk)
    mass = survival[:-1] / at_risk
    incidence, slope = running_total(mass * events), divide(1.0, survival[1:])
    variance, now = np.zeros((len(times), events.shape[1])), incidence[steps]
    for direct, number in ((1.0, events), (0.0, total - events)):
        # An event at u moves F(t) by mass(u) * (level(u) - slope(u) * F(t)). Expand the square.
        level = direct + incidence[1:] * slope
        spread = mass**2 * number * tie_factor(number, at_risk)
        a, b, c = (running_total(spread * x)[steps] for x in (level**2, level * slope, slope**2))
        variance += a - 2 * b * now + c * now**2
    return np.maximum(variance, 0.0)
