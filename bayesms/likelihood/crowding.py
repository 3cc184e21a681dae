"""Many transitions at one time, such as the day on which a contract ends.

A constant hazard empties a piece early on, so transitions in its middle understate how many
leave. They go where that hazard would have them on average, which reproduces the share.
"""

from collections.abc import Iterator

import numpy as np

from bayesms.data.stay_arrays import StayArrays
from bayesms.likelihood.resolution import place_within_days, with_times
from bayesms.numerics.arrays import Floats, Ints

INSTANT = 1e-6  # of the time: the length of the piece that holds a spike among exact times
FEWEST_IN_A_SPIKE = 10
_ABOVE_NEIGHBOURS = 4
_CROWDED_SHARE = 0.3  # below it, the middle misses the share by less than 0.003
_FEWEST_IN_A_CROWD = 20


def placed(stays: StayArrays, step: float | None, shift: float = 0.0) -> StayArrays:
    """The stays with each transition inside its recording step, or the instant of its spike."""
    stays = _within_spikes(stays) if step is None else place_within_days(stays, step, shift)
    exits = stays.exit
    for rows, share in crowds(stays, _CROWDED_SHARE):
        time = stays.exit[rows[0]]
        half = (step or INSTANT * time) / 2
        hazard = -np.log1p(-share)
        earlier = 1 - 2 * (1 / hazard - 1 / np.expm1(hazard))
        exits = exits.copy() if exits is stays.exit else exits
        exits[rows] -= earlier * np.minimum(half, time - stays.entry[rows])
    return stays if exits is stays.exit else with_times(stays, exits)


def crowds(stays: StayArrays, least_share: float) -> Iterator[tuple[Ints, float]]:
    """The rows of each large tie among the exits from a state, and their share of those at risk."""
    moves = (stays.target >= 0) & (stays.target != stays.source)  # a recurrence empties nothing
    for state in np.flatnonzero(np.bincount(stays.source[moves])):
        here = stays.source == state
        times, counts = np.unique(stays.exit[here & moves], return_counts=True)
        times, counts = times[counts >= _FEWEST_IN_A_CROWD], counts[counts >= _FEWEST_IN_A_CROWD]
        if len(times) == 0:
            continue
        joined, left = (_before(ends[here], times) for ends in (stays.entry, stays.exit))
        shares = counts / (joined - left + 0.5)
        for time, share in np.column_stack([times, shares])[shares >= least_share]:
            yield np.flatnonzero(here & moves & (stays.exit == time)), float(share)


def _before(values: Floats, times: Floats) -> Ints:
    """How many values are less than each of some sorted times."""
    places = np.searchsorted(times, values, side="right")
    return np.cumsum(np.bincount(places, minlength=len(times) + 1))[:-1]


def _within_spikes(stays: StayArrays) -> StayArrays:
    moves = stays.target >= 0
    times, counts = np.unique(stays.exit[moves], return_counts=True)
    neighbours = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))[: len(counts)]
    spikes = times[(counts >= FEWEST_IN_A_SPIKE) & (counts > _ABOVE_NEIGHBOURS * neighbours)]
    if len(spikes) == 0:
        return stays
    room = np.minimum(INSTANT * stays.exit, stays.exit - stays.entry)
    return with_times(stays, stays.exit - room / 2 * (moves & np.isin(stays.exit, spikes)))
