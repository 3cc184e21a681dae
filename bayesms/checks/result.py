"""The one result type of all checks."""

from dataclasses import dataclass, field
from html import escape

import pandas as pd

from bayesms.data.wording import visible

LEVEL = 0.05  # the chance that a test fails a correct model, over all its comparisons
PANEL = ["quantity", "where", "group"]
Label = tuple[str, str, str]  # of a panel
CURVE_COLUMNS = [*PANEL, "time", "observed", "expected", "lower", "upper"]
VERDICTS = {True: "passed", False: "failed", None: "does not apply"}
_VERDICTS = VERDICTS | {False: "FAILED"}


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
        A row for each thing that was examined. ``flagged`` marks those that fail the check, and
        ``p`` is adjusted for all its comparisons. For a curve, the row is that of its worst
        ``time``, and ``first`` and ``last`` say when it is outside the band. Score tests give
        their ``events``, ``statistic`` and ``df``. "prior_sensitivity" gives the sensitivity to
        the ``prior`` and to the ``likelihood``, the ``estimate``, its value under a
        ``weaker_prior``, that ``shift`` in posterior sds, and the interval's ``widening``.
    curves : pandas.DataFrame
        The numbers to plot, if any: a panel for each ``quantity``, ``where`` and ``group``, with
        ``observed`` and ``expected`` over ``time``, and a band from ``lower`` to ``upper``.
        ``observed`` is Aalen-Johansen for the quantity "probability", Nelson-Aalen for
        "cumulative_hazard", and the landmark estimate less Aalen-Johansen for "landmark". For
        "duration", "entry_time" and "study_time" it is the log of events over expected events, and
        for "log_hazard_ratio" the effect in that period. For a calibration, ``time`` is the rank
        and ``observed`` the share of ranks below it, less the uniform share. The bands of
        "posterior_predictive" and "landmark" are simultaneous, and the others pointwise.
    matters : bool or None
        Whether what was found is large enough to change a reported result. A check can fail for a
        fault that is real but small. None if the check does not apply, or cannot tell.
    """

    name: str
    passed: bool | None
    message: str
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    curves: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=CURVE_COLUMNS))
    matters: bool | None = None

    def __repr__(self) -> str:
        return visible(f"{self.name}: {_VERDICTS[self.passed]}. {self.message}")

    def _repr_html_(self) -> str:
        heading = f"<b>{escape(self.name)}: {_VERDICTS[self.passed]}.</b> {escape(self.message)}"
        table = self.table.to_html(max_rows=30, float_format="{:.3g}".format, border=0)
        return f"<div><p>{heading}</p>{'' if self.table.empty else table}</div>"


def curve_panel(label: Label, *columns: object) -> pd.DataFrame:
    """One panel of `curves`, from its time, observed, expected, lower and upper."""
    return pd.DataFrame(dict(zip(CURVE_COLUMNS, (*label, *columns), strict=True))).dropna()
