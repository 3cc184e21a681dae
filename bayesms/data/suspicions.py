"""Every suspicion about a table that could be read, but may not mean what it was taken to.

A rule states its evidence and the keyword that settles it. What is almost surely wrong is
refused, and the rest is a warning and a note. Naming a column in ``as_is=`` settles all about it.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesms.data import dates, vocabulary
from bayesms.data.arrays import CENSORED
from bayesms.data.draft import Draft
from bayesms.data.event_cells import ANY_STATE
from bayesms.data.files.cells import read_numbers
from bayesms.data.files.table import cell_text
from bayesms.data.labels import CENSORED_LABEL, label
from bayesms.data.levels import find_levels
from bayesms.data.reading import Reading, Status
from bayesms.data.wording import number, quoted, say, visible
from bayesms.errors import listing
from bayesms.numerics.arrays import Flags, Floats, Ints

_MOST_LEVELS = 1000
_ROWS_TO_SCAN, _LAST_ROWS, _MOST_HEADINGS = 20_000, 20, 8
_SENTINEL = re.compile(r"-?(9+(\.9+)?|9+[78]|888+|777+)|-(1|7+|8+|1000+)")
_CENSORING_CODES = ("-1", "-9", "-99", "99", "999", "9999", "alive")
_YEAR = 365.25


@dataclass(frozen=True)
class Doubt:
    """The `evidence` about a column, and the `remedy` if the doubt is right.

    Giving the `keyword` settles it, whatever its value. One that is `certain` is refused, and one
    that is `slight` is only noted.
    """

    column: str | None
    evidence: str
    remedy: str
    keyword: str | None = None
    certain: bool = False
    slight: bool = False


class _Case:
    """What the rules look at. A table of covariates has no `draft`."""

    def __init__(self, reading: Reading, draft: Draft | None) -> None:
        self.reading, self.draft = reading, draft
        self.table, self.frame, self.names = reading.table, reading.table.frame, reading.names
        self.covariates = list(reading.covariate_columns().values())
        self.times = {
            reading.columns[keyword]: values
            for keyword, values in reading.times.items()
            if keyword != "closing"
        }

    @cached_property
    def levels(self) -> dict[str, list[str]]:
        """The distinct cells of each covariate that is text or a factor."""
        texts = (name for name in self.covariates if self.frame[name].dtype.kind == "O")
        found = {name: self.frame[name].unique()[: _MOST_LEVELS + 1] for name in texts}
        return {
            name: list(dict.fromkeys(cell_text(cell) for cell in cells if not pd.isna(cell)))
            for name, cells in found.items()
        }

    @cached_property
    def days(self) -> dict[str, Floats]:
        """The times that were read from dates, as days since 1970."""
        clock = self.reading.clock
        if clock.origins is None or clock.unit is None:
            return {}
        zero = np.append(clock.origins, np.nan)[self.reading.subject] / dates.DAY
        scale = dates.unit_length(clock.unit) / dates.DAY
        days = {name: np.floor(zero + time * scale + 1e-6) for name, time in self.times.items()}
        return days | ({} if clock.origin_column is None else {clock.origin_column: np.floor(zero)})

    @cached_property
    def state_column(self) -> str | None:
        """The column whose codes are the states entered or censoring, if the layout has one."""
        if self.draft is None or self.reading.statuses or self.reading.cells is not None:
            return None
        columns = self.reading.columns
        return next((columns[k] for k in ("status", "to_state", "state") if k in columns), None)

    @cached_property
    def statuses(self) -> list[Status]:
        """The columns in which 0 was assumed, and not stated, to be the lack of an event."""
        statuses = [status for status in self.reading.statuses if status.keyword]
        if self.state_column and self.names.censored == {"0"}:
            codes = {label(code) for code in self.frame[self.state_column].unique()} - {""}
            statuses.append(Status(self.state_column, sorted(codes - {"0"}), ["0"], "censored"))
        recoded = {self.table.find(name) for name in self.reading.options.get("recode") or ()}
        return [status for status in statuses if status.column not in recoded]

    @cached_property
    def unoccupied(self) -> list[int]:
        """The states that are entered, but in which nobody is followed."""
        assert self.draft is not None
        size = len(self.names.names)
        entered = np.bincount(self.draft.target + 1, minlength=size + 1)[1:] > 0
        return np.flatnonzero(entered & (np.bincount(self.draft.source, None, size) == 0)).tolist()

    def count(self, column: str, cell: str) -> int:
        """How many cells of a column read so."""
        counts = self.frame[column].value_counts()
        return int(sum(n for value, n in counts.items() if cell_text(value) == cell))


def examine(reading: Reading, draft: Draft | None = None) -> None:
    """Apply every rule, and record what it finds among the problems or the doubts."""
    case, findings = _Case(reading, draft), reading.findings
    trusted = {reading.table.find(name) for name in reading.options.get("as_is") or ()}
    for doubt in (doubt for rule in RULES for doubt in rule(case)):
        if doubt.keyword in reading.stated or (doubt.column and doubt.column in trusted):
            continue
        text = f"{doubt.evidence} {doubt.remedy}"
        if doubt.column and not doubt.keyword:
            text += f" If the column is right as it is, pass as_is=[{quoted(doubt.column)}]."
        if doubt.certain:
            findings.problems.append(text)
        else:
            (findings.notes.append if doubt.slight else findings.doubt)(text)


# Which code is the event


def _reversed(status: Status, evidence: str, certain: bool) -> Doubt:
    """A doubt that a status has its event and its censoring the wrong way round."""
    column, yes, no = quoted(status.column), status.yes or ["1"], status.no or ["0"]
    if status.keyword == "censored":
        remedy = (
            f"Say which it is: censored={_codes(yes)} if {_codes(no)} is the event, or "
            f"censored={_codes(no)} if it is not."
        )
        return Doubt(status.column, evidence, remedy, "censored", certain)
    if status.keyword == "status":
        remedy = (
            f"Give the event's code with the column in status=, as in ({column}, {_codes(no)})."
        )
    else:
        swap = f"{_codes(no[:1])}: 1, {_codes(yes[:1])}: 0"
        remedy = f"To exchange the codes, pass recode={{{column}: {{{swap}}}}}."
    return Doubt(status.column, evidence, remedy, None, certain)


def _codes(codes: list[str]) -> str:
    texts = [code if code.isdecimal() else quoted(code) for code in codes[:8]]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"


def status_named_for_censoring(case: _Case) -> Iterator[Doubt]:
    """In a column called CNSR, "censored" or "alive", 1 is no event."""
    for status in case.statuses:
        meaning = vocabulary.meaning_of_one(status.column)
        # The event of a state such as "discharged" may well be to be alive.
        if meaning == "alive" and status.state and not vocabulary.sounds_like_event(status.state):
            continue
        if meaning and not _zero_is_labelled_as_no_event(case, status):
            says = {"perhaps": "may mark censoring", "alive": "marks those without the event"}
            evidence = (
                f"By its name, 1 in {quoted(status.column)} {says.get(meaning, 'marks censoring')}"
                ", but it is read as an event, and 0 as none."
            )
            yield _reversed(status, evidence, certain=meaning != "perhaps")


def _labels(case: _Case, status: Status) -> dict[str, str]:
    """The name of each code of a status, from the file's value labels or from states=."""
    labels = case.table.value_labels.get(status.column, {})
    own = {label(code): label(name) for code, name in labels.items()}
    return own | (case.names.renamed if status.column == case.state_column else {})


