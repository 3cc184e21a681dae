"""Elements that vary around one normal level: along time, or between transitions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from bayesms.numerics.arrays import Floats
from bayesms.process.priors import code as pymc_code
from bayesms.process.priors.block import PriorBlock, StandardForm, normal_in_words, printed_normal
from bayesms.process.priors.scales import Scale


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
    level_code: str = ""  # a PyMC distribution of the weighted mean, in place of the normal

    @property
    def codes(self) -> tuple[str, ...]:
        return (*super().codes, *filter(None, [self.level_code]))

    @property
    def stated_level(self) -> str:
        return str(self.level_code)

    def stand_in(self) -> PriorBlock:
        return replace(self, level_code="")

    def contrasts(self) -> Floats:
        raise NotImplementedError

    def standard_form(self) -> StandardForm:
        parts = np.vstack([self.weights / self.weights.sum(), self.contrasts()])
        basis, is_level = np.linalg.inv(parts).astype(float, copy=False), np.eye(self.size)[0]
        fixed = is_level / self.sd**2 * (not self.level_code)
        return StandardForm(basis, is_level * self.mean, fixed, 1 - is_level)

    def draw(self, scale: Floats, rng: np.random.Generator) -> Floats:
        if not self.level_code:
            return super().draw(scale, rng)
        values = self.stand_in().draw(scale, rng)
        shift = pymc_code.drawn(self.level_code, scale.shape[:-1], rng) - self._level_of(values)
        return values + shift[..., None]

    def stated_log_density(self, draws: Mapping[str, Floats]) -> Floats:
        density = super().stated_log_density(draws)
        if self.level_code:
            density += pymc_code.log_density_of(self.level_code, self._level_of(draws[self.name]))
        return density

    def _other_density(self, pm: Any, value: Any) -> Any:
        code = self.level_code
        return pm.logp(pymc_code.source_of(code), self._level_of(value)) if code else 0.0

    def _level_of(self, values: Any) -> Any:
        return (values * (self.weights / self.weights.sum())).sum(axis=-1)

    def in_words(self, element: int) -> str:
        if self.level_code:
            return f"a {self.level_code} prior per unit"
        return normal_in_words(float(self.mean[0]), float(self.sd[0]), float(self.unit[0]))

    def _printed_mean(self) -> str:
        if self.level_code:
            return f"mean log hazard ratio per unit ~ {self.level_code}"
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
        return (self.shared_scale(self._floor),)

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
        walk += f", step size ~ {self.scale_printed}"
        walk += f" above a floor of {self._floor:.3g}" * bool(self._floor)
        if self.role == "coefficient":
            return f"{self._printed_mean()}; changes with time as a {walk}"
        return walk

    def in_words(self, element: int) -> str:
        if self.role == "coefficient":
            return super().in_words(element)
        scale = f"with a {self.scale_in_words} prior on its scale"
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
            f"random walk, whose scale had a {self.scale_in_words} prior."
        )

    def scale_title(self, subject: str) -> str:
        return f"Step of the {'effect of ' * (self.role == 'coefficient')}{subject}"
