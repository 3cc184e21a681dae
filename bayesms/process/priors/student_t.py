"""The Student-t prior, as a normal whose variance has an inverse gamma distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesms.numerics.arrays import Floats
from bayesms.numerics.likelihoods.density import ScaleDensity
from bayesms.process.priors.block import PER_SD, PriorBlock, StandardForm
from bayesms.process.priors.scales import Scale
from bayesms.process.priors.stated import Per, Prior, finite, per_unit


@dataclass(frozen=True)
class StudentT(Prior):
    """A prior on a log hazard ratio whose heavy tails give way to data that contradict it.

    It has `nu` degrees of freedom, 1 being the Cauchy distribution. `per` is as for `Normal`.
    """

    nu: float
    location: float
    scale: float
    per: Per = 1
    _parts = ("coefficients",)

    def __post_init__(self) -> None:
        valid = finite(self.nu, self.location, self.scale) and min(self.nu, self.scale) > 0
        self._require(valid, "nu and scale must be positive")
        self._check_per(self.per)

    def _block(self, key: str, unit: Floats, **layout: Any) -> PriorBlock:
        factor = per_unit(self.per, unit)
        mean, sd = self.location * factor, self.scale * factor
        return StudentTBlock(nu=self.nu, mean=mean, sd=sd, per=self.per, factor=factor, **layout)


@dataclass(frozen=True)
class _InverseChi(Scale):
    nu: float

    def density(self) -> ScaleDensity:
        return ScaleDensity(power=-self.nu, inverse=self.nu / 2)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return np.sqrt(self.nu / rng.chisquare(self.nu, shape))

    def to_pymc(self, pm: Any, dim: str) -> Any:
        variance = pm.InverseGamma.dist(self.nu / 2, self.nu / 2)
        return pm.CustomDist(
            self.name,
            logp=lambda value: pm.logp(variance, value**2) + pm.math.log(2 * value),
            random=lambda rng=None, size=None: self.draw(size, rng),
            support_point=lambda _rv, size: pm.math.ones(size),
            default_transform=pm.distributions.transforms.log,
            dims=dim,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class StudentTBlock(PriorBlock):
    form = "student_t"

    nu: float
    mean: Floats  # the location; `sd` is the scale
    per: Per
    factor: Floats  # from `per` to one unit

    @property
    def scales(self) -> tuple[Scale, ...]:
        return (_InverseChi(f"local_{self.name}", self.nu),)

    def standard_form(self) -> StandardForm:
        ones = np.ones(self.size)
        return StandardForm(np.diag(self.sd), self.mean / self.sd, 0 * ones, ones)

    def stated_log_density(self, draws: Mapping[str, Floats]) -> Floats:
        standard = (draws[self.name] - self.mean) / self.sd
        return -(self.nu + 1) / 2 * np.log1p(standard**2 / self.nu).sum(axis=1)

    def printed(self, element: int) -> str:
        location, scale = self.mean[element], self.sd[element]
        return f"log hazard ratio ~ StudentT({self.nu:g}, {location:.3g}, {scale:.3g}) per unit"

    def in_words(self, element: int) -> str:
        location, scale = (x[element] / self.factor[element] for x in (self.mean, self.sd))
        per = {"sd": PER_SD, 1: "per unit"}.get(self.per) or f"per {self.per:g} units"
        return (
            f"Student-t priors ({self.nu:g} degrees of freedom, location {location:.3g}, scale "
            f"{scale:.3g} {per})"
        )
