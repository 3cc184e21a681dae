"""The regularised horseshoe (Piironen and Vehtari, 2017)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesms.numerics.arrays import Floats
from bayesms.numerics.likelihoods.density import ScaleDensity
from bayesms.process.priors.block import PER_SD, PriorBlock, StandardForm
from bayesms.process.priors.scales import Scale
from bayesms.process.priors.stated import Prior, finite


@dataclass(frozen=True)
class Horseshoe(Prior):
    """Shrinks most of many coefficients to zero, and leaves the large ones alone.

    The regularised horseshoe, per standard deviation of each term: a half-normal(`scale`) global
    scale, a half-Cauchy scale per term, and a normal(0, `slab`) that bounds the largest effects.
    """

    scale: float = 0.1
    slab: float = 2.5
    _parts = ("coefficients",)

    def __post_init__(self) -> None:
        valid = finite(self.scale, self.slab) and min(self.scale, self.slab) > 0
        self._require(valid, "scale and slab must be positive")

    def _block(self, key: str, unit: Floats, **layout: Any) -> PriorBlock:
        name, sd = f"shrinkage_{key}", self.slab * unit
        return HorseshoeBlock(sd=sd, unit=unit, scale=name, scale_sd=self.scale, **layout)


class _HalfCauchy(Scale):
    def density(self) -> ScaleDensity:
        return ScaleDensity(power=1, tail=1)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return np.abs(rng.standard_cauchy(shape))

    def to_pymc(self, pm: Any, dim: str) -> Any:
        return pm.HalfCauchy(self.name, 1.0, dims=dim)


@dataclass(frozen=True, eq=False, kw_only=True)
class HorseshoeBlock(PriorBlock):
    """Each element has precision 1 / sd^2 + 1 / (unit * the scale * its own half-Cauchy)^2."""

    form = "horseshoe"
    beyond_cox = "shrinkage"

    unit: Floats

    @property
    def scales(self) -> tuple[Scale, ...]:
        return (*super().scales, _HalfCauchy(f"local_{self.scale}"))

    def standard_form(self) -> StandardForm:
        ones = np.ones(self.size)
        return StandardForm(np.diag(self.unit), 0 * ones, (self.sd / self.unit) ** -2, ones)

    def printed(self, element: int) -> str:
        scale, slab = self.scale_printed, self.sd[element] / self.unit[element]
        return f"horseshoe per sd of the term, global scale ~ {scale}, slab {slab:.3g}"

    def in_words(self, element: int) -> str:
        settings = (
            f"global scale {self.scale_in_words}, slab {self.sd[element] / self.unit[element]:.3g}"
        )
        return f"a regularised horseshoe prior ({settings}, {PER_SD})"

    def scale_title(self, subject: str) -> str:
        return "Global scale of the horseshoe"
