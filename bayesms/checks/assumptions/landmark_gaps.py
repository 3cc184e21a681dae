"""P(s, t) among those who were in a state at s, against the estimate that uses everyone.

The two agree in a Markov process without covariates. The replicates show how far apart they are
under the fitted model, whatever its covariates and clocks.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesms.checks.replication.envelope import envelope, labelled
from bayesms.checks.replication.nonparametric_curves import Sample
from bayesms.checks.replication.replicates import Spells, replicate
from bayesms.checks.statistics.follow_up import reachable, typical_times, well_observed_from
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats, Ints

_FEWEST_SUBJECTS = 30
_LANDMARK_SHARES = (0.3, 0.6)
_TIME_SHARES = np.linspace(0.1, 0.9, 9)


@dataclass(frozen=True, eq=False)
class _Landmark:
    start: float
    times: Floats
    targets: dict[int, Ints]  # the states that can follow each state that has enough subjects


def landmark_band(
    posterior: Posterior, draws: int, level: float, rng: np.random.Generator
) -> pd.DataFrame | None:
    """The envelope of the differences, or None if there is nothing to compare."""
    spells, data = Spells(posterior.spec), posterior.spec.data
    landmarks, points = _landmarks(spells)
    if not points:
        return None
    values = []
    for stays in replicate(posterior, spells, draws, rng):
        sample = Sample(stays, data)
        everyone = sample.increments()
        values.append(np.concatenate([_gaps(sample, everyone, mark) for mark in landmarks]))
    return envelope(pd.concat(points, ignore_index=True), np.array(values), level)


def _landmarks(spells: Spells) -> tuple[list[_Landmark], list[pd.DataFrame]]:
    spec, stays = spells.spec, spells.observed
    data, landmarks, points = spec.data, list[_Landmark](), list[pd.DataFrame]()
    sources, targets = np.transpose(data.edges)
    if spells.by_row or not np.isin(targets, sources).any():
        return landmarks, points
    follows = reachable(data)
    for start in typical_times(spec, well_observed_from(spec), _LANDMARK_SHARES).tolist():
        sizes, times = stays.in_each_state(start), typical_times(spec, start, _TIME_SHARES)
        states = np.flatnonzero(sizes >= _FEWEST_SUBJECTS).tolist()
        if states:
            landmarks.append(
                _Landmark(start, times, {a: np.flatnonzero(follows[a]) for a in states})
            )
        for a in states:
            names = [f"{data.states[a]}->{data.states[b]}" for b in landmarks[-1].targets[a]]
            points.append(labelled("landmark", names, f"start={start:.6g}", times, 2 / sizes[a]))
    return landmarks, points


def _gaps(sample: Sample, everyone: Floats, landmark: _Landmark) -> Floats:
    stays, start, times = sample.stays, landmark.start, landmark.times
    present = stays.covering(start)
    state = np.full(stays.subject[-1] + 1, -1)
    state[stays.subject[present]] = stays.source[present]
    markov, gaps = sample.probabilities(everyone, start, times), []
    for a, targets in landmark.targets.items():
        own = sample.probabilities(sample.increments(state[stays.subject] == a), start, times)
        gaps.append((own - markov)[:, a, targets].ravel())
    return np.concatenate(gaps)
