"""Give each random slope its column of the formula, and say where it cannot be told apart."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesms.errors import ModelError
from bayesms.likelihood.observed import Rows
from bayesms.process.hazard import Hazard
from bayesms.process.options import ModelOptions
from bayesms.process.terms import RandomIntercept, RandomSlope


def with_slopes(hazards: Sequence[Hazard], options: ModelOptions) -> list[Hazard]:
    """Replace the slopes as they were typed with one for each column and transition named."""
    sets, result = options.random_slope_sets(hazards), []
    for k, hazard in enumerate(hazards):
        others = [term for term in hazard.addends if not isinstance(term, RandomSlope)]
        slopes = [
            RandomSlope(column, hazard.groups[column], hazard.terms[j])
            for column, uses in sets
            for owner, j in uses
            if owner == k
        ]
        if len(set(slopes)) < len(slopes):
            raise ModelError(f"random_slopes= gives {hazard.name} the same slope twice. Keep one.")
        result.append(replace(hazard, addends=(*others, *slopes)))
    return result


def check_slopes(hazard: Hazard, rows: Rows) -> Iterator[str]:
    """Refuse a slope that no group shows, and yield caveats."""
    levelled = {term.column for term in hazard.addends if isinstance(term, RandomIntercept)}
    levelled |= {*hazard.design.levels, *(hazard.strata.columns if hazard.strata else ())}
    for (slope, _), slots, values in zip(
        hazard.slopes, rows.slope_slot.T, rows.slope_value.T, strict=True
    ):
        if len(values) and not np.any(pd.Series(values).groupby(slots).nunique() > 1):
            raise ModelError(
                f'"{slope.term}" does not vary within any level of "{slope.column}" among those at '
                f"risk of {hazard.name}, so no level has a slope of its own. Use random_effects= "
                "alone there."
            )
        if slope.column not in levelled:
            yield (
                f'The effect of "{slope.term}" on {hazard.name} differs by "{slope.column}", but '
                "the baseline does not, so a difference in level would pass for one in effect. "
                f'Add "{slope.column}" to random_effects= or strata=.'
            )
