"""Figures for a paper, in matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes: one for `state_diagram` and
`state_probabilities`, and otherwise a flat array with one for each panel. Their ``figure`` saves as
PDF, SVG or PNG. A state has one colour throughout, and a transition that of the state it leads to.

Curves run from `start` to the last of `times`. By default they end where fewer than 5% of the
most who are ever at risk remain. They show the median and an interval of probability `prob`, from
about `draws` evenly spaced draws, averaged over the study's subjects unless `covariates` gives
one profile as a dict.

For visits the classical steps are left out, and maximum likelihood takes the place of Cox.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesms.checks.result import CheckResult
from bayesms.checks.statistics.follow_up import has_fixed_covariates
from bayesms.classical.arguments import Names, positions
from bayesms.data import EventHistory, VisitHistory
from bayesms.data.argument_checks import is_number
from bayesms.data.operations.first_states import Initial
from bayesms.errors import ArgumentError
from bayesms.progress import shown_if_slow
from bayesms.report import ratio_curves
from bayesms.report.display import Display
from bayesms.report.estimates import CURVE_DRAWS, Estimator, Fitted, checked_draws, posterior_of
from bayesms.report.figures import (
    check_figures,
    diagram,
    forest,
    hazard_figures,
    probability_figures,
)
from bayesms.report.figures import over_time as any_draws
from bayesms.report.figures.chart import Chart, Panel, show
from bayesms.report.hazard_ratio_table import ratio_table, with_cox
from bayesms.report.sections.baseline_table import group_levels
from bayesms.report.timeline import Timeline

__all__ = [
    "against_aalen_johansen",
    "by_group",
    "check",
    "cumulative_hazards",
    "hazard_ratio_curves",
    "hazard_ratios",
    "hazards",
    "over_time",
    "prior_and_posterior",
    "state_diagram",
    "state_probabilities",
]

Profile = Mapping[str, Any] | None
Texts = Mapping[str, str] | None


@shown_if_slow("Drawing")
def state_diagram(data: EventHistory | VisitHistory, *, ax: Axes | None = None) -> Axes:
    """The states, how many subjects begin in each, and the number of each transition."""
    if not isinstance(data, EventHistory | VisitHistory) or not data.transitions:
        raise ArgumentError("A diagram takes an EventHistory with transitions, such as fit.data.")
    return show(diagram.diagram(data), ax)[0]


@shown_if_slow("Drawing")
def state_probabilities(
    fit: Fitted,
    times: Any = None,
    start: float | None = None,
    *,
    covariates: Profile = None,
    initial: Initial | None = None,
    draws: int = CURVE_DRAWS,
    ax: Axes | None = None,
) -> Axes:
    """The probabilities of the states, stacked, over the study's numbers at risk in each.

    These are means, so that they add up to one. `initial` is the state at `start`, or shares by
    state, and by default as among the study's subjects.
    """
    estimator = _question(fit, times, start, covariates=covariates)
    values = estimator.draws(
        "state_probabilities", None, draws, covariates=covariates, initial=initial
    )
    return show(probability_figures.stacked(values, estimator.timeline), ax)[0]


@shown_if_slow("Drawing")
def by_group(
    fit: Fitted,
    groups: str,
    times: Any = None,
    start: float | None = None,
    *,
    labels: Texts = None,
    prob: float = 0.95,
    draws: int = CURVE_DRAWS,
    ax: Any = None,
) -> np.ndarray:
    """Each state's probability for each value of the covariate `groups`, with numbers at risk.

    The curves are standardised, as with ``by=``. The steps are Aalen-Johansen in each group as it
    is, so confounding shows as a gap. `labels` are those of `Fit.report`.
    """
    estimator = _question(fit, times, start, prob)
    estimator.display, levels = (
        Display(estimator.spec, labels),
        group_levels(estimator.data, groups),
    )
    return show(probability_figures.by_group(estimator, groups, levels, draws), ax)


@shown_if_slow("Drawing")
def against_aalen_johansen(
    fit: Fitted,
    times: Any = None,
    start: float | None = None,
    *,
    from_state: Names | None = None,
    prob: float = 0.95,
    draws: int = CURVE_DRAWS,
    ax: Any = None,
) -> np.ndarray:
    """P(start, t) with its band, over Aalen-Johansen's steps and the numbers at risk.

    There is a panel for each state that can be left, or each of `from_state`, and each state that
    can be reached from it. The numbers are of those at risk in the first of the two.
    """
    estimator = _question(fit, times, start, prob)
    states = estimator.data.states
    transient = [state for state in states if state not in estimator.data.absorbing]
    chosen = [transient[n] for n in positions(from_state, transient, "from_state")] or transient
    sources = [*map(states.index, chosen)]
    values = estimator.draws("transition_probabilities", draws=draws)
    return show(probability_figures.against_aalen_johansen(estimator, sources, values), ax)


@shown_if_slow("Drawing")
def hazards(
    fit: Fitted,
    times: Any = None,
    start: float | None = None,
    *,
    covariates: Profile = None,
    prob: float = 0.95,
    draws: int = CURVE_DRAWS,
    ax: Any = None,
) -> np.ndarray:
    """Each transition's hazard, over the events per time at risk in its pieces, small ones joined.

    The crude rates are left out for a profile, and for a hazard with two time scales.
    """
    estimator = _question(fit, times, start, prob, covariates)
    return show(hazard_figures.hazards(estimator, draws=draws, covariates=covariates), ax)


@shown_if_slow("Drawing")
def cumulative_hazards(
    fit: Fitted,
    times: Any = None,
    start: float | None = None,
    *,
    covariates: Profile = None,
    prob: float = 0.95,
    draws: int = CURVE_DRAWS,
    ax: Any = None,
) -> np.ndarray:
    """Each transition's cumulative hazard, over Nelson-Aalen's steps.

    The curve is for a fixed set of subjects and the steps for those still at risk, so strong
    effects part them even if the model is right. The steps are left out for a profile, and for a
    hazard that depends on when its state was entered.
    """
    estimator = _question(fit, times, start, prob, covariates)
    chart = hazard_figures.cumulative_hazards(estimator, draws=draws, covariates=covariates)
    return show(chart, ax)


@shown_if_slow("Drawing")
def hazard_ratios(
    fit: Fitted,
    *,
    per: Mapping[str, float] | None = None,
    labels: Texts = None,
    units: Texts = None,
    prob: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """A forest plot beside Cox's estimates, with a panel for each term of the formula.

    An effect that changes with time has a row for each period. `per`, `labels` and `units` are
    those of `Fit.report`.
    """
    estimator = Estimator(fit, prob, display=Display(posterior_of(fit).spec, labels, units, per))
    table = ratio_table(estimator)
    if table.empty and any(hazard.terms for hazard in estimator.spec.hazards):
        raise ArgumentError("Every effect of this model is a curve. Use hazard_ratio_curves.")
    if table.empty:
        raise ArgumentError("This model has no covariates, so no hazard ratios. Give it a formula.")
    return show(forest.beside_cox(with_cox(table, estimator), estimator), ax)


@shown_if_slow("Drawing")
def hazard_ratio_curves(
    fit: Fitted,
    covariate: str | None = None,
    reference: float | None = None,
    *,
    covariates: Profile = None,
    labels: Texts = None,
    units: Texts = None,
    prob: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """The hazard ratio over a covariate against a reference value, by default near its median.

    There is a panel for each transition and each smooth, spline or polynomial, or for any number
    named as `covariate`. An interaction gets a panel for each level of a factor, and the median
    of a number, unless `covariates` gives them. `Fit.relative_hazards` has the draws.
    """
    if not (reference is None or is_number(reference)) or not isinstance(
        covariates, Mapping | None
    ):
        raise ArgumentError("reference= is one number, and covariates= a dict.")
    estimator = Estimator(fit, prob, display=Display(posterior_of(fit).spec, labels, units))
    found = list(ratio_curves.curves(estimator, covariate, reference, covariates))
    otherwise = "This model has no spline or polynomial. Name a covariate, or use hazard_ratios."
    return show(ratio_curves.chart(estimator, found), ax, otherwise)


@shown_if_slow("Drawing")
def over_time(
    fit: Fitted,
    values: xr.DataArray,
    *,
    label: str | None = None,
    reference: float | None = None,
    prob: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """A contrast, or any other array of draws with a time dimension.

    Each combination of its other labels has a panel, unless it is certain throughout. Up to eight
    times are drawn as points, and more as a curve.

    Parameters
    ----------
    fit
        The fit that `values` came from, for its colours, unit of time and end of follow-up.
    values
        Draws, such as ``p.sel(sex="M") - p.sel(sex="F")``.
    label
        The words on the vertical axis.
    reference
        Where to draw a line for no effect: 0 for a difference, 1 for a ratio.
    """
    estimator = Estimator(fit, prob)
    if any_draws.time_dim(checked_draws(values, "values")) is None:
        raise ArgumentError("values has no time dimension to draw along. Ask for several times.")
    chart = any_draws.over_time(estimator, values, label or "Value", reference)
    return show(chart, ax, "values is the same in every draw. Select other labels of it.")


@shown_if_slow("Drawing")
def prior_and_posterior(
    fit: Fitted,
    times: Any = None,
    start: float | None = None,
    *,
    prob: float = 0.95,
    draws: int = CURVE_DRAWS,
    seed: int = 0,
    ax: Any = None,
) -> np.ndarray:
    """The prior's intervals behind the posterior's, for each state and then each term.

    The states are left out if a covariate changes over time. `seed` is for the prior's draws.
    """
    estimator = _question(fit, times, start, prob)
    if estimator.posterior.is_prior:
        raise ArgumentError("This is a prior sample, with no posterior. Give the result of fit().")
    prior, panels = estimator.prior(seed), list[Panel]()
    if has_fixed_covariates(estimator.spec):
        before, after = (
            own.curve("state_probabilities", draws=draws) for own in (prior, estimator)
        )
        panels += probability_figures.prior_and_posterior(before, after, estimator).panels
    chart = forest.over_priors(ratio_table(estimator), prior)
    return show(Chart([*panels, *chart.panels], chart.keys), ax)


@shown_if_slow("Drawing")
def check(fit: Fitted, result: CheckResult, *, ax: Any = None) -> np.ndarray:
    """The figure of one result of ``fit.check()``, with the panels that fail it first.

    A predictive check shows its envelopes, and marks where the data leave them.
    """
    if not isinstance(result, CheckResult):
        raise ArgumentError('result is one check, such as fit.check()["markov"].')
    chart = check_figures.check_chart(result, Display(posterior_of(fit).spec))
    return show(chart, ax, f'The check "{result.name}" has nothing to draw. {result.message}')


def _question(
    fit: Fitted, times: Any, start: float | None, prob: float = 0.95, covariates: Any = None
) -> Estimator:
    if not isinstance(covariates, Mapping | None):
        raise ArgumentError(
            "A figure takes one profile, as a dict. For several, ask the fit for the quantity "
            "and draw it with plots.over_time."
        )
    return Estimator(fit, prob, timeline=Timeline.of(posterior_of(fit).spec, times, start))
