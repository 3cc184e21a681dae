"""The bootstrap over subjects, and simultaneous bands from its replicates."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.classical.arguments import stays_of
from bayesms.classical.regressions.regression import Regression
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_count, checked_prob, choice, generator
from bayesms.errors import ArgumentError, BayesmsError, held_warnings, warn
from bayesms.numerics.arrays import Floats
from bayesms.numerics.bands import band_ranks
from bayesms.numerics.executors import checked_executor, in_order
from bayesms.progress import shown_if_slow

Estimator = Callable[[EventHistory], Any]

# Enough tasks to keep many workers busy, and few enough that sending the data costs little.
_TASKS = 64


@shown_if_slow("Resampling")
def bootstrap(
    estimator: Estimator,
    data: EventHistory,
    *,
    replicates: int = 1000,
    seed: int | None = None,
    prob: float = 0.95,
    executor: Any = None,
) -> xr.Dataset:
    """Resample subjects with replacement, and repeat an estimate on each resample.

    Parameters
    ----------
    estimator
        A function of an `EventHistory`. It may return a number, an array, a Series, a DataArray,
        a Dataset (its ``estimate`` is used) or a `Regression` (its coefficients are).
    data
        The event history.
    replicates, seed
        The number of resamples, and the seed from which they are drawn.
    prob
        The coverage of the percentile intervals.
    executor
        Any object with ``submit``, such as a ``ProcessPoolExecutor``. The result does not depend
        on it. Processes need an estimator that can be pickled, such as a ``functools.partial``.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower`` and ``upper`` with the estimator's dimensions, and
        all ``replicates`` along ``replicate``. A resample without a result is NaN, and warns.

    Examples
    --------
    >>> classical.bootstrap(classical.extra_length_of_stay, data, seed=1)  # doctest: +SKIP
    """
    if not callable(estimator):
        raise ArgumentError(
            "The first argument must be a function of the data, the second the data."
        )
    stays_of(data)
    checked_prob(prob)
    count = checked_count(replicates, "replicates", 2)
    estimate = _labelled(estimator(data))
    seeds = np.array_split(generator(seed).integers(2**63, size=count), min(count, _TASKS))
    tasks = [(estimator, data, estimate, batch) for batch in seeds]
    batches = list(in_order(_repeat, tasks, checked_executor(executor)))
    values = np.concatenate([batch for batch, _ in batches])
    _warn_of_failures(values, estimate, [reason for _, reason in batches if reason])
    with warnings.catch_warnings():
        # Cells without any value are NaN, and have been reported.
        warnings.simplefilter("ignore", RuntimeWarning)
        tails = [(1 - prob) / 2, (1 + prob) / 2]
        lower, upper = np.nanquantile(values, tails, axis=0, method="inverted_cdf")
        summary = {"variance": np.nanvar(values, axis=0, ddof=1), "lower": lower, "upper": upper}
    variables = {name: (estimate.dims, x) for name, x in summary.items()}
    every = (("replicate", *estimate.dims), values)
    return xr.Dataset(
        {"estimate": estimate, **variables, "replicates": every}, attrs={"prob": prob}
    )


@shown_if_slow("Estimating")
def simultaneous_band(result: xr.Dataset, *, prob: float = 0.95, over: str = "time") -> xr.Dataset:
    """Widen the intervals of a `bootstrap` until they hold whole curves.

    The band is the narrowest pair of pointwise percentiles that contains the share `prob` of the
    replicates at all times at once. Each curve, such as each state's, gets its own band.

    Parameters
    ----------
    result
        From `bootstrap`.
    prob
        The simultaneous coverage.
    over
        The dimension along which a curve runs.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``lower`` and ``upper``.
    """
    if not isinstance(result, xr.Dataset) or "replicates" not in result:
        raise ArgumentError("simultaneous_band takes the result of classical.bootstrap.")
    checked_prob(prob)
    choice(over, map(str, result["estimate"].dims), "over")
    curves = result["replicates"].transpose(..., "replicate", over)
    values = curves.to_numpy().reshape(-1, *curves.shape[-2:])
    bands = [_envelope(one, prob) for one in values]
    if any(extreme for *_, extreme in bands):
        warn(
            f"{curves.sizes['replicate']:,} replicates are too few for a band over this many "
            "times: it reaches the most extreme of them, and covers less than stated. Use more."
        )
    like = result["estimate"].transpose(*curves.dims[:-2], over)
    lower, upper = (like.copy(data=np.reshape([b[k] for b in bands], like.shape)) for k in (0, 1))
    band = xr.Dataset({"estimate": like, "lower": lower, "upper": upper}, attrs={"prob": prob})
    return band.transpose(*result["estimate"].dims)


def _envelope(curves: Floats, prob: float) -> tuple[Floats, Floats, bool]:
    """The band of (replicate, time) values, and whether it had to take the outermost ones."""
    defined = ~np.isnan(curves).all(axis=0)
    lower, upper = np.full((2, curves.shape[1]), np.nan)
    complete = curves[:, defined][~np.isnan(curves[:, defined]).any(axis=1)]
    if not complete.size:
        return lower, upper, False
    ordered, size = np.sort(complete, axis=0), len(complete)
    (cut,) = band_ranks(complete, (1,), size - int((1 - prob) * size + 1e-9))
    lower[defined], upper[defined] = ordered[cut], ordered[-1 - cut]
    return lower, upper, bool(cut == 0)


def _labelled(result: Any) -> xr.DataArray:
    if isinstance(result, Regression):
        result = result.table["coef"]
    if isinstance(result, xr.Dataset) and "estimate" in result:
        result = result["estimate"]
    if isinstance(result, pd.Series):
        result = result.to_xarray()
    try:
        labelled = result if isinstance(result, xr.DataArray) else xr.DataArray(result)
        return labelled if labelled.dtype == float else labelled.astype(float)
    except (TypeError, ValueError):
        raise ArgumentError(
            f"The estimator returned a {type(result).__name__}. Make it return the numbers of "
            'interest, such as result["statistic"].'
        ) from None


def _repeat(
    estimator: Estimator, data: EventHistory, like: xr.DataArray, seeds: Any
) -> tuple[Floats, str]:
    """The estimates on the resample of each seed, and the reason for the last failure."""
    values, reason = np.full((len(seeds), *like.shape), np.nan), ""
    with held_warnings():  # Resamples would only repeat the warnings of the real data.
        for index, seed in enumerate(seeds):
            subjects = np.random.default_rng(seed).integers(data.n_subjects, size=data.n_subjects)
            try:
                found = _labelled(estimator(data.take(subjects)))
            except BayesmsError as error:
                reason = str(error)
            else:
                values[index] = (found.reindex_like(like) if like.coords else found).to_numpy()
    return values, reason


def _warn_of_failures(values: Floats, estimate: xr.DataArray, reasons: list[str]) -> None:
    wanted = values.reshape(len(values), -1)[:, np.isfinite(estimate.to_numpy()).ravel()]
    missing, infinite = np.isnan(wanted).any(axis=1).sum(), np.isinf(wanted).any(axis=1).sum()
    if missing:
        warn(
            f"{missing:,} of {len(values):,} resamples gave no value for some or all of the "
            "estimate. They are left out there, so the intervals may be too narrow. "
            + (f"One reason: {reasons[0]}" if reasons else "A small group or state was not drawn.")
        )
    if infinite:
        warn(f"{infinite:,} of {len(values):,} resamples gave infinite values, with no variance.")
