"""One addend of a log hazard: a column times a coefficient, or a slot for each level."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import pandas as pd

from bayesms.data import EventHistory
from bayesms.numerics.arrays import Floats, Ints
from bayesms.process.options import ModelOptions


@dataclass(frozen=True)
class Term:
    """A term with a `label` gives `values`, and one with `level_labels` gives `level_numbers`.

    Both serve the rows at risk and the profiles of a prediction alike.
    """

    form: ClassVar[str]  # its name in a saved fit
    is_markov: ClassVar[bool] = True
    is_centred: ClassVar[bool] = True

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        """The terms of this kind that the options give to the k-th transition."""
        raise NotImplementedError

    @property
    def reads(self) -> tuple[str, ...]:
        """Its covariates."""
        return ()

    @property
    def title(self) -> str:
        """What its levels are of."""
        return self.reads[0]

    @property
    def label(self) -> str | None:
        """Of its coefficient."""
        return None

    @property
    def level_labels(self) -> tuple[str, ...]:
        return ()

    def values(self, frame: pd.DataFrame, began: Floats | None) -> Floats | float | None:
        """For each row, given when its state was entered. None stands for the term's centre."""
        raise NotImplementedError

    def level_numbers(self, frame: pd.DataFrame) -> Ints:
        raise NotImplementedError
