"""The first passage into a set of states: its distribution, and the quantiles of that."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from bayesms.data.argument_checks import checked_quantiles
from bayesms.data.graph import reachable
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.predict.bayesian_bootstrap import for_draws
from bayesms.predict.keywords import States, state_sets
from bayesms.predict.profiles import Profiles
from bayesms.predict.quantities.question import Question
from bayesms.predict.rates import Rates

_NODES = chebyshev.chebpts2(25)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TOLERANCE = 1e-12  # in a probability
_DEEPEST = 14  # each level narrows a bracket at least 15-fold
_MOST_CUTS = 100
_SIMULATED_TIMES = 400

Distribution = Callable[[Ints, Floats], Floats]  # (draws, times) -> (draw, time, scenario)


def probabilities(asked: Question, when: ArrayLike, states: States | None) -> xr.DataArray:
    times = asked.times(when)
    names, sets = state_sets(asked.data.states, states)
    values = asked.empty(len(asked.data.states), len(names), len(times))
    values += sets.T[:, :, None, None]
    for state, row, rates in _passages(asked, sets):
        projection = asked.follow(state, times, rates=rates)
        values[:, state, row] = asked.combine(projection, sets[[row]])[:, 0]
    dims = {"from_state": asked.data.states, "to_state": names, "time": times}
    return asked.label(values, "first_passage_probability", **dims)


def quantiles(
    asked: Question, wanted: ArrayLike, states: States | None, horizon: float | None
) -> xr.DataArray:
    levels, end = checked_quantiles(wanted), asked.horizon(horizon)
    asked.times(end)
    names, sets = state_sets(asked.data.states, states)
    values = asked.empty(len(asked.data.states), len(names), len(levels))
    values += np.where(sets.T, asked.start, np.inf)[:, :, None, None]
    invert = _exact_quantiles if asked.rates.spec.model.is_markov else _simulated_quantiles
    for state, row, rates in _passages(asked, sets) if end > asked.start else ():
        values[:, state, row] = invert(asked, rates, state, sets[row], levels, end)
    dims = {"from_state": asked.data.states, "to_state": names, "quantile": levels}
    return asked.label(values, "first_passage_time", **dims).assign_attrs(horizon=end)


def _passages(asked: Question, sets: Floats) -> Iterator[tuple[int, int, Rates]]:
    """Each state and set that it leads to, with hazards under which the set is never left."""
    leads = reachable(asked.data.edges, len(asked.data.states))
    for row, inside in enumerate(sets):
        for state in np.flatnonzero((leads @ inside > 0) & (inside == 0)):
            yield int(state), row, asked.rates.scaled(1 - inside[asked.rates.edges[:, 0]])


def _exact_quantiles(
    asked: Question, rates: Rates, state: int, inside: Floats, levels: Floats, end: float
) -> Floats:
    """(draw, level, scenario)."""
    cohorts = [
        replace(c, coded=Profiles.of(rates.spec, c.frame))
        for c in asked.target.cohorts(state, asked.start)
    ]

    def distribution(draws: Ints, times: Floats) -> Floats:
        some = [replace(c, weights=for_draws(c.weights, draws)) for c in cohorts]
        return inside @ asked.follow(state, times, rates=rates.take(draws), cohorts=some).features

    breaks = np.concatenate([cohort.coded.breaks for cohort in cohorts if cohort.coded])
    breaks, flows = (
        np.append(breaks, asked.waning.between if asked.waning else []),
        rates.apart(end),
    )
    cuts = flows.forward_cuts(breaks, np.flatnonzero(flows.factors > 0))
    grid = np.concatenate([[asked.start], cuts[(cuts > asked.start) & (cuts < end)], [end]])
    return invert_smooth(distribution, len(rates), grid, levels)


def invert_smooth(distribution: Distribution, count: int, grid: Floats, levels: Floats) -> Floats:
    """When each draw's distribution reaches each level, or infinity if not within the grid.

    Between cuts a distribution is analytic, so a Chebyshev series through a few times, which
    all draws share, locates every draw's root. Where the series is poor, the bracket narrows.
    """
    everyone, cuts = np.arange(count), grid

    def between(low: float, high: float) -> Floats:
        """Some of the cuts, with both ends, so that memory does not grow with their number."""
        inside = cuts[(cuts >= low) & (cuts <= high)]
        return inside[np.unique(np.linspace(0, len(inside) - 1, _MOST_CUTS).round().astype(int))]

    grid = between(cuts[0], cuts[-1])
    reached = distribution(everyone, grid)
    wanted = reached[:, None, -1] >= levels[:, None]
    roots = np.full(wanted.shape, np.inf)

    def narrow(draws: Ints, grid: Floats, reached: Floats, wanted: Flags, depth: int) -> None:
        bracket = (reached[:, None, 1:-1] < levels[:, None, None]).sum(axis=2)
        for index in np.unique(bracket[wanted]):
            here = wanted & (bracket == index)
            used = here.any(axis=(1, 2))
            own, here, (low, high) = draws[used], here[used], grid[index : index + 2]
            if ((cuts > low) & (cuts < high)).any():
                finer = between(low, high)
                narrow(own, finer, distribution(own, finer), here, depth)
                continue
            nodes = low + (high - low) * (_NODES + 1) / 2
            at_nodes = distribution(own, nodes)
            series = _TO_SERIES @ at_nodes
            good = (np.abs(series[:, -3:]).max(axis=1) < _TOLERANCE) | (depth == _DEEPEST)
            draw, level, scenario = np.nonzero(here & good[:, None])
            place = _bisect(series[draw, :, scenario].T, levels[level])
            roots[own[draw], level, scenario] = low + (high - low) * (place + 1) / 2
            narrow(own, nodes, at_nodes, here & ~good[:, None], depth + 1)

    narrow(everyone, grid, reached, wanted, 0)
    return roots


def _bisect(series: Floats, levels: Floats) -> Floats:
    place = np.zeros(len(levels))
    for step in 0.5 ** np.arange(1, 50):
        place += np.where(chebyshev.chebval(place, series, tensor=False) < levels, step, -step)
    return place


def _simulated_quantiles(
    asked: Question, rates: Rates, state: int, inside: Floats, levels: Floats, end: float
) -> Floats:
    # Closer together early on, as times to an event are skewed.
    grid = asked.start + (end - asked.start) * np.linspace(0, 1, _SIMULATED_TIMES) ** 2
    projection = asked.follow(state, grid, rates=rates)
    reached = inside @ projection.features
    if projection.error is not None:
        mean, error = reached.mean(axis=0), inside @ projection.error
        early, late = _interpolated(np.array([mean + error, mean - error]), grid, levels)
        asked.note_error(np.subtract(late, early, where=late < np.inf, out=np.zeros_like(late)) / 2)
    return _interpolated(reached, grid, levels)


def _interpolated(reached: Floats, grid: Floats, levels: Floats) -> Floats:
    """When each curve (draw, time, scenario) reaches each level: (draw, level, scenario)."""
    level = levels[:, None]
    after = np.maximum(np.stack([(reached >= own).argmax(axis=1) for own in levels], axis=1), 1)
    low, high = (np.take_along_axis(reached, after - k, 1) for k in (1, 0))
    share = (level - low) / np.where(high > low, high - low, 1.0)
    return np.where(high >= level, grid[after - 1] + share * np.diff(grid)[after - 1], np.inf)
