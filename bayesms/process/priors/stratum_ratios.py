"""The log ratios of the strata's baselines to the common one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, helmert, solve_triangular
from scipy.special import softmax

from bayesms.numerics.arrays import Floats, Ints
from bayesms.process.priors.block import PriorBlock, StandardForm
from bayesms.process.priors.scales import Scale
from bayesms.process.priors.walk import CHANGE_PENALTY, middles, progress, sudden_changes

_PINNED_SD = 1e-3
_FLOOR_SHARE = 0.08  # of the scale's prior sd: one stratum may still differ where most agree
_JUMP_SD = 6.0  # of the step at a stratum's own sudden change, in units of that change
_TREND_SD = 4.0
_ODD = 2.5  # standard deviations from the median trend, beyond which a stratum borrows less
_LEAST_TREND = 0.1  # about the sd that the trends keep where all strata agree


@dataclass(frozen=True, eq=False, kw_only=True)
class StrataBlock(PriorBlock):
    """Elements are (stratum, period), and in each period their weighted mean is pinned to 0.

    The strata's levels differ with the wide `sd`, so that they adjust for all that strata differ
    in. Their shapes differ by independent random walks with one scale, which the data draw toward
    0 if the shapes are alike. Without a scale, every element differs with the wide `sd`.
    """

    form = "strata"
    follows_clock = True

    weights: Floats  # (stratum, period): about its events
    step_variance: Floats  # (stratum, step), at scale 1
    trends: Floats  # (trend, step)
    leeway: Floats = field(default_factory=lambda: np.ones(1))  # multiplies each stratum's scale

    @property
    def scales(self) -> tuple[Scale, ...]:
        floor = _FLOOR_SHARE * self.scale_sd
        return () if self.scale is None else (self.shared_scale(floor),)

    def standard_form(self) -> StandardForm:
        strata, periods = self.weights.shape
        fixed, wide = np.zeros(self.size), strata - 1 if self.scale else self.size
        fixed[:periods], fixed[periods:][:wide] = _PINNED_SD**-2, self.sd[0] ** -2
        scaled = 1.0 * (np.arange(self.size) >= periods + wide)
        return StandardForm(np.linalg.inv(self._parts).astype(float), 0 * fixed, fixed, scaled)

    @cached_property
    def _parts(self) -> Floats:
        """The independent combinations of the elements: means, then levels, then shapes."""
        (strata, periods), totals = self.weights.shape, self.weights.sum(axis=1)
        means, between = np.kron(totals / totals.sum(), np.eye(periods)), helmert(strata)
        if self.scale is None:
            return np.vstack([means, np.kron(between, np.eye(periods))])
        levels = between @ block_diag(*(self.weights / totals[:, None]))
        walks = np.array([np.diag(v) + self.trends.T @ self.trends for v in self.step_variance])
        own = block_diag(*(self.leeway[:, None, None] ** 2 * walks))
        contrasts = np.kron(between, np.eye(periods - 1))
        root = np.linalg.cholesky(contrasts @ own @ contrasts.T)
        steps = np.kron(between, np.diff(np.eye(periods), axis=0))
        return np.vstack([means, levels, solve_triangular(root, steps, lower=True)])

    def stated_log_density(self, draws: Mapping[str, Floats]) -> Floats:
        """The pinned means are no belief, and would only add noise."""
        fixed, periods = self.standard_form().fixed, self.weights.shape[1]
        density = -0.5 * (draws[self.name] @ self._parts[periods:].T) ** 2 @ fixed[periods:]
        return density + (self.shared_scale().log_density(draws[self.scale]) if self.scale else 0)

    def printed(self, element: int) -> str:
        strata, periods = self.weights.shape
        prior = f"Normal(0, {self.sd[0]:.3g})" if self.is_proper else "Flat"
        text = f"{strata} baselines, log ratio to the common one ~ {prior}"
        if self.scale is None:
            return text + f" in each of {periods} periods" * (periods > 1)
        scale = self.scale_printed
        return f"{text}; changes over {periods} periods as a random walk, step size ~ {scale}"

    def structure_in_words(self, subject: str, where: str) -> str:
        strata, periods = self.weights.shape
        prior = f"normal priors (standard deviation {self.sd[0]:.3g})"
        text = (
            f"Each of the {strata} {subject} had its own baseline for {where}, with "
            f"{prior if self.is_proper else 'flat priors'} on the log ratios to a common baseline"
        )
        if self.scale is None:
            return text + f" in each of {periods} periods" * (periods > 1) + "."
        return (
            f"{text}. These changed over {periods} periods as random walks with one scale, which "
            f"had a {self.scale_in_words} prior, so that small strata borrowed their shape."
        )

    def scale_title(self, subject: str) -> str:
        return f"Step between the {subject}"


@dataclass(frozen=True, eq=False)
class Cells:
    """Events and person-time as (stratum, piece), of the transitions that share a baseline."""

    events: Floats
    exposure: Floats
    expected: Floats  # the events, if every stratum had the common rate of each finest piece

    @classmethod
    def of(cls, events: Floats, exposure: Floats) -> "Cells":
        rate = (events.sum(axis=0) + 0.1) / (exposure.sum(axis=0) + 1e-300)
        return cls(events, exposure, exposure * np.where(exposure.any(axis=0), rate, 0))

    def merged(self, starts: Ints) -> "Cells":
        """Into periods, of which all but the first begin with these pieces."""
        return Cells(*(np.add.reduceat(v, [0, *starts], axis=1) for v in vars(self).values()))

    def changes(self) -> list[tuple[Ints, Floats]]:
        """The steps at which each stratum suddenly leaves the common shape, and by how much."""
        penalty = CHANGE_PENALTY + np.log(len(self.events))  # each stratum is another chance
        pairs = zip(self.events, self.expected, strict=True)
        return [sudden_changes(*own, penalty)[:2] for own in pairs]

    def prior(self) -> dict[str, Any]:
        """The arrays of a `StrataBlock` for these periods."""
        so_far, person_time = middles(self.events.sum(axis=0), self.exposure.sum(axis=0))
        steps = np.diff(progress(so_far, self.events.sum(), person_time))
        variance = np.tile(steps, (len(self.events), 1))
        for own, (at, sizes) in zip(variance, self.changes(), strict=True):
            own[at] += (_JUMP_SD * sizes) ** 2
        ratio = (self.events.sum(axis=1) + 0.5) / (self.expected.sum(axis=1) + 0.5)
        return {
            "weights": (self.events + ratio[:, None] * self.expected) / 2 + 0.01,
            "step_variance": variance,
            # Weibull hazards of different shapes have a ratio that is linear in this.
            "trends": _TREND_SD * np.diff(np.log(so_far + 1))[None],
            "leeway": self._leeway(np.log(so_far + 1)),
        }

    def _leeway(self, time: Floats) -> Floats:
        """Above 1 for a stratum whose trend stands out, which one scale for all would hold back."""
        slope, events = np.zeros(len(self.events)), self.events.sum(axis=1)
        for _ in range(10):  # Newton's steps for a log-linear trend with a standard normal prior
            shares = softmax(np.log(self.expected + 1e-300) + np.outer(slope, time), axis=1)
            mean = shares @ time
            precision = 1 + events * (shares @ time**2 - mean**2)
            slope += np.clip((self.events @ time - events * mean - slope) / precision, -0.5, 0.5)
        gap = np.abs(slope - np.median(slope))
        usual = max((np.median(gap) / 0.6745) ** 2 - np.median(1 / precision), _LEAST_TREND**2)
        return np.where(gap**2 > _ODD**2 * (usual + 1 / precision), gap / np.sqrt(usual), 1.0)
