"""Hazards and probabilities that a fitted Cox model gives for one profile of covariates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg

from bayesms.classical import arguments
from bayesms.classical.early_entry import warn_of_early_entry, without_lone_events
from bayesms.classical.groups import dataset, strata_of
from bayesms.classical.markov import never_occupied
from bayesms.classical.regressions.regression import Covariates, for_profiles
from bayesms.classical.regressions.stacking import Block, Part
from bayesms.data import EventHistory
from bayesms.data.formulas.levels import find_levels
from bayesms.errors import ArgumentError, ExtrapolationWarning, listing, suggest, warn
from bayesms.numerics.aalen_johansen import Noise, product_limit
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.risk_sets import Stays, running_product, running_total, steps_until


@dataclass(frozen=True, eq=False)
class _Jumps:
    """The hazard increments of one transition for one profile."""

    part: Part
    block: Block
    steps: Flags  # which of the block's event times are its own
    risk: Floats
    times: Floats
    hazard: Floats
    variance: Floats  # with the coefficients held fixed
    slope: Floats  # (time, k): the change per standard error along each independent direction


@dataclass(frozen=True, eq=False)
class Predictor:
    """The fitted blocks of a Cox model, and the covariate values that define its strata."""

    data: EventHistory
    blocks: list[Block]
    strata: list[str]
    levels: list[tuple[Any, ...]]

    def predict(
        self,
        quantity: Callable[[Floats, pd.DataFrame], xr.Dataset],
        times: ArrayLike,
        covariates: Covariates,
        start: float = -np.inf,
    ) -> xr.Dataset:
        """Evaluate one of the methods below for each profile."""
        stays = arguments.stays_of(self.data)
        asked, grid = arguments.times_of(stays, times, start)
        if any(block.solution.runaway.any() for block in self.blocks):
            warn("A coefficient is infinite, so the intervals of this prediction are unreliable.")
        resets = [block.exit.max() for block in self.blocks if any(p.reset for p in block.parts)]
        if resets and grid.max() > min(resets):
            warn(
                f"On a reset clock follow-up ends at {min(resets):g}, so the estimate at "
                f"{grid.max():g} reaches beyond the data.",
                ExtrapolationWarning,
            )
        else:
            arguments.warn_past_follow_up(stays, grid)
        return for_profiles(covariates, partial(quantity, grid)).assign_coords(time=asked)

    def cumulative_hazards(self, times: Floats, profile: pd.DataFrame) -> xr.Dataset:
        estimate, variance = np.zeros((2, len(self.data.edges), len(times)))
        for jumps in self._jumps(profile, times.max(), breslow=False):
            steps, edge = steps_until(jumps.times, times), jumps.part.edge
            estimate[edge] = running_total(jumps.hazard)[steps]
            variance[edge] = running_total(jumps.variance)[steps]
            variance[edge] += (running_total(jumps.slope)[steps] ** 2).sum(axis=1)
        coords = {"transition": self.data.transitions, "time": times}
        return dataset(coords, estimate=estimate, variance=variance)

    def survival(self, times: Floats, profile: pd.DataFrame, exact: bool) -> xr.Dataset:
        estimate = np.ones((len(self.data.edges), len(times)))
        for jumps in self._jumps(profile, times.max(), breslow=True):
            factors = 1 - jumps.hazard
            if exact:
                hazard = jumps.block.solution.discrete_hazard()[jumps.steps]
                factors = np.exp(-jumps.risk * np.where(jumps.risk > 0, hazard, 0.0))
            elif (factors[jumps.times <= times.max()] < -1e-12).any():
                warn(
                    f"A hazard increment of {self.data.transitions[jumps.part.edge]} exceeds 1, "
                    'so its curve is set to 0 from there. Use method="kalbfleisch-prentice".'
                )
            curve = running_product(np.maximum(factors, 0.0))
            estimate[jumps.part.edge] = curve[steps_until(jumps.times, times)]
        return dataset({"transition": self.data.transitions, "time": times}, estimate=estimate)

    def probabilities(
        self, times: Floats, profile: pd.DataFrame, start: float, stated: bool, exponential: bool
    ) -> xr.Dataset:
        stays = arguments.stays_of(self.data)
        every = list(self._jumps(profile, times.max(), not exponential, start if stated else None))
        if any(jumps.part.reset for jumps in every):
            raise ArgumentError(
                "With a reset clock the process is not Markov, so hazards do not multiply into "
                "P(start, time). Fit with the forward clock, or use classical.non_markov."
            )
        grid = np.unique(np.concatenate([[start], *(jumps.times for jumps in every)]))
        grid = grid[(grid > start) & (grid <= times.max())]
        hazard, noise, slopes = self._on_grid(every, grid)
        steps, edges, size = steps_until(grid, times), stays.edges, stays.n_states
        if exponential:
            hazard, edges, noise, slopes = _exponentiated(hazard, edges, size, noise, slopes)
        else:
            hazard = _capped(hazard, edges, size, steps)
        p, variance = product_limit(hazard, edges, size, steps, noise)
        for slope in slopes:
            # P is a polynomial in the increments, so a central difference is all but exact.
            up, down = (product_limit(hazard + h * slope, edges, size, steps)[0] for h in _NUDGES)
            variance += ((up - down) / (_NUDGES[0] - _NUDGES[1])) ** 2
        unseen = np.ix_(times > start, never_occupied(stays, start))
        p[unseen] = variance[unseen] = np.nan
        coords = {"from_state": self.data.states, "to_state": self.data.states, "time": times}
        return dataset(coords, estimate=p.transpose(1, 2, 0), variance=variance.transpose(1, 2, 0))

    def _on_grid(self, every: list[_Jumps], grid: Floats) -> tuple[Floats, Noise, Floats]:
        """Increments (time, edge), their noise, and their slopes (direction, time, edge)."""
        shape = (len(grid), len(self.data.edges))
        hazard, deviation, baseline = np.zeros(shape), np.zeros(shape), np.arange(shape[1])
        slopes = {block: np.zeros((len(block.solution.coef), *shape)) for block in self.blocks}
        for jumps in every:
            used, edge = np.isin(jumps.times, grid), jumps.part.edge
            steps = np.searchsorted(grid, jumps.times[used])
            hazard[steps, edge] = jumps.hazard[used]
            deviation[steps, edge] = np.sqrt(jumps.variance[used])
            slopes[jumps.block][:, steps, edge] = jumps.slope[used].T
            baseline[edge] = jumps.part.baseline
        noise = Noise(np.zeros(shape), deviation, 1.0 * (baseline == baseline[:, None]))
        return hazard, noise, np.concatenate([np.zeros((0, *shape)), *slopes.values()])

    def _jumps(
        self, profile: pd.DataFrame, end: float, breslow: bool, start: float | None = None
    ) -> Iterator[_Jumps]:
        stratum = self._stratum(profile)
        lone = self._lone_events(stratum, start, end) if self._by_state else None
        for block in self.blocks:
            fit = block.solution
            increment, variance, mean = fit.baseline(breslow)
            for part in block.parts:
                (terms,), (offset,) = part.code(profile, len(fit.coef))
                own = block.sets.stratum == part.baseline * len(self.levels) + stratum
                if lone is not None:
                    own &= ~np.isin(block.sets.times, lone.exit[lone.edge_taken() == part.edge])
                risk = fit.relative_risk(terms, offset)[own]
                hazard, times = risk * increment[own], block.sets.times[own]
                slope = hazard[:, None] * (terms - mean[own]) @ fit.covariance_root()
                yield _Jumps(part, block, own, risk, times, hazard, risk**2 * variance[own], slope)

    def _lone_events(self, stratum: int, start: float | None, end: float) -> Stays:
        """The stays whose events the curves of this stratum leave out."""
        stays, states = self._by_stratum[stratum], self.data.states
        where = " in this stratum" if self.strata else ""
        kept = without_lone_events(stays, states, start, end, where)
        warn_of_early_entry(kept, states, -np.inf if start is None else start, end, where)
        return stays.select(kept.target != stays.target)

    @cached_property
    def _by_state(self) -> bool:
        """Whether each risk set is one state's, on the clock on which subjects enter."""
        parts = [part for block in self.blocks for part in block.parts]
        return len({part.baseline for part in parts if not part.reset}) == len(parts)

    @cached_property
    def _by_stratum(self) -> list[Stays]:
        stays, (stratum, _) = arguments.stays_of(self.data), strata_of(self.data, self.strata)
        order = np.argsort(stratum, kind="stable")
        return [*map(stays.select, np.split(order, np.cumsum(np.bincount(stratum))[:-1]))]

    def _stratum(self, profile: pd.DataFrame) -> int:
        if missing := [name for name in self.strata if name not in profile.columns]:
            raise ArgumentError(f"The model is stratified: add {listing(missing)} to covariates=.")
        values = [profile[name].iloc[0] for name in self.strata]
        matches = np.ones(len(self.levels), dtype=bool)
        for value, column in zip(values, zip(*self.levels, strict=True), strict=True):
            codes, levels = pd.factorize(pd.Series(column, dtype=object))
            matches &= codes == find_levels([value], list(levels))[0]
        if not np.any(matches):
            shown = [", ".join(map(str, level)) for level in (values, *self.levels)]
            raise ArgumentError(f"There is no stratum {shown[0]}. {suggest(shown[0], shown[1:])}")
        return int(np.argmax(matches))


