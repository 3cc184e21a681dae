"""A regression for an outcome of any shape: its own distribution, tilted by the predictors.

P(class j | z) is proportional to exp(level[j] + z' slopes scores[j]), the odds-ratio model of Chen
(2004). With indicators as scores it is multinomial logistic regression. With fine classes of a
number, and the number as the score, it holds the normal linear model as a special case.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.newton import Evaluation, maximise

_LEVEL_SD, _SLOPE_SD = 30.0, 3.0  # of normal priors, which keep a rare class's slopes finite


@dataclass(frozen=True, eq=False)
class Tilting:
    """The parameters are the levels, and then the slopes as (predictor, score)."""

    classes: Ints  # (row,)
    scores: Floats  # (class, score)
    predictors: Floats  # (row, predictor)
    weights: Floats  # (row,)

    @property
    def size(self) -> int:
        return len(self.scores) + self.predictors.shape[1] * self.scores.shape[1]

    def log_probabilities(self, parameters: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """(row, class)."""
        levels, slopes = np.split(parameters, [len(self.scores)])
        tilts = self.predictors[rows] @ slopes.reshape(-1, self.scores.shape[1])
        return np.asarray(log_softmax(levels + tilts @ self.scores.T, axis=1))

    def objective(self, parameters: Floats) -> Evaluation:
        """The log posterior density, its gradient and its information."""
        scores, z, weights = self.scores, self.predictors, self.weights
        logs, (count, width) = self.log_probabilities(parameters), scores.shape
        p = np.exp(logs)
        expected, mean = weights[:, None] * p, p @ scores
        gradient = np.append(
            np.bincount(self.classes, weights, count) - expected.sum(axis=0),
            (z.T * weights) @ (scores[self.classes] - mean),
        )
        # The mean outer product of each class's features, less that of the row's mean features.
        cross = ((expected.T @ z)[:, :, None] * scores[:, None]).reshape(count, -1)
        squares = expected @ (scores[:, :, None] * scores[:, None]).reshape(count, -1)
        inner = np.array([(z.T * own) @ z for own in squares.T])
        inner = inner.reshape(width, width, *inner.shape[1:]).transpose(2, 0, 3, 1)
        inner = inner.reshape(cross.shape[1], cross.shape[1])
        features = np.hstack([p, (z[:, :, None] * mean[:, None]).reshape(len(z), -1)])
        information = np.block([[np.diag(expected.sum(axis=0)), cross], [cross.T, inner]])
        information -= (features.T * weights) @ features
        prior = np.where(np.arange(self.size) < count, _LEVEL_SD, _SLOPE_SD) ** -2.0
        value = weights @ logs[np.arange(len(z)), self.classes] - prior @ parameters**2 / 2
        return float(value), gradient - prior * parameters, information + np.diag(prior)

    def mode_and_draw(self, start: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The draw is from the normal approximation to the posterior."""
        best = maximise(self.objective, start, tolerance=1.0)
        noise = np.linalg.cholesky(best.covariance) @ rng.standard_normal(self.size)
        return best.coef, best.coef + noise
