"""The sums that the likelihood needs, from data in memory or in partitions."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from bayesms.likelihood.expansion import Moments, moments_at
from bayesms.likelihood.kernel_rows import common_cuts, lay_out
from bayesms.likelihood.observed import Rows, event_totals
from bayesms.numerics.arrays import Floats
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.executors import checked_executor, in_order
from bayesms.numerics.exposure import ends
from bayesms.numerics.likelihoods.density import total_cumulative_hazard
from bayesms.process.hazard import Hazard
from bayesms.specify.specification import Specification

_CACHED_VALUES = 65_536  # of one block of rows, which every draw then reads from the cache


class Subjects:
    """Some subjects. Every method returns sums, one for each transition."""

    hazards: Sequence[Hazard]

    def rows(self) -> list[Rows]:
        raise NotImplementedError

    def totals(self) -> list[Floats]:
        return [event_totals(*pair) for pair in zip(self.hazards, self.rows(), strict=True)]

    def moments(self, points: Sequence[Floats]) -> list[Moments]:
        triples = zip(self.hazards, self.rows(), points, strict=True)
        return [moments_at(*each) for each in triples]

    def cumulative_hazards(self, slots: Sequence[Floats]) -> list[Floats]:
        """The exact sum over the rows, for each draw of each transition's own slots."""
        return [_summed(*each) for each in zip(self.hazards, self.rows(), slots, strict=True)]


class InMemory(Subjects):
    def __init__(self, spec: Specification) -> None:
        self.hazards, self._rows = spec.hazards, [spec.rows(k) for k in range(len(spec.hazards))]

    def rows(self) -> list[Rows]:
        return self._rows


class LikelihoodSums:
    """All the data. Sums are added in a fixed order, so workers do not change the result."""

    def __init__(self, parts: Sequence[Subjects], executor: Any = None) -> None:
        self.parts, self.executor = parts, checked_executor(executor)

    def sum(self, method: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
        sums = in_order(method, ((subjects, *arguments) for subjects in self.parts), self.executor)
        return reduce(lambda total, more: list(map(add, total, more)), sums)


def _summed(hazard: Hazard, rows: Rows, slots: Floats) -> Floats:
    # Sorted before they are cut into blocks, rows with the same pieces form long runs.
    first, last, _, _ = ends(common_cuts(hazard), rows.entry, rows.exit)
    order, slots = np.lexsort((last, first)), np.ascontiguousarray(slots)
    size = max(_CACHED_VALUES // (len(hazard.terms) + 3), 512)
    sums = on_all_cores(
        lambda own: total_cumulative_hazard(lay_out(hazard, rows.take(own), 0), slots),
        np.array_split(order, len(order) // size + 1),
    )
    return reduce(add, sums)
