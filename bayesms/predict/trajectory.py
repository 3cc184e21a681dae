"""Values that stand in `covariates=` for more than a number or a level."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesms.errors import ArgumentError


@dataclass(frozen=True, init=False)
class Trajectory:
    """The course of a covariate over time: each value holds from its time until the next.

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
