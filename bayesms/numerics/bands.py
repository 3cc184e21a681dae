"""Simultaneous bands: the narrowest pointwise percentiles that hold whole curves."""

import numpy as np

from bayesms.numerics.arrays import Floats, Ints


def band_ranks(curves: Floats, along: tuple[int, ...], inside: int) -> Ints:
    """How many of the first axis can be cut from either end, leaving `inside` curves whole."""
    from scipy.stats import rankdata  # slow to import

    depth = np.minimum(rankdata(curves, "max", axis=0), rankdata(-curves, "max", axis=0)) - 1
    ranks = np.sort(depth.min(axis=along, keepdims=True), axis=0)[-inside]
    return np.minimum(ranks, (len(curves) - 1) // 2).astype(np.int64)
