"""Priors for `Model(priors=...)`, on the log scale or on scales that people know."""

from bayesms.process.priors import (
    ErrorRate,
    Flat,
    HalfNormal,
    HazardRatio,
    Horseshoe,
    MedianStay,
    Normal,
    Rate,
    Sensitivity,
    Specificity,
    StudentT,
)

__all__ = [
    "ErrorRate",
    "Flat",
    "HalfNormal",
    "HazardRatio",
    "Horseshoe",
    "MedianStay",
    "Normal",
    "Rate",
    "Sensitivity",
    "Specificity",
    "StudentT",
]
