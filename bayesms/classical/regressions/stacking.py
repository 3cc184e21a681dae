"""Lay out the rows and columns of Cox models whose transitions may share parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesms.classical.arguments import names, positions, stays_of
from bayesms.classical.regressions.cox_strata import StrataNames, Stratification, stratifications
from bayesms.classical.regressions.regression import (
    SOLVABLE,
    Formula,
    at_risk_of,
    covariates_of,
    designs_of,
    require_events,
    solve,
)
from bayesms.data import EventHistory
from bayesms.data.argument_checks import choice
from bayesms.data.formulas.design import Design, check_identifiable, per_transition
from bayesms.errors import DataError, ModelError, counted, listing, suggest
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.estimators.cox import Solution
from bayesms.numerics.risk_sets import RiskSets, sum_by
from bayesms.progress import shown_if_slow

Shared = str | Sequence[str] | Mapping[str, Any] | None
Proportional = Mapping[str, str] | Sequence[Any] | None


@dataclass(frozen=True, eq=False)
class Part:
    """One transition of a block."""

    edge: int
    design: Design
    terms: tuple[str, ...]  # the design's, then any ratio to another transition's baseline
    columns: Ints  # where those stand among the block's coefficients
    baseline: int  # the edge whose baseline hazard it uses
    reset: bool
    strata: Stratification
    first_cell: int  # the number of its first stratum among the block's risk sets

    def code(self, frame: pd.DataFrame, width: int) -> tuple[Floats, Floats]:
        """Its rows of the block's matrix, and their offsets."""
        own, offset = self.design.code(frame)
        matrix = np.zeros((len(frame), width), order="F")
        matrix[:, self.columns] = 1.0
        matrix[:, self.columns[: own.shape[1]]] = own
        return matrix, offset


@dataclass(frozen=True, eq=False)
class Block:
    """Transitions that share parameters, fitted as one model on a row per stay and transition."""

    label: str
    parts: tuple[Part, ...]
    rows: Ints  # the stay behind each row
    entry: Floats  # on the clock of the transition
    exit: Floats
    sets: RiskSets
    solution: Solution

    def by_unit(self, units: Ints, by_row: Floats) -> Floats:
        """Sums over the rows of each subject or cluster, given that of each stay."""
        return sum_by(units[self.rows], by_row, int(units.max()) + 1)


class Layout:
    """What was asked of a Cox model, with a value per transition."""

    def __init__(
        self,
        data: EventHistory,
        formula: Formula,
        shared: Shared,
        proportional: Proportional,
        clock: str | Mapping[str, str],
        strata: StrataNames,
    ) -> None:
        self.data, self.frame = data, covariates_of(data)
        clocks = per_transition(clock, data.transitions, "clock").values()
        self.designs = designs_of(data, formula, self.frame)
        kinds = (choice(kind or "forward", ("forward", "reset"), "clock") for kind in clocks)
        self.reset = [kind == "reset" for kind in kinds]
        self.baseline = _baselines(data, proportional, self.reset)
        self.strata = stratifications(data, strata, self.baseline)
        self.sharing = _sharing(data, shared, self.designs)  # terms, and the edges that share each

    @shown_if_slow("Cox regression")
    def fit(self, efron: bool, weights: Floats | None = None) -> list[Block]:
        """Fit each set of linked transitions. One with neither events nor terms is left out."""
        pairs = [[edge, other] for edge, other in enumerate(self.baseline)]
        linked = _linked(pairs + [edges for _, edges in self.sharing])
        return [self._block(e, efron, weights) for e in linked if self._has_events(e)]

    def _has_events(self, edges: list[int]) -> bool:
        taken = stays_of(self.data).edge_taken()
        for edge in edges:
            if len(edges) > 1 or self.designs[edge].terms:
                require_events(taken == edge, self.data.transitions[edge])
        return bool((taken == edges[0]).any())

    def _block(self, edges: list[int], efron: bool, weights: Floats | None) -> Block:
        data, label = self.data, ", ".join(self.data.transitions[edge] for edge in edges)
        parts, terms = self._parts(edges)
        at_risk = [np.flatnonzero(at_risk_of(data, [edge])) for edge in edges]
        # In order of time, sums over the risk sets of a large study keep to the cache.
        at_risk = [own[np.argsort(data.arrays.exit[own], kind="stable")] for own in at_risk]
        frames = (self.frame.iloc[own] for own in at_risk)
        coded = [part.code(frame, len(terms)) for part, frame in zip(parts, frames, strict=True)]
        matrix, offset = (np.concatenate(pieces) for pieces in zip(*coded, strict=True))
        if len(parts) == 1:
            check_identifiable(matrix, terms, label, SOLVABLE)
        rows, edge = np.concatenate(at_risk), np.repeat(edges, [len(own) for own in at_risk])
        entry, exit = _on_clock(data, rows, np.array(self.reset)[edge])
        pairs = zip(parts, at_risk, strict=True)
        cells = np.concatenate([part.first_cell + part.strata.codes[own] for part, own in pairs])
        sets = RiskSets(entry, exit, stays_of(data).edge_taken()[rows] == edge, cells)
        own = None if weights is None else weights[rows]
        solution = solve(sets, matrix, offset, terms, label, efron, own)
        return Block(label, parts, rows, entry, exit, sets, solution)

    def _parts(self, edges: list[int]) -> tuple[tuple[Part, ...], list[str]]:
        """The parts of a block, and the names of its coefficients."""
        columns: dict[tuple[int, str], int] = {}
        parts = []
        for edge in edges:
            design, baseline = self._design(edge), self.baseline[edge]
            owners = dict.fromkeys(design.terms, edge)
            for name, users in self.sharing:
                owners |= dict.fromkeys(_matches(design, name) if edge in users else [], min(users))
            if baseline != edge:
                owners[f"vs {self.data.transitions[baseline]}"] = edge
            own = [columns.setdefault((who, term), len(columns)) for term, who in owners.items()]
            where = np.array(own, dtype=np.int64)
            cell = sum(len(strata.levels) for strata in self.strata[:baseline])
            timing = baseline, self.reset[edge], self.strata[edge], cell
            parts.append(Part(edge, design, tuple(owners), where, *timing))
        return tuple(parts), [term for _, term in columns]

    def _design(self, edge: int) -> Design:
        """Different formulas that share a factor or spline must learn it from the same stays."""
        linked = _linked([[edge], *(users for _, users in self.sharing)])
        (partners,) = (edges for edges in linked if edge in edges)
        design = self.designs[edge]
        if all(self.designs[other] is design for other in partners):
            return design
        return Design.learn(design.formula, self.frame[at_risk_of(self.data, partners)])


