"""A fitted Cox model, and the hazards and probabilities that it gives for given covariates."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg

from bayesms.classical.intervals import with_interval
from bayesms.classical.markov import between_states
from bayesms.classical.regressions.proportionality import proportionality_table
from bayesms.classical.regressions.regression import Covariates, Regression, for_profiles
from bayesms.classical.regressions.stacking import Block, Part
from bayesms.classical.thin_data import warn_of_early_entry, without_lone_events
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.argument_checks import choice
from bayesms.errors import ArgumentError, ExtrapolationWarning, warn
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.estimators.aalen_johansen import Noise, product_limit
from bayesms.numerics.estimators.jackknife import look_ahead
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


@dataclass(frozen=True, eq=False, repr=False)
class CoxFit(Regression):
    """The result of `cox`.

    Attributes
    ----------
    table, covariance : pandas.DataFrame
        As in `Regression`, indexed by (transition, term). A shared effect has a row for each of
        its transitions.
    tests : pandas.DataFrame
        For each transition with terms, or set of transitions that share parameters: its rows,
        events and log likelihoods, and three tests that all its coefficients are zero. Only the
        Wald test is ever robust, and with design weights the other two are NaN.
    """

    tests: pd.DataFrame
    _data: EventHistory
    _blocks: list[Block]
    _prob: float
    _units: Ints | None = None  # of each stay, if weights or clusters call for robust errors

    def proportional_hazards_test(self, transform: str = "km") -> pd.DataFrame:
        """Test whether each effect changes with time, by the score test for term x g(time).

        Parameters
        ----------
        transform : {"km", "rank", "log", "identity"}
            The function g: the Kaplan-Meier estimate, the rank among all exits, the logarithm,
            or time itself.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``p`` by (transition, term). The term "GLOBAL" tests all.
        """
        return proportionality_table(self._data, self._blocks, transform, self._units)

    def cumulative_hazards(self, times: ArrayLike, *, covariates: Covariates = None) -> xr.Dataset:
        """Predict the cumulative hazards, each on its own clock.

        Parameters
        ----------
        times
            When to evaluate them.
        covariates
            A dict for one profile, or a DataFrame, which adds a ``profile`` dimension. It must
            have every covariate and stratum of the model. For the baseline, give zeros and
            reference levels.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``variance``, ``lower`` and ``upper`` by (transition, time). The variance
            includes the uncertainty of the coefficients. It is robust with ``weights=`` or
            ``cluster=``, and otherwise model-based.
        """
        own = self._checked(Window.of(self._data).at(times))

        def predict(profile: pd.DataFrame) -> xr.Dataset:
            estimate, variance = np.zeros((2, len(self._data.edges), len(own.times)))
            for jumps in self._jumps(profile, own, breslow=False):
                steps, edge = steps_until(jumps.times, own.times), jumps.part.edge
                estimate[edge] = running_total(jumps.hazard)[steps]
                variance[edge] = running_total(jumps.variance)[steps]
                variance[edge] += (running_total(jumps.slope)[steps] ** 2).sum(axis=1)
                if self._units is not None:
                    influences = (
                        self._influence(jumps, 1.0 * (jumps.times <= t)) for t in own.times
                    )
                    variance[edge] = [influence @ influence for influence in influences]
            coords = {"transition": self._data.transitions, "time": own.asked}
            return dataset(coords, estimate=estimate, variance=variance)

        result = for_profiles(covariates, predict)
        return with_interval(result, self._prob, "log", probability=False)

    def transition_probabilities(
        self,
        times: ArrayLike,
        *,
        start: float | None = None,
        covariates: Covariates = None,
        method: str = "product-limit",
    ) -> xr.Dataset:
        """Predict P(start, time) for subjects whose covariates stay as given.

        Parameters
        ----------
        times, start
            As in `aalen_johansen`.
        covariates
            As in `cumulative_hazards`.
        method : {"product-limit", "exponential"}
            The product of I + dA with Breslow's increments, which without covariates is
            Aalen-Johansen, or of exp(dA) with the increments of `cumulative_hazards`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``variance``, ``lower`` and ``upper`` by (from_state, to_state, time).
            The variance is of Aalen's type, or robust as in `cumulative_hazards`.
        """
        choice(method, ("product-limit", "exponential"), "method")
        own = self._checked(Window.of(self._data).since(start).at(times))
        result = for_profiles(covariates, partial(self._probabilities, own, method))
        return with_interval(result, self._prob, "log-log").assign_attrs(start=own.start)

    def baseline_survival(
        self,
        times: ArrayLike,
        *,
        covariates: Covariates = None,
        method: str = "kalbfleisch-prentice",
    ) -> xr.DataArray:
        """The two product-limit curves of Butler and Bronson (2007), by (transition, time).

        A curve is a probability only if its transition is the one way out of its state.

        Parameters
        ----------
        times
            When to evaluate the curves.
        covariates
            The profile that serves as the baseline, as in `cumulative_hazards`.
        method : {"kalbfleisch-prentice", "product-limit"}
            Each event multiplies the curve by ``(1 - r / R) ** (1 / r)`` or by ``1 - 1 / R``,
            where r is the subject's relative risk and R the sum over those at risk.
        """
        choice(method, ("kalbfleisch-prentice", "product-limit"), "method")
        own = self._checked(Window.of(self._data).at(times))

        def predict(profile: pd.DataFrame) -> xr.Dataset:
            estimate = np.ones((len(self._data.edges), len(own.times)))
            for jumps in self._jumps(profile, own, breslow=True):
                factors = 1 - jumps.hazard
                if method == "kalbfleisch-prentice":
                    hazard = jumps.block.solution.discrete_hazard()[jumps.steps]
                    factors = np.exp(-jumps.risk * np.where(jumps.risk > 0, hazard, 0.0))
                elif (factors[jumps.times <= own.end] < -1e-12).any():
                    warn(
                        f"A hazard increment of {own.data.transitions[jumps.part.edge]} exceeds 1, "
                        'so its curve is set to 0 from there. Use method="kalbfleisch-prentice".'
                    )
                curve = running_product(np.maximum(factors, 0.0))
                estimate[jumps.part.edge] = curve[steps_until(jumps.times, own.times)]
            coords = {"transition": self._data.transitions, "time": own.asked}
            return dataset(coords, estimate=estimate)

        return for_profiles(covariates, predict)["estimate"]

    def _checked(self, own: Window) -> Window:
        """Warn of what makes a prediction for these times doubtful."""
        if any(block.solution.runaway.any() for block in self._blocks):
            warn("A coefficient is infinite, so the intervals of this prediction are unreliable.")
        resets = [block.exit.max() for block in self._blocks if any(p.reset for p in block.parts)]
        if resets and own.end > min(resets):
            warn(
                f"On a reset clock follow-up ends at {min(resets):g}, so the estimate at "
                f"{own.end:g} reaches beyond the data.",
                ExtrapolationWarning,
            )
        else:
            own.warn_past_follow_up()
        return own

    def _probabilities(self, own: Window, method: str, profile: pd.DataFrame) -> xr.Dataset:
        every = list(self._jumps(profile, own, breslow=method != "exponential"))
        if any(jumps.part.reset for jumps in every):
            raise ArgumentError(
                "With a reset clock the process is not Markov, so hazards do not multiply into "
                "P(start, time). Fit with the forward clock, or use classical.non_markov."
            )
        grid = np.unique(np.concatenate([[own.start], *(jumps.times for jumps in every)]))
        grid = grid[(grid > own.start) & (grid <= own.end)]
        hazard, noise, slopes = self._on_grid(every, grid)
        steps, edges, size = steps_until(grid, own.times), own.stays.edges, len(own.states)
        if method == "exponential":
            hazard, edges, noise, slopes = _exponentiated(hazard, edges, size, noise, slopes)
        else:
            hazard = _capped(hazard, edges, size, steps)
        p, variance = product_limit(hazard, edges, size, steps, noise)
        if self._units is not None:
            return between_states(own, p, self._robust_variance(every, grid, hazard, edges, steps))
        for slope in slopes:
            # P is a polynomial in the increments, so a central difference is all but exact.
            up, down = (product_limit(hazard + h * slope, edges, size, steps)[0] for h in _NUDGES)
            variance += ((up - down) / (_NUDGES[0] - _NUDGES[1])) ** 2
        return between_states(own, p, variance)

    def _robust_variance(
        self, every: list[_Jumps], grid: Floats, hazard: Floats, edges: Ints, steps: Ints
    ) -> Floats:
        """Of P, as (time, from, to). A jump moves it by P(before) dA P(after)."""
        size, sources = len(self._data.states), np.unique(edges[:, 0])
        before = product_limit(hazard, edges, size, np.arange(len(grid)))[0]
        variance = np.zeros((len(steps), size, size))
        for own, last in zip(variance, steps, strict=True):
            after = look_ahead(hazard, edges, size, np.append(np.zeros(last), 1.0))[1:]
            for a, b in itertools.product(sources, range(size)):
                influence = np.zeros(1)
                for jumps in every:
                    source, target = self._data.edges[jumps.part.edge]
                    gains, used = np.zeros(len(jumps.times)), np.isin(jumps.times, grid[:last])
                    at = np.searchsorted(grid, jumps.times[used])
                    gains[used] = before[at, a, source] * (
                        after[at, target, b] - after[at, source, b]
                    )
                    influence = influence + (self._influence(jumps, gains) if gains.any() else 0)
                own[a, b] = influence @ influence
        return variance

    def _influence(self, jumps: _Jumps, gains: Floats) -> Floats:
        """Of each independent unit, on the sum of `gains` times these increments."""
        assert self._units is not None
        block, by_time = jumps.block, np.zeros(len(jumps.steps))
        by_time[jumps.steps] = gains * jumps.risk
        direct = block.by_unit(self._units, block.solution.baseline_residuals(by_time))
        return direct + self._coefficient_influences[block] @ (gains @ jumps.slope)

    @cached_property
    def _coefficient_influences(self) -> dict[Block, Floats]:
        """(unit, direction), in the directions of `_Jumps.slope`."""
        assert self._units is not None
        return {
            block: block.by_unit(self._units, block.solution.score_residuals())
            @ block.solution.covariance_root()
            for block in self._blocks
        }

    def _on_grid(self, every: list[_Jumps], grid: Floats) -> tuple[Floats, Noise, Floats]:
        """Increments (time, edge), their noise, and their slopes (direction, time, edge)."""
        shape = (len(grid), len(self._data.edges))
        hazard, deviation, baseline = np.zeros(shape), np.zeros(shape), np.arange(shape[1])
        slopes = {block: np.zeros((len(block.solution.coef), *shape)) for block in self._blocks}
        for jumps in every:
            used, edge = np.isin(jumps.times, grid), jumps.part.edge
            steps = np.searchsorted(grid, jumps.times[used])
            hazard[steps, edge] = jumps.hazard[used]
            deviation[steps, edge] = np.sqrt(jumps.variance[used])
            slopes[jumps.block][:, steps, edge] = jumps.slope[used].T
            baseline[edge] = jumps.part.baseline
        noise = Noise(np.zeros(shape), deviation, 1.0 * (baseline == baseline[:, None]))
        return hazard, noise, np.concatenate([np.zeros((0, *shape)), *slopes.values()])

    def _jumps(self, profile: pd.DataFrame, window: Window, breslow: bool) -> Iterator[_Jumps]:
        found = {part.strata: part.strata.find(profile) for b in self._blocks for part in b.parts}
        inside = {strata: strata.within(stratum, window) for strata, stratum in found.items()}
        left_out = {strata: _lone_events(own) for strata, own in inside.items() if self._by_state}
        for own_stays in inside.values() if window.end <= window.stays.exit.max() else ():
            own_stays.warn_past_follow_up()
        for block in self._blocks:
            fit = block.solution
            increment, variance, mean = fit.baseline(breslow)
            for part in block.parts:
                (terms,), (offset,) = part.code(profile, len(fit.coef))
                own = block.sets.stratum == part.first_cell + found[part.strata]
                if part.reset:
                    alike = part.strata.codes[block.rows] == found[part.strata]
                    _warn_past_durations(block, alike, inside[part.strata])
                if (lone := left_out.get(part.strata)) is not None:
                    own &= ~np.isin(block.sets.times, lone.exit[lone.edge_taken() == part.edge])
                risk = fit.relative_risk(terms, offset)[own]
                hazard, times = risk * increment[own], block.sets.times[own]
                slope = hazard[:, None] * (terms - mean[own]) @ fit.covariance_root()
                yield _Jumps(part, block, own, risk, times, hazard, risk**2 * variance[own], slope)

    @cached_property
    def _by_state(self) -> bool:
        """Whether each risk set is one state's, on the clock on which subjects enter."""
        parts = [part for block in self._blocks for part in block.parts]
        return len({part.baseline for part in parts if not part.reset}) == len(parts)


def _lone_events(window: Window) -> Stays:
    """The stays whose events the curves of a stratum leave out."""
    kept = without_lone_events(window)
    warn_of_early_entry(kept if window.stated else replace(kept, start=-np.inf))
    return window.stays.select(kept.stays.target != window.stays.target)


def _warn_past_durations(block: Block, rows: Flags, window: Window) -> None:
    if (longest := block.exit[rows].max(initial=0.0)) < window.end <= block.exit.max():
        warn(
            f"On a reset clock follow-up ends at {longest:g}{window.where}, so the estimate at "
            f"{window.end:g} reaches beyond the data.",
            ExtrapolationWarning,
        )


_NUDGES = (1e-5, -1e-5)


def _capped(hazard: Floats, edges: Ints, size: int, steps: Ints) -> Floats:
    """Scale down the increments at which more than everyone would leave a state."""
    leaving = (hazard * (edges[:, 0] != edges[:, 1])) @ (edges[:, :1] == edges[:, 0])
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
