"""State occupation and mean time in state, with errors that need no Markov assumption."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.arguments import Names
from bayesms.classical.intervals import with_interval
from bayesms.classical.markov import remove
from bayesms.classical.thin_data import screened
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.operations.first_states import Initial, founders, stated_shares
from bayesms.data.weights import Weights
from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.estimators.jackknife import Occupation
from bayesms.numerics.risk_sets import number_at_risk
from bayesms.progress import shown_if_slow

FEW_SUBJECTS = 10


@shown_if_slow("Estimating")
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
    weights: Weights = None,
) -> xr.Dataset:
    """Estimate the probability of being in each state.

    The states of those under observation at `start` are carried forward by Aalen-Johansen. This
    holds without the Markov assumption if entry and censoring do not depend on the state. The
    variance is the infinitesimal jackknife over subjects.

    If fewer than 10 are followed at `start` and subjects enter in different states, the first 20
    entrants give the shares and count as followed from `start`, with a warning.

    Parameters
    ----------
    data, times, start, groups, prob, interval, weights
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
    everyone, kept = remove(data, without, weights)
    shares = None if initial is None else stated_shares(data.states, initial)
    if shares is not None and shares[~kept].any():
        raise ArgumentError("initial= names a state that without= removes. Leave it out of one.")

    def estimate(own: Window) -> xr.Dataset:
        p, variance = jackknifed(cohort(own, shares, kept).at, own.times)
        at_risk = number_at_risk(own.stays, own.times).T
        coords = {"state": data.states, "time": own.asked}
        return dataset(coords, estimate=p.clip(0, 1), variance=variance, at_risk=at_risk)

    result = everyone.since(start).at(times).by_group(groups, estimate)
    return with_interval(result.isel(state=kept), prob, interval)


@shown_if_slow("Estimating")
def restricted_mean(
    data: EventHistory,
    horizon: float,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    initial: Initial | None = None,
    weights: Weights = None,
) -> xr.Dataset:
    """Estimate the mean time that the cohort spends in each state between `start` and `horizon`.

    This is the area under `state_probabilities`, and takes its arguments.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its jackknife ``variance``, ``lower`` and ``upper``, by state.
    """
    everyone = Window.of(data, weights=weights).since(start).until(horizon)
    shares = None if initial is None else stated_shares(data.states, initial)

    def estimate(own: Window) -> xr.Dataset:
        mean, variance = jackknifed(cohort(own, shares).until, own.times)
        return dataset({"state": data.states}, estimate=mean[:, 0], variance=variance[:, 0])

    return _with_limits(everyone.by_group(groups, estimate), prob, everyone)


@shown_if_slow("Estimating")
def time_in_state(
    data: EventHistory,
    horizon: float,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    weights: Weights = None,
) -> xr.Dataset:
    """Estimate the mean time in each state up to `horizon`, given the state at `start`.

    This is the area under `aalen_johansen`, and takes its arguments and its Markov assumption.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its jackknife ``variance``, ``lower`` and ``upper``, by (from_state, state).
    """
    everyone = Window.of(data, weights=weights).since(start).until(horizon)

    def estimate(own: Window) -> xr.Dataset:
        stays, size = screened(own).stays, len(data.states)
        mean, variance = np.full((2, size, size), np.nan)
        for state in np.flatnonzero(~own.never_occupied()):
            occupation = Occupation(stays, own.start, own.end, np.eye(size)[state])
            mean[state], influence = occupation.until(own.end)
            variance[state] = (influence**2).sum(axis=0)
        coords = {"from_state": data.states, "state": data.states}
        return dataset(coords, estimate=mean, variance=variance)

    return _with_limits(everyone.by_group(groups, estimate), prob, everyone)


def _with_limits(means: xr.Dataset, prob: float, own: Window) -> xr.Dataset:
    result = with_interval(means, prob, "linear", probability=False)
    result["upper"] = result["upper"].clip(max=own.end - own.start)
    return result.assign_attrs(horizon=own.end)


def cohort(
    own: Window, shares: Floats | None, kept: Flags | None = None, screen: bool = True
) -> Occupation:
    """The occupation of the states from the start, with known `shares` or the observed ones."""
    stays, start, rows = own.stays, own.start, None
    eligible = (stays.exit > start) & (True if kept is None else kept[stays.source])
    if not eligible.any():
        raise ArgumentError(f"Nobody is followed after {start:g}{own.where}. Start earlier.")
    if shares is None:
        rows = founders(stays, start, eligible, own.where)
        weight = stays.weight[rows]
        shares = np.bincount(stays.source[rows], weight, stays.n_states) / weight.sum()
        if np.ptp(stays.source[rows]) > 0:
            # Otherwise the first in a state could still move its whole share with one event.
            entry = stays.entry.copy()
            entry[rows] = np.minimum(entry[rows], start)
            own = replace(own, stays=replace(stays, entry=entry))
    return Occupation((screened(own) if screen else own).stays, start, own.end, shares, rows)


def jackknifed(
    estimator: Callable[[float], tuple[Floats, Floats]], times: Floats
) -> tuple[Floats, Floats]:
    """Estimates and variances, (state, time), from estimates and influences at single times."""
    columns = [(p, np.einsum("ij,ij->j", d, d)) for p, d in map(estimator, times)]
    estimate, variance = np.transpose(columns, (1, 2, 0))
    return estimate, variance
