"""The self-consistent estimator of Butler and Bronson (2007).

It uses neither risk sets nor a product, so it checks Kaplan-Meier and Aalen-Johansen.
"""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.absorption import endings
from bayesms.classical.arguments import Names
from bayesms.data import EventHistory
from bayesms.errors import listing, warn
from bayesms.numerics.arrays import Floats
from bayesms.numerics.risk_sets import Stays
from bayesms.progress import shown_if_slow

# Below this, what is left of the unit mass is rounding error.
_NOTHING = 1e-12


@shown_if_slow("Estimating")
def self_consistent(
    data: EventHistory, times: ArrayLike, *, until: Names | None = None
) -> xr.Dataset:
    """Solve the self-consistency equation for the time and kind of ending.

    While someone is always at risk the solution is unique. If nobody is at risk for a stretch
    after a censoring, any part of the remaining probability may end there, from any cause.

    Parameters
    ----------
    data, times, until
        As in `kaplan_meier`.

    Returns
    -------
    xarray.Dataset
        By (state, time): the ``estimate`` that puts no mass where nobody is at risk, and the
        bounds ``least`` and ``most`` over all solutions. The first state is that of not having
        ended. By ``gap``: each stretch without anyone at risk, from ``gap_start`` to ``gap_end``,
        and the most probability that it can hold, ``gap_mass``.
    """
    merged = endings(data, until).since(None).at(times)
    knots, curves, followed = _solve(merged.stays)
    estimate = curves[np.searchsorted(knots, merged.times, side="right") - 1].T
    least, most = estimate.copy(), estimate.copy()
    empty = np.flatnonzero(followed == 0)
    # The first empty stretch, which may be the one after all follow-up, can hold the most.
    known, open_times = curves[empty[0], :, None], merged.times > knots[empty[0]]
    least[0, open_times], most[1:, open_times] = 0.0, known[1:] + known[0]
    if len(merged.states) > 2:
        least[1:, open_times] = known[1:]
    gaps = empty[:-1]
    if len(gaps):
        stretches = [f"({knots[gap]:g}, {knots[gap + 1]:g}]" for gap in gaps]
        effect = "the solution is not unique: see least and most"
        if known[0] == 0:
            effect = "the curve is already at 0: those who enter later have no weight"
        warn(f"Nobody is at risk on {listing(stretches, quote=False)}, and {effect}.")
    dims = ("state", "time")
    variables = {
        "estimate": (dims, estimate),
        "least": (dims, least),
        "most": (dims, most),
        "gap_start": ("gap", knots[gaps]),
        "gap_end": ("gap", knots[gaps + 1]),
        "gap_mass": ("gap", curves[gaps, 0]),
    }
    return xr.Dataset(variables, {"state": list(merged.states), "time": merged.asked})


def _solve(stays: Stays) -> tuple[Floats, Floats, Floats]:
    """Solve equation (26), ``C(y) dF_k(y) = events_k(y)``, forward in time.

    C(y) is the sum of 1 / S over earlier entries, less that over earlier censorings, so it is
    known when y is reached. Returns every entry or exit time, and just after each the curves
    (S, F_1, ...) and the number followed.
    """
    knots = np.unique(np.r_[stays.entry, stays.exit])
    exits = np.zeros((len(knots), stays.n_states))
    np.add.at(exits, (np.searchsorted(knots, stays.exit), np.maximum(stays.target, 0)), 1)
    joining = np.bincount(np.searchsorted(knots, stays.entry), minlength=len(knots)) - exits[:, 0]
    events = exits[:, 1:].sum(axis=1)
    mass, survival = np.zeros((2, len(knots)))
    remaining, weight = 1.0, 0.0
    for k, (ending, net) in enumerate(zip(events.tolist(), joining.tolist(), strict=True)):
        if ending:
            mass[k] = 1 / weight
            remaining -= ending / weight
        if remaining < _NOTHING:
            break
        survival[k] = remaining
        weight += net / remaining
    curves = np.c_[survival, np.cumsum(mass[:, None] * exits[:, 1:], axis=0)]
    return knots, curves, np.cumsum(joining - events)
