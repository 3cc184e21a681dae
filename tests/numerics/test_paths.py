"""Paths through many pieces, against the cumulative hazard that their random numbers stand for."""

import numpy as np
import pytest

from bayesms.numerics.paths import PathHazards, Starts, draw_paths


@pytest.mark.parametrize("pieces", [1, 16, 17, 150])
def test_a_stay_ends_where_its_cumulative_hazard_reaches_its_random_number(pieces):
    rng, size, edges = np.random.default_rng(pieces), 200, np.array([(0, 1), (0, 2), (3, 2)])
    cuts, durations = np.sort(rng.uniform(0, 10, pieces - 1)), np.array([1.0, 6.0])
    rate = rng.exponential(0.1, (pieces, 3))[np.sort(rng.integers(pieces, size=pieces))]
    column = (np.arange(pieces)[:, None] > [40, 70, 0]).astype(np.int64)
    by_duration, risk = rng.exponential(size=(3, 3)), rng.exponential(size=(2, size))
    clocks = cuts, rate, column, durations, by_duration, np.zeros((3, 3), dtype=np.int64)
    hazards = PathHazards(edges, *clocks, np.zeros(3), np.zeros(3), risk)
    entry, end = rng.choice([0, *cuts, 0.3], size), rng.uniform(10, 12, size)
    starts = Starts(np.arange(size), np.zeros(size, dtype=np.int64), entry, entry, end)
    paths = draw_paths(hazards, starts, np.random.default_rng(0))
    budgets = -np.log1p(-np.random.default_rng(0).random((size, 2))[:, 0])
    for p, (first, last) in enumerate(zip(entry, paths.exit, strict=True)):
        limits = np.unique(np.clip([first, last, *cuts, *(first + durations)], first, last))
        middle = (limits[1:] + limits[:-1]) / 2
        f, r = np.searchsorted(cuts, middle), np.searchsorted(durations, middle - first)
        total = np.diff(limits) @ (rate[f] * by_duration[r] * risk[column[f], p])[:, :2].sum(axis=1)
        if paths.target[p] < 0:
            assert last == end[p]
            assert total < budgets[p]
        else:
            assert total == pytest.approx(budgets[p], rel=1e-9)
