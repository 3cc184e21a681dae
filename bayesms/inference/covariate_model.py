"""What the other covariates say about one that has gaps.

An imputed value is always one that some subject has, its *donor*. So it keeps to the covariate's
range, steps and levels, whatever the formula does with it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.likelihoods.tilting import Tilting

_FEW_VALUES = 5  # a number with no more is taken as a factor
_CLASS_WIDTH = 0.25  # on the scale of normal scores
_FEWEST_IN_A_TAIL = 3
# Scores are scaled for one prior. It expects a straight line, and little of these departures.
_SKEW, _BEND = 0.3, 0.1


@dataclass(frozen=True, eq=False)
class Covariate:
    """Each subject's class, or -1 if their value is missing, and the scores of each class."""

    classes: Ints
    scores: Floats  # as an outcome
    features: Floats  # as a predictor

    @classmethod
    def of(cls, values: pd.Series, is_factor: bool) -> "Covariate":
        codes, levels = pd.factorize(values)
        if is_factor or len(levels) <= _FEW_VALUES:
            shares = np.bincount(codes[codes >= 0]) / np.sum(codes >= 0)
            indicators = np.delete(np.eye(len(levels)) - shares, shares.argmax(), axis=1)
            return cls(codes, indicators, indicators)
        known = codes >= 0
        numbers = values[known].to_numpy(dtype=float)
        normal = special.ndtri((stats.rankdata(numbers) - 0.5) / len(numbers))
        tail = min(_FEWEST_IN_A_TAIL, len(numbers) // 3)
        steps = np.round(normal.clip(*np.sort(normal)[[tail - 1, -tail]]) / _CLASS_WIDTH)
        codes[known] = own = np.unique(steps, return_inverse=True)[1]
        plain = stats.zscore(numbers)
        skew = (plain - normal * (plain @ normal) / (normal @ normal)).clip(-4, 4)
        columns = normal, _SKEW * skew, _BEND * (normal**2 - 1)
        means = np.transpose([np.bincount(own, column) / np.bincount(own) for column in columns])
        return cls(codes, means[:, :2], means)

    @property
    def lacking(self) -> Flags:
        return self.classes < 0


class CovariateModel:
    """Of one covariate, refitted as the imputations of all the covariates change."""

    def __init__(self, covariate: Covariate, weights: Floats) -> None:
        self.covariate, self.weights = covariate, weights
        self._mode: Floats | None = None
        known = np.flatnonzero(~covariate.lacking)
        self._donors = known[np.argsort(covariate.classes[known], kind="stable")]
        self._sizes = np.bincount(covariate.classes[known])

    def propose(
        self, donors: Ints, predictors: Floats, count: int, rng: np.random.Generator
    ) -> Ints:
        """Draw the parameters given the present `donors`, and then new ones (count, gap)."""
        covariate = self.covariate
        model = Tilting(covariate.classes[donors], covariate.scores, predictors, self.weights)
        if self._mode is None:
            levels = np.log(self._sizes / self._sizes.mean())
            self._mode = np.pad(levels, (0, model.size - len(levels)))
        self._mode, parameters = model.mode_and_draw(self._mode, rng)
        so_far = np.exp(model.log_probabilities(parameters, np.flatnonzero(covariate.lacking)))
        so_far = so_far.cumsum(axis=1)[:, :-1]
        classes = np.array([np.sum(own > so_far.T, 0) for own in rng.random((count, len(so_far)))])
        starts = np.cumsum(self._sizes) - self._sizes
        return self._donors[starts[classes] + rng.integers(self._sizes[classes])]
