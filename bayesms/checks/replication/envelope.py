"""Place observed curves among replicated ones, with one band that holds for all at once."""

import numpy as np
import pandas as pd

from bayesms.checks.result import PANEL
from bayesms.numerics.arrays import Floats


def envelope(points: pd.DataFrame, values: Floats, level: float) -> pd.DataFrame:
    """Add `observed`, `expected`, `lower`, `upper`, `excess` and `p` to labelled points.

    `values` is (sample, point), with the observed sample first. A deviation from the median is
    measured against the distance to the 2.5% or 97.5% point on its side, and a sample by its
    largest. All samples are treated alike, so the observed one's rank gives an exact p. The
    column `least` of `points` bounds the scale from below, or else one rare event would be extreme.
    """
    low, centre, high = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
    least = np.maximum(points["least"].to_numpy(), np.maximum(values.std(axis=0), 1e-300))
    below, above = np.maximum(centre - low, least), np.maximum(high - centre, least)
    excess = np.maximum((centre - values) / below, (values - centre) / above)
    largest = np.sort(excess[1:].max(axis=1))
    critical = largest[-int(level * len(values) + 1e-9)]
    return points.drop(columns="least").assign(
        observed=values[0],
        expected=centre,
        lower=centre - critical * below,
        upper=centre + critical * above,
        excess=excess[0],
        p=(len(values) - np.searchsorted(largest, excess[0])) / len(values),
    )


def worst_points(band: pd.DataFrame, level: float) -> pd.DataFrame:
    """For each panel its most extreme point, and the first and last time outside the band."""
    panels = band.groupby(PANEL, sort=False)
    table = band.loc[panels["excess"].idxmax()].set_index(PANEL)
    outside = band.assign(time=band["time"].where(band["p"] <= level))
    span = outside.groupby(PANEL, sort=False)["time"].agg(first="min", last="max")
    return table.join(span).assign(flagged=table["p"] <= level)


def labelled(
    quantity: str, places: list[str], group: str, times: Floats, least: Floats | float
) -> pd.DataFrame:
    """Labels for values that are laid out as (time, place)."""
    labels = {"quantity": quantity, "where": places * len(times), "group": group}
    least = np.broadcast_to(least, (len(times), len(places))).ravel()
    return pd.DataFrame(labels | {"time": np.repeat(times, len(places)), "least": least})
