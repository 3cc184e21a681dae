"""Place observed curves among replicated ones, with one band that holds for all at once."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesms.checks.replication.replicates import Spells
from bayesms.checks.result import PANEL
from bayesms.data import EventHistory
from bayesms.data.stay_arrays import StayArrays
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats
from bayesms.numerics.estimators.sweep import Sweep
from bayesms.numerics.risk_sets import Stays
from bayesms.predict.rates import Rates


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


class Sample:
    """The study or a replicate, sorted only once for the classical estimates in many subsets."""

    def __init__(
        self, arrays: StayArrays, data: EventHistory, weights: Floats | None = None
    ) -> None:
        stays = Stays.of(arrays, data.edges, len(data.states))
        self.stays = stays if weights is None else stays.weighted(weights)
        self.arrays, self.estimates = arrays, Sweep(self.stays).estimates


class Summary(NamedTuple):
    """Labelled points, and how to find their values in a sample."""

    points: pd.DataFrame
    values: Callable[[Sample], Floats]


def among_replicates(
    posterior: Posterior,
    spells: Spells,
    summaries: Sequence[Summary],
    count: int,
    level: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The `envelope` of `count` replicates, whose transitions are placed as the study's are."""
    rates, likelihood, values = Rates.of(posterior, count), posterior.spec.likelihood, []
    studies = spells.replicates(rates.take(np.arange(count) * len(rates) // count), rng)
    if likelihood.resolution:
        studies = map(likelihood.recording.within_steps, studies)
    for stays in chain([spells.observed], studies):
        sample = Sample(stays, likelihood.data, spells.weights)
        values.append(np.concatenate([summary.values(sample) for summary in summaries]))
    points = pd.concat([summary.points for summary in summaries], ignore_index=True)
    return envelope(points, np.array(values), level)
