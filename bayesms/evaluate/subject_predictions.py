"""The posterior mean of each state's probability, for each subject of another study."""

import numpy as np
import pandas as pd

from bayesms.checks.statistics.pointwise_likelihood import subject_effects
from bayesms.data.formulas.levels import find_levels
from bayesms.errors import ArgumentError, counted
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.paths import Starts, draw_paths
from bayesms.predict.engines.projection import follow
from bayesms.predict.population import Cohort
from bayesms.predict.profiles import UNKNOWN_GROUP, Profiles, random_effects
from bayesms.predict.rates import Rates
from bayesms.specify.specification import Specification

_VALUES_PER_BLOCK = 5_000_000
_PATHS = 1000


def forecast(rates: Rates, other: Specification, rows: Ints, start: float, times: Floats) -> Floats:
    """(time, state, subject), from these stays of `other`."""
    stays, states = other.observed.recorded, len(other.data.states)
    frame, result = other.observed.frame.iloc[rows], np.empty((len(times), states, len(rows)))
    keys = pd.DataFrame(_unseen_groups(rates.spec, frame) | {0: stays.source[rows]})
    size = max(_VALUES_PER_BLOCK // (len(rates) * len(times) * states), 1)
    for alike in keys.groupby(list(keys)).indices.values():
        *unseen, state = keys.iloc[alike[0]]
        own = frame.drop(columns=[c for c, drop in zip(keys, unseen, strict=False) if drop])
        if not other.model.is_markov:
            began = other.observed.stays.began[rows[alike]]
            result[..., alike] = _simulated(rates, own.iloc[alike], state, began, start, times)
            continue
        for block in np.split(alike, np.arange(size, len(alike), size)):
            projection = follow(rates, Cohort(own.iloc[block]), state, start, times)
            result[..., block] = projection.features.mean(axis=0)
    return result


def _unseen_groups(spec: Specification, frame: pd.DataFrame) -> dict[str | int, np.ndarray]:
    """Whose random effects are to be averaged over. An id that recurs is still another subject."""
    personal = {column for _, column, _ in subject_effects(spec)}
    return {
        column: (find_levels(frame[column], variable.labels) < 0) | (column in personal)
        for variable, column in random_effects(spec)
    }


def _simulated(
    rates: Rates, frame: pd.DataFrame, state: int, began: Floats, start: float, times: Floats
) -> Floats:
    """By paths from each subject's own time in the state, spread over the draws."""
    spec, n, rng = rates.spec, len(frame), np.random.default_rng(0)
    profiles, unknown = Profiles.of(spec, frame), np.isnan(began)
    if (profiles.groups == UNKNOWN_GROUP).any() and start > spec.data.start:
        raise ArgumentError(
            "New groups of random_effects= cannot be validated from a later start= in a model "
            "with clock= or entry_time=. Start at the earliest entry."
        )
    if unknown.any() and not rates.is_markov_from(state):
        raise ArgumentError(
            f"For {counted(int(unknown.sum()), 'subject')} it is unknown when they entered their "
            "state, which this model needs. Give it with began= when reading the data."
        )
    began = np.where(unknown, start, np.minimum(began, start))
    ends = np.full(n, start), began, np.full(n, times[-1] * (1 + 1e-12))
    starts = Starts(np.arange(n), np.full(n, state), *ends)
    total = np.zeros((len(times), len(spec.data.states), n))
    for draw in (path % len(rates) for path in range(_PATHS)):
        paths = draw_paths(rates.path_hazards(draw, profiles.with_drawn_effects(rng)), starts, rng)
        for t, time in enumerate(times):
            moved = (paths.target >= 0) & (paths.exit <= time)
            np.add.at(total[t], (paths.target[moved], paths.path[moved]), 1)
            np.add.at(total[t], (paths.source[moved], paths.path[moved]), -1)
    total[:, state] += _PATHS
    return total / _PATHS
