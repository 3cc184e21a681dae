"""How much the effect of a term differs in each centre."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from bayesms.data import EventHistory
from bayesms.numerics.arrays import Floats
from bayesms.process.options import ModelOptions, Use
from bayesms.process.priors import PriorBlock, RandomSlopeBlock
from bayesms.process.terms.random_intercept import Grouping, group_levels
from bayesms.process.terms.setting import Setting, layout

if TYPE_CHECKING:
    from bayesms.process.hazard import Hazard


@dataclass(frozen=True)
class RandomSlope(Grouping):
    """Each level's slot is multiplied by the centred column of a term of the formula."""

    form = "random_slope"
    default_scales: ClassVar[Mapping[str, float]] = {"slope_sd": 0.5}

    term: str  # as it was typed, until the formula has been coded

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        for name, column in options.slope_names():
            yield cls(column, group_levels(data, column), name)

    @classmethod
    def blocks(cls, setting: Setting) -> Iterator[PriorBlock]:
        for column, uses in setting.options.random_slope_sets(setting.hazards):
            hazard, j = setting.hazards[uses[0][0]], uses[0][1]
            yield cls(column, hazard.groups[column], hazard.terms[j])._block(setting, uses)

    @property
    def title(self) -> str:
        return f"{self.term} | {self.column}"

    def multiplier(self, hazard: "Hazard", matrix: Floats) -> Floats:
        return matrix[..., hazard.terms.index(self.term), :]

    def reach(self, hazard: "Hazard") -> float:
        return float(3 * hazard.spread[hazard.terms.index(self.term)])

    def _block(self, setting: Setting, coefficients: list[Use]) -> PriorBlock:
        users = [k for k, _ in coefficients]
        where, uses = "+".join(setting.hazards[k].name for k in users), self.uses(setting, users)
        key = setting.key(f"{self.term}_{self.column}_{where}", "slope")
        scale = setting.scale(f"slope_sd_{key}", "slope_sd", users)
        if "scale_code" not in scale:  # a PyMC distribution is per unit as recorded
            scale["scale_sd"] *= setting.unit(coefficients)
        fields = layout(f"slope_{key}", f"slope_group_{key}", self.levels, "groups", uses)
        return RandomSlopeBlock(**fields, **scale, sd=np.empty(0), weights=np.empty(0))
