"""Cox regression for the transitions of a multistate model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from bayesms.classical import arguments
from bayesms.classical.arguments import Names
from bayesms.classical.groups import strata_of
from bayesms.classical.intervals import normal_quantile, with_interval
from bayesms.classical.regressions.cox_prediction import Predictor
from bayesms.classical.regressions.proportionality import proportionality_table
from bayesms.classical.regressions.regression import (
    Covariates,
    Formula,
    Regression,
    side_by_side,
    tabulate,
)
from bayesms.classical.regressions.stacking import Block, Layout, Proportional, Shared
from bayesms.data import EventHistory
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.newton import invert
from bayesms.numerics.risk_sets import sum_by


@dataclass(frozen=True, eq=False, repr=False)
class CoxFit(Regression):
    """The result of `cox`.

    Attributes
    ----------
    table, covariance : pandas.DataFrame
        As in `Regression`, indexed by (transition, term). A shared effect has a row for each of
        its transitions.
    tests : pandas.DataFrame
        For each transition with terms, or set of transitions that share parameters: its rows,
        events and log likelihoods, and three tests that all its coefficients are zero. Only the
        Wald test becomes robust with ``robust=True``.
    """

    tests: pd.DataFrame
    _predictor: Predictor
    _prob: float

    def proportional_hazards_test(self, transform: str = "km") -> pd.DataFrame:
        """Test whether each effect changes with time, by the score test for term x g(time).

        Parameters
        ----------
        transform : {"km", "rank", "log", "identity"}
            The function g: the Kaplan-Meier estimate, the rank among all exits, the logarithm,
            or time itself.

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``p`` by (transition, term). The term "GLOBAL" tests all.
        """
        return proportionality_table(self._predictor.data, self._predictor.blocks, transform)

    def cumulative_hazards(self, times: ArrayLike, *, covariates: Covariates = None) -> xr.Dataset:
        """Predict the cumulative hazards, each on its own clock.

        Parameters
        ----------
        times
            When to evaluate them.
        covariates
            A dict for one profile, or a DataFrame, which adds a ``profile`` dimension. It must
            have every covariate and stratum of the model. For the baseline, give zeros and
            reference levels.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``variance``, ``lower`` and ``upper`` by (transition, time). The variance
            is model-based and includes the uncertainty of the coefficients.
        """
        result = self._predictor.predict(self._predictor.cumulative_hazards, times, covariates)
        return with_interval(result, self._prob, "log", probability=False)

    def transition_probabilities(
        self,
        times: ArrayLike,
        *,
        start: float | None = None,
        covariates: Covariates = None,
        method: str = "product-limit",
    ) -> xr.Dataset:
        """Predict P(start, time) for subjects whose covariates stay as given.

        Parameters
        ----------
        times, start
            As in `aalen_johansen`.
        covariates
            As in `cumulative_hazards`.
        method : {"product-limit", "exponential"}
            The product of I + dA with Breslow's increments, which without covariates is
            Aalen-Johansen, or of exp(dA) with the increments of `cumulative_hazards`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``variance``, ``lower`` and ``upper`` by (from_state, to_state, time).
            The variance is of Aalen's type and includes the uncertainty of the coefficients.
        """
        predictor = self._predictor
        arguments.choice(method, ("product-limit", "exponential"), "method")
        origin = arguments.start_of(arguments.stays_of(predictor.data), start)
        quantity = partial(
            predictor.probabilities,
            start=origin,
            stated=start is not None,
            exponential=method == "exponential",
        )
        result = predictor.predict(quantity, times, covariates, origin)
        return with_interval(result, self._prob, "log-log").assign_attrs(start=origin)

    def baseline_survival(
        self,
        times: ArrayLike,
        *,
        covariates: Covariates = None,
        method: str = "kalbfleisch-prentice",
    ) -> xr.DataArray:
        """The two product-limit curves of Butler and Bronson (2007), by (transition, time).

        A curve is a probability only if its transition is the one way out of its state.

        Parameters
        ----------
        times
            When to evaluate the curves.
        covariates
            The profile that serves as the baseline, as in `cumulative_hazards`.
        method : {"kalbfleisch-prentice", "product-limit"}
            Each event multiplies the curve by ``(1 - r / R) ** (1 / r)`` or by ``1 - 1 / R``,
            where r is the subject's relative risk and R the sum over those at risk.
        """
        arguments.choice(method, ("kalbfleisch-prentice", "product-limit"), "method")
        quantity = partial(self._predictor.survival, exact=method == "kalbfleisch-prentice")
        return self._predictor.predict(quantity, times, covariates)["estimate"]


def cox(
    data: EventHistory,
    formula: Formula = None,
    *,
    ties: str = "efron",
    strata: Names | None = None,
    robust: bool = False,
    shared: Shared = None,
    proportional: Proportional = None,
    clock: str | Mapping[str, str] = "forward",
    prob: float = 0.95,
) -> CoxFit:
    """Fit a Cox model to each transition.

    A covariate may change between the rows of a subject, which makes it time-dependent.

    Parameters
    ----------
    data
        The event history.
    formula
        Such as ``"age + sex"``, or a dict by transition in which ``"*"`` stands for the rest.
    ties : {"efron", "breslow"}
        The approximation for tied events.
    strata
        Covariates whose values each get their own baseline hazards.
    robust
        Give sandwich errors, clustered by subject.
    shared
        Terms with one effect on several transitions: ``"age"`` or a list, for all transitions
        that have the term, or a dict such as ``{"age": ["0->2", "1->2"]}``.
    proportional
        ``{"1->2": "0->2"}``, or the list ``["0->2", "1->2"]``, gives both one baseline hazard,
        and 1->2 the term "vs 0->2". That is the effect of being in state 1, as a time-dependent
        covariate. If the two have terms that are not `shared`, it is the effect where those are 0.
    clock : {"forward", "reset"}
        Measure time from the origin or from entry into the state. May be a dict by transition.
    prob
        The coverage of all intervals.

    Returns
    -------
    CoxFit
        Its ``table`` has the coefficients and hazard ratios by (transition, term).

    Examples
    --------
    >>> classical.cox(data, "age + sex").table  # doctest: +SKIP
    """
    arguments.stays_of(data)
    normal_quantile(prob)
    efron = arguments.choice(ties, ("efron", "breslow"), "ties") == "efron"
    stratum, levels = strata_of(data, strata)
    blocks = Layout.of(data, formula, shared, proportional, clock).fit(stratum, efron)
    coef, covariance, runaway = side_by_side([block.solution for block in blocks])
    if robust and len(coef):
        influence = np.hstack([_subject_scores(data, block) for block in blocks]) @ covariance
        covariance = influence.T @ influence
    labels, shown = _table_rows(data, blocks)
    tables = tabulate(labels, coef[shown], covariance[np.ix_(shown, shown)], runaway[shown], prob)
    tests = {b.label: _tests(b, covariance[np.ix_(k, k)]) for b, k in _placed(blocks) if len(k)}
    summary = pd.DataFrame.from_dict(tests, orient="index").rename_axis("transition")
    return CoxFit(*tables, summary, Predictor(data, blocks, arguments.names(strata), levels), prob)


def _placed(blocks: list[Block]) -> Iterator[tuple[Block, Ints]]:
    """Each block, and where its coefficients stand among all."""
    first = 0
    for block in blocks:
        yield block, first + np.arange(len(block.solution.coef))
        first += len(block.solution.coef)


def _table_rows(data: EventHistory, blocks: list[Block]) -> tuple[list[tuple[str, str]], Ints]:
    """The (transition, term) of each row of the table, and the coefficient that it shows."""
    cells = [
        (part.edge, term, column)
        for block, columns in _placed(blocks)
        for part in block.parts
        for term, column in zip(part.terms, columns[part.columns], strict=True)
    ]
    cells.sort(key=lambda cell: cell[0])
    labels = [(data.transitions[edge], term) for edge, term, _ in cells]
    return labels, np.array([column for *_, column in cells], dtype=np.int64)


def _subject_scores(data: EventHistory, block: Block) -> Floats:
    subjects = data.arrays.subject[block.rows]
    return sum_by(subjects, block.solution.score_residuals(), data.n_subjects)


def _tests(block: Block, covariance: Floats) -> dict[str, float]:
    fit, df = block.solution, len(covariance)
    statistics = {
        "likelihood_ratio": max(2 * (fit.log_likelihood - fit.null_log_likelihood), 0.0),
        "wald": np.nan if fit.runaway.any() else fit.coef @ invert(covariance) @ fit.coef,
        "score": fit.score_test,
    }
    return {
        "rows": len(block.rows),
        "events": len(block.sets.event_rows),
        "log_likelihood": fit.log_likelihood,
        "null_log_likelihood": fit.null_log_likelihood,
        "df": df,
        **statistics,
        **{f"{name}_p": special.chdtrc(df, value) for name, value in statistics.items()},
    }
