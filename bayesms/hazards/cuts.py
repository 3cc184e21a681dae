"""Where the pieces of a hazard begin and end."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bayesms.errors import ModelError
from bayesms.hazards.resolution import grid_cell
from bayesms.numerics.arrays import Floats

MAX_PIECES = 500
_MOST_DEFAULT_PIECES = 15
_EVENTS_PER_PIECE = 5
# Equal quantiles alone miss a hazard that changes fast at either end of follow-up.
_EARLY_QUANTILES = (0.002, 0.005, 0.01, 0.02, 0.04)
_LATE_QUANTILES = (0.97, 0.99)
_EVENTS_BEFORE_SPLITTING = 4000
_MOST_EFFECT_PIECES = 8
_EVENTS_PER_EFFECT_PIECE = 20


@dataclass(frozen=True)
class EventTimes:
    """The events of a transition on one clock, and the follow-up in which they lie."""

    times: Floats
    first_entry: float
    last_exit: float
    resolution: float | None
    grid_shift: float = 0.0  # a stay that begins at midday has its days end at 0.5, 1.5, ...

    def quantile_cuts(self, pieces: int) -> Floats:
        return self.cuts_at(np.arange(1, pieces) / pieces)

    def cuts_at(self, shares: Floats) -> Floats:
        """The times by which these shares of the events have happened."""
        if len(shares) == 0 or len(self.times) == 0:
            return np.empty(0)
        cuts = np.quantile(self.times, shares)
        if self.resolution is not None:
            days = grid_cell(cuts + self.grid_shift, self.resolution)
            cuts = days * self.resolution - self.grid_shift
        cuts, slack = np.sort(cuts), 1e-9 * self.last_exit
        distinct = np.diff(cuts, prepend=self.first_entry) > slack
        return cuts[distinct & (cuts > self.first_entry) & (cuts < self.last_exit - slack)]

    def before_first_day(self) -> Floats:
        """The end of any whole days before the first event, as when nobody leaves on day 1."""
        if self.resolution is None:
            return np.empty(0)
        days = grid_cell(self.times.min(keepdims=True) + self.grid_shift, self.resolution) - 1
        cut = days * self.resolution - self.grid_shift
        return cut[cut > self.first_entry + 1e-9 * self.last_exit]


def default_cuts(events: EventTimes, growth: float = 1.0) -> Floats:
    """`growth` is how many times as many events the fit will have, if these are a sample."""
    count = round(growth * len(events.times))
    pieces = min(_MOST_DEFAULT_PIECES, count // _EVENTS_PER_PIECE)
    if pieces <= 1:
        return np.empty(0)
    # Several cuts between the first two events would only add empty pieces.
    early = np.maximum(_EARLY_QUANTILES, 0.5 / len(events.times))
    shares = np.union1d(np.arange(pieces + 1) / pieces, [*early, *_LATE_QUANTILES])
    # A step's bias falls with the square of its width, and the posterior sd with the root of the
    # events. Splitting each piece this often keeps the first below the second.
    parts = min(math.ceil((count / _EVENTS_BEFORE_SPLITTING) ** 0.25), MAX_PIECES // len(shares))
    places = np.arange(1, (len(shares) - 1) * parts) / parts
    cuts = events.cuts_at(np.interp(places, np.arange(len(shares)), shares))
    return np.union1d(cuts, events.before_first_day())


def default_effect_cuts(events: EventTimes) -> Floats:
    pieces = min(_MOST_EFFECT_PIECES, len(events.times) // _EVENTS_PER_EFFECT_PIECE)
    return events.quantile_cuts(max(pieces, 2))


def choose_cuts(
    given: Any, events: EventTimes, where: str, default: Callable[[EventTimes], Floats]
) -> Floats:
    """Cuts from a number of pieces, from times, or by default."""
    if given is None:
        return default(events)
    if isinstance(given, Integral) and not isinstance(given, bool):
        _check_count(int(given), where)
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
    _check_count(len(cuts) + 1, where)
    if not (np.isfinite(cuts).all() and (np.diff(cuts, prepend=0.0) > 0).all()):
        raise ModelError(
            f"{where} must be positive, finite and increasing, but is {cuts[:12].tolist()}. List "
            "the inner cuts only: the first piece begins at 0 and the last has no end."
        )
    return _snapped(cuts, events.times)


def piece_labels(cuts: Floats) -> tuple[str, ...]:
    for digits in (6, 17):
        edges = [f"{edge:.{digits}g}" for edge in (0, *cuts)]
        if len(set(edges)) == len(edges):
            break
    inner = (f"({left}, {right}]" for left, right in zip(edges, edges[1:], strict=False))  # noqa: RUF007
    return (*inner, f"({edges[-1]}, inf)")


def _check_count(pieces: int, where: str) -> None:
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
