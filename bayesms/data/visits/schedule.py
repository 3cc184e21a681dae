"""What a schedule of visits would show of histories whose every move is known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.argument_checks import as_list, checked_times, is_number
from bayesms.data.history import EventHistory
from bayesms.data.stay_arrays import follows, is_first, is_last
from bayesms.errors import ArgumentError, listing, suggest
from bayesms.numerics.arrays import Floats, Ints

_MOST_VISITS = 20_000_000
_SLACK = 1e-9  # of the end of follow-up: ten gaps of 0.1 reach 1


def seen_at_visits(
    events: EventHistory, schedule: Any, dated: Any, errors: Any, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row per visit, and the keywords with which to read it."""
    dated = _checked_dated(events, dated)
    stays, states = events.arrays, events.states
    first, last = np.flatnonzero(is_first(stays.subject)), np.flatnonzero(is_last(stays.subject))
    final = np.where(stays.target[last] < 0, stays.source[last], stays.target[last])
    dies = np.isin(final, [states.index(name) for name in dated])
    unseen = np.isin(final, [states.index(name) for name in events.absorbing]) & ~dies
    if unseen.any() and (stays.exit[last][~dies & ~unseen] < events.end).any():
        raise ArgumentError(
            "An absorbing state that is not dated is found at a later visit, so all must be "
            "followed to the same time. Date it, or simulate with one censoring= for everyone."
        )
    end = np.where(unseen, events.end, stays.exit[last])
    subject, time = _visit_times(schedule, stays.entry[first], end, rng)
    kept = ~(dies[subject] & (time >= end[subject]))
    subject, time = subject[kept], time[kept]
    row = first[subject]
    while (later := (row < last[subject]) & (stays.exit[row] <= time)).any():
        row += later
    true = np.where(stays.exit[row] <= time, final[subject], stays.source[row])
    chances = _error_chances(states, dated, errors).cumsum(axis=1)[true, :-1]
    recorded = np.sum(chances < rng.random((len(true), 1)), axis=1)

    # A register that dates deaths also shows who lived to its closing date.
    living = [name for name in states if name not in dated]
    alive = living[0] if len(living) == 1 else "alive" + " in any state" * ("alive" in states)
    closing = np.flatnonzero((time[is_last(subject)] < end) & bool(dated))
    codes = np.append(recorded, np.where(dies, final, len(states))[closing])
    table = events.frame.iloc[np.append(row, last[closing])].reset_index(drop=True)
    names = {name: name + "_of_visit" * (name in table) for name in ("time", "state")}
    table[names["time"]] = np.append(time, end[closing])
    table[names["state"]] = np.array([*states, alive])[codes]
    keywords: dict[str, Any] = {"states": list(states), "transitions": list(events.transitions)}
    keywords |= {"dated": dated, "unit": events.unit, "covariates": list(events.covariates)}
    if len(living) > 1 and (codes == len(states)).any():
        keywords["uncertain"] = {alive: living}
    order = np.argsort(np.append(subject, closing), kind="stable")
    return table.iloc[order].reset_index(drop=True), keywords | names


def _checked_dated(events: EventHistory, dated: Any) -> list[str]:
    if not isinstance(events, EventHistory):
        raise ArgumentError(f"from_events takes an EventHistory, not {type(events).__name__}.")
    stays = events.arrays
    unbroken = follows(stays.subject, stays.entry, stays.exit) | is_first(stays.subject)
    if events.recurrent or not unbroken.all():
        raise ArgumentError(
            "Visits cannot show recurrent events or gaps in follow-up. Give a history without."
        )
    names = list(events.absorbing) if dated is None else [str(name) for name in as_list(dated)]
    if others := [name for name in names if name not in events.absorbing]:
        raise ArgumentError(
            f"dated= takes absorbing states here, not {listing(others)}. "
            f"{suggest(others[0], events.absorbing)}"
        )
    return names


def _visit_times(
    schedule: Any, entry: Floats, end: Floats, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """The subject and time of each visit, in order. Everyone is seen at entry."""
    subjects, times = [np.arange(len(entry))], [entry]
    if is_number(schedule) or hasattr(schedule, "rvs"):
        while len(who := subjects[-1]):
            drawn = not is_number(schedule)
            gaps = schedule.rvs(size=len(who), random_state=rng) if drawn else schedule
            if not np.all(gaps > 0) or np.sum(end - entry) > _MOST_VISITS * np.mean(gaps):
                raise ArgumentError(
                    f"The gaps between visits must be positive, and give at most {_MOST_VISITS:,} "
                    "visits. Lengthen them."
                )
            due = times[-1] + gaps
            due = np.where(np.abs(due - end[who]) <= _SLACK * due, end[who], due)
            subjects.append(who[due <= end[who]])
            times.append(due[due <= end[who]])
    else:
        for due in np.unique(checked_times(schedule, "schedule")):
            subjects.append(np.flatnonzero((entry < due) & (due <= end)))
            times.append(np.full(len(subjects[-1]), due))
    order = np.argsort(subject := np.concatenate(subjects), kind="stable")
    return subject[order], np.concatenate(times)[order]


def _error_chances(states: tuple[str, ...], dated: list[str], errors: Any) -> Floats:
    """(true, recorded)."""
    seen = [s for s, name in enumerate(states) if name not in dated]
    known = {f"{states[a]}->{states[b]}": (a, b) for a in seen for b in seen if a != b}
    chances, example = np.zeros((len(states), len(states))), 'such as {"ill->well": 0.1}'
    if not isinstance(errors, Mapping | None):
        raise ArgumentError(f"misclassification= is a dict of chances here, {example}.")
    for label, chance in (errors or {}).items():
        if label not in known:
            raise ArgumentError(
                f'misclassification= names "{label}", which is no error between states seen at '
                f"visits. {suggest(label, known)}"
            )
        chances[*known[label]] = chance if is_number(chance) else -1
    if (chances < 0).any() or (chances.sum(axis=1) > 1).any():
        raise ArgumentError(
            f"misclassification= gives chances, {example}, which add up to at most 1 for a state."
        )
    return chances + np.diag(1 - chances.sum(axis=1))
