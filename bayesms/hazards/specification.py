"""A model's frozen definition, together with the data that it is fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesms.data import EventHistory
from bayesms.data.formula import Format1Formula
from bayesms.errors import ModelError, listing
from bayesms.hazards.observed import Observed, Rows, rows_at_risk
from bayesms.hazards.rounding import grid_shift
from bayesms.hazards.structure import (
    Hazard,
    Variable,
    hazard_from_record,
    to_record,
    variable_from_record,
)
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import exposure_by_piece, piece_at


@dataclass(frozen=True, eq=False)
class Specification:
    """Hazards (in the order of `data.transitions`), variables with their priors, and the data."""

    data: EventHistory
    hazards: tuple[Hazard, ...]
    variables: tuple[Variable, ...]
    resolution: float | None
    options: Mapping[str, Any]  # the arguments that it was built from, to build a variation
    notes: tuple[str, ...] = ()
    rounding: str | None = None  # None in a fit of format 1, whose times were taken as written

    def with_data(self, data: EventHistory) -> "Specification":
        """The same cuts, coding and priors for other data: for calibration and cross-validation."""
        if data.transitions != self.data.transitions or data.states != self.data.states:
            raise ModelError(
                f"These data have the transitions {listing(data.transitions)}, but the model has "
                f"{listing(self.data.transitions)}. Declare the same states and transitions."
            )
        return replace(self, data=data, notes=())

    @cached_property
    def observed(self) -> Observed:
        return Observed.of(self.data, self.columns, self.resolution, self.rounding)

    @property
    def grid_shift(self) -> float:
        """The recording steps end this much before the multiples of `resolution`."""
        return grid_shift(self.resolution, self.rounding)

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates and grouping columns that any hazard reads."""
        named = (name for h in self.hazards for name in (*h.design.variables, *h.groups))
        return tuple(dict.fromkeys(named))

    @property
    def is_markov(self) -> bool:
        return all(hazard.is_markov for hazard in self.hazards)

    @cached_property
    def changing_columns(self) -> tuple[str, ...]:
        """The modelled covariates that change within a subject."""
        return self.observed.changing(self.columns)

    @cached_property
    def first_slot(self) -> Ints:
        """Where each transition's slots begin among all, and last their number."""
        return np.cumsum([0, *(hazard.size for hazard in self.hazards)])

    def rows(self, transition: int) -> Rows:
        return rows_at_risk(self.hazards[transition], self.observed)

    def slot_map(self, variable: Variable) -> sparse.csr_array:
        """The matrix (slot, element) by which a variable adds to the slots."""
        element, transition, slot = variable.uses.T
        shape = self.first_slot[-1], variable.size
        places = self.first_slot[transition] + slot, element
        mapping = sparse.csr_array((np.ones(len(element)), places), shape=shape)
        if variable.role == "groups" and len(variable.weights):
            baselines = np.zeros((shape[0], 1))
            for k in variable.transitions:
                baselines[self.first_slot[k] + self.hazards[k].baseline_slots] = 1
            share = variable.weights / variable.weights.sum()
            mapping = mapping - sparse.csr_array(baselines) @ sparse.csr_array(share[None])
        return mapping

    def slots(self, values: Mapping[str, Floats]) -> Floats:
        """(draw, slot), from (draw, element) values of every variable."""
        stacked = np.hstack([values[variable.name] for variable in self.variables])
        mapping = sparse.hstack([self.slot_map(v) for v in self.variables], format="csr")
        return np.ascontiguousarray((mapping @ stacked.T).T)

    def independent_parts(self) -> list[list[int]]:
        """Sets of transitions that share no parameter with the others."""
        linked = np.eye(len(self.hazards))
        for variable in self.variables:
            linked[variable.transitions[0], variable.transitions] = 1
        count, part = connected_components(linked, directed=False)
        return [np.flatnonzero(part == index).tolist() for index in range(count)]

    def pieces(self) -> pd.DataFrame:
        """The limits, events and exposure of each piece of each baseline."""
        tables = {h.name: piece_table(h.cuts, [self.rows(k)]) for k, h in enumerate(self.hazards)}
        return pd.concat(tables, names=["transition", "piece"])

    def to_record(self) -> dict[str, Any]:
        """All but the data and the options, as JSON types."""
        return {
            "hazards": [to_record(hazard) for hazard in self.hazards],
            "variables": [to_record(variable) for variable in self.variables],
            "resolution": self.resolution,
            "notes": self.notes,
            "rounding": self.rounding,
        }

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], data: EventHistory, options: Mapping[str, Any]
    ) -> "Specification":
        hazards = tuple(map(hazard_from_record, record["hazards"]))
        variables = tuple(map(variable_from_record, record["variables"]))
        if any(isinstance(hazard.design.formula, Format1Formula) for hazard in hazards):
            # So that a refit reads the formulas as this fit did.
            options = {**options, "formula": {h.name: h.design.formula for h in hazards}}
        notes, rounding = tuple(record["notes"]), record.get("rounding")
        options = {"rounding": None, **options}
        return cls(data, hazards, variables, record["resolution"], options, notes, rounding)


def piece_table(cuts: Floats, row_sets: Sequence[Rows]) -> pd.DataFrame:
    """Events and exposure per piece, summed over the transitions that share a baseline."""
    ends = np.concatenate([rows.exit[rows.event] for rows in row_sets])
    return pd.DataFrame(
        {
            "left": np.append(0.0, cuts),
            "right": np.append(cuts, np.inf),
            "events": np.bincount(piece_at(cuts, ends), minlength=len(cuts) + 1),
            "exposure": sum(exposure_by_piece(cuts, r.entry, r.exit)[0] for r in row_sets),
        }
    )
