"""What a term may ask of the model and its data, to define its parameters."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from bayesms.numerics.arrays import Floats, Ints
from bayesms.process.options import ModelOptions, Use
from bayesms.process.priors.coded import Coded

if TYPE_CHECKING:
    from bayesms.process.hazard import Hazard
    from bayesms.process.terms.term import Term


class Setting(Protocol):
    """Transitions are given by their positions."""

    options: ModelOptions
    hazards: "Sequence[Hazard]"
    families: list[list[int]]  # each modelled baseline's transition, then those proportional to it
    events: list[Floats]  # by transition and slot

    def tally(self, term: "Term", family: Sequence[int]) -> tuple[Floats, Floats]:
        """The events and the person-time, as (level, piece of the family's baseline)."""

    def key(self, name: str, kind: str) -> str:
        """A name that netCDF accepts, and that no other variable of its kind has."""

    def scale(self, name: str, part: str, users: Sequence[int]) -> dict[str, Any]:
        """The fields that give a block a scale, with the prior that priors= has for `part`."""

    def code(self, column: str, users: Sequence[int]) -> Coded | None:
        """Any PyMC code that priors= has for the levels of a column."""

    def baseline_form(self, k: int) -> str:
        """What baseline= says."""

    def has_flat_level(self, family: Sequence[int]) -> bool: ...

    def unit(self, uses: Sequence[Use]) -> float:
        """A coefficient that is 1 per standard deviation, or per level, of these terms."""


def in_order(transitions: Sequence[int], slots: Ints) -> Ints:
    """The uses of a vector whose elements fill these slots of each transition."""
    elements = np.arange(len(slots))
    return np.vstack([np.column_stack([elements, 0 * elements + k, slots]) for k in transitions])


def layout(name: str, dim: str, labels: tuple[str, ...], role: str, uses: Ints) -> dict[str, Any]:
    """The fields that every block has."""
    return {"name": name, "dim": dim, "labels": labels, "role": role, "uses": uses}