def _zero_is_labelled_as_no_event(case: _Case, status: Status) -> bool:
    return vocabulary.sounds_like_no_event(_labels(case, status).get("0", ""))


def contrary_labels(case: _Case) -> Iterator[Doubt]:
    """The code that is read as no event is called "dead", or the event's code "alive"."""
    for status in case.statuses:
        labels = _labels(case, status)
        events = [code for code in status.no if vocabulary.sounds_like_event(labels.get(code, ""))]
        others = [c for c in status.yes if vocabulary.sounds_like_no_event(labels.get(c, ""))]
        if events or (others and status.column != case.state_column and not status.state):
            called = " and ".join(f"{c} is called {quoted(labels[c])}" for c in [*events, *others])
            evidence = f"In {quoted(status.column)}, {called}, but 0 is read as no event."
            certain = bool(events) and (bool(others) or len(status.yes) == 1)
            yield _reversed(replace(status, yes=others or status.yes), evidence, certain)


def no_zero_in_the_status(case: _Case) -> Iterator[Doubt]:
    """A study that codes censoring as 1 or 11 must not pass for one without censoring."""
    if case.names.closed or CENSORED_LABEL in case.names.codes:
        return
    for status in (status for status in case.statuses if status.column == case.state_column):
        evidence = f"No row has 0, the usual code for censoring, in {quoted(status.column)}."
        remedy = (
            f"If one of {listing(sorted(case.names.codes))} marks censoring, give it as "
            "censored=. If nobody is censored, pass censored=[] or declare states=."
        )
        yield Doubt(status.column, evidence, remedy, "censored", certain=True)


