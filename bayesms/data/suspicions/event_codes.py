"""Which code is the event, and events that depend on each other."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesms.data import vocabulary
from bayesms.data.reading.event_cells import ANY_STATE
from bayesms.data.reading.state_names import CENSORED_LABEL, label
from bayesms.data.reading.table_reading import Status
from bayesms.data.stay_arrays import CENSORED
from bayesms.data.suspicions.case import SENTINEL, Case, Doubt
from bayesms.data.wording import quoted, say
from bayesms.errors import counted, listing

_CENSORING_CODES = ("-1", "-9", "-99", "99", "999", "9999", "alive")


def _reversed(status: Status, evidence: str, certain: bool) -> Doubt:
    """A doubt that a status has its event and its censoring the wrong way round."""
    column, yes, no = quoted(status.column), status.yes or ["1"], status.no or ["0"]
    one, zero, swap = _codes(yes), _codes(no), f"{_codes(no[:1])}: 1, {_codes(yes[:1])}: 0"
    remedy = {
        "censored": f"Say which it is: censored={one} if {zero} is the event, or censored={zero} "
        "if it is not.",
        "status": f"Give the event's code with the column in status=, as in [{column}, {zero}].",
    }.get(status.keyword or "", f"To exchange the codes, pass recode={{{column}: {{{swap}}}}}.")
    settled_by = "censored" if status.keyword == "censored" else None
    return Doubt(status.column, f"{evidence} {remedy}", settled_by, certain)


def _codes(codes: list[str]) -> str:
    texts = [code if code.isdecimal() else quoted(code) for code in codes[:8]]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"


def status_named_for_censoring(case: Case) -> Iterator[Doubt]:
    """In a column called CNSR, "censored" or "alive", 1 is no event."""
    for status in case.statuses:
        meaning, labels = vocabulary.meaning_of_one(status.column), _labels(case, status)
        declared = case.names.renamed if status.column == case.state_column else {}
        zero, state = labels.get("0", ""), status.state or declared.get("1")
        # The event of a state such as "discharged" may well be to be alive.
        if meaning == "alive" and state and not vocabulary.sounds_like_event(state):
            continue
        # Censoring is the event of a reverse Kaplan-Meier curve.
        agrees = bool(state and vocabulary.sounds_like_censoring(state))
        # Outside CDISC, several codes beside 0 are more likely causes than reasons for censoring.
        causes = len(status.yes) > 1 and "cnsr" not in status.column.lower()
        if status.column == case.state_column and CENSORED_LABEL not in case.names.codes:
            continue
        if meaning and not (vocabulary.sounds_like_no_event(zero) or zero.lower() == "yes"):
            says = {"perhaps": "may mark censoring", "alive": "marks those without the event"}
            evidence = (
                f"By its name, 1 in {quoted(status.column)} {says.get(meaning, 'marks censoring')}"
                ", but it is read as an event, and 0 as none."
            )
            yield _reversed(status, evidence, not (meaning == "perhaps" or agrees or causes))


def further_reasons_for_censoring(case: Case) -> Iterator[Doubt]:
    """In CDISC's CNSR every code but 0 is a reason for censoring, so censored=1 may not do."""
    column, names = case.state_column, case.names
    if column is None or names.closed or vocabulary.meaning_of_one(column) != "censored":
        return
    if "0" in names.codes and (others := sorted(set(names.codes) - {"0", CENSORED_LABEL})):
        evidence = f"In {quoted(column)}, 0 is read as an event, but so is {listing(others)}."
        remedy = "List every code for censoring in censored=, or declare states=."
        yield Doubt(column, f"{evidence} {remedy}", "states")


def _labels(case: Case, status: Status) -> dict[str, str]:
    """The name of each code of a status, from the file's value labels or from states=."""
    labels = case.table.value_labels.get(status.column, {})
    own = {label(code): label(name) for code, name in labels.items()}
    return own | (case.names.renamed if status.column == case.state_column else {})


def contrary_labels(case: Case) -> Iterator[Doubt]:
    """The code that is read as no event is called "dead", or the only event's code "alive"."""
    for status in case.statuses:
        labels, alone = _labels(case, status), len(status.yes) == 1
        answers = [labels.get(code, "").lower() for code in (*status.no, *status.yes)]
        events = [code for code in status.no if vocabulary.sounds_like_event(labels.get(code, ""))]
        others = [c for c in status.yes if vocabulary.sounds_like_no_event(labels.get(c, ""))]
        if answers == ["yes", "no"] and not vocabulary.meaning_of_one(status.column):
            events, others = status.no, status.yes
        # Deaths are censored on purpose where the event is discharge.
        rival = alone and vocabulary.names_an_outcome(answers[-1])
        certain = bool(events) and (bool(others) or (alone and not rival))
        if status.column == case.state_column and "0" in case.names.renamed:
            # In states=, 0 also names the first state, which may be "relapsed" but not "dead".
            first = labels["0"].lower()
            impossible = bool(events) and (first == "yes" or vocabulary.sounds_like_death(first))
            if not (impossible or (events and others)):
                continue
            worded = any(vocabulary.sounds_like_censoring(labels[code]) for code in others)
            certain = certain and (impossible or worded)
        if events or (others and alone and not vocabulary.sounds_like_no_event(answers[0])):
            called = " and ".join(f"{c} is called {quoted(labels[c])}" for c in [*events, *others])
            evidence = f"In {quoted(status.column)}, {called}, but 0 is read as no event."
            yield _reversed(replace(status, yes=others or status.yes), evidence, certain)


