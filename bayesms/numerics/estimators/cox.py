"""The partial likelihood of a proportional hazards model, and what follows from its maximum.

Cox's, Fine and Gray's and the piecewise exponential model differ only in their risk sets.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.newton import (
    Evaluation,
    NotIdentified,
    invert,
    maximise,
    remoteness,
    standardise,
    unidentified,
)
from bayesms.numerics.risk_sets import RiskSets, sum_by

# Risk sets whose highest log relative risks lie this close are summed on one scale.
_BAND_WIDTH = 20.0
_MOST_BANDS = 64
_VERY_REMOTE = 1e3
_HIGHEST_LOG_RISK = 100.0


class PartialLikelihood:
    """The data of one model. Terms are held centred and divided by their typical spread."""

    def __init__(
        self, sets: RiskSets, matrix: Floats, offset: Floats, efron: bool, weights: Floats | None
    ) -> None:
        self.sets = sets
        self.x, self.centre, self.scale = standardise(matrix, sets.event_rows)
        self.offset = offset if weights is None else offset + np.log(weights)
        steps = sets.event_steps
        self.events = np.bincount(steps, minlength=len(sets.times))
        # An event has its own weight, and its risk set the mean weight of those tied with it.
        self.weight = np.ones(len(steps)) if weights is None else weights[sets.event_rows]
        self.tied_weight = self.per_step(self.weight)[steps] / self.events[steps]
        # Efron: when the k-th of d tied events happens, each of them has left with chance k / d.
        earlier = np.arange(len(steps)) - (np.cumsum(self.events) - self.events)[steps]
        self.gone = earlier / self.events[steps] if efron and earlier.any() else None

    def per_step(self, per_event: Floats) -> Floats:
        return sum_by(self.sets.event_steps, per_event, len(self.sets.times))

    def over_risk_set(self, per_row: Floats) -> Floats:
        """For each event, the sum over the rows at risk."""
        rows, steps = self.sets.event_rows, self.sets.event_steps
        total = self.sets.total(per_row)[steps]
        if self.gone is None:
            return total
        return total - (self.gone * self.per_step(per_row[rows])[steps].T).T

    def over_events(self, per_event: Floats) -> Floats:
        """For each row, the sum over the events at which it is at risk."""
        total = self.sets.while_at_risk(self.per_step(per_event))
        if self.gone is not None:
            missed = self.per_step((self.gone * per_event.T).T)
            total[self.sets.event_rows] -= missed[self.sets.event_steps]
        return total

    def objective(self, beta: Floats) -> Evaluation:
        point = Point(self, self.x @ beta + self.offset)
        return point.log_likelihood, point.schoenfeld.sum(axis=0), point.information()

    def unidentified(self) -> Flags:
        """Marks the terms that cannot be told apart among those at risk."""
        point = Point(self, -2 * np.log(remoteness(self.x)))
        squares = sum(band.expected(1.0) @ band.x**2 for band in point.bands)
        return unidentified(point.information(), np.asarray(squares))


class Band:
    """The events whose risk sets have relative risks of one order of magnitude.

    There is one band, unless a row with a huge value dwarfs the others while it is at risk, or is
    left at risk alone. To a band, the risk sets of other events are infinite, and add nothing.
    """

    def __init__(self, model: PartialLikelihood, predictor: Floats, events: Flags) -> None:
        self.model, self.events, self.shift = model, events, predictor.max()
        self.risk = np.exp(predictor - self.shift)
        self.x, self.centre = model.x, np.zeros(len(model.scale))
        if not events.all():
            self.centre = self.risk @ model.x / self.risk.sum()
            self.x = model.x - self.centre
        self.total = np.where(events, model.over_risk_set(self.risk), np.inf)
        self.mean = model.over_risk_set(self.risk[:, None] * self.x) / self.total[:, None]

    def expected(self, weight: Floats | float) -> Floats:
        """Each row's expected number of events, which count with these further weights."""
        return self.risk * self.model.over_events(weight * self.model.tied_weight / self.total)

    def information(self, weight: Floats | float) -> Floats:
        means = (self.mean.T * (weight * self.model.tied_weight)) @ self.mean
        return (self.x.T * self.expected(weight)) @ self.x - means

    def score_residuals(self, weight: Floats | float) -> Floats:
        model, rows, steps = self.model, self.model.sets.event_rows, self.model.sets.event_steps
        increments = weight * model.tied_weight / self.total
        centring = self.risk[:, None] * model.over_events(self.mean * increments[:, None])
        residuals = centring - self.x * self.expected(weight)[:, None]
        tied_mean = model.per_step(self.mean)[steps] / model.events[steps, None]
        residuals[rows] += (self.x[rows] - tied_mean) * (weight * model.weight * self.events)[
            :, None
        ]
        return residuals


