import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayesms.numerics.mixing import mixing


@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (3, 30)])
@pytest.mark.parametrize("memory", [-0.6, 0, 0.7, 0.98])
def test_the_figures_are_those_of_arviz(shape, memory):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(3, (60, *shape)))
    draws[:5, 0] += 3  # a chain apart
    draws[5:10] = draws[5:10].round()  # ties, as after resampling
    theirs = [
        array_stats.rhat(draws),
        array_stats.ess(draws, method="bulk"),
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
    ]
    np.testing.assert_allclose(mixing(draws), np.transpose(theirs), rtol=0.01)
    np.testing.assert_allclose(np.median(mixing(draws) / np.transpose(theirs), axis=0), 1, 1e-9)
