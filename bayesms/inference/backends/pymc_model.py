"""The model in PyMC: the definition that users read and extend, and that the kernel must equal."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse

from bayesms.inference.backends.whitening import WhitenedPart, Whitening
from bayesms.likelihood.exact_times import log_likelihood
from bayesms.process.hazard_model import HazardModel
from bayesms.process.priors import RandomEffectBlock
from bayesms.specify.specification import Specification


class Whiten(Transform):
    """Sample a variable in the coordinates of `whitening`. Its density is unchanged."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, whitening: Whitening) -> None:
        self.whitening = whitening
        self.basis = None if sparse.issparse(whitening.basis) else whitening.basis

    def _moments(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        # A variable's inputs are its generator, its size, and then its scale.
        return self.whitening.moments(inputs[2] if self.whitening.scaled.any() else 1.0)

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
    parts = [WhitenedPart(spec, transitions) for transitions in spec.model.independent_parts()]
    whitenings = {b.name: w for p in parts for b, w in zip(p.blocks, p.whitenings, strict=True)}
    with pm.Model(coords={block.dim: block.labels for block in spec.model.blocks}) as model:
        for block in spec.model.blocks:
            own = whitenings[block.name]
            start = own.basis @ own.moments(0.5)[0]
            block.to_pymc(pm, start, dims=block.dim, default_transform=Whiten(own))
        for k, hazard in enumerate(spec.hazards):
            slots = _slots(spec.model, k, model)
            name = f"log_likelihood_{k}_{hazard.name}".replace("/", "_").replace(":", "_")
            pm.Potential(name, log_likelihood(hazard, spec.rows(k), slots, pt.exp))
    return model


def _slots(model: HazardModel, k: int, tensors: pm.Model) -> Any:
    slots = pt.zeros(model.hazards[k].size)
    for block in (block for block in model.blocks if k in block.transitions):
        (element, _, slot), value = block.uses[block.uses[:, 1] == k].T, tensors[block.name]
        slots = pt.inc_subtensor(slots[slot], value[element])
        if isinstance(block, RandomEffectBlock) and len(block.weights):
            average = pt.sum(value * block.weights) / block.weights.sum()
            slots = pt.inc_subtensor(slots[: len(model.hazards[k].baseline_slots)], -average)
    return slots
