"""Values that stand in `covariates=` for more than a number or a level."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesms.errors import ArgumentError
from bayesms.numerics.arrays import Floats


@dataclass(frozen=True, init=False)
class Trajectory:
    """A covariate, scale or worth over time: each value holds from its time until the next.

    Examples
    --------
    Untreated until day 10, and treated from then on:

    >>> covariates = {"age": 60, "treated": Trajectory({0: 0, 10: 1})}
    """

    times: tuple[float, ...]
    values: tuple[Any, ...]

    def __init__(self, changes: Mapping[float, Any]) -> None:
        try:
            by_time = {float(time): value for time, value in changes.items()}
        except (AttributeError, TypeError, ValueError):
            by_time = {}
        if not by_time or not np.isfinite(list(by_time)).all():
            raise ArgumentError(
                "A Trajectory takes a dict of values by time, such as {0: 0, 10: 1}."
            )
        object.__setattr__(self, "times", tuple(sorted(by_time)))
        object.__setattr__(self, "values", tuple(by_time[time] for time in self.times))

    def _after(self, time: float) -> Any:
        return self.values[max(int(np.searchsorted(self.times, time, side="right")) - 1, 0)]


@dataclass(frozen=True)
class NewGroup:
    """A centre or subject that the study did not have, as the value of a random effect's column.

    Its effect is drawn anew in each posterior draw, so intervals include the spread between groups.
    """


def instances(table: pd.DataFrame, kind: Any, columns: Iterable[str]) -> dict[str, list[Any]]:
    """The values of this kind, in each of the `columns` that has any."""
    mixed = (name for name in columns if name in table and table[name].dtype == object)
    return {n: found for n in mixed if (found := [v for v in table[n] if isinstance(v, kind)])}


def changes(paths: Mapping[str, list[Trajectory]]) -> Floats:
    """When any of these trajectories changes its value."""
    return np.unique([time for own in paths.values() for path in own for time in path.times[1:]])
