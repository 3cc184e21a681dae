"""Turn times as they were written into the ends of the steps in which things happened.

Everything after this sees one convention: a transition lies in the step that ends at its time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Self

import numpy as np

from bayesms.data import EventHistory
from bayesms.data.stay_arrays import CENSORED, StayArrays, is_last, select
from bayesms.errors import ModelError, suggest
from bayesms.likelihood.crowding import placed
from bayesms.likelihood.resolution import (
    SHARE_ON_GRID,
    TOLERANCE,
    choose_resolution,
    continued,
    off_grid_by,
    place_within_days,
    with_times,
    written_unit,
)
from bayesms.numerics.arrays import Floats, Ints
from bayesms.process.options import ModelOptions, Rounding

# How far a step's end lies beyond the time that is written for it, in steps.
_TO_THE_END = {"up": 0.0, "down": 1.0, "nearest": 0.5}
_NEGLIGIBLE = 0.005  # of a state's person-time
_APART = 1e-9  # of the time: keeps a subject's stays in order


class AsWritten(Enum):
    """In place of a rounding: why no time is snapped to its grid or moved out of a crowd."""

    EXACT = "exact"  # the user said so
    FORMAT_1 = None


@dataclass(frozen=True)
class Recording:
    resolution: float | None = None
    rounding: Rounding | AsWritten = AsWritten.EXACT

    @classmethod
    def chosen(cls, options: ModelOptions, stays: StayArrays) -> Self:
        rounding = "up" if options.rounding is None else options.rounding
        resolution = choose_resolution(options.resolution, stays, rounding == "up")
        if not isinstance(rounding, str) or rounding not in _TO_THE_END:
            raise ModelError(f"rounding={rounding!r} is unknown. {suggest(rounding, _TO_THE_END)}")
        if rounding != "up" and resolution is None:
            raise ModelError(
                f'rounding="{rounding}" needs the step to which times were rounded, and they are '
                "taken as exact. Give it, as in resolution=1 for whole units."
            )
        return cls() if options.resolution is None else cls(resolution, rounding)

    @property
    def grid_shift(self) -> float:
        """The recording steps end this much before the multiples of `resolution`."""
        return self.resolution / 2 if self.resolution and self.rounding == "nearest" else 0.0

    def within_steps(self, stays: StayArrays) -> StayArrays:
        """The times that the likelihood takes."""
        if not isinstance(self.rounding, AsWritten):
            return placed(stays, self.resolution, self.grid_shift)
        return stays if self.resolution is None else place_within_days(stays, self.resolution)

    def to_record(self) -> dict[str, Any]:
        return vars(self) | {"rounding": getattr(self.rounding, "value", self.rounding)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        word = record["rounding"]
        return cls(record["resolution"], word if word in _TO_THE_END else AsWritten(word))


def at_step_ends(data: EventHistory, recording: Recording) -> EventHistory:
    """The same history if that is how its times were written already."""
    step, rounding = recording.resolution, recording.rounding
    if step is None or isinstance(rounding, AsWritten) or not (data.arrays.target >= 0).any():
        return data
    stays = _snapped(data.arrays, step)
    entries, exits = stays.entry, _last_seen(stays, step, recording.grid_shift)
    if rounding != "up":
        entries, exits = _moved(stays, exits, step, rounding)
    rows = _with_last_steps(stays, data, step)
    if stays is data.arrays and exits is stays.exit and len(rows) == len(stays):
        return data
    table, stays = data.stays, select(_in_order(stays, entries, exits), rows)
    again = np.append(False, np.diff(rows) == 0)
    rest: dict[str, Any] = {"source": stays.target, "target": CENSORED}
    rest |= {"entry": stays.exit, "began": stays.exit}
    rest = {name: np.where(again, value, getattr(stays, name)) for name, value in rest.items()}
    stays = replace(stays, exit=stays.exit * (1 + _APART * again), **rest)
    ids = table["id"].to_numpy()[is_last(data.arrays.subject)]
    covariates = table[list(data.covariates)].iloc[rows]
    return EventHistory._from_arrays(
        stays, covariates, data.states, data.edges, ids, data.unit, data.notes
    )


def _with_last_steps(stays: StayArrays, data: EventHistory, step: float) -> Ints:
    """The rows, with those twice that need a censored stay for the rest of their step.

    One who enters a state in the last step of follow-up has a stay of no length there, which
    nobody writes down. Those who also leave in that step do count, so its hazards would be high.
    """
    length = np.bincount(stays.source, stays.exit - stays.entry, len(data.states))
    last = np.flatnonzero(is_last(stays.subject) & (stays.target >= 0))
    followed_until = np.zeros(len(length))
    np.maximum.at(followed_until, stays.source, stays.exit)
    last = last[stays.exit[last] <= followed_until[stays.target[last]]]
    lost = np.bincount(stays.target[last], minlength=len(length)) * step / 2
    last = last[(lost > _NEGLIGIBLE * length)[stays.target[last]]]
    if len(last) and data.covariates:
        # A covariate that exists only in the later state is not known for them.
        table = data.stays[list(data.covariates)]
        later = table[np.isin(stays.source, stays.target[last])].notna().all()
        last = last[table.loc[:, later].iloc[last].notna().all(axis=1).to_numpy()]
    return np.sort(np.append(np.arange(len(stays)), last))


def _snapped(stays: StayArrays, step: float) -> StayArrays:
    """Months that were written as 0.08, 0.17 and 0.25 years lie on their grid again."""
    events = stays.exit[stays.target >= 0]
    if np.mean(off_grid_by(events, step) < TOLERANCE) >= SHARE_ON_GRID:
        return stays
    reach = written_unit(events) / step / 2 + 1e-9
    if not TOLERANCE < reach < 0.25 or np.mean(off_grid_by(events, step) <= reach) < 0.8:
        return stays
    entry, leave, began = (
        np.where(off_grid_by(times, step) <= reach, np.round(times / step) * step, times)
        for times in (stays.entry, stays.exit, stays.began)
    )
    return StayArrays(stays.subject, stays.source, stays.target, entry, leave, began)


def _last_seen(stays: StayArrays, step: float, shift: float) -> Floats:
    """If events are only ever found on the grid, follow-up beyond its last point found nothing."""
    moves, off_grid = stays.target >= 0, off_grid_by(stays.exit, step) >= TOLERANCE
    goes_on = continued(stays)
    between = off_grid & ~moves & ~goes_on
    if not between.any() or np.mean(off_grid[moves & ~goes_on | moves & ~off_grid]) > 0.5:
        return stays.exit
    return np.where(between, np.floor((stays.exit + shift) / step) * step - shift, stays.exit)


def _moved(stays: StayArrays, exits: Floats, step: float, rounding: str) -> tuple[Floats, Floats]:
    """Transitions go to the end of their step, and other rounded times to its middle."""
    moves, written = stays.target >= 0, stays.exit / step
    # The reader puts the transitions of one day in order by moving them less than half a step.
    nearest = np.ceil(written - 0.5 - TOLERANCE)
    is_near = continued(stays) | (rounding == "nearest")
    number = np.where(is_near, nearest, np.floor(written + TOLERANCE))
    to_middle = (_TO_THE_END[rounding] - 0.5) * step
    # Censorings with no transition as late are a closing date, which was not rounded.
    rounded = (off_grid_by(stays.exit, step) < TOLERANCE) & (number <= number[moves].max())
    exits = np.where(moves, (number + _TO_THE_END[rounding]) * step, exits + to_middle * rounded)
    is_late = (stays.entry > 0) & (off_grid_by(stays.entry, step) < TOLERANCE)
    return stays.entry + to_middle * is_late, exits


def _in_order(stays: StayArrays, entries: Floats, exits: Floats) -> StayArrays:
    """Part the times that have met: transitions give way backward, and other exits forward."""
    exits, before_move = exits.copy(), continued(stays) & np.roll(stays.target >= 0, -1)
    while (met := before_move & (exits >= np.roll(exits, -1))).any():
        exits[met] = np.roll(exits, -1)[met] * (1 - _APART)
    later = np.append(False, ~is_last(stays.subject)[:-1])
    while True:
        entries = np.where(later, np.maximum(entries, np.roll(exits, 1)), entries)
        moved = with_times(stays, exits, entries)
        if not (empty := moved.exit <= moved.entry).any():
            return moved
        exits = np.where(empty, moved.entry + _APART * stays.exit.max(), exits)
