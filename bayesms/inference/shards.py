"""The sums that the likelihood needs, from data in memory or in files that workers read."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, BayesmsError, DataError, counted
from bayesms.hazards.likelihood import common_cuts, lay_out
from bayesms.hazards.moments import Moments, moments_at
from bayesms.hazards.observed import Observed, Rows, event_totals, rows_at_risk
from bayesms.hazards.specification import Specification
from bayesms.hazards.structure import Hazard
from bayesms.numerics.arrays import Floats
from bayesms.numerics.compiled import on_all_cores
from bayesms.numerics.density import total_cumulative_hazard
from bayesms.numerics.executors import checked_executor, in_order
from bayesms.numerics.exposure import ends

_CACHED_VALUES = 65_536  # of one block of rows, which every draw then reads from the cache


class Shard:
    """Some subjects. Every method returns sums, one for each transition."""

    hazards: Sequence[Hazard]

    def rows(self) -> list[Rows]:
        raise NotImplementedError

    def totals(self) -> list[Floats]:
        return [event_totals(*pair) for pair in zip(self.hazards, self.rows(), strict=True)]

    def moments(self, coefficients: Sequence[Floats]) -> list[Moments]:
        triples = zip(self.hazards, self.rows(), coefficients, strict=True)
        return [moments_at(*each) for each in triples]

    def cumulative_hazards(self, slots: Sequence[Floats]) -> list[Floats]:
        """The exact sum over the rows, for each draw of each transition's own slots."""
        return [_summed(*each) for each in zip(self.hazards, self.rows(), slots, strict=True)]


@dataclass(eq=False)
class InMemory(Shard):
    spec: Specification

    def __post_init__(self) -> None:
        self.hazards = self.spec.hazards
        self._rows = [self.spec.rows(k) for k in range(len(self.hazards))]

    def rows(self) -> list[Rows]:
        return self._rows


@dataclass(eq=False)
class InFile(Shard):
    """A file of stays. It is read anew for each sum, so a worker that dies loses nothing."""

    path: Path
    hazards: Sequence[Hazard]
    states: tuple[str, ...]
    columns: tuple[str, ...]
    resolution: float | None

    def rows(self) -> list[Rows]:
        return self._read()[1]

    def subjects(self) -> Any:
        """A 64-bit hash of each id."""
        ids = self._read()[0].frame["id"].drop_duplicates().astype(str)
        return pd.util.hash_pandas_object(ids, index=False).to_numpy()

    def _read(self) -> tuple[Observed, list[Rows]]:
        names = [hazard.name for hazard in self.hazards]
        try:
            data = EventHistory.from_stays(self.path, states=self.states, transitions=names)
            for name in (c for c in self.columns if c != "id" and c not in data.covariates):
                raise DataError(f'It lacks the column "{name}", which the model needs.')
            observed = Observed.of(data, self.columns, self.resolution)
            return observed, [rows_at_risk(hazard, observed) for hazard in self.hazards]
        except BayesmsError as error:
            raise DataError(f"In the partition {self.path.name}: {error}") from None


class Shards:
    """All the data. Sums are added in a fixed order, so workers do not change the result."""

    def __init__(self, shards: Sequence[Shard], executor: Any = None) -> None:
        self.shards, self.executor = shards, checked_executor(executor)

    @classmethod
    def in_files(cls, spec: Specification, partitions: Any, executor: Any) -> "Shards":
        layout = spec.hazards, spec.data.states, spec.columns, spec.resolution
        return cls([InFile(path, *layout) for path in _files(partitions)], executor)

    def sum(self, method: Callable[..., list[Any]], *arguments: Any) -> list[Any]:
        def added(total: list[Any], more: list[Any]) -> list[Any]:
            return list(map(add, total, more))

        return reduce(added, self._each(method, *arguments))

    def count_subjects(self) -> int:
        """The subjects in all files. One who is in two would count as two, so that is refused."""
        hashes = list(self._each(InFile.subjects))
        everyone = np.sort(np.concatenate(hashes))
        repeated = np.unique(everyone[1:][everyone[1:] == everyone[:-1]])
        if len(repeated):
            pairs = zip(self.shards, hashes, strict=True)
            names = [
                s.path.name for s, own in pairs if isinstance(s, InFile) and repeated[0] in own
            ]
            raise DataError(
                f"The partitions share {counted(len(repeated), 'subject')} (such as "
                f"{names[0]} and {names[1]}). Put all the stays of a subject in one file."
            )
        return len(everyone)

    def _each(self, method: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
        return in_order(method, ((shard, *arguments) for shard in self.shards), self.executor)


def _files(partitions: Any) -> list[Path]:
    if isinstance(partitions, str | os.PathLike):
        files = sorted(Path(partitions).rglob("*.parquet"))
    else:
        files = sorted(map(Path, partitions))
    if not files:
        raise ArgumentError(
            f"partitions={partitions!r} has no files. Give a folder of .parquet files of stays, "
            "or a list of files."
        )
    return [path.resolve() for path in files]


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
