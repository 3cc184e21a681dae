"""Survival beside that of the general population: expected, and net of other causes."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.absorption import endings
from bayesms.classical.arguments import Names
from bayesms.classical.intervals import with_interval
from bayesms.classical.thin_data import screened
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.mortality.life_table import LifeTable, Mortality
from bayesms.errors import warn
from bayesms.numerics.arrays import Floats
from bayesms.numerics.risk_sets import (
    number_at_risk,
    range_totals,
    running_product,
    running_total,
    steps_until,
)
from bayesms.progress import shown_if_slow

_LARGEST_WEIGHT = (
    20.0  # of one subject over the mean at the start, from which on a curve is erratic
)


@shown_if_slow("Estimating")
def expected_survival(
    data: EventHistory,
    table: LifeTable,
    times: ArrayLike,
    start: float | None = None,
    *,
    groups: Names | None = None,
) -> xr.Dataset:
    """The survival that these subjects would have at the rates of a life table (Ederer I).

    It is the mean over all who are followed after `start`, however long each is followed. Every
    absorbing state counts as death.

    Parameters
    ----------
    data, times, start, groups
        As in `kaplan_meier`.
    table
        The population's rates.

    Returns
    -------
    xarray.Dataset
        By time: the ``estimate``, and the ``observed_deaths`` and ``expected_deaths`` in the
        actual follow-up so far. Their ratio is the standardised mortality ratio.
    """
    everyone = endings(data).since(start).at(times)
    mortality, places = _places(data, table)

    def estimate(own: Window) -> xr.Dataset:
        stays = own.stays.select(own.stays.exit > own.start)
        subjects, entry = places[:, np.unique(stays.subject)], np.maximum(stays.entry, own.start)
        rows = [
            (
                np.exp(-mortality.cumulative(subjects, own.start, time)).mean(),
                np.sum((stays.target > 0) & (stays.exit <= time)),
                mortality.cumulative(
                    places[:, stays.subject], entry, np.clip(time, entry, stays.exit)
                ).sum(),
            )
            for time in own.times
        ]
        curve, observed, expected = np.transpose(rows)
        values = {"estimate": curve, "observed_deaths": observed, "expected_deaths": expected}
        return dataset({"time": own.asked}, **values)

    return everyone.by_group(groups, estimate)


@shown_if_slow("Estimating")
def net_survival(
    data: EventHistory,
    table: LifeTable,
    times: ArrayLike,
    start: float | None = None,
    *,
    groups: Names | None = None,
    prob: float = 0.95,
) -> xr.Dataset:
    """Survival if the population's causes of death were removed, by Pohar Perme's estimator.

    Each subject is weighted by one over their chance of surviving those causes. The estimate may
    rise, and exceed 1. Every absorbing state counts as death, and censoring may not depend on the
    excess hazard. The arguments are those of `expected_survival`.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower``, ``upper`` and ``at_risk``, by time.
    """
    everyone = endings(data).since(start).at(times)
    mortality, places = _places(data, table)

    def estimate(own: Window) -> xr.Dataset:
        curve, variance = _pohar_perme(screened(own), mortality, places[:, own.stays.subject])
        at_risk = number_at_risk(own.stays, own.times)[:, 0]
        return dataset({"time": own.asked}, estimate=curve, variance=variance, at_risk=at_risk)

    return with_interval(everyone.by_group(groups, estimate), prob, "log", probability=False)


def _places(data: EventHistory, table: LifeTable) -> tuple[Mortality, Floats]:
    mortality, stays = Mortality(table, data.unit), data.arrays
    return mortality, mortality.of_stays(data.stays, stays.subject, stays.exit)[:, stays.first()]


def _pohar_perme(own: Window, mortality: Mortality, places: Floats) -> tuple[Floats, Floats]:
    """Between two changes of the risk set, the curve grows as the sum of its weights does."""
    stays, end = own.stays, min(own.end, own.stays.exit.max())
    anniversaries = np.arange(0.0, end, mortality.year, dtype=np.float64)
    knots = np.r_[stays.entry, stays.exit, own.times, anniversaries]
    knots = np.unique(np.r_[own.start, knots].clip(own.start, max(end, own.start)))
    first, stop = (np.maximum(steps_until(knots, t) - 1, 0) for t in (stays.entry, stays.exit))
    year = steps_until(anniversaries, knots[:-1]) - 1
    sums = np.zeros((len(year), 2))  # of the weights, at both ends of each step
    for k in np.unique(year):
        steps = np.flatnonzero(year == k)
        left, rate = knots[steps[0]], mortality.rates(places, k)
        elapsed = np.c_[knots[steps], knots[steps + 1]] - left
        low, high = (np.clip(at - steps[0], 0, len(steps)) for at in (first, stop))
        term = np.exp(mortality.cumulative(places, own.start, left)) * (low < high)
        # The series of exp(rate * elapsed) makes each sum a few running totals, not n^2 terms.
        for n in range(1, int(20 + 4 * rate.max() * mortality.year)):
            sums[steps] += range_totals(low, high, term, len(steps))[:, None] * elapsed ** (n - 1)
            term = term * rate / n
    weight = np.exp(mortality.cumulative(places, own.start, stays.exit.clip(own.start, end)))
    dying = (stays.target > 0) & (stays.exit > own.start) & (stays.exit <= end)
    deaths, squares = (np.bincount(stop[dying] - 1, weight[dying] ** n, len(year)) for n in (1, 2))
    sums[range_totals(first, stop, np.ones(len(stays)), len(year)) < 0.5] = 1.0
    curve = running_product(np.maximum(sums[:, 1] - deaths, 0) / sums[:, 0])
    variance = curve**2 * running_total(squares / sums[:, 1] ** 2)
    if (heaviest := weight[stays.entry < end].max(initial=0)) > _LARGEST_WEIGHT:
        warn(
            f"By {end:g}{own.where}, one subject stands for {heaviest:,.0f}, as few of that age "
            "survive that long. Net survival is erratic there, and its interval may be too narrow. "
            "Ask for earlier times, or leave out the oldest subjects."
        )
    at = steps_until(knots, own.times) - 1
    return curve[at], variance[at]
