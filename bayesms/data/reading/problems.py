"""Everything that is wrong with a table, gathered so that the user sees it at once."""

from collections.abc import Callable, Sequence
from typing import SupportsInt

import numpy as np
import pandas as pd

from bayesms.data.files import Table
from bayesms.data.wording import if_any, say, visible
from bayesms.errors import DataError, listing, warn
from bayesms.numerics.arrays import Flags, Ints


class HistoryError(DataError):
    """A table was read, but has `problems`. `counts` covers the stays that could be made out."""

    def __init__(self, problems: Sequence[str], counts: pd.DataFrame | None = None) -> None:
        super().__init__(problems, counts)
        self.problems, self.counts = tuple(problems), counts

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        lines = (f"{k}. {problem}" for k, problem in enumerate(self.problems, 1))
        return "\n".join([f"The data have {len(self.problems)} problems.", *lines])


class Findings:
    """The problems and the notes of one table. `subject` is -1 for a row without an id."""

    def __init__(self, table: Table, subject: Ints, ids: np.ndarray) -> None:
        self.table, self.subject, self.ids = table, subject, ids
        self.problems: list[str] = []
        self.notes = list(table.notes)
        self.doubts: list[str] = []
        # The extra place is that of subject -1.
        self._unreadable = np.append(np.zeros(len(ids), dtype=bool), True)

    def refuse(
        self,
        rows: Ints,
        what: str,
        remedy: str,
        detail: Callable[[int], str] | None = None,
        aside: bool = False,
        **values: object,
    ) -> None:
        """Record a problem in these rows of the table, if there are any.

        `what` and `remedy` are templates for `say`. `detail` describes one of the rows, given
        its position in `rows`. Subjects that are set `aside` are left out of later checks, which
        would only echo.
        """
        if len(rows):
            sentences = (say(len(rows), text, **values) for text in (what, remedy))
            self.problems.append(f" {self.where(rows, detail)}. ".join(sentences))
            self._unreadable[self.subject[rows]] |= aside

    def refuse_duplicates(self, rows: Ints) -> None:
        self.refuse(rows, "{n} row[|s] [is a duplicate|are duplicates]", "Remove [it|them].")

    def refuse_untimed(self, column: str, untimed: Flags) -> None:
        what = "{n} event[|s] happened but [has|have] no time in {column}"
        remedy = "Fill in the time, or correct the status."
        self.refuse_cells(column, untimed & self.readable, what, remedy)

    def where(self, rows: Ints, detail: Callable[[int], str] | None = None) -> str:
        """The ids of some rows and the place of the first, in brackets."""
        first = int(np.argmin(rows))
        place = ("first at " if len(rows) > 1 else "") + self.table.place(int(rows[first]))
        place += f": {detail(first)}" if detail else ""
        return f"({'; '.join(filter(None, [self._whose(rows), place]))})"

    def refuse_cells(
        self, column: str, bad: Flags, what: str, remedy: str, **values: object
    ) -> None:
        """Record bad cells, and set their subjects aside."""
        rows, cells = np.flatnonzero(bad), self.table.frame[column]

        def detail(k: int) -> str:
            cell = cells.iloc[rows[k]]
            return "missing" if pd.isna(cell) else f'"{visible(cell)[:60]}"'

        self.refuse(rows, what, remedy, detail, True, column=f'"{visible(column)}"', **values)

    def note(self, rows: Ints, what: str, **values: object) -> None:
        """Count an adjustment to these rows, if there are any."""
        if len(rows):
            self.notes.append(f"{say(len(rows), what, **values)} ({self._whose(rows)}).")

    def count(self, number: SupportsInt, template: str, **values: object) -> None:
        """Note a number of things, if there are any."""
        self.notes += if_any(number, template, **values)

    def doubt(self, text: str) -> None:
        """Record a note that is also a warning, if the table is accepted."""
        self.notes.append(text)
        self.doubts.append(text)

    def warn_of_doubts(self) -> None:
        """Issue the warnings, once the table has been accepted."""
        for text in self.doubts:
            warn(text)

    @property
    def readable(self) -> Flags:
        """Which rows belong to subjects that have not been set aside."""
        return ~self._unreadable[self.subject]

    def stop_if_any(self) -> None:
        """Raise the problems found so far."""
        if self.problems:
            raise HistoryError(self.problems)

    def _whose(self, rows: Ints) -> str:
        subjects = np.unique(self.subject[rows])
        ids = self.ids[subjects[subjects >= 0]]
        shown = visible(listing(ids, quote=False))
        return f"{'id' if len(ids) == 1 else 'ids'} {shown}" if len(ids) else ""
