"""What all the priors that a user states have in common, and those for levels and scales."""

import math
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Any, ClassVar, Literal

from bayesms.errors import ModelError
from bayesms.numerics.arrays import Floats
from bayesms.process.priors.block import PriorBlock

Per = float | Literal["sd"]


def finite(*values: object) -> bool:
    return all(isinstance(value, Real) and math.isfinite(value) for value in values)


def per_unit(per: Per, unit: Any) -> Any:
    """The factor from `per` to one unit as recorded. `unit` is one over the term's sd."""
    return unit if per == "sd" else 0 * unit + 1 / per


@dataclass(frozen=True)
class Prior:
    """A small value object. A coefficient's prior gives `_moments` if it is normal, or `_block`."""

    _parts: ClassVar[tuple[str, ...]]  # what it may be for: "coefficients", "level" or "scale"

    def _moments(self, unit: float = 1.0) -> tuple[float, float] | None:
        """Its mean and sd on the log scale, per unit as recorded. A flat prior's sd is infinite."""
        return None

    def _block(self, key: str, unit: Floats, **layout: Any) -> PriorBlock:
        """A block of their own for the coefficients that have this prior."""
        raise NotImplementedError

    def _scale(self) -> dict[str, Any]:
        """The fields of a block whose scale has this prior."""
        raise NotImplementedError

    def _require(self, holds: bool, rule: str) -> None:
        if not holds:
            raise ModelError(f"{self!r} is not a valid prior: {rule}.")

    def _check_per(self, per: Per) -> None:
        valid = per == "sd" or (finite(per) and float(per) > 0)
        self._require(valid, 'per must be a positive number of units, or "sd"')


@dataclass(frozen=True)
class Range(Prior):
    _parts: ClassVar[tuple[str, ...]] = ("level",)

    lower: float
    upper: float
    prob: float = 0.95

    def __post_init__(self) -> None:
        ordered = finite(self.lower, self.upper) and 0 < self.lower < self.upper
        self._require(ordered, "the range needs 0 < lower < upper")
        self._require(finite(self.prob) and 0 < self.prob < 1, "prob lies between 0 and 1")

    def _moments(self, unit: float = 1.0) -> tuple[float, float]:
        """The mean and sd of the normal that puts `prob` between the logs of the limits."""
        low, high = math.log(self.lower), math.log(self.upper)
        return (low + high) / 2, (high - low) / (2 * NormalDist().inv_cdf(0.5 + self.prob / 2))


@dataclass(frozen=True)
class Rate(Range):
    """The baseline's level, in events per unit of time, lies in this range (log-normal)."""


@dataclass(frozen=True)
class MedianStay(Range):
    """The median stay in the state that the transition leaves lies in this range.

    It sets the baseline's level to log(2) / median, as for a constant hazard. Where a state has
    several ways out, each gets its share of that rate, in proportion to its events plus 0.5.
    A hazard that changes with time allows other stays too, most of all shorter ones.
    """


@dataclass(frozen=True)
class HalfNormal(Prior):
    """A half-normal prior on a standard deviation, such as the random walk's step size."""

    scale: float
    _parts = ("scale",)

    def __post_init__(self) -> None:
        self._require(finite(self.scale) and self.scale > 0, "the scale must be positive")

    def _scale(self) -> dict[str, Any]:
        return {"scale_sd": self.scale}


@dataclass(frozen=True)
class HalfStudentT(Prior):
    """A prior on a standard deviation, with heavier tails than the half-normal's."""

    nu: float
    scale: float
    _parts = ("scale",)

    def __post_init__(self) -> None:
        valid = finite(self.nu, self.scale) and min(self.nu, self.scale) > 0
        self._require(valid, "nu and scale must be positive")

    def _scale(self) -> dict[str, Any]:
        return {"scale_form": "half_t", "scale_sd": self.scale, "scale_nu": self.nu}


class HalfCauchy(HalfNormal):
    """`HalfStudentT` with one degree of freedom. `scale` is its median."""

    def _scale(self) -> dict[str, Any]:
        return HalfStudentT(1, self.scale)._scale()


@dataclass(frozen=True)
class Exponential(Prior):
    """A prior on a standard deviation, whose mean is 1 / `rate`."""

    rate: float
    _parts = ("scale",)

    def __post_init__(self) -> None:
        self._require(finite(self.rate) and self.rate > 0, "the rate must be positive")

    def _scale(self) -> dict[str, Any]:
        return {"scale_form": "exponential", "scale_sd": 1 / self.rate}
