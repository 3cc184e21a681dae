"""Transition probabilities that do not rest on the Markov assumption."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from bayesms.classical import arguments
from bayesms.classical.arguments import Names
from bayesms.classical.groups import by_group, dataset
from bayesms.classical.intervals import with_interval
from bayesms.classical.occupation import FEW_SUBJECTS, jackknifed
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, ExtrapolationWarning, counted, warn
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.jackknife import Occupation
from bayesms.numerics.product_limit_integrals import Lifetimes, one_hot, ratio
from bayesms.numerics.risk_sets import Stays

METHODS = ("landmark", "meira-machado", "allignol", "product-limit", "de-una-mandel")
_USE_HISTORY = ("product-limit", "de-una-mandel")
# A bias smaller than this is lost among the digits that papers print.
_VISIBLE = 0.005

Estimator = Callable[[float], tuple[Floats, Floats]]


def non_markov(
    data: EventHistory,
    times: ArrayLike,
    start: float | None = None,
    groups: Names | None = None,
    prob: float = 0.95,
    *,
    method: str = "landmark",
    interval: str = "log-log",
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

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``variance``, ``lower`` and ``upper`` by (from_state, to_state, time), and
        the number of ``subjects`` in each from_state at `start`. A state without any has NaN.
        The variance is the infinitesimal jackknife, which for ``"allignol"`` equals Greenwood's.
    """
    arguments.choice(method, METHODS, "method")
    everyone = arguments.stays_of(data, complete=method in _USE_HISTORY)
    origin = arguments.start_of(everyone, start)
    asked, grid = arguments.times_of(everyone, times, origin)
    if method != "landmark":
        _require_design(everyone, method)
    observed = arguments.stays_of(data)
    recruited = observed.entry[observed.first()]
    coords = {"from_state": data.states, "to_state": data.states, "time": asked}

    def estimate(stays: Stays, where: str) -> xr.Dataset:
        present = stays.covering(origin)
        sizes = np.bincount(stays.source[present], minlength=stays.n_states)
        _check_sizes(int(sizes.sum()), int(stays.first().sum()), origin, where)
        p = np.repeat(np.eye(stays.n_states)[:, :, None], len(grid), axis=2)
        p[stays.transient()] = np.nan
        variance = 0 * p
        for state in np.flatnonzero(sizes * stays.transient()):
            in_group = np.isin(stays.subject, stays.subject[present & (stays.source == state)])
            about = f' for those in state "{data.states[state]}" at {origin:g}{where}'
            question = _Question(stays, in_group, recruited, int(state), origin, grid.max(), about)
            p[state], variance[state] = jackknifed(_ESTIMATORS[method](question), grid)
        result = dataset(coords, estimate=p.clip(0, 1), variance=variance)
        return result.assign(subjects=("from_state", sizes))

    result = with_interval(by_group(data, everyone, groups, estimate), prob, interval)
    return result.assign_attrs(start=origin, method=method)


@dataclass(frozen=True, eq=False)
class _Question:
    """Where do those who are in `state` at `start` go?"""

    stays: Stays
    in_group: Flags  # the stays of those subjects
    recruited: Floats  # by subject
    state: int
    start: float
    end: float
    about: str


def _landmark(q: _Question) -> Estimator:
    own = q.stays.select(q.in_group & (q.stays.exit > q.start))
    occupation = Occupation(own, q.start, q.end, np.eye(own.n_states)[q.state])
    last = own.exit.max()
    if q.end > last and occupation.at(last)[0][own.transient()].sum() > 1e-12:
        warn(
            f"Follow-up ends at {last:g}{q.about}, so their estimate at {q.end:g} assumes that "
            f"nothing happens after that. Ask for times up to {last:g}.",
            ExtrapolationWarning,
        )
    return occupation.at


def _product_limit(q: _Question) -> Estimator:
    own = q.stays.select(q.in_group)
    lifetimes = _lifetimes(own, q)
    if _onward(own)[q.state]:
        _warn_if_unfinished(lifetimes, q)
    else:
        arguments.warn_past_follow_up(own, q.end, q.about)

    def at(time: float) -> tuple[Floats, Floats]:
        p, influence = lifetimes.integral(one_hot(_states_at(own, time), own.n_states))
        # Whatever mass the curve leaves over counts as not having moved, as in equation (7).
        p[q.state] += 1 - p.sum()
        influence[:, q.state] -= influence.sum(axis=1)
        return p, influence

    return at


