"""Where the pieces of a hazard begin and end."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from bayesms.errors import ModelError
from bayesms.likelihood.resolution import grid_cell
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import exposure_by_piece, piece_at
from bayesms.process.priors.walk import progress, sudden_changes

MAX_PIECES = 500
_MOST_CHANGES, _MOST_STEEP_CHANGES = 60, 20
_FOOT = np.array([0.1, 0.3, 0.6])  # steps of progress from a steep change, on its lower side
MOST_EVEN_PIECES = MAX_PIECES - _MOST_CHANGES - len(_FOOT) * _MOST_STEEP_CHANGES
_USUAL_PIECES = 40
_EVENTS_BEFORE_SPLITTING = 4000
_CANDIDATES = 400
_MOST_EFFECT_PIECES = 16
_EVENTS_PER_EFFECT_PIECE = 12


@dataclass(frozen=True)
class EventTimes:
    """The events of a transition on one clock, and the follow-up in which they lie."""

    times: Floats
    first_entry: float
    last_exit: float
    resolution: float | None
    grid_shift: float = 0.0  # a stay that begins at midday has its days end at 0.5, 1.5, ...
    spike_edges: Floats = field(default_factory=lambda: np.empty(0))

    def quantile_cuts(self, pieces: int) -> Floats:
        return self.cuts_at(np.arange(1, pieces) / pieces)

    def cuts_at(self, shares: Floats) -> Floats:
        """The times by which these shares of the events have happened."""
        if len(shares) == 0 or len(self.times) == 0:
            return np.empty(0)
        return self.tidied(np.quantile(self.times, shares))

    def tidied(self, cuts: Floats) -> Floats:
        """Distinct cuts within follow-up, each moved to the end of its day."""
        if self.resolution is not None:
            days = grid_cell(cuts + self.grid_shift, self.resolution)
            cuts = days * self.resolution - self.grid_shift
        cuts, slack = np.sort(cuts), 1e-9 * self.last_exit
        distinct = np.diff(cuts, prepend=self.first_entry) > slack
        return cuts[distinct & (cuts > self.first_entry) & (cuts < self.last_exit - slack)]

    def candidate_cuts(self, exits: Floats) -> Floats:
        """A fine division of follow-up: at events, just before them, and evenly between."""
        times, counts = np.unique(self.times, return_counts=True)
        ranks = np.cumsum(counts)
        ends = np.geomspace(1, ranks[-1], _CANDIDATES // 5)
        wanted = [*np.linspace(1, ranks[-1], _CANDIDATES), *ends, *(ranks[-1] + 1 - ends)]
        chosen = np.unique(np.searchsorted(ranks, np.round(wanted)))
        between = np.append(
            np.linspace(self.first_entry, self.last_exit, _CANDIDATES // 2),
            np.quantile(exits[:: len(exits) // 10_000 + 1], np.linspace(0, 1, _CANDIDATES // 4)),
        )
        if self.resolution is not None:
            return self.tidied(
                np.concatenate([times[chosen], times[chosen] - self.resolution, between])
            )
        # A rise begins about one gap between events before its first event. Tied times were
        # rounded, and a cut within the gap before them would make each look like a spike.
        gaps = np.diff(times, prepend=self.first_entry, append=np.inf)
        before = times - np.minimum(gaps[:-1] / np.where(counts > 1, 1, 2), gaps[1:])
        following = np.minimum(np.searchsorted(times, between), len(times) - 1)
        inside = (counts[following] > 1) & (before[following] < between) & (between < times[-1])
        cuts = np.concatenate([times[chosen], before[chosen], between[~inside]])
        in_spike = np.searchsorted(np.sort(self.spike_edges), cuts) % 2 == 1
        return self.tidied(np.append(cuts[~in_spike], self.spike_edges))


def default_cuts(
    events: EventTimes, entry: Floats, exit: Floats, pieces: float, fewest: int = 0
) -> Floats:
    """About so many equal steps of the study's progress, and a cut at each sudden change.

    Steps are merged until they have the `fewest` events.
    """
    if pieces < 2 or len(events.times) == 0:
        return np.empty(0)
    cuts = events.candidate_cuts(exit)
    if len(cuts) == 0:
        return cuts
    counts = np.bincount(piece_at(cuts, events.times), minlength=len(cuts) + 1).astype(float)
    exposure = exposure_by_piece(cuts, entry, exit)[0]
    so_far, person_time = (np.append(0.0, np.cumsum(values)) for values in (counts, exposure))
    reached = progress(so_far, so_far[-1], person_time / person_time[-1])
    reached = (reached[1:-1] - reached[0]) / (reached[-1] - reached[0]) * round(pieces)

    changes, sizes, foot = sudden_changes(counts, exposure)
    largest = np.argsort(-np.abs(sizes), kind="stable")[:_MOST_CHANGES]
    steep = largest[foot[largest] != 0][:_MOST_STEEP_CHANGES]
    feet = (reached[changes[steep], None] + foot[steep, None] * _FOOT).ravel()
    changes = changes[largest]
    special = np.append(reached[changes], feet)
    even = np.arange(1.0, round(pieces))
    even = even[(np.abs(even[:, None] - special) > 1 / 3).all(axis=1)]
    nearest = np.abs(reached[:, None] - np.append(even, feet)).argmin(axis=0)
    chosen = np.union1d(nearest, changes)
    if fewest:
        chosen = _merged(chosen, so_far[1:], changes, fewest)
    return cuts[chosen]


def _merged(chosen: Ints, so_far: Floats, changes: Ints, fewest: int) -> Ints:
    """Keep the sudden changes, and those other cuts that have so many events on both sides."""
    kept: list[int] = []
    for cut in chosen:
        following = so_far[changes[changes > cut]].min(initial=so_far[-1])
        before = so_far[cut] - (so_far[kept[-1]] if kept else 0)
        if cut in changes or min(before, following - so_far[cut]) >= fewest:
            kept.append(cut)
    return np.array(kept, dtype=np.int64)


def default_pieces(events: float) -> float:
    """A step's bias falls with the square of its width, and the posterior sd with the root of the
    events. Growing with the fourth root keeps the first below the second.
    """
    if events < 2:
        return 1
    growth = max(events / _EVENTS_BEFORE_SPLITTING, 1) ** 0.25
    return min(min(_USUAL_PIECES, 6 + events / 2) * growth, MOST_EVEN_PIECES)


def default_effect_pieces(events: float) -> float:
    return min(max(events / _EVENTS_PER_EFFECT_PIECE, 2), _MOST_EFFECT_PIECES)


def stated_cuts(given: Any, events: EventTimes, where: str) -> Floats:
    """Cuts from a number of pieces, or from times."""
    if isinstance(given, Integral) and not isinstance(given, bool):
        check_count(int(given), where)
        return events.quantile_cuts(int(given))
    try:
        cuts = np.array(given, dtype=float)
    except (TypeError, ValueError):
        cuts = np.array(np.nan)
    if cuts.ndim != 1:
        raise ModelError(
            f"{where} is {given!r}. Give a whole number of pieces, such as 5, or a list of "
            "times, such as [7, 14, 30]."
        )
    check_count(len(cuts) + 1, where)
    if not (np.isfinite(cuts).all() and (np.diff(cuts, prepend=0.0) > 0).all()):
        raise ModelError(
            f"{where} must be positive, finite and increasing, but is {cuts[:12].tolist()}. List "
            "the inner cuts only: the first piece begins at 0 and the last has no end."
        )
    return _snapped(cuts, events.times)


def check_count(pieces: int, where: str) -> None:
    if not 1 <= pieces <= MAX_PIECES:
        raise ModelError(
            f"{where} asks for {pieces:,} pieces; a hazard has from 1 to {MAX_PIECES}. "
            "The default suits most studies."
        )


def _snapped(cuts: Floats, times: Floats) -> Floats:
    """An event at 0.1 + 0.2 lies on a cut at 0.3, and so in the piece on its left."""
    times = np.append(np.sort(times), np.inf)
    following = times[np.searchsorted(times, cuts)]
    return np.unique(np.where(following - cuts <= 1e-12 * cuts, following, cuts))
