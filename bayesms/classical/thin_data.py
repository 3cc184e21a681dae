"""Where few are at risk, an event or a censoring can decide a whole curve."""

from dataclasses import replace

import numpy as np

from bayesms.classical.window import Window
from bayesms.errors import ExtrapolationWarning, counted, warn
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.risk_sets import Stays, count_events, number_at_risk

# A cohort has gathered once this many have entered. A risk set is thin if a later one in its
# state is this many times as large.
_GATHERED = 10
_FEW = 4
_ALONE = 2
# Follow-up never ends at the same time in all states. This share of the span passes unremarked.
_SHORT = 0.2


def _decisive(stays: Stays, end: float, alone: int) -> tuple[Flags, Floats]:
    """The events before the cohort has gathered, among up to `alone` at risk or to all.

    With them comes the number at risk at each.
    """
    at_risk = _thin_risk_sets(stays, -np.inf, end)
    rows, lone = np.flatnonzero(at_risk), np.zeros(len(stays), dtype=bool)
    if not len(rows):
        return lone, at_risk
    pairs = np.c_[stays.source[rows], stays.exit[rows]]
    _, tie, leaving = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
    decisive = (at_risk[rows] <= alone) | (at_risk[rows] == leaving[tie.ravel()])
    lone[rows] = decisive & (stays.exit[rows] <= _gathered(stays))
    return lone, at_risk


def screened(own: Window) -> Window:
    """What `aalen_johansen` would use, with its warnings."""
    return warn_of_thin_data(without_lone_events(own))


def without_lone_events(own: Window) -> Window:
    """Unless the user gave a start, censor the events among the first one or two to enter."""
    if own.stated:
        return own
    lone, at_risk = _decisive(own.stays, own.end, _ALONE)
    if lone.any():
        warn(
            f"The curves leave out {_described(own, lone, at_risk)}, as such a step would decide "
            f"all that follows. Give start={_gathered(own.stays):g}, when {_GATHERED} have "
            "entered, or any other start to count every event after it."
        )
    return own.censoring(lone)


def emptying_events(own: Window) -> Flags:
    """Marks the early events that end everyone at risk, and warns that they are left out.

    After one of them a subdistribution hazard has no weights for those who enter later.
    """
    lone, at_risk = _decisive(own.stays, np.inf, 0)
    if lone.any():
        warn(
            f"Counted {_described(own, lone, at_risk)} as censoring, as those who enter later "
            "would otherwise have no weight."
        )
    return lone


def warn_of_thin_data(own: Window) -> Window:
    """Warn where the estimate rests on stretches with few or nobody at risk."""
    own.warn_past_follow_up()
    _warn_of_lost_states(own)
    _warn_of_early_breaks(own)
    warn_of_early_entry(own)
    return own


def warn_of_early_entry(own: Window) -> None:
    """Warn of events among very few, in a state that many more enter later."""
    at_risk = _thin_risk_sets(own.stays, own.start, own.end)
    if (early := at_risk > 0).any():
        warn(
            f"The curves rest heavily on {_described(own, early, at_risk)}, though many more "
            "enter later. Choose a start at which more are at risk."
        )


def _gathered(stays: Stays) -> float:
    entries = stays.entry[stays.first()]
    return float(np.partition(entries, _GATHERED - 1)[_GATHERED - 1])


def _thin_risk_sets(stays: Stays, start: float, end: float) -> Floats:
    """The number at risk at each event that is among few; 0 for every other stay.

    Only subjects who enter the study late count toward the later risk sets. A state that fills
    from within the cohort holds as little of the probability as it has subjects.
    """
    result, first = np.zeros(len(stays)), stays.first()
    late = first & (stays.entry > max(start, stays.entry.min()))
    if late.sum() < _GATHERED or (~late & first & (stays.exit > start)).sum() >= _GATHERED:
        return result
    rows = np.flatnonzero((stays.edge_taken() >= 0) & (stays.exit > start) & (stays.exit <= end))
    at_risk = number_at_risk(stays, stays.exit[rows])[np.arange(len(rows)), stays.source[rows]]
    rows, at_risk = rows[at_risk <= _FEW], at_risk[at_risk <= _FEW]
    times = np.unique(stays.exit[late])
    peak = np.maximum.accumulate(number_at_risk(stays.select(late), times)[::-1])[::-1]
    peak = np.r_[peak, 0 * peak[:1]][np.searchsorted(times, stays.exit[rows]), stays.source[rows]]
    result[rows] = at_risk * (peak >= _GATHERED * at_risk)
    return result


def _described(own: Window, rows: Flags, at_risk: Floats) -> str:
    stays, states, where = own.stays, own.states, own.where
    last = np.flatnonzero(rows)[stays.exit[rows].argmax()]
    return (
        f"{counted(int(rows.sum()), 'early event')}{where} ({'the last ' * int(rows.sum() > 1)}at "
        f'{stays.exit[last]:g}, with {at_risk[last]:.0f} at risk in "{states[stays.source[last]]}")'
    )


def _warn_of_lost_states(window: Window) -> None:
    """The estimate never empties a state whose last occupant was censored."""
    stays, end = window.stays, min(window.end, window.stays.exit.max())
    for state in np.flatnonzero(stays.transient() & ~window.never_occupied()):
        here = stays.source == state
        last = stays.exit[here].max()
        censored = (stays.target[here & (stays.exit == last)] < 0).any()
        if censored and end - last > _SHORT * (end - window.start):
            warn(
                f'The last subject in state "{window.states[state]}"{window.where} is censored at '
                f"{last:g}, so the estimate lets nobody leave it after that. Ask for times up to "
                f"{last:g}.",
                ExtrapolationWarning,
            )


def _warn_of_early_breaks(window: Window) -> None:
    """Under delayed entry, an initial state can run empty before most subjects have entered."""
    stays, start, end = window.stays, window.start, window.end
    sources, targets = stays.edges.T
    for state in np.setdiff1d(sources, targets[sources != targets]):
        own = stays.select((stays.source == state) & (stays.exit > start))
        if not len(own) or own.entry.max() <= start:
            continue
        order = np.argsort(own.entry)
        entry, covered = own.entry[order], np.maximum.accumulate(own.exit[order])
        empty = covered[:-1][entry[1:] > covered[:-1]]
        counts = count_events(replace(own, weights=None), start, end)
        all_leave = counts.times[counts.events @ (sources != targets) == counts.at_risk[:, state]]
        breaks = np.r_[empty, all_leave[all_leave <= entry[-1]]]
        if (breaks < end).any():
            warn(
                f'State "{window.states[state]}" runs empty at {breaks.min():g}{window.where}, '
                f"before {(entry >= breaks.min()).sum():,} more enter it. The estimate bridges "
                "that with the few who came first. Choose a start at which more are at risk."
            )
