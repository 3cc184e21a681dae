"""The mean number of events per subject, as for infections that recur until death."""

import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.arguments import Names
from bayesms.classical.intervals import with_interval
from bayesms.classical.occupation import cohort, jackknifed
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.operations.first_states import Initial, stated_shares
from bayesms.data.weights import Weights
from bayesms.numerics.risk_sets import number_at_risk
from bayesms.progress import shown_if_slow


@shown_if_slow("Estimating")
def mean_count(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    interval: str = "log",
    initial: Initial | None = None,
    weights: Weights = None,
) -> xr.Dataset:
    """Estimate how often, on average, a subject makes each transition in ``(start, time]``.

    Each Nelson-Aalen increment counts by the probability of being in its state, so the dead have
    no further events (Cook and Lawless, 1997; Ghosh and Lin, 2000). This needs no Markov or
    Poisson assumption if entry and censoring do not depend on the history, and neither does the
    variance, which is the infinitesimal jackknife over subjects.

    Parameters
    ----------
    data, times, start, groups, prob, initial, weights
        As in `state_probabilities`.
    interval : {"log", "linear"}
        The scale on which the interval is symmetric.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower``, ``upper`` and ``at_risk``, by (transition, time).

    Examples
    --------
    >>> classical.mean_count(data, [100, 300], groups="treat")  # doctest: +SKIP
    """
    everyone = Window.of(data, weights=weights).since(start).at(times)
    shares = None if initial is None else stated_shares(data.states, initial)

    def estimate(own: Window) -> xr.Dataset:
        mean, variance = jackknifed(cohort(own, shares).counts, own.times)
        at_risk = number_at_risk(own.stays, own.times)[:, own.stays.edges[:, 0]].T
        coords = {"transition": data.transitions, "time": own.asked}
        return dataset(coords, estimate=mean, variance=variance, at_risk=at_risk)

    return with_interval(everyone.by_group(groups, estimate), prob, interval, probability=False)
