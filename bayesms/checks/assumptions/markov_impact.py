"""How far transition probabilities would move if the hazards followed the past as the tests found.

Those who are in a state at s have another past than the others at risk later on. So a dependence
changes their hazard, while that of all at risk stays as fitted.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesms.checks.assumptions.clock_dependence import Dependence
from bayesms.checks.statistics.follow_up import (
    at_mean,
    reachable,
    typical_times,
    well_observed_from,
)
from bayesms.checks.statistics.marginal_hazards import (
    Averaged,
    affordable_draws,
    constant_between,
    mean_hazard,
)
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats, Ints
from bayesms.predict.rates import Rates

_FEWEST_SUBJECTS = 30
_START_SHARES = (0.3, 0.6)
_TIME_SHARES = (0.25, 0.5, 0.75, 0.9)
_DRAWS = 100


def probability_moves(posterior: Posterior, found: Sequence[Dependence]) -> pd.DataFrame:
    """The `fitted` P(start, time), its `sd` and its `move`, by source, target, start and time."""
    spec, data, stays = posterior.spec, posterior.spec.data, posterior.spec.observed.stays
    origin = well_observed_from(spec)
    rates = Rates.of(posterior, min(_DRAWS, affordable_draws(spec)))
    starts = np.union1d(origin, typical_times(spec, origin, _START_SHARES))
    spread = typical_times(spec, origin, np.linspace(0, 1, 41))
    limits, centre = constant_between(spec, np.union1d(starts, spread)), at_mean(rates)
    hazards = [mean_hazard(rates, k, spec.rows(k), limits)[0] for k in range(len(spec.hazards))]
    fitted, rows = Averaged(spec, limits, np.stack(hazards, axis=-1)), []
    overall = [_factor(centre, own, stays.subject, limits) for own in found]
    for start in starts[starts < data.end]:
        times = typical_times(spec, start, _TIME_SHARES)
        present = stays.covering(start)
        before = fitted.probabilities(start, times)
        for a in np.flatnonzero(stays.in_each_state(start) >= _FEWEST_SUBJECTS):
            subjects, changed = stays.subject[present & (stays.source == a)], fitted.rates.copy()
            for own, base in zip(found, overall, strict=True):
                factor = _factor(centre, own, subjects, limits) / base
                changed[..., own.transition] *= np.nan_to_num(factor, nan=1.0)
            after = replace(fitted, rates=changed).probabilities(start, times)
            for b in np.flatnonzero(reachable(data)[a]):
                old, new = before[:, :, a, b], after[:, :, a, b]
                labels = {"source": data.states[a], "target": data.states[b], "start": start}
                numbers = {"fitted": old.mean(0), "sd": old.std(0), "move": (new - old).mean(0)}
                rows.append(pd.DataFrame(labels | {"time": times} | numbers))
    return pd.concat(rows, ignore_index=True) if rows else pd.DataFrame()


def _factor(rates: Rates, found: Dependence, subjects: Ints, limits: Floats) -> Floats:
    """By which the dependence multiplies these subjects' mean hazard; NaN where none is at risk."""
    chosen = np.flatnonzero(np.isin(rates.spec.observed.stays.subject[found.rows.stay], subjects))
    rows = found.rows.take(chosen)
    moved = replace(rows, offset=rows.offset + found.log_factors[found.bins[chosen]])
    old, new = (mean_hazard(rates, found.transition, own, limits)[0][0] for own in (rows, moved))
    return new / np.where(old > 0, old, np.nan)
