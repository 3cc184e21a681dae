"""How the records of visits relate to the true states, and the visits as arrays under that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesms.data.formulas.design import known_transition
from bayesms.data.operations.first_states import Initial, stated_shares
from bayesms.data.visits.visit_history import VisitHistory
from bayesms.data.visits.visit_intervals import DATED, WATCHED
from bayesms.errors import ArgumentError, ModelError, counted, listing
from bayesms.numerics.likelihoods.panel import Panel, Records


@dataclass(frozen=True)
class RecordingErrors:
    """Its parameters are the log odds of each error, then those of each later first state."""

    pairs: Sequence[Sequence[int]] = ()  # the true state, and what it may be recorded as
    first_states: Sequence[int] = ()  # that an uncertain first row may hide, the commonest first
    shares: Sequence[float] = ()  # of all states at such rows, if they were stated

    @classmethod
    def of(cls, visits: VisitHistory, misclassification: Any, initial: Initial | None) -> Self:
        errors = cls(tuple(error_pairs(visits, misclassification)))
        panel = errors.panel(visits)
        columns = panel.source[panel.records.is_first[panel.source]]
        if initial is None:
            counts = panel.records.allowed[columns].sum(axis=0)
            hidden = np.flatnonzero(panel.records.support[columns].any(axis=0)).tolist()
            return replace(errors, first_states=tuple(sorted(hidden, key=lambda s: -counts[s])))
        if len(columns) == 0:
            raise ModelError(
                "initial= shares out the true states behind uncertain first visits, but every "
                "first state is known here. Leave it out."
            )
        try:
            return replace(errors, shares=tuple(stated_shares(visits.states, initial).tolist()))
        except ArgumentError as error:
            raise ModelError(str(error)) from None

    @property
    def size(self) -> int:
        return len(self.pairs) + len(self.first_states[1:])

    def labels(self, states: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{states[true]}->{states[recorded]}" for true, recorded in self.pairs)

    def records(self, visits: VisitHistory) -> Records:
        """After the empty column, each code as true, as recorded, and both as a first row."""
        states, codes = len(visits.states), len(visits.codes)
        logit = np.where(np.eye(states + 1, states), 0.0, -np.inf)
        parameter = np.full(logit.shape, -1)
        for number, place in enumerate([*self.pairs, *((-1, s) for s in self.first_states[1:])]):
            logit[*place], parameter[*place] = 0.0, number
        if len(self.shares):
            np.log(self.shares, out=logit[-1], where=np.greater(self.shares, 0))
        else:
            ended = set(visits.dated) & set(visits.absorbing)
            living = [s for s, name in enumerate(visits.states) if name not in ended]
            logit[-1, list(self.first_states) or living] = 0.0
        kind = np.append(0, np.arange(4 * codes) // codes)
        allowed = np.vstack([np.ones(states, dtype=bool), *[visits.allowed] * 4])
        return Records(allowed, kind % 2 == 1, kind > 1, logit, parameter)

    def panel(self, visits: VisitHistory) -> Panel:
        own, codes, records = visits.intervals, len(visits.codes), self.records(visits)
        source, target = (
            1 + code + codes * (~verified & bool(self.pairs))
            for code, verified in (
                (own.source, own.source_verified),
                (own.target, own.target_verified),
            )
        )
        source += 2 * codes * (own.first() & (records.support.sum(axis=1) > 1)[source])
        is_watched, edges = own.kind == WATCHED, np.array(visits.edges, dtype=np.int64)
        is_dated = (own.kind == DATED) | is_watched & (own.source != own.target)
        gates = np.repeat([[True], [False]], len(edges), axis=1)[: 1 + is_watched.any()]
        times = own.subject, own.entry, own.exit
        return Panel(edges, records, gates, *times, source, target, 1 * is_watched, is_dated)


def error_pairs(visits: VisitHistory, given: Any) -> list[tuple[int, int]]:
    """From labels "true->recorded"."""
    labels = [given] if isinstance(given, str) else () if given is None else given
    if not isinstance(labels, Mapping | list | tuple):
        raise ModelError(
            'misclassification= lists errors as "true->recorded", such as ["ill->well"], or is a '
            f"dict of their priors, not {given!r}."
        )
    names = visits.states
    known = {f"{names[a]}->{names[b]}": (a, b) for a, b in np.ndindex(2 * (len(names),)) if a != b}
    pairs = [known[known_transition(label, list(known), "misclassification=")] for label in labels]
    for label, (true, recorded) in zip(labels, pairs, strict=True):
        if pairs.count((true, recorded)) > 1:
            raise ModelError(f'misclassification= names "{label}" twice. Name it once.')
        if dated := {names[true], names[recorded]} & set(visits.dated):
            raise ModelError(
                f'misclassification= names "{label}", but entry into {listing(dated)} is dated, '
                "and so free of error. Remove that error, or the state from dated=."
            )
    own = visits.intervals
    if pairs and own.source_verified.all() and own.target_verified.all():
        raise ModelError("Every row is verified, so misclassification= has nothing to act on.")
    return pairs


def require_explained(visits: VisitHistory, panel: Panel) -> None:
    """Refuse records that no path through the graph can give."""
    rows = np.flatnonzero(~panel.possible.any(axis=1))
    rows = rows[np.diff(panel.subject[rows], prepend=-1) != 0]
    if len(rows) == 0:
        return
    own, row = visits.intervals, rows[0]
    source, target = visits.codes[own.source[row]], visits.codes[own.target[row]]
    ids = listing(np.asarray(visits.ids)[panel.subject[rows]], 3, quote=False)
    whom = f"{counted(len(rows), 'subject')} (ids {ids})"
    if not panel.records.support[panel.source[row]].any():
        raise ModelError(
            f'The model cannot explain the records of {whom}. The first begins in "{source}", '
            "and no true state that gives this record has a share in initial=. Give one a share."
        )
    how = " while under watch" * bool(own.kind[row] == WATCHED)
    raise ModelError(
        f'The model cannot explain the records of {whom}. The first goes from "{source}" at '
        f'{own.entry[row]:g} to "{target}" at {own.exit[row]:g}{how}, for which the transitions '
        "and the earlier records leave no path. Correct the data, add a transition, or allow for a "
        "wrong record with misclassification=."
    )
