"""The model in PyMC: the definition that users read and extend, and that the kernel must equal."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse

from bayesms.inference.backends.whitening import WhitenedPart, Whitening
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
    parts = [WhitenedPart(spec, transitions) for transitions in spec.parts()]
    whitenings = {b.name: w for p in parts for b, w in zip(p.blocks, p.whitenings, strict=True)}
    with pm.Model(coords={block.dim: block.labels for block in spec.model.blocks}) as model:
        slots = pt.zeros(int(spec.model.first_slot[-1]))
        for block in spec.model.blocks:
            own, into = whitenings[block.name], spec.model.slot_map(block).tocoo()
            start = own.basis @ own.moments(0.5)[0]
            value = block.to_pymc(pm, start, dims=block.dim, default_transform=Whiten(own))
            slots = pt.inc_subtensor(slots[into.row], into.data * value[into.col])
        spec.likelihood.to_pymc(pm, spec.model, slots)
    return model
