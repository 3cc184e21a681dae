"""A fit beside the maximum of its own likelihood, where moves are only known within intervals.

Cox regression needs the times of the moves, and is biased if it is given rough ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesms.checks.messages import SMALL_LOG_RATIO, apart, first_few, ratio, sentences
from bayesms.checks.result import LEVEL, PANEL, CheckResult, Label
from bayesms.checks.statistics.follow_up import stated_priors
from bayesms.errors import listing
from bayesms.inference.posterior import Posterior
from bayesms.likelihood.interval_likelihood import IntervalLikelihood
from bayesms.numerics.arrays import Floats
from bayesms.numerics.exposure import piece_after, piece_at
from bayesms.numerics.memo import remembered
from bayesms.numerics.newton import Evaluation, maximise

# On the scale of a log rate. The tether keeps a piece without moves finite, and moves an estimate
# with a standard error of 1 by a 400th of its gap from the posterior.
_TETHER, _UNBOUNDED, _REACH = 20.0, 3.0, 10.0
_NOISE = 0.5  # in standard errors: what skewness adds to a gap
_FREE = ("baseline", "strata", "coefficient", "observation")


@dataclass(frozen=True, eq=False)
class Maximum:
    slots: Floats
    root: Floats  # (slot, direction): times its transpose, the covariance

    def of(self, weights: Floats, spread: float = 1.0) -> tuple[float, float]:
        """A weighted sum of slots and its standard error, or NaN if the data do not bound it."""
        se = float(np.linalg.norm(weights @ self.root))
        return (float(weights @ self.slots), se) if se * spread < _UNBOUNDED else (np.nan, np.nan)


def maximum(posterior: Posterior) -> Maximum:
    """With the fit's pieces and terms. Random effects and smooths keep their fitted spread."""
    return remembered(("maximum", posterior.spec), lambda: _maximum(posterior))


def _maximum(posterior: Posterior) -> Maximum:
    model, centre = posterior.spec.model, posterior.slots.mean(axis=0)
    likelihood = posterior.spec.likelihood
    assert isinstance(likelihood, IntervalLikelihood)
    function, spread = likelihood.function(model), np.ones(len(centre))
    for first, hazard in zip(model.first_slot, model.hazards, strict=False):
        spread[first + hazard.coefficient_slots] = hazard.spread[: len(hazard.terms)]
    columns, pulls, homes = [], [], []
    for block in model.blocks:
        own, draws = model.slot_map(block).toarray(), posterior.flat(block.name)
        unit = np.abs(own * spread[:, None]).max(axis=0).clip(1e-300)
        free, draws = block.role in _FREE, draws.reshape(len(draws), -1) * unit
        columns.append(own / unit)
        pulls.append(np.full(block.size, 1 / (_TETHER**2 if free else np.mean(draws**2))))
        homes.append(-draws.mean(axis=0) * (not free))
    basis, pull, home = np.hstack(columns), np.concatenate(pulls), np.concatenate(homes)

    def falling(point: Floats) -> tuple[float, Floats]:
        value, slope = function.with_gradient(centre + basis @ point)
        if not np.isfinite(value + slope.sum()):
            return 1e300, point
        return pull @ (point - home) ** 2 / 2 - value, pull * (point - home) - slope @ basis

    def with_information(point: Floats) -> Evaluation:
        own = basis.T @ function.information(centre + basis @ point, spread) @ basis
        sizes, axes = np.linalg.eigh(np.nan_to_num(own) + np.diag(pull))
        value, slope = falling(point)
        return -value, -slope, (axes * np.maximum(np.abs(sizes), _TETHER**-2)) @ axes.T

    limits = {"bounds": [(-_REACH, _REACH)] * len(pull), "options": {"maxiter": 200}}
    near = optimize.minimize(falling, 0 * pull, jac=True, method="L-BFGS-B", **limits).x
    found = maximise(with_information, near, tolerance=1e-3)
    sizes, axes = np.linalg.eigh(found.covariance)
    return Maximum(centre + basis @ found.coef, basis @ (axes * np.sqrt(sizes.clip(0))))


def _ratio_weights(posterior: Posterior) -> Iterator[tuple[int, int, Floats]]:
    """By transition and term. An effect that changes with time is averaged over the events."""
    spec = posterior.spec
    for k, hazard in enumerate(spec.hazards):
        rows = spec.rows(k)
        periods = piece_at(hazard.effect_cuts, rows.exit[rows.event])
        events = np.bincount(periods, minlength=len(hazard.effect_cuts) + 1) + 1e-9
        for j, own in enumerate(spec.model.first_slot[k] + hazard.coefficient_slots.T):
            yield k, j, np.bincount(own, events / events.sum(), spec.model.slot_count).astype(float)


