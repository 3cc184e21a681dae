"""Columns that say whether an event happened."""

import numpy as np
import pandas as pd

from bayesms.data.labels import label
from bayesms.data.options import as_list
from bayesms.data.reading import Reading
from bayesms.data.wording import quoted
from bayesms.numerics.arrays import Flags

_YES, _NO = ("1", "true", "yes", "y"), ("0", "false", "no", "n")


def read_happened(
    reading: Reading, column: str, codes: object = None, needed: Flags | bool = True
) -> Flags:
    """Whether each row's status is 1 or, if they are given, one of the `codes`.

    A cell may be empty only where it is not `needed`.
    """
    cells, found = pd.factorize(reading.table.frame[column])
    texts = pd.Series([label(value) for value in found] + [""], dtype=object)
    if codes is None:
        yes = texts.str.lower().isin(_YES).to_numpy()
        valid = yes | texts.str.lower().isin(_NO).to_numpy()
    else:
        wanted = [label(code) for code in as_list(codes)]
        labels = reading.table.value_labels.get(column, {})
        named = pd.Series([label(labels.get(value)) for value in found] + [""], dtype=object)
        yes, valid = (texts.isin(wanted) | named.isin(wanted)).to_numpy(), (texts != "").to_numpy()
        if not yes.any():
            reading.findings.notes.append(f"No row has {quoted(codes)} in {quoted(column)}.")
    reading.findings.refuse_cells(
        column,
        ~valid[cells] & ((cells >= 0) | np.asarray(needed)),
        "{n} cell[|s] of {column} [does|do] not say whether the event happened",
        "A status is 1 if it did, and 0 if it did not.",
    )
    return yes[cells]
