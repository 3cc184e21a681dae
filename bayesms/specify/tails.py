"""What each hazard does after follow-up, as `tail=` states it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesms.data.formulas.design import known_transition, per_transition
from bayesms.errors import ModelError, counted, suggest
from bayesms.likelihood.observed import Observed
from bayesms.numerics.arrays import Floats
from bayesms.process.hazard import Hazard
from bayesms.process.options import ModelOptions

_KINDS = ("constant", "random_walk", "zero", "zero from 5", "constant from 3")
_TIMED = re.compile(r"(zero|constant) from (\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)")
# A walk moves in log time, as a Weibull hazard does, up to 64 times the length of follow-up.
PIECES_PER_DOUBLING, _DOUBLINGS = 4, 6


def with_tails(
    hazards: Sequence[Hazard], observed: Observed, options: ModelOptions
) -> list[Hazard]:
    names, result = [hazard.name for hazard in hazards], []
    tails = per_transition(options.tail, names, "tail=")
    given = options.tail if isinstance(options.tail, Mapping) else {}
    named = {known_transition(key, names, "tail=") for key in given if key != "*"}
    for hazard in hazards:
        tail, leader = tails[hazard.name], hazard.reference or hazard.name
        if not hazard.is_modelled:
            if hazard.name in named and tail is not None:
                raise ModelError(f"{hazard.name} is its background alone, so it has no tail=.")
            tail = None
        if hazard.reference and _of_the_baseline(tail) != _of_the_baseline(tails[leader]):
            raise ModelError(
                f"proportional= gives {hazard.name} the baseline of {leader}, so both or neither "
                'must have tail="random_walk", or be constant from the same time.'
            )
        family = [h for h in hazards if leader in (h.name, h.reference)]
        result.append(_with_tail(hazard, tail, family, observed))
    return result


def _with_tail(hazard: Hazard, tail: object, family: list[Hazard], observed: Observed) -> Hazard:
    if tail is None or tail == "constant":
        return hazard
    stays = observed.stays
    first, times = float(stays.entry.min()), stays.exit
    if hazard.clock == "reset":
        first, times = 0.0, stays.exit - stays.began
        seen = times[np.isin(stays.source, [h.source for h in family]) & ~np.isnan(times)]
        last = float(seen.max() if len(seen) else stays.exit.max())
    else:
        last = max(float(times.max()), observed.data.end)
    if tail == "random_walk":
        doublings = np.arange(_DOUBLINGS * PIECES_PER_DOUBLING) / PIECES_PER_DOUBLING
        return replace(hazard, tail_cuts=last + (last - first) * (2**doublings - 1))
    kind, time = _timed(tail)
    if tail != "zero" and not first < time < np.inf:
        raise ModelError(
            f"tail= for {hazard.name} cannot be {tail!r}. A time in it must lie after {first:g}. "
            + suggest(tail, _KINDS)
        )
    if kind == "constant":
        if time >= last:
            raise ModelError(
                f"tail= makes {hazard.name} constant from {time:g}, but follow-up ends at "
                f"{last:g}, so no data would bear on that rate. Choose an earlier time."
            )
        return hazard
    ends = time if kind else last
    later = (stays.source == hazard.source) & (stays.target == hazard.target) & (times > ends)
    if later.any() and not hazard.background:
        raise ModelError(
            f"tail= makes the hazard of {hazard.name} zero from {ends:g}, but it has "
            f"{counted(int(later.sum()), 'event')} after that, the last at {times[later].max():g}. "
            "Choose a later time or, if they are deaths of other causes, add background=."
        )
    return replace(hazard, ends=ends)


def with_last_piece(cuts: Floats, tail: object) -> Floats:
    """Join the pieces after the time from which a hazard is said to be constant."""
    kind, time = _timed(tail)
    return np.append(cuts[cuts < time], time) if kind == "constant" else cuts


def _timed(tail: object) -> tuple[str | None, float]:
    found = _TIMED.fullmatch(tail.strip()) if isinstance(tail, str) else None
    return (found[1], float(found[2])) if found else (None, np.nan)


def _of_the_baseline(tail: object) -> object:
    """As much of a tail as changes the baseline's own parameters."""
    kind, time = _timed(tail)
    return time if kind == "constant" else "a walk" * (tail == "random_walk")


def tail_in_words(hazard: Hazard) -> str:
    """Completes "The hazard ...", for its modelled part."""
    clock = " after entering the state" * (hazard.clock == "reset")
    if hazard.ends < np.inf:
        return f"is zero from time {hazard.ends:.6g}{clock}"
    if len(hazard.tail_cuts):
        return f"goes on as a random walk from time {hazard.tail_cuts[0]:.6g}{clock}"
    return "stays as in its last piece"


def ratio_in_words(hazard: Hazard) -> str:
    if hazard.ratio_is_estimated:
        return " times an estimated ratio"
    return f" times {hazard.background:.6g}" * (hazard.background != 1)


def unstated_tails(hazards: Sequence[Hazard], options: ModelOptions) -> list[str]:
    tails = per_transition(options.tail, [hazard.name for hazard in hazards], "tail=")
    return [h.name for h in hazards if h.is_modelled and tails[h.name] is None]


def tail_refusals(options: ModelOptions) -> dict[str, str]:
    stated = options.tail.values() if isinstance(options.tail, Mapping) else [options.tail]
    if all(tail in (None, "constant") for tail in stated):
        return {}
    why = "cannot be combined with this tail=, as the sample does not show where follow-up ends."
    return {"partitions=": f"{why} Fit the data in memory."}
