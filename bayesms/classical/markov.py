"""The Nelson-Aalen and Aalen-Johansen estimators."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical import arguments
from bayesms.classical.arguments import Names
from bayesms.classical.early_entry import warn_of_early_entry, without_lone_events
from bayesms.classical.groups import by_group, dataset
from bayesms.classical.intervals import with_interval
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, ExtrapolationWarning, warn
from bayesms.numerics import aalen_johansen as core
from bayesms.numerics.arrays import Flags
from bayesms.numerics.risk_sets import Stays, count_events, number_at_risk

# Follow-up never ends at the same time in all states. This share of the span passes unremarked.
_SHORT = 0.2


def nelson_aalen(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    interval: str = "log",
    variance: str = "aalen",
) -> xr.Dataset:
    """Estimate the cumulative hazard of each transition.

    Parameters
    ----------
    data
        The event history.
    times
        When to evaluate the estimate, which adds up the events in ``(start, time]``.
    start
        Defaults to the earliest entry. Events among the first one or two to enter are then left
        out, with a warning, if many more enter later.
    groups
        Covariates whose values divide the stays. Each adds a dimension of its own name.
    prob
        The coverage of the pointwise intervals.
    interval : {"log", "linear"}
        The scale on which the interval is symmetric.
    variance : {"aalen", "greenwood"}
        With d events among Y at risk, the sum of d / Y^2 or of d (Y - d) / Y^3.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower``, ``upper`` and ``at_risk``, by (transition, time).
    """
    everyone = arguments.stays_of(data)
    origin = arguments.start_of(everyone, start)
    asked, grid = arguments.times_of(everyone, times, origin)
    greenwood = arguments.choice(variance, ("aalen", "greenwood"), "variance") == "greenwood"

    def estimate(stays: Stays, where: str) -> xr.Dataset:
        stays = without_lone_events(stays, data.states, start, grid.max(), where)
        arguments.warn_past_follow_up(stays, grid, where)
        warn_of_early_entry(stays, data.states, origin, grid.max(), where)
        hazard, spread = core.nelson_aalen(stays, grid, origin, greenwood)
        sources = stays.edges[:, 0]
        unseen = np.ix_(grid > origin, never_occupied(stays, origin)[sources])
        hazard[unseen] = spread[unseen] = np.nan
        at_risk = number_at_risk(stays, grid)[:, sources]
        coords = {"transition": data.transitions, "time": asked}
        return dataset(coords, estimate=hazard.T, variance=spread.T, at_risk=at_risk.T)

    result = by_group(data, everyone, groups, estimate, fixed=False)
    return with_interval(result, prob, interval, probability=False).assign_attrs(start=origin)


def aalen_johansen(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    interval: str = "log-log",
    covariance: bool = False,
    without: Names | None = None,
) -> xr.Dataset:
    """Estimate the transition probabilities P(start, time) of a Markov process.

    While nobody is at risk in a state, nobody is estimated to leave it, so read ``at_risk``.
    The row of a state in which nobody is seen after `start` is NaN.

    Parameters
    ----------
    data
        The event history.
    times
        When to evaluate the estimate, which uses the events in ``(start, time]``.
    start
        Defaults to the earliest entry. Events among the first one or two to enter are then left
        out, with a warning, if many more enter later.
    groups
        Covariates whose values divide the subjects. Each adds a dimension of its own name.
    prob
        The coverage of the pointwise intervals.
    interval : {"log-log", "cloglog", "log", "linear"}
        The interval is symmetric for log(-log P), log(-log(1 - P)), log P or P.
    covariance
        Also return ``covariance``, between all pairs of probabilities at one time.
    without
        States or transitions to remove, for the partial probabilities of Fleming (1978). They
        describe a world in which those moves cannot happen and all other hazards are unchanged.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its Greenwood-type ``variance``, ``lower`` and ``upper`` by (from_state,
        to_state, time), and ``at_risk`` by (from_state, time).

    Examples
    --------
    >>> result = classical.aalen_johansen(data, [7, 14, 28], start=3)  # doctest: +SKIP
    >>> result.sel(from_state="0").to_dataframe()  # doctest: +SKIP
    """
    everyone, kept = remove(data, without)
    origin = arguments.start_of(everyone, start)
    asked, grid = arguments.times_of(everyone, times, origin)
    coords = {"from_state": data.states, "to_state": data.states, "time": asked}

    def estimate(stays: Stays, where: str) -> xr.Dataset:
        stays = without_lone_events(stays, data.states, start, grid.max(), where)
        warn_of_thin_data(stays, data.states, origin, grid.max(), where)
        p, spread = core.aalen_johansen_with_variance(stays, grid, origin, covariance)
        unseen = np.ix_(grid > origin, never_occupied(stays, origin))
        p[unseen] = spread[unseen] = np.nan
        variance = np.maximum(np.einsum("tijij->tij", spread), 0.0) if covariance else spread
        result = dataset(
            coords, estimate=p.transpose(1, 2, 0), variance=variance.transpose(1, 2, 0)
        )
        result["at_risk"] = ("from_state", "time"), number_at_risk(stays, grid).T
        if covariance:
            other = {"other_from_state": list(data.states), "other_to_state": list(data.states)}
            dims = ("from_state", "to_state", *other, "time")
            result["covariance"] = xr.DataArray(np.moveaxis(spread, 0, -1), other, dims)
        return result.isel({dim: kept for dim in map(str, result.dims) if dim != "time"})

    result = by_group(data, everyone, groups, estimate)
    return with_interval(result, prob, interval).assign_attrs(start=origin)


def remove(data: EventHistory, without: Names | None) -> tuple[Stays, Flags]:
    """The stays on the graph without some states and transitions, and the states that remain."""
    stays = arguments.stays_of(data)
    labels = [*data.states, *data.transitions]
    gone = np.isin(np.arange(len(labels)), arguments.positions(without, labels, "without"))
    state_gone, edge_gone = gone[: stays.n_states], gone[stays.n_states :]
    edges = stays.edges[~(edge_gone | state_gone[stays.edges].any(axis=1))]
    if not len(edges):
        raise ArgumentError("without= leaves no transition. Remove fewer states or transitions.")
    return replace(stays, edges=edges), ~state_gone


def never_occupied(stays: Stays, start: float) -> Flags:
    """Marks the states that can be left, but in which nobody is seen after `start`."""
    seen = np.bincount(stays.source[stays.exit > start], minlength=stays.n_states) > 0
    return stays.transient() & ~seen


def warn_of_thin_data(
    stays: Stays, states: tuple[str, ...], start: float, end: float, where: str
) -> None:
    """Warn where the estimate up to `end` rests on stretches with nobody at risk."""
    arguments.warn_past_follow_up(stays, end, where)
    _warn_of_lost_states(stays, states, start, min(end, stays.exit.max()), where)
    _warn_of_early_breaks(stays, states, start, end, where)
    warn_of_early_entry(stays, states, start, end, where)


def _warn_of_lost_states(
    stays: Stays, states: tuple[str, ...], start: float, end: float, where: str
) -> None:
    """The estimate never empties a state whose last occupant was censored."""
    for state in np.flatnonzero(stays.transient() & ~never_occupied(stays, start)):
        here = stays.source == state
        last = stays.exit[here].max()
        censored = (stays.target[here & (stays.exit == last)] < 0).any()
        if censored and end - last > _SHORT * (end - start):
            warn(
                f'The last subject in state "{states[state]}"{where} is censored at {last:g}, so '
                f"the estimate lets nobody leave it after that. Ask for times up to {last:g}.",
                ExtrapolationWarning,
            )


def _warn_of_early_breaks(
    stays: Stays, states: tuple[str, ...], start: float, end: float, where: str
) -> None:
    """Under delayed entry, an initial state can run empty before most subjects have entered."""
    for state in np.setdiff1d(stays.edges[:, 0], stays.edges[:, 1]):
        own = stays.select((stays.source == state) & (stays.exit > start))
        if not len(own) or own.entry.max() <= start:
            continue
        order = np.argsort(own.entry)
        entry, covered = own.entry[order], np.maximum.accumulate(own.exit[order])
        empty = covered[:-1][entry[1:] > covered[:-1]]
        counts = count_events(own, start, end)
        all_leave = counts.times[counts.events.sum(axis=1) == counts.at_risk[:, state]]
        breaks = np.r_[empty, all_leave[all_leave <= entry[-1]]]
        if (breaks < end).any():
            warn(
                f'State "{states[state]}" runs empty at {breaks.min():g}{where}, before '
                f"{(entry >= breaks.min()).sum():,} more enter it. The estimate bridges that "
                "with the few who came first. Choose a start at which more are at risk."
            )
