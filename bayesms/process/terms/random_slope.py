"""How much the effect of a term differs in each centre."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from bayesms.data import EventHistory
from bayesms.process.options import ModelOptions
from bayesms.process.terms.random_intercept import Grouping, group_levels


@dataclass(frozen=True)
class RandomSlope(Grouping):
    """Each level's slot is multiplied by the centred column of a term of the formula."""

    form = "random_slope"

    term: str  # as it was typed, until the formula has been coded

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        for name, column in options.slope_names():
            yield cls(column, group_levels(data, column), name)

    @property
    def title(self) -> str:
        return f"{self.term} | {self.column}"
