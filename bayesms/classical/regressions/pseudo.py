"""Pseudo-values, which stand in for outcomes that censoring hides, and regression on them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from bayesms.classical.occupation import cohort
from bayesms.classical.regressions.regression import Regression, coded, covariates_of, tabulate
from bayesms.classical.window import Window
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_times, choice
from bayesms.data.formulas.design import Design
from bayesms.errors import ArgumentError, ModelError, listing
from bayesms.numerics.arrays import Floats
from bayesms.numerics.newton import Maximum, maximise, remoteness, standardise
from bayesms.progress import shown_if_slow

Link = Callable[[Floats], tuple[Floats, Floats]]

# For each link: the mean and its derivative from the predictor, and the name of exp(coef).
_LINKS: dict[str, tuple[Link, str | None]] = {
    "cloglog": (lambda x: (-np.expm1(-np.exp(x)), np.exp(x - np.exp(x))), "hazard_ratio"),
    "logit": (lambda x: (special.expit(x), special.expit(x) * special.expit(-x)), "odds_ratio"),
    "log": (lambda x: (np.exp(x), np.exp(x)), "ratio"),
    "identity": (lambda x: (x, np.ones_like(x)), None),
}


@shown_if_slow("Leaving subjects out")
def pseudo_values(
    data: EventHistory, times: ArrayLike, *, quantity: str = "probability"
) -> xr.DataArray:
    """Give each subject a pseudo-value for each state and time.

    It is the estimate plus n times the subject's influence on it (the infinitesimal jackknife).
    Without censoring it is the outcome itself. Censoring must not depend on covariates or state.

    Parameters
    ----------
    data
        An event history in which all subjects enter at one time.
    times
        When the outcome is read.
    quantity : {"probability", "time"}
        Being in the state, as in `state_probabilities`, or the time spent in it so far, as in
        `restricted_mean`.

    Returns
    -------
    xarray.DataArray
        By (id, state, time).
    """
    own = Window.of(data).since(None).at(times)
    choice(quantity, ("probability", "time"), "quantity")
    if np.ptp(own.stays.entry[own.stays.first()]) > 0:
        raise ArgumentError(
            "Pseudo-values are biased under delayed entry, as those who enter late are survivors. "
            "Take those followed at one time with classical.landmark, or use classical.fine_gray."
        )
    own.warn_past_follow_up()
    occupation = cohort(own, None, screen=False)
    outcomes = map(occupation.at if quantity == "probability" else occupation.until, own.times)
    values = np.stack([mean + data.n_subjects * influence for mean, influence in outcomes], axis=2)
    ids = data.stays["id"].to_numpy()[own.stays.first()]
    coords = {"id": ids, "state": list(data.states), "time": own.asked}
    return xr.DataArray(values, coords, list(coords), "pseudo_value")


@shown_if_slow("Estimating")
def pseudo_regression(
    data: EventHistory,
    formula: str,
    state: str,
    times: ArrayLike,
    *,
    quantity: str = "probability",
    link: str | None = None,
    prob: float = 0.95,
) -> Regression:
    """Regress the `pseudo_values` of one state on the covariates at entry.

    Each time has its own intercept and all share the effects. The estimating equations treat
    the times as independent, and the errors are sandwich errors by subject.

    Parameters
    ----------
    data, times, quantity
        As in `pseudo_values`.
    formula, prob
        As in `cox`, with a single formula.
    state
        The state whose probability, or mean time, is modelled.
    link : {"cloglog", "logit", "log", "identity"}
        By default "cloglog" for a probability, which for an absorbing state gives subdistribution
        hazard ratios, and "identity" for a time, which gives differences.

    Returns
    -------
    Regression
        Indexed by (state, term), with the intercepts first.
    """
    values = pseudo_values(data, np.unique(checked_times(times, "times")), quantity=quantity)
    state, grid = choice(str(state), data.states, "state"), values["time"].to_numpy()
    links = list(_LINKS) if quantity == "probability" else ["identity", "log"]
    link = choice(link or links[0], links, "link")
    at_entry = covariates_of(data)[data.arrays.first()]
    design = Design.learn(formula, at_entry)
    matrix, offset = coded(design, at_entry, f'state "{state}"')
    terms = [*(f"intercept[{time:g}]" for time in grid), *design.terms]
    # The search stops by an absolute rule, so outcomes are brought to the size of probabilities.
    outcome = values.sel(state=state).to_numpy()
    unit = 1.0 if quantity == "probability" else float(np.abs(outcome).max()) or 1.0
    stretch = unit if link == "identity" else 1.0
    coef, covariance = _fit(outcome / unit, matrix, offset / stretch, _LINKS[link][0], terms)
    coef[: len(grid)] += np.log(unit) if link == "log" else 0.0
    labels, finite = [(state, term) for term in terms], np.zeros(len(terms), dtype=bool)
    scaled = (coef * stretch, covariance * stretch**2)
    return Regression(*tabulate(labels, *scaled, finite, prob, "state", _LINKS[link][1]))


def _fit(
    outcome: Floats, matrix: Floats, offset: Floats, link: Link, terms: list[str]
) -> tuple[Floats, Floats]:
    """Least squares for ``outcome[subject, time]``, and the sandwich covariance."""
    (x, centre, scale), k, level = standardise(matrix), outcome.shape[1], offset.mean()

    def parts(x: Floats, beta: Floats) -> tuple[Floats, Floats, Floats]:
        with np.errstate(over="ignore"):
            mean, slope = link(beta[:k] + (x @ beta[k:] + offset - level)[:, None])
        residual, weight = outcome - mean, slope**2
        scores = np.c_[slope * residual, (slope * residual).sum(axis=1, keepdims=True) * x]
        cross, own = weight.T @ x, (x.T * weight.sum(axis=1)) @ x
        return residual, scores, np.block([[np.diag(weight.sum(axis=0)), cross], [cross.T, own]])

    def objective(x: Floats, beta: Floats) -> tuple[float, Floats, Floats]:
        residual, scores, information = parts(x, beta)
        return -float((residual**2).sum()) / 2, scores.sum(axis=0), information

    def search(x: Floats, beta: Floats) -> Maximum:
        # Gauss-Newton steps converge only linearly, so they need a stricter rule.
        return maximise(partial(objective, x), beta, tolerance=1e-16)

    null = np.r_[np.full(k, -1.0), np.zeros(len(scale))]
    best = search(x, null)
    if (far := remoteness(x)).max() > 1:
        # Fitting one remote row exactly is a local optimum, so start from the others' fit too.
        start = search(x * (far == 1)[:, None], null).coef
        with np.errstate(all="ignore"):
            better = objective(x, start)[0] > best.value
        best = search(x, start) if better else best
    if best.runaway.any():
        raise ModelError(
            f"The coefficient of {listing(np.array(terms)[best.runaway])} runs to infinity: a mean "
            'pseudo-value is at the edge of its range. Choose other times, or link="identity".'
        )
    back = np.diag(np.r_[np.ones(k), 1 / scale])
    back[k:, :k] = -(centre / scale)[:, None]
    influence = parts(x, best.coef)[1] @ best.covariance @ back
    return best.coef @ back - level * (np.arange(len(terms)) < k), influence.T @ influence
