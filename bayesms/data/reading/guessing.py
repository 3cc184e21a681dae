"""Keywords for the layouts whose columns have no usual names, guessed from a table's shape."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesms.data import vocabulary
from bayesms.data.files import Table
from bayesms.data.files.table import name_key
from bayesms.data.reading.state_names import label

Keys = dict[str, object]

_MOST_KINDS = 20
_IN_OTHER_LANGUAGES = ("zeit", "tage", "temps", "tiempo")
_TIMES = ("time", "aval", "days", "months", "years", "futime", "t", *_IN_OTHER_LANGUAGES)
_STATUSES = ("status", "cnsr", "event", "censored", "delta")
_KINDS = ("etype", "paramcd", "endpoint", "eventtype", "outcome", "type")
_OF_TIME = re.compile(r"[\W_]*(time|days?|months?|years?|date|dt)[\W_]*|^t[\W_]|[\W_]t$", re.I)
_OF_STATUS = re.compile(r"[\W_]*(status|stat|event|ind|flag|cnsr)[\W_]*|^[sd][\W_]|[\W_]s$", re.I)
_COMPOSITE = {"pfs", "dfs", "rfs", "efs"}


def guess_endpoints(table: Table) -> Keys | None:
    """The keywords for a table with a row per subject and kind of event, if it is one."""
    frame = table.frame
    id, time, status = _id(table), _first(table, _TIMES), _first(table, _STATUSES)
    if not (id and time and status) or frame[id].is_unique:
        return None
    known = [name for name in frame if name_key(name) in _KINDS]
    for kind in (name for name in (*known, *frame) if name not in (id, time, status)):
        n_kinds = frame[kind].nunique()
        complete = len(frame) == n_kinds * frame[id].nunique()
        fits = 1 < n_kinds <= _MOST_KINDS and (complete or kind in known)
        if fits and not frame.duplicated([id, kind]).any():
            keys: Keys = {"id": id, "endpoint": kind, "time": time, "status": status}
            return keys | _order(frame[kind]) | _censoring(frame[status])
    return None


def guess_subjects(table: Table) -> Keys | None:
    """The keywords for a table with a row per subject, one time and one status, if it is one."""
    id, time, status = _id(table), _first(table, _TIMES), _first(table, _STATUSES)
    if not (time and status) or (id and not table.frame[id].is_unique):
        return None
    keys: Keys = {"id": id} if id else {}
    return keys | {"time": time, "status": status} | _censoring(table.frame[status])


def guess_counting(table: Table) -> Keys | None:
    """The keywords for a table of intervals whose columns have other usual names, if it is one."""
    entry, exit = _first(table, ("tstart", "start")), _first(table, ("tstop", "stop"))
    id, status = _id(table), _first(table, ("event", *_STATUSES))
    if not (id and entry and exit and status) or _first(table, ("from", "trans")):
        return None
    return {"id": id, "entry": entry, "exit": exit, "status": status}


def guess_visits(table: Table) -> Keys | None:
    """The keywords for a table in which a subject's state often repeats, and sometimes changes."""
    id, state = _id(table), _first(table, ("state", "stage"))
    time = _first(table, (*_TIMES, "day", "month", "year", "date", "visitdate", "age"))
    if not (id and time and state):
        return None
    previous = table.frame.groupby(id)[state].shift()
    repeats = (previous == table.frame[state])[previous.notna()]
    return {"id": id, "time": time, "state": state} if 0.2 < repeats.mean() < 1 else None


def _id(table: Table) -> str | None:
    subjects = filter(vocabulary.sounds_like_subject, table.frame)
    return _first(table, ("id", "usubjid")) or next(subjects, None)


def _first(table: Table, keys: tuple[str, ...]) -> str | None:
    return next((name for key in keys for name in table.frame if name_key(name) == key), None)


def _order(kinds: pd.Series) -> Keys:
    """Death last, where the codes show which it is."""
    codes = sorted({label(code) for code in kinds.dropna().unique()})
    final = [code for code in codes if code.upper() == "OS" or vocabulary.sounds_like_death(code)]
    if len(final) != 1:
        return {}
    keys: Keys = {"endpoints": [*(code for code in codes if code not in final), *final]}
    composite = [code for code in codes if code.lower() in _COMPOSITE]
    return keys | ({"composite": composite} if composite else {})


def _censoring(status: pd.Series) -> Keys:
    """In CDISC's CNSR, 0 is the event and every other code a reason for censoring."""
    if name_key(str(status.name)) != "cnsr":
        return {}
    codes = sorted({label(code) for code in status.dropna().unique()} - {"0"})
    return {"censored": [int(code) if code.isdecimal() else code for code in codes]}


def guess_wide(table: Table) -> Keys | None:
    """The keywords for a table with a time and a status for several events, if it is one."""
    frame = table.frame
    flags = [name for name in frame if frame[name].dropna().isin([0, 1]).all()]
    times = [n for n in frame if frame[n].dtype.kind in "iuf" and n not in flags]
    times = [name for name in times if name_key(name) != "id" and not (frame[name] < 0).any()]
    pairs = {
        time: status
        for time in times
        for status in flags
        if _stem(time) and _stem(time).casefold() == _OF_STATUS.sub("", status).casefold()
    }
    for time, status in pairwise(frame):
        free = time in times and status in flags and status not in pairs.values()
        alike = _OF_STATUS.search(status) and time[0] == status[0]
        if free and _OF_TIME.search(time) and (alike or vocabulary.sounds_like_event(status)):
            pairs.setdefault(time, status)
    if len(pairs) < 2:
        return None
    # The event that ends follow-up has the latest times. The others keep the table's order.
    order = [name for name in frame if name in pairs]
    order.append(order.pop(len(order) - 1 - int(np.argmax(frame[order[::-1]].mean()))))
    states = {
        t: pairs[t] if vocabulary.sounds_like_event(pairs[t]) else _stem(t) or t for t in order
    }
    return {
        "time": {states[time]: time for time in order},
        "status": {
            states[t]: [pairs[t], 0] if "cnsr" in pairs[t].lower() else pairs[t] for t in order
        },
    }


def _stem(time: str) -> str:
    return _OF_TIME.sub("", time)
