"""Priors, as small value objects. `bayesms.priors` is their public home."""

import math
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import Literal

from bayesms.errors import ModelError

Per = float | Literal["sd"]


def _require(prior: object, holds: bool, rule: str) -> None:
    if not holds:
        raise ModelError(f"{prior!r} is not a valid prior: {rule}.")


def _finite(*values: object) -> bool:
    return all(isinstance(value, Real) and math.isfinite(value) for value in values)


def _check_per(prior: object, per: Per) -> None:
    valid = per == "sd" or (_finite(per) and float(per) > 0)
    _require(prior, valid, 'per must be a positive number of units, or "sd"')


@dataclass(frozen=True)
class Normal:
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

    def __post_init__(self) -> None:
        _require(self, _finite(self.mean, self.sd) and self.sd > 0, "give a mean and a positive sd")
        _check_per(self, self.per)


@dataclass(frozen=True)
class _Range:
    lower: float
    upper: float
    prob: float = 0.95

    def __post_init__(self) -> None:
        ordered = _finite(self.lower, self.upper) and 0 < self.lower < self.upper
        _require(self, ordered, "the range needs 0 < lower < upper")
        _require(self, _finite(self.prob) and 0 < self.prob < 1, "prob lies between 0 and 1")

    def _on_log_scale(self) -> tuple[float, float]:
        """The mean and sd of the normal that puts `prob` between the logs of the limits."""
        low, high = math.log(self.lower), math.log(self.upper)
        return (low + high) / 2, (high - low) / (2 * NormalDist().inv_cdf(0.5 + self.prob / 2))


@dataclass(frozen=True)
class HazardRatio(_Range):
    """The hazard ratio lies between `lower` and `upper` with probability `prob` (log-normal).

    `per` is as for `Normal`: ``HazardRatio(1, 3, per=10)`` speaks of ten years of age.
    """

    per: Per = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_per(self, self.per)


@dataclass(frozen=True)
class Rate(_Range):
    """The baseline's level, in events per unit of time, lies in this range (log-normal)."""


@dataclass(frozen=True)
class MedianStay(_Range):
    """The median stay in the state that the transition leaves lies in this range.

    It sets the baseline's level to log(2) / median, as for a constant hazard. Where a state has
    several ways out, each gets its share of that rate, in proportion to its events plus 0.5.
    A hazard that changes with time allows other stays too, most of all shorter ones.
    """


@dataclass(frozen=True)
class HalfNormal:
    """A half-normal prior on a standard deviation, such as the random walk's step size."""

    scale: float

    def __post_init__(self) -> None:
        _require(self, _finite(self.scale) and self.scale > 0, "the scale must be positive")


@dataclass(frozen=True)
class Horseshoe:
    """Shrinks most of many coefficients to zero, and leaves the large ones alone.

    The regularised horseshoe, per standard deviation of each term: a half-normal(`scale`) global
    scale, a half-Cauchy scale per term, and a normal(0, `slab`) that bounds the largest effects.
    """

    scale: float = 0.1
    slab: float = 2.5

    def __post_init__(self) -> None:
        valid = _finite(self.scale, self.slab) and min(self.scale, self.slab) > 0
        _require(self, valid, "scale and slab must be positive")


@dataclass(frozen=True)
class Flat:
    """No prior information. The posterior mode is then the maximum likelihood estimate."""


Prior = Normal | HazardRatio | Rate | MedianStay | HalfNormal | Horseshoe | Flat
