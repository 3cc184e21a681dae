"""Warn where a prediction for a stratum lies outside that stratum's own follow-up."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesms.errors import ExtrapolationWarning, counted, warn
from bayesms.numerics.arrays import Floats
from bayesms.predict.keywords import is_before
from bayesms.predict.population import Population
from bayesms.predict.profiles import during
from bayesms.predict.trajectory import Trajectory, instances
from bayesms.process.terms import Strata
from bayesms.specify.specification import Specification

# Of the study's transitions in the time asked for. Strata never begin and end just together.
_NOTABLE_SHARE = 0.05


def warn_beyond_strata(
    spec: Specification,
    table: pd.DataFrame,
    by: Mapping[str, Mapping[Any, Any]],
    span: tuple[float, float],
    averaged: bool,
) -> None:
    """For the rows of a table, with some columns set `by` lists of values."""
    population, (start, last) = Population(spec), span
    kinds = {h.strata.columns: h.strata for h in spec.hazards if h.strata}
    for strata in (own for own in kinds.values() if len(own.levels) > 1):
        first, end, early, late = _follow_up(strata, population, start, last)
        for shares in _shares(strata, table, by, last):
            pooled = averaged and np.count_nonzero(shares) > 1
            ended = np.array([is_before(own, last) for own in end]) & (shares > 0)
            if not is_before(population.data.end, last) and (
                shares @ late > _NOTABLE_SHARE if pooled else ended.any()
            ):
                worst = int(np.where(ended, end, np.inf).argmin())
                others = f", and in {counted(int(ended.sum()) - 1, 'other')} before {last:g}"
                warn(
                    f"Follow-up ends at {end[worst]:g} in the stratum {strata.names[worst]}"
                    f"{others * bool(ended.sum() > 1)}. From there to the time {last:g}, its "
                    "hazards borrow their shape from the other strata.",
                    ExtrapolationWarning,
                )
                break
            if (shares @ early if pooled else early[shares > 0].max()) > _NOTABLE_SHARE:
                worst = int((early * (shares > 0)).argmax())
                warn(
                    f"Follow-up begins at {first[worst]:g} in the stratum {strata.names[worst]}. "
                    f"From the start, {start:g}, until then its hazards borrow their shape from "
                    "the other strata. Choose a later start=.",
                    ExtrapolationWarning,
                )
                break


def _follow_up(strata: Strata, population: Population, start: float, last: float) -> Floats:
    """Each stratum's first and last time, and the shares of the transitions before and after."""
    stays, frame = population.stays, population.frame[list(strata.columns)]
    known = frame.notna().all(axis=1).to_numpy()
    stratum, count = strata.numbers(frame[known]), len(strata.levels)
    first, end = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(first, stratum, stays.entry[known])
    np.maximum.at(end, stratum, stays.exit[known])
    moves = np.sort(stays.exit[known & (stays.target >= 0)])
    moves = moves[(start < moves) & (moves <= last)]
    before, until = moves.searchsorted(first), moves.searchsorted(end, side="right")
    return np.array([first, end, *np.divide([before, len(moves) - until], max(len(moves), 1))])


def _shares(
    strata: Strata, table: pd.DataFrame, by: Mapping[str, Mapping[Any, Any]], time: float
) -> list[Floats]:
    """Of the rows in each stratum at this time, for each setting of the strata's columns."""
    named, shares = [name for name in strata.columns if name in by], []
    for values in itertools.product(*(by[name].values() for name in named)):
        frame = table.filter(strata.columns).assign(**dict(zip(named, values, strict=True)))
        stratum = strata.numbers(during(frame, instances(frame, Trajectory, frame), time))
        shares.append(np.bincount(stratum, minlength=len(strata.levels)) / len(stratum))
    return shares
