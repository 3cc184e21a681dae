"""The one result type of all checks."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from html import escape

import pandas as pd

from bayesms.data.wording import visible

LEVEL = 0.05  # the chance that a test fails a correct model, over all its comparisons
PANEL = ["quantity", "where", "group"]
CURVE_COLUMNS = [*PANEL, "time", "observed", "expected", "lower", "upper"]
_VERDICTS = {True: "passed", False: "FAILED", None: "does not apply"}


def _no_curves() -> pd.DataFrame:
    return pd.DataFrame(columns=CURVE_COLUMNS)


@dataclass(frozen=True, eq=False, repr=False)
class CheckResult:
    """What one check found.

    Attributes
    ----------
    name : str
        Such as "markov".
    passed : bool or None
        None if the check does not apply, which does not count as passing.
    message : str
        What was found, where, how large it is, and what to try.
    table : pandas.DataFrame
        A row for each thing that was examined. ``flagged`` marks those that fail the check.
    curves : pandas.DataFrame
        The numbers to plot, if any: a panel for each ``quantity``, ``where`` and ``group``, with
        ``observed`` and ``expected`` over ``time``, and a band from ``lower`` to ``upper``.
    matters : bool or None
        Whether what was found is large enough to change a reported result. A check can fail for a
        fault that is real but small. None if the check does not apply, or cannot tell.
    """

    name: str
    passed: bool | None
    message: str
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    curves: pd.DataFrame = field(default_factory=_no_curves)
    matters: bool | None = None

    def __repr__(self) -> str:
        return visible(f"{self.name}: {_VERDICTS[self.passed]}. {self.message}")

    def _repr_html_(self) -> str:
        heading = f"<b>{escape(self.name)}: {_VERDICTS[self.passed]}.</b> {escape(self.message)}"
        table = self.table.to_html(max_rows=30, float_format="{:.3g}".format, border=0)
        return f"<div><p>{heading}</p>{'' if self.table.empty else table}</div>"


def sentences(*parts: str) -> str:
    return " ".join(part for part in parts if part)


def first_few(findings: Iterable[str], most: int = 3) -> str:
    """The first findings, and how many more the table has."""
    found = list(findings)
    more = f"The table has {len(found) - most:,} more." if len(found) > most else ""
    return sentences(*found[:most], more)


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
