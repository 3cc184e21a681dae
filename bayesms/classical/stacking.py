"""Lay out the rows and columns of Cox models whose transitions may share parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesms.classical.arguments import choice, names, positions
from bayesms.classical.regression import Formula, require_events, solve
from bayesms.data import EventHistory
from bayesms.data.design import Design, check_identifiable, per_transition
from bayesms.errors import DataError, ModelError, counted, listing, suggest
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.cox import Solution
from bayesms.numerics.risk_sets import RiskSets

Shared = str | Sequence[str] | Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Part:
    """One transition of a block."""

    edge: int
    design: Design
    terms: tuple[str, ...]  # the design's, then any ratio to another transition's baseline
    columns: Ints  # where those stand among the block's coefficients
    baseline: int  # the edge whose baseline hazard it uses
    reset: bool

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


def fit_blocks(
    data: EventHistory,
    formula: Formula,
    shared: Shared,
    proportional: Any,
    clock: str | Mapping[str, str],
    stratum: Ints,
    efron: bool,
) -> list[Block]:
    """Fit each set of linked transitions. One with neither events nor terms is left out."""
    frame, arrays = data.stays, data.arrays
    formulas = list(per_transition(formula, data.transitions, "formula").values())
    clocks = per_transition(clock, data.transitions, "clock").values()
    reset = [choice(c or "forward", ("forward", "reset"), "clock") == "reset" for c in clocks]
    at_risk = [np.flatnonzero(arrays.source == source) for source, _ in data.edges]
    baseline = _baselines(data, proportional, reset)
    sharing = _sharing(data, shared, formulas)
    pairs = [[edge, other] for edge, other in enumerate(baseline)]
    blocks = []
    for edges in _linked(pairs + [edges for _, edges in sharing]):
        label = ", ".join(data.transitions[edge] for edge in edges)
        events = [arrays.target[at_risk[edge]] == data.edges[edge][1] for edge in edges]
        for edge, own in zip(edges, events, strict=True):
            if formulas[edge] is not None or baseline.count(baseline[edge]) > 1:
                require_events(own, data.transitions[edge])
        if not (event := np.concatenate(events)).any():
            continue
        # Learning on common rows gives a shared factor or spline one coding.
        sources = [data.edges[edge][0] for edge in edges if formulas[edge] is not None]
        known = frame[np.isin(arrays.source, sources)]
        designs = {edge: Design.learn(formulas[edge], known) for edge in edges}
        parts, terms = _parts(data, designs, sharing, baseline, reset)
        coded = [part.code(frame.iloc[at_risk[part.edge]], len(terms)) for part in parts]
        matrix, offset = (np.concatenate(pieces) for pieces in zip(*coded, strict=True))
        if len(parts) == 1:
            check_identifiable(matrix, terms, label)
        rows = np.concatenate([at_risk[edge] for edge in edges])
        sizes = [len(at_risk[edge]) for edge in edges]
        entry, exit = _on_clock(data, rows, np.repeat([part.reset for part in parts], sizes))
        cells = np.repeat([part.baseline for part in parts], sizes) * (stratum.max() + 1)
        sets = RiskSets(entry, exit, event, cells + stratum[rows])
        solution = solve(sets, matrix, offset, terms, label, efron)
        blocks.append(Block(label, parts, rows, entry, exit, sets, solution))
    return blocks


def _lists(value: Any) -> list[Any]:
    """One list of transitions, or several, as a list of lists."""
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    return [items] if all(isinstance(item, str) for item in items) else items


def _baselines(data: EventHistory, proportional: Any, reset: list[bool]) -> list[int]:
    baseline, seen = list(range(len(data.transitions))), set[int]()
    for group in [] if proportional is None else _lists(proportional):
        edges = positions(group, data.transitions, "proportional")
        if len(edges) < 2 or seen & set(edges) or len({reset[edge] for edge in edges}) > 1:
            raise ModelError(
                "proportional= takes lists of two or more transitions on the same clock, with no "
                f"transition in two lists, but got {group!r}."
            )
        seen.update(edges)
        for edge in edges:
            baseline[edge] = edges[0]
    return baseline


def _sharing(
    data: EventHistory, shared: Shared, formulas: list[str | None]
) -> list[tuple[str, list[int]]]:
    """Each shared term with the edges that share it."""
    wanted = shared if isinstance(shared, Mapping) else dict.fromkeys(names(shared), "*")
    modelled = [edge for edge, formula in enumerate(formulas) if formula is not None]
    sharing = [
        (term, modelled if group == ["*"] else positions(group, data.transitions, "shared"))
        for term, groups in wanted.items()
        for group in _lists(groups)
    ]
    for term, edges in sharing:
        if len(edges) < 2:
            raise ModelError(f'To share "{term}", name two or more transitions that have it.')
    return sharing


def _linked(links: list[list[int]]) -> list[list[int]]:
    """The connected sets of edges, given lists of edges that belong together."""
    sets: list[set[int]] = []
    for link in map(set, links):
        touched = [other for other in sets if other & link]
        sets = [other for other in sets if not other & link] + [link.union(*touched)]
    return sorted(map(sorted, sets))


def _parts(
    data: EventHistory,
    designs: Mapping[int, Design],
    sharing: list[tuple[str, list[int]]],
    baseline: list[int],
    reset: list[bool],
) -> tuple[tuple[Part, ...], list[str]]:
    """The parts of a block, and the names of its coefficients."""
    columns: dict[tuple[int, str], int] = {}
    parts = []
    for edge, design in designs.items():
        owners = dict.fromkeys(design.terms, edge)
        for name, edges in sharing:
            pairs = zip(design.terms, design.origins, strict=True)
            matches = [term for term, origin in pairs if name in (term, origin)]
            if edge in edges and not matches:
                raise ModelError(
                    f'{data.transitions[edge]} has no term "{name}" to share. Add it, or name the '
                    f"transitions that share it in a dict. {suggest(name, design.terms)}"
                )
            owners |= dict.fromkeys(matches if edge in edges else [], min(edges))
        if baseline[edge] != edge:
            owners[f"vs {data.transitions[baseline[edge]]}"] = edge
        own = [columns.setdefault((owner, term), len(columns)) for term, owner in owners.items()]
        where = np.array(own, dtype=np.int64)
        parts.append(Part(edge, design, tuple(owners), where, baseline[edge], reset[edge]))
    return tuple(parts), [term for _, term in columns]


def _on_clock(data: EventHistory, rows: Ints, reset: Any) -> tuple[Floats, Floats]:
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
