"""The time until a history ends, and the state in which it ends."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.arguments import Names, positions
from bayesms.classical.intervals import with_interval
from bayesms.classical.thin_data import screened, warn_of_thin_data, without_lone_events
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_quantiles, choice
from bayesms.data.graph import reachable
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.estimators.aalen_johansen import aalen_johansen_with_variance
from bayesms.numerics.estimators.rank_tests import divide, tie_factor
from bayesms.numerics.risk_sets import (
    Stays,
    count_events,
    number_at_risk,
    running_product,
    running_total,
    steps_until,
)
from bayesms.progress import shown_if_slow


def endings(data: EventHistory, until: Names | None = None) -> Window:
    """Competing risks: state 0 merges those that are neither absorbing nor in `until`."""
    everyone = Window.of(data)
    stays, ends = everyone.stays, ~everyone.stays.transient()
    ends[positions(until, data.states, "until")] = True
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
    states = "+".join(labels[~over]), *labels[ends].tolist()
    return replace(everyone, stays=merged.select(rows), rows=rows, states=states)


def _behind(stays: Stays, ends: Flags) -> Flags:
    """Marks the ending states, and those that can be reached only by way of one."""
    reaches = reachable(map(tuple, stays.edges), stays.n_states)
    # A history may begin in any state to which all that lead there can be led back.
    origins = (reaches >= reaches.T).all(axis=1) & ~ends
    short_of_ends = map(tuple, stays.edges[~ends[stays.edges[:, 0]]])
    return ends | ~reachable(short_of_ends, stays.n_states)[origins].any(axis=0)


@shown_if_slow("Estimating")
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

    def estimate(own: Window) -> xr.Dataset:
        jumps, *curve = _survival(screened(own))
        survival, variance = (values[steps_until(jumps, own.times)] for values in curve)
        at_risk = number_at_risk(own.stays, own.times)[:, 0]
        return dataset({"time": own.asked}, estimate=survival, variance=variance, at_risk=at_risk)

    result = endings(data, until).since(start).at(times).by_group(groups, estimate)
    return with_interval(result, prob, interval)


@shown_if_slow("Estimating")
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
    shares = checked_quantiles(quantiles)

    def estimate(own: Window) -> xr.Dataset:
        jumps, survival, variance = _survival(own := without_lone_events(own))
        curve = dataset({"time": jumps}, estimate=survival[1:], variance=variance[1:])
        band = with_interval(curve, prob, interval)

        def crossing(values: Floats, margin: float = 1e-12) -> Floats:
            lowest = np.minimum.accumulate(values)
            return np.r_[jumps, np.inf][np.searchsorted(-lowest, shares - 1 - margin)]

        reached, passed = crossing(survival[1:]), crossing(survival[1:], -1e-12)
        middle = np.where(np.isfinite(passed), (reached + passed) / 2, reached)
        needed = np.minimum(np.nextafter(middle, np.inf), own.stays.exit.max())
        warn_of_thin_data(replace(own, times=needed))
        # Greenwood's variance says nothing once the curve is at 0.
        upper = crossing(np.where(survival[1:] > 0, band["upper"], 1.0))
        lower = crossing(band["lower"].to_numpy())
        return dataset({"quantile": shares}, estimate=middle, lower=lower, upper=upper)

    result = endings(data, until).since(start).by_group(groups, estimate)
    return result.assign_attrs(prob=prob, interval=interval)


@shown_if_slow("Estimating")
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
    choice(variance, ("greenwood", "aalen"), "variance")

    def estimate(own: Window) -> xr.Dataset:
        stays, coords = screened(own).stays, {"state": own.states[1:], "time": own.asked}
        p, spread = (x[:, 0, 1:] for x in aalen_johansen_with_variance(stays, own.times, own.start))
        if variance == "aalen":
            spread = _aalen_variance(stays, own.times, own.start)
        result = dataset(coords, estimate=p.T, variance=spread.T)
        return result.assign(at_risk=("time", number_at_risk(stays, own.times)[:, 0]))

    result = endings(data, until).since(start).at(times).by_group(groups, estimate)
    return with_interval(result, prob, interval)


def _survival(own: Window) -> tuple[Floats, Floats, Floats]:
    """The event times, and the curve and its variance before the first and after each."""
    counts = count_events(own.stays, own.start)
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
