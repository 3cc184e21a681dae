"""An effect of each centre or subject."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.formulas.design import level_codes, level_label
from bayesms.errors import ModelError, counted
from bayesms.numerics.arrays import Ints
from bayesms.process.options import ModelOptions
from bayesms.process.terms.term import Term


@dataclass(frozen=True)
class Grouping(Term):
    """A slot for each level of a column."""

    column: str
    levels: tuple[str, ...]

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def level_labels(self) -> tuple[str, ...]:
        return self.levels

    def level_numbers(self, frame: pd.DataFrame) -> Ints:
        return level_codes(self.column, frame[self.column], self.levels)


class RandomIntercept(Grouping):
    form = "random_intercept"

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        for column, users in options.random_effect_sets(data.transitions):
            if k in users:
                yield cls(column, group_levels(data, column))


def group_levels(data: EventHistory, column: str) -> tuple[str, ...]:
    values = data.stays.get(column, pd.Series([]))  # an unknown one is refused later
    if missing := int(values.isna().sum()):
        raise ModelError(
            f'The random effect\'s column "{column}" is missing in '
            f"{counted(missing, 'stay')}. Fill it in, or drop those subjects."
        )
    return tuple(dict.fromkeys(map(level_label, pd.factorize(values, sort=True)[1])))
