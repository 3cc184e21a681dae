"""What a report is made of. All text is plain: the template escapes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from bayesms.report.figures.chart import Chart

SHORT_CELL = 36  # characters: an estimate with its interval, which stays on one line
_PHONE = 50  # characters in a row


@dataclass(frozen=True)
class Text:
    text: str
    kind: Literal["paragraph", "heading", "note", "code", "manuscript"] = "paragraph"


@dataclass(frozen=True)
class Items:
    """A list, which a title turns into an alert, or into a note that is folded away."""

    items: Sequence[str]
    title: str = ""
    kind: Literal["failure", "caveat", "sound", "folded"] = "failure"


@dataclass(frozen=True)
class Table:
    """The first `labels` columns name a row, and the others hold its values."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    folded: bool = False

    @property
    def is_wide(self) -> bool:
        """Whether its columns would not fit a phone, without a break in a word or an interval."""
        columns = zip(self.header, *self.rows, strict=True)
        return sum(1 + max(map(_longest_part, cells)) for cells in columns) > _PHONE


def _longest_part(cell: str) -> int:
    estimate, bracket, rest = cell.partition(" (")
    parts = [*estimate.split(), bracket[1:] + rest] if len(cell) <= SHORT_CELL else cell.split()
    return max(map(len, parts), default=0)


@dataclass(frozen=True)
class Figure:
    """`name` is that of its file. Two figures `in_pair` stand side by side."""

    caption: str
    chart: Chart
    name: str = "figure"
    in_pair: bool = False


Block = Text | Items | Table | Figure


def limited_table(table: Table, most: int) -> Table:
    """The first rows, with a caption that says so."""
    if len(table.rows) <= most:
        return table
    caption = f"{table.caption} These are the first {most} of {len(table.rows):,} rows."
    return replace(table, caption=caption, rows=table.rows[:most])


def limited_figure(caption: str, chart: Chart, most: int, function: str, name: str = "") -> Figure:
    """The first panels. The file is named after the function of `plots` that draws them all."""
    if len(chart.panels) > most:
        caption += f" These are {most} of its {len(chart.panels):,} panels."
    return Figure(caption, Chart(chart.panels[:most], chart.keys), name or function)
