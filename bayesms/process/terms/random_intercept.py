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
class RandomIntercept(Term):
    form = "random_intercept"

    column: str
    levels: tuple[str, ...]

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        for column in (
            c for c, users in options.random_effect_sets(data.transitions) if k in users
        ):
            values = data.stays.get(column, pd.Series([]))  # an unknown one is refused later
            if missing := int(values.isna().sum()):
                raise ModelError(
                    f'The random effect\'s column "{column}" is missing in '
                    f"{counted(missing, 'stay')}. Fill it in, or drop those subjects."
                )
            levels = map(level_label, pd.factorize(values, sort=True)[1])
            yield cls(column, tuple(dict.fromkeys(levels)))

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def level_labels(self) -> tuple[str, ...]:
        return self.levels

    def level_numbers(self, frame: pd.DataFrame) -> Ints:
        return level_codes(self.column, frame[self.column], self.levels)
