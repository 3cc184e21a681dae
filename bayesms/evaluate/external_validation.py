"""How well a fit predicts the states of other subjects, allowing for censoring."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks.replication.censoring_times import reverse_kaplan_meier
from bayesms.checks.statistics.follow_up import reachable
from bayesms.classical.arguments import on_record
from bayesms.data import EventHistory
from bayesms.data.stay_arrays import follows, is_first, is_last
from bayesms.errors import ArgumentError, counted, listing, warn
from bayesms.evaluate.subject_predictions import forecast
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.risk_sets import Stays, running_product
from bayesms.predict.keywords import checked_amount, checked_times
from bayesms.predict.quantities.question import warn_beyond_data
from bayesms.predict.rates import Rates
from bayesms.specify.specification import Specification

_MOST_BINS = 10
_PER_BIN = 50


@dataclass(frozen=True, eq=False)
class _Outcomes:
    """Of the subjects under observation at the start, until their follow-up first breaks off."""

    rows: Ints  # the stay of each at the start
    end: Floats
    absorbed: Flags
    state: Ints  # (time, subject); -1 where unknown

    def weights(self, times: Floats, subjects: Flags) -> Floats:
        """(time, subject): one over the chance of being followed for long enough, or 0."""
        end, absorbed = self.end[subjects], self.absorbed[subjects]
        censored_at, share = reverse_kaplan_meier(np.full(len(end), -np.inf), end, ~absorbed)
        needed = np.searchsorted(censored_at, np.minimum(end, times[:, None]))
        return (self.state[:, subjects] >= 0) / running_product(1 - share)[needed]


def validate(rates: Rates, data: Any, times: Any, start: float | None) -> dict[str, pd.DataFrame]:
    spec = _with_other_data(rates.spec, data)
    start = data.start if start is None else checked_amount(start, "start")
    stays = Stays.of(spec.observed.recorded, data.edges, len(data.states))
    asked = np.unique(checked_times(times))
    moments, start = on_record(stays, asked), float(on_record(stays, np.array([start]))[0])
    outcomes = _outcomes(spec, stays, start, moments)
    warn_beyond_data(rates, start, moments.max())
    predicted = forecast(rates, spec, outcomes.rows, start, moments)
    source, scores, bins = stays.source[outcomes.rows], {}, {}
    weights = np.empty(outcomes.state.shape)
    for a in np.unique(source):
        weights[:, source == a] = outcomes.weights(moments, source == a)
    for b in np.flatnonzero(reachable(data)[source].any(axis=0)):
        for t, time in enumerate(asked.tolist()):
            parts = predicted[t, b], outcomes.state[t] == b, weights[t]
            scores[data.states[b], time] = _brier(*parts, source)
            bins[data.states[b], time] = _calibration(*parts)
    brier = pd.DataFrame.from_dict(scores, orient="index").rename_axis(["state", "time"])
    return {"brier": brier, "calibration": pd.concat(bins, names=["state", "time", "bin"])}


def _with_other_data(spec: Specification, data: Any) -> Specification:
    if not isinstance(data, EventHistory):
        raise ArgumentError(f"validate takes an EventHistory, not a {type(data).__name__}.")
    if missing := [name for name in spec.model.columns if name not in ("id", *data.covariates)]:
        raise ArgumentError(f"These data lack {listing(missing)}, which the model needs.")
    if data.unit and spec.data.unit and data.unit != spec.data.unit:
        raise ArgumentError(
            f"These data are in {data.unit}, but the fit is in {spec.data.unit}. Convert them."
        )
    other = spec.with_data(data)
    if changing := spec.likelihood.changing_columns or other.likelihood.changing_columns:
        raise ArgumentError(
            f"{listing(changing)} changes over time, so a subject's states cannot be predicted "
            "from the start. Validate a model of the values at the start, or make it a state."
        )
    return other


def _outcomes(spec: Specification, stays: Stays, start: float, times: Floats) -> _Outcomes:
    rows = np.flatnonzero(stays.covering(start))
    if len(rows) == 0 or times.min() <= start:
        raise ArgumentError(
            f"Validation needs subjects under observation at the start, {start:g} (there are "
            f"{len(rows):,}), and times after it. Choose another start= or other times."
        )
    if late := int(np.sum(is_first(stays.subject) & (stays.entry > start))):
        warn(
            f"The validation leaves out {counted(late, 'subject')} who entered after the start, "
            f"{start:g}, and uses {len(rows):,}. A later start= would include more of them."
        )
    spell = np.cumsum(~follows(stays.subject, stays.entry, stays.exit)) - 1
    last = np.flatnonzero(is_last(spell))[spell[rows]]
    end, target = stays.exit[last], stays.target[last]
    absorbed = (target >= 0) & ~stays.transient()[target]
    final = np.where(target >= 0, target, stays.source[last])
    state = np.empty((len(times), len(rows)), dtype=np.int64)
    for t, time in enumerate(times):
        current, present = np.full(spell[-1] + 1, -1), stays.covering(time)
        current[spell[present]] = stays.source[present]
        known = (end == time) | (absorbed & (end < time))
        state[t] = np.where(known, final, current[spell[rows]])
    for a in np.unique(stays.source[rows]):
        own = stays.source[rows] == a
        latest = end[own].max()
        if times.max() > latest and not absorbed[own & (end == latest)].all():
            raise ArgumentError(
                f'Follow-up of those in state "{spec.data.states[a]}" at the start ends at '
                f"{latest:g}, so nothing shows their states at {times.max():g}. "
                "Ask for earlier times."
            )
    return _Outcomes(rows, end, absorbed, state)


def _brier(predicted: Floats, seen: Flags, weight: Floats, source: Ints) -> dict[str, float]:
    losses = weight * (seen - predicted) ** 2
    shares = np.bincount(source, weight * seen) / np.maximum(np.bincount(source, weight), 1e-300)
    null = np.mean(weight * (seen - shares[source]) ** 2)
    return {
        "brier": losses.mean(),
        "se": losses.std() / np.sqrt(len(losses)),
        "null": null,
        "skill": 1 - losses.mean() / null if null > 0 else np.nan,
        "predicted": predicted.mean(),
        "observed": np.average(seen, weights=weight),
        "subjects": len(seen),
    }


def _calibration(predicted: Floats, seen: Flags, weight: Floats) -> pd.DataFrame:
    """The share in the state, among subjects with a similar prediction."""
    count = int(np.clip(len(seen) // _PER_BIN, 1, _MOST_BINS))
    limits = np.quantile(predicted, np.arange(1, count) / count, method="inverted_cdf")
    group = np.unique(np.searchsorted(limits, predicted), return_inverse=True)[1]
    size, total = np.bincount(group), np.bincount(group, weight)
    total[total == 0] = np.nan
    observed = np.bincount(group, weight * seen) / total
    squares = np.bincount(group, (weight * (seen - observed[group])) ** 2)
    columns = {"predicted": np.bincount(group, predicted) / size, "observed": observed}
    return pd.DataFrame(columns | {"se": np.sqrt(squares) / total, "subjects": size})
