"""The rules that a history must keep. Each check states one, and names those who break it."""

from typing import Any

import numpy as np

from bayesms.data import graph
from bayesms.data.reading.draft import Draft
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import CENSORED, is_first
from bayesms.data.wording import number, quoted
from bayesms.errors import listing
from bayesms.numerics.arrays import Flags

_DEATH = ("dead", "death", "died", "deceased")


def validate(reading: Reading, draft: Draft, edges: set[graph.Edge]) -> None:
    """Record every problem of sorted stays, whose graph has these `edges`."""
    checks = _Checks(reading, draft, edges)
    checks.lengths()
    checks.moves()
    checks.sequence()


class _Checks:
    def __init__(self, reading: Reading, draft: Draft, edges: set[graph.Edge]) -> None:
        self.reading, self.draft, self.edges = reading, draft, edges
        self.names = reading.names.names
        self.allowed = graph.adjacency(edges, len(self.names))
        self.absorbing = self.allowed.sum(axis=1) == 0
        self.reversed = draft.exit < draft.entry

    def lengths(self) -> None:
        draft, columns = self.draft, self.reading.columns
        named = [quoted(columns[k]) for k in ("entry", "time", "exit") if k in columns]
        scale = " and ".join(named) if len(named) > 1 else "all times"
        self._refuse(
            self.reversed,
            "{n} stay[|s] end[s|] before [it begins|they begin]",
            "Check that {scale} are on the same time scale.",
            scale=scale,
        )
        if self.reading.same_time == "refuse":
            self._refuse(
                (draft.exit == draft.entry) & (draft.target != CENSORED),
                "{n} event[|s] [comes|come] at the time of entry or of the previous transition, "
                "so that the stay has no length",
                'Pass same_time="order" to place such events in order within the day and keep '
                'them all, or same_time="drop" to drop them.',
            )

    def moves(self) -> None:
        draft = self.draft
        stuck = (draft.source == draft.target) & (not self.reading.names.recurrent)
        self._refuse(
            stuck,
            "{n} stay[|s] end[s|] in the state that [it was|they were] in",
            "If that code marks censoring, list it in censored=. For an event that recurs, pass "
            "recurrent=True. For states seen only at visits, use VisitHistory.",
        )
        moved = (draft.target != CENSORED) & ~stuck
        if self.reading.names.edges is not None:
            undeclared = moved & ~self.allowed[draft.source, draft.reached]
            undeclared &= ~self.absorbing[draft.source]
            found = set(zip(draft.source[undeclared], draft.target[undeclared], strict=True))
            self._refuse(
                undeclared,
                "{n} event[|s] [is|are] not among the declared transitions",
                "Correct [it|them], or add {found} to transitions=.",
                found=listing(graph.transition_names(self.names, sorted(found))),
            )

    def sequence(self) -> None:
        draft = self.draft
        sound = ~np.isin(draft.subject, draft.subject[self.reversed])
        later = ~is_first(draft.subject) & sound
        overlaps = later & (draft.entry < np.roll(draft.exit, 1))
        repeated = later.copy()
        for values in (draft.source, draft.target, draft.entry, draft.exit):
            repeated &= values == np.roll(values, 1)
        repeated &= overlaps | ((draft.target != CENSORED) & (not self.reading.may_recur_at_once))
        self._refuse(repeated, "{n} stay[|s] [is a duplicate|are duplicates]", "Remove [it|them].")
        self._refuse(
            overlaps & ~repeated,
            "{n} stay[|s] begin[s|] before the subject's previous stay has ended",
            "A subject is in one state at a time: correct the times, or check that the ids are "
            "unique to a subject.",
            with_previous=True,
        )
        self._states_connect(later & ~overlaps & ~repeated)

    def _states_connect(self, later: Flags) -> None:
        draft, declared = self.draft, self.reading.names.edges is not None
        before = np.roll(draft.reached, 1)
        elsewhere = later & (draft.source != before)
        final = self.absorbing if declared else np.isin([*map(str.casefold, self.names)], _DEATH)
        absorbed = elsewhere & self.absorbing[before]
        absorbed &= (np.roll(draft.target, 1) != CENSORED) | ~draft.follows
        holds_something = (draft.entry < draft.exit) | (draft.target != CENSORED)
        self._refuse(
            absorbed | (final[draft.source] & holds_something),
            "{n} stay[|s] [comes|come] after absorption",
            "A history ends in a state that has no way out. Correct the states, remove what "
            "follows, or declare the way out in transitions=.",
            with_previous=True,
        )
        self._refuse(
            elsewhere & draft.follows & ~absorbed,
            "{n} stay[|s] [is|are] not in the state in which the previous stay ended",
            "Correct the states, or add the missing transition.",
            with_previous=True,
        )
        if declared:
            possible = graph.reachable(self.edges, len(self.names))[before, draft.source]
            self._refuse(
                elsewhere & ~draft.follows & ~absorbed & ~possible,
                "{n} stay[|s] after a gap [is|are] in a state that cannot have been reached",
                "Correct the states, or add to transitions=.",
                with_previous=True,
            )

    def _refuse(
        self, bad: Flags, what: str, remedy: str, with_previous: bool = False, **values: Any
    ) -> None:
        stays, draft = np.flatnonzero(bad), self.draft

        def detail(k: int) -> str:
            stay = stays[k]
            if not with_previous or stay == 0 or draft.subject[stay - 1] != draft.subject[stay]:
                return self._describe(stay)
            place = self.reading.table.place(int(draft.row[stay - 1]))
            return f"{self._describe(stay)}; before it, at {place}: {self._describe(stay - 1)}"

        self.reading.findings.refuse(draft.row[stays], what, remedy, detail, **values)

    def _describe(self, stay: int) -> str:
        draft = self.draft
        target = draft.target[stay]
        end = "censored" if target == CENSORED else f"to {quoted(self.names[target])}"
        times = f"entry {number(draft.entry[stay])}, exit {number(draft.exit[stay])}"
        return f"{times}, from {quoted(self.names[draft.source[stay]])}, {end}"
