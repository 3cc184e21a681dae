"""The intervals between a subject's visits, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from bayesms.data.cohort import Cohort
from bayesms.data.graph import count_moves
from bayesms.data.stay_arrays import StayArrays, is_first, is_last
from bayesms.numerics.arrays import Flags, Floats, Ints

# Numbered as R's msm numbers its types of observation.
SEEN, WATCHED, DATED = 1, 2, 3
KINDS = {"visit": SEEN, "watched": WATCHED, "dated": DATED}


@dataclass(frozen=True, eq=False)
class Intervals(StayArrays):
    """Read-only arrays with one value per interval, sorted by subject and time, without gaps.

    Attributes
    ----------
    subject, entry, exit
        The subject's number, and the times of two successive rows.
    source, target
        What those rows recorded, as positions in ``VisitHistory.codes``.
    kind
        How the second came about. 1: the state at a visit. 2: `source` throughout, and then
        `target`. 3: entry into `target` just then, from a state that is not known.
    source_verified, target_verified
        Whether each of the two rows is free of error, as dated and watched ones are.
    began
        NaN, as visits do not show when a state was entered.
    """

    noun: ClassVar[str] = "interval"

    kind: Ints
    source_verified: Flags
    target_verified: Flags

    @classmethod
    def of_visits(
        cls, subject: Ints, time: Floats, code: Ints, kind: Ints, verified: Flags
    ) -> tuple["Intervals", Ints]:
        """From sorted visits; and the visit that opens each. Who has one visit is left out."""
        opens = np.flatnonzero(~is_last(subject))
        ends, sure = opens + 1, verified | (kind != SEEN)
        sure[opens] |= kind[ends] == WATCHED
        numbers, began = np.cumsum(is_first(subject[opens])) - 1, np.full(len(opens), np.nan)
        stays = (numbers, code[opens], code[ends], time[opens] + 0.0, time[ends], began)
        return cls(*stays, kind[ends], sure[opens], sure[ends]), opens

    def by_visit(self, at_entry: np.ndarray, at_exit: np.ndarray) -> np.ndarray:
        """A value for each visit: a subject's first, and then those that end the intervals."""
        first = np.flatnonzero(is_first(self.subject))
        return np.insert(at_exit, first, at_entry[first], axis=0)


def intervals_of(cohort: Cohort) -> Intervals:
    assert isinstance(cohort.complete, Intervals)
    return cohort.complete


def allowed_states(cohort: Cohort) -> Flags:
    """(code, state): the states for which each code stands."""
    sets = [*((state,) for state in cohort.states), *(states for _, states in cohort.uncertain)]
    return np.array([[state in own for state in cohort.states] for own in sets])


def moves_table(source: Ints, target: Ints, codes: Sequence[str]) -> pd.DataFrame:
    """Counts by the codes at both ends of an interval. A code that opens none has no row."""
    counts = count_moves(source, target, len(codes))
    table = pd.DataFrame(counts, pd.Index(codes, name="from"), pd.Index(codes, name="to"))
    return table[counts.any(axis=1)]
