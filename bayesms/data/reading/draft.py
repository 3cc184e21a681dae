"""Stays as a layout made them out, before they are checked."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from bayesms.data.stay_arrays import CENSORED, follows, is_first
from bayesms.numerics.arrays import Flags, Floats, Ints


@dataclass(eq=False)
class Draft:
    """One value per stay. `row` is the row of the table that holds its covariates."""

    row: Ints
    subject: Ints
    source: Ints
    target: Ints
    entry: Floats
    exit: Floats

    @classmethod
    def joined(cls, *parts: "Draft") -> "Draft":
        """The stays of several drafts, end to end."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, chosen: Ints | Flags) -> "Draft":
        """A copy of some of the stays."""
        return Draft(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __len__(self) -> int:
        return len(self.row)

    @property
    def reached(self) -> Ints:
        """The state that the subject is in when each stay ends."""
        return np.where(self.target == CENSORED, self.source, self.target)

    @property
    def follows(self) -> Flags:
        """Marks the stays that begin just as the subject's previous one ends."""
        return follows(self.subject, self.entry, self.exit)

    def in_order(self) -> "Draft":
        """Sorted by subject and time, with stays of no length in the order of their states."""
        # Stays that do not overlap sort by their middles as they would by entry and then exit.
        order = time_order(self.subject, self.entry / 2 + self.exit / 2)
        draft = self[order] if (np.diff(order) < 0).any() else self
        return chain_ties(draft, np.where(draft.entry == draft.exit, draft.exit, np.nan))


def time_order(subject: Ints, time: Floats) -> Ints:
    """The order by subject and then time. Tied rows keep their order."""
    step = np.diff(subject)
    if ((step > 0) | ((step == 0) & (np.diff(time) >= 0))).all():
        return np.arange(len(subject))
    # Two sorts of one key take a third of the time of `np.lexsort`.
    rank = np.unique(time, return_inverse=True)[1]
    return np.argsort(subject * len(time) + rank, kind="stable")


def tied_runs(subject: Ints, time: Floats) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of two or more sorted rows of one subject and time."""
    repeats = ~is_first(subject) & (time == np.roll(time, 1))
    change = np.diff(repeats.astype(np.int8), append=0)
    starts, stops = np.flatnonzero(change == 1), np.flatnonzero(change == -1) + 1
    return zip(starts.tolist(), stops.tolist(), strict=True)


def chain_ties(draft: Draft, time: Floats) -> Draft:
    """The stays in an order in which moves at one time lead on from each other."""
    runs = list(tied_runs(draft.subject, time))
    if not runs:
        return draft
    order, reached, first = np.arange(len(draft)), draft.reached, is_first(draft.subject)
    for start, stop in runs:
        moves = {k: (int(draft.source[k]), int(reached[k])) for k in range(start, stop)}
        hints = [] if first[start] else [int(reached[order[start - 1]])]
        if stop < len(draft) and not first[stop]:
            hints.append(int(draft.source[stop]))
        order[start:stop] = _trail(moves, hints)
    return draft[order]


def _trail(moves: dict[int, tuple[int, int]], hints: list[int]) -> list[int]:
    """Hierholzer's walk along every move once. If there is none, the checks will say why."""
    surplus = Counter(a for a, _ in moves.values())
    surplus.subtract(b for _, b in moves.values())
    leaving = defaultdict(list)
    # Moves are popped from the end: in the table's order, and censoring last.
    for k in sorted(moves, key=lambda k: (moves[k][0] != moves[k][1], -k)):
        leaving[moves[k][0]].append(k)
    starts = [state for state, excess in surplus.items() if excess > 0]
    start = next(s for s in (*starts, *hints, moves[min(moves)][0]) if s in leaving)
    path, trail = [(start, -1)], []
    while path:
        if unused := leaving[path[-1][0]]:
            move = unused.pop()
            path.append((moves[move][1], move))
        else:
            trail.append(path.pop()[1])
    return trail[-2::-1] if len(trail) > len(moves) else list(moves)
