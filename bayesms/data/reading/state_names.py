"""The names of states, from the codes in a table and what the user declared."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesms.data.files.cells import unescape
from bayesms.data.files.table import MISSING_VALUES, cell_text
from bayesms.data.reading.layout_keywords import Options, as_list
from bayesms.data.reading.problems import Findings
from bayesms.data.stay_arrays import CENSORED
from bayesms.data.vocabulary import sounds_like_censoring
from bayesms.data.wording import quoted
from bayesms.errors import DataError, listing, suggest
from bayesms.numerics.arrays import Ints

MAX_STATES = 100
CENSORED_LABEL = "cens"
ARROW = "->"
UNREADABLE = -2

_WHOLE = re.compile(r"(-?[0-9]+)[.,]0*")
_TRUTH = {"True": "1", "TRUE": "1", "False": "0", "FALSE": "0"}
_FULL_WIDTH = re.compile("[-.0-9\uff0d\uff0e\uff10-\uff19]+")
_EXPONENT = re.compile(r"-?[0-9](\.[0-9]+)?[eE][+-][0-9]{2}")


class Usual(str):
    """A keyword's default, which can be told from the same text given by the user."""


USUAL_CENSORING = Usual(CENSORED_LABEL)


def label(value: object) -> str:
    """A state's code as text, the same for 1, 1.0, "1" and "1E+00". It is "" for an empty cell."""
    if value is None or value is pd.NA or value != value:
        return ""
    text = unicodedata.normalize("NFC", cell_text(value)).strip()
    if not text.isascii() and _FULL_WIDTH.fullmatch(text):
        text = unicodedata.normalize("NFKC", text)
    if _EXPONENT.fullmatch(text) and float(text).is_integer():
        text = cell_text(float(text))
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else _TRUTH.get(text, text)


def written(column: str, codes: Sequence[str]) -> str:
    """A phrase such as ``"status" is 1 or 2``."""
    cells = (code if code.isdecimal() else quoted(code) if code else "empty" for code in codes)
    return f"{quoted(column)} is {' or '.join(cells)}" if codes else f"no row of {quoted(column)}"


def check_name(name: str) -> str:
    """Refuse a name that a state cannot have."""
    if name in ("", CENSORED_LABEL):
        raise DataError(
            f'A state cannot be called "{name}", which marks censoring. List it in censored=, '
            "or give it another name with states=."
        )
    if ARROW in name:
        raise DataError(
            f'The state {quoted(name)} has "{ARROW}" in its name, which is kept for transitions. '
            f'Give it another name with states={{{quoted(name)}: "...", ...}}.'
        )
    return name


def split_transition(transition: Any) -> tuple[str, str]:
    """The two states of "a->b", or of a pair."""
    ends = transition.split(ARROW) if isinstance(transition, str) else as_list(transition)
    if len(ends) != 2:
        raise DataError(f'{quoted(transition)} is not a transition. Write it as "a{ARROW}b".')
    return label(ends[0]), label(ends[1])


