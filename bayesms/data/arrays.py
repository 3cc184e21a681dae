"""The stays of a history as plain arrays, for the estimators."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

CENSORED = -1


@dataclass(frozen=True, eq=False)
class StayArrays:
    """Read-only arrays with one value per stay, sorted by subject and then by entry.

    Attributes
    ----------
    subject
        The subject's number, from 0 upward.
    source, target
        Positions in ``EventHistory.states``. The target of a censored stay is -1.
    entry, exit
        The subject is at risk on ``(entry, exit]``.
    began
        When the subject entered the state, which for a stay cut in two, or under way at entry,
        is before ``entry``. NaN where that is not known.
    """

    subject: Ints
    source: Ints
    target: Ints
    entry: Floats
    exit: Floats
    began: Floats

    def __post_init__(self) -> None:
        for field in fields(self):
            dtype = np.int64 if field.type is Ints else np.float64
            # A view, so that the caller's own array stays writable.
            values = np.ascontiguousarray(getattr(self, field.name), dtype=dtype).view()
            values.flags.writeable = False
            object.__setattr__(self, field.name, values)

    def __len__(self) -> int:
        return len(self.subject)


def select(arrays: StayArrays, rows: Ints | Flags, **changed: Ints | Floats) -> StayArrays:
    """Some of the stays, with the fields in `changed` replaced."""
    kept = {f.name: getattr(arrays, f.name)[rows] for f in fields(arrays) if f.name not in changed}
    return replace(arrays, **kept, **changed)


def is_first(subject: Ints) -> Flags:
    """Marks the first row of each run of equal subjects."""
    first = np.ones(len(subject), dtype=bool)
    first[1:] = subject[1:] != subject[:-1]
    return first


def is_last(subject: Ints) -> Flags:
    """Marks the last row of each run of equal subjects."""
    return np.roll(is_first(subject), -1)


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """``start, start + 1, ...`` for each start and length, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def state_beginnings(
    subject: Ints, source: Ints, target: Ints, entry: Floats, exit: Floats
) -> Floats:
    """When the state of each stay was entered, as far as the stays themselves show it."""
    first = is_first(subject)
    follows = ~first & (entry == np.roll(exit, 1))
    moved = np.roll(target, 1) != CENSORED
    began = np.where((follows & moved) | (first & (entry == 0)), entry, np.nan)
    continues = follows & ~moved & (source == np.roll(source, 1))
    return began[np.maximum.accumulate(np.where(continues, 0, np.arange(len(subject))))]
