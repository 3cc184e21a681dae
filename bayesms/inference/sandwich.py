"""Give the draws from a weighted likelihood the spread that the design implies.

Such draws have the covariance S = (H + P)^-1, for the information H and the prior precision P.
Their mean varies with the subjects' scores, whose variance J is not H. So they are stretched about
that mean to S (J + P) S, after Williams and Savitsky (2021). Where the data decide, that is the
sandwich covariance, and where the prior does, nothing changes.

All is done in coordinates in which S is the identity, where the target is I - H + J.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import linalg

from bayesms.inference.posterior import UNCORRECTED, Posterior
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.likelihoods.density import Coordinates, ScaleDensity, log_density, pack
from bayesms.process.priors import PriorBlock
from bayesms.specify.specification import Specification

_STEP = 1e-5  # of a finite difference, in posterior sd
_VALUES_PER_BLOCK = 1_000_000
_HIGHEST_LEVERAGE = 0.75
_LEAST_VARIANCE = 0.01


@dataclass(frozen=True, eq=False)
class _Axes:
    """The draws of one part, as their mean plus `standard @ loadings`."""

    transitions: list[int]
    blocks: list[PriorBlock]
    standard: Floats  # (draw, axis), with the identity as covariance
    loadings: Floats  # (axis, element of the blocks)
    slots: Ints  # of the part
    directions: Floats  # (axis, slot of the part)

    @classmethod
    def of(cls, posterior: Posterior, transitions: list[int]) -> "_Axes":
        model = posterior.spec.model
        blocks = [block for block in model.blocks if block.transitions[0] in transitions]
        spread = [posterior.deviations(block.name) for block in blocks]
        spread = [own.reshape(-1, own.shape[-1]) for own in spread]
        deviations = np.hstack(spread)
        scaled = deviations / np.maximum(deviations.std(axis=0), 1e-300)
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
        kept = variances > 1e-10 * variances.max()
        standard = scaled @ (axes[:, kept] / np.sqrt(variances[kept]))
        loadings = standard.T @ deviations / len(deviations)
        slots = np.concatenate([np.arange(*model.first_slot[k : k + 2]) for k in transitions])
        pairs = zip(blocks, _by_block(loadings, blocks), strict=True)
        directions = np.sum([model.slot_map(b)[slots] @ own.T for b, own in pairs], axis=0).T
        return cls(transitions, blocks, standard, loadings, slots, directions)


def corrected(posterior: Posterior) -> Posterior:
    """The posterior of an unweighted model is returned as it is."""
    spec = posterior.spec
    if spec.likelihood.weighting is None:
        return posterior
    parts, centre = [_Axes.of(posterior, own) for own in spec.parts()], posterior.slots.mean(axis=0)
    scores, per_head = _score_variances(spec, parts, centre)
    information = [_information(spec, part, centre) for part in parts]
    # Where events are lacking, scores vary far less than the model says that they will. That is
    # no evidence of precision, so at most half of a variance is given up on such grounds.
    credible = [h - _power(h - 2 * j, 1, 0) for h, j in zip(information, per_head, strict=True)]
    target = np.eye(len(scores)) - linalg.block_diag(*credible) + scores
    stretch = _power(target, 0.5, _LEAST_VARIANCE) - np.eye(len(scores))
    moves = np.hstack([part.standard for part in parts]) @ stretch
    draws, ends = posterior.dataset, np.cumsum([len(part.loadings) for part in parts])
    for part, own in zip(parts, np.split(moves, ends[:-1], axis=1), strict=True):
        for block, move in zip(
            part.blocks, _by_block(own @ part.loadings, part.blocks), strict=True
        ):
            values = draws[block.name].transpose("chain", "draw", ...)
            draws[block.name] = values + move.reshape(values.shape)
    tree = posterior.idata.copy()
    tree[UNCORRECTED], tree["posterior"] = xr.DataTree(posterior.dataset), xr.DataTree(draws)
    return replace(posterior, idata=tree)


def _score_variances(
    spec: Specification, parts: list[_Axes], centre: Floats
) -> tuple[Floats, list[Floats]]:
    """J, and for each part what it would be if a weight stood for so many separate subjects."""
    sizes = [len(part.directions) for part in parts]
    points = np.tile(centre, (1 + max(sizes), 1))  # the parts' axes are stepped along together
    for part, size in zip(parts, sizes, strict=True):
        points[1 : 1 + size, part.slots] += _STEP * part.directions
    count, each = spec.data.n_subjects, max(_VALUES_PER_BLOCK // len(points), 1)
    blocks = [slice(low, min(low + each, count)) for low in range(0, count, each)]
    weights = [spec.observed.weights_in(spec.hazards[p.transitions[0]].name) for p in parts]
    total, per_head = np.zeros((sum(sizes),) * 2), [np.zeros((size, size)) for size in sizes]
    terms = spec.likelihood.by_subject(spec.model, points, blocks)
    for block, (at_events, cumulative, _) in zip(blocks, terms, strict=True):
        scores = []
        for part, size, weight, own in zip(parts, sizes, weights, per_head, strict=True):
            gained, lost = (
                (x[part.transitions, 1 : 1 + size] - x[part.transitions, :1]) / _STEP
                for x in (at_events, cumulative)
            )
            # A heavy subject draws the fit toward their own history, which shrinks their score.
            expected = np.maximum(cumulative[part.transitions, 0], 1e-300)
            leverage = weight[block] * np.sum(np.sum(lost**2, axis=1) / expected, axis=0)
            score = np.sum(gained - lost, axis=0) / np.sqrt(1 - leverage.clip(0, _HIGHEST_LEVERAGE))
            scores.append(score * weight[block])
            own += scores[-1] @ score.T
        stacked = np.vstack(scores)
        total += stacked @ stacked.T
    return total, per_head


def _information(spec: Specification, part: _Axes, centre: Floats) -> Floats:
    """From the kernel's gradient, with the slots themselves as its coordinates."""
    first = {k: int(part.slots.searchsorted(spec.model.first_slot[k])) for k in part.transitions}
    likelihood = spec.likelihood.for_kernel(spec.model, {k: spec.rows(k) for k in first}, first)
    size = len(part.slots)
    zeros, ones, none = np.zeros(size), np.ones(size), np.full(size, -1)
    addends = [np.append(function.address, own) for function, own in likelihood.addends]
    coordinates = Coordinates(
        scale_prior=np.empty((0, len(ScaleDensity._fields))),
        mean=centre[part.slots],
        fixed=ones,
        scaled=zeros,
        first_scale=none,
        second_scale=none,
        information=zeros,
        pull=zeros,
        row_starts=np.arange(size + 1),
        columns=np.arange(size),
        weights=ones,
        event_totals=likelihood.event_totals,
        sheared=none[:0],
        shear=zeros[:0],
        addends=np.concatenate([none[:0], *addends]),
    )
    buffer = pack(coordinates, likelihood.exposures)
    steps = np.vstack([zeros, _STEP * part.directions])
    slopes = np.array([log_density(step, buffer)[1] + step for step in steps])  # less the prior's
    information = (slopes[0] - slopes[1:]) / _STEP @ part.directions.T
    return (information + information.T) / 2


def _power(matrix: Floats, power: float, least: float) -> Floats:
    """Of a symmetric matrix, after raising its eigenvalues to at least `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, least) ** power @ vectors.T


def _by_block(columns: Floats, blocks: list[PriorBlock]) -> list[Floats]:
    return np.split(columns, np.cumsum([block.size for block in blocks])[:-1], axis=1)
