"""Confidence intervals from the normal approximation, on a choice of scales."""

import numpy as np
import xarray as xr
from scipy import special

from bayesms.data.argument_checks import checked_prob, choice
from bayesms.numerics.arrays import Floats

PROBABILITY_SCALES = ("linear", "log", "log-log", "cloglog")
_ROUNDING = 1e-14


def normal_quantile(prob: float) -> float:
    """The number of standard errors on each side of an interval."""
    return float(special.ndtri((1 + checked_prob(prob)) / 2))


def limits(estimate: Floats, margin: Floats, scale: str, most: float) -> tuple[Floats, Floats]:
    """The interval with this half width on the linear scale, carried to `scale` and back."""
    if scale == "cloglog":
        lower, upper = limits(1 - estimate, margin, "log-log", 1.0)
        return 1 - upper, 1 - lower
    with np.errstate(all="ignore"):
        if scale == "linear":
            lower, upper = estimate - margin, estimate + margin
        elif scale == "log":
            factor = np.exp(margin / estimate)
            lower, upper = estimate / factor, estimate * factor
        else:
            power = np.exp(margin / (estimate * -np.log(estimate)))
            lower, upper = estimate**power, estimate ** (1 / power)
    # The curved scales are not defined at the ends of the range.
    at_end = (scale != "linear") & ((estimate <= 0) | (estimate > most - _ROUNDING))
    lower, upper = (np.where(at_end, estimate, np.clip(end, 0, most)) for end in (lower, upper))
    return lower, upper


def with_interval(
    result: xr.Dataset, prob: float, interval: str, probability: bool = True
) -> xr.Dataset:
    """Add ``lower`` and ``upper`` to a result that has ``estimate`` and ``variance``."""
    choice(interval, PROBABILITY_SCALES if probability else ("linear", "log"), "interval")
    estimate, dims = result["estimate"].to_numpy(), result["estimate"].dims
    margin = normal_quantile(prob) * np.sqrt(result["variance"].to_numpy())
    lower, upper = limits(estimate, margin, interval, 1.0 if probability else np.inf)
    result = result.assign(lower=(dims, lower), upper=(dims, upper))
    order = dict.fromkeys(["estimate", "variance", "lower", "upper", *result.data_vars])
    return result[list(order)].assign_attrs(prob=prob, interval=interval)
