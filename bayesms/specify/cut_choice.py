"""Give each hazard its cuts, on each of its clocks: as stated, or as many as the data need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from bayesms.errors import ModelError
from bayesms.likelihood.crowding import INSTANT
from bayesms.likelihood.observed import Observed, Rows, on_duration_clock
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import exposure_in_pieces, piece_at
from bayesms.process.hazard import Hazard
from bayesms.process.options import ModelOptions
from bayesms.specify.cuts import (
    MOST_EVEN_PIECES,
    EventTimes,
    default_cuts,
    default_effect_pieces,
    default_pieces,
    stated_cuts,
)
from bayesms.specify.strata_periods import with_periods
from bayesms.specify.study_setting import baseline_families
from bayesms.specify.tails import with_last_piece

_FEWEST_UNSMOOTHED = 5  # events of an independent piece, which its prior would otherwise decide
_TOLERATED_CONFOUNDING = 0.25  # standard errors of a coefficient
_MOST_ROWS_TESTED = 100_000  # beyond these, the pieces grow with the events as fast as they must


@dataclass(frozen=True, eq=False)
class Study:
    """What the cuts depend on. If these data are a sample, the fit has `growth` times as many."""

    observed: Observed
    rows: Sequence[Rows]  # of each transition, not yet split
    resolution: float | None
    grid_shift: float
    growth: float


def with_cuts(
    hazards: Sequence[Hazard], study: Study, varying: set[int], options: ModelOptions
) -> list[Hazard]:
    names = [hazard.name for hazard in hazards]
    cuts, effect_cuts, baseline = (
        options.each(o, names) for o in ("cuts", "effect_cuts", "baseline")
    )
    if options.effect_cuts is not None and not varying:
        raise ModelError("effect_cuts= is for effects that change with time. Add time_varying=.")
    result = list(hazards)
    for family in baseline_families(hazards):
        leader, rows = hazards[family[0]], [study.rows[k] for k in family]
        if any(hazards[k].design.bends for k in family):
            # Among so many columns, some would seem to call for finer pieces by chance.
            free = (hazards[k].unpenalised for k in family)
            rows = [replace(r, matrix=r.matrix[:, j]) for r, j in zip(rows, free, strict=True)]
        _check_family([hazards[k] for k in family], cuts)
        stated, where, reset = (
            cuts[leader.name],
            f"cuts= for {leader.name}",
            leader.clock == "reset",
        )
        fewest = _FEWEST_UNSMOOTHED * (baseline[leader.name] == "independent")
        chosen = {"cuts": _baseline_cuts(stated, rows, study, reset, where, fewest)}
        chosen["cuts"] = with_last_piece(chosen["cuts"], options.each("tail", names)[leader.name])
        if leader.clock == "both":
            pieces = stated if isinstance(stated, Integral) else None
            durations = [on_duration_clock(own, study.observed) for own in rows]
            chosen["duration_cuts"] = _baseline_cuts(pieces, durations, study, True, where)
        for k in family:
            result[k] = replace(hazards[k], **chosen)  # type: ignore[arg-type]
            if k in varying:
                where = f"effect_cuts= for {names[k]}"
                own = _effect_cuts(effect_cuts[names[k]], study.rows[k], study, reset, where)
                result[k] = replace(result[k], effect_cuts=own)
    return result


def with_strata_cuts(
    hazards: Sequence[Hazard], study: Study, options: ModelOptions
) -> list[Hazard]:
    """Cuts that were stated are kept for the strata too, as far as the sampler can afford."""
    result, stated = list(hazards), options.each("cuts", [hazard.name for hazard in hazards])
    for family in baseline_families(hazards):
        growth = study.growth if stated[hazards[family[0]].name] is None else np.inf
        own = [hazards[k] for k in family], [study.rows[k] for k in family]
        for k, hazard in zip(family, with_periods(*own, study.observed, growth), strict=True):
            result[k] = hazard
    return result


def _baseline_cuts(
    stated: Any, rows: Sequence[Rows], study: Study, reset: bool, where: str, fewest: int = 0
) -> Floats:
    events = _event_times(rows, study, reset)
    if stated is not None:
        return stated_cuts(stated, events, where)
    entry, leave = (np.concatenate([getattr(r, end) for r in rows]) for end in ("entry", "exit"))
    pieces = default_pieces(study.growth * len(events.times))
    cuts = default_cuts(events, entry, leave, pieces, fewest)
    while 2 < 2 * pieces <= min(MOST_EVEN_PIECES, study.growth * len(events.times)):
        if max(_confounding(own, cuts, events) for own in rows) < _TOLERATED_CONFOUNDING:
            break
        pieces, fewest = 2 * pieces, min(fewest, 2)
        cuts = default_cuts(events, entry, leave, pieces, fewest)
    return cuts


def _effect_cuts(stated: Any, rows: Rows, study: Study, reset: bool, where: str) -> Floats:
    events = _event_times([rows], study, reset)
    if stated is not None:
        return stated_cuts(stated, events, where)
    return default_cuts(events, rows.entry, rows.exit, default_effect_pieces(len(events.times)))


def _confounding(rows: Rows, cuts: Floats, events: EventTimes) -> float:
    """How many standard errors a term's score moves when the pieces are made much finer.

    Within a piece time is not adjusted for, so a term that goes with time, such as the age at
    entry when age is the clock, takes up the baseline's trend there.
    """
    rows = rows.take(slice(None, None, len(rows.stay) // _MOST_ROWS_TESTED + 1))
    if rows.matrix.size == 0 or not rows.event.any():
        return 0.0
    coarse, coarse_variance = _expected_at_events(rows, cuts)
    fine, variance = _expected_at_events(rows, np.union1d(cuts, events.candidate_cuts(rows.exit)))
    # The move that was seen may be small by chance. What finer pieces remove is its variance.
    typical = np.sqrt(np.maximum(coarse_variance - variance, 0))
    error = np.sqrt(variance + 1e-9 * rows.matrix.var(axis=0) + 1e-300)
    return float(np.max(np.maximum(np.abs(coarse - fine), typical) / error))


def _expected_at_events(rows: Rows, cuts: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of each term's sum over the events, if no term had an effect."""
    by_piece = exposure_in_pieces(cuts, rows.entry, rows.exit)
    events = np.bincount(piece_at(cuts, rows.exit[rows.event]), minlength=len(cuts) + 1)
    exposure = by_piece(1.0)[events > 0]
    terms = (rows.matrix - rows.matrix.mean(axis=0)).T
    mean, square = (
        np.array([by_piece(values**power)[events > 0] for values in terms]) / exposure
        for power in (1, 2)
    )
    return mean @ events[events > 0], np.maximum(square - mean**2, 0) @ events[events > 0]


