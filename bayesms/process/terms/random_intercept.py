"""An effect of each centre or subject."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from bayesms.data.formulas.design import level_codes, level_label
from bayesms.errors import ModelError, counted
from bayesms.numerics.arrays import Floats, Ints
from bayesms.process.options import ModelOptions
from bayesms.process.priors import CodedBlock, PriorBlock, RandomEffectBlock
from bayesms.process.terms.setting import Setting, in_order, layout
from bayesms.process.terms.term import Term

if TYPE_CHECKING:
    from bayesms.process.hazard import Hazard

# Centring random effects costs their number squared at every step, and helps only large groups.
_MOST_CENTRED_GROUPS = 400
_CENTRING_COST_PER_EVENT = 25


@dataclass(frozen=True)
class Grouping(Term):
    """A slot for each level of a column. A prediction may be for a new level, or for any."""

    column: str
    levels: tuple[str, ...]

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.column,)

    @property
    def level_labels(self) -> tuple[str, ...]:
        return self.levels

    def level_numbers(self, frame: pd.DataFrame) -> Ints:
        return level_codes(self.column, frame[self.column], self.levels)

    def multiplier(self, hazard: "Hazard", matrix: Floats) -> Floats | float:
        """Of a level's effect, given the centred columns as (..., term, row)."""
        return 1.0

    def reach(self, hazard: "Hazard") -> float:
        """How large that is, for all but the most extreme subjects."""
        return 1.0

    def uses(self, setting: Setting, users: Sequence[int]) -> Ints:
        return np.vstack([in_order([k], setting.hazards[k].group_slots(self.title)) for k in users])


class RandomIntercept(Grouping):
    form = "random_intercept"
    default_scales: ClassVar[Mapping[str, float]] = {"group_sd": 1.0}

    @classmethod
    def of(cls, options: ModelOptions, data: EventHistory, k: int) -> Iterator[Self]:
        for column, users in options.random_effect_sets(data.transitions):
            if k in users:
                yield cls(column, group_levels(data, column))

    @classmethod
    def blocks(cls, setting: Setting) -> Iterator[PriorBlock]:
        for column, users in setting.options.random_effect_sets([h.name for h in setting.hazards]):
            yield cls(column, setting.hazards[users[0]].groups[column])._block(setting, users)

    def _block(self, setting: Setting, users: list[int]) -> PriorBlock:
        hazards, column, uses = setting.hazards, self.column, self.uses(setting, users)
        names = [hazards[k].name for k in users]
        key = setting.key(f"{column}_{'+'.join(names)}", "random")
        fields = layout(f"random_{key}", f"group_{key}", self.levels, "groups", uses)
        if prior := setting.code(column, users):
            return CodedBlock(code=prior.code, sd=np.empty(0), **fields).tried(f'"{column}"')
        events = sum(setting.events[k][hazards[k].group_slots(column)] for k in users)
        tied = {name for h in hazards if h.reference for name in (h.name, h.reference)}
        affordable = min(_MOST_CENTRED_GROUPS, np.sqrt(_CENTRING_COST_PER_EVENT * np.sum(events)))
        # Centring one of two proportional baselines would change the ratio between them.
        centred = len(self.levels) <= affordable and not tied & set(names)
        return RandomEffectBlock(
            **fields,
            **setting.scale(f"group_sd_{key}", "group_sd", users),
            sd=np.empty(0),
            weights=np.add(events, 0.5) if centred else np.empty(0),
        )


def group_levels(data: EventHistory, column: str) -> tuple[str, ...]:
    values = data.stays.get(column, pd.Series([]))  # an unknown one is refused later
    if missing := int(values.isna().sum()):
        raise ModelError(
            f'The random effect\'s column "{column}" is missing in '
            f"{counted(missing, 'stay')}. Fill it in, or drop those subjects."
        )
    return tuple(dict.fromkeys(map(level_label, pd.factorize(values, sort=True)[1])))
