"""A time and a status for each subject and kind of event, however the table lays them out."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints

ANY_STATE = -1
_MOST_EVENTS_TO_SEARCH = 20
_SLIPS = 0.1


@dataclass(frozen=True)
class EventCells:
    """The events as columns: `source` and `target` are (event,), the others (row, event).

    Where an event did not happen, `time` is when the watch for it ended, or NaN.
    """

    source: Ints
    target: Ints
    time: Floats
    happened: Flags

    def column(self, state: int) -> int:
        """The position of the event that leads into a state."""
        return int(np.argmax(self.target == state))

    def completion(self, events: list[int]) -> tuple[Flags, Floats]:
        """By row, whether these events have all happened, and the time of the last."""
        return np.asarray(self.happened[:, events].all(axis=1)), self.time[:, events].max(axis=1)

    def apparent_combinations(self) -> Iterator[tuple[int, int, int]]:
        """Each state that is entered just when the later of two others is, with those two.

        A few rows may disagree, so that a slip in the table does not hide what it means.
        """
        events = range(len(self.target))
        if self.source[0] != ANY_STATE or not 2 < len(events) <= _MOST_EVENTS_TO_SEARCH:
            return
        for whole in events:
            entered = self.happened[:, whole]
            slips = _SLIPS * entered.sum()
            lacking = (~self.happened[entered]).sum(axis=0)
            usual = [k for k in events if k != whole and lacking[k] <= slips]
            for a, b in combinations(usual if entered.any() else [], 2):
                both, time = self.completion([a, b])
                fits = both & entered & (time == self.time[:, whole])
                order = np.sign(self.time[fits, a] - self.time[fits, b])
                if ((both | entered) & ~fits).sum() <= slips and order.min() < 0 < order.max():
                    yield int(self.target[whole]), int(self.target[a]), int(self.target[b])
