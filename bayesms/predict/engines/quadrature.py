"""Standard normal nodes that average over the random effects whose groups are not given."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, roots_hermitenorm, softmax

from bayesms.errors import warn
from bayesms.numerics.arrays import Flags, Floats

_FEWEST_NODES = {0: 1, 1: 21, 2: 11, 3: 7}  # per random effect, in Gauss-Hermite quadrature
_WIDEST_GAP = 1.3  # between nodes, in the log hazard: a probability is then right to 0.001
_LARGE_SD = 1.5  # of all the effects on one hazard together
_LARGEST_SD = 20.0
_LEAST_WEIGHT = 1e-9
_FEW, _MANY, _REFERENCE = 512, 4096, 65536  # quasi-random nodes
_TOLERANCE = 0.002  # in a probability


class Quadrature(NamedTuple):
    nodes: Floats  # (random effect, node)
    weights: Floats
    error: float  # in a probability, where the nodes are quasi-random

    @classmethod
    def of(cls, largest_sd: Floats, unknown: Flags) -> "Quadrature":
        """For the `unknown` effects, from the largest sd (random effect, transition) of a fit."""
        sds = largest_sd[unknown]
        points, weights, error = _rule(tuple(sds.ravel().tolist()), sds.shape)
        nodes = np.zeros((len(unknown), len(weights)))
        nodes[unknown] = points
        return cls(nodes, weights / weights.sum(), error)

    def warn_if_coarse(self) -> None:
        if self.error > _TOLERANCE:
            warn(
                "The average over so many large random effects may be off by about "
                f"{self.error:.1g} in a probability, in the draws where they are largest. Name "
                "some of the groups in covariates=, or give fewer transitions a random effect."
            )


@lru_cache(maxsize=16)
def _rule(flat: tuple[float, ...], shape: tuple[int, int]) -> tuple[Floats, Floats, float]:
    sds = np.reshape(flat, shape)
    if len(sds) in _FEWEST_NODES:
        points, weights = _gauss_hermite(sds.max(axis=1))
        if len(weights) <= _MANY:
            return points, weights, 0.0
    reference = _probabilities(sds, _quasi_random(len(sds), _REFERENCE, seed=1))
    large = np.linalg.norm(sds, axis=0).max() > _LARGE_SD
    for count in (_MANY,) if large else (_FEW, _MANY):
        points = _quasi_random(len(sds), count, seed=0)
        if (error := np.abs(_probabilities(sds, points) - reference).max()) <= _TOLERANCE:
            break
    return points, np.ones(count), error


def _gauss_hermite(sds: Floats) -> tuple[Floats, Floats]:
    """A larger effect needs closer nodes. Near 0, n nodes are pi / sqrt(n) apart."""
    needed = np.ceil((np.pi * np.minimum(sds, _LARGEST_SD) / _WIDEST_GAP) ** 2).astype(int)
    points, weights = np.zeros((0, 1)), np.ones(1)
    for count in np.maximum(needed, _FEWEST_NODES[len(sds)]):
        own, weight = roots_hermitenorm(count)
        points = np.vstack([points.repeat(count, axis=1), np.tile(own, len(weights))])
        weights = np.outer(weights, weight / weight.sum()).ravel()
        if needed.max() > _FEWEST_NODES[len(sds)]:
            points, weights = (x[..., weights > _LEAST_WEIGHT] for x in (points, weights))
    return points, weights


def _quasi_random(effects: int, count: int, seed: int) -> Floats:
    from scipy.stats import qmc  # slow to import

    half = ndtri(qmc.Sobol(effects, seed=seed).random(count // 2)).T
    return np.hstack([half, -half])


def _probabilities(sds: Floats, points: Floats) -> Floats:
    """A trial of the nodes: each transition's risk by several times, alone and competing."""
    log_risk = np.minimum(sds, _LARGEST_SD).T @ points
    risk, share, found = np.exp(log_risk), softmax(log_risk, axis=0), []
    for time in np.geomspace(0.01, 30, 8):
        competing = share * -np.expm1(-time * risk.mean(axis=0))
        found += [np.exp(-time * risk).mean(axis=1), competing.mean(axis=1)]
    return np.array(found)
