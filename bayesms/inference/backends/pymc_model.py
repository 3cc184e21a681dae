"""The model in PyMC: the definition that users read and extend, and that the kernel must equal."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import sparse

from bayesms.inference.backends.whitening import WhitenedPart, Whitening
from bayesms.inference.posterior import OBSERVED
from bayesms.numerics.arrays import Floats, Ints
from bayesms.specify.specification import Specification

Replicate = Callable[[Floats, np.random.Generator], Ints]  # from slots, the events by subject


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


def to_pymc(spec: Specification, replicate: Replicate | None = None) -> pm.Model:
    """With `replicate`, the model for a user: it draws its observed variable, and names totals."""
    plain = spec.with_blocks(block.stand_in() for block in spec.model.blocks)
    parts = [WhitenedPart(plain, transitions) for transitions in spec.parts()]
    whitenings = {b.name: w for p in parts for b, w in zip(p.blocks, p.whitenings, strict=True)}
    coords = {block.dim: block.labels for block in spec.model.blocks}
    # A fit must not become part of a model that its caller has open.
    with pm.Model(coords=coords, **({} if replicate else {"model": None})) as model:
        slots = pt.zeros(spec.model.slot_count)
        for block in spec.model.blocks:
            own, into = whitenings[block.name], spec.model.slot_map(block).tocoo()
            start = own.basis @ own.moments(0.5)[0]
            value = block.to_pymc(pm, start, dims=block.dim, default_transform=Whiten(own))
            slots = pt.inc_subtensor(slots[into.row], into.data * value[into.col])
        if (terms := spec.likelihood.to_pymc(pm, spec.model, slots)) is None:
            return model
        for k, hazard in enumerate(spec.hazards if replicate and terms.ndim > 1 else ()):
            name = f"log_likelihood_{k}_{hazard.name}".replace("/", "_").replace(":", "_")
            pm.Deterministic(name, terms[k].sum())
        model.add_coord("subject", spec.observed.ids)
        _observe(spec, terms.sum(axis=0) if terms.ndim > 1 else terms, slots, replicate)
    return model


def _observe(spec: Specification, terms: Any, slots: Any, replicate: Replicate | None) -> None:
    """A variable whose value is each subject's number of events, and density their history's."""
    stays = spec.observed.stays
    events = np.bincount(stays.subject[stays.target >= 0], minlength=spec.data.n_subjects)

    def logp(value: Any, terms: Any, _slots: Any) -> Any:
        # Other counts would be those of other histories, which the graph does not hold.
        return pt.switch(pt.eq(value, events), terms, np.nan)

    def random(_terms: Floats, slots: Floats, rng: Any = None, size: Any = None) -> Ints:
        assert replicate is not None
        studies = [replicate(own, rng) for own in slots.reshape(-1, slots.shape[-1])]
        return np.reshape(studies, (*slots.shape[:-2], len(events)))

    pm.CustomDist(
        OBSERVED,
        terms,
        slots,
        logp=logp,
        random=random if replicate else None,
        signature="(),(s)->()",
        dtype="int64",
        observed=events,
        dims="subject",
    )