def _bands(model: PartialLikelihood, predictor: Floats) -> Iterator[Band]:
    sets, left = model.sets, np.ones(len(model.sets.event_rows), dtype=bool)
    if np.ptp(predictor) < _BAND_WIDTH:
        yield Band(model, predictor, left)
        return
    for _ in range(_MOST_BANDS):
        own = np.where(sets.while_at_risk(model.per_step(1.0 * left)) > 0, predictor, -np.inf)
        events = left & (sets.total(1.0 * (own >= own.max() - _BAND_WIDTH)) > 0)[sets.event_steps]
        yield Band(model, own, events)
        if not (left := left & ~events).any():
            return


class Point:
    """The partial likelihood at one linear predictor.

    By event, `risk` and `total` are its own and its risk set's relative risk over ``exp(shift)``.
    The likelihood is NaN if the bands run out, as when a term orders all the events.
    """

    def __init__(self, model: PartialLikelihood, predictor: Floats) -> None:
        rows, self.bands = model.sets.event_rows, list(_bands(model, predictor))
        self.shift, self.total = np.full((2, len(rows)), np.nan)
        self.mean, self.schoenfeld = np.zeros((2, len(rows), len(model.scale)))
        for band in self.bands:
            own = slice(None) if band.events.all() else band.events
            self.shift[own], self.total[own] = band.shift, band.total[own]
            self.mean[own] = band.mean[own] + band.centre
            self.schoenfeld[own] = model.weight[own, None] * band.x[rows[own]]
            self.schoenfeld[own] -= model.tied_weight[own, None] * band.mean[own]
        logs = predictor[rows] - self.shift - np.log(model.weight)
        self.risk = np.exp(logs)
        terms = model.weight * logs - model.tied_weight * np.log(self.total)
        self.log_likelihood = float(terms.sum())

    def information(self, weight: Floats | float = 1.0) -> Floats:
        """The covariance of the terms in the risk set, summed over events with these weights."""
        return np.asarray(sum(band.information(weight) for band in self.bands))

    def score_residuals(self, weight: Floats | float = 1.0) -> Floats:
        """Each row's share of the score, (row, term), with events weighted as in `information`."""
        return np.asarray(sum(band.score_residuals(weight) for band in self.bands))


