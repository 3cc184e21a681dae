"""Visits up to a time, without losing the knowledge of who was alive then."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesms.data import graph
from bayesms.data.cohort import Cohort
from bayesms.data.operations.editing import checked_horizon, subjects_lost
from bayesms.data.stay_arrays import select
from bayesms.data.visits.visit_intervals import SEEN, WATCHED, intervals_of
from bayesms.data.wording import quoted, say


def visits_until(cohort: Cohort, horizon: Any) -> Cohort:
    """Deaths before the horizon count, so the time that survivors lived until then must too."""
    own, limit = intervals_of(cohort), checked_horizon(cohort, horizon)
    coded, alive = _with_code_for_survivors(cohort)
    beyond = own.exit > limit
    watched, survived = beyond & (own.kind == WATCHED), beyond & (own.kind != WATCHED)
    cut = select(
        own,
        slice(None),
        exit=own.exit.clip(max=limit),
        target=np.select([watched, survived], [own.source, alive or 0], own.target),
        kind=np.where(survived, SEEN, own.kind),
        target_verified=own.target_verified | beyond,
    )
    kept = (own.entry < limit) & ~(survived & (alive is None))
    why_empty = f"Nobody is seen twice by the horizon {limit:.12g}."
    result = replace(coded if survived.any() else cohort, complete=cut).keeping(kept, why_empty)
    note = say(
        beyond.sum(), "Ended follow-up at {end:time}, which left out {n} later row[|s].", end=limit
    )
    if alive is not None and (survivors := (survived & kept).sum()):
        code = quoted([*coded.states, *dict(coded.uncertain)][alive])
        note += say(
            survivors, " {n} subject[|s] with a later row count[s|] as {code} then.", code=code
        )
    return result.noting(note + subjects_lost(cohort, result))


def _with_code_for_survivors(cohort: Cohort) -> tuple[Cohort, int | None]:
    """The code for having entered no absorbing state that is always dated, if there is one."""
    own, n = intervals_of(cohort), len(cohort.states)
    dated = np.isin(cohort.states, cohort.dated) | np.isin(range(n), own.target[own.kind != SEEN])
    final = (
        dated & graph.absorbing(cohort.edges, n) & ~np.isin(range(n), own.target[own.kind == SEEN])
    )
    if not final.any():
        return cohort, None
    living = tuple(state for state, ends in zip(cohort.states, final, strict=True) if not ends)
    sets = {state: (state,) for state in cohort.states} | dict(cohort.uncertain)
    if living in sets.values():
        return cohort, list(sets.values()).index(living)
    code = "alive"
    while code in sets:
        code += "_"
    return replace(cohort, uncertain=(*cohort.uncertain, (code, living))), len(sets)