class StateNames:
    """Numbers the states in the order in which they are met, the declared ones first.

    `codes` says how each state that is entered, and censoring, is written in the table.
    """

    def __init__(self, findings: Findings, options: Options, censored: Any) -> None:
        self.findings = findings
        self.censored = {label(code) for code in as_list(censored)}
        self.censoring_given = not isinstance(censored, Usual)
        self.codes: dict[str, str] = {}
        self.sets: list[str] | None = None
        self.names: list[str] = []
        self.renamed: dict[str, str] = {}
        self.recurrent = bool(options.get("recurrent"))
        self.declared = options.get("states") is not None
        self.edges: set[tuple[int, int]] | None = None
        self._declare_states(options.get("states"))
        self.n_declared = len(self.names)
        if (transitions := options.get("transitions")) is not None:
            self.declare_transitions(transitions)

    @property
    def closed(self) -> bool:
        """Whether the user has said which states there are."""
        return self.declared or self.edges is not None

    def number(self, code: object, keyword: str, may_lack_code: bool = False) -> int:
        """The number of a state that the user named in a keyword."""
        name = self.renamed.get(label(code), label(code))
        # A mapping names codes, and the first state of some layouts has no code.
        uncoded = may_lack_code and bool(self.renamed) and self.edges is None
        if self.closed and name not in self.names and not uncoded:
            raise DataError(
                f"{quoted(name)} in {keyword}= is not a declared state. {suggest(name, self.names)}"
            )
        return self.add(name)

    def add(self, name: str) -> int:
        """The number of a state, which is new if need be."""
        if name not in self.names:
            if len(self.names) == MAX_STATES:
                raise DataError(f"There are more than {MAX_STATES} states, which is the limit.")
            self.names.append(check_name(name))
        return self.names.index(name)

    def declare_transitions(self, transitions: Any, keyword: str = "transitions") -> None:
        """Fix the graph."""
        pairs = [split_transition(transition) for transition in transitions]
        pairs = [(a, b) for a, b in pairs if not self._is_censoring(b)]
        targets = {b for _, b in pairs}
        edges = {
            (self.number(a, keyword, a not in targets), self.number(b, keyword)) for a, b in pairs
        }
        if not edges or (any(a == b for a, b in edges) and not self.recurrent):
            raise DataError(
                f"{keyword}= must list moves from one state to another. Only with recurrent=True, "
                "which needs exact times, may a state lead to itself."
            )
        self.edges = edges

    def merge(self, state: int, into: int) -> Ints:
        """Give up a state for another, and return the new number of each old state."""
        numbers = np.arange(len(self.names))
        numbers[state] = into
        if self.names[state] in self.codes:
            self.codes[self.names[into]] = self.codes.pop(self.names[state])
        del self.names[state]
        self.n_declared -= state < self.n_declared
        return numbers - (numbers > state)

    def declare_sets(self, codes: Iterable[str]) -> None:
        """Let a column of visits have these codes too, which are numbered after the states."""
        self.sets = list(codes)
        self.names += self.sets

    def read(self, column: str, may_censor: bool) -> Ints:
        """A column as state numbers, CENSORED or UNREADABLE."""
        codes, found = pd.factorize(self.findings.table.frame[column])
        if len(found) > 2 * MAX_STATES or len({label(value) for value in found}) > MAX_STATES + 1:
            raise DataError(
                f"{quoted(column)} has {len(found):,} different values, but the limit is "
                f"{MAX_STATES} states. Check that it holds the states, and not ids or times."
            )
        spellings = [self._spellings(column, value) for value in [*found, None]]
        present = [*[True] * len(found), bool((codes < 0).any())]
        numbers = [
            self._resolve(spelt, may_censor) if occurs else UNREADABLE
            for spelt, occurs in zip(spellings, present, strict=True)
        ]
        if may_censor:
            self._find_recurrence(column, [spelt[0] for spelt in spellings], numbers)
        result = np.array(numbers)[codes]
        if may_censor:
            self._record(column, [spelt[0] for spelt in spellings], numbers)
        if (result == UNREADABLE).any():
            self._refuse(column, [s[0] for s in spellings], codes, result, may_censor)
        return result

    def _find_recurrence(self, column: str, codes: list[str], numbers: list[int]) -> None:
        """A declared "well->well" that no code stands for takes the one code that is left."""
        returns = [a for a, b in self.edges or () if a == b]
        filled = [k for k, code in enumerate(codes) if code not in ("", *MISSING_VALUES)]
        left = [k for k in filled if numbers[k] == UNREADABLE]
        if len(returns) == len(left) == 1 and returns[0] not in numbers:
            numbers[left[0]], name = returns[0], quoted(self.names[returns[0]])
            self.findings.notes.append(
                f"Where {written(column, [codes[left[0]]])}, that is taken as a return to {name}."
            )

    def _record(self, column: str, codes: list[str], numbers: list[int]) -> None:
        for number in set(numbers) - {UNREADABLE}:
            own = {code for code, k in zip(codes, numbers, strict=True) if k == number}
            name = CENSORED_LABEL if number == CENSORED else self.names[number]
            self.codes[name] = written(column, sorted(own))

    def _is_censoring(self, name: str) -> bool:
        """Whether a declared name is a word for censoring that censored= lists, and so no state."""
        worded = len(name) > 1 and sounds_like_censoring(name) and name not in self.renamed.values()
        return worded and self.censoring_given and name in self.censored

    def _declare_states(self, states: Any) -> None:
        if isinstance(states, Mapping):
            self.renamed = {
                label(code): label(name)
                for code, name in states.items()
                if not (label(code) in self.censored and sounds_like_censoring(label(name)))
            }
            states = self.renamed.values()
        elif states is not None:
            states = [state for state in states if not self._is_censoring(label(state))]
        for state in () if states is None else states:
            self.add(label(state))

    def _spellings(self, column: str, value: object) -> list[str]:
        """A cell's code, and after it the label that the file gives to the code, if any."""
        table = self.findings.table
        code = unescape(label(value)) if table.from_file else label(value)
        labels = table.value_labels.get(column, {})
        return [code, label(labels[value])] if value in labels else [code]

    def _resolve(self, spellings: list[str], may_censor: bool) -> int:
        if may_censor and self.censored.intersection(spellings):
            return CENSORED
        for spelling in spellings:
            name = self.renamed.get(spelling, spelling)
            if name in self.names:
                return self.names.index(name)
        name = spellings[-1]
        if name in ("", CENSORED_LABEL, *MISSING_VALUES) or self.closed:
            return UNREADABLE
        return self.add(name)

    def _refuse(
        self, column: str, codes: list[str], cells: Ints, result: Ints, may_censor: bool
    ) -> None:
        refuse, bad = self.findings.refuse_cells, result == UNREADABLE
        blank = np.array([code in ("", *MISSING_VALUES) for code in codes])[cells] & bad
        for rows, what in ((blank, "no state"), (bad & ~blank, "an undeclared state")):
            if not rows.any():
                continue
            found = sorted({codes[k] for k in np.unique(cells[rows])})
            code = quoted(found[0]) if found[0] else 'an empty cell ("")'
            remedies = [f"If {code} marks censoring, list it in censored=."] if may_censor else []
            if self.sets is not None:
                example = f"uncertain={{{quoted(found[0])}: [...]}}"
                remedies.append(f"If {code} stands for any of several states, pass {example}.")
            if found != [""]:
                remedies.append(f"To make a state of {listing(found)}, list it in states=.")
            if self.closed:
                states = (name for name in self.names if name not in (self.sets or ()))
                remedies.append(f"The declared states are {listing(states, most=20)}.")
            remedies.append("Otherwise correct the table." if remedies else "Fill it in.")
            text = " ".join(remedies)
            refuse(column, rows, "{n} row[|s] [has|have] " + what + " in {column}", "{r}", r=text)
