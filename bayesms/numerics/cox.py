"""The partial likelihood of a proportional hazards model, and what follows from its maximum.

Cox's, Fine and Gray's and the piecewise exponential model differ only in their risk sets.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.newton import NotIdentified, invert, maximise, unidentified
from bayesms.numerics.risk_sets import sum_by


class AnyRiskSets(Protocol):
    """What the likelihood needs of `RiskSets`. Membership may be weighted."""

    times: Floats
    event_rows: Ints
    event_steps: Ints

    def total(self, values: Floats) -> Floats: ...

    def while_at_risk(self, values: Floats) -> Floats: ...


class PartialLikelihood:
    """The data of one model. Terms are held centred and divided by their range."""

    def __init__(self, sets: AnyRiskSets, matrix: Floats, offset: Floats, efron: bool) -> None:
        self.sets = sets
        self.centre, spread = matrix.mean(axis=0), np.ptp(matrix, axis=0)
        self.scale = np.where(spread > 0, spread, 1.0)
        self.x = np.asfortranarray((matrix - self.centre) / self.scale)
        self.offset = offset
        steps = sets.event_steps
        self.events = np.bincount(steps, minlength=len(sets.times))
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

    def objective(self, beta: Floats) -> tuple[float, Floats, Floats]:
        point = Point(self, beta)
        return point.log_likelihood, point.schoenfeld.sum(axis=0), point.information()


class Point:
    """The partial likelihood at one value of the scaled coefficients."""

    def __init__(self, model: PartialLikelihood, beta: Floats) -> None:
        self.model = model
        predictor = model.x @ beta + model.offset
        self.shift = predictor.max()
        self.risk = np.exp(predictor - self.shift)
        self.total = model.over_risk_set(self.risk)
        self.mean = model.over_risk_set(self.risk[:, None] * model.x) / self.total[:, None]
        own = predictor[model.sets.event_rows] - self.shift
        self.log_likelihood = float((own - np.log(self.total)).sum())

    @property
    def schoenfeld(self) -> Floats:
        return self.model.x[self.model.sets.event_rows] - self.mean

    def information(self, weight: Floats | float = 1.0) -> Floats:
        """The covariance of the terms in the risk set, summed over events with these weights."""
        x, expected = self.model.x, self.risk * self.model.over_events(weight / self.total)
        return (x.T * expected) @ x - (self.mean.T * weight) @ self.mean

    def score_residuals(self) -> Floats:
        """Each row's share of the score, (row, term)."""
        model, rows, steps = self.model, self.model.sets.event_rows, self.model.sets.event_steps
        exposure = model.x * model.over_events(1 / self.total)[:, None]
        centring = model.over_events(self.mean / self.total[:, None])
        residuals = self.risk[:, None] * (centring - exposure)
        tied_mean = model.per_step(self.mean)[steps] / model.events[steps, None]
        residuals[rows] += model.x[rows] - tied_mean
        return residuals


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
        return Point(self.model, self.coef * self.model.scale)

    def score_residuals(self) -> Floats:
        return self.point.score_residuals() * self.model.scale

    def sandwich(self, scores: Floats) -> Floats:
        """The robust covariance, from the scores of independent units."""
        influence = scores @ self.covariance
        return influence.T @ influence

    def covariance_root(self) -> Floats:
        """A matrix R with ``R @ R.T`` the covariance."""
        scale = self.model.scale
        values, vectors = np.linalg.eigh(self.covariance * np.outer(scale, scale))
        return vectors * np.sqrt(np.maximum(values, 0.0)) / scale[:, None]

    def relative_risk(self, terms: Floats, offset: float = 0.0) -> float:
        """The factor from `baseline` to the hazard of a subject with these terms."""
        return float(np.exp((terms - self.model.centre) @ self.coef + offset - self.point.shift))

    def baseline(self, breslow: bool = False) -> tuple[Floats, Floats, Floats]:
        """Per event time: the hazard increment, its variance, and the mean terms at risk.

        The increment has Efron's correction if the model has, unless `breslow` is set.
        """
        model, point = self.model, self.point
        total, mean = point.total, point.mean
        if breslow:
            first_of_tie = (np.cumsum(model.events) - model.events)[model.sets.event_steps]
            total, mean = total[first_of_tie], mean[first_of_tie]
        increment = model.per_step(1 / total)
        mean = model.per_step(mean / total[:, None]) / np.maximum(increment, 1e-300)[:, None]
        return increment, model.per_step(total**-2.0), mean * model.scale + model.centre

    def discrete_hazard(self) -> Floats:
        """Per event time, minus the log of Kalbfleisch and Prentice's baseline survival factor.

        It is the h at which ``risk / (1 - exp(-h * risk))``, summed over the tied events, equals
        the total risk. That sum falls with h, so bisection finds it.
        """
        model, sets = self.model, self.model.sets
        risk, total = self.point.risk[sets.event_rows], sets.total(self.point.risk)
        survivors = total - model.per_step(risk)
        nobody_left = survivors <= 1e-13 * total
        low, high = model.events / total, model.events / np.where(nobody_left, total, survivors)
        for _ in range(60):
            middle = np.sqrt(low * high)
            too_low = model.per_step(risk / -np.expm1(-middle[sets.event_steps] * risk)) > total
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        return np.where(nobody_left, np.inf, low)

    def trend_scores(self, clock: Floats) -> tuple[Floats, Floats]:
        """The score for adding each term times `clock`, and its covariance given the terms.

        `clock` has a value per event. The test is that of Grambsch and Therneau (1994), with
        the exact information in place of their average.
        """
        point, clock = self.point, (clock - clock.mean()) / (np.ptp(clock) or 1.0)
        cross = point.information(clock)
        explained = cross @ invert(point.information()) @ cross
        return clock @ point.schoenfeld, point.information(clock**2) - explained


def solve(sets: AnyRiskSets, matrix: Floats, offset: Floats, efron: bool) -> Solution:
    """Fit a model, or raise `NotIdentified`."""
    model = PartialLikelihood(sets, matrix, offset, efron)
    zero = np.zeros(matrix.shape[1])
    null, score, information = first = model.objective(zero)
    if (flat := unidentified(information, len(sets.event_rows))).any():
        raise NotIdentified(flat)
    best = maximise(model.objective, zero, first)
    return Solution(
        model,
        coef=best.position / model.scale,
        covariance=best.covariance / np.outer(model.scale, model.scale),
        runaway=best.runaway,
        log_likelihood=best.value,
        null_log_likelihood=null,
        score_test=float(score @ invert(information) @ score),
    )
