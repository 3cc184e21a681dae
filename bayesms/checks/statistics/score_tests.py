"""Score tests of whether a hazard depends on something that the fit leaves out.

Time is cut into thin slices, each with a free rate, so that a poor baseline cannot fail a test
about something else. With whole-day times the slices are whole days, which allows for ties.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from bayesms.inference.posterior import Posterior
from bayesms.likelihood.excess import Deaths, thinned
from bayesms.likelihood.observed import Rows
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.risk_sets import PieceSets, sum_by
from bayesms.process.hazard import Hazard
from bayesms.specify.cuts import EventTimes

FEWEST_EVENTS = 20
TESTED_SUBJECTS = 50_000
_MOST_BINS = 6
_EVENTS_PER_BIN = 8
_MOST_SLICES = 100
_DRAWS = 200
_MOST_ABSORBED = 0.8  # a larger share of a score's variance cannot be told from the draws


@dataclass(frozen=True, eq=False)
class Scores:
    """For some columns, the sums over the events of the value less its mean in the slice."""

    values: Floats  # (draw, column)
    information: Floats  # the variance that the model expects
    empirical: Floats  # the variance that the events show
    by_stay: Floats | None = None  # with design weights, each stay's share of the mean values

    @classmethod
    def side_by_side(cls, periods: Sequence["Scores"]) -> "Scores":
        shares = [period.by_stay for period in periods if period.by_stay is not None]
        return cls(
            np.hstack([period.values for period in periods]),
            linalg.block_diag(*(period.information for period in periods)),
            linalg.block_diag(*(period.empirical for period in periods)),
            np.hstack(shares) if shares else None,
        )

    def test(self, tested: np.ndarray, fitted: np.ndarray) -> tuple[float, int, float]:
        """The statistic, df and p for contrasts (column, df), beyond contrasts the model has."""
        information = self.information
        inverse = linalg.pinvh(fitted.T @ information @ fitted, rtol=1e-9)
        contrasts = tested - fitted @ inverse @ fitted.T @ information @ tested
        size, axes = np.linalg.eigh(contrasts.T @ information @ contrasts)
        contrasts = (
            contrasts @ axes[:, size > 1e-6 * max(np.trace(tested.T @ information @ tested), 1)]
        )
        if contrasts.shape[1] == 0:
            return np.nan, 0, np.nan
        # This blend matches the likelihood ratio to second order, so a rare level keeps the level.
        variance = contrasts.T @ (2 * information + self.empirical) @ contrasts / 3
        if self.by_stay is not None:
            # The robust variance, but no less than the model's: heavy events may be absent.
            shares = self.by_stay @ contrasts
            excess, axes = np.linalg.eigh(shares.T @ shares - variance)
            variance = variance + axes * np.maximum(excess, 0) @ axes.T
        standard = np.linalg.solve(np.linalg.cholesky(variance), (self.values @ contrasts).T).T
        # The mean score over the posterior varies less, by its variance between draws.
        mean, draws = standard.mean(axis=0), len(standard)
        absorbed, axes = np.linalg.eigh((standard - mean).T @ (standard - mean) / draws)
        left = 1 - np.minimum(absorbed, _MOST_ABSORBED) + absorbed / draws
        statistic = float(np.sum((mean @ axes) ** 2 / left))
        return statistic, len(mean), float(special.chdtrc(len(mean), statistic))


@dataclass(frozen=True, eq=False)
class Exposed:
    """Rows at risk, each within one piece of the effects, with the draws of their hazard."""

    hazard: Hazard
    rows: Rows
    slots: Floats  # (draw, slot)
    weighted_stays: int = 0  # the number of stays in a study with design weights

    @cached_property
    def _periods(self) -> list[tuple[Ints, Rows]]:
        return list(self.rows.by_period(self.hazard.effect_cuts))

    def risk(self, draw: int) -> Floats:
        """Each row's hazard over the baseline, times its weight."""
        risk, slots = np.empty(len(self.rows.stay)), self.hazard.coefficient_slots
        for coefficients, (inside, rows) in zip(slots, self._periods, strict=True):
            risk[inside] = np.exp(rows.linear_predictor(self.slots[draw], coefficients))
        return risk * self.rows.weight


