"""Where do the results rest on little data?"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesms.checks.against_classical.counterparts import log_ratio_draws
from bayesms.checks.messages import first_few, ratio, sentences
from bayesms.checks.result import CheckResult
from bayesms.checks.statistics.follow_up import FEW_AT_RISK, risk_set_sizes
from bayesms.data.formulas.design import level_label
from bayesms.data.stay_arrays import follows
from bayesms.errors import counted
from bayesms.inference.posterior import Posterior
from bayesms.likelihood.excess import attributed
from bayesms.specify.specification import Specification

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
    remedy: str


def support(spec: Specification, posterior: Posterior | None = None) -> CheckResult:
    """With draws, it also says what is left of the hazard ratios that rest on few events."""
    pieces = spec.pieces()
    findings = [
        *(f for k in range(len(spec.hazards)) for f in _few_events(spec, k, posterior)),
        # Between visits, subjects may be at risk where their rough stays are not.
        *(_empty_pieces(spec, pieces) if spec.likelihood.has_times else ()),
        *(f for state in np.unique(np.array(spec.data.edges)[:, 0]) for f in _thin(spec, state)),
    ]
    table = pd.DataFrame(findings, columns=list(_Finding._fields)).rename(columns={"size": "count"})
    table = table.drop(columns=["sentence", "remedy"]).set_index(["finding", "where"])
    modelled = [hazard.name for hazard in spec.hazards if hazard.is_modelled]
    fewest = pieces["events"].groupby("transition").sum()
    fewest = fewest[fewest.index.isin(modelled)] if modelled else fewest
    message = first_few((f"{f.sentence} {f.remedy}" for f in findings), most=4) or (
        f"Every transition has at least {_EVENTS_PER_TERM} events per term ({fewest.idxmin()} has "
        f"the fewest, {fewest.min():,} in all), and no stretch of time rests on a few subjects."
    )
    failed = bool(findings)
    message = sentences(message, "That matters for those results, and not for others." * failed)
    return CheckResult("support", not failed, message, table.assign(flagged=True), matters=failed)


def _few_events(spec: Specification, k: int, posterior: Posterior | None) -> Iterator[_Finding]:
    hazard = spec.hazards[k]
    if not hazard.is_modelled:
        return
    rows = attributed(hazard, spec.rows(k), spec.model.mortality, spec.observed)
    kind = "excess death" if hazard.background else "event"
    events, terms = int(rows.event.sum()), _own_terms(spec, k)
    if events < _EVENTS_PER_TERM * max(terms, 1):
        remedy = "Drop terms, or use" if terms else "Merge states, or use"
        others = {term for other in spec.hazards if other is not hazard for term in other.terms}
        linking = " shared=, pooled= or" * (terms > 0 and not others.isdisjoint(hazard.terms))
        size = _widest_ratio(posterior, k, hazard.unpenalised) or (
            f", so its hazard is uncertain by a factor of {np.exp(1.96 / np.sqrt(events)):.1f}"
            if events
            else ", so the data only bound its hazard from above"
        )
        sentence = (
            f"{hazard.name} has {'about ' * bool(hazard.background)}{counted(events, kind)}"
            + f" for {counted(len(hazard.unpenalised), 'term')}" * bool(hazard.terms)
            + f"{size}."
        )
        remedy = f"{remedy}{linking} priors that you can defend."
        yield _Finding("few events", hazard.name, np.nan, np.nan, events, sentence, remedy)
        return
    frame = spec.observed.frame
    for name in hazard.design.variables:
        levels = pd.factorize(frame[name].iloc[rows.stay])[1]
        if name not in hazard.design.levels and len(levels) != 2:
            continue
        uses = hazard.design.variables_of
        own = [j for j, origin in enumerate(hazard.design.origins) if name in uses[origin]]
        seen = pd.concat(
            [frame[name].iloc[r.stay[r.event]] for r in map(spec.rows, _informing(spec, k, own))]
        )
        counts = seen.value_counts().reindex(levels, fill_value=0).to_numpy()
        if counts.min() < _EVENTS_PER_LEVEL:
            count, level = int(counts.min()), f"{name}={level_label(levels[counts.argmin()])}"
            size = _widest_ratio(posterior, k, own)
            sentence = f"{hazard.name} has {counted(count, 'event')} where {level}{size}."
            remedy = "Merge levels" if len(levels) > 2 else "Drop the term"
            remedy += ", or state a prior that you can defend."
            where = f"{hazard.name}, {level}"
            yield _Finding("rare level", where, np.nan, np.nan, count, sentence, remedy)


def _informing(spec: Specification, k: int, terms: Sequence[int]) -> set[int]:
    """The transitions whose events inform all these terms of k: k, and any that share them."""
    shared = spec.options.linked("shared", spec.hazards)
    users = [{i for uses in shared if (k, j) in uses for i, _ in uses} for j in terms]
    return {k} | (set.intersection(*users) if users else set())


def _widest_ratio(posterior: Posterior | None, k: int, terms: Sequence[int]) -> str:
    if posterior is None or len(terms) == 0:
        return ""
    hazard, draws = posterior.spec.hazards[k], log_ratio_draws(posterior, k)
    j = max(terms, key=lambda j: draws[:, j].std() * hazard.spread[j])
    lower, upper = ratio(np.quantile(draws[:, j], [0.025, 0.975]))
    return (
        f', so the hazard ratio of "{hazard.terms[j]}" is known only to lie between {lower:.3g} '
        f"and {upper:.3g}"
    )


def _own_terms(spec: Specification, k: int) -> float:
    """The coefficients that this transition's events must carry; shared ones count in part."""
    stays, total = spec.observed.stays, 0.0
    events = np.array(
        [np.sum((stays.source == h.source) & (stays.target == h.target)) for h in spec.hazards]
    )
    for variable in (v for v in spec.model.with_role("coefficient") if k in v.transitions):
        if variable.follows_clock:
            total += 1
            continue
        element, transition = np.unique(variable.uses[:, :2], axis=0).T
        served = np.bincount(element, events[transition] + 1e-9)
        total += np.sum((events[k] + 1e-9) / served[element[transition == k]])
    # A penalised curve takes about two more degrees of freedom than its line.
    return total + 2 * sum(k in v.transitions for v in spec.model.with_role("smooth"))


