"""The model in PyMC: the definition that users read and extend, and that the kernel must equal."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse

from bayesms.hazards.observed import Rows, event_totals
from bayesms.hazards.specification import Specification
from bayesms.hazards.structure import Hazard, Variable
from bayesms.hazards.whitening import WhitenedPart, Whitening
from bayesms.numerics.exposure import ends, inner_widths


class Whiten(Transform):
    """Sample a variable in the coordinates of `whitening`. Its density is unchanged."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, whitening: Whitening, variable: Variable) -> None:
        self.whitening, self.variable = whitening, variable
        self.basis = None if sparse.issparse(whitening.basis) else whitening.basis

    def _moments(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        # A variable's inputs are its generator, its size, and then its scale.
        scale = 1.0 if self.variable.scale is None else self.variable.floored(inputs[2])
        return self.whitening.moments(scale)

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, precision = self._moments(inputs)
        u = mean + value / pt.sqrt(precision)
        return u if self.basis is None else pt.dot(u, self.basis.T)

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, precision = self._moments(inputs)
        u = value if self.basis is None else pt.dot(value, np.linalg.inv(self.basis).T)
        return (u - mean) * pt.sqrt(precision)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        volume = 0.0 if self.basis is None else np.linalg.slogdet(self.basis)[1]
        return volume - 0.5 * pt.sum(pt.log(self._moments(inputs)[1]))


def to_pymc(spec: Specification) -> pm.Model:
    parts = [WhitenedPart(spec, transitions) for transitions in spec.independent_parts()]
    whitenings = {v.name: w for p in parts for v, w in zip(p.variables, p.whitenings, strict=True)}
    with pm.Model(coords={v.dim: v.labels for v in spec.variables}) as model:
        tensors = {v.name: _prior(v, whitenings[v.name]) for v in spec.variables}
        for k, hazard in enumerate(spec.hazards):
            slots = _slots(spec, k, tensors)
            name = f"log_likelihood_{k}_{hazard.name}".replace("/", "_").replace(":", "_")
            pm.Potential(name, _log_likelihood(hazard, spec.rows(k), slots))
    return model


def _prior(variable: Variable, whitening: Whitening) -> Any:
    common = {"dims": variable.dim, "default_transform": Whiten(whitening, variable)}
    if len(variable.correlation_root):
        return pm.MvNormal(variable.name, variable.mean, chol=variable.covariance_root(), **common)
    if variable.form == "normal":
        return pm.Normal(variable.name, variable.mean, variable.sd, **common)
    if variable.form == "flat":
        return pm.Flat(variable.name, initval=_start(whitening), **common)
    scale = pm.HalfNormal(variable.scale, variable.scale_sd)
    if variable.form == "horseshoe":
        scale = scale * pm.HalfCauchy(variable.local_scale, 1.0, dims=variable.dim)
    else:
        scale = scale * np.ones(variable.size)
    logp = _linked_logp if variable.form in ("walk", "exchangeable") else _shrunk_logp
    return pm.CustomDist(
        variable.name,
        scale,
        logp=partial(logp, variable),
        random=partial(_random, variable),
        support_point=lambda _rv, _size, _scale: pt.as_tensor(_start(whitening)),
        signature="(n)->(n)",
        **common,
    )


def _start(whitening: Whitening) -> Any:
    return whitening.basis @ whitening.moments(0.5)[0]


def _linked_logp(variable: Variable, value: Any, scale: Any) -> Any:
    """A normal level, and independent normal contrasts: a random walk, or pooled effects."""
    matrix = variable.level_and_contrasts()
    parts = pt.dot(value, matrix.T)
    level, contrasts = parts[..., 0], parts[..., 1:]
    density = pm.logp(pm.Normal.dist(0, variable.floored(scale[..., 1:])), contrasts).sum(axis=-1)
    if variable.is_proper:
        density += pm.logp(pm.Normal.dist(variable.mean[0], variable.sd[0]), level)
    return density + np.linalg.slogdet(matrix)[1]


def _shrunk_logp(variable: Variable, value: Any, scale: Any) -> Any:
    """Independent normals around zero: random effects, or horseshoe coefficients."""
    return pm.logp(pm.Normal.dist(0, variable.shrunk_sd(scale)), value).sum(axis=-1)


def _random(variable: Variable, scale: Any, rng: Any = None, size: Any = None) -> Any:
    batch = scale.shape[:-1] if size is None else tuple(size)
    return variable.draw(np.broadcast_to(scale, (*batch, variable.size)), rng)


def _slots(spec: Specification, k: int, tensors: dict[str, Any]) -> Any:
    hazard = spec.hazards[k]
    slots = pt.zeros(hazard.size)
    for variable in spec.variables:
        element, _, slot = variable.uses[variable.uses[:, 1] == k].T
        value = tensors[variable.name]
        if len(slot):
            slots = pt.inc_subtensor(slots[slot], value[element])
        if len(slot) and variable.role == "groups" and len(variable.weights):
            average = pt.sum(value * variable.weights) / variable.weights.sum()
            slots = pt.inc_subtensor(slots[: len(hazard.baseline_slots)], -average)
    return slots


def _log_likelihood(hazard: Hazard, rows: Rows, slots: Any) -> Any:
    """The log hazards at the events, less exp(x'beta) (C(exit) - C(entry)) for every stay."""
    at_events = pt.sum(event_totals(hazard, rows) * slots) + rows.offset[rows.event].sum()
    rows, epoch = rows.split(hazard.effect_cuts)
    first, last, head, tail = ends(hazard.cuts, rows.entry, rows.exit)
    rate = pt.exp(slots[: len(hazard.baseline_slots)])
    through = pt.cumsum(rate * inner_widths(hazard.cuts))
    between = through[np.maximum(last - 1, first)] - through[first]
    baseline = rate[first] * head + between + rate[last] * tail

    log_risk = pt.as_tensor(rows.offset)
    if len(hazard.effect_cuts):
        log_risk += pt.sum(rows.matrix * slots[hazard.coefficient_slots][epoch], axis=1)
    elif hazard.terms:
        log_risk += pt.dot(rows.matrix, slots[hazard.coefficient_slots[0]])
    for added in rows.added_slot.T:
        log_risk += slots[added]
    return at_events - pt.sum(pt.exp(log_risk) * baseline)
