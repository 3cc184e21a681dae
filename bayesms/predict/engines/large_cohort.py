"""Average over very many profiles without following each of them in every draw.

A sample of the profiles misses their average by far more than a large study's posterior sd, but
by almost the same amount in every draw. So the sample is followed in all draws, everyone in a
few, and the gap between the two is added. How much that gap varies is the error that remains.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesms.numerics.arrays import Floats
from bayesms.numerics.executors import Executor
from bayesms.predict.engines.jobs import Job, Projection

MOST_PROFILES = 5000
_FIRST_SAMPLE = 2000
_ANCHOR_DRAWS = 6
_FEWEST_DRAWS = 5 * _ANCHOR_DRAWS
_ERROR_SHARE = 0.1  # of the posterior sd, which widens an interval by 0.5%
APPROXIMATION = (
    f"computed for a sample of them, and shifted by its gap from all of them in {_ANCHOR_DRAWS} "
    "draws"
)


def averaged(job: Job, executor: Executor | None, negligible: Floats | float = 0.0) -> Projection:
    """The features in every draw, with their error unless they are exact. None is negative."""
    rates, profiles, weights = job.rates, job.profiles, job.weights
    # A bootstrap's weights change with the draw, and so would the gap.
    fixed = weights[0] if isinstance(weights, np.ndarray) and len(weights) == 1 else None
    if fixed is None or len(profiles) <= MOST_PROFILES or len(rates) < _FEWEST_DRAWS:
        return Projection(job.run(executor))
    anchors = (2 * np.arange(_ANCHOR_DRAWS) + 1) * len(rates) // (2 * _ANCHOR_DRAWS)
    exact, size = job.part(anchors).run(executor), _FIRST_SAMPLE
    sample = _sampler(job, fixed)
    while 2 * size < len(profiles):
        values = sample(size).run(executor)
        gaps = exact - values[anchors]
        error = gaps.std(axis=0, ddof=1) * np.sqrt(1 + 1 / _ANCHOR_DRAWS)
        if (error <= _ERROR_SHARE * values.std(axis=0) + negligible + 1e-12 * exact[0]).all():
            return Projection(np.maximum(values + gaps.mean(axis=0), 0.0), error, sampled=True)
        size *= 4
    return Projection(job.run(executor))


def _sampler(job: Job, weights: Floats) -> Callable[[int], Job]:
    """Takes profiles at even steps from the lowest risk to the highest, with their weights.

    Half the picks go in proportion to risk, as a few subjects may hold much of a mean hazard.
    """
    risk = job.rates.take(slice(1)).risk(job.profiles)[0]
    importance = 1 + np.mean(risk / (risk @ weights + 1e-300)[:, None], axis=0)
    order = np.argsort(importance)
    reached = np.cumsum((weights * importance)[order])

    def sample(size: int) -> Job:
        step = reached[-1] / size
        picks = order[np.searchsorted(reached, (np.arange(size) + 0.5) * step)]
        chosen, counts = np.unique(picks, return_counts=True)
        own = step * counts / importance[chosen]
        return replace(job, profiles=job.profiles.take(chosen), weights=own[None])

    return sample
