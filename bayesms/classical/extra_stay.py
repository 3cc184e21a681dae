"""The extra length of stay that an intermediate event brings."""

import numpy as np
import xarray as xr

from bayesms.classical.arguments import Names, positions
from bayesms.classical.thin_data import screened
from bayesms.classical.window import Window
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, listing, warn
from bayesms.numerics.arrays import Floats
from bayesms.numerics.estimators.aalen_johansen import product_limit
from bayesms.numerics.estimators.jackknife import look_ahead
from bayesms.numerics.risk_sets import Counts, Stays, count_events, number_at_risk
from bayesms.progress import shown_if_slow

WEIGHTINGS = ("all", "exposed", "unexposed")
_OTHER_GRAPHS = "the rows of classical.time_in_state"
# The share of the weight that may fall on times without a comparison before a warning.
_TOLERATED = 0.1


@shown_if_slow("Estimating")
def extra_length_of_stay(
    data: EventHistory,
    horizon: float | None = None,
    start: float | None = None,
    *,
    weighting: Names = "all",
) -> xr.Dataset:
    """Estimate by how much an intermediate event, such as an infection, prolongs the stay.

    At each time s, the expected total stay of those in the intermediate state is compared with
    that of those still in the initial state, under the Markov assumption. The differences are
    averaged over s (Schulgen and Schumacher 1996). Where either state is empty just after s, the
    difference counts as 0. For an interval, use `bootstrap`.

    Parameters
    ----------
    data
        An initial state, one intermediate state, and absorbing states.
    horizon
        Stays count up to this time, by default the end of follow-up.
    start
        Defaults to the earliest entry.
    weighting : {"all", "exposed", "unexposed"}
        s is the time of leaving the initial state among everyone, among those who enter the
        intermediate state, or among those who do not. A list adds a ``weighting`` dimension.

    Returns
    -------
    xarray.Dataset
        The ``estimate``; its ``part`` that falls to stays ending in each ``outcome``; and at each
        event ``time`` the ``weight``, the ``expected_stay`` by state, and whether the states are
        ``comparable``.
    """
    everyone, chosen = Window.of(data), positions(weighting, WEIGHTINGS, "weighting")
    initial, exposed = event_states(data, "The extra length of stay", _OTHER_GRAPHS)
    own = screened(everyone.since(start).until(data.end if horizon is None else horizon))
    stays, origin, end = own.stays, own.start, own.end
    counts = count_events(stays, origin)
    weight = _weights(counts, stays.n_states, initial, exposed)
    stay, by_outcome, fate = _expected_stays(counts, stays, end)
    followed = number_at_risk(stays, np.nextafter(counts.times, np.inf))[:, [initial, exposed]]
    comparable = (followed > 0).all(axis=1)
    lost = np.max(weight[chosen] @ (~comparable & (counts.times < end)), initial=0)
    if lost > _TOLERATED:
        warn(
            f"{lost:.0%} of the weight falls on times at which one of the two states is empty, "
            "where the difference counts as 0. The estimate shrinks toward 0; that for the "
            '"exposed" suffers least.'
        )
    used, outcomes = weight * comparable, ~stays.transient()
    parts = by_outcome[:, exposed] - fate[:, exposed] * stay[:, [initial]]
    variables = {
        "estimate": ("weighting", used @ (stay[:, exposed] - stay[:, initial])),
        "part": (("weighting", "outcome"), used @ parts[:, outcomes]),
        "weight": (("weighting", "time"), weight),
        "expected_stay": (("state", "time"), stay[:, [initial, exposed]].T),
        "comparable": ("time", comparable),
    }
    coords = {
        "weighting": list(WEIGHTINGS),
        "outcome": list(data.absorbing),
        "state": [data.states[initial], data.states[exposed]],
        "time": counts.times,
    }
    result = xr.Dataset(variables, coords, {"start": origin, "horizon": end})
    return result.isel(weighting=chosen[0] if isinstance(weighting, str) else chosen)


def event_states(data: EventHistory, what: str, instead: str) -> tuple[int, int]:
    """The initial and the intermediate state, which `what` needs."""
    source, target = np.array(data.edges).T
    between = np.isin(target, source)
    if len(set(source)) != 2 or between.sum() != 1 or data.recurrent:
        raise ArgumentError(
            f"{what} needs an initial state, one intermediate state and no way back, but the "
            f"transitions are {listing(data.transitions)}. For other graphs, compare {instead}."
        )
    return int(source[between][0]), int(target[between][0])


def _weights(counts: Counts, size: int, initial: int, exposed: int) -> Floats:
    """The distribution of the time of leaving the initial state, (weighting, time)."""
    source, target = counts.edges.T
    steps = np.arange(len(counts.times))
    before = product_limit(counts.increments, counts.edges, size, steps)[0][:, initial, initial]
    ways = (source == initial) & np.array([target == exposed, target != exposed])
    mass = before * (ways @ counts.increments.T)
    totals = mass.sum(axis=1, keepdims=True)
    if totals[0] == 0:
        raise ArgumentError(
            "Nobody enters the intermediate state after the start, so there is nothing to compare."
        )
    # Those who outlast follow-up keep their share of "all", with a difference of 0.
    return np.vstack([mass.sum(axis=0), mass / np.where(totals > 0, totals, np.nan)])


def _expected_stays(counts: Counts, stays: Stays, end: float) -> tuple[Floats, Floats, Floats]:
    """Given the state just after each event time, with T the total stay cut off at `end`:

    E(T) by (time, state), and E(T; outcome) and P(outcome) by (time, state, outcome).
    """
    times = np.minimum(counts.times, end)
    setting = (counts.increments[1:], counts.edges, stays.n_states)
    spent = look_ahead(*setting, np.diff(times, append=end))
    fate = look_ahead(*setting, 1.0 * (np.arange(len(times)) == len(times) - 1))
    stay = times[:, None] + spent[:, :, stays.transient()].sum(axis=2)
    return stay, end * fate - spent, fate
