"""Regression on the cumulative incidence, through its subdistribution hazard."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.absorption import endings
from bayesms.classical.arguments import MAX_GROUPS, Names, group_levels, names, stays_of, strata_of
from bayesms.classical.regressions.regression import (
    Covariates,
    Regression,
    coded,
    covariates_of,
    for_profiles,
    require_events,
    solve,
    tabulate,
)
from bayesms.classical.thin_data import emptying_events, warn_of_thin_data
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_count, choice, generator
from bayesms.data.formulas.design import Design
from bayesms.errors import ArgumentError, warn
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.estimators import subdistribution
from bayesms.numerics.estimators.cox import Solution
from bayesms.numerics.estimators.subdistribution import LingeringSets
from bayesms.numerics.risk_sets import RiskSets, Stays, running_total, steps_until, sum_by
from bayesms.progress import shown_if_slow

# A bias of this many standard errors takes a 95% interval's coverage down to 92%.
_TOLERATED_SHIFT = 0.5
_CLASSES = 4
_MOST_LEVELS = 20


@dataclass(frozen=True, eq=False, repr=False)
class FineGrayFit(Regression):
    """The result of `fine_gray`.

    Attributes
    ----------
    table, covariance : pandas.DataFrame
        As in `Regression`, indexed by (state, term). The ratios are of subdistribution hazards.
    log_likelihood, null_log_likelihood : float
        Of the weighted partial likelihood. Their difference is not a test statistic.
    """

    log_likelihood: float
    null_log_likelihood: float
    _window: Window
    _design: Design | None  # None if covariates change over time
    _solutions: list[Solution]

    def cumulative_incidence(
        self, times: ArrayLike, *, covariates: Covariates = None
    ) -> xr.DataArray:
        """Predict the probability of having ended in the state, by time.

        `covariates` is a dict, or a DataFrame that adds a ``profile`` dimension. For an interval,
        use `bootstrap`.
        """
        design, own = self._design, self._window.at(times)
        if design is None:
            raise ArgumentError(
                "With covariates that change over time, the subdistribution hazard gives no "
                "probability. Predict from classical.landmark or classical.cox."
            )
        own.warn_past_follow_up()

        def predict(profile: pd.DataFrame) -> xr.Dataset:
            (terms,), (offset,) = design.code(profile)
            hazards = [
                running_total(fit.relative_risk(terms, offset) * fit.baseline()[0])[
                    steps_until(fit.model.sets.times, own.times)
                ]
                for fit in self._solutions
            ]
            return dataset({"time": own.asked}, estimate=-np.expm1(-np.array(hazards)).mean(axis=0))

        return for_profiles(covariates, predict)["estimate"]


@shown_if_slow("Estimating")
def fine_gray(
    data: EventHistory,
    formula: str | None,
    state: str,
    *,
    method: str = "geskus",
    ties: str = "efron",
    robust: bool | None = None,
    current_state: bool = False,
    until: Names | None = None,
    censoring_groups: Names | None = None,
    imputations: int = 20,
    seed: int | None = None,
    prob: float = 0.95,
) -> FineGrayFit:
    """Fit proportional subdistribution hazards for ending in one state.

    Those who end in another state stay at risk, with their last covariates, for as long as they
    would have been followed. Entry and censoring may depend on the `censoring_groups` only.

    Parameters
    ----------
    data, formula, ties, prob
        As in `cox`, with a single formula.
    state
        The state whose cumulative incidence is modelled.
    method
        ``"geskus"`` weights by the chance of being followed, and takes delayed entry.
        ``"fine-gray"`` is the original, whose errors allow for the estimated weights; with
        ``ties="breslow"`` it is R's ``crr``. ``"imputation"`` draws the missing censoring times
        and pools by Rubin's rules (Ruan and Gray 2008).
    robust
        Sandwich errors by subject. The default is to use them for the two weighted methods.
    current_state
        Add the state that a subject is in, such as an infection, as a time-dependent covariate.
    until
        As in `kaplan_meier`.
    censoring_groups
        Covariates that divide the subjects into groups, each with its own chance of being
        followed, as ``cengroup`` does in ``crr``. By default there is one group, with a warning
        if grouping by a covariate of the formula would move a coefficient. ``[]`` is one group
        without that warning.
    imputations, seed
        The number of imputed data sets, and the seed from which they are drawn.

    Returns
    -------
    FineGrayFit
    """
    choice(method, ("geskus", "fine-gray", "imputation"), "method")
    efron = choice(ties, ("efron", "breslow"), "ties") == "efron"
    stays_of(data)
    state = choice(str(state), data.states, "state")
    merged = endings(data, [state, *names(until)])
    merged = merged.censoring(emptying_events(merged))
    stays, where = merged.stays, f'state "{state}"'
    event = stays.target == merged.states.index(state, 1)
    require_events(event, where)
    frame = covariates_of(data).iloc[merged.rows]
    design = Design.learn(formula, frame)
    (matrix, offset), terms = coded(design, frame, where), list(design.terms)
    if current_state:
        indicators, labels = _current_states(data, merged.rows)
        matrix, terms = np.c_[matrix, indicators], terms + labels
    warn_of_thin_data(merged.since(None).until(stays.exit[event].max()))
    weighted = _weighted(stays, event, method, _groups(data, censoring_groups)[merged.rows])
    imputed = method == "imputation"
    risk_sets = _imputed(weighted, stays, event, imputations, seed) if imputed else [weighted]
    fits = [solve(sets, matrix, offset, terms, where, efron) for sets in risk_sets]
    robust = not imputed if robust is None else robust
    coef, covariance = _pooled(fits, [_covariance(fit, stays, method, robust) for fit in fits])
    runaway = np.any([fit.runaway for fit in fits], axis=0)
    tables = tabulate([(state, term) for term in terms], coef, covariance, runaway, prob, "state")
    if censoring_groups is None and not runaway.any():
        variables = frame[list(design.variables)]
        _warn_of_censoring(fits[0], weighted, stays, event, variables, tables[0])
    values = np.mean([(fit.log_likelihood, fit.null_log_likelihood) for fit in fits], axis=0)
    varying = np.diff(np.c_[matrix, offset], axis=0)[np.diff(stays.subject) == 0].any()
    predictive = None if varying or current_state else design
    return FineGrayFit(*tables, float(values[0]), float(values[1]), merged, predictive, fits)


def _current_states(data: EventHistory, rows: Ints | slice) -> tuple[Flags, list[str]]:
    """An indicator, and its name, for each state but the first."""
    source = data.arrays.source[rows]
    others = np.unique(source)[1:]
    if not len(others):
        raise ArgumentError("current_state=True needs more than one state to wait in.")
    return source[:, None] == others, [f"state[{data.states[other]}]" for other in others]


def _groups(data: EventHistory, columns: Names | None) -> Ints:
    """The censoring group of each stay."""
    for column in names(columns):
        group_levels(data, column, fixed=True, name="censoring_groups")
    group, _ = strata_of(data, columns)
    if group.max() >= MAX_GROUPS:
        raise ArgumentError(
            f"censoring_groups makes {group.max() + 1:,} groups; the limit is {MAX_GROUPS}. "
            "Name only the covariates on which follow-up depends."
        )
    return group


def _weighted(stays: Stays, event: Flags, method: str, group: Ints) -> LingeringSets:
    """The risk sets, weighted by the chance of being followed."""
    delayed = np.ptp(stays.entry[stays.first()]) > 0 or (~stays.last() & ~stays.joined()).any()
    if delayed and method != "geskus":
        raise ArgumentError(
            f'method="{method}" knows only censoring, so it cannot take delayed entry or gaps in '
            'follow-up. Use method="geskus".'
        )
    curve = subdistribution.uncensored if method == "fine-gray" else subdistribution.observable
    sets = LingeringSets(stays, event, curve, group)
    if not sets.is_defined():
        raise ArgumentError(
            f"Everyone at risk{' in a censoring group' * int(group.any())} ends before others "
            "enter, so those others have no weights. Begin follow-up at a time when more are at "
            "risk."
        )
    return sets


def _imputed(
    sets: LingeringSets, stays: Stays, event: Flags, imputations: int, seed: int | None
) -> list[RiskSets]:
    """The plain risk sets of each imputed data set."""
    shape = checked_count(imputations, "imputations", 2), int(stays.subject.max()) + 1
    # One draw per subject, so that cutting a stay in two changes nothing.
    uniforms = 1 - generator(seed).random(shape)
    exits = (sets.imputed_exits(stays.exit, uniform[stays.subject]) for uniform in uniforms)
    return [RiskSets(stays.entry, exit, event) for exit in exits]


def _warn_of_censoring(
    fit: Solution,
    pooled: LingeringSets,
    stays: Stays,
    event: Flags,
    variables: pd.DataFrame,
    table: pd.DataFrame,
) -> None:
    """Warn if weights by the classes of one covariate would move a coefficient."""
    if variables.empty or not len(pooled.groups[0].lingering):
        return
    se, same_subject = table["se"].to_numpy(), np.diff(stays.subject) == 0
    p_value = subdistribution.follow_up_test(stays)
    for name, values in variables.items():
        group = _classes(values)
        if np.diff(group)[same_subject].any() or p_value(group) > 0.01:
            continue
        curve = subdistribution.observable
        own, common = (LingeringSets(stays, event, curve, g) for g in (group, 0 * group))
        shift = fit.step_on(own) - fit.step_on(common) if own.is_defined() else 0 * se
        if (np.abs(shift) > _TOLERATED_SHIFT * se).any():
            row = table.iloc[k := int(np.argmax(np.abs(shift) / se))]
            remedy = f'Give censoring_groups="{name}".'
            if values.nunique() > group.max() + 1:
                remedy = "Make a few classes of it, and name that column in censoring_groups=."
            warn(
                f'Follow-up depends on "{name}". With censoring weights by group, the ratio for '
                f'"{table.index[k][1]}" would be about {np.exp(row["coef"] + shift[k]):.3g} and '
                f"not {row['hazard_ratio']:.3g}. {remedy}"
            )


def _classes(values: pd.Series) -> Ints:
    """Its levels, with the rarer ones together, or the quarters of a number with many values."""
    codes, levels = pd.factorize(values)
    if len(levels) > _CLASSES and pd.api.types.is_numeric_dtype(values):
        numbers = values.to_numpy(float)
        return np.searchsorted(np.quantile(numbers, np.arange(1, _CLASSES) / _CLASSES), numbers)
    rank = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
    return np.minimum(rank, _MOST_LEVELS)[codes]


def _covariance(fit: Solution, stays: Stays, method: str, robust: bool) -> Floats:
    if not robust:
        return fit.covariance
    scores, sets = fit.score_residuals(), fit.model.sets
    if method == "fine-gray" and isinstance(sets, LingeringSets):
        scores = scores + subdistribution.censoring_scores(stays, sets, fit)
    return fit.sandwich(sum_by(stays.subject, scores, int(stays.subject.max()) + 1))


def _pooled(fits: list[Solution], covariances: list[Floats]) -> tuple[Floats, Floats]:
    """Rubin's rules, which leave a single fit as it is."""
    coefs, count = np.array([fit.coef for fit in fits]), len(fits)
    centred = coefs - coefs.mean(axis=0)
    between = centred.T @ centred / max(count - 1, 1)
    return coefs.mean(axis=0), np.mean(covariances, axis=0) + (1 + 1 / count) * between
