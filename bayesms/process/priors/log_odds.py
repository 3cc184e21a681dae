"""The chances that a state is recorded wrongly, and those of a first state that is uncertain."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bayesms.process.priors.normal import NormalBlock
from bayesms.process.priors.stated import Range


@dataclass(frozen=True)
class ErrorRate(Range):
    """For `misclassification=`: the chance of that error lies in this range (logit-normal)."""

    _parts = ("misclassification",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(self.upper < 1, "a probability lies below 1, so write 95% as 0.95")

    def _moments(self, unit: float = 1.0) -> tuple[float, float]:
        """Of the error's log odds."""
        return Range(
            self.lower / (1 - self.lower), self.upper / (1 - self.upper), self.prob
        )._moments()


@dataclass(frozen=True)
class Sensitivity(ErrorRate):
    """For an error such as "ill->well": the chance that the ill are recorded as ill."""

    def _moments(self, unit: float = 1.0) -> tuple[float, float]:
        mean, sd = super()._moments()
        return -mean, sd


@dataclass(frozen=True)
class Specificity(Sensitivity):
    """For an error such as "well->ill": the chance that the well are recorded as well."""


class LogOddsBlock(NormalBlock):
    """Against the right record, or against the commonest first state."""

    form = "log_odds"

    @property
    def transitions(self) -> list[int]:
        return []

    def printed(self, element: int) -> str:
        mean, sd = self.mean[element], self.sd[element]
        lower, upper = expit(mean + 1.959964 * sd * np.array([-1, 1]))
        return f"log odds ~ Normal({mean:.3g}, {sd:.3g}), so 95%: chance {lower:.2g} to {upper:.2g}"

    def in_words(self, element: int) -> str:
        mean, sd = self.mean[element], self.sd[element]
        return f"normal priors on the log odds (mean {mean:.3g}, standard deviation {sd:.3g})"
