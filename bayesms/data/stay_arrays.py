"""The stays of a history as plain arrays, for the estimators."""

from dataclasses import dataclass, fields
from typing import ClassVar, TypeVar

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.risk_sets import AtRisk

CENSORED = -1


@dataclass(frozen=True, eq=False)
class StayArrays(AtRisk):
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

    noun: ClassVar[str] = "stay"

    subject: Ints
    source: Ints
    target: Ints
    entry: Floats
    exit: Floats
    began: Floats

    def __post_init__(self) -> None:
        for field in fields(self):
            dtype: type = np.int64 if field.type is Ints else bool if field.type is Flags else float
            # A view, so that the caller's own array stays writable.
            values: np.ndarray = np.ascontiguousarray(getattr(self, field.name), dtype=dtype).view()
            values.flags.writeable = False
            object.__setattr__(self, field.name, values)

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, ...]]:
        # Through __init__, so that a copy in another process is read-only too.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __len__(self) -> int:
        return len(self.subject)


Arrays = TypeVar("Arrays", bound=StayArrays)


def select(arrays: Arrays, rows: Ints | Flags | slice, **changed: np.ndarray) -> Arrays:
    """Some of the stays, with the fields in `changed` replaced."""
    kept = {f.name: getattr(arrays, f.name)[rows] for f in fields(arrays) if f.name not in changed}
    return type(arrays)(**kept, **changed)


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


def follows(subject: Ints, entry: Floats, exit: Floats) -> Flags:
    """Marks the stays that begin just as the same subject's previous stay ends."""
    return ~is_first(subject) & (entry == np.roll(exit, 1))


def state_beginnings(
    subject: Ints,
    source: Ints,
    target: Ints,
    entry: Floats,
    exit: Floats,
    stated: Floats | None = None,
) -> Floats:
    """When the state of each stay was entered. `stated` serves where the stays do not show it."""
    began = np.where(is_first(subject) & (entry == 0), 0.0, np.nan)
    if stated is not None:
        began = np.where(np.isnan(stated), began, stated)
    joined, moved = follows(subject, entry, exit), np.roll(target, 1) != CENSORED
    began = np.where(joined & moved, entry, began)
    continues = joined & ~moved & (source == np.roll(source, 1))
    return began[np.maximum.accumulate(np.where(continues, 0, np.arange(len(subject))))]
