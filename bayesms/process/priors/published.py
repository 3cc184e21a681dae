"""A hazard ratio from another study, as a prior."""

import math
from dataclasses import dataclass

from bayesms.process.priors.normal import HazardRatio, Normal
from bayesms.process.priors.stated import Per, Prior, finite

# Of half the interval's width. Rounding and profile likelihoods move an estimate by less.
_MOST_OFF_CENTRE = 0.5


@dataclass(frozen=True)
class Published(Prior):
    """A published hazard ratio with its interval: normal on the log scale, around `estimate`.

    Parameters
    ----------
    estimate, lower, upper, prob
        As printed, such as 0.72 (95% interval 0.58 to 0.90).
    per
        As for `Normal`: the number of units to which the ratio refers.
    weight
        The share of that study's information that counts, as in a power prior. At 1 its patients
        count as your own do.
    """

    estimate: float
    lower: float
    upper: float
    prob: float = 0.95
    per: Per = 1
    weight: float = 1.0
    _parts = ("coefficients",)

    def __post_init__(self) -> None:
        ordered = finite(self.estimate, self.lower, self.upper) and (
            0 < self.lower <= self.estimate <= self.upper and self.lower < self.upper
        )
        self._require(ordered, "give the hazard ratio, then the lower and the upper limit")
        self._require(finite(self.prob) and 0 < self.prob < 1, "prob lies between 0 and 1")
        self._require(finite(self.weight) and 0 < self.weight <= 1, "weight lies in (0, 1]")
        self._check_per(self.per)
        below, above = math.log(self.estimate / self.lower), math.log(self.upper / self.estimate)
        self._require(
            abs(above - below) <= _MOST_OFF_CENTRE * (above + below),
            f"an interval like that lies around {math.sqrt(self.lower * self.upper):.3g}. Check "
            "the numbers, or state the interval alone with HazardRatio",
        )

    def _moments(self, unit: float = 1.0) -> tuple[float, float]:
        sd = HazardRatio(self.lower, self.upper, self.prob)._moments()[1] / math.sqrt(self.weight)
        return Normal(math.log(self.estimate), sd, self.per)._moments(unit)