def state_like_censoring(case: _Case) -> Iterator[Doubt]:
    """An absorbing state is called "censored" or "lost", or has a code such as 0 or 99."""
    draft, names = case.draft, case.names
    if draft is None:
        return
    anyone_censored = bool((draft.target == CENSORED).any())
    lettered = "b" in map(str.lower, names.names)
    # With censored=1, the 0s of a status are the events.
    zero_is_event = "censored" in case.reading.stated and "status" in case.reading.columns
    zero_is_event = zero_is_event and case.state_column is not None
    for state in case.unoccupied:
        name, rows = names.names[state], np.flatnonzero(draft.target == state)
        worded = vocabulary.sounds_like_censoring(name) and not (name.lower() == "c" and lettered)
        coded = name.lower() in _CENSORING_CODES and not anyone_censored
        template = "{n} stay[|s] end[s|] in {name}, which {verb} an absorbing state but looks like"
        if not names.closed and (worded or coded or (name == "0" and not zero_is_event)):
            evidence = say(len(rows), template, name=quoted(name), verb="would be")
            evidence += f" a code for censoring {case.reading.findings.where(draft.row[rows])}."
            remedy = "If it is, list it in censored=. If it is a state, declare states=."
            yield Doubt(case.state_column, evidence, remedy, "states", certain=True)
        elif case.state_column and (
            name.lower().startswith(("cens", "cnsr", "zens"))
            or (vocabulary.sounds_like_no_event(name) and not anyone_censored)
        ):
            evidence = say(len(rows), template, name=quoted(name), verb="counts as")
            remedy = (
                f"If it is, list its code in censored= ({names.codes.get(name)}). If it is an "
                "event, give censored= all the same: [] if nobody is censored."
            )
            yield Doubt(case.state_column, f"{evidence} censoring.", remedy, "censored")


def states_spelt_twice(case: _Case) -> Iterator[Doubt]:
    """Two states, or a state and the code for censoring, differ only in spelling."""
    names = case.names
    if case.draft is None or names.closed:
        return
    for group in vocabulary.lookalikes(names.names):
        evidence = f"The states {listing(group)} may be one state spelt in {len(group)} ways."
        remedy = "Correct the spelling, or say what each means with states=."
        yield Doubt(case.state_column, evidence, remedy, "states", certain=True)
    entered = [names.names[state] for state in case.unoccupied]
    for group in vocabulary.lookalikes({*entered, *names.censored}) + vocabulary.synonyms(
        {*entered, *names.censored}
    ):
        if states := [name for name in group if name not in names.censored]:
            evidence = f"{listing(group)} may be one code, but {quoted(states[0])} is a state."
            remedy = "Join them with recode=, or say what each means with states=."
            if group not in vocabulary.lookalikes(names.names):
                yield Doubt(case.state_column, evidence, remedy, "states")


def stray_state(case: _Case) -> Iterator[Doubt]:
    """Among the codes 0, 1 and 2, a 99 or a rare word is more likely a slip than a state."""
    names, column = case.names, case.state_column
    if case.draft is None or column is None or names.closed:
        return
    entered = [name for name in names.codes if name != CENSORED_LABEL]
    digits = [name for name in entered if re.fullmatch("[0-5]", name)]
    odd = [state for state in case.unoccupied if names.names[state] not in digits]
    if not digits or len(entered) - len(digits) > 2 or CENSORED_LABEL not in names.codes:
        return
    for state in odd:
        name, count = names.names[state], int((case.draft.target == state).sum())
        rare = (
            not name.isdecimal() and count <= max(len(case.draft) / 50, 1) and len(case.draft) > 20
        )
        if (_SENTINEL.fullmatch(name) or rare) and not vocabulary.sounds_like_censoring(name):
            template = (
                "{n} row[|s] [has|have] {name} in {column}, which counts as a state of its own."
            )
            evidence = say(count, template, name=quoted(name), column=quoted(column))
            remedy = "Correct it with recode=, list it in censored=, or declare states=."
            yield Doubt(column, evidence, remedy, "states")


