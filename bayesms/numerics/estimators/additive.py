"""Aalen's additive hazards model: a least-squares regression at each event time."""

import numpy as np

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.newton import standardise
from bayesms.numerics.risk_sets import RiskSets, running_total, steps_until, sum_by


class AdditiveModel:
    """The increments of the cumulative coefficients, with the intercept first.

    ``solvable`` marks the event times at which the terms can be told apart among those at risk.
    The others add nothing.
    """

    def __init__(self, sets: RiskSets, matrix: Floats) -> None:
        x, centre, scale = standardise(matrix)
        self.sets, self.x = sets, np.c_[np.ones(len(matrix)), x]
        # Takes coefficients of the standardised terms to those of the recorded ones.
        self.back = np.diag(np.r_[1.0, 1 / scale])
        self.back[1:, 0] = -centre / scale
        gram = np.stack([sets.total(self.x * column[:, None]) for column in self.x.T], axis=1)
        # A huge value sets the scale of its term only while it is at risk.
        size = np.sqrt(np.maximum(np.einsum("tii->ti", gram), gram[:, :1, 0]))
        values = np.linalg.eigvalsh(gram / (size[:, :, None] * size[:, None, :]))
        self.solvable = values[:, 0] > 1e-11 * values[:, -1]
        self.inverse = np.zeros(gram.shape)
        self.inverse[self.solvable] = np.linalg.inv(gram[self.solvable])
        rows, steps = sets.event_rows, sets.event_steps
        self.per_event = np.einsum("eij,ej->ei", self.inverse[steps], self.x[rows])
        self.increments = sum_by(steps, self.per_event, len(sets.times))

    def estimate(self, times: Floats) -> Floats:
        """The cumulative coefficients, (time, term)."""
        return running_total(self.increments)[steps_until(self.sets.times, times)] @ self.back

    def variance(self, times: Floats) -> Floats:
        """The sum of each event's squared contribution."""
        events = steps_until(self.sets.times[self.sets.event_steps], times)
        return running_total((self.per_event @ self.back) ** 2)[events]

    def robust_variance(self, times: Floats, subject: Ints) -> Floats:
        """The sum of each subject's squared contribution, from the martingale residuals."""
        sets, result = self.sets, np.zeros((len(times), self.x.shape[1]))
        for index, steps in enumerate(steps_until(sets.times, times)):
            residuals, past = np.zeros(self.x.shape), sets.event_steps < steps
            residuals[sets.event_rows[past]] = self.per_event[past]
            first, stop = np.minimum(sets.first, steps), np.minimum(sets.stop, steps)
            for column, increments in zip(self.x.T, self.increments.T, strict=True):
                fitted = running_total(self.inverse * increments[:, None, None])
                expected = np.einsum("rij,rj->ri", fitted[stop] - fitted[first], self.x)
                residuals -= expected * column[:, None]
            by_subject = sum_by(subject, residuals @ self.back, int(subject.max()) + 1)
            result[index] = (by_subject**2).sum(axis=0)
        return result
