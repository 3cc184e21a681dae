"""The log ratios of the strata's baselines to the common one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, helmert, solve_triangular

from bayesms.numerics.arrays import Floats
from bayesms.process.priors.block import PriorBlock, StandardForm
from bayesms.process.priors.scales import Scale

_PINNED_SD = 1e-3
_FLOOR_SHARE = 0.08  # of the scale's prior sd: one stratum may still differ where most agree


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
        own = block_diag(*(np.diag(v) + self.trends.T @ self.trends for v in self.step_variance))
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