# Events that depend on each other


def endpoint_includes_a_later_one(case: _Case) -> Iterator[Doubt]:
    """Nobody dies without "progression", and many on its very day: it is PFS."""
    cells, names = case.reading.cells, case.names.names
    if cells is None or cells.source[0] != ANY_STATE:
        return
    last, parts = (
        len(cells.target) - 1,
        {k for found in cells.apparent_combinations() for k in found},
    )
    for k in (k for k in range(last) if cells.target[k] not in parts):
        ends = cells.happened[:, last] & (cells.time[:, k] == cells.time[:, last])
        tied = int((ends & cells.happened[:, k]).sum())
        written = f"{names[cells.target[k]]} {case.names.codes.get(names[cells.target[k]])}"
        named = {"pfs", "dfs", "rfs", "efs"}.intersection(vocabulary.words(written))
        alone = cells.happened[:, last] & ~cells.happened[:, k]
        if tied >= (1 if named else 5) and alone.sum() <= (ends.sum() if named else 0.05 * tied):
            early, late = quoted(names[cells.target[k]]), quoted(names[cells.target[last]])
            template = (
                "{early} comes at the very time of {late} for {n} subject[|s], and {late} comes "
                "without it for {alone:,}. So its column may mark either event, as "
                "progression-free survival does."
            )
            evidence = say(tied, template, early=early, late=late, alone=int(alone.sum()))
            remedy = f"If so, pass composite=[{early}]. If both did happen, pass composite=[]."
            yield Doubt(None, evidence, remedy, "composite", certain=_ties_are_refused(case))


def _ties_are_refused(case: _Case) -> bool:
    return (case.reading.options.get("same_time") or "refuse") == "refuse"


def moves_between_combined_events(case: _Case) -> Iterator[Doubt]:
    """With "Rec->AE" in the graph, who has Rec first enters "Rec+AE" from AE."""
    cells, edges = case.reading.cells, case.names.edges or set()
    for states in cells.apparent_combinations() if cells is not None else ():
        if {states[1:], states[:0:-1]} & edges:
            whole, a, b = (quoted(case.names.names[state]) for state in states)
            evidence = (
                f"{whole} is entered just when {a} and {b} have both happened. With a transition "
                "between those two, its events count as moves from the later one, not the earlier."
            )
            remedy = (
                f"Pass combined={{{whole}: [{a}, {b}]}} and remove that transition, or pass "
                "combined={} to keep it so."
            )
            yield Doubt(None, evidence, remedy, "combined", certain=_ties_are_refused(case))


# Rows that are not subjects


def summary_rows(case: _Case) -> Iterator[Doubt]:
    """A row is headed "Total" or "Mean", or holds the sums or the means of the others."""
    frame, size = case.frame, len(case.frame)
    if case.draft is None:
        return
    first = 0 if size <= _ROWS_TO_SCAN else size - _LAST_ROWS
    for column in (name for name in frame if frame[name].dtype.kind == "O"):
        cells = frame[column].iloc[first:]
        counts, is_id = cells.value_counts(), column == case.reading.columns.get("id")
        rare = counts.index if is_id else counts.index[counts == 1]
        headings = [c for c in rare if isinstance(c, str) and vocabulary.sounds_like_summary(c)]
        if not 0 < len(headings) <= _MOST_HEADINGS:
            continue
        rows = first + np.flatnonzero(cells.isin(headings))
        others = cells[~cells.isin(headings)].dropna().map(cell_text).astype(object)
        # "SD" may be initials or stable disease, but not among numbers.
        alien = len(others) > 2 and others.str.fullmatch(r".*\d.*" if is_id else r"[\d.,]+").all()
        certain = bool(alien and is_id) or _sums_up(case, rows, 1 if alien or others.empty else 2)
        footing = rows[0] == size - len(rows) > 0 and any(map(vocabulary.surely_summary, headings))
        certain |= footing and (is_id or column == frame.iloc[-1].first_valid_index())
        if certain or (footing and size > _LAST_ROWS):
            template = "{n} row[|s] seem[s|] to sum up the others ({place}: {cells} in {column})."
            values = {"cells": listing(map(visible, cells.loc[rows])), "column": quoted(column)}
            evidence = say(len(rows), template, place=case.table.place(int(rows[0])), **values)
            yield Doubt(column, evidence, say(len(rows), "Remove [it|them]."), certain=certain)
            return
    if size > 5 and _sums_up(case, np.array([size - 1]), 2):
        evidence = f"The last row ({case.table.place(size - 1)}) holds the others' sums or means."
        yield Doubt(next(iter(case.times)), evidence, "Remove it.", certain=size > _LAST_ROWS)


