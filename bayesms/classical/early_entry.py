"""Under delayed entry, an event among the first few to enter can decide a whole curve."""

from dataclasses import replace

import numpy as np

from bayesms.errors import counted, warn
from bayesms.numerics.arrays import Flags, Floats
from bayesms.numerics.risk_sets import Stays, number_at_risk

# A cohort has gathered once this many have entered. A risk set is thin if a later one in its
# state is this many times as large.
_GATHERED = 10
_FEW = 4
_ALONE = 2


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


def lone_events(stays: Stays, states: tuple[str, ...], end: float, where: str = "") -> Flags:
    """Marks the events that a curve with no stated start leaves out, and warns of them."""
    lone, at_risk = _decisive(stays, end, _ALONE)
    if lone.any():
        warn(
            f"The curves leave out {_described(stays, states, lone, at_risk, where)}, as such a "
            f"step would decide all that follows. Give start={_gathered(stays):g}, when "
            f"{_GATHERED} have entered, or any other start to count every event after it."
        )
    return lone


def without_lone_events(
    stays: Stays, states: tuple[str, ...], start: float | None, end: float, where: str
) -> Stays:
    """The stays with their `lone_events` censored, unless the user gave a `start`."""
    return censored(stays, lone_events(stays, states, end, where)) if start is None else stays


def censored(stays: Stays, rows: Flags) -> Stays:
    """The stays, of which these rows end in censoring."""
    return replace(stays, target=np.where(rows, -1, stays.target))


def emptying_events(stays: Stays, states: tuple[str, ...], where: str = "") -> Flags:
    """Marks the early events that end everyone at risk, and warns that they are left out.

    After one of them a subdistribution hazard has no weights for those who enter later.
    """
    lone, at_risk = _decisive(stays, np.inf, 0)
    if lone.any():
        warn(
            f"Counted {_described(stays, states, lone, at_risk, where)} as censoring, as those "
            "who enter later would otherwise have no weight."
        )
    return lone


def warn_of_early_entry(
    stays: Stays, states: tuple[str, ...], start: float, end: float, where: str
) -> None:
    """Warn of events among very few, in a state that many more enter later."""
    at_risk = _thin_risk_sets(stays, start, end)
    if (early := at_risk > 0).any():
        warn(
            f"The curves rest heavily on {_described(stays, states, early, at_risk, where)}, "
            "though many more enter later. Choose a start at which more are at risk."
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


def _described(
    stays: Stays, states: tuple[str, ...], rows: Flags, at_risk: Floats, where: str
) -> str:
    last = np.flatnonzero(rows)[stays.exit[rows].argmax()]
    return (
        f"{counted(int(rows.sum()), 'early event')}{where} ({'the last ' * int(rows.sum() > 1)}at "
        f'{stays.exit[last]:g}, with {at_risk[last]:.0f} at risk in "{states[stays.source[last]]}")'
    )
