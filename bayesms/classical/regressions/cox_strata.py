"""The strata of each transition of a Cox model."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayesms.classical.arguments import Names, names, strata_of
from bayesms.classical.window import Window
from bayesms.data import EventHistory
from bayesms.data.formulas.design import per_transition
from bayesms.data.formulas.levels import find_levels
from bayesms.errors import ArgumentError, ModelError, listing, suggest
from bayesms.numerics.arrays import Ints

StrataNames = Names | Mapping[str, Names | None] | None


class Stratification:
    """The combinations of some covariates. Without any, all stays are in one stratum."""

    def __init__(self, data: EventHistory, columns: Sequence[str]) -> None:
        self.columns = list(columns)
        self.codes, self.levels = strata_of(data, self.columns)

    def find(self, profile: pd.DataFrame) -> int:
        if missing := [name for name in self.columns if name not in profile.columns]:
            raise ArgumentError(f"The model is stratified: add {listing(missing)} to covariates=.")
        values = [profile[name].iloc[0] for name in self.columns]
        matches = np.ones(len(self.levels), dtype=bool)
        for value, column in zip(values, zip(*self.levels, strict=True), strict=True):
            codes, levels = pd.factorize(pd.Series(column, dtype=object))
            matches &= codes == find_levels([value], list(levels))[0]
        if not np.any(matches):
            shown = [", ".join(map(str, level)) for level in (values, *self.levels)]
            raise ArgumentError(f"There is no stratum {shown[0]}. {suggest(shown[0], shown[1:])}")
        return int(np.argmax(matches))

    def within(self, stratum: int, window: Window) -> Window:
        name = ", ".join(map("{}={}".format, self.columns, self.levels[stratum]))
        return window.select(self._rows[stratum], f" in the stratum {name}" * bool(name))

    @cached_property
    def _rows(self) -> list[Ints]:
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.codes))[:-1])


def stratifications(
    data: EventHistory, strata: StrataNames, baseline: Sequence[int]
) -> list[Stratification]:
    """For each transition. `baseline` has the one whose baseline, and so whose strata, it uses."""
    given = [tuple(names(v)) for v in per_transition(strata, data.transitions, "strata=").values()]
    for edge, leader in enumerate(baseline):
        if given[edge] and set(given[edge]) != set(given[leader]):
            raise ModelError(
                f"proportional= gives {data.transitions[edge]} the baseline of "
                f"{data.transitions[leader]}, so they need the same strata=."
            )
    made = {columns: Stratification(data, columns) for columns in dict.fromkeys(given)}
    return [made[given[leader]] for leader in baseline]