@np.errstate(over="ignore", invalid="ignore")
def _sums_up(case: _Case, rows: Ints, fewest: int) -> bool:
    """Whether a row has one statistic of the other rows in a time, and in `fewest` columns."""
    others = np.ones(len(case.frame), dtype=bool)
    others[rows] = False

    def matches(values: Floats) -> Flags:
        """(statistic, row). Means may be rounded to a decimal, but never to a whole number."""
        rest, own = values[others & np.isfinite(values)], values[rows]
        if len(rest) < 3 or rest.min() == rest.max():
            return np.zeros((3, len(rows)), dtype=bool)
        rounded = np.where(own % 1 == 0, 0, np.where(np.round(own, 1) == own, 0.05, 0.005))
        slack = np.minimum(rounded, np.ptp(rest) / 100)
        total = rest.sum() if np.count_nonzero(rest) > 1 else np.nan
        statistics = np.array([[total], [rest.mean()], [rest.std(ddof=1)]])
        return np.abs(own - statistics) <= slack + 1e-9 * np.abs(own)

    timed = [matches(values) for values in case.times.values()]
    if not np.any(timed):
        return False
    numbers = (pd.to_numeric(case.frame[name], errors="coerce") for name in case.frame)
    found = [matches(n.to_numpy(float, na_value=np.nan)) for n in numbers if n.dtype.kind in "iuf"]
    filled = len(found) if len(rows) > 1 or fewest == 1 else _varying_numbers(case, rows[0])
    enough = fewest if len(rows) > 1 or fewest == 1 else max(fewest, filled - 1)
    return bool((np.any(timed, axis=0) & (np.sum(found, axis=0) >= enough)).any())


def _varying_numbers(case: _Case, row: int) -> int:
    numeric = case.frame.select_dtypes("number")
    return int((numeric.iloc[row].notna() & (numeric.iloc[:row].nunique() > 1)).sum())


def repeated_subjects(case: _Case) -> Iterator[Doubt]:
    """No id was named, but a column such as USUBJID has several rows for each of its values."""
    frame = case.frame
    if not case.reading.numbered:
        return
    used = set(case.reading.columns.values())
    columns = {name: frame[name] for name in frame if name not in used}
    index = case.reading.index
    columns |= {n: pd.Series(index.get_level_values(n)) for n in index.names if isinstance(n, str)}
    coded = {n: pd.factorize(c)[0] for n, c in columns.items() if c.dtype.kind in "iuO"}
    coded |= {
        n: pd.factorize(c)[0] for n, c in columns.items() if vocabulary.sounds_like_subject(n)
    }
    for name, codes in coded.items():
        sizes = np.bincount(codes[codes >= 0], minlength=1)
        if sizes.max() < 2 or len(sizes) < max(3, len(frame) / 12):
            continue
        kinds = [n for n, other in coded.items() if _tells_apart(other, codes, sizes.max())]
        balanced = len(sizes) >= 20 and sizes.min() == sizes.max() and bool(kinds)
        if vocabulary.sounds_like_subject(name) or (
            balanced and not vocabulary.sounds_like_group(name) and _same_people(case, name, codes)
        ):
            evidence = (
                f"No id was named, so the {len(frame):,} rows count as different subjects, but "
                f"{quoted(name)} has only {len(sizes):,} different values"
                + (f", with a row for each {quoted(kinds[0])}." if kinds else ".")
            )
            remedy = (
                f"If it is the subject, pass id={quoted(name)}, and keep one row each or choose "
                "another layout: from_endpoints reads a row per kind of event."
            )
            yield Doubt(name, evidence, remedy)
            return


def _tells_apart(kind: Ints, subject: Ints, rows_each: int) -> bool:
    if kind.max() + 1 != rows_each or min(kind.min(), subject.min()) < 0:
        return False
    return bool(np.bincount(subject * rows_each + kind).max() == 1)


