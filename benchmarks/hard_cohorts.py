"""Real cohorts as populations: subjects are drawn with replacement, and the truth is the whole
cohort's Aalen-Johansen estimate. They need the reference data.
"""

from functools import cache

import numpy as np

import bayesms as ms
from bayesms import classical
from benchmarks.hard_shapes import Probability, Study
from tests import reference

SUBJECTS = 600
_FEWEST_EXPECTED = 10  # below that on either side, a sample is too discrete to judge coverage


@cache
def population(name):
    """The cohort, and as targets the stay in its first state from early and late starts."""
    data = ms.EventHistory.from_stays(reference.stays(name))
    stays, first = data.arrays, data.states[0]
    events = stays.exit[(stays.source == 0) & (stays.target >= 0)]
    early, middle, late, last = np.ceil(np.quantile(events, [0.1, 0.5, 0.8, 0.98]))
    targets = []
    for start, time in ((0, early), (0, middle), (0, last), (middle, late), (late, last)):
        estimate = classical.aalen_johansen(data, [time], start=start)["estimate"]
        truth = estimate.sel(from_state=first, to_state=first).item()
        at_risk = np.sum((stays.source == 0) & (stays.entry <= start) & (start < stays.exit))
        if min(truth, 1 - truth) * at_risk * SUBJECTS / data.n_subjects >= _FEWEST_EXPECTED:
            targets.append(Probability(time, truth, start, first, first))
    return data, targets


def resampled(name):
    def study(rng):
        data, targets = population(name)
        return Study(data.take(rng.integers(data.n_subjects, size=SUBJECTS)), targets)

    study.__name__ = name
    return study


COHORTS = ("icu.pneu_3state", "sir.cont", "okiss", "ebmt3", "prothr", "mgus2")  # in whole units
STUDIES = [resampled(name) for name in COHORTS]