def _lists(value: Any) -> list[Any]:
    """One list of transitions, or several, as a list of lists."""
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    return [items] if all(isinstance(item, str) for item in items) else items


def _baselines(data: EventHistory, proportional: Proportional, reset: list[bool]) -> list[int]:
    """For each transition, the one whose baseline hazard it uses."""
    if isinstance(proportional, Mapping):
        pairs = proportional.items()
        proportional = [
            [reference, *(name for name, other in pairs if other == reference)]
            for reference in names(proportional.values())
        ]
    baseline, seen = list(range(len(data.transitions))), set[int]()
    for group in _lists(proportional) if proportional else []:
        edges = positions(group, data.transitions, "proportional")
        if len(edges) < 2 or seen & set(edges) or len({reset[edge] for edge in edges}) > 1:
            raise ModelError(
                f"proportional= cannot link {listing(names(group))}. It takes two or more "
                "transitions on the same clock, one of them the reference for all the others."
            )
        seen.update(edges)
        for edge in edges:
            baseline[edge] = edges[0]
    return baseline


def _matches(design: Design, name: str) -> list[str]:
    """The columns that a name stands for: "sex" covers "sex[M]"."""
    pairs = zip(design.terms, design.origins, strict=True)
    return [term for term, origin in pairs if name in (term, origin)]


def _sharing(
    data: EventHistory, shared: Shared, designs: list[Design]
) -> list[tuple[str, list[int]]]:
    wanted = shared if isinstance(shared, Mapping) else dict.fromkeys(names(shared), "*")
    sharing = []
    for term, groups in wanted.items():
        having = [edge for edge, design in enumerate(designs) if _matches(design, term)]
        for group in _lists(groups):
            edges = having if group == ["*"] else positions(group, data.transitions, "shared")
            if len(edges) < 2 or set(edges) - set(having):
                known = names(origin for design in designs for origin in design.origins)
                raise ModelError(
                    f'To share "{term}", name two or more transitions whose formulas have it. '
                    f"{'' if having else suggest(term, known)}".rstrip()
                )
            sharing.append((term, edges))
    return sharing


def _linked(links: list[list[int]]) -> list[list[int]]:
    """The connected sets of edges, given lists of edges that belong together."""
    sets: list[set[int]] = []
    for link in map(set, links):
        touched = [other for other in sets if other & link]
        sets = [other for other in sets if not other & link] + [link.union(*touched)]
    return sorted(map(sorted, sets))


def _on_clock(data: EventHistory, rows: Ints, reset: Flags) -> tuple[Floats, Floats]:
    """The entry and exit of each row, since the state was entered where the clock is reset."""
    arrays = data.arrays
    times = np.array([arrays.entry[rows], arrays.exit[rows]])
    if not reset.any():
        return times[0], times[1]
    began = arrays.began[rows[reset]]
    if np.isnan(began).any():
        ids = data.stays["id"].iloc[rows[reset][np.isnan(began)]].unique()
        raise DataError(
            f"The clock cannot be reset for {counted(len(ids), 'subject')} (ids "
            f"{listing(ids, quote=False)}), as it is not known when they entered their state. "
            "Keep the forward clock for that state's transitions, or leave those subjects out."
        )
    # Subtracting times leaves rounding errors, which must not break ties.
    values, inverse = np.unique((times[:, reset] - began).ravel(), return_inverse=True)
    distinct = np.diff(values, prepend=-np.inf) > 1e-12 * np.abs(times).max()
    times[:, reset] = values[distinct][np.cumsum(distinct) - 1][inverse].reshape(2, -1)
    return times[0], times[1]