def _same_people(case: _Case, name: str, codes: Ints) -> bool:
    """Whether some measurement, such as age, is the same in all the rows of each value."""
    first = np.unique(codes, return_index=True)[1][codes]
    measured = (
        case.frame[n] for n in case.covariates if n != name and not vocabulary.sounds_like_group(n)
    )
    values = (pd.factorize(column)[0] for column in measured if column.dtype.kind in "iuf")
    return any(own.max() >= 9 and (own == own[first]).all() for own in values)


def ids_spelt_twice(case: _Case) -> Iterator[Doubt]:
    """A table of covariates writes as 7 or "p1" an id that the history has as "007" or "P1"."""
    theirs, ours = ([cell_text(id) for id in side] for side in case.reading.unmatched)
    own = set(ours)
    groups = vocabulary.lookalikes({*theirs, *ours}) if theirs and ours else []
    if groups := [group for group in groups if 0 < len(own.intersection(group)) < len(group)]:
        template = "{n} id[|s] [was|were] not joined, being spelt in another way (ids {ids})."
        evidence = say(len(groups), template, ids=listing(map(visible, groups[0])))
        yield Doubt(case.reading.columns["id"], evidence, "Write the ids alike in both tables.")


# Cells that are not data


def sentinels(case: _Case) -> Iterator[Doubt]:
    """A value such as 999 or -99 lies far outside all the others."""
    times = [] if case.days else list(case.times)
    for name in (*times, *case.covariates):
        column = case.frame[name]
        if column.dtype.kind not in "iuf" or name in case.table.value_labels:
            continue
        values = column.to_numpy(float, na_value=np.nan)
        if codes := _outlying_codes(values):
            rest = values[np.isfinite(values) & ~np.isin(values, codes)]
            template = (
                "{name} has {codes} in {n} cell[|s], while the others lie between {low:.6g} and "
                "{high:.6g}, so that may be a code for an unknown value."
            )
            shown = {
                "codes": " or ".join(map(number, codes)),
                "low": rest.min(),
                "high": rest.max(),
            }
            evidence = say(np.isin(values, codes).sum(), template, name=quoted(name), **shown)
            new = ", ".join(f'{number(code)}: ""' for code in codes)
            remedy = (
                f"If so, pass recode={{{quoted(name)}: {{{new}}}}}, or list it in missing_values= "
                "for all columns."
            )
            yield Doubt(name, evidence, remedy)


def _outlying_codes(values: Floats) -> list[float]:
    def is_code(value: float) -> bool:
        return bool(_SENTINEL.fullmatch(f"{value:.7g}" if abs(value) < 1e6 else number(value)))

    found, rest = list[float](), values[np.isfinite(values)]
    for sign in (1, -1):
        # Codes come in families, as 997, 998 and 999 do, so several are peeled off at once.
        peeled, inner = list[float](), rest
        while len(inner) and len(peeled) < 4 and is_code(edge := sign * (sign * inner).max()):
            peeled.append(float(edge))
            count, inner = (inner == edge).sum(), inner[inner != edge]
            if _stands_apart(edge, count, inner, sign):
                found, rest, peeled = [*found, *peeled], inner, []
    return sorted(found)


def _stands_apart(code: float, count: int, rest: Floats, sign: int) -> bool:
    if sign * code < 0 or len(rest) < (5 if abs(code) > 100 or code < -90 else 20):
        return False
    if code == 9 and count == 1:  # the tail of a count
        return False
    gap, width = sign * code - (sign * rest).max(), np.ptp(rest)
    if code < 0 <= rest.min():
        return bool(gap >= 5 and width > 0)
    # A column that reaches near its code shows it by a heap on that one value.
    heaped = abs(code) > 900 and count >= 3 and gap > width / 4
    return bool(width > 0 and (gap > max(width, 4) or heaped))


