"""The constructors of `EventHistory`, one for each layout."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Self, Unpack

from bayesms.data.base_history import History
from bayesms.data.files import Source
from bayesms.data.layouts.endpoints import read_endpoints
from bayesms.data.layouts.events import read_events
from bayesms.data.layouts.mstate import read_mstate
from bayesms.data.layouts.rows import read_counting, read_stays, read_subjects, read_transitions
from bayesms.data.layouts.wide import WideColumns, read_wide
from bayesms.data.reading.assembly import assemble
from bayesms.data.reading.layout_keywords import Label, Labels, Options
from bayesms.data.reading.state_names import USUAL_CENSORING, Usual
from bayesms.data.reading.table_reading import Reading
from bayesms.data.recipe import recorded

_ZERO = Usual("0")


class Constructors(History):
    """The part of `EventHistory` that reads tables."""

    @classmethod
    @recorded
    def from_stays(
        cls,
        table: Source,
        *,
        id: str = "id",
        from_state: str = "from",
        to_state: str = "to",
        entry: str = "entry",
        exit: str = "exit",
        censored: Labels = USUAL_CENSORING,
        **options: Unpack[Options],
    ) -> Self:
        """Read one row per stay in a state.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id, from_state, to_state, entry, exit
            The columns with the subject, the state, the state moved to, and the times between
            which the subject is at risk, ``(entry, exit]``.
        censored
            The code, or codes, in `to_state` for a stay that did not end in a transition.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        times = {"entry": entry, "exit": exit}
        states = {"from_state": from_state, "to_state": to_state}
        reading = Reading(table, options, id=id, times=times, states=states, censored=censored)
        return cls(assemble(reading, read_stays(reading)))

    @classmethod
    @recorded
    def from_subjects(
        cls,
        table: Source,
        *,
        id: str | None = None,
        time: str = "time",
        status: str = "status",
        entry: str | None = None,
        censored: Labels | None = None,
        initial: Label | None = None,
        from_state: str | None = None,
        **options: Unpack[Options],
    ) -> Self:
        """Read one row per subject, with a time and a status: survival or competing risks.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id
            By default the column "id", or else a DataFrame's named index, or else the number of
            the row.
        time, status
            The columns with the end of follow-up, and the state reached then.
        entry
            The column with delayed entries. By default "entry" or, without it, time 0.
        censored
            The code, or codes, in `status` for censoring; ``[]`` if nobody is censored. By
            default 0, which must then occur unless the states are declared.
        initial, from_state
            The state in which everyone begins, or a column of such states. By default the
            declared state that is no event, or else "0" among numbers and "start" among words.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        times = {"time": time, "entry": entry}
        states = {"status": status, "from_state": from_state}
        codes = _ZERO if censored is None else censored
        reading = Reading(table, options, id=id, times=times, states=states, censored=codes)
        return cls(assemble(reading, read_subjects(reading, initial)))

    @classmethod
    @recorded
    def from_transitions(
        cls,
        table: Source,
        *,
        id: str = "id",
        from_state: str = "from",
        to_state: str = "to",
        time: str = "time",
        entry: str | None = None,
        censored: Labels = USUAL_CENSORING,
        **options: Unpack[Options],
    ) -> Self:
        """Read one row per transition or censoring, each stay beginning where the last ended.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id, from_state, to_state, time
            The columns with the subject, the two states, and the time of the move.
        entry
            The column with each subject's delayed entry. By default "entry" or, without it,
            time 0.
        censored
            The code, or codes, in `to_state` for censoring.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        times = {"time": time, "entry": entry}
        states = {"from_state": from_state, "to_state": to_state}
        reading = Reading(table, options, id=id, times=times, states=states, censored=censored)
        return cls(assemble(reading, read_transitions(reading)))

    @classmethod
    @recorded
    def from_wide(
        cls,
        table: Source,
        *,
        time: Mapping[Any, str | Sequence[str]],
        status: Mapping[Any, str | tuple[str, Labels]] | None = None,
        id: str | None = None,
        entry: str | None = None,
        exit: str | None = None,
        initial: Label | None = None,
        from_state: str | None = None,
        combined: Mapping[Any, Sequence[Label]] | None = None,
        composite: Labels | None = None,
        **options: Unpack[Options],
    ) -> Self:
        """Read one row per subject, with a time, or a time and a status, for each state.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        time
            The column of times for each state, ``{"ill": "ptime", "dead": "futime"}``, or for
            each transition, ``{"0->1": "j.01", ...}``. Unless the transitions are declared,
            states are reached in the order listed and the last is absorbing. ``Inf`` or an
            empty cell means that the event did not happen. With `recurrent`, an event may have a
            list of columns.
        status
            For some of those keys, the column that is 1 if the event happened and 0 if not;
            or a pair of a column and the code that marks the event.
        id, entry, initial, from_state
            As in `from_subjects`.
        exit
            The column with the end of follow-up. By default it ends at the last time at which
            an absorbing state has status 0.
        combined
            States that are reached once several events have all happened, in any order, as in
            ``{"Rec+AE": ["Rec", "AE"]}``. They need no times of their own. By default, those
            whose times are always the later of two others.
        composite
            States whose columns also mark the events listed after them, as progression-free
            survival marks death. An event at the time of a later one is that later one only.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        columns = WideColumns.parse(time, status)
        times = {"entry": entry, "exit": exit, **columns.keywords("time")}
        states, others = {"from_state": from_state}, columns.keywords("status")
        reading = Reading(table, options, id=id, times=times, states=states, others=others)
        return cls(assemble(reading, read_wide(reading, columns, initial, combined, composite)))

    @classmethod
    @recorded
    def from_endpoints(
        cls,
        table: Source,
        *,
        id: str = "id",
        endpoint: str = "etype",
        time: str = "time",
        status: str = "status",
        endpoints: Mapping[Any, Label] | Sequence[Label] | None = None,
        censored: Labels | None = None,
        entry: str | None = None,
        exit: str | None = None,
        initial: Label | None = None,
        from_state: str | None = None,
        combined: Mapping[Any, Sequence[Label]] | None = None,
        composite: Labels | None = None,
        **options: Unpack[Options],
    ) -> Self:
        """Read one row per subject and kind of event, as in R's colon or CDISC's ADTTE.

        Columns that differ between a subject's rows are left out.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id, endpoint, time, status
            The columns with the subject, the kind of event, the time of that event or of the end
            of the watch for it, and whether it happened.
        endpoints
            The codes in `endpoint` to use, or a state for each: ``{"TTP": "progression", "OS":
            "death"}``. Unless the transitions are declared, states are reached in this order and
            the last is absorbing. By default all codes, if they are numbers or declared states.
        censored
            The code, or codes, in `status` for an event that did not happen. By default 0.
        entry, exit, initial, from_state, combined, composite
            As in `from_wide`.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        reading = Reading(
            table,
            options,
            id=id,
            times={"time": time, "entry": entry, "exit": exit},
            states={"endpoint": endpoint, "status": status, "from_state": from_state},
            censored=_ZERO if censored is None else censored,
        )
        draft = read_endpoints(reading, endpoints, initial, combined, composite)
        return cls(assemble(reading, draft))

    @classmethod
    @recorded
    def from_mstate(
        cls,
        table: Source,
        *,
        id: str = "id",
        from_state: str = "from",
        to_state: str = "to",
        entry: str = "Tstart",
        exit: str = "Tstop",
        status: str = "status",
        **options: Unpack[Options],
    ) -> Self:
        """Read the long form of R's mstate, with a row for each transition that was possible.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id, from_state, to_state, entry, exit
            As in `from_stays`. The pairs of states that occur are the graph.
        status
            The column that is 1 for the transition that happened, and 0 for the others.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        times, others = {"entry": entry, "exit": exit}, {"status": status}
        states = {"from_state": from_state, "to_state": to_state}
        reading = Reading(table, options, id=id, times=times, states=states, others=others)
        return cls(assemble(reading, read_mstate(reading)))

    @classmethod
    @recorded
    def from_counting(
        cls,
        table: Source,
        *,
        id: str = "id",
        entry: str = "tstart",
        exit: str = "tstop",
        status: str | Mapping[Any, str] = "event",
        censored: Labels | None = None,
        initial: Label | None = None,
        from_state: str | None = None,
        **options: Unpack[Options],
    ) -> Self:
        """Read a counting process, as from R's ``tmerge``: intervals that may end in an event.

        Covariates may change from row to row.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id, entry, exit
            The columns with the subject and the interval.
        status
            The column with the state entered at the end of the interval, or a column of 0 and 1
            for each state, as in ``{"ill": "relapse", "dead": "death"}``.
        censored, initial
            As in `from_subjects`.
        from_state
            The column with the state during each interval. By default that is `initial` until
            the first event, and then the state of the latest event.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        times = {"entry": entry, "exit": exit}
        single, by_state = (None, status) if isinstance(status, Mapping) else (status, {})
        reading = Reading(
            table,
            options,
            id=id,
            times=times,
            states={"status": single, "from_state": from_state},
            others={f"status[{state}]": column for state, column in by_state.items()},
            censored=_ZERO if censored is None else censored,
        )
        return cls(assemble(reading, read_counting(reading, initial, list(by_state))))

    @classmethod
    @recorded
    def from_events(
        cls,
        table: Source,
        *,
        id: str = "id",
        time: str = "time",
        state: str = "state",
        censored: Labels = USUAL_CENSORING,
        exit: str | None = None,
        closing: float | str | datetime.date | None = None,
        initial: Label | None = None,
        exact: bool = False,
        **options: Unpack[Options],
    ) -> Self:
        """Read an event log, with a row each time that a subject enters a state.

        A subject's first row begins follow-up, and a row's covariates hold from its time on.

        Parameters
        ----------
        table
            A path or a DataFrame, which is not changed.
        id, time, state
            The columns with the subject, the time or date, and the state entered.
        censored, exit, closing
            Three ways to end follow-up: a code in `state`, a column with the last time seen,
            and one time or date for everyone.
        initial
            The state that everyone is in from time 0, if the log has no rows for that.
        exact
            A row that repeats the subject's state suggests panel data, which are refused. True
            declares the times of the changes exact, and such rows to be follow-up.
        **options
            The keywords that all layouts share; see `EventHistory`.
        """
        times, states = {"time": time, "exit": exit}, {"state": state}
        reading = Reading(table, options, id=id, times=times, states=states, censored=censored)
        return cls(assemble(reading, read_events(reading, initial, closing, exact)))