def _de_una_mandel(q: _Question) -> Estimator:
    own = q.stays.select(q.in_group)
    lifetimes, transient = _lifetimes(own, q), own.transient()

    def at(time: float) -> tuple[Floats, Floats]:
        marks = one_hot(_states_at(own, time), own.n_states)
        p, influence = lifetimes.integral(marks)
        if time > q.start:
            p[transient], influence[:, transient] = lifetimes.prevalence(time, marks[:, transient])
        else:
            p[q.state], influence[:] = 1.0, 0.0
        if np.isnan(p).any():
            warn(
                f"Nobody is followed at some of the times{q.about}, so the probabilities of "
                "transient states are NaN there. Ask for times within follow-up.",
                ExtrapolationWarning,
            )
        return p, influence

    return at


def _meira_machado(q: _Question) -> Estimator:
    stays = q.stays
    lifetimes, member = _lifetimes(stays, q), q.in_group[stays.first()]
    _warn_if_unfinished(lifetimes, q)
    initial = stays.select(stays.source == stays.source[0])
    ends = initial.last()
    first_stays = Lifetimes(lifetimes.entry, initial.exit[ends], initial.target[ends] >= 0)
    if from_initial := q.state == stays.source[0]:
        present = first_stays.survival(q.start)
    else:
        (share,), influence = lifetimes.integral(member[:, None])
        present = share or np.nan, influence[:, 0]

    def at(time: float) -> tuple[Floats, Floats]:
        marks = one_hot(_states_at(stays, time), stays.n_states) & member[:, None]
        p, influence = lifetimes.integral(marks)
        if from_initial:
            p[q.state], influence[:, q.state] = first_stays.survival(time)
        return ratio((p, influence), present)

    return at


_ESTIMATORS = {
    "landmark": _landmark,
    "meira-machado": _meira_machado,
    # Equations (14) and (7) differ only in who is known to be in the state at the start.
    "allignol": _product_limit,
    "product-limit": _product_limit,
    "de-una-mandel": _de_una_mandel,
}


def _states_at(stays: Stays, time: float) -> Ints:
    """Each subject's state just after `time`, or -1 if that is not known."""
    last, position = stays.last(), np.cumsum(stays.first()) - 1
    states = np.where(stays.exit[last] <= time, stays.target[last], -1)
    covering = stays.covering(time)
    states[position[covering]] = stays.source[covering]
    return states


def _lifetimes(stays: Stays, q: _Question) -> Lifetimes:
    last = stays.select(stays.last())
    absorbed = (last.target >= 0) & ~stays.transient()[last.target]
    lifetimes = Lifetimes(q.recruited[last.subject], last.exit, absorbed)
    zero = lifetimes.sets.times[lifetimes.curve[1:] <= 0]
    if len(zero) and (late := int((lifetimes.entry >= zero[0]).sum())):
        warn(
            f"The risk set{q.about} runs empty at {zero[0]:g}, so the "
            f"{counted(late, 'subject')} recruited later get no weight. Choose a later start."
        )
    return lifetimes


def _warn_if_unfinished(lifetimes: Lifetimes, q: _Question) -> None:
    if (left := lifetimes.curve[-1]) > _VISIBLE:
        warn(
            f"Follow-up ends before everyone is absorbed, which biases this method{q.about}: an "
            f'estimated {left:.1%} are left. Use method="landmark" or "de-una-mandel".'
        )


def _onward(stays: Stays) -> Flags:
    """Marks the states that lead to another transient state."""
    source, target = stays.edges.T
    return np.bincount(source[stays.transient()[target]], minlength=stays.n_states) > 0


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

    graph = np.zeros((stays.n_states, stays.n_states))
    graph[stays.edges[:, 0], stays.edges[:, 1]] = 1
    if method != "allignol" and connected_components(graph, connection="strong")[0] < len(graph):
        raise refuse("a progressive graph, but here a state can be entered again")
    if stays.transient().all():
        raise refuse("an absorbing state")
    if (~stays.last() & ~stays.joined()).any():
        raise refuse("unbroken follow-up, but some subjects have gaps")
    first = stays.select(stays.first())
    if method == "meira-machado" and (np.ptp(first.entry) > 0 or np.ptp(first.source) > 0):
        raise refuse("everyone to enter at one time in one state", '"allignol" or "landmark"')
