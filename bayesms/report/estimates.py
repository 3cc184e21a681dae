"""Medians and intervals of a fit's quantities, at a cost that is bounded for any study."""

from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.checks.result import CheckResult
from bayesms.checks.statistics.follow_up import at_most
from bayesms.classical.intervals import normal_quantile
from bayesms.data.stay_arrays import is_first
from bayesms.errors import ArgumentError
from bayesms.inference.posterior import Posterior
from bayesms.inference.prior_groups import prior_of
from bayesms.predict.engines.large_cohort import MOST_PROFILES
from bayesms.predict.standardisation import require_trajectories
from bayesms.report.display import Display
from bayesms.report.timeline import Timeline

PARTS = ("estimate", "lower", "upper")
CURVE_DRAWS = 500
FEWER_DRAWS = 1000
_MOST_WORK = 6e6
_PRIOR_DRAWS = 4000
_PRIOR_PROFILES = 25
_FEWEST_FOR_ERRORS = 8


@runtime_checkable
class Fitted(Protocol):
    """A `Fit`, as figures and reports see it. They ask for its other quantities by name."""

    _posterior: Posterior

    def __init__(self, posterior: Posterior) -> None: ...
    def hazard_ratios(self, times: ArrayLike | None = None) -> xr.DataArray: ...
    def check(self, names: str | None = None, *, seed: int = 0) -> dict[str, CheckResult]: ...


def posterior_of(fit: Any) -> Posterior:
    if not isinstance(fit, Fitted):
        raise ArgumentError(
            f"This figure takes a fit, not a {type(fit).__name__}. Give the result of Model.fit, "
            "Model.sample_prior or bayesms.load."
        )
    return fit._posterior


def checked_draws(values: Any, name: str) -> xr.DataArray:
    if not isinstance(values, xr.DataArray) or "draw" not in values.dims:
        raise ArgumentError(
            f"{name} must be an array of draws, such as fit.state_probabilities(times), and not "
            "a summary of one."
        )
    return values


def band(draws: xr.DataArray, prob: float, errors: bool = False) -> xr.Dataset:
    """The median and the equal-tailed limits, named as in a classical result.

    With `errors`, also the Monte Carlo standard error of each, as ``estimate_error`` and so on.
    """
    normal_quantile(prob)
    draws = draws if "chain" in draws.dims else draws.expand_dims("chain")
    values = draws.transpose(..., "chain", "draw").to_numpy().astype(float)
    levels = dict(zip(PARTS, (0.5, (1 - prob) / 2, (1 + prob) / 2), strict=True))
    with np.errstate(invalid="ignore"):
        limits = np.quantile(values, [*levels.values()], (-2, -1))
    # Interpolating next to an infinite draw gives NaN.
    nearest = np.quantile(values, [*levels.values()], (-2, -1), method="nearest")
    parts = dict(zip(PARTS, np.where(np.isnan(limits), nearest, limits), strict=True))
    if errors:
        parts |= {f"{name}_error": _quantile_errors(values, q) for name, q in levels.items()}
    like = draws.isel(chain=0, draw=0, drop=True)
    return xr.Dataset({name: (like.dims, part) for name, part in parts.items()}, like.coords)


class Estimator:
    """Asks a fit for quantities that are averaged over its subjects.

    `sampling_error` keeps the largest error in a probability, where a study is so large that its
    averages are not exact.
    """

    def __init__(
        self,
        fit: Fitted,
        prob: float = 0.95,
        seed: int = 0,
        timeline: Timeline | None = None,
        display: Display | None = None,
    ) -> None:
        normal_quantile(prob)
        self.posterior, self.fit, self.prob, self.seed = posterior_of(fit), fit, prob, seed
        self.spec, self.data = self.posterior.spec, self.posterior.spec.likelihood.events
        self.sampling_error, self._timeline = 0.0, timeline
        self.display = display or Display(self.spec)

    @cached_property
    def timeline(self) -> Timeline:
        return self._timeline or Timeline.of(self.spec)

    @property
    def source(self) -> str:
        return "Prior" if self.posterior.is_prior else "Posterior"

    @property
    def table_draws(self) -> int:
        """Every draw, unless each needs simulated paths or a long product integral."""
        total, hazards = int(np.prod(self.posterior.shape)), self.spec.hazards
        pieces = len(np.unique(np.concatenate([hazard.cuts for hazard in hazards]))) + 1
        sources = len({hazard.source for hazard in hazards})
        work = min(self._profiles, MOST_PROFILES) * pieces * len(hazards) * sources
        return (
            total if self.spec.model.is_markov and work <= _MOST_WORK else min(total, FEWER_DRAWS)
        )

    @cached_property
    def sample_size(self) -> int | None:
        """How many subjects stand in for the study under a prior, if it has more."""
        # Simulated paths cost the same however many subjects they are spread over.
        exact = self.posterior.is_prior and self.spec.model.is_markov
        too_many = exact and min(self._profiles, self.data.n_subjects) > _PRIOR_PROFILES
        return _PRIOR_PROFILES if too_many else None

    @cached_property
    def _profiles(self) -> int:
        columns = list(self.spec.model.columns)
        return int((~self.spec.observed.frame.duplicated(columns)).sum()) if columns else 1

    def prior(self, seed: int) -> "Estimator":
        """The same for the model's prior. A flat prior, which has no draws, is refused."""
        draws = prior_of(self.fit._posterior, seed, _PRIOR_DRAWS)
        return Estimator(type(self.fit)(draws), self.prob, seed, self.timeline, self.display)

    def draws(
        self, quantity: str, when: Any = None, draws: int = CURVE_DRAWS, **more: Any
    ) -> xr.DataArray:
        """``fit.<quantity>`` from the timeline's start, by default as a curve."""
        when, start = self.timeline.grid if when is None else when, self.timeline.start
        if more.get("covariates") is None:
            more |= self.whom()
        result = getattr(self.fit, quantity)(when, start=start, draws=draws, **more)
        if self.spec.model.is_markov and quantity.endswith("probabilities"):
            self.sampling_error = max(self.sampling_error, result.attrs.get("simulation_error", 0))
        return result

    def whom(self) -> dict[str, Any]:
        """The `population=` of an average, if it is not the whole study."""
        if self.sample_size is None:
            return {}
        # A prior's extreme hazards are slow to integrate, and its spread dwarfs this error.
        require_trajectories(self.spec, {})
        rng = np.random.default_rng(self.seed)
        seen = at_most(self.posterior, _PRIOR_PROFILES, rng)[0].spec.observed
        return {"population": seen.frame[is_first(seen.stays.subject)]}

    def curve(self, quantity: str, when: Any = None, **more: Any) -> xr.Dataset:
        return band(self.draws(quantity, when, **more), self.prob)


def _quantile_errors(values: np.ndarray, level: float) -> np.ndarray:
    from arviz_stats.base import array_stats  # slow to import, and figures do without

    errors = np.full(values.shape[:-2], np.nan)
    usable = np.isfinite(values).all(axis=(-2, -1))
    usable &= values.max(axis=(-2, -1)) > values.min(axis=(-2, -1))
    if values.shape[-1] >= _FEWEST_FOR_ERRORS and usable.any():
        with np.errstate(all="ignore"):
            errors[usable] = array_stats.mcse(values[usable], method="quantile", prob=level)
    return errors
