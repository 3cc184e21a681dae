"""Score tests of whether a hazard also follows another clock, and how much that would change."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesms.checks.result import Label, curve_panel
from bayesms.checks.statistics import score_tests
from bayesms.checks.statistics.follow_up import (
    at_mean,
    reachable,
    typical_times,
    well_observed_from,
)
from bayesms.checks.statistics.marginal_hazards import Averaged, affordable_draws, mean_hazard
from bayesms.checks.statistics.score_tests import FEWEST_EVENTS, Exposed
from bayesms.inference.posterior import Posterior
from bayesms.likelihood.observed import Rows
from bayesms.numerics.arrays import Floats, Ints
from bayesms.predict.rates import Rates
from bayesms.specify.cuts import EventTimes
from bayesms.specify.specification import Specification

_NEWTON_STEPS = 8
_FEWEST_SUBJECTS = 30
_START_SHARES = (0.3, 0.6)
_TIME_SHARES = (0.25, 0.5, 0.75, 0.9)
_DRAWS = 100


@dataclass(frozen=True, eq=False)
class Dependence:
    """One transition's events against those expected, in bins of another clock."""

    transition: int
    clock: str
    test: tuple[float, int, float]
    curve: pd.DataFrame  # by bin
    rows: Rows
    bins: Ints

    @property
    def log_factors(self) -> Floats:
        """By bin, and shrunk as by James and Stein, as chance inflates what a test has found."""
        curve = self.curve
        signal = np.sum((1.96 * curve["observed"] / curve["upper"].clip(lower=1e-9)) ** 2)
        logs = curve["observed"] * max(1 - (len(curve) - 1) / signal, 0.0)
        return logs.reindex(range(self.bins.max() + 1), fill_value=0.0).to_numpy()


def dependences(posterior: Posterior, k: int, granted: str = "") -> Iterator[Dependence]:
    """A test for each clock that transition k could also follow.

    With `granted`, they test what would be left under "reset", "both" or "entry_time".
    """
    spec, [whole] = posterior.spec, score_tests.exposed(posterior, [k])
    hazard, rows, slots, began = whole.hazard, whole.rows, whole.slots, spec.observed.stays.began
    rows = rows.take(np.flatnonzero(~np.isnan(began[rows.stay]))).split(hazard.effect_cuts)[0]
    if rows.event.sum() < FEWEST_EVENTS or np.ptp(began[rows.stay]) == 0:
        return
    if granted == "reset":
        hazard, origin = replace(hazard, clock="reset"), began[rows.stay]
        rows = replace(rows, entry=rows.entry - origin, exit=rows.exit - origin)
    slices = score_tests.slice_cuts(score_tests.event_times(rows, spec.likelihood.resolution))
    other = "study_time" if hazard.clock == "reset" else "duration"
    extra = np.empty((len(rows.stay), 0))
    # Like the first baseline, a second one with enough pieces is left free.
    enough = score_tests.bin_count(int(rows.event.sum()))
    if granted == "both" or len(hazard.duration_cuts) >= enough:
        rows, bins, _ = _binned(spec, rows, other)
        extra = np.eye(int(bins.max()) + 1)[bins]
    if granted == "entry_time":
        extra = np.column_stack([extra, began[rows.stay] / np.ptp(began[rows.stay])])
    if granted and extra.size:
        rows = _with_fitted(Exposed(hazard, rows, slots.mean(axis=0)[None]), extra, slices)
    # The granted columns ride along with the terms while the rows are cut.
    wide = replace(rows, matrix=np.hstack([rows.matrix / hazard.spread, extra]))
    for clock in (other, "entry_time"):
        (split, bins, times), fitted = _binned(spec, rows, clock), _binned(spec, wide, clock)[0]
        count = int(bins.max()) + 1
        columns = np.hstack([np.eye(count)[bins], fitted.matrix])
        own = score_tests.slice_scores([replace(whole, hazard=hazard, rows=split)], columns, slices)
        events, unit = np.bincount(bins[split.event], minlength=count), np.eye(columns.shape[1])
        test = own.test(unit[:, :count] @ score_tests.shapes(events), unit[:, count:])
        if test[1]:
            medians = score_tests.bin_medians(times, bins[split.event], count)
            counted = np.bincount(bins, split.weight * split.event, count)
            curve = _curve((clock, hazard.name, ""), own, counted, medians)
            yield Dependence(k, clock, test, curve, split, bins)


def _with_fitted(exposed: Exposed, columns: Floats, slices: Floats) -> Rows:
    """The rows with the effects of more columns in their offset, by Newton's method."""
    rows, columns = exposed.rows, columns - columns.mean(axis=0)
    for _ in range(_NEWTON_STEPS):
        own = score_tests.slice_scores([replace(exposed, rows=rows)], columns, slices)
        step = columns @ (np.linalg.pinv(own.information, 1e-9, hermitian=True) @ own.values[0])
        rows = replace(rows, offset=rows.offset + step / max(np.abs(step).max() / 3, 1))
    return rows


def _binned(spec: Specification, rows: Rows, clock: str) -> tuple[Rows, Ints, Floats]:
    """The rows cut into bins of another clock, the bin of each, and the events' times on it."""
    began = spec.observed.stays.began[rows.stay]
    count = score_tests.bin_count(int(rows.event.sum()))
    if clock == "entry_time":
        limits = np.unique(np.quantile(began[rows.event], np.arange(1, count) / count))
        return rows, np.searchsorted(limits, began), began[rows.event]
    origin, step, shift = -began, spec.likelihood.resolution, spec.likelihood.grid_shift
    if clock == "duration":
        # Counting from the end of the first day makes every bin a number of whole days.
        origin = began if step is None else np.ceil((began + shift) / step - 1e-3) * step - shift
        shift = 0.0
    entry, leave = rows.entry - origin, rows.exit - origin
    times = leave[rows.event]
    cuts = EventTimes(times, entry.min(), leave.max(), step, shift).quantile_cuts(count)
    return *rows.split(cuts, origin), times


def _curve(
    label: Label, own: score_tests.Scores, events: np.ndarray, times: Floats
) -> pd.DataFrame:
    expected = events - own.values.mean(axis=0)[: len(events)] + 0.5
    margin = 1.96 * np.sqrt(np.maximum(np.diag(own.information)[: len(events)], 0)) / expected
    return curve_panel(label, times, np.log((events + 0.5) / expected), 0.0, -margin, margin)


def probability_moves(posterior: Posterior, found: Sequence[Dependence]) -> pd.DataFrame:
    """The `fitted` P(start, time), its `sd` and its `move`, by source, target, start and time.

    Those who are in a state at the start have another past than the others at risk later on. So a
    dependence changes their hazard, while that of all at risk stays as fitted.
    """
    spec, data, stays = posterior.spec, posterior.spec.data, posterior.spec.observed.stays
    origin = well_observed_from(spec)
    rates = Rates.of(posterior, min(_DRAWS, affordable_draws(spec)))
    starts = np.union1d(origin, typical_times(spec, origin, _START_SHARES))
    spread = typical_times(spec, origin, np.linspace(0, 1, 41))
    fitted, rows = Averaged.of(rates, np.union1d(starts, spread)), []
    limits, centre = fitted.limits, at_mean(rates)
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
