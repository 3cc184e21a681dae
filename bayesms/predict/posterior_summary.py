"""Turn draws into a table."""

import math
from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.data.argument_checks import checked_prob, is_number
from bayesms.errors import ArgumentError, counted, suggest, warn
from bayesms.numerics.arrays import Floats
from bayesms.numerics.bands import band_ranks
from bayesms.progress import shown_if_slow

_INTERVALS = ("equal-tailed", "hdi", "simultaneous")
_FEWEST_FOR_MCSE = 4  # draws in a chain


@shown_if_slow("Summarising")
def summarize(
    draws: xr.DataArray,
    prob: float = 0.95,
    *,
    interval: Literal["equal-tailed", "hdi", "simultaneous"] = "equal-tailed",
    above: float | None = None,
    mcse: bool = False,
) -> pd.DataFrame:
    """The mean, median, sd, and lower and upper limit, with a row for each label of `draws`.

    Parameters
    ----------
    draws
        A quantity, or arithmetic on quantities.
    prob
        The probability of the interval.
    interval
        "hdi" is the shortest interval. A "simultaneous" band holds the whole curve over `time`
        (or over `start`) with probability `prob`, separately for each of the other labels.
    above
        Adds ``prob_above``, the probability of exceeding this value.
    mcse
        Adds ``mcse``, the Monte Carlo standard error of the mean.

    Notes
    -----
    A term that a transition does not have gets no row. Infinite draws count as the largest, so
    the median and limits may be finite where the mean is not. ``attrs`` keeps those of `draws`.

    Examples
    --------
    >>> draws = xr.DataArray([[1.0, 2.0, 3.0, 6.0]], dims=["chain", "draw"])
    >>> summarize(draws, above=2)[["mean", "prob_above"]].to_numpy().tolist()
    [[3.0, 0.5]]
    """
    _check(draws, prob, interval, above)
    if "chain" not in draws.dims:
        draws = draws.expand_dims("chain")
    draws = draws.transpose("chain", "draw", ...)
    by_chain = np.asarray(draws, dtype=float).reshape(*draws.shape[:2], -1)
    values = by_chain.reshape(-1, by_chain.shape[2])
    ordered = np.sort(values, axis=0)
    with np.errstate(all="ignore"):
        sd = values.std(axis=0, ddof=1) if len(values) > 1 else np.nan
        columns = {"mean": values.mean(axis=0), "median": _quantile(ordered, 0.5), "sd": sd}
        columns["lower"], columns["upper"] = _limits(draws, values, ordered, prob, interval)
        if above is not None:
            columns["prob_above"] = (values > above).mean(axis=0)
        if mcse:
            columns["mcse"] = _mcse(by_chain)
    table = _without_undefined(pd.DataFrame(columns, index=_index(draws)), ordered, draws)
    table.attrs = {**draws.attrs, "prob": prob, "interval": interval}
    return table


def _check(draws: object, prob: object, interval: object, above: object) -> None:
    if not isinstance(draws, xr.DataArray) or "draw" not in draws.dims:
        raise ArgumentError("summarize takes an array of draws, such as fit.hazard_ratios().")
    if 0 in (draws.sizes["draw"], draws.sizes.get("chain")):
        raise ArgumentError("This array has no draws. Check how it was selected.")
    checked_prob(prob)
    if interval not in _INTERVALS:
        raise ArgumentError(f"interval={interval!r} is unknown. {suggest(interval, _INTERVALS)}")
    if above is not None and not is_number(above):
        raise ArgumentError(f"above= is a number, such as 0 for a difference, not {above!r}.")


def _index(draws: xr.DataArray) -> pd.Index:
    labels = [draws.get_index(dim) for dim in draws.dims[2:]]
    if len(labels) > 1:
        return pd.MultiIndex.from_product(labels)
    return labels[0] if labels else pd.RangeIndex(1)


def _without_undefined(table: pd.DataFrame, ordered: Floats, draws: xr.DataArray) -> pd.DataFrame:
    """A summary of only the defined draws would be of another quantity, so there is none."""
    some, every = np.isnan(ordered[-1]), np.isnan(ordered[0])
    if partly := int((some & ~every).sum()):
        warn(
            f"{counted(partly, 'row')} of this summary cannot be given, as some of the draws are "
            "undefined (NaN). Look for a ratio of zeros, or a difference of infinite values."
        )
    table.loc[some] = np.nan
    return table[~every] if "term" in draws.dims else table


def _quantile(ordered: Floats, level: float) -> Floats:
    """As `np.quantile`, which gives NaN beside an infinite value."""
    below, share = divmod(level * (len(ordered) - 1), 1)
    low, high = ordered[int(below)], ordered[min(int(below) + 1, len(ordered) - 1)]
    return np.where((low == high) | (share == 0), low, (1 - share) * low + share * high)


def _limits(
    draws: xr.DataArray, values: Floats, ordered: Floats, prob: float, interval: str
) -> tuple[Floats, Floats]:
    if interval == "equal-tailed":
        return _quantile(ordered, (1 - prob) / 2), _quantile(ordered, (1 + prob) / 2)
    inside, cells = math.ceil(prob * len(values) - 1e-9) or 1, np.arange(values.shape[1])
    if interval == "simultaneous":
        first = _band_ranks(values.reshape(-1, *draws.shape[2:]), draws.dims[1:], inside).ravel()
        return ordered[first, cells], ordered[-1 - first, cells]
    low, high = ordered[: len(values) - inside + 1], ordered[inside - 1 :]
    first = np.where(low == high, 0, high - low).argmin(axis=0)
    return low[first, cells], high[first, cells]


def _band_ranks(values: Floats, dims: tuple[Hashable, ...], inside: int) -> np.ndarray:
    along = [dims.index(dim) for dim in ("time", "start") if dim in dims]
    if not along:
        raise ArgumentError("A simultaneous band runs along time, which these draws do not have.")
    ranks = band_ranks(np.where(np.isnan(values), 0.0, values), tuple(along), inside)
    if (ranks == 0).any():
        warn(
            f"{len(values):,} draws are too few for a simultaneous band: it is their whole range, "
            "and holds less than it should. Use more draws or fewer times."
        )
    return np.broadcast_to(ranks, values.shape[1:])


def _mcse(by_chain: Floats) -> Floats:
    from arviz_stats.base import array_stats  # slow to import

    usable = np.isfinite(by_chain).all(axis=(0, 1)) & (by_chain.shape[1] >= _FEWEST_FOR_MCSE)
    errors = np.where(usable, 0.0, np.nan)
    varying = usable & (np.ptp(by_chain, axis=(0, 1)) > 0)
    if varying.any():
        errors[varying] = array_stats.mcse(by_chain[..., varying], 0, 1, method="mean")
    return errors
