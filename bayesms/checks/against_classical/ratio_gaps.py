"""The hazard ratios of a fit against Cox regression."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesms.checks.against_classical.counterparts import (
    beyond_cox,
    cox_estimates,
    is_of_excess,
    log_ratio_draws,
)
from bayesms.checks.statistics import score_tests
from bayesms.checks.statistics.follow_up import person_time_quantiles, stated_priors
from bayesms.inference.posterior import Posterior
from bayesms.numerics.arrays import Floats, Ints
from bayesms.numerics.exposure import piece_after
from bayesms.numerics.risk_sets import PieceSets

_SLICES = 200
_DRAWS, _FEWEST_DRAWS = 500, 50
_MOST_TERMS = 1e7  # rows times draws


def ratio_gaps(posterior: Posterior) -> pd.DataFrame:
    """A row for each term, on the log scale.

    `by_baseline` is the part of the gap that is due to the fit's baseline: to first order, how far
    the posterior would move back if the baseline were left free. `by_steps` is the effect that
    the cuts would lend a term without any, if the hazard is smooth. It has little of a gap's noise.
    `unlike` says what else sets the fit apart from Cox's model on purpose.
    """
    spec, rows = posterior.spec, []
    cox = cox_estimates(spec, 0.95)[0]
    for part in (own for own in spec.model.independent_parts() if not is_of_excess(spec, own)):
        with_terms = [k for k in part if spec.hazards[k].terms]
        tilts = np.sum([_tilts(posterior, k) for k in with_terms], axis=0)
        for k in with_terms:
            hazard, events = spec.hazards[k], spec.rows(k).event.sum()
            logs = log_ratio_draws(posterior, k)
            for j, draws in ((j, logs[:, j]) for j in hazard.unpenalised):
                lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
                coef, se = cox.get((k, j), [np.nan] * 2)[:2]
                by_baseline, by_steps = -(tilts @ (draws - draws.mean())) / len(draws)
                rows.append(
                    {"pieces": len(hazard.cuts) + 1, "where": hazard.name, "group": hazard.terms[j]}
                    | {"posterior": median, "lower": lower, "upper": upper, "sd": draws.std()}
                    | {"classical": coef, "se": se, "spread": hazard.spread[j]}
                    | {"by_baseline": by_baseline, "by_steps": by_steps}
                    | {"events": events, "unlike": _unlike_cox(posterior, part)}
                )
    return pd.DataFrame(rows)


def _unlike_cox(posterior: Posterior, part: list[int]) -> str:
    spec, extended = posterior.spec, posterior.run.may_be_extended
    stated = any(
        {"coefficients", *hazard.terms, *hazard.origins} & stated_priors(spec, hazard.name)
        for hazard in (spec.hazards[k] for k in part)
    )
    reasons = ["stated priors"] * stated + beyond_cox(spec, part)
    return " or ".join(reasons + ["extensions in PyMC"] * extended)


def _tilts(posterior: Posterior, k: int) -> Floats:
    """By draw, the log likelihood with a free rate in thin slices less the fit's, to first order.

    Their scores differ by the expected less the observed events, times the mean terms at risk.
    The second row has the events of a smooth baseline in place of the observed ones.
    """
    spec, hazard, slots = posterior.spec, posterior.spec.hazards[k], posterior.transition_slots(k)
    rows = spec.rows(k).split(hazard.effect_cuts)[0]
    if not rows.event.any():
        return np.zeros((2, len(slots)))
    events = score_tests.event_times(rows, spec.likelihood.resolution)
    spread = person_time_quantiles(rows.entry, rows.exit, np.linspace(0, 1, _SLICES))
    slices = [replace(events, times=own).quantile_cuts(_SLICES) for own in (events.times, spread)]
    cuts = np.unique(np.concatenate([*slices, hazard.cuts, hazard.effect_cuts]))
    sets, left = PieceSets(rows.entry, rows.exit, rows.event, cuts), np.append(-np.inf, cuts)
    draws = int(np.clip(_MOST_TERMS / len(rows.stay), _FEWEST_DRAWS, _DRAWS))
    some = score_tests.Exposed(hazard, rows, slots[:: -(-len(slots) // draws)])
    piece = piece_after(hazard.cuts, left)
    expected, mean_risk = np.zeros(len(left)), np.zeros(len(rows.stay))
    for draw, own in enumerate(some.slots):
        risk = some.risk(draw)
        expected += np.exp(own[piece]) * sets.total(risk)
        mean_risk += risk
    observed = np.bincount(sets.event_steps, rows.weight[sets.event_rows], len(left))
    expected *= observed.sum() / expected.sum()
    # A term that has taken up the trend leaves the fitted baseline flat, so smooth without terms.
    alike, edges = rows.weight, np.r_[-np.inf, cuts, np.inf]
    edges = edges.clip(rows.entry.min(), rows.exit.max())
    by_steps = _stepped_less_smooth(
        expected, sets.total(alike), piece, (edges[1:] + edges[:-1]) / 2
    )
    score = np.zeros((*hazard.coefficient_slots.shape, 2))
    for i, (risk, excess) in enumerate([(mean_risk, expected - observed), (alike, by_steps)]):
        total = sets.total(risk)
        total[total <= 1e-12 * total.max()] = np.inf
        means = sets.total(risk[:, None] * rows.matrix) / total[:, None]
        period = piece_after(hazard.effect_cuts, left)
        np.add.at(score[..., i], period, excess[:, None] * means)
    return (slots[:, hazard.coefficient_slots.ravel()] @ score.reshape(-1, 2)).T


def _stepped_less_smooth(events: Floats, exposure: Floats, piece: Ints, times: Floats) -> Floats:
    """Each piece's events by slice: at a constant rate, less at one interpolated between pieces."""
    used = (exposure > 1e-12 * exposure.max()) & (events > 0)
    piece, own = np.unique(piece[used], return_inverse=True)[1], exposure[used]
    totals, at_risk = np.bincount(piece, events[used]), np.bincount(piece, own)
    centres = np.bincount(piece, own * times[used]) / at_risk
    smooth = own * np.exp(np.interp(times[used], centres, np.log(totals / at_risk)))
    excess = np.zeros(len(events))
    excess[used] = totals[piece] * (
        own / at_risk[piece] - smooth / np.bincount(piece, smooth)[piece]
    )
    return excess