def _check_family(family: Sequence[Hazard], cuts: Mapping[str, Any]) -> None:
    leader = family[0]
    for follower in family[1:]:
        own, shared = cuts[follower.name], cuts[leader.name]
        if follower.clock != leader.clock or not (own is None or np.array_equal(own, shared)):
            raise ModelError(
                f"proportional= gives {follower.name} the baseline of {leader.name}, so they "
                "need the same clock= and the same cuts=."
            )


def _event_times(rows: Sequence[Rows], study: Study, reset: bool) -> EventTimes:
    stay, step = np.concatenate([own.stay for own in rows]), study.resolution
    if len(stay) == 0:
        return EventTimes(np.empty(0), 0.0, 0.0, step)
    placed = study.observed.stays.began[stay] != study.observed.recorded.began[stay]
    shift = step / 2 if reset and step and placed.mean() > 0.5 else study.grid_shift
    first_entry = min(own.entry.min(initial=np.inf) for own in rows)
    last_exit = max(own.exit.max(initial=0) for own in rows)
    times = np.concatenate([own.exit[own.event] for own in rows])
    events = np.concatenate([own.stay[own.event] for own in rows])
    spikes = np.empty(0) if step else _spike_edges(times, events, study.observed)
    return EventTimes(times, first_entry, last_exit, step, shift, spikes)


def _spike_edges(times: Floats, stays: Ints, observed: Observed) -> Floats:
    """The two ends of each instant within which the events of a spike were placed."""
    written = observed.recorded.exit[stays]
    moved = np.flatnonzero(written != observed.stays.exit[stays])
    _, first, counts = np.unique(times[moved], return_index=True, return_counts=True)
    examples = moved[first[counts > 1]]
    ends = written[examples] - (observed.stays.exit[stays[examples]] - times[examples])
    return np.append(ends - INSTANT * written[examples], ends)
