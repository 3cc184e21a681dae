"""Average over very many profiles without following each of them in every draw.

A sample of the profiles misses their average by far more than a large study's posterior sd, but
by almost the same amount in every draw. So the sample is followed in all draws, everyone in a
few, and the gap between the two is added. How much that gap varies is the error that remains.
"""

from dataclasses import replace

import numpy as np

from bayesms.numerics.arrays import Floats
from bayesms.numerics.executors import Executor
from bayesms.predict.exact_course import Integral

_ANCHOR_DRAWS = 6
_ERROR_SHARE = 0.1  # of the posterior sd, which widens an interval by 0.5%
MOST_PROFILES = 5000
_FIRST_SAMPLE = 2000
_FEWEST_DRAWS = 5 * _ANCHOR_DRAWS
_NEGLIGIBLE = 1e-6  # as an error in a probability
APPROXIMATION = (
    f"computed for a sample of them, and shifted by its gap from all of them in {_ANCHOR_DRAWS} "
    f"draws, to within {_ERROR_SHARE:.0%} of a standard deviation"
)


def averaged(job: Integral, executor: Executor | None) -> tuple[Floats, Floats | None]:
    """The job's features, and their error in one draw (time, feature, 1) unless they are exact."""
    weights, draws = job.weights, len(job.rates)
    # A bootstrap's weights change with the draw, and so would the gap.
    fixed = isinstance(weights, np.ndarray) and len(weights) == 1
    if weights is None or not fixed or len(job.profiles) <= MOST_PROFILES or draws < _FEWEST_DRAWS:
        return job.run(executor), None
    anchors = (2 * np.arange(_ANCHOR_DRAWS) + 1) * draws // (2 * _ANCHOR_DRAWS)
    exact, size = job.part(anchors).run(executor), _FIRST_SAMPLE
    states = len(job.rates.spec.data.states)
    negligible = np.full(exact.shape[1:], _NEGLIGIBLE)
    negligible[:, states : 2 * states] *= (job.times - job.start)[:, None, None]
    while 2 * size < len(job.profiles):
        features = _sample(job, weights[0], size).run(executor)
        gaps = exact - features[anchors]
        error = gaps.std(axis=0, ddof=1) * np.sqrt(1 + 1 / _ANCHOR_DRAWS)
        if (error <= _ERROR_SHARE * features.std(axis=0) + negligible).all():
            return _shifted(features, gaps.mean(axis=0), states), error
        size *= 4
    return job.run(executor), None


def _sample(job: Integral, weights: Floats, size: int) -> Integral:
    """Profiles at equal steps of the cumulative weight. They are sorted, so this stratifies."""
    step = weights.sum() / size
    picks = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) * step)
    chosen, counts = np.unique(picks, return_counts=True)
    return replace(job, profiles=job.profiles.take(chosen), weights=step * counts[None])


def _shifted(features: Floats, gap: Floats, states: int) -> Floats:
    """Nothing may turn negative, and the probabilities keep their sum."""
    result, total = np.maximum(features + gap, 0.0), features[:, :, :states].sum(2, keepdims=True)
    result[:, :, :states] *= total / result[:, :, :states].sum(axis=2, keepdims=True)
    return result
