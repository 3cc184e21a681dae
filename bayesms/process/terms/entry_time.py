"""The time of entering the state, as a covariate."""

from collections.abc import Iterator
from typing import Self

import pandas as pd

from bayesms.data import EventHistory
from bayesms.numerics.arrays import Floats
from bayesms.process.options import ModelOptions, named_transitions
from bayesms.process.terms.term import Term


class EntryTime(Term):
    form = label = "entry_time"
    is_markov = False

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        named = options.entry_time
        if named is not None and k in named_transitions(named, data.transitions, "entry_time"):
            yield cls()

    def values(self, frame: pd.DataFrame, began: Floats | None) -> Floats | None:
        return began
