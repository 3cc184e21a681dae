"""The positive parameters by which a block's normal distributions are scaled."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesms.numerics.arrays import Floats
from bayesms.numerics.likelihoods.density import ScaleDensity
from bayesms.process.priors import code as pymc_code


@dataclass(frozen=True)
class Scale:
    """One for each element of its block, unless it is a `SharedScale`."""

    name: str
    per_element: ClassVar[bool] = True

    def density(self) -> ScaleDensity:
        raise NotImplementedError

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        raise NotImplementedError

    def to_pymc(self, pm: Any, dim: str) -> Any:
        raise NotImplementedError

    def floored(self, value: Any) -> Any:
        """What multiplies the sd. Takes tensors too."""
        floor = self.density().floor
        return (value**2 + floor**2) ** 0.5 if floor else value


@dataclass(frozen=True)
class SharedScale(Scale):
    """One for its whole block, from a family of `SHARED_SCALES`."""

    size: float  # the family's scale parameter
    floor: float = 0.0
    nu: float = 0.0
    code: str = ""
    per_element: ClassVar[bool] = False

    @property
    def printed(self) -> str:
        raise NotImplementedError

    @property
    def in_words(self) -> str:
        return self.printed

    def log_density(self, values: Floats) -> Floats:
        """Up to a constant."""
        own = self.density()
        heavy = own.tail * np.log1p(values**2 / own.tail_start)
        return -own.linear * values - own.square * values**2 - heavy

    def _density(self, **parts: float) -> ScaleDensity:
        return ScaleDensity(power=1, floor=self.floor, typical_square=0.5 / self.size**2, **parts)


class _HalfNormal(SharedScale):
    @property
    def printed(self) -> str:
        return f"HalfNormal({self.size:.3g})"

    @property
    def in_words(self) -> str:
        return f"half-normal({self.size:.3g})"

    def density(self) -> ScaleDensity:
        return self._density(square=0.5 / self.size**2)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return self.size * np.abs(rng.standard_normal(shape))

    def to_pymc(self, pm: Any, dim: str) -> Any:
        return pm.HalfNormal(self.name, self.size)


class _HalfStudentT(SharedScale):
    @property
    def printed(self) -> str:
        family = "HalfCauchy(" if self.nu == 1 else f"HalfStudentT({self.nu:g}, "
        return f"{family}{self.size:.3g})"

    @property
    def in_words(self) -> str:
        family = "half-Cauchy(" if self.nu == 1 else f"half-t({self.nu:g} degrees of freedom, "
        return f"{family}scale {self.size:.3g})"

    def density(self) -> ScaleDensity:
        return self._density(tail=(self.nu + 1) / 2, tail_start=self.nu * self.size**2)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return self.size * np.abs(rng.standard_t(self.nu, shape))

    def to_pymc(self, pm: Any, dim: str) -> Any:
        return pm.HalfStudentT(self.name, nu=self.nu, sigma=self.size)


class _Exponential(SharedScale):
    @property
    def printed(self) -> str:
        return f"Exponential(rate {1 / self.size:.3g})"

    @property
    def in_words(self) -> str:
        return f"rate-{1 / self.size:.3g} exponential"

    def density(self) -> ScaleDensity:
        return self._density(linear=1 / self.size)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return rng.exponential(self.size, shape)

    def to_pymc(self, pm: Any, dim: str) -> Any:
        return pm.Exponential(self.name, 1 / self.size)


class _Coded(_HalfNormal):
    """A PyMC distribution. The half-normal of its size guides the whitening."""

    @property
    def printed(self) -> str:
        return str(self.code)

    in_words = printed

    def log_density(self, values: Floats) -> Floats:
        return pymc_code.log_density_of(self.code, values)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return pymc_code.drawn(self.code, shape, rng)

    def to_pymc(self, pm: Any, dim: str) -> Any:
        variable = pymc_code.sized(pymc_code.source_of(self.code), ())
        return pm.modelcontext(None).register_rv(variable, self.name)


SHARED_SCALES: dict[str, type[SharedScale]] = {
    "half_normal": _HalfNormal,
    "half_t": _HalfStudentT,
    "exponential": _Exponential,
    "coded": _Coded,
}
