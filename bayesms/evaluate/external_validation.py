"""How well a fit predicts the states of other subjects, allowing for censoring."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesms.checks.replication.censoring_times import reverse_kaplan_meier
from bayesms.checks.statistics.follow_up import reachable
from bayesms.checks.statistics.pointwise_likelihood import subject_effects
from bayesms.classical.arguments import on_record
from bayesms.data import EventHistory
from bayesms.data.argument_checks import checked_amount, checked_times
from bayesms.data.formulas.levels import find_levels
from bayesms.data.stay_arrays import follows, is_first, is_last
from bayesms.data.weights import apply_weights, kind_and_column
from bayesms.errors import ArgumentError, counted, listing, warn
from bayesms.numerics.arrays import Flags, Floats, Ints
from bayesms.numerics.paths import Starts, draw_paths
from bayesms.numerics.risk_sets import Stays, running_product
from bayesms.predict.engines.projection import follow
from bayesms.predict.population import Cohort
from bayesms.predict.profiles import UNKNOWN_GROUP, Profiles, random_effects
from bayesms.predict.quantities.question import warn_beyond_data
from bayesms.predict.rates import Rates
from bayesms.progress import shown_if_slow
from bayesms.specify.specification import Specification

_MOST_BINS = 10
_PER_BIN = 50
_VALUES_PER_BLOCK = 5_000_000
_PATHS = 1000


@dataclass(frozen=True, eq=False)
class _Outcomes:
    """Of the subjects under observation at the start, until their follow-up first breaks off."""

    rows: Ints  # the stay of each at the start
    end: Floats
    absorbed: Flags
    state: Ints  # (time, subject); -1 where unknown
    design: Floats  # their design weights, with a mean of 1

    def weights(self, times: Floats, subjects: Flags) -> Floats:
        """(time, subject): one over the chance of being followed for long enough, or 0."""
        end, absorbed = self.end[subjects], self.absorbed[subjects]
        entry, design = np.full(len(end), -np.inf), self.design[subjects]
        censored_at, share = reverse_kaplan_meier(entry, end, ~absorbed, design)
        needed = np.searchsorted(censored_at, np.minimum(end, times[:, None]))
        return (self.state[:, subjects] >= 0) / running_product(1 - share)[needed]


@shown_if_slow("Validating")
def validate(rates: Rates, data: Any, times: Any, start: float | None) -> dict[str, pd.DataFrame]:
    spec = _with_other_data(rates.spec, data)
    data = spec.data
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
            parts = predicted[t, b], outcomes.state[t] == b, weights[t], outcomes.design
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
    weights = spec.options.weights
    if weights is not None and kind_and_column(weights)[1] in data.covariates:
        other = spec.with_data(apply_weights(data, weights).data)
    else:
        other = replace(spec, likelihood=replace(spec.likelihood, weighting=None)).with_data(data)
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
    design = spec.observed.weights[stays.subject[rows]]
    return _Outcomes(rows, end, absorbed, state, design / design.mean())


def _brier(
    predicted: Floats, seen: Flags, weight: Floats, design: Floats, source: Ints
) -> dict[str, float]:
    weight = weight * design
    losses = weight * (seen - predicted) ** 2
    shares = np.bincount(source, weight * seen) / np.maximum(np.bincount(source, weight), 1e-300)
    null = np.mean(weight * (seen - shares[source]) ** 2)
    return {
        "brier": losses.mean(),
        "se": (losses - design * losses.mean()).std() / np.sqrt(len(losses)),
        "null": null,
        "skill": 1 - losses.mean() / null if null > 0 else np.nan,
        "predicted": np.average(predicted, weights=design),
        "observed": np.average(seen, weights=weight),
        "subjects": len(seen),
    }


def _calibration(predicted: Floats, seen: Flags, weight: Floats, design: Floats) -> pd.DataFrame:
    """The share in the state, among subjects with a similar prediction."""
    weight = weight * design
    count = int(np.clip(len(seen) // _PER_BIN, 1, _MOST_BINS))
    limits = np.quantile(predicted, np.arange(1, count) / count, method="inverted_cdf")
    group = np.unique(np.searchsorted(limits, predicted), return_inverse=True)[1]
    size, total = np.bincount(group), np.bincount(group, weight)
    total[total == 0] = np.nan
    observed = np.bincount(group, weight * seen) / total
    squares = np.bincount(group, (weight * (seen - observed[group])) ** 2)
    mean = np.bincount(group, design * predicted) / np.bincount(group, design)
    columns = {"predicted": mean, "observed": observed}
    return pd.DataFrame(columns | {"se": np.sqrt(squares) / total, "subjects": size})


def forecast(rates: Rates, other: Specification, rows: Ints, start: float, times: Floats) -> Floats:
    """Posterior mean probabilities as (time, state, subject), from these stays of `other`."""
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