def likelihood_estimates(posterior: Posterior, prob: float) -> dict[tuple[int, int], list[float]]:
    """By transition and term: the coefficient, its standard error, and the ratio's limits."""
    estimates, z = {}, special.ndtri((1 + prob) / 2)
    for k, j, weights in () if posterior.is_prior else _ratio_weights(posterior):
        coef, se = maximum(posterior).of(weights, posterior.spec.hazards[k].spread[j])
        estimates[k, j] = [coef, se, ratio(coef - z * se), ratio(coef + z * se)]
    return estimates


def _comparisons(posterior: Posterior) -> Iterator[tuple[Label, Floats, float, float, float, bool]]:
    """Log draws, the estimate, its error, a typical step, and whether a gap is on purpose."""
    spec, slots, found = posterior.spec, posterior.slots, maximum(posterior)
    shrunk = {k for b in spec.model.with_role("coefficient") if b.beyond_cox for k in b.transitions}
    for k, j, weights in _ratio_weights(posterior):
        hazard = spec.hazards[k]
        stated = {"coefficients", *hazard.terms, *hazard.origins} & stated_priors(spec, hazard.name)
        label, step = ("hazard_ratio", hazard.name, hazard.terms[j]), hazard.spread[j]
        yield label, slots @ weights, *found.of(weights, step), step, bool(stated) or k in shrunk
    assert isinstance(spec.likelihood, IntervalLikelihood)
    function = spec.likelihood.function(spec.model)
    exposure, left = function.expected(found.slots).exposure, np.append(-np.inf, function.cuts)
    for first, hazard in zip(spec.model.first_slot, spec.hazards, strict=False):
        own = first + hazard.baseline_slots[piece_after(hazard.cuts, left)]
        time = exposure[:, hazard.source] + 1e-300
        draws, moves = np.exp(slots[:, own]) @ time, np.exp(found.slots[own]) * time
        se = found.of(np.bincount(own, moves / moves.sum(), len(found.slots)).astype(float))[1]
        estimate = np.log(moves.sum() / time.sum()) + 0 * se
        meant = "level" in stated_priors(spec, hazard.name)
        yield ("rate", hazard.name, ""), np.log(draws / time.sum()), estimate, se, 1.0, meant


def likelihood_agreement(posterior: Posterior, _: np.random.Generator) -> CheckResult:
    """The two share their data, so a gap has the classical variance less the posterior's."""
    rows, names = [], [*PANEL, "posterior", "lower", "upper", "sd", "classical", "se", "step"]
    for label, draws, *others in _comparisons(posterior):
        rows.append((*label, *np.quantile(draws, [0.5, 0.025, 0.975]), draws.std(), *others))
    table = pd.DataFrame(rows, columns=[*names, "meant"])
    meant = table["meant"] | posterior.run.may_be_extended
    gap = table["posterior"] - table["classical"]
    variance = (1 - (table["sd"] / table["se"]) ** 2).clip(lower=0) + _NOISE**2
    z = ((gap / table["se"]).abs() / np.sqrt(variance)).mask(meant)
    p = np.minimum(2 * z.count() * special.ndtr(-z), 1.0)
    note = np.where(meant, "A stated prior may set the two apart.", "")
    values = ["posterior", "lower", "upper", "classical"]
    table = table[PANEL].assign(
        **ratio(table[values]),
        gap_in_se=gap / table["se"],
        p=p,
        flagged=(p <= LEVEL) & ((gap * table["step"]).abs() > SMALL_LOG_RATIO),
        note=np.where(gap.isna(), "Maximum likelihood has no finite estimate.", note),
    )
    left_out = listing(map(_subject, table[p.isna()].itertuples()), quote=False)
    rest = f"Not compared, for a stated prior or no finite estimate: {left_out}." * bool(left_out)
    if not z.count():
        return CheckResult("agreement", None, rest)
    order = table.loc[z.dropna().sort_values(ascending=False).index]
    if failed := bool(table["flagged"].any()):
        gaps = (
            f"{_gap(row)[0].upper()}{_gap(row)[1:]}" for row in order.itertuples() if row.flagged
        )
        advice = "The priors hold these back. State wider ones with priors=, or use fewer terms."
        verdict = sentences(first_few(gaps), advice)
    else:
        verdict = (
            "Every gap from maximum likelihood, with the same pieces and terms, is within chance "
            f"or too small to matter. At worst, {_gap(next(order.itertuples()))}"
        )
    message = sentences(verdict, rest)
    return CheckResult("agreement", not failed, message, table.set_index(PANEL), matters=failed)


def _subject(row: Any) -> str:
    if row.quantity == "rate":
        return f"the mean baseline rate of {row.where}"
    return f'the hazard ratio of "{row.group}" on {row.where}'


def _gap(row: Any) -> str:
    ours, theirs = apart(row.posterior, row.classical)
    return f"{_subject(row)} is {ours}, and {theirs} by maximum likelihood."
