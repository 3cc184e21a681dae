"""Landmark analysis: ask what follows from what was known at one time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesms.classical.absorption import endings
from bayesms.classical.arguments import Names
from bayesms.data import EventHistory
from bayesms.data.stay_arrays import CENSORED, StayArrays, state_beginnings
from bayesms.errors import ArgumentError
from bayesms.progress import shown_if_slow

_STATE = "landmark_state"


@shown_if_slow("Estimating")
def landmark(
    data: EventHistory, start: float, *, horizon: float | None = None, until: Names | None = None
) -> EventHistory:
    """Take those followed at a landmark time, as a cohort that any estimator can analyse.

    Their covariates are frozen at `start`, and the state that they were then in becomes the
    covariate ``landmark_state``. Later moves between transient states are ignored, so only the
    ending counts. Groups formed this way are free of time-dependent bias.

    Parameters
    ----------
    data
        The event history.
    start
        The landmark. Times keep their origin, so everyone enters at `start`.
    horizon
        Censor everyone at this time.
    until
        As in `kaplan_meier`.

    Returns
    -------
    EventHistory
        With the transient states merged into one, such as "0+1", and the absorbing ones. Ids
        and the dates of time 0 are kept, so that a table of dated values can be joined to it.

    Examples
    --------
    >>> day_5 = classical.landmark(data, 5)  # doctest: +SKIP
    >>> classical.cox(day_5, "landmark_state + age").table  # doctest: +SKIP
    """
    merged = endings(data, until)
    stays, start = merged.stays, merged.until(start, "start").end
    end = np.inf if horizon is None else merged.until(horizon).end
    if end <= start + 1e-12 * abs(start):
        raise ArgumentError(f"horizon must lie after the start at {start:g}, but is {end:g}.")
    if _STATE in data.covariates:
        raise ArgumentError(f'The data already have a covariate "{_STATE}". Rename it.')
    present = stays.covering(start)
    if not present.any():
        raise ArgumentError(
            f"Nobody is followed at {start:g}. Follow-up runs from {data.start:g} to {data.end:g}."
        )
    row_at_start = np.full(data.n_subjects, -1)
    row_at_start[stays.subject[present]] = np.asarray(merged.rows)[present]
    own = stays.select(
        (row_at_start[stays.subject] >= 0) & (stays.exit > start) & (stays.entry < end)
    )
    # Rows that follow each other without a gap become one.
    closes = ~own.joined()
    subjects, subject = np.unique(own.subject[closes], return_inverse=True)
    target = np.where(own.exit <= end, own.target, CENSORED)[closes]
    span = np.maximum(own.entry[np.roll(closes, 1)], start), np.minimum(own.exit[closes], end)
    parts = subject, 0 * target, target, *span
    cohort, frozen = data._cohort, row_at_start[own.subject[closes]]
    rows = np.flatnonzero(cohort.observed)[frozen]
    cohort = cohort.rearranged(StayArrays(*parts, state_beginnings(*parts)), rows, subjects)
    state = pd.Categorical.from_codes(data.arrays.source[frozen], data.states)
    cohort = replace(
        cohort,
        covariates=cohort.covariates.assign(**{_STATE: state.remove_unused_categories()}),
        states=merged.states,
        edges=tuple((0, k) for k in range(1, len(merged.states))),
        recruitment=None,
        codes={name: code for name, code in cohort.codes.items() if name in merged.states[1:]},
    )
    note = f"Kept the {len(subjects):,} of {data.n_subjects:,} subjects followed at {start:g}."
    return EventHistory(cohort.noting(note))
