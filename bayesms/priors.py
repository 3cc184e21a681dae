"""Priors for `Model(priors=...)`, on the log scale or on scales that people know."""

from bayesms.process.priors import (
    ErrorRate,
    Exponential,
    Flat,
    HalfCauchy,
    HalfNormal,
    HalfStudentT,
    HazardRatio,
    Horseshoe,
    MedianStay,
    Normal,
    Published,
    Rate,
    Sensitivity,
    Specificity,
    StudentT,
)

__all__ = [
    "ErrorRate",
    "Exponential",
    "Flat",
    "HalfCauchy",
    "HalfNormal",
    "HalfStudentT",
    "HazardRatio",
    "Horseshoe",
    "MedianStay",
    "Normal",
    "Published",
    "Rate",
    "Sensitivity",
    "Specificity",
    "StudentT",
]
