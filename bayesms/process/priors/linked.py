"""Elements that vary around one normal level: along time, or between transitions."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from bayesms.numerics.arrays import Floats
from bayesms.process.priors.block import PriorBlock, StandardForm, normal_in_words, printed_normal
from bayesms.process.priors.scales import HalfNormalScale, Scale


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkedBlock(PriorBlock):
    """The weighted mean is normal(`mean`, `sd`), and the `contrasts` are normal(0, the scale)."""

    is_linked = True
    # To link a term's effects on several transitions: the argument of `Model` that asks for it,
    # and the key of its scale in `priors=`, with that scale's default.
    option: ClassVar[str]
    scale_key: ClassVar[str]
    default_scale: ClassVar[float]

    mean: Floats
    unit: Floats
    weights: Floats

    def contrasts(self) -> Floats:
        raise NotImplementedError

    def standard_form(self) -> StandardForm:
        parts = np.vstack([self.weights / self.weights.sum(), self.contrasts()])
        basis, is_level = np.linalg.inv(parts).astype(float, copy=False), np.eye(self.size)[0]
        return StandardForm(basis, is_level * self.mean, is_level / self.sd**2, 1 - is_level)

    def in_words(self, element: int) -> str:
        return normal_in_words(float(self.mean[0]), float(self.sd[0]), float(self.unit[0]))

    def _printed_mean(self) -> str:
        return printed_normal("mean log hazard ratio", self.mean[0], self.sd[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomWalk(LinkedBlock):
    form = "walk"
    beyond_cox = "change of effects with time"
    follows_clock = True

    step_variance: Floats  # at scale 1
    # (trend, step), each times a normal with the scale as its sd
    trends: Floats = field(default_factory=lambda: np.empty(0))
    floor_share: float = 0.0  # the scale acts as the hypotenuse of itself and this share of its sd

    @property
    def scales(self) -> tuple[Scale, ...]:
        return (HalfNormalScale(str(self.scale), self.scale_sd, self._floor),)

    @property
    def _floor(self) -> float:
        return self.floor_share * self.scale_sd

    def step_covariance(self) -> Floats:
        trends = self.trends.reshape(-1, self.size - 1)
        return self.unit[0] ** 2 * (np.diag(self.step_variance) + trends.T @ trends)

    def contrasts(self) -> Floats:
        root, steps = np.linalg.cholesky(self.step_covariance()), np.diff(np.eye(self.size), axis=0)
        return solve_triangular(root, steps, lower=True)

    def printed(self, element: int) -> str:
        walk = "random walk" + " with trends" * bool(len(self.trends))
        walk += ", around 0" * (self.role == "duration")
        walk += f", step size ~ HalfNormal({self.scale_sd:.3g})"
        walk += f" above a floor of {self._floor:.3g}" * bool(self._floor)
        if self.role == "coefficient":
            return f"{self._printed_mean()}; changes with time as a {walk}"
        return walk

    def in_words(self, element: int) -> str:
        if self.role == "coefficient":
            return super().in_words(element)
        scale = f"with a {self.half_normal} prior on its scale"
        if not self._floor:  # a fit of format 1
            trend = ", around a linear trend in the log of the cumulative share of events,"
            return f"a first-order random walk{trend * bool(len(self.trends))} {scale}"
        return (
            "a first-order random walk whose variance grew with the events and the person-time and "
            f"at sudden changes of the rate, around power and exponential trends, {scale} (above a "
            f"floor of {self._floor:.3g})"
        )

    def structure_in_words(self, subject: str, where: str) -> str:
        return (
            f"The log hazard ratio of {subject} on {where} changed over {self.size} periods as a "
            f"random walk, whose scale had a {self.half_normal} prior."
        )

    def scale_title(self, subject: str) -> str:
        return f"Step of the {'effect of ' * (self.role == 'coefficient')}{subject}"
