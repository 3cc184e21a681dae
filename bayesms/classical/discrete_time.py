"""The multinomial logit model for what happens on each day, or in each other period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from bayesms.classical import arguments
from bayesms.classical.regression import (
    Formula,
    Regression,
    coded,
    require_events,
    side_by_side,
    tabulate,
)
from bayesms.data import EventHistory
from bayesms.data.arrays import ranges
from bayesms.data.design import per_transition
from bayesms.errors import ArgumentError, ModelError, counted, listing
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.newton import maximise, unidentified
from bayesms.numerics.risk_sets import Stays


@dataclass(frozen=True, eq=False)
class _Fit:
    labels: list[tuple[str, str]]
    coef: Floats
    covariance: Floats
    runaway: Flags


def multinomial(
    data: EventHistory,
    formula: Formula,
    *,
    period: float = 1.0,
    cuts: Any = None,
    prob: float = 0.95,
) -> Regression:
    """Fit a multinomial logit model for each period's outcome: staying, or one of the moves.

    A stay counts in each period from its entry to its exit. If it is censored, its last period
    counts as survived.

    Parameters
    ----------
    data, formula, prob
        As in `cox`.
    period
        The length of a period. Every entry and exit must be a multiple of it.
    cuts
        As in `occurrence_exposure`. Each piece has its own baseline odds, and a period belongs
        to the piece in which it ends. The default is constant odds.

    Returns
    -------
    Regression
        Indexed by (transition, term), with the odds ratios of that move against staying.
    """
    stays, frame = arguments.stays_of(data), data.stays
    formulas = per_transition(formula, data.transitions, "formula")
    entry, exit = _in_periods(stays, period)
    borders = np.floor(arguments.cuts_of(cuts, stays.exit[stays.target >= 0]) / period + 1e-6)
    fits, taken = [], stays.edge_taken()
    for source in np.unique(stays.edges[:, 0]):
        own, ways = stays.source == source, []
        for edge in np.flatnonzero(stays.edges[:, 0] == source):
            name, event = data.transitions[edge], taken[own] == edge
            if formulas[name] is not None:
                require_events(event, name)
            if event.any():
                design, matrix, offset = coded(formulas[name], frame[own], name)
                ways.append(_Way([(name, term) for term in design.terms], matrix, offset, event))
        if any(way.labels for way in ways):
            fits.append(_fit_state(entry[own], exit[own], np.unique(borders), ways))
    labels = [label for fit in fits for label in fit.labels]
    return Regression(*tabulate(labels, *side_by_side(fits), prob, ratio="odds_ratio"))


def _in_periods(stays: Stays, period: float) -> tuple[Floats, Floats]:
    if arguments.number(period, "period") <= 0:
        raise ArgumentError(f"period must be above 0, not {period!r}.")
    times = np.array([stays.entry, stays.exit]) / period
    whole = times.round()
    off = (np.abs(times - whole) > 1e-6).any(axis=0) | (whole[0] == whole[1])
    if off.any():
        first = np.flatnonzero(off)[0]
        raise ArgumentError(
            f"The times of {counted(int(off.sum()), 'stay')} are not multiples of the period "
            f"{period:g} (the first runs from {stays.entry[first]:g} to {stays.exit[first]:g}). "
            "Give the period in which times were recorded, or use classical.cox."
        )
    return whole[0], whole[1]


@dataclass(frozen=True, eq=False)
class _Way:
    """One way out of a state, with a row per stay."""

    labels: list[tuple[str, str]]
    matrix: Floats
    offset: Floats
    event: Flags


def _split(entry: Floats, exit: Floats, borders: Floats) -> tuple[Ints, Ints, Floats]:
    """A row per stay and piece: the stay, the piece, and the number of periods."""
    first, last = np.searchsorted(borders, entry, "right"), np.searchsorted(borders, exit)
    stay, piece = (
        np.repeat(np.arange(len(entry)), last - first + 1),
        ranges(first, last - first + 1),
    )
    ends = np.r_[-np.inf, borders, np.inf]
    return (
        stay,
        piece,
        np.minimum(exit[stay], ends[piece + 1]) - np.maximum(entry[stay], ends[piece]),
    )


def _fit_state(entry: Floats, exit: Floats, borders: Floats, ways: list[_Way]) -> _Fit:
    stay, piece, periods = _split(entry, exit, borders)
    final = np.diff(stay, append=-1) != 0
    events = np.array([way.event[stay] & final for way in ways])
    indicators = sparse.eye_array(len(borders) + 1, format="csr")[piece]
    designs, offsets, initial, scales = [], [], [], []
    for way, event in zip(ways, events, strict=True):
        # In a piece without such events the best odds are 0, which needs no parameter.
        count, scale = indicators.T @ (1.0 * event), np.ptp(way.matrix, axis=0)
        terms = ((way.matrix - way.matrix.mean(axis=0)) / scale)[stay]
        designs.append(sparse.hstack([indicators[:, count > 0], sparse.csr_array(terms)], "csr"))
        offsets.append(np.where(count[piece] > 0, way.offset[stay] - way.offset.mean(), -np.inf))
        crude = count[count > 0] / (indicators.T @ periods)[count > 0]
        initial.append(np.r_[np.log(crude), 0 * scale])
        scales.append(np.r_[0 * crude, scale])
    borders_of_ways = np.cumsum([len(values) for values in initial])[:-1]

    def objective(beta: Floats) -> tuple[float, Floats, Floats]:
        pieces = zip(designs, np.split(beta, borders_of_ways), strict=True)
        predictor = np.array([design @ own for design, own in pieces]) + offsets
        normaliser = np.logaddexp(0.0, special.logsumexp(predictor, axis=0))
        p, every = np.exp(predictor - normaliser), range(len(ways))
        gradient = np.concatenate([designs[a].T @ (events[a] - periods * p[a]) for a in every])
        blocks = [
            [(designs[a].T * (periods * p[a] * ((a == b) - p[b]))) @ designs[b] for b in every]
            for a in every
        ]
        information = sparse.block_array(blocks).toarray()
        return float(predictor[events].sum() - periods @ normaliser), gradient, information

    position, scale = np.concatenate(initial), np.concatenate(scales)
    labels, shown = [label for way in ways for label in way.labels], scale > 0
    first = objective(position)
    if (flat := unidentified(first[2], events.sum())[shown]).any():
        terms_text = listing(f"{term} for {name}" for name, term in np.array(labels)[flat])
        raise ModelError(f"{terms_text} cannot be told from the baseline odds. Use fewer cuts.")
    best, scale = maximise(objective, position, first), scale[shown]
    covariance = best.covariance[np.ix_(shown, shown)] / np.outer(scale, scale)
    return _Fit(labels, best.position[shown] / scale, covariance, best.runaway[shown])
