"""Rank-normalised R-hat and effective sample sizes (Vehtari and others, 2021), for many at once.

ArviZ takes one parameter at a time, which lasts as long as sampling them. The tests hold these
equal to its values.
"""

import numpy as np
from scipy import fft, special

from bayesms.numerics.arrays import Floats

_VALUES_PER_BLOCK = 200_000


def mixing(draws: Floats) -> Floats:
    """(element, 3): R-hat, bulk ESS and tail ESS of draws (element, chain, draw)."""
    size = max(_VALUES_PER_BLOCK // draws[0].size, 1)
    with np.errstate(all="ignore"):
        return np.vstack([_figures(draws[low : low + size]) for low in range(0, len(draws), size)])


def _figures(draws: Floats) -> Floats:
    half = draws.shape[-1] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    scores = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    limits = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    tail = np.minimum(*(_effective_size((split <= limit).astype(float)) for limit in limits))
    return np.column_stack(
        [np.maximum(_r_hat(scores), _r_hat(folded)), _effective_size(scores), tail]
    )


def _normal_scores(chains: Floats) -> Floats:
    """Ties share their mean rank, so there are only so many scores to look up."""
    count = chains[0].size
    values, scores = chains.reshape(-1, count), np.empty((len(chains), count))
    table = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    for own, row, order in zip(scores, values, np.argsort(values), strict=True):
        ordered = row[order]
        limits = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        own[order] = np.repeat(table[limits[:-1] + limits[1:] - 1], np.diff(limits))
    scores[np.isnan(values).any(axis=1)] = np.nan
    return scores.reshape(chains.shape)


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """Within the chains, and in all."""
    length, within = chains.shape[-1], chains.var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (length - 1) / length + chains.mean(axis=-1).var(axis=-1, ddof=1)


def _r_hat(chains: Floats) -> Floats:
    within, total = _variances(chains)
    return np.sqrt(total / within)


def _effective_size(chains: Floats) -> Floats:
    """Sum pairs of autocorrelations while they are positive, and never let them rise (Geyer)."""
    length, count = chains.shape[-1], chains[0].size
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - chains.mean(axis=-1, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, : (length - 1) // 2 * 2] / length
    within, total = _variances(chains)
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, ::2] + correlation[:, 1::2]
    pairs[:, -1] = 0
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    next_even = correlation[np.arange(len(chains)), 2 * counted.sum(axis=1)]
    summed = np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=counted)
    steps = np.maximum(2 * summed - 1 + np.maximum(next_even, 0), 1 / np.log10(count))
    return np.where(total == 0, count, count / steps)