def times_declared_missing(case: _Case) -> Iterator[Doubt]:
    """A time that a code makes missing is unknown, or even real, and not the lack of an event."""
    reading, given = case.reading, case.reading.options.get("missing_values") or ()
    for name in (name for name in case.times if name in case.table.declared_missing):
        codes = case.table.declared_missing[name]
        rows, values = codes.index.to_numpy(), pd.to_numeric(codes, errors="coerce").to_numpy(float)
        latest = np.fmax.reduce([times[rows] for times in case.times.values()])
        own = find_levels(list(codes.unique()), list(given))[pd.factorize(codes)[0]] >= 0
        # The user's own code for "did not happen" is one that cannot be a time of this subject.
        possible = own & (values >= 0) & ~(values > latest) & (not case.days)
        keys = [key[4:] for key in reading.times if reading.columns[key] == name]
        has_status = any(f"status{key}" in reading.columns for key in keys)
        refused = ~reading.findings.readable(rows)
        if (hit := possible & (refused | (not has_status))).any():
            template = (
                "missing_values= makes {n} time[|s] in {name} missing, but {code} may be a real "
                "time there, whose event would be lost."
            )
            code = codes[hit].iloc[0]
            evidence = say(hit.sum(), template, name=quoted(name), code=code)
            remedy = f'To keep the code to one column, give recode={{"column": {{{code}: ""}}}}.'
            yield Doubt(name, evidence, remedy, certain=bool(refused[hit].any()))
        elif not (has_status or own.all() or refused.any()):
            template = (
                "The file declares {n} time[|s] in {name} missing ({codes}). An unknown time is "
                "not the lack of an event, but counts as that."
            )
            shown = listing(codes[~own].unique())
            evidence = say((~own).sum(), template, name=quoted(name), codes=shown)
            yield Doubt(name, evidence, "Fill in the times, or say who had the event with status=.")


def levels_spelt_twice(case: _Case) -> Iterator[Doubt]:
    """A factor has "Y" and "Yes", "male" and "Male", or 1 and 1E+00."""
    for name, levels in case.levels.items():
        genotypes = all(re.fullmatch(r"(([a-z])/?\2)+", level, re.IGNORECASE) for level in levels)
        if len(levels) > _MOST_LEVELS or genotypes:
            continue
        codes = pd.Series(levels, [label(level) for level in levels], dtype=object)
        numbers = [sorted(codes[code]) for code in codes.index[codes.index.duplicated()]]
        if groups := vocabulary.lookalikes(levels) or numbers or vocabulary.synonyms(levels):
            evidence = (
                f"{quoted(name)} has levels that differ only in spelling, such as "
                f"{listing(groups[0])}. They count as different levels."
            )
            new = f"{quoted(groups[0][0])}: {quoted(groups[0][-1])}"
            remedy = f"Join them with recode={{{quoted(name)}: {{{new}}}}}."
            # A column in which nothing repeats is no factor, but names or remarks.
            yield Doubt(name, evidence, remedy, slight=len(levels) == len(case.frame))


def words_among_measurements(case: _Case) -> Iterator[Doubt]:
    """A few cells such as "<5" turn a measurement into a factor with a level for each value."""
    for name, levels in case.levels.items():
        if len(levels) < 6 or isinstance(case.frame[name].dtype, pd.CategoricalDtype):
            continue
        texts = pd.Series(levels, dtype=object).str.strip()
        worded = np.isnan(read_numbers(texts.str.replace(",", "."), ".", grouped=False))
        limits = [text for text in texts[worded] if vocabulary.sounds_like_limit(text)]
        # Counts such as 0, 1, 2, 3, 4 and ">4" are a factor by design.
        fewest = 8 if texts[~worded].str.fullmatch(r"\d").all() else 5
        if not worded.any() or (~worded).sum() < max(fewest, worded.sum()):
            continue
        # Of other stray words, the reader of a file has made a note.
        if limits or not (case.table.from_file or texts.str.fullmatch(r"0\d+|\d+\w+").all()):
            cell = (limits or list(texts[worded]))[0]
            case.table.remarks.pop(name, None)
            template = (
                "{name} holds numbers, but also text such as {cell} (in {n} cell[|s]), so a model "
                "would take it as a factor with a level for each value."
            )
            evidence = say(case.count(name, cell), template, name=quoted(name), cell=quoted(cell))
            remedy = (
                f"Give such cells a number with recode={{{quoted(name)}: {{{quoted(cell)}: ...}}}}."
            )
            yield Doubt(name, evidence, remedy)


# Dates


