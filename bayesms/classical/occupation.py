"""State occupation and mean time in state, with errors that need no Markov assumption."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical import arguments
from bayesms.classical.arguments import Names
from bayesms.classical.early_entry import without_lone_events
from bayesms.classical.groups import by_group, dataset
from bayesms.classical.intervals import with_interval
from bayesms.classical.markov import never_occupied, remove, warn_of_thin_data
from bayesms.data import EventHistory
from bayesms.data.operations.first_states import Initial, founders, stated_shares
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.jackknife import Occupation
from bayesms.numerics.risk_sets import Stays, number_at_risk

FEW_SUBJECTS = 10


def state_probabilities(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    interval: str = "log-log",
    without: Names | None = None,
    initial: Initial | None = None,
) -> xr.Dataset:
    """Estimate the probability of being in each state.

    The states of those under observation at `start` are carried forward by Aalen-Johansen. This
    holds without the Markov assumption if entry and censoring do not depend on the state. The
    variance is the infinitesimal jackknife over subjects.

    If fewer than 10 are followed at `start` and subjects enter in different states, the first 20
    entrants give the shares and count as followed from `start`, with a warning.

    Parameters
    ----------
    data, times, start, groups, prob, interval
        As in `aalen_johansen`.
    without
        States or transitions to remove. The result is then Fleming's absolute distribution.
    initial
        The state at `start`, or shares by state, taken as known.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower``, ``upper`` and ``at_risk``, by (state, time).
    """
    everyone, kept = remove(data, without)
    origin = arguments.start_of(everyone, start)
    asked, grid = arguments.times_of(everyone, times, origin)
    shares = None if initial is None else stated_shares(data.states, initial)
    if shares is not None and shares[~kept].any():
        raise ArgumentError("initial= names a state that without= removes. Leave it out of one.")

    def estimate(stays: Stays, where: str) -> xr.Dataset:
        check = partial(_screened, data, start, origin, grid.max(), where)
        occupation = cohort(stays, origin, grid.max(), where, kept, shares, check)
        p, variance = jackknifed(occupation.at, grid)
        at_risk = number_at_risk(stays, grid).T
        coords = {"state": data.states, "time": asked}
        return dataset(coords, estimate=p.clip(0, 1), variance=variance, at_risk=at_risk)

    result = by_group(data, everyone, groups, estimate, after=origin).isel(state=kept)
    return with_interval(result, prob, interval).assign_attrs(start=origin)


def restricted_mean(
    data: EventHistory,
    horizon: float,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    initial: Initial | None = None,
) -> xr.Dataset:
    """Estimate the mean time that the cohort spends in each state between `start` and `horizon`.

    This is the area under `state_probabilities`, and takes its arguments.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its jackknife ``variance``, ``lower`` and ``upper``, by state.
    """
    shares = None if initial is None else stated_shares(data.states, initial)

    def means(stays: Stays, origin: float, end: float, where: str) -> tuple[Floats, Floats]:
        check = partial(_screened, data, start, origin, end, where)
        mean, influence = cohort(stays, origin, end, where, None, shares, check).until(end)
        return mean, (influence**2).sum(axis=0)

    return _mean_times(data, horizon, start, groups, prob, means, ("state",))


def time_in_state(
    data: EventHistory,
    horizon: float,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
) -> xr.Dataset:
    """Estimate the mean time in each state up to `horizon`, given the state at `start`.

    This is the area under `aalen_johansen`, and takes its arguments and its Markov assumption.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its jackknife ``variance``, ``lower`` and ``upper``, by (from_state, state).
    """

    def means(stays: Stays, origin: float, end: float, where: str) -> tuple[Floats, Floats]:
        stays = _screened(data, start, origin, end, where, stays)
        mean, variance = np.full((2, stays.n_states, stays.n_states), np.nan)
        for state in np.flatnonzero(~never_occupied(stays, origin)):
            initial = np.eye(stays.n_states)[state]
            mean[state], influence = Occupation(stays, origin, end, initial).until(end)
            variance[state] = (influence**2).sum(axis=0)
        return mean, variance

    return _mean_times(data, horizon, start, groups, prob, means, ("from_state", "state"))


def _mean_times(
    data: EventHistory,
    horizon: float,
    start: float | None,
    groups: Names | None,
    prob: float,
    means: Callable[[Stays, float, float, str], tuple[Floats, Floats]],
    dims: tuple[str, ...],
) -> xr.Dataset:
    everyone = arguments.stays_of(data)
    origin = arguments.start_of(everyone, start)
    end = arguments.time_of(everyone, horizon, "horizon", origin)
    coords: Mapping[str, Any] = dict.fromkeys(dims, data.states)

    def estimate(stays: Stays, where: str) -> xr.Dataset:
        mean, variance = means(stays, origin, end, where)
        return dataset(coords, estimate=mean, variance=variance)

    result = with_interval(
        by_group(data, everyone, groups, estimate, after=origin), prob, "linear", False
    )
    result["upper"] = result["upper"].clip(max=end - origin)
    return result.assign_attrs(start=origin, horizon=end)


def cohort(
    stays: Stays,
    start: float,
    end: float,
    where: str = "",
    kept: Flags | None = None,
    shares: Floats | None = None,
    screen: Callable[[Stays], Stays] = lambda stays: stays,
) -> Occupation:
    """The occupation of the states from `start`, with known `shares` or else the observed ones."""
    eligible = (stays.exit > start) & (True if kept is None else kept[stays.source])
    if not eligible.any():
        raise ArgumentError(f"Nobody is followed after {start:g}{where}. Choose an earlier start.")
    if shares is not None:
        return Occupation(screen(stays), start, end, shares)
    rows = founders(stays, start, eligible, where)
    if np.ptp(stays.source[rows]) > 0:
        # Otherwise the first in a state could still move its whole share with one event.
        entry = stays.entry.copy()
        entry[rows] = np.minimum(entry[rows], start)
        stays = replace(stays, entry=entry)
    shares = np.bincount(stays.source[rows], minlength=stays.n_states) / len(rows)
    return Occupation(screen(stays), start, end, shares, rows)


def _screened(
    data: EventHistory, start: float | None, origin: float, end: float, where: str, stays: Stays
) -> Stays:
    """The stays that `aalen_johansen` would use, with its warnings."""
    stays = without_lone_events(stays, data.states, start, end, where)
    warn_of_thin_data(stays, data.states, origin, end, where)
    return stays


def jackknifed(
    estimator: Callable[[float], tuple[Floats, Floats]], times: Floats
) -> tuple[Floats, Floats]:
    """Estimates and variances, (state, time), from estimates and influences at single times."""
    columns = [(p, np.einsum("ij,ij->j", d, d)) for p, d in map(estimator, times)]
    estimate, variance = np.transpose(columns, (1, 2, 0))
    return estimate, variance
