"""What the rules look at, and what they find."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesms.data.files.cells import spread
from bayesms.data.files.table import cell_text
from bayesms.data.reading.draft import Draft
from bayesms.data.reading.state_names import label
from bayesms.data.reading.table_reading import Reading, Status
from bayesms.data.times import dates
from bayesms.numerics.arrays import Floats

MOST_LEVELS = 1000
SENTINEL = re.compile(r"-?(9+(\.9+)?|9+[78]|888+|777+)|-(1|7+|8+|1000+)")


@dataclass(frozen=True)
class Doubt:
    """The `text` gives the evidence about a column, and the remedy if the doubt is right.

    Giving the `keyword` settles it, whatever its value. One that is `certain` is refused, and one
    that is `slight` is only noted.
    """

    column: str | None
    text: str
    keyword: str | None = None
    certain: bool = False
    slight: bool = False


class Case:
    """What the rules look at. A table of covariates has a `draft` without stays."""

    def __init__(self, reading: Reading, draft: Draft | None) -> None:
        self.reading, self.is_history = reading, draft is not None
        self.draft = Draft(*np.zeros((6, 0), dtype=np.int64)) if draft is None else draft
        self.table, self.frame, self.names = reading.table, reading.table.frame, reading.names
        # A table that is refused anyway gets no warning, so what may explain that is a problem.
        self.refused = bool(reading.findings.problems)
        self.trusted = reading.trusted
        self.covariates = list(reading.covariate_columns().values())
        self.times = {
            reading.columns[keyword]: values
            for keyword, values in reading.times.items()
            if keyword != "closing"
        }

    @cached_property
    def columns(self) -> dict[str, pd.Series]:
        """The table's columns, which are slow to take from a wide frame for each rule anew."""
        return {str(name): column for name, column in self.frame.items()}

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """The distinct cells of each covariate that is text or a factor."""
        texts = (name for name in self.covariates if self.columns[name].dtype.kind == "O")
        found = {name: self.frame[name].unique()[: MOST_LEVELS + 1] for name in texts}
        return {
            name: list(dict.fromkeys(cell_text(cell) for cell in cells if not pd.isna(cell)))
            for name, cells in found.items()
        }

    @cached_property
    def days(self) -> dict[str, Floats]:
        """The times that were read from dates, as days since 1970."""
        clock = self.reading.clock
        if clock.origins is None or clock.unit is None:
            return {}
        zero = spread(clock.origins, self.reading.subject) / dates.DAY
        scale = dates.unit_length(clock.unit) / dates.DAY
        days = {name: np.floor(zero + time * scale + 1e-6) for name, time in self.times.items()}
        return days | ({} if clock.origin_column is None else {clock.origin_column: np.floor(zero)})

    @cached_property
    def state_column(self) -> str | None:
        """The column whose codes are the states entered or censoring, if the layout has one."""
        if self.reading.statuses or self.reading.cells is not None:
            return None
        columns = self.reading.columns
        return next((columns[k] for k in ("status", "to_state", "state") if k in columns), None)

    @cached_property
    def statuses(self) -> list[Status]:
        """The columns in which 0 was assumed, and not stated, to be the lack of an event."""
        statuses = [status for status in self.reading.statuses if status.keyword]
        if self.state_column and self.names.censored == {"0"}:
            codes = {label(code) for code in self.frame[self.state_column].unique()} - {""}
            statuses.append(Status(self.state_column, sorted(codes - {"0"}), ["0"], "censored"))
        # Who recodes 0, or writes both codes anew, has thought about them. A mended slip is less.
        recoded = {
            self.table.find(name)
            for name, new in (self.reading.options.get("recode") or {}).items()
            if "0" in map(label, new) or {"0", "1"} <= set(map(label, new.values()))
        }
        return [status for status in statuses if status.column not in recoded]

    @cached_property
    def unoccupied(self) -> list[int]:
        """The states that are entered, but in which nobody is followed."""
        size = len(self.names.names)
        entered = np.bincount(self.draft.target + 1, minlength=size + 1)[1:] > 0
        return np.flatnonzero(entered & (np.bincount(self.draft.source, None, size) == 0)).tolist()

    def count(self, column: str, cell: str) -> int:
        """How many cells of a column read so."""
        counts = self.frame[column].value_counts()
        return int(sum(n for value, n in counts.items() if cell_text(value) == cell))