_NUDGES = (1e-5, -1e-5)


def _capped(hazard: Floats, edges: Ints, size: int, steps: Ints) -> Floats:
    """Scale down the increments at which more than everyone would leave a state."""
    leaving = hazard @ (edges[:, :1] == edges[:, 0])
    capped = hazard / np.maximum(leaving, 1.0)
    if (leaving > 1).any():
        both = [product_limit(h, edges, size, steps)[0] for h in (hazard, capped)]
        if np.abs(both[0] - both[1]).max() > 1e-3:
            warn(
                "For this profile the hazard increments out of a state add up to more than 1 at "
                'some times, and were scaled down to 1. Compare with method="exponential".'
            )
    return capped


def _exponentiated(
    hazard: Floats, edges: Ints, size: int, noise: Noise, slopes: Floats
) -> tuple[Floats, Ints, Noise, Floats]:
    """Rewrite exp(dA) as I + dB, where dB also has the jumps that take several moves."""
    source, target = edges.T
    others = np.eye(size, dtype=bool)
    others[source, target] = others[np.setdiff1d(np.arange(size), source)] = True
    every = np.concatenate([edges, np.argwhere(~others)])

    def jumps(increments: Floats) -> Floats:
        generator = np.zeros((len(increments), size, size))
        generator[:, source, target] = increments
        generator -= generator.sum(axis=2, keepdims=True) * np.eye(size)
        return linalg.expm(generator)[:, every[:, 0], every[:, 1]] if len(generator) else padded(0)

    def padded(values: Any) -> Floats:
        wide = np.zeros((len(hazard), len(every)))
        wide[:, : len(edges)] = values
        return wide

    result = jumps(hazard)
    changes = np.zeros((len(slopes), *result.shape))
    for k, slope in enumerate(slopes):
        changes[k] = (jumps(hazard + 1e-7 * slope) - result) / 1e-7
    # A change in dA moves the mass that has not yet left.
    staying = np.exp(-hazard @ (source[:, None] == source))
    link = np.pad(noise.link, (0, len(every) - len(edges)))
    return result, every, Noise(padded(0), padded(noise.common * staying), link), changes
