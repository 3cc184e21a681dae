"""The ratio of a baseline to that of another transition, to which it is proportional."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import pandas as pd

from bayesms.data import EventHistory
from bayesms.numerics.arrays import Floats
from bayesms.process.options import ModelOptions
from bayesms.process.terms.term import Term


@dataclass(frozen=True)
class BaselineRatio(Term):
    form = "baseline_ratio"
    is_centred = False

    reference: str

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        if reference := options.references(data.transitions)[k]:
            yield cls(reference)

    @property
    def label(self) -> str:
        return f"vs {self.reference}"

    def values(self, frame: pd.DataFrame, began: Floats | None) -> float:
        return 1.0
