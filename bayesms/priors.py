"""Priors for `Model(priors=...)`, on the log scale or on scales that people know."""

from bayesms.process.priors import (
    Flat,
    HalfNormal,
    HazardRatio,
    Horseshoe,
    MedianStay,
    Normal,
    Rate,
    StudentT,
)

__all__ = [
    "Flat",
    "HalfNormal",
    "HazardRatio",
    "Horseshoe",
    "MedianStay",
    "Normal",
    "Rate",
    "StudentT",
]
