"""The tables that a run writes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayesms import classical
from bayesms.checks.result import VERDICTS, CheckResult
from bayesms.checks.statistics.follow_up import possible_rows
from bayesms.data import EventHistory
from bayesms.data.formulas.design import level_label
from bayesms.evaluate.sensitivity_analysis import with_shifts
from bayesms.predict.posterior_summary import summarize

STATISTICS = ["mean", "median", "sd", "lower", "upper"]
_CLASSICAL = {
    "estimate": "aalen_johansen",
    "lower": "aalen_johansen_lower",
    "upper": "aalen_johansen_upper",
    "at_risk": "at_risk",
}


def summary(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    """`summarize`, with what the numbers mean in further columns, since a CSV has no attributes."""
    table = summarize(draws, prob)
    return table.assign(prob=prob, **{k: v for k, v in draws.attrs.items() if np.isscalar(v)})


def beside_aalen_johansen(draws: xr.DataArray, data: EventHistory, prob: float) -> pd.DataFrame:
    """P(start, t), the classical estimate, and the number at risk in `from_state`."""
    table = summary(draws, prob)
    estimate = classical.aalen_johansen(data, draws["time"].values, draws.attrs["start"], prob=prob)
    steps = estimate[list(_CLASSICAL)].to_dataframe(list(table.index.names))
    for k, (name, column) in enumerate(_CLASSICAL.items(), len(STATISTICS)):
        table.insert(k, column, steps[name])
    return possible_rows(table, data)


def verdicts(checks: Mapping[str, CheckResult]) -> pd.DataFrame:
    rows = [(name, VERDICTS[check.passed], check.message) for name, check in checks.items()]
    return pd.DataFrame(rows, columns=["check", "verdict", "message"]).set_index("check")


def side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The refits of each row of a result, next to each other."""
    parts = {name: table[STATISTICS].set_axis(_row_names(table)) for name, table in tables.items()}
    whole = with_shifts(parts, ["variation", "where"]).swaplevel()
    whole = whole.iloc[np.argsort(pd.factorize(whole.index.get_level_values(0))[0], kind="stable")]
    # What no draw of any fit changes, such as staying in an absorbing state, says nothing.
    return whole[(whole["sd"] != 0).groupby("where").transform("any")]


def _row_names(table: pd.DataFrame) -> list[str]:
    """Labels as one text, so that results with different dimensions fit in one table."""
    names = table.index.names
    return [
        ", ".join(f"{n} {level_label(v)}" for n, v in zip(names, row, strict=True) if n is not None)
        for row in table.index.to_frame().itertuples(index=False)
    ]