def _empty_pieces(spec: Specification, pieces: pd.DataFrame) -> Iterator[_Finding]:
    for hazard in (hazard for hazard in spec.hazards if hazard.reference is None):
        family = [h.name for h in spec.hazards if hazard.name in (h.name, h.reference)]
        exposure = np.sum([pieces.loc[name, "exposure"] for name in family], axis=0)
        if exposure.any():
            for piece in pieces.loc[hazard.name][exposure == 0].itertuples():
                sentence = (
                    f"Nobody is at risk of {hazard.name} in its piece from {piece.left:g} to "
                    f"{piece.right:g}, so the prior sets the hazard there."
                )
                place = hazard.name, piece.left, piece.right
                yield _Finding("no exposure", *place, 0, sentence, "Remove that cut.")


def _thin(spec: Specification, state: int) -> Iterator[_Finding]:
    """Stretches in which many would leave the state, but few or none are seen in it."""
    stays, label = spec.observed.stays, spec.data.states[state]
    here = stays.source == state
    if not here.any():
        return
    entry, leave, moved = np.sort(stays.entry[here]), stays.exit[here], stays.target[here] >= 0
    times, at_risk = risk_set_sizes(entry, leave)
    rate = moved.sum() / np.sum(leave - stays.entry[here])
    joining = ~follows(stays.subject, stays.entry, stays.exit)[here]
    if joining.mean() > 0.5 and at_risk.max() >= FEW_AT_RISK:
        filled = times[np.argmax(at_risk >= FEW_AT_RISK)]
        early = moved & (leave <= filled)
        if filled > times[0] and (early.any() or rate * (filled - times[0]) > _NOTABLE_HAZARD):
            sentence = (
                f'Fewer than {FEW_AT_RISK} are at risk in state "{label}" from {times[0]:.4g} to '
                f"{filled:.4g}, and every probability from an earlier start rests on them: "
                f"{_leaving(rate, filled - times[0])}."
            )
            place, remedy = (label, times[0], filled), f"Ask for start={filled:.4g} or later."
            yield _Finding("small early risk set", *place, early.sum(), sentence, remedy)
    for gap in np.flatnonzero(at_risk == 0):
        left, right = times[gap : gap + 2]
        later = len(entry) - np.searchsorted(entry, right)
        inner = min(later, len(entry) - later) >= max(_SHARE_ON_EACH_SIDE * len(entry), 5)
        if inner and rate * (right - left) > _NOTABLE_HAZARD:
            sentence = (
                f'Nobody is at risk in state "{label}" from {left:.4g} to {right:.4g}, so '
                f"probabilities across that stretch are interpolated: "
                f"{_leaving(rate, right - left)}."
            )
            remedy = f"Ask for start={right:.4g} or later, or for earlier times."
            yield _Finding("nobody at risk", label, left, right, 0, sentence, remedy)


def _leaving(rate: float, length: float) -> str:
    return f"at the state's mean rate, {-np.expm1(-rate * length):.0%} would leave in that time"
