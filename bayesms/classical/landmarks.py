"""Landmark analysis: ask what follows from what was known at one time."""

import numpy as np
import pandas as pd

from bayesms.classical import arguments
from bayesms.classical.absorption import endings
from bayesms.classical.arguments import Names
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError

_STATE = "landmark_state"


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
        With the transient states merged into one, such as "0+1", and the absorbing ones.

    Examples
    --------
    >>> day_5 = classical.landmark(data, 5)  # doctest: +SKIP
    >>> classical.cox(day_5, "landmark_state + age").table  # doctest: +SKIP
    """
    merged = endings(data, until)
    stays, start = merged.stays, arguments.time_of(merged.stays, start, "start")
    end = np.inf if horizon is None else arguments.time_of(stays, horizon, "horizon")
    if end <= start:
        raise ArgumentError(f"horizon must lie after the start at {start:g}, but is {end:g}.")
    if _STATE in data.covariates:
        raise ArgumentError(f'The data already have a covariate "{_STATE}". Rename it.')
    present = stays.covering(start)
    if not present.any():
        raise ArgumentError(
            f"Nobody is followed at {start:g}. Follow-up runs from {data.start:g} to {data.end:g}."
        )
    row_at_start = np.full(data.n_subjects, -1)
    row_at_start[stays.subject[present]] = merged.rows[present]
    own = stays.select(
        (row_at_start[stays.subject] >= 0) & (stays.exit > start) & (stays.entry < end)
    )
    # Rows that follow each other without a gap become one.
    closes = ~own.joined()
    opens, labels = np.roll(closes, 1), np.array([*merged.states, "cens"])
    frozen = data.stays.iloc[row_at_start[own.subject[closes]]]
    columns = {
        "from": merged.states[0],
        "to": labels[np.where(own.exit <= end, own.target, -1)[closes]],
        "entry": np.maximum(own.entry[opens], start),
        "exit": np.minimum(own.exit[closes], end),
        _STATE: pd.Categorical(frozen["from"].astype(str), data.states).remove_unused_categories(),
    }
    table = frozen[["id", *data.covariates]].assign(**columns).reset_index(drop=True)
    transitions = [f"{merged.states[0]}->{cause}" for cause in merged.causes]
    return EventHistory.from_stays(
        table, states=merged.states, transitions=transitions, unit=data.unit
    )
