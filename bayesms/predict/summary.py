"""Turn draws into a table."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesms.errors import ArgumentError


def summarize(draws: xr.DataArray, prob: float = 0.95) -> pd.DataFrame:
    """The mean, median, sd and equal-tailed interval, with a row for each label of `draws`."""
    if not isinstance(draws, xr.DataArray) or "draw" not in draws.dims:
        raise ArgumentError("summarize takes an array of draws, such as fit.hazard_ratios().")
    if not 0 < prob < 1:
        raise ArgumentError(f"prob= lies between 0 and 1, such as 0.95, but is {prob!r}.")
    stacked = [dim for dim in ("chain", "draw") if dim in draws.dims]
    draws = draws.transpose(*stacked, ...)
    labels = [draws.get_index(dim) for dim in draws.dims[len(stacked) :]]
    values = draws.to_numpy().reshape(int(np.prod(draws.shape[: len(stacked)])), -1)
    index = pd.MultiIndex.from_product(labels) if len(labels) > 1 else (*labels, None)[0]
    lower, median, upper = np.quantile(values, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    columns = {"mean": values.mean(axis=0), "median": median, "sd": values.std(axis=0, ddof=1)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index=index)
