"""The multinomial logit model for what happens on each day, or in each other period."""

from typing import Any

import numpy as np

from bayesms.classical.arguments import cuts_of, stays_of
from bayesms.classical.regressions.regression import (
    Formula,
    Regression,
    coded,
    covariates_of,
    designs_of,
    require_events,
    side_by_side,
    tabulate,
)
from bayesms.data import EventHistory
from bayesms.data.argument_checks import is_number
from bayesms.errors import ArgumentError, ModelError, counted, listing
from bayesms.numerics.arrays import Floats
from bayesms.numerics.estimators.multinomial import Way, fit_state
from bayesms.numerics.newton import NotIdentified
from bayesms.numerics.risk_sets import Stays
from bayesms.progress import shown_if_slow

# Every piece is a parameter of its own, and every stay has a row for each piece that it meets.
_MOST_PIECES = 1_000


@shown_if_slow("Estimating")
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
    stays, frame = stays_of(data), covariates_of(data)
    if data.recurrent:
        raise ModelError(
            "The multinomial model has one move a period, so it cannot count recurrent events. Use "
            "classical.cox."
        )
    designs, (entry, exit) = designs_of(data, formula, frame), _in_periods(stays, period)
    points = cuts_of(cuts, stays.exit[stays.target >= 0], _MOST_PIECES)
    borders, taken = np.unique(np.floor(points / period + 1e-6)), stays.edge_taken()
    fits, labels = [], []
    for source in np.unique(stays.edges[:, 0]):
        rows, ways, terms = stays.source == source, [], []
        for edge in np.flatnonzero(stays.edges[:, 0] == source):
            name, event = data.transitions[edge], taken[rows] == edge
            if designs[edge].terms or event.any():
                require_events(event, name)
                ways.append(Way(*coded(designs[edge], frame[rows], name), event))
                terms += [(name, term) for term in designs[edge].terms]
        try:
            fits += [fit_state(entry[rows], exit[rows], borders, ways)] if terms else []
        except NotIdentified as error:
            flat = [f'"{term}" for {name}' for name, term in np.array(terms)[error.terms]]
            raise ModelError(
                f"{listing(flat, quote=False)} cannot be told from the baseline odds. Use fewer "
                "cuts."
            ) from None
        labels += terms
    return Regression(*tabulate(labels, *side_by_side(fits), prob, ratio="odds_ratio"))


def _in_periods(stays: Stays, period: float) -> tuple[Floats, Floats]:
    if not is_number(period) or period <= 0:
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
