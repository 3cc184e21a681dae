"""Stays of no length: events on the day of entry, and several transitions on one day."""

import numpy as np

from bayesms.data.reading.draft import Draft
from bayesms.data.reading.table_reading import Reading
from bayesms.data.stay_arrays import CENSORED, is_first, is_last
from bayesms.data.wording import number
from bayesms.numerics.arrays import Floats, Ints


def settle_same_times(reading: Reading, draft: Draft) -> Draft:
    """Valid stays, all of positive length."""
    empty = draft.entry == draft.exit
    if not empty.any():
        return draft
    findings, censored = reading.findings, draft.target == CENSORED
    findings.note(
        draft.row[empty & censored],
        "Left out {n} censored stay[|s] of no length, which hold[s|] neither time nor an event",
    )
    ordering = reading.same_time == "order"
    if not ordering:
        template = "Dropped {n} event[|s] at the time of entry or of the previous transition"
        findings.note(draft.row[empty & ~censored], template)
    kept = draft[~empty | (~censored & ordering)]
    lost = is_first(draft.subject).sum() - is_first(kept.subject).sum()
    findings.count(lost, "That removed {n} subject[|s] with no other stay.")
    return _place_in_order(reading, kept) if (kept.entry == kept.exit).any() else kept


def _place_in_order(reading: Reading, draft: Draft) -> Draft:
    """Give each stay of no length a part of its day.

    The last transition of a day keeps its time, and earlier ones move back. After an entry,
    when the subject was not yet observed, events move forward instead. No time moves more than
    half way to another, so the order of events between subjects is kept.
    """
    stays = np.flatnonzero(draft.entry == draft.exit)
    follows, time = draft.follows, draft.exit[stays]
    run = np.cumsum(np.append(True, np.diff(stays) > 1) | ~follows[stays]) - 1
    heads = stays[is_first(run)][run]
    size, place = np.bincount(run)[run], stays - heads
    backward = follows[heads]
    before, after = _room_around(reading, draft, time)

    moved = stays[backward]
    draft.entry[moved] = (time - before * (size - place) / (2 * size + 2))[backward]
    draft.exit[moved - 1] = draft.entry[moved]
    _note(reading, draft.row[moved], (time[backward] - draft.entry[moved]), backward=True)

    moved = stays[~backward]
    draft.exit[moved] = (time + after * (place + 1) / (2 * size))[~backward]
    continued = moved[np.append(follows[1:], False)[moved]]
    draft.entry[continued + 1] = draft.exit[continued]
    _note(reading, draft.row[moved], (draft.exit[moved] - time[~backward]), backward=False)
    return draft


def _note(reading: Reading, rows: Ints, shifts: Floats, backward: bool) -> None:
    template = (
        "Moved {n} transition[|s] back by at most {shift}, to come before the next on the same day"
        if backward
        else "Moved {n} event[|s] on the day of entry forward by at most {shift}"
    )
    shift = " ".join(filter(None, [f"{shifts.max(initial=0):.3g}", reading.clock.unit]))
    reading.findings.note(rows, template, shift=shift)


def _room_around(reading: Reading, draft: Draft, time: Floats) -> tuple[Floats, Floats]:
    """The length of the day before and after each time, or the gap to the next time if less."""
    times = np.unique(np.concatenate([draft.entry, draft.exit, time]))
    gaps = np.diff(times)
    day = reading.clock.day or 1.0
    if reading.clock.day is None and len(gaps) and np.mean(draft.exit % 1 == 0) < 0.95:
        day = float(np.quantile(gaps, 0.05, method="lower"))
    room = np.minimum(np.concatenate([[day], gaps, [day]]), day)
    position = np.searchsorted(times, time)
    return room[position], room[position + 1]


def settle_recruitment(reading: Reading, draft: Draft, recruitment: Floats) -> Draft:
    """Deal with the subjects whose history ends at or before their recruitment."""
    findings, policy = reading.findings, reading.same_time
    recruited = recruitment[draft.subject]
    last = is_last(draft.subject)
    early, at_once = last & (draft.exit < recruited), last & (draft.exit == recruited)
    events = at_once & (draft.target != CENSORED)
    stays = np.flatnonzero(early)
    findings.refuse(
        draft.row[early],
        "{n} histor[y ends|ies end] before recruitment",
        "Check that the times of recruitment are on the same scale, or remove these subjects.",
        lambda k: f"exit {number(draft.exit[stays[k]])}, recruited {number(recruited[stays[k]])}",
    )
    if policy == "refuse":
        findings.refuse(
            draft.row[events],
            "{n} histor[y ends|ies end] with an event at the time of recruitment",
            'Pass same_time="order" to keep such events, or same_time="drop" to drop the subjects.',
        )
    findings.stop_if_any()
    if policy == "order" and events.any():
        shifts = _room_around(reading, draft, draft.exit[events])[1] / 2
        draft.exit[events] += shifts
        _note(reading, draft.row[events], shifts, backward=False)
        at_once &= ~events
    findings.note(draft.row[at_once], "Left out {n} subject[|s] with no time after recruitment")
    return draft[~np.isin(draft.subject, draft.subject[at_once])]
