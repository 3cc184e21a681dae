"""The Nelson-Aalen and Aalen-Johansen estimators."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.arguments import Names, positions
from bayesms.classical.intervals import with_interval
from bayesms.classical.thin_data import screened, warn_of_early_entry, without_lone_events
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.argument_checks import choice
from bayesms.data.weights import Weights
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.estimators import aalen_johansen as core
from bayesms.numerics.estimators.jackknife import cumulative_hazard_variance, product_limit_variance
from bayesms.numerics.risk_sets import number_at_risk
from bayesms.progress import shown_if_slow


@shown_if_slow("Estimating")
def nelson_aalen(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    interval: str = "log",
    variance: str = "aalen",
    weights: Weights = None,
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
        With d events among Y at risk, the sum of d / Y^2 or of d (Y - d) / Y^3. If events
        recur, it is the infinitesimal jackknife over subjects instead.
    weights
        As in `aalen_johansen`.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower``, ``upper`` and ``at_risk``, by (transition, time).
    """
    greenwood = choice(variance, ("aalen", "greenwood"), "variance") == "greenwood"

    def estimate(own: Window) -> xr.Dataset:
        own, sources = without_lone_events(own), own.stays.edges[:, 0]
        own.warn_past_follow_up()
        warn_of_early_entry(own)
        hazard, spread = core.nelson_aalen(own.stays, own.times, own.start, greenwood)
        if own.stays.weights is not None or data.recurrent:
            spread = cumulative_hazard_variance(own.stays, own.times, own.start)
        unseen = np.ix_(own.times > own.start, own.never_occupied()[sources])
        hazard[unseen] = spread[unseen] = np.nan
        at_risk = number_at_risk(own.stays, own.times)[:, sources]
        coords = {"transition": data.transitions, "time": own.asked}
        return dataset(coords, estimate=hazard.T, variance=spread.T, at_risk=at_risk.T)

    everyone = Window.of(data, weights=weights).since(start).at(times)
    result = everyone.by_group(groups, estimate, fixed=False, ended_too=True)
    return with_interval(result, prob, interval, probability=False)


@shown_if_slow("Estimating")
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
    weights: Weights = None,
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
    weights
        A covariate of design weights, such as inverse probabilities. The variance is then the
        infinitesimal jackknife over subjects, and ``at_risk`` still counts subjects. With
        ``{"frequency": "n"}`` each history stands for n identical subjects.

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
    everyone, kept = remove(data, without, weights)

    def estimate(own: Window) -> xr.Dataset:
        own = screened(own)
        p, spread = core.aalen_johansen_with_variance(own.stays, own.times, own.start, covariance)
        if own.stays.weights is not None:
            spread = product_limit_variance(own.stays, own.times, own.start, covariance)
        variance = np.maximum(np.einsum("tijij->tij", spread), 0.0) if covariance else spread
        result = between_states(own, p, variance)
        result["at_risk"] = ("from_state", "time"), number_at_risk(own.stays, own.times).T
        if covariance:
            spread[np.isnan(p[:, :, 0])] = np.nan
            other = {"other_from_state": list(data.states), "other_to_state": list(data.states)}
            dims = ("from_state", "to_state", *other, "time")
            result["covariance"] = xr.DataArray(np.moveaxis(spread, 0, -1), other, dims)
        return result.isel({dim: kept for dim in map(str, result.dims) if dim != "time"})

    result = everyone.since(start).at(times).by_group(groups, estimate, ended_too=True)
    return with_interval(result, prob, interval)


def between_states(own: Window, p: Floats, variance: Floats) -> xr.Dataset:
    """Label values (time, from, to), after blanking the rows of the states that nobody is in."""
    unseen = np.ix_(own.times > own.start, own.never_occupied())
    p[unseen] = variance[unseen] = np.nan
    coords = {"from_state": own.states, "to_state": own.states, "time": own.asked}
    return dataset(coords, estimate=p.transpose(1, 2, 0), variance=variance.transpose(1, 2, 0))


def remove(
    data: EventHistory, without: Names | None, weights: Weights = None
) -> tuple[Window, Flags]:
    """The stays on the graph without some states and transitions, and the states that remain."""
    everyone = Window.of(data, weights=weights)
    stays, labels = everyone.stays, [*data.states, *data.transitions]
    gone = np.isin(np.arange(len(labels)), positions(without, labels, "without"))
    state_gone, edge_gone = gone[: stays.n_states], gone[stays.n_states :]
    edges = stays.edges[~(edge_gone | state_gone[stays.edges].any(axis=1))]
    if not len(edges):
        raise ArgumentError("without= leaves no transition. Remove fewer states or transitions.")
    return replace(everyone, stays=replace(stays, edges=edges)), ~state_gone
