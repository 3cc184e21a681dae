"""The one pass over sorted stays, against the estimators that tabulate them."""

import numpy as np
import pytest

from bayesms.numerics.estimators.aalen_johansen import aalen_johansen_with_variance, nelson_aalen
from bayesms.numerics.estimators.sweep import Sweep
from bayesms.numerics.risk_sets import Stays

EDGES = np.array([(0, 0), (0, 1), (0, 2), (1, 0), (1, 2)])


@pytest.mark.parametrize("seed", range(4))
def test_it_is_aalen_johansen_with_ties_weights_late_entry_and_recurrences(seed):
    rng, size = np.random.default_rng(seed), 120
    source, target = EDGES[rng.integers(len(EDGES), size=size)].T
    target = np.where(rng.random(size) < 0.2, -1, target)
    entry = rng.integers(5, size=size).astype(float)
    leave = entry + (rng.integers(1, 6, size) if seed % 2 else rng.exponential(2, size))
    stays = Stays(np.arange(size), source, target, entry, leave, EDGES, 3)
    stays = stays.weighted(rng.lognormal(size=size)) if seed > 1 else stays
    chosen, initial, times = rng.random(size) < 0.6, np.array([0.7, 0.3, 0]), np.array([2, 3, 6.5])
    occupied, hazards = Sweep(stays).estimates(initial, 2, times, chosen)
    products = aalen_johansen_with_variance(stays.select(chosen), times, 2)[0]
    np.testing.assert_allclose(occupied, initial @ products, atol=1e-12)
    np.testing.assert_allclose(hazards, nelson_aalen(stays.select(chosen), times, 2)[0], atol=1e-12)
