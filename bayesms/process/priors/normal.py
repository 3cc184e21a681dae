"""Normal and flat priors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bayesms.errors import listing
from bayesms.numerics.arrays import Floats
from bayesms.process.priors.block import PriorBlock, StandardForm, normal_in_words, printed_normal
from bayesms.process.priors.stated import Per, Prior, Range, finite, per_unit

DEFAULT_LEVEL_SD = 2.0
DEFAULT_COEFFICIENT_SD = 2.5


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior on a log hazard ratio, or on the log of the baseline's level.

    Parameters
    ----------
    mean, sd
        On the log scale.
    per
        For a coefficient: the number of units, as recorded, that the log hazard ratio refers to.
        "sd" means one standard deviation of a continuous term, and one level of a factor.
    """

    mean: float
    sd: float
    per: Per = 1
    _parts = ("coefficients", "level")

    def __post_init__(self) -> None:
        self._require(finite(self.mean, self.sd) and self.sd > 0, "give a mean and a positive sd")
        self._check_per(self.per)

    def _moments(self, unit: float = 1.0) -> tuple[float, float]:
        return self.mean * per_unit(self.per, unit), self.sd * per_unit(self.per, unit)


@dataclass(frozen=True)
class HazardRatio(Range):
    """The hazard ratio lies between `lower` and `upper` with probability `prob` (log-normal).

    `per` is as for `Normal`: ``HazardRatio(1, 3, per=10)`` speaks of ten years of age.
    """

    per: Per = 1
    _parts = ("coefficients",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_per(self.per)

    def _moments(self, unit: float = 1.0) -> tuple[float, float]:
        return Normal(*super()._moments(), self.per)._moments(unit)


@dataclass(frozen=True)
class Flat(Prior):
    """No prior information. The posterior mode is then the maximum likelihood estimate."""

    _parts = ("coefficients", "level")

    def _moments(self, unit: float = 1.0) -> tuple[float, float]:
        return 0.0, math.inf

    def _block(self, key: str, unit: Floats, **layout: Any) -> PriorBlock:
        return FlatBlock(mean=0 * unit, sd=np.inf * unit, unit=unit, **layout)


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalBlock(PriorBlock):
    form = "normal"

    mean: Floats
    unit: Floats  # one over the spread of each term
    # Times its own transpose, the correlation. Nearly collinear terms would lose it to rounding.
    correlation_root: Floats = field(default_factory=lambda: np.empty(0))
    is_default: Sequence[bool] = ()  # of coefficients, whose `unit` is then the default prior's

    def covariance_root(self) -> Floats:
        root = self.correlation_root if len(self.correlation_root) else np.eye(self.size)
        return self.sd[:, None] * root

    def correlated_with(self, element: int) -> list[str]:
        root = self.correlation_root
        links = np.abs(root @ root[element]) > 1e-9 if len(root) else []
        return [self.labels[other] for other in np.flatnonzero(links) if other != element]

    def standard_form(self) -> StandardForm:
        root, ones = self.covariance_root(), np.ones(self.size)
        return StandardForm(root, np.linalg.solve(root, self.mean).astype(float), ones, 0 * ones)

    def to_pymc(self, pm: Any, start: Floats, **common: Any) -> Any:
        if len(self.correlation_root):
            return pm.MvNormal(self.name, self.mean, chol=self.covariance_root(), **common)
        return pm.Normal(self.name, self.mean, self.sd, **common)

    def printed(self, element: int) -> str:
        if self.role == "baseline":
            return "constant" if self.size == 1 else "independent pieces"
        text = printed_normal("log hazard ratio", self.mean[element], self.sd[element])
        partners = self.correlated_with(element)
        return text + f"; correlated with {listing(partners, 20, False)}" * bool(partners)

    def in_words(self, element: int) -> str:
        mean, sd, unit = (float(x[element]) for x in (self.mean, self.sd, self.unit))
        if self.is_default and self.is_default[element]:
            mean, sd = 0.0, DEFAULT_COEFFICIENT_SD * unit
        return "independence" if self.role == "baseline" else normal_in_words(mean, sd, unit)


class FlatBlock(NormalBlock):
    form = "flat"

    def standard_form(self) -> StandardForm:
        return StandardForm(np.diag(self.unit), *np.zeros((3, self.size)))

    def to_pymc(self, pm: Any, start: Floats, **common: Any) -> Any:
        return pm.Flat(self.name, initval=start, **common)

    def narrowed(self, most: float) -> PriorBlock:
        return NormalBlock(**{f.name: getattr(self, f.name) for f in fields(self)}).narrowed(most)
