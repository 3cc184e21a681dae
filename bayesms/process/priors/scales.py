"""The positive parameters by which a block's normal distributions are scaled."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayesms.numerics.arrays import Floats
from bayesms.numerics.density import ScaleDensity


@dataclass(frozen=True)
class Scale:
    """One for each element of its block, unless it is a `HalfNormalScale`."""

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
class HalfNormalScale(Scale):
    sd: float
    floor: float = 0.0
    per_element: ClassVar[bool] = False

    def density(self) -> ScaleDensity:
        square = 0.5 / self.sd**2
        return ScaleDensity(power=1, square=square, floor=self.floor, typical_square=square)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return self.sd * np.abs(rng.standard_normal(shape))

    def to_pymc(self, pm: Any, dim: str) -> Any:
        return pm.HalfNormal(self.name, self.sd)
