"""Hazards that are constant between cuts: crude rates, and regression by maximum likelihood."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg, special

from bayesms.classical.arguments import Names, cuts_of, stays_of, warn_if_recurrent
from bayesms.classical.intervals import normal_quantile, with_interval
from bayesms.classical.regressions.regression import (
    Covariates,
    Formula,
    Regression,
    coded,
    covariates_of,
    designs_of,
    for_profiles,
    require_events,
    side_by_side,
    solve,
    tabulate,
)
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.formulas.design import Design, per_transition
from bayesms.errors import ExtrapolationWarning, listing, warn
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.estimators.cox import Solution
from bayesms.numerics.risk_sets import PieceSets, Stays
from bayesms.progress import shown_if_slow


@shown_if_slow("Estimating")
def occurrence_exposure(
    data: EventHistory, *, cuts: Any = None, groups: Names | None = None, prob: float = 0.95
) -> xr.Dataset:
    """Estimate each transition's rate, as its events divided by the time at risk.

    Parameters
    ----------
    data, groups, prob
        As in `nelson_aalen`.
    cuts
        Times that divide follow-up into pieces ``(left, right]``, or a number of pieces with
        about equally many events. The default is one piece, and the limit 10,000.

    Returns
    -------
    xarray.Dataset
        ``events``, ``exposure``, the rate's ``estimate`` and ``variance``, and its exact Poisson
        interval, by (transition, piece). A piece without exposure has NaN.
    """
    everyone = Window.of(data)
    normal_quantile(prob)
    points = cuts_of(cuts, everyone.stays.exit[everyone.stays.target >= 0])

    def count(own: Window) -> xr.Dataset:
        totals = [_totals(_sets(own.stays, edge, points)) for edge in range(len(data.edges))]
        events, exposure = np.transpose(totals, (1, 0, 2))
        coords = {"transition": data.transitions, "piece": np.arange(len(points) + 1)}
        return dataset(coords, events=events, exposure=exposure)

    result = everyone.by_group(groups, count, fixed=False)
    events, time = result["events"], result["exposure"].where(result["exposure"] > 0)
    result = result.assign(
        estimate=events / time,
        variance=events / time**2,
        lower=special.gammaincinv(events, (1 - prob) / 2).fillna(0) / time,
        upper=special.gammaincinv(events + 1, (1 + prob) / 2) / time,
    )
    ends = {"left": ("piece", np.r_[-np.inf, points]), "right": ("piece", np.r_[points, np.inf])}
    return result.assign_coords(ends).assign_attrs(prob=prob)


def _sets(stays: Stays, edge: int, cuts: Floats) -> PieceSets:
    source, target = stays.edges[edge]
    own = stays.select(stays.source == source)
    return PieceSets(own.entry, own.exit, own.target == target, cuts)


def _totals(sets: PieceSets) -> tuple[Floats, Floats]:
    """Events and exposure by piece."""
    events = np.bincount(sets.event_steps, minlength=len(sets.times)).astype(float)
    return events, sets.total(np.ones(len(sets.first)))


@dataclass(frozen=True, eq=False)
class _Hazard:
    """One fitted transition. Without events it has no solution, and its hazard is 0."""

    sets: PieceSets
    design: Design
    solution: Solution | None

    def rates(self, terms: Floats, offset: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The rate in each piece, and v and R such that its log has covariance diag(v) + R R'."""
        events, _ = _totals(self.sets)
        own = 1 / np.maximum(events, 1.0)
        if (fit := self.solution) is None:
            return events, own, np.zeros((len(own), 0))
        rate, _, mean = fit.baseline()
        return rate * fit.relative_risk(terms, offset), own, (terms - mean) @ fit.covariance_root()

    def table(self) -> pd.DataFrame:
        events, exposure = _totals(self.sets)
        rate, own, root = self.rates(np.zeros(len(self.design.terms)))
        columns = {
            "left": np.r_[-np.inf, self.sets.times[:-1]],
            "right": self.sets.times,
            "events": events.astype(int),
            "exposure": exposure,
            "rate": np.where(exposure > 0, rate, np.nan),
            "log_rate_se": np.where(events > 0, np.sqrt(own + (root**2).sum(axis=1)), np.nan),
        }
        return pd.DataFrame(columns)

    def log_likelihood(self) -> float:
        events, _ = _totals(self.sets)
        profiled = (special.xlogy(events, events) - events).sum()
        return float(self.solution.log_likelihood + profiled) if self.solution else 0.0


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseFit(Regression):
    """The result of `piecewise_exponential`.

    Attributes
    ----------
    table, covariance : pandas.DataFrame
        As in `Regression`, indexed by (transition, term).
    rates : pandas.DataFrame
        By (transition, piece): its ends, events and exposure, and the ``rate`` with all terms at
        0, with the standard error of its logarithm.
    log_likelihood : pandas.Series
        By transition.
    """

    rates: pd.DataFrame
    log_likelihood: pd.Series
    _data: EventHistory
    _hazards: list[_Hazard]
    _prob: float

    def transition_probabilities(
        self, times: ArrayLike, *, start: float | None = None, covariates: Covariates = None
    ) -> xr.Dataset:
        """Predict P(start, time), as `CoxFit.transition_probabilities` does."""
        own = Window.of(self._data).since(start).at(times)
        own.warn_past_follow_up()
        origin, grid, cuts = own.start, own.times, self.rates["right"]
        knots = np.unique(np.r_[origin, grid, cuts[(cuts > origin) & (cuts < grid.max())]])
        used = (cuts > origin) & (self.rates["left"] < grid.max())
        blind = self.rates[used & (self.rates["exposure"] == 0)]
        if len(blind):
            warn(
                f"Nobody is at risk in some pieces of {listing(blind.index.unique('transition'))}, "
                "so their hazard is taken as 0. Use fewer cuts there.",
                ExtrapolationWarning,
            )

        def predict(profile: pd.DataFrame) -> xr.Dataset:
            p, variance = self._predict(profile, knots, np.searchsorted(knots, grid))
            coords = {"from_state": own.states, "to_state": own.states, "time": own.asked}
            return dataset(coords, estimate=p.clip(0, 1), variance=variance)

        result = with_interval(for_profiles(covariates, predict), self._prob, "log-log")
        return result.assign_attrs(start=origin)

    def _predict(self, profile: pd.DataFrame, knots: Floats, stops: Ints) -> tuple[Floats, Floats]:
        """P from the first knot to each of the `stops`, and its variance, (from, to, stop)."""
        coded = [hazard.design.code(profile) for hazard in self._hazards]
        fitted = [h.rates(x[0], at[0]) for h, (x, at) in zip(self._hazards, coded, strict=True)]
        pieces = [np.searchsorted(hazard.sets.times, knots[1:]) for hazard in self._hazards]
        rates = np.array([rate[piece] for (rate, _, _), piece in zip(fitted, pieces, strict=True)])
        steps, slopes = _steps(rates * np.diff(knots), stays_of(self._data))
        before = _products(steps)
        slopes, variance = before[:-1] @ slopes, np.zeros((len(stops), *before[0].shape))
        for k, stop in enumerate(stops):
            after = _products(steps[:stop][::-1].swapaxes(1, 2))[-2::-1].swapaxes(1, 2)
            for (_, own, root), piece, slope in zip(fitted, pieces, slopes, strict=True):
                by_piece = np.zeros((len(own), *before[0].shape))
                np.add.at(by_piece, piece[:stop], slope[:stop] @ after)
                variance[k] += np.tensordot(own, by_piece**2, 1)
                variance[k] += (np.tensordot(root.T, by_piece, 1) ** 2).sum(axis=0)
        return before[stops].transpose(1, 2, 0), variance.transpose(1, 2, 0)


