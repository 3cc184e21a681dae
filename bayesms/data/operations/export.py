"""Tables for other programs."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.cohort import Cohort
from bayesms.data.files import as_frame
from bayesms.data.stay_arrays import ranges
from bayesms.data.writing import replacing
from bayesms.errors import DataError, listing, warn

__all__ = ["write_table"]

# Apostrophes that are there already count too, so that reading can undo exactly what was added.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV that is safe to open in a spreadsheet.

    Text that begins with ``=``, ``+``, ``-`` or ``@`` gets an apostrophe in front, in the
    header too, so that it is not taken for a formula; the readers of bayesms remove it again.
    Numbers keep their sign and all their digits. An earlier file is replaced only once the new
    one is complete.

    Parameters
    ----------
    frame
        The table. Named levels of its index become the first columns; others are left out.
    path
        The file to write, in UTF-8.
    """
    frame = as_frame(frame)
    if named := [name for name in frame.index.names if name is not None]:
        frame = frame.reset_index(named, allow_duplicates=True)
    names = [" ".join(map(str, c)).strip() if isinstance(c, tuple) else str(c) for c in frame]
    safe = frame.set_axis(range(len(names)), axis=1)
    for k in (k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "biufcmM"):
        safe[k] = pd.Series([*map(_escape, safe[k].astype(object))], safe.index, dtype=object)
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        # With this line end, a cell that holds either half of it is put in quotes.
        safe.to_csv(stream, index=False, header=[*map(_escape, names)], lineterminator="\r\n")


def _escape(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def mstate_table(cohort: Cohort, numbered: bool) -> pd.DataFrame:
    """One row for each stay and each transition out of its state."""
    stays, arrays = cohort.stays(), cohort.arrays
    left, reached = np.array(cohort.edges).T
    ways_out = np.bincount(left, minlength=len(cohort.states))
    if stranded := int((ways_out[arrays.source] == 0).sum()):
        warn(f"The long form has no rows for stays in an absorbing state ({stranded:,} here).")
    rows = np.repeat(np.arange(len(arrays)), ways_out[arrays.source])
    edge = ranges(np.searchsorted(left, arrays.source), ways_out[arrays.source])
    labels = np.arange(1, len(cohort.states) + 1) if numbered else np.array(cohort.states, object)
    own = {
        "id": cohort.ids[arrays.subject[rows]],
        "from": labels[left[edge]],
        "to": labels[reached[edge]],
        "trans": edge + 1,
        "Tstart": arrays.entry[rows],
        "Tstop": arrays.exit[rows],
        "time": (arrays.exit - arrays.entry)[rows],
        "status": (arrays.target[rows] == reached[edge]).astype(np.int64),
    }
    if shared := [name for name in cohort.covariates if name in own]:
        raise DataError(f"The long form has its own {listing(shared)}. Rename the covariates.")
    covariates = stays[list(cohort.covariates)].take(rows).reset_index(drop=True)
    return pd.concat([pd.DataFrame(own), covariates], axis=1)