def no_zero_in_the_status(case: Case) -> Iterator[Doubt]:
    """A study that codes censoring as 1 or 11 must not pass for one without censoring."""
    if case.names.closed or CENSORED_LABEL in case.names.codes:
        return
    for status in (status for status in case.statuses if status.column == case.state_column):
        text = (
            f"No row has 0, the usual code for censoring, in {quoted(status.column)}. If one of "
            f"{listing(sorted(case.names.codes))} marks censoring, give it as censored=. If nobody "
            "is censored, pass censored=[] or declare states=."
        )
        yield Doubt(status.column, text, "censored", certain=True)


def state_like_censoring(case: Case) -> Iterator[Doubt]:
    """An absorbing state is called "censored" or "lost", or has a code such as 0 or 99."""
    draft, names = case.draft, case.names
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
            way = "list it in censored=" if case.state_column else "leave it out"
            way += " and give its times as exit=" * (case.reading.cells is not None)
            remedy = f"If it is, {way}. If it is a state, declare states=."
            yield Doubt(case.state_column, f"{evidence} {remedy}", "states", certain=True)
        elif case.state_column and (
            name.lower().startswith(("cens", "cnsr", "zens"))
            or (vocabulary.sounds_like_no_event(name) and not anyone_censored)
        ):
            evidence = say(len(rows), template, name=quoted(name), verb="counts as")
            remedy = (
                f"If it is, list its code in censored= ({names.codes.get(name)}). If it is an "
                "event, give censored= all the same: [] if nobody is censored."
            )
            yield Doubt(case.state_column, f"{evidence} censoring. {remedy}", "censored")


def states_spelt_twice(case: Case) -> Iterator[Doubt]:
    """Two states, or a state and the code for censoring, differ only in spelling."""
    names = case.names
    if names.closed:
        return
    for group in vocabulary.lookalikes(names.names):
        evidence = f"The states {listing(group)} may be one state spelt in {len(group)} ways."
        remedy = "Correct the spelling, or say what each means with states=."
        yield Doubt(case.state_column, f"{evidence} {remedy}", "states", certain=True)
    entered = [names.names[state] for state in case.unoccupied]
    codes = {*entered, *names.censored}
    for group in vocabulary.lookalikes(codes) + vocabulary.synonyms(codes):
        if states := [name for name in group if name not in names.censored]:
            evidence = f"{listing(group)} may be one code, but {quoted(states[0])} is a state."
            remedy = "Join them with recode=, or say what each means with states=."
            if group not in vocabulary.lookalikes(names.names):
                yield Doubt(case.state_column, f"{evidence} {remedy}", "states")


def stray_state(case: Case) -> Iterator[Doubt]:
    """Among the codes 0, 1 and 2, a 99 or a rare word is more likely a slip than a state."""
    names, column = case.names, case.state_column
    if column is None or names.closed:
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
        if (SENTINEL.fullmatch(name) or rare) and not vocabulary.sounds_like_censoring(name):
            template = (
                "{n} row[|s] [has|have] {name:q} in {column:q}, which counts as a state of its "
                "own. Correct it with recode=, list it in censored=, or declare states=."
            )
            yield Doubt(column, say(count, template, name=name, column=column), "states")


def endpoint_includes_a_later_one(case: Case) -> Iterator[Doubt]:
    """Nobody dies without "progression", and many on its very day: it is PFS."""
    cells, names = case.reading.cells, case.names.names
    if cells is None or cells.source[0] != ANY_STATE:
        return
    last = len(cells.target) - 1
    parts = {k for found in cells.apparent_combinations() for k in found}
    for k in (k for k in range(last) if cells.target[k] not in parts):
        ends = cells.happened[:, last] & (cells.time[:, k] == cells.time[:, last])
        tied = int((ends & cells.happened[:, k]).sum())
        written = f"{names[cells.target[k]]} {case.names.codes.get(names[cells.target[k]])}"
        named = {"pfs", "dfs", "rfs", "efs"}.intersection(vocabulary.words(written))
        alone = cells.happened[:, last] & ~cells.happened[:, k]
        if tied >= (1 if named else 5) and alone.sum() <= (ends.sum() if named else 0.05 * tied):
            early, late = quoted(names[cells.target[k]]), quoted(names[cells.target[last]])
            text = (
                f"{early} comes at the very time of {late} for {counted(tied, 'subject')}, and "
                f"{late} comes without it for {alone.sum():,}. So its column may mark either "
                f"event, as progression-free survival does. If so, pass composite=[{early}]. If "
                "both did happen, pass composite=[]."
            )
            yield Doubt(None, text, "composite", certain=case.reading.same_time == "refuse")


def moves_between_combined_events(case: Case) -> Iterator[Doubt]:
    """With "Rec->AE" in the graph, who has Rec first enters "Rec+AE" from AE."""
    cells, edges = case.reading.cells, case.names.edges or set()
    for states in cells.apparent_combinations() if cells is not None else ():
        if {states[1:], states[:0:-1]} & edges:
            whole, a, b = (quoted(case.names.names[state]) for state in states)
            text = (
                f"{whole} is entered just when {a} and {b} have both happened. With a transition "
                "between those two, its events count as moves from the later one, not the earlier. "
                f"Pass combined={{{whole}: [{a}, {b}]}} and remove that transition, or pass "
                "combined={} to keep it so."
            )
            yield Doubt(None, text, "combined", certain=case.reading.same_time == "refuse")