_NUDGE = 1e-6


def _steps(hazards: Floats, stays: Stays) -> tuple[Floats, Floats]:
    """P over each stretch from `hazards[edge, stretch]`, and its slope in each edge's log rate."""
    (source, target), edge = stays.edges.T, np.arange(len(stays.edges))
    parts = np.zeros((*hazards.shape, stays.n_states, stays.n_states))
    parts[edge, :, source, target] = hazards
    parts[edge, :, source, source] -= hazards
    if not hazards.size:
        return parts[0], parts
    steps = linalg.expm(generator := parts.sum(axis=0))
    return steps, (linalg.expm(generator + _NUDGE * parts) - steps) / _NUDGE


def _products(steps: Floats) -> Floats:
    """The identity, then the product of the first step, of the first two, and so on."""
    return np.array([*accumulate(steps, np.matmul, initial=np.eye(steps.shape[1]))])


@shown_if_slow("Estimating")
def piecewise_exponential(
    data: EventHistory, formula: Formula = None, *, cuts: Any = None, prob: float = 0.95
) -> PiecewiseFit:
    """Fit piecewise-constant proportional hazards by maximum likelihood.

    This is the Bayesian model without its priors, and with the times taken as exact.

    Parameters
    ----------
    data, formula, prob
        As in `cox`.
    cuts
        As in `occurrence_exposure`, or a dict by transition.

    Returns
    -------
    PiecewiseFit
    """
    stays, frame = stays_of(data), covariates_of(data)
    warn_if_recurrent(data, "The piecewise exponential model")
    designs = designs_of(data, formula, frame)
    cuts = per_transition(cuts, data.transitions, "cuts")
    hazards = {}
    for edge, (name, design) in enumerate(zip(data.transitions, designs, strict=True)):
        event = stays.edge_taken() == edge
        if design.terms:
            require_events(event, name)
        sets = _sets(stays, edge, cuts_of(cuts[name], stays.exit[event]))
        rows = frame[stays.source == data.edges[edge][0]]
        matrix, offset = coded(design, rows, name)
        solution = solve(sets, matrix, offset, design.terms, name) if event.any() else None
        hazards[name] = _Hazard(sets, design, solution)
    labels = [(name, term) for name, hazard in hazards.items() for term in hazard.design.terms]
    fits = [hazard.solution for hazard in hazards.values() if hazard.solution]
    rates = {name: hazard.table() for name, hazard in hazards.items()}
    values = pd.Series({name: hazard.log_likelihood() for name, hazard in hazards.items()})
    return PiecewiseFit(
        *tabulate(labels, *side_by_side(fits), prob),
        pd.concat(rates, names=["transition", "piece"]),
        values.rename_axis("transition"),
        data,
        list(hazards.values()),
        prob,
    )
