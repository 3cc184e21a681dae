"""One transition's hazard, frozen: its clocks, cuts, coding and terms.

Its logarithm is a sum of *slots*: a piece of its baseline, a piece of its duration, coefficients
times columns, and the slots of levels. Prior blocks fill the slots, so sharing an effect is one
element that fills several. After follow-up it may have a tail, and a life table may add to it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.formulas.design import Design
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import piece_after
from bayesms.process.options import Clock
from bayesms.process.records import from_record, to_record
from bayesms.process.terms import (
    TERMS,
    BaselineRatio,
    EntryTime,
    Grouping,
    RandomSlope,
    Strata,
    Term,
)


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Hazard:
    """`cuts` and `effect_cuts` are durations if the clock is "reset"."""

    name: str
    source: int
    target: int
    clock: Clock
    design: Design
    addends: tuple[Term, ...] = ()
    cuts: Floats = field(default_factory=_nothing)
    duration_cuts: Floats = field(default_factory=_nothing)  # of the second baseline of "both"
    effect_cuts: Floats = field(default_factory=_nothing)
    centre: Floats = field(default_factory=_nothing)  # of each column, and last of the offset
    spread: Floats = field(default_factory=_nothing)  # each column's sd, or its one step
    ends: float = np.inf  # the modelled part is zero after this time, on the clock of `cuts`
    tail_cuts: Floats = field(default_factory=_nothing)  # where each piece of a walking tail begins
    background: float = 0.0  # the life table's rate times this is added, unless the ratio is a slot
    ratio_is_estimated: bool = False

    @property
    def is_modelled(self) -> bool:
        """False if it is its background alone."""
        return self.ends > 0

    @property
    def late_cuts(self) -> Floats:
        """Where `tail` changes."""
        return np.append(self.tail_cuts, [self.ends] if self.ends < np.inf else [])

    def tail(self, slots: Floats, left: Floats) -> Floats:
        """The log of what multiplies the baseline just after these times, as (draw, time)."""
        logs = np.column_stack([np.zeros(len(slots)), slots[:, self.tail_slots]])
        return np.where(left < self.ends, logs[:, piece_after(self.tail_cuts, left)], -np.inf)

    def ratio(self, slots: Floats) -> Floats:
        """What multiplies the life table's rate, in each draw."""
        if self.ratio_is_estimated:
            return np.exp(slots[:, self.ratio_slots[0]])
        return np.full(len(slots), self.background)

    @property
    def column_terms(self) -> list[Term]:
        return [term for term in self.addends if term.label]

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The labels of the coefficients."""
        return self.design.terms + tuple(str(term.label) for term in self.column_terms)

    @property
    def origins(self) -> tuple[str, ...]:
        return self.design.origins + self.terms[len(self.design.terms) :]

    @property
    def unpenalised(self) -> list[int]:
        """The terms that have a hazard ratio of their own, unlike the bends of a smooth."""
        return [j for j in range(len(self.terms)) if j not in self.design.bends]

    @property
    def is_markov(self) -> bool:
        return self.clock == "forward" and all(term.is_markov for term in self.addends)

    @property
    def entry_time(self) -> bool:
        return EntryTime() in self.addends

    @property
    def reference(self) -> str | None:
        """The transition to whose baseline this one is proportional."""
        return next((t.reference for t in self.addends if isinstance(t, BaselineRatio)), None)

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The levels of each random effect or slope, by its column."""
        return {t.column: t.levels for t in self.addends if isinstance(t, Grouping)}

    @property
    def strata(self) -> Strata | None:
        return next((term for term in self.addends if isinstance(term, Strata)), None)

    @property
    def strata_cuts(self) -> Floats:
        return np.array(self.strata.cuts if self.strata else ())

    @property
    def risk_cuts(self) -> Floats:
        """Between these, the ratio of any subject's hazard to the baseline is constant."""
        return np.unique(np.hstack([self.effect_cuts, *(t.period_cuts for t in self.addends)]))

    @property
    def strata_slots(self) -> Ints:
        """(stratum, period), where a period is a piece of `strata_cuts`."""
        own = (slots for term, slots in self.level_slots if term is self.strata)
        return next(own, np.empty(0, dtype=np.int64)).reshape(-1, len(self.strata_cuts) + 1)

    @property
    def strata_place(self) -> int:
        """Among the `level_slots`."""
        return [term is self.strata for term, _ in self.level_slots].index(True)

    @property
    def baseline_slots(self) -> Ints:
        return self._slots[0]

    @property
    def duration_slots(self) -> Ints:
        return self._slots[1]

    @property
    def coefficient_slots(self) -> Ints:
        """(period, term), where a period is a piece of `effect_cuts`."""
        return self._slots[2].reshape(len(self.effect_cuts) + 1, len(self.terms))

    @property
    def tail_slots(self) -> Ints:
        return self._slots[3]

    @property
    def ratio_slots(self) -> Ints:
        return self._slots[4]

    @property
    def level_slots(self) -> list[tuple[Term, Ints]]:
        return [pair for pair in zip(self.addends, self._slots[5:], strict=True) if len(pair[1])]

    @property
    def fixed_levels(self) -> list[tuple[Term, Ints]]:
        """The `level_slots` of which every profile must have a fitted level."""
        return [pair for pair in self.level_slots if not isinstance(pair[0], Grouping)]

    @property
    def slopes(self) -> list[tuple[RandomSlope, int]]:
        """Each random slope, and its term. They are the last of the `level_slots`."""
        return [(t, self.terms.index(t.term)) for t in self.addends if isinstance(t, RandomSlope)]

    def group_slots(self, title: str) -> Ints:
        """Of a random effect's column, or of a slope such as "age | centre"."""
        return next(slots for term, slots in self.level_slots if title == term.title)

    def subject_of(self, slot: int) -> str:
        """The term, the grouping or the baseline that a slot belongs to."""
        own = np.nonzero(self.coefficient_slots == slot)[1]
        names = [(self.origins if j in self.design.bends else self.terms)[j] for j in own]
        names += [term.title for term, slots in self.level_slots if slots[0] <= slot <= slots[-1]]
        names += ["tail"] * (slot in self.tail_slots) + ["ratio"] * (slot in self.ratio_slots)
        return next(iter(names), "baseline" + " on the second clock" * int(slot > len(self.cuts)))

    @property
    def size(self) -> int:
        return sum(map(len, self._slots))

    @cached_property
    def _slots(self) -> list[Ints]:
        durations = len(self.duration_cuts) + 1 if self.clock == "both" else 0
        sizes = [len(self.cuts) + 1, durations, (len(self.effect_cuts) + 1) * len(self.terms)]
        sizes += [len(self.tail_cuts), self.ratio_is_estimated]
        limits = np.cumsum(sizes + [len(term.level_labels) for term in self.addends])
        return np.split(np.arange(limits[-1]), limits[:-1])

    def code(
        self,
        frame: pd.DataFrame,
        began: Floats | None = None,
        coded: tuple[Floats, Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        """The centred columns (row, term) and the offset.

        `coded` is the coding of the formula, which transitions may have in common.
        """
        matrix, offset = coded or self.design.code(frame)
        centre = self.centre if len(self.centre) else np.zeros(len(self.terms) + 1)
        for j, term in enumerate(self.column_terms, matrix.shape[1]):
            values = term.values(frame, began)
            column = np.broadcast_to(centre[j] if values is None else values, len(matrix))
            matrix = np.column_stack([matrix, column])
        return matrix - centre[:-1], offset - centre[-1]

    def to_record(self) -> dict[str, Any]:
        addends = [to_record(term) for term in self.addends]
        return to_record(self) | {"design": self.design.to_record(), "addends": addends}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Hazard":
        kinds = {kind.form: kind for kind in TERMS}
        addends = [from_record(kinds[own["form"]], own) for own in record["addends"]]
        design = Design.from_record(record["design"])
        return from_record(cls, {**record, "design": design, "addends": addends})


def linear_predictor(coefficients: Any, columns: Floats, offset: Any, *levels: Any) -> Any:
    """The log hazard less its baselines, as (..., row). It takes tensors too.

    The coefficients are (..., term), the columns (term, row), and each of `levels` has the effect
    of each row's level.
    """
    total = coefficients @ columns
    for addend in (offset, *levels):
        total += addend
    return total
