"""Transition probabilities that do not rest on the Markov assumption."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesms.classical.arguments import Names
from bayesms.classical.intervals import with_interval
from bayesms.classical.occupation import FEW_SUBJECTS, jackknifed
from bayesms.classical.window import Window, dataset
from bayesms.data import EventHistory
from bayesms.data.argument_checks import choice
from bayesms.data.graph import reachable
from bayesms.data.weights import Weights
from bayesms.errors import ArgumentError, ExtrapolationWarning, counted, warn
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.estimators.jackknife import Occupation
from bayesms.numerics.estimators.product_limit_integrals import Lifetimes
from bayesms.numerics.risk_sets import Stays
from bayesms.progress import shown_if_slow

METHODS = ("landmark", "meira-machado", "allignol", "product-limit", "de-una-mandel")
_USE_HISTORY = ("product-limit", "de-una-mandel")
# A bias smaller than this is lost among the digits that papers print.
_VISIBLE = 0.005

Estimator = Callable[[float], tuple[Floats, Floats]]


@shown_if_slow("Estimating")
def non_markov(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    method: str = "landmark",
    interval: str = "log-log",
    weights: Weights = None,
) -> xr.Dataset:
    """Estimate P(start, time) without the Markov assumption.

    All methods need entry and censoring to be independent of the whole process.

    Parameters
    ----------
    data, times, start, groups, prob, interval
        As in `aalen_johansen`.
    method
        ``"landmark"``
            Aalen-Johansen on those seen in the state at `start`. Any graph.
        ``"meira-machado"``
            Equation (10) of Allignol et al. (2014). For a progressive graph and a cohort that
            begins together in one state. Its rows need not add up to 1.
        ``"allignol"``
            Their equation (14), on those seen in the state at `start`.
        ``"product-limit"``
            Equations (7) and (11) of de Uña-Álvarez and Mandel. For a progressive graph. It also
            uses those recruited after `start` whose state at `start` is known.
        ``"de-una-mandel"``
            Their equations (10) and (11), on the same subjects.

        The middle three are biased if follow-up ends before everyone is absorbed, and then warn.
    weights
        As in `aalen_johansen`. Design weights need the landmark method.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower`` and ``upper`` by (from_state, to_state, time), and
        the number of ``subjects`` in each from_state at `start`. A state without any has NaN.
        The variance is the infinitesimal jackknife, which for ``"allignol"`` equals Greenwood's.
    """
    choice(method, METHODS, "method")
    everyone = Window.of(data, method in _USE_HISTORY, weights).since(start).at(times)
    if method != "landmark":
        if everyone.stays.weights is not None:
            raise ArgumentError(f'method="{method}" takes no design weights. Use "landmark".')
        _require_design(everyone.stays, method)
    coords = {"from_state": data.states, "to_state": data.states, "time": everyone.asked}

    def estimate(own: Window) -> xr.Dataset:
        stays, present = own.stays, own.stays.covering(own.start)
        sizes = np.bincount(stays.source[present], minlength=stays.n_states)
        _check_sizes(int(sizes.sum()), int(stays.first().sum()), own.start, own.where)
        p = np.repeat(np.eye(stays.n_states)[:, :, None], len(own.times), axis=2)
        p[stays.transient()] = np.nan
        variance = 0 * p
        for state in np.flatnonzero(sizes * stays.transient()):
            in_group = np.isin(stays.subject, stays.subject[present & (stays.source == state)])
            about = f' for those in state "{data.states[state]}" at {own.start:g}{own.where}'
            estimator = _ESTIMATORS[method](replace(own, where=about), in_group, int(state))
            p[state], variance[state] = jackknifed(estimator, own.times)
        result = dataset(coords, estimate=p.clip(0, 1), variance=variance)
        return result.assign(subjects=("from_state", sizes))

    result = everyone.by_group(groups, estimate, ended_too=True)
    return with_interval(result, prob, interval).assign_attrs(method=method)


# Each estimator follows those who are in `state` at the start, whose stays are `in_group`.
def _landmark(q: Window, in_group: Flags, state: int) -> Estimator:
    own = q.stays.select(in_group & (q.stays.exit > q.start))
    occupation = Occupation(own, q.start, q.end, np.eye(own.n_states)[state])
    last = own.exit.max()
    if q.end > last and occupation.at(last)[0][own.transient()].sum() > 1e-12:
        warn(
            f"Follow-up ends at {last:g}{q.where}, so their estimate at {q.end:g} assumes that "
            f"nothing happens after that. Ask for times up to {last:g}.",
            ExtrapolationWarning,
        )
    return occupation.at


def _product_limit(q: Window, in_group: Flags, state: int) -> Estimator:
    own = q.stays.select(in_group)
    lifetimes = _lifetimes(own, q)
    if own.transient()[own.edges[own.edges[:, 0] == state, 1]].any():
        _warn_if_unfinished(lifetimes, q)
    else:
        replace(q, stays=own).warn_past_follow_up()

    def at(time: float) -> tuple[Floats, Floats]:
        p, influence = lifetimes.integral(_states_at(own, time))
        # Whatever mass the curve leaves over counts as not having moved, as in equation (7).
        p[state] += 1 - p.sum()
        influence[:, state] -= influence.sum(axis=1)
        return p, influence

    return at


def _de_una_mandel(q: Window, in_group: Flags, state: int) -> Estimator:
    own = q.stays.select(in_group)
    lifetimes, transient = _lifetimes(own, q), own.transient()

    def at(time: float) -> tuple[Floats, Floats]:
        marks = _states_at(own, time)
        p, influence = lifetimes.integral(marks)
        if time > q.start:
            p[transient], influence[:, transient] = lifetimes.prevalence(time, marks[:, transient])
        else:
            p[state], influence[:] = 1.0, 0.0
        if np.isnan(p).any():
            warn(
                f"Nobody is followed at some of the times{q.where}, so the probabilities of "
                "transient states are NaN there. Ask for times within follow-up.",
                ExtrapolationWarning,
            )
        return p, influence

    return at


def _meira_machado(q: Window, in_group: Flags, state: int) -> Estimator:
    stays = q.stays
    lifetimes, member = _lifetimes(stays, q), in_group[stays.first()]
    _warn_if_unfinished(lifetimes, q)
    initial = stays.select(stays.source == stays.source[0])
    ends = initial.last()
    first_stays = Lifetimes(lifetimes.entry, initial.exit[ends], initial.target[ends] >= 0)
    if from_initial := state == stays.source[0]:
        present = first_stays.survival(q.start)
    else:
        (share,), influence = lifetimes.integral(member[:, None])
        present = share or np.nan, influence[:, 0]

    def at(time: float) -> tuple[Floats, Floats]:
        marks = _states_at(stays, time) & member[:, None]
        p, influence = lifetimes.integral(marks)
        if from_initial:
            p[state], influence[:, state] = first_stays.survival(time)
        p = p / present[0]
        return p, (influence - present[1][:, None] * p) / present[0]

    return at


_ESTIMATORS = {
    "landmark": _landmark,
    "meira-machado": _meira_machado,
    # Equations (14) and (7) differ only in who is known to be in the state at the start.
    "allignol": _product_limit,
    "product-limit": _product_limit,
    "de-una-mandel": _de_una_mandel,
}


def _states_at(stays: Stays, time: float) -> Flags:
    """Marks each subject's state just after `time`, if that is known, as (subject, state)."""
    last, position = stays.last(), np.cumsum(stays.first()) - 1
    states = np.where(stays.exit[last] <= time, stays.target[last], -1)
    covering = stays.covering(time)
    states[position[covering]] = stays.source[covering]
    return states[:, None] == np.arange(stays.n_states)


