"""What the data and priors= say to whatever defines a block of parameters."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesms.likelihood.observed import Observed, event_totals, level_table, rows_at_risk
from bayesms.numerics.arrays import Floats
from bayesms.process.hazard import Hazard
from bayesms.process.options import ModelOptions, Use
from bayesms.process.priors.code import Code
from bayesms.process.priors.coded import Coded
from bayesms.process.terms import Term
from bayesms.specify.prior_choice import PriorChoice

# One scale serves a whole baseline. Without a floor, a long flat stretch would drive it to zero,
# and the walk would then erase a short burst elsewhere.
WALK_FLOOR_SHARE = 0.5


def baseline_families(hazards: Sequence[Hazard]) -> list[list[int]]:
    """Each transition with a baseline of its own, followed by those proportional to it."""
    return [
        [k, *(j for j, other in enumerate(hazards) if other.reference == hazard.name)]
        for k, hazard in enumerate(hazards)
        if hazard.reference is None
    ]


class StudySetting:
    """The `Setting` that terms get, with the rows and priors that baselines and effects need."""

    def __init__(
        self, hazards: Sequence[Hazard], observed: Observed, options: ModelOptions
    ) -> None:
        self.hazards, self.observed, self.options = hazards, observed, options
        self.choice = PriorChoice(options.priors, hazards)
        self.families = [own for own in baseline_families(hazards) if hazards[own[0]].is_modelled]
        self.rows = [rows_at_risk(hazard, observed) for hazard in hazards]
        self.events = [event_totals(*pair) for pair in zip(hazards, self.rows, strict=True)]
        self.notes: list[str] = []
        self._taken: set[tuple[str, str]] = set()

    def of(self, users: Sequence[int]) -> list[Hazard]:
        return [self.hazards[k] for k in users]

    def tally(self, term: Term, family: Sequence[int]) -> tuple[Floats, Floats]:
        rows = [self.rows[k] for k in family]
        return level_table(term, self.hazards[family[0]].cuts, rows, self.observed)

    def key(self, name: str, kind: str) -> str:
        key = stem = re.sub(r"[/\x00-\x1f]|:$|::", "_", name)
        for number in range(2, 10**6):
            if (kind, key) not in self._taken:
                break
            key = f"{stem}_{number}"
        self._taken.add((kind, key))
        return key

    def scale(self, name: str, part: str, users: Sequence[int]) -> dict[str, Any]:
        return {"scale": name} | self.choice.scale(part, self.of(users))

    def code(self, column: str, users: Sequence[int]) -> Coded | None:
        return self.choice.coded("groups", self.of(users), column)

    def baseline_form(self, k: int) -> str:
        names = [hazard.name for hazard in self.hazards]
        form: str = self.options.each("baseline", names)[names[k]]
        return form

    def has_flat_level(self, family: Sequence[int]) -> bool:
        if isinstance(self.baseline_form(family[0]), Code):
            return False
        return math.isinf(self.choice.level(self.of(family), 1, 1)[1])

    def unit(self, uses: Sequence[Use]) -> float:
        return float(1 / np.mean([self.hazards[k].spread[j] for k, j in uses]))


def level_fields(mean: float, sd: float, unit: float = 1.0) -> dict[str, Any]:
    return {"mean": np.array([mean]), "sd": np.array([sd]), "unit": np.array([unit])}