def exposed(posterior: Posterior, transitions: Sequence[int]) -> list[Exposed]:
    """At the posterior mean, or in draws where latent effects have followed the data in part."""
    spec, parts = posterior.spec, []
    stays = len(spec.observed.stays) if spec.likelihood.weighting else 0
    hazards = [spec.hazards[k] for k in transitions]
    latent = any(hazard.level_slots or hazard.clock == "both" for hazard in hazards)
    for k in transitions:
        slots, rows = posterior.transition_slots(k), excess_rows(posterior, k)
        count = min(_DRAWS, len(slots))
        slots = slots[np.arange(count) * len(slots) // count] if latent else slots.mean(0)[None]
        parts.append(Exposed(spec.hazards[k], rows, slots, stays))
    return parts


def excess_rows(posterior: Posterior, k: int) -> Rows:
    """A transition's rows, with the deaths that the fit puts down to a background censored."""
    spec, hazard = posterior.spec, posterior.spec.hazards[k]
    if not hazard.background:
        return spec.rows(k)
    slots = np.median(posterior.transition_slots(k), axis=0)
    rate = Deaths.of(hazard, spec.model.mortality, spec.observed).rate
    return thinned(hazard, spec.rows(k), slots, rate * np.exp(slots[hazard.ratio_slots].sum()))


def slice_scores(parts: Sequence[Exposed], columns: Floats, slices: Floats) -> Scores:
    """The scores of `columns`, whose rows are those of the parts end to end."""
    entry, leave, event, weight, stay = (
        np.concatenate([getattr(part.rows, name) for part in parts])
        for name in ("entry", "exit", "event", "weight", "stay")
    )
    sets = PieceSets(entry, leave, event, slices)
    events = np.bincount(sets.event_steps, weight[sets.event_rows], len(slices) + 1)

    def expected_events(risk: Floats) -> tuple[Floats, Floats]:
        exposure = np.where(events > 0, sets.total(risk), 1.0)
        return risk * sets.while_at_risk(events / exposure), exposure

    values, mean_risk = [], np.zeros(len(entry))
    for draw in range(len(parts[0].slots)):
        risk = np.concatenate([part.risk(draw) for part in parts])
        values.append((weight * event - expected_events(risk)[0]) @ columns)
        mean_risk += risk / risk.mean() if len(risk) else 0.0
    expected, exposure = expected_events(mean_risk)
    means = sets.total(mean_risk[:, None] * columns) / exposure[:, None]
    information = (columns.T * expected) @ columns - (means.T * events) @ means
    residuals = columns[sets.event_rows] - means[sets.event_steps]
    residuals = residuals * weight[sets.event_rows, None]
    scores = Scores(np.array(values), information, residuals.T @ residuals)
    if not parts[0].weighted_stays:
        return scores
    shares = mean_risk[:, None] * sets.while_at_risk(means * (events / exposure)[:, None])
    shares -= expected[:, None] * columns
    shares[sets.event_rows] += residuals
    return replace(scores, by_stay=sum_by(stay, shares, parts[0].weighted_stays))


def event_times(rows: Rows, resolution: float | None) -> EventTimes:
    """The events on the rows' own clock, whose days end at 0.5, 1.5 if stays begin at midday."""
    times, shift = rows.exit[rows.event], 0.0
    if resolution is not None:
        on_whole_days = np.abs(times / resolution - np.round(times / resolution)) < 1e-3
        shift = resolution / 2 * (on_whole_days.mean() > 0.5)
    return EventTimes(times, rows.entry.min(), rows.exit.max(), resolution, shift)


def slice_cuts(events: EventTimes) -> Floats:
    return events.quantile_cuts(min(_MOST_SLICES, len(events.times) // 2))


def bin_count(events: int) -> int:
    return min(_MOST_BINS, events // _EVENTS_PER_BIN)


def shapes(events: Ints) -> Floats:
    """A trend and a bend over bins with these event counts, as (bin, shape)."""
    rank = (np.cumsum(events) - events / 2) / events.sum() - 0.5
    return np.column_stack([rank, rank**2])


def bin_medians(times: Floats, bins: Ints, count: int) -> Floats:
    return np.array([np.median(times[bins == b]) if b in bins else np.nan for b in range(count)])