def _lifetimes(stays: Stays, q: Window) -> Lifetimes:
    last = stays.select(stays.last())
    absorbed = (last.target >= 0) & ~stays.transient()[last.target]
    recruited = q.data.arrays.entry[q.data.arrays.first()]
    lifetimes = Lifetimes(recruited[last.subject], last.exit, absorbed)
    zero = lifetimes.sets.times[lifetimes.curve[1:] <= 0]
    if len(zero) and (late := int((lifetimes.entry >= zero[0]).sum())):
        warn(
            f"The risk set{q.where} runs empty at {zero[0]:g}, so the "
            f"{counted(late, 'subject')} recruited later get no weight. Choose a later start."
        )
    return lifetimes


def _warn_if_unfinished(lifetimes: Lifetimes, q: Window) -> None:
    if (left := lifetimes.curve[-1]) > _VISIBLE:
        warn(
            f"Follow-up ends before everyone is absorbed, which biases this method{q.where}: an "
            f'estimated {left:.1%} are left. Use method="landmark" or "de-una-mandel".'
        )


def _check_sizes(present: int, subjects: int, start: float, where: str) -> None:
    if present < min(FEW_SUBJECTS, subjects / 2):
        warn(
            f"The state at {start:g} is known for only {present} of "
            f"{counted(subjects, 'subject')}{where}, and the estimate uses no others. Choose a "
            "start at which more are followed."
        )


def _require_design(stays: Stays, method: str) -> None:
    """Refuse data that break an assumption of a method that reads whole paths."""

    def refuse(need: str, remedy: str = '"landmark"') -> ArgumentError:
        return ArgumentError(f'method="{method}" needs {need}. Use method={remedy}.')

    reaches = reachable(map(tuple, stays.edges), stays.n_states)
    if method != "allignol" and reaches[stays.edges[:, 1], stays.edges[:, 0]].any():
        raise refuse("a progressive graph, but here a state can be entered again")
    if stays.transient().all():
        raise refuse("an absorbing state")
    if (~stays.last() & ~stays.joined()).any():
        raise refuse("unbroken follow-up, but some subjects have gaps")
    first = stays.select(stays.first())
    if method == "meira-machado" and (np.ptp(first.entry) > 0 or np.ptp(first.source) > 0):
        raise refuse("everyone to enter at one time in one state", '"allignol" or "landmark"')