def day_numbers(case: _Case) -> Iterator[Doubt]:
    """Times such as 44197 are dates that have lost their format."""
    if case.days or not case.times or "date_format" in case.reading.stated:
        return
    if (case.reading.clock.unit or "days").lower().removesuffix("s") != "day":
        return
    spans = {n: (np.fmin.reduce(t), np.fmax.reduce(t)) for n, t in case.times.items() if len(t)}
    aged = any("age" in vocabulary.words(name) for name in spans)
    # Excel's days from 1990 to 2064 would be ages above 90. Other days need the name to agree.
    suspects = [
        name
        for name, (low, high) in spans.items()
        if high < 60_000 and low > (7_000 if vocabulary.sounds_like_date(name) else 32_874)
    ]
    if suspects and not aged:
        low, high = spans[suspects[-1]]
        program = "excel" if high > 29_000 else "stata"
        evidence = (
            f"The times in {listing(suspects)} lie far from 0 ({low:.6g} to {high:.6g}), as the "
            "numbers do that programs keep for dates. Time then counts from their day 0."
        )
        remedy = f'If they are dates, pass an origin= and date_format="{program}" (or "sas", "r").'
        trusted = {case.table.find(name) for name in case.reading.options.get("as_is") or ()}
        if not trusted.intersection(suspects):
            yield Doubt(suspects[-1], evidence, remedy)


def far_dates(case: _Case) -> Iterator[Doubt]:
    """9999-12-31 stands for "still ongoing", and 1900-01-01 for "unknown"."""
    if not case.days:
        return
    known = np.concatenate([days[np.isfinite(days)] for days in case.days.values()])
    for name, days in case.days.items():
        for sign in (1, -1) if np.isfinite(days).any() else ():
            day = sign * np.nanmax(np.where(np.isfinite(days), sign * days, np.nan))
            text, rest = str(np.datetime64(int(day), "D")), known[known != day]
            year = int(text[:-6])
            apart = len(rest) > 0 and sign * day - (sign * rest).max() > 10 * _YEAR
            usual = text.endswith(("01-01", "12-30", "12-31", "09-09"))
            far = year >= 2049 if sign > 0 else year <= 1900
            if not 1700 < year < 2500 or (far and apart and (usual or year >= 2099)):
                template = (
                    "{name} has the date {text} in {n} cell[|s], which seems to stand for "
                    '"{meaning}" but counts as a real date.'
                )
                meaning = "still ongoing" if year > 1900 else "unknown"
                values = {"name": quoted(name), "text": text, "meaning": meaning}
                remedy = (
                    "Replace it, as written in the table, with recode=: by the end of follow-up, "
                    'or by "" if an event did not happen.'
                )
                yield Doubt(name, say((days == day).sum(), template, **values), remedy)
                break


def dates_to_the_month(case: _Case) -> Iterator[Doubt]:
    """Most events fall on the first, the 15th or the last day of a month."""
    if case.draft is None or not case.days:
        return
    columns, events = case.reading.columns, case.draft.row[case.draft.target != CENSORED]
    ends = {columns[k] for k in case.reading.times if k.startswith(("time", "exit"))}
    for name in (name for name in case.days if name in ends):
        days = case.days[name][events]
        days, counts = np.unique(
            days[np.isfinite(days)].astype("datetime64[D]"), return_counts=True
        )
        of_month = (days - days.astype("datetime64[M]")).astype(int) + 1
        last = (days + 1).astype("datetime64[M]") != days.astype("datetime64[M]")
        for which, on in (("first", of_month == 1), ("15th", of_month == 15), ("last", last)):
            # One closing date is no evidence. By chance, 1 date in 30 falls on such a day.
            heaped = counts[on].sum() - counts[on].max(initial=0)
            if on.sum() >= 3 and heaped >= max(8, 0.25 * counts.sum()):
                evidence = (
                    f"{counts[on].sum():,} of the {counts.sum():,} dates of events in "
                    f"{quoted(name)} are the {which} day of a month, so only the month may be "
                    "known. Results for times less than a few months apart are then unreliable"
                    + ("." if which == "15th" else ", and all are shifted by half a month.")
                )
                remedy = "Find the exact dates" + (
                    ", or else use the 15th." * (which != "15th") or "."
                )
                yield Doubt(name, evidence, remedy)


RULES: tuple[Callable[[_Case], Iterator[Doubt]], ...] = (
    status_named_for_censoring,
    contrary_labels,
    no_zero_in_the_status,
    state_like_censoring,
    states_spelt_twice,
    stray_state,
    ids_spelt_twice,
    endpoint_includes_a_later_one,
    moves_between_combined_events,
    summary_rows,
    repeated_subjects,
    sentinels,
    times_declared_missing,
    levels_spelt_twice,
    words_among_measurements,
    day_numbers,
    far_dates,
    dates_to_the_month,
)
