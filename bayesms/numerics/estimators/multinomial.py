"""The likelihood of a multinomial logit model for leaving one state, period by period.

The periods that a stay spends in one piece of time share a row, so the cost does not grow with
the length of the stays.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.exposure import split_at
from bayesms.numerics.newton import (
    Maximum,
    NotIdentified,
    maximise,
    remoteness,
    standardise,
    unidentified,
)


@dataclass(frozen=True, eq=False)
class Way:
    """One way out of the state, with a row per stay."""

    matrix: Floats
    offset: Floats
    event: Flags


class _Likelihood:
    """Each way's parameters are its baseline log odds by piece, then its scaled coefficients."""

    def __init__(self, entry: Floats, exit: Floats, borders: Floats, ways: Sequence[Way]) -> None:
        stay, piece, left, right = split_at(borders, entry, exit)
        self.periods = right - left
        self.events = np.array([way.event[stay] for way in ways]) & (np.diff(stay, append=-1) != 0)
        pieces = sparse.eye_array(len(borders) + 1, format="csr")[piece]
        self.designs, self.offsets, initial, scales = [], [], [], []
        self.remoteness = np.ones(len(stay))
        for way, event in zip(ways, self.events, strict=True):
            x, _, scale = standardise(way.matrix, np.flatnonzero(way.event))
            count, terms = pieces.T @ (1.0 * event), sparse.csr_array(x[stay])
            self.remoteness = np.maximum(self.remoteness, remoteness(x)[stay])
            # In a piece without such events the best odds are 0, which needs no parameter.
            used, offset = count > 0, way.offset[stay] - way.offset.mean()
            self.designs.append(sparse.hstack([pieces[:, used], terms], "csr"))
            self.offsets.append(np.where(used[piece], offset, -np.inf))
            crude = count[used] / (pieces.T @ self.periods)[used]
            initial.append(np.r_[np.log(crude), 0 * scale])
            scales.append(np.r_[0 * crude, scale])
        self.initial, self.scale = np.concatenate(initial), np.concatenate(scales)
        self.splits = np.cumsum([len(values) for values in initial])[:-1]

    def __call__(self, beta: Floats, weight: Floats | float = 1.0) -> tuple[float, Floats, Floats]:
        x, periods, ways = self.designs, self.periods * weight, range(len(self.designs))
        own = np.split(beta, self.splits)
        predictor = np.array([x[a] @ own[a] + self.offsets[a] for a in ways])
        normaliser = np.logaddexp(0.0, special.logsumexp(predictor, axis=0))
        p = np.exp(predictor - normaliser)
        gradient = np.concatenate([x[a].T @ (self.events[a] - periods * p[a]) for a in ways])
        blocks = [
            [x[a].T * (periods * p[a] * ((a == b) - p[b])) @ x[b] for b in ways] for a in ways
        ]
        value = predictor[self.events].sum() - periods @ normaliser
        return float(value), gradient, sparse.block_array(blocks).toarray()


def fit_state(entry: Floats, exit: Floats, borders: Floats, ways: Sequence[Way]) -> Maximum:
    """The coefficients of each way in turn, or `NotIdentified`. Times count periods."""
    likelihood = _Likelihood(entry, exit, borders, ways)
    shown, tame = likelihood.scale > 0, likelihood(likelihood.initial, likelihood.remoteness**-2)[2]
    if (flat := unidentified(tame, np.diag(tame))[shown]).any():
        raise NotIdentified(flat)
    best, scale = maximise(likelihood, likelihood.initial), likelihood.scale[shown]
    covariance = best.covariance[np.ix_(shown, shown)] / np.outer(scale, scale)
    return Maximum(best.coef[shown] / scale, best.value, covariance, best.runaway[shown])
