"""P(s, t) among those who were in a state at s, against the estimate that uses everyone.

The two agree in a Markov process without covariates. The replicates show how far apart they are
under the fitted model, whatever its covariates and clocks.
"""

import numpy as np
import pandas as pd

from bayesms.checks.replication.envelope import Sample, Summary, among_replicates, labelled
from bayesms.checks.replication.replicates import Spells
from bayesms.checks.statistics.follow_up import reachable, typical_times, well_observed_from
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats

_FEWEST_SUBJECTS = 30
_LANDMARK_SHARES = (0.3, 0.6)
_TIME_SHARES = np.linspace(0.1, 0.9, 9)


def landmark_band(
    posterior: Posterior, draws: int, level: float, rng: np.random.Generator
) -> pd.DataFrame | None:
    """The envelope of the differences, or None if there is nothing to compare."""
    spec, spells = posterior.spec, Spells(posterior.spec)
    sources, targets = np.transpose(spec.data.edges)
    if spells.by_row or not np.isin(targets[targets != sources], sources).any():
        return None
    gaps = [
        _gaps(spells, start, state, size)
        for start in typical_times(spec, well_observed_from(spec), _LANDMARK_SHARES).tolist()
        for state, size in enumerate(spells.observed.in_each_state(start))
        if size >= _FEWEST_SUBJECTS
    ]
    return among_replicates(posterior, spells, gaps, draws, level, rng) if gaps else None


def _gaps(spells: Spells, start: float, state: int, size: int) -> Summary:
    data, times = spells.spec.data, typical_times(spells.spec, start, _TIME_SHARES)
    targets, initial = np.flatnonzero(reachable(data)[state]), np.eye(len(data.states))[state]

    def values(sample: Sample) -> Floats:
        stays, there = sample.stays, np.zeros(len(spells.first_rows), dtype=bool)
        there[stays.subject[stays.covering(start) & (stays.source == state)]] = True
        own, everyone = (sample.estimates(initial, start, times, who)[0] for who in (there, None))
        return (own - everyone)[:, targets].ravel()

    names = [f"{data.states[state]}->{data.states[b]}" for b in targets]
    return Summary(labelled("landmark", names, f"start={start:.6g}", times, 2 / size), values)
