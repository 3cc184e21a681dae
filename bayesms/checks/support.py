"""Where do the results rest on little data?"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesms.checks.result import CheckResult, first_few
from bayesms.checks.study import FEW_AT_RISK
from bayesms.data.arrays import follows
from bayesms.data.design import level_label
from bayesms.errors import counted
from bayesms.hazards.specification import Specification

_EVENTS_PER_TERM = 10
_EVENTS_PER_LEVEL = 5
_NOTABLE_HAZARD = 0.05  # over a thin stretch: about the share who would leave in it
_SHARE_ON_EACH_SIDE = 0.05


class _Finding(NamedTuple):
    finding: str
    where: str
    left: float
    right: float
    size: float
    sentence: str


def support(spec: Specification) -> CheckResult:
    pieces = spec.pieces()
    findings = [
        *(finding for k in range(len(spec.hazards)) for finding in _few_events(spec, k)),
        *_empty_pieces(spec, pieces),
        *(f for state in np.unique(np.array(spec.data.edges)[:, 0]) for f in _thin(spec, state)),
    ]
    table = pd.DataFrame(findings, columns=list(_Finding._fields)).rename(columns={"size": "count"})
    table = table.drop(columns="sentence").set_index(["finding", "where"]).assign(flagged=True)
    message = first_few((finding.sentence for finding in findings), most=4) or (
        f"Every transition has at least {_EVENTS_PER_TERM} events per term, every piece has "
        "exposure, and no stretch of time rests on a few subjects."
    )
    return CheckResult("support", not findings, message, table)


def _few_events(spec: Specification, k: int) -> Iterator[_Finding]:
    hazard, rows = spec.hazards[k], spec.rows(k)
    events, terms = int(rows.event.sum()), _own_terms(spec, k)
    if events < _EVENTS_PER_TERM * max(terms, 1):
        remedy = "Drop terms, or use shared=, pooled=" if terms else "Merge states, or use"
        sentence = (
            f"{hazard.name} has {counted(events, 'event')}"
            + f" for {counted(len(hazard.terms), 'term')}" * bool(hazard.terms)
            + f". {remedy} {'or ' * bool(terms)}priors that you can defend."
        )
        yield _Finding("few events", hazard.name, np.nan, np.nan, events, sentence)
        return
    frame = spec.observed.frame
    for name in hazard.design.variables:
        codes, levels = pd.factorize(frame[name].iloc[rows.stay])
        if name in hazard.design.levels or len(levels) == 2:
            counts = np.bincount(codes[rows.event], minlength=len(levels))
            if counts.min() < _EVENTS_PER_LEVEL:
                level = f"{name}={level_label(levels[counts.argmin()])}"
                sentence = (
                    f"{hazard.name} has {counted(int(counts.min()), 'event')} where {level}. "
                    "Merge levels, or state a prior that you can defend."
                )
                where = f"{hazard.name}, {level}"
                yield _Finding("rare level", where, np.nan, np.nan, int(counts.min()), sentence)


def _own_terms(spec: Specification, k: int) -> float:
    """The coefficients that this transition's events must carry; shared ones count in part."""
    stays, total = spec.observed.stays, 0.0
    events = np.array(
        [np.sum((stays.source == h.source) & (stays.target == h.target)) for h in spec.hazards]
    )
    for variable in (v for v in spec.variables if v.role == "coefficient" and k in v.transitions):
        if variable.form == "walk":
            total += 1
            continue
        element, transition = np.unique(variable.uses[:, :2], axis=0).T
        served = np.bincount(element, events[transition] + 1e-9)
        total += np.sum((events[k] + 1e-9) / served[element[transition == k]])
    return total


def _empty_pieces(spec: Specification, pieces: pd.DataFrame) -> Iterator[_Finding]:
    for hazard in (hazard for hazard in spec.hazards if hazard.reference is None):
        family = [h.name for h in spec.hazards if hazard.name in (h.name, h.reference)]
        exposure = np.sum([pieces.loc[name, "exposure"] for name in family], axis=0)
        if exposure.any():
            for piece in pieces.loc[hazard.name][exposure == 0].itertuples():
                sentence = (
                    f"Nobody is at risk of {hazard.name} in its piece from {piece.left:g} to "
                    f"{piece.right:g}, so the prior sets the hazard there. Remove that cut."
                )
                yield _Finding("no exposure", hazard.name, piece.left, piece.right, 0, sentence)


def _thin(spec: Specification, state: int) -> Iterator[_Finding]:
    """Stretches in which many would leave the state, but few or none are seen in it."""
    stays, label = spec.observed.stays, spec.data.states[state]
    here = stays.source == state
    if not here.any():
        return
    entry, leave, moved = np.sort(stays.entry[here]), stays.exit[here], stays.target[here] >= 0
    times = np.unique(np.concatenate([entry, leave]))
    at_risk = np.searchsorted(entry, times, "right") - np.searchsorted(
        np.sort(leave), times, "right"
    )
    rate = moved.sum() / np.sum(leave - stays.entry[here])
    joining = ~follows(stays.subject, stays.entry, stays.exit)[here]
    if joining.mean() > 0.5 and at_risk.max() >= FEW_AT_RISK:
        filled = times[np.argmax(at_risk >= FEW_AT_RISK)]
        early = moved & (leave <= filled)
        if filled > times[0] and (early.any() or rate * (filled - times[0]) > _NOTABLE_HAZARD):
            sentence = (
                f'Fewer than {FEW_AT_RISK} are at risk in state "{label}" from {times[0]:.4g} to '
                f"{filled:.4g}, and every probability from an earlier start rests on them. Ask "
                f"for start={filled:.4g} or later."
            )
            yield _Finding("small early risk set", label, times[0], filled, early.sum(), sentence)
    for gap in np.flatnonzero(at_risk[:-1] == 0):
        left, right = times[gap : gap + 2]
        later = len(entry) - np.searchsorted(entry, right)
        inner = min(later, len(entry) - later) >= max(_SHARE_ON_EACH_SIDE * len(entry), 5)
        if inner and rate * (right - left) > _NOTABLE_HAZARD:
            sentence = (
                f'Nobody is at risk in state "{label}" from {left:.4g} to {right:.4g}, so '
                f"probabilities across that stretch are interpolated. Ask for start={right:.4g} "
                "or later, or for earlier times."
            )
            yield _Finding("nobody at risk", label, left, right, 0, sentence)
