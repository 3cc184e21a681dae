"""The methods by which a fit is checked."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.checks import battery, counterparts, cross_validation, validation
from bayesms.checks import variations as varied
from bayesms.checks.cross_validation import CrossValidation
from bayesms.checks.result import CheckResult
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError
from bayesms.numerics.executors import Executor
from bayesms.predict.quantities import Quantities
from bayesms.predict.rates import Rates


class Checking(Quantities):
    """A base of `Fit`."""

    def check(
        self,
        names: str | Sequence[str] | None = None,
        *,
        groups: str | Sequence[str] | None = None,
        statistic: Callable[[EventHistory], Any] | None = None,
        draws: int = 199,
        seed: int | None = 0,
    ) -> dict[str, CheckResult]:
        """Whether to trust the fit: a `CheckResult` by name.

        Parameters
        ----------
        names
            By default all of "convergence", "agreement", "posterior_predictive", "markov",
            "proportional_hazards", "prior_sensitivity" and "support". A prior sample has the one
            check "prior_predictive".
        groups
            Covariates within whose values "posterior_predictive" also compares curves and counts.
            One with more than 12 numbers is cut into thirds.
        statistic
            A function from an `EventHistory` to a number, or a dict of numbers, which
            "posterior_predictive" also compares with its replicates.
        draws
            The number of replicates of the study. "markov" uses half as many, and at least 39.
        seed
            Of the replicates. It is fixed by default, so a fit always gets the same verdicts.
        """
        return battery.run_checks(self._posterior, names, groups, statistic, draws, seed)

    def compare_classical(
        self, times: ArrayLike | None = None, start: float | None = None, *, prob: float = 0.95
    ) -> dict[str, pd.DataFrame]:
        """Set the fit beside Cox regression, Aalen-Johansen and the landmark estimate.

        Parameters
        ----------
        times
            By default the quartiles of the event times after `start`.
        start
            Defaults to the earliest entry.
        prob
            The probability of every interval.

        Returns
        -------
        dict of pandas.DataFrame
            "hazard_ratios" by (transition, term): the ``posterior`` median, ``cox``, and their
            ``gap_in_se`` on the log scale. "transition_probabilities" by (from_state, to_state,
            time): the ``posterior`` mean, ``aalen_johansen`` and ``landmark``. Each estimate has
            its ``_lower`` and ``_upper``, and ``note`` says where they estimate different things.
        """
        return counterparts.compare_classical(self._posterior, times, start, prob)

    def sensitivity(
        self,
        quantity: Callable[[Self], xr.DataArray],
        variations: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        prob: float = 0.95,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Refit under other choices, and summarise one quantity under each.

        Parameters
        ----------
        quantity
            A function from a fit to draws, such as ``lambda fit: fit.hazard_ratios()``.
        variations
            By name, the arguments of `Model` to replace, as in ``{"constant": {"cuts": 1}}``. By
            default: half and twice the pieces, priors half and twice as wide, and exact times.
        prob, seed, progress
            As in `summarize` and `Model.fit`.
        executor
            Any object with ``submit``, such as a `concurrent.futures` executor or a Dask client.
            It does not change the result.

        Returns
        -------
        pandas.DataFrame
            The columns of `summarize` by variation, and the ``shift`` of the median in standard
            deviations of this fit's posterior.
        """
        if not callable(quantity):
            raise ArgumentError(
                "sensitivity takes a function of a fit, such as lambda fit: fit.hazard_ratios()."
            )

        def draws(posterior: Any) -> xr.DataArray:
            return quantity(type(self)(posterior))

        return varied.sensitivity(
            self._posterior, draws, variations, prob, seed, executor, progress
        )

    def loo(self, *, subjects: int = 20_000, seed: int | None = 0) -> CrossValidation:
        """Leave out each subject in turn, by Pareto-smoothed importance sampling.

        A random effect by subject is integrated out. A high Pareto k gives a warning.

        Parameters
        ----------
        subjects
            At most this many are left out in full: the most influential, and a random sample
            that corrects an approximation for the rest. The result states the error.
        seed
            Of that sample.
        """
        return cross_validation.loo(self._posterior, subjects, seed)

    def kfold(
        self,
        folds: int = 10,
        *,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Refit without each of `folds` random sets of subjects, with cuts and priors unchanged.

        Use it where `loo` is unreliable. The same `seed` gives every model of these data the same
        sets. `executor` is as in `sensitivity`.
        """
        return cross_validation.kfold(self._posterior, folds, seed, executor, progress)

    def with_log_likelihood(self) -> xr.DataTree:
        """A copy of `idata` with ArviZ's group ``log_likelihood``, by (chain, draw, subject)."""
        return cross_validation.with_log_likelihood(self._posterior)

    def validate(
        self, data: EventHistory, times: ArrayLike, start: float | None = None, *, draws: int = 200
    ) -> dict[str, pd.DataFrame]:
        """Score the predicted state probabilities on other subjects.

        Those under observation at `start` are predicted from their state and covariates then.
        Weights allow for censoring, which may depend on that state but not on covariates.

        Parameters
        ----------
        data
            The other subjects, with the same states, transitions and covariates.
        times
            When their states are predicted.
        start
            Defaults to their earliest entry.
        draws
            The number of draws in each posterior mean.

        Returns
        -------
        dict of pandas.DataFrame
            "brier" by (state, time): the ``brier`` score, its ``se``, the ``null`` score without
            covariates, ``skill`` (1 - brier / null), and the mean ``predicted`` and ``observed``.
            "calibration" by (state, time, bin): ``predicted``, ``observed`` and its ``se`` in up
            to ten bins of the prediction.
        """
        return validation.validate(Rates.of(self._posterior, draws), data, times, start)
