"""Estimates with their intervals, as the text of table cells and sentences."""

from collections.abc import Mapping
from typing import Any, Literal

import xarray as xr

from bayesms.report.estimates import PARTS
from bayesms.report.rounding import (
    MISSING,
    interval_text,
    last_digits,
    level,
    percent_digits,
    ratio_digits,
)

Scale = Literal["plain", "percent", "ratio"]
Numbers = xr.Dataset | Mapping[str, Any]


def cell(ours: Numbers, scale: Scale = "plain") -> str:
    """``1.25 (0.98 to 1.61)``, from one cell of `band` with its errors."""
    return beside(ours, ours, scale)


def beside(ours: Numbers, theirs: Numbers | None, scale: Scale = "plain") -> str:
    """A classical estimate, with as many digits as the Bayesian one beside it."""
    if theirs is None:
        return MISSING
    own, values = ([float(numbers[part]) for part in PARTS] for numbers in (ours, theirs))
    errors = [float(ours[f"{part}_error"]) for part in PARTS]
    digits = last_digits(own, errors)
    if scale == "ratio":
        digits = ratio_digits(values, digits)
    elif scale == "percent":
        digits = percent_digits(own, digits)
    return interval_text(values, digits, percent=scale == "percent")


def spelt_out(text: str, prob: float, prior: bool) -> str:
    """Name the first interval in a text."""
    kind = "prior" if prior else "credible"
    return text.replace(" (", f" ({level(prob)} {kind} interval ", 1)