@dataclass(frozen=True, eq=False)
class Solution:
    """The maximum of a partial likelihood, with coefficients per unit as recorded."""

    model: PartialLikelihood
    coef: Floats
    covariance: Floats
    runaway: Flags
    log_likelihood: float
    null_log_likelihood: float
    score_test: float

    @cached_property
    def point(self) -> Point:
        return Point(self.model, self.model.x @ (self.coef * self.model.scale) + self.model.offset)

    def score_residuals(self) -> Floats:
        return self.point.score_residuals() * self.model.scale

    def step_on(self, sets: RiskSets) -> Floats:
        """One Newton step toward the maximum for other risk sets with the same events."""
        model = copy(self.model)
        model.sets = sets
        point = Point(model, model.x @ (self.coef * model.scale) + model.offset)
        return self.covariance @ (point.schoenfeld.sum(axis=0) * model.scale)

    def sandwich(self, scores: Floats) -> Floats:
        """The robust covariance, from the scores of independent units."""
        influence = scores @ self.covariance
        return influence.T @ influence

    def covariance_root(self) -> Floats:
        """A matrix R with ``R @ R.T`` the covariance."""
        scale = np.maximum(np.diag(self.covariance), 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(self.covariance * np.outer(scale, scale))
        return vectors * np.sqrt(np.maximum(values, 0.0)) / scale[:, None]

    def relative_risk(self, terms: Floats, offset: float = 0.0) -> Floats:
        """Per event time, the factor from `baseline` to the hazard at these terms."""
        own = (terms - self.model.centre) @ self.coef + offset
        risk = np.zeros(len(self.model.events))
        excess = np.minimum(own - self.point.shift, _HIGHEST_LOG_RISK)
        risk[self.model.sets.event_steps] = np.exp(excess)
        return risk

    def baseline(self, breslow: bool = False) -> tuple[Floats, Floats, Floats]:
        """Per event time: the hazard increment, its variance, and the mean terms at risk.

        The increment has Efron's correction if the model has, unless `breslow` is set.
        """
        model, point = self.model, self.point
        total, mean = point.total, point.mean
        if breslow:
            first_of_tie = (np.cumsum(model.events) - model.events)[model.sets.event_steps]
            total, mean = total[first_of_tie], mean[first_of_tie]
        jumps = model.tied_weight / total
        increment = model.per_step(jumps)
        mean = model.per_step(mean * jumps[:, None]) / np.maximum(increment, 1e-300)[:, None]
        return increment, model.per_step(jumps**2), mean * model.scale + model.centre

    def baseline_residuals(self, gains: Floats) -> Floats:
        """Each row's influence on the sum over event times of `gains` times the increment."""
        model, point, rows = self.model, self.point, self.model.sets.event_rows
        by_event = gains[model.sets.event_steps] / point.total
        residuals = -np.sum([band.expected(by_event) for band in point.bands], axis=0)
        residuals[rows] += model.weight * by_event
        return residuals

    def discrete_hazard(self) -> Floats:
        """Per event time, minus the log of Kalbfleisch and Prentice's baseline survival factor.

        It is the h at which ``risk / (1 - exp(-h * risk))``, summed over the tied events, equals
        the total risk. That sum falls with h, so bisection finds it.
        """
        model, sets = self.model, self.model.sets
        risk = np.maximum(self.point.risk, 1e-200)
        total = self.point.total[np.cumsum(model.events) - model.events]
        weighted, events = model.weight * risk, model.per_step(model.weight)
        survivors = total - model.per_step(weighted)
        nobody_left = survivors <= 1e-13 * total
        low, high = events / total, events / np.where(nobody_left, total, survivors)
        for _ in range(60):
            middle = np.sqrt(low * high)
            chances = -np.expm1(-middle[sets.event_steps] * risk)
            too_low = model.per_step(weighted / chances) > total
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return np.where(nobody_left, np.inf, low)

    def trend_scores(self, clock: Floats, units: Ints | None = None) -> tuple[Floats, Floats]:
        """The score for adding each term times `clock`, and its covariance given the terms.

        `clock` has a value per event. The test is that of Grambsch and Therneau (1994), with
        the exact information in place of their average. Each term is in units of its standard
        error given the others. With each row's independent unit, the covariance is robust.
        """
        point, clock = self.point, (clock - clock.mean()) / (np.ptp(clock) or 1.0)
        information, cross = point.information(), point.information(clock)
        covariance = point.information(clock**2) - cross @ invert(information) @ cross
        if units is not None:
            fitted = point.score_residuals() @ invert(information) @ cross
            scores = sum_by(units, point.score_residuals(clock) - fitted, units.max() + 1)
            covariance = scores.T @ scores
        scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1.0))
        return clock @ point.schoenfeld / scale, covariance / np.outer(scale, scale)


def _start(model: PartialLikelihood, null: Evaluation) -> tuple[Floats, Evaluation]:
    """Zero or, if it is better, the fit with very remote rows drawn in.

    While such a row has weight, its rounding errors can drown the information of all the others.
    """
    zero, far = np.zeros(len(model.scale)), remoteness(model.x)
    if far.max() > _VERY_REMOTE:
        tame = copy(model)
        tame.x = model.x / far[:, None]
        rough = maximise(tame.objective, zero)
        with np.errstate(all="ignore"):
            found = model.objective(rough.coef)
        if found[0] > null[0] and not rough.runaway.any():
            return rough.coef, found
    return zero, null


def solve(
    sets: RiskSets, matrix: Floats, offset: Floats, efron: bool, weights: Floats | None = None
) -> Solution:
    """Fit a model, or raise `NotIdentified`."""
    model = PartialLikelihood(sets, matrix, offset, efron, weights)
    zero = np.zeros(matrix.shape[1])
    if len(zero) and (flat := model.unidentified()).any():
        raise NotIdentified(flat)
    null, score, information = first = model.objective(zero)
    best = maximise(model.objective, *_start(model, first))
    return Solution(
        model,
        coef=best.coef / model.scale,
        covariance=best.covariance / np.outer(model.scale, model.scale),
        runaway=best.runaway,
        log_likelihood=best.value,
        null_log_likelihood=null,
        score_test=float(score @ invert(information) @ score),
    )
