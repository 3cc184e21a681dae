"""The Nelson-Aalen and Aalen-Johansen estimates, with their variances.

The formulas are those of Beyersmann, Allignol and Schumacher (2012), Chapters 4 and 9.
"""

from dataclasses import dataclass

import numpy as np

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.compiled import kernel
from bayesms.numerics.risk_sets import Counts, Stays, count_events, running_total, steps_until


@dataclass(frozen=True, eq=False)
class Noise:
    """How uncertain the hazard increments are. Those at different times are uncorrelated.

    At one time, edges e and f have the covariance
    ``(e == f) * own[time, e] + link[e, f] * common[time, e] * common[time, f]``.
    """

    own: Floats
    common: Floats
    link: Floats


def multinomial_noise(counts: Counts) -> Noise:
    """Those at risk in a state divide among its ways out. This gives Greenwood's formula."""
    sources, increments, exposed = counts.edges[:, 0], counts.increments, counts.exposed
    same_source = sources[:, None] == sources
    size = exposed / np.where(np.greater(counts.dispersion, 0), counts.dispersion, 1)
    return Noise(increments / size, increments / np.sqrt(size), -1.0 * same_source)


@kernel
def _multiply(
    increments: Floats,
    edges: Ints,
    own: Floats,
    common: Floats,
    link: Floats,
    pairs: Ints,
    steps: Ints,
    products: Floats,
    covariances: Floats,
) -> None:
    """Fill in the product of I + dA, and the covariances of pairs of its rows, after `steps`."""
    size, n_pairs = products.shape[1], len(pairs)
    product, cov = np.zeros((size, size)), np.zeros((n_pairs, size, size))
    moves, flow = np.zeros(len(edges), np.int64), np.zeros((len(edges), size))
    for i in range(size):
        product[i, i] = 1.0
    done = 0
    for out in range(len(steps)):
        for step in range(done, steps[out]):
            n_moves = 0
            for e in range(len(edges)):
                if increments[step, e] != 0.0:
                    moves[n_moves] = e
                    n_moves += 1
            for pair in range(n_pairs):
                _move(cov[pair], increments[step], edges, moves, n_moves, flow)
                _move(cov[pair].T, increments[step], edges, moves, n_moves, flow)
                for k in range(n_moves * n_moves):
                    e, f = moves[k // n_moves], moves[k % n_moves]
                    a, b, c, d = edges[e, 0], edges[e, 1], edges[f, 0], edges[f, 1]
                    added = link[e, f] * common[step, e] * common[step, f]
                    added += own[step, e] if e == f else 0.0
                    added *= product[pairs[pair, 0], a] * product[pairs[pair, 1], c]
                    cov[pair, a, c] += added
                    cov[pair, b, d] += added
                    cov[pair, a, d] -= added
                    cov[pair, b, c] -= added
            _move(product, increments[step], edges, moves, n_moves, flow)
        done = steps[out]
        for i in range(size):
            for j in range(size):
                products[out, i, j] = product[i, j]
                for pair in range(n_pairs):
                    covariances[out, pair, i, j] = cov[pair, i, j]


@kernel
def _move(
    matrix: Floats, increments: Floats, edges: Ints, moves: Ints, n_moves: int, flow: Floats
) -> None:
    """Multiply by I + dA in place. Tied transitions all draw on the old matrix."""
    for k in range(n_moves):
        for i in range(len(matrix)):
            flow[k, i] = matrix[i, edges[moves[k], 0]] * increments[moves[k]]
    for k in range(n_moves):
        for i in range(len(matrix)):
            matrix[i, edges[moves[k], 0]] -= flow[k, i]
            matrix[i, edges[moves[k], 1]] += flow[k, i]


def product_limit(
    increments: Floats,
    edges: Ints,
    n_states: int,
    steps: Ints,
    noise: Noise | None = None,
    full: bool = False,
) -> tuple[Floats, Floats]:
    """The product of I + dA over the first `steps` rows of `increments`, and its uncertainty.

    Returns the products, (step, from, to), and their variances in the same shape, which are
    zero without `noise`. With `full` the second is the covariance, (step, from, to, from, to).
    """
    rows = np.unique(edges[:, 0]) if noise is not None else np.zeros(0, dtype=np.int64)
    first, second = (np.repeat(rows, len(rows)), np.tile(rows, len(rows))) if full else (rows, rows)
    noise = noise or Noise(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)))
    distinct, position = np.unique(steps, return_inverse=True)
    products = np.empty((len(distinct), n_states, n_states))
    blocks = np.empty((len(distinct), len(first), n_states, n_states))
    inputs = (increments, edges, noise.own, noise.common, noise.link, np.c_[first, second])
    _multiply(*(np.require(x, requirements=("C", "W")) for x in inputs), distinct, products, blocks)
    spread = np.zeros(products.shape + products.shape[1:] * full)
    if full:
        spread[:, first, :, second, :] = blocks.swapaxes(0, 1)
    else:
        spread[:, first] = np.maximum(np.diagonal(blocks, axis1=2, axis2=3), 0.0)
    return np.clip(products, 0.0, 1.0)[position], spread[position]


def aalen_johansen_with_variance(
    stays: Stays, times: Floats, start: float, full: bool = False
) -> tuple[Floats, Floats]:
    """P(start, time) and its Greenwood-type variance or covariance, as in `product_limit`."""
    counts = count_events(stays, start, times.max())
    steps, noise = steps_until(counts.times, times), multinomial_noise(counts)
    return product_limit(counts.increments, stays.edges, stays.n_states, steps, noise, full)


def nelson_aalen(
    stays: Stays, times: Floats, start: float = -np.inf, greenwood: bool = False
) -> tuple[Floats, Floats]:
    """The cumulative hazards over ``(start, time]`` and their variances, each (time, edge)."""
    counts = count_events(stays, start, times.max())
    increments, steps = counts.increments, steps_until(counts.times, times)
    variance = increments / counts.exposed * (1.0 - increments if greenwood else 1.0)
    return running_total(increments)[steps], running_total(variance)[steps]
