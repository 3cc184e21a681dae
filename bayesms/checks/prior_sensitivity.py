"""Would the reported numbers move if the priors, or the data, counted a little more or less?"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayesms.checks.messages import apart, consequence, first_few, ratio, sentences
from bayesms.checks.result import PANEL, CheckResult
from bayesms.checks.statistics.follow_up import typical_times, well_observed_from
from bayesms.checks.statistics.key_quantities import hazard_ratio_draws, probability_draws
from bayesms.checks.statistics.pointwise_likelihood import within_imputations
from bayesms.inference.posterior import Posterior
from bayesms.inference.prior_groups import log_prior
from bayesms.numerics.arrays import Floats
from bayesms.predict.rates import Rates

_NAME = "prior_sensitivity"
_POWERS = (0.99, 1.01)
THRESHOLD = 0.05
_MOVES = ["estimate", "weaker_prior", "shift", "widening"]
_WEAKER = 0.25  # the power of a prior that is twice as wide
_NOTABLE_WIDENING = 1.2
_DRAWS = 1000
_FEWEST_DRAWS = 100
_MOST_TERMS = 3e8  # rows times draws in the likelihood


def prior_sensitivity(posterior: Posterior, rng: np.random.Generator) -> CheckResult:
    spec, total = posterior.spec, int(np.prod(posterior.shape))
    if total < _FEWEST_DRAWS:
        return CheckResult(_NAME, None, f"It takes {_FEWEST_DRAWS} draws. Raise draws=.")
    if posterior.run.partitions:
        return CheckResult(_NAME, None, "It takes all the data, but the fit holds only a sample.")
    affordable = max(int(_MOST_TERMS / len(spec.observed.stays)), 2 * _FEWEST_DRAWS)
    rates = Rates.of(posterior, min(_DRAWS, affordable))
    kept = (np.arange(rates.chains)[:, None] * posterior.shape[1] + rates.draw_numbers).ravel()
    priors = {v.name: log_prior(posterior, v)[kept] for v in spec.model.blocks}
    likelihood = within_imputations(rates)
    rows = {}
    for part, quantities in _quantities(posterior, rates, rng):
        own = {v.name: priors[v.name] for v in spec.model.blocks if set(v.transitions) <= set(part)}
        values = np.array(list(quantities.values()))
        together = sum(own.values(), np.zeros(len(rates)))
        by_prior = _sensitivity(values, together)
        by_data = _sensitivity(values, likelihood[:, part].sum(axis=1))
        for label, draws, *sizes in zip(quantities, values, by_prior, by_data, strict=True):
            pulls = {name: abs(np.cov(draws, density)[0, 1]) for name, density in own.items()}
            moves = _under_weaker_priors(draws, together, label[0] == "hazard_ratio")
            rows[label] = (*sizes, max(pulls, key=pulls.__getitem__), *moves)
    if not rows:
        return CheckResult(_NAME, None, "The fit has no hazard ratio or probability that varies.")
    index = pd.MultiIndex.from_tuples(list(rows), names=PANEL)
    table = pd.DataFrame(list(rows.values()), index, ["prior", "likelihood", "variable", *_MOVES])
    flagged = table["prior"] >= THRESHOLD
    kind = np.where(table["likelihood"] >= THRESHOLD, "prior-data conflict", "weak data")
    table = table.assign(diagnosis=np.where(flagged, kind, ""), flagged=flagged)
    large = (table["shift"].abs() > 1) | (table["widening"] > _NOTABLE_WIDENING)
    matters = bool((flagged & large).any())
    return CheckResult(_NAME, not flagged.any(), _verdict(table, matters), table, matters=matters)


def _quantities(
    posterior: Posterior, rates: Rates, rng: np.random.Generator
) -> Iterator[tuple[list[int], dict[tuple[str, str, str], Floats]]]:
    """Sets of quantities with the transitions that they depend on: the others only add noise."""
    spec = posterior.spec
    for part in spec.parts():
        if ratios := hazard_ratio_draws(rates, part):
            yield part, ratios
    start = well_observed_from(spec)
    probabilities = probability_draws(rates, start, typical_times(spec, start), rng)
    if varying := {label: draws for label, draws in probabilities.items() if np.ptp(draws) > 1e-9}:
        yield list(range(len(spec.hazards))), varying


def _sensitivity(values: Floats, log_density: Floats) -> Floats:
    """ArviZ's power-scaling sensitivity of each row of draws."""
    from arviz_stats.base import array_stats  # slow to import

    if np.ptp(log_density) < 1e-9:
        return np.zeros(len(values))
    # Powers this near 1 give weights so even that they need no smoothing.
    weights = [softmax((power - 1) * log_density)[None] for power in _POWERS]
    return np.array(
        [array_stats.power_scale_sense(row[None], *weights, *_POWERS) for row in values]
    )


def _under_weaker_priors(draws: Floats, density: Floats, logs: bool) -> tuple[float, ...]:
    """The median, and with priors twice as wide: the median, its shift in sds, and the sd's ratio.

    A normal posterior's precision, and its precision times its mean, are linear in the power.
    """
    sd = max(float(draws.std()), 1e-300)
    # By regression, as the moments would take the draws' chance skewness for a curvature.
    powers = np.vander((draws - draws.mean()) / sd, 3)
    bend, slope, _ = np.linalg.lstsq(powers, density - density.mean(), rcond=None)[0]
    precision = float(np.clip(1 + (1 - _WEAKER) * 2 * bend, _WEAKER, 1.0))
    shift = -(1 - _WEAKER) * float(slope) / precision
    values = np.median(draws) + np.array([0, shift * sd])
    return *(ratio(values) if logs else values.clip(0, 1)), shift, precision**-0.5


def _verdict(table: pd.DataFrame, matters: bool) -> str:
    found = table[table["flagged"]].sort_values("prior", ascending=False).reset_index()
    if found.empty:
        return (
            "The hazard ratios and probabilities hardly move when the priors count more or less "
            f"(sensitivity at most {table['prior'].max():.3f}; the limit is {THRESHOLD}). Priors "
            f"twice as wide would move none by more than {table['shift'].abs().max():.2f} "
            "posterior sd."
        )
    return sentences(
        first_few(
            map(_finding, found.drop_duplicates(["quantity", "where", "variable"]).itertuples())
        ),
        consequence(matters),
        "Defend that prior or widen it with priors=, and see how far results move with "
        "fit.sensitivity().",
    )


def _finding(row: Any) -> str:
    subject = f"probability of {row.where} ({row.group})"
    if row.quantity == "hazard_ratio":
        subject = f'hazard ratio of "{row.group}" on {row.where}'
    before, after = apart(row.estimate, row.weaker_prior)
    return (
        f"The {subject} moves with the prior of {row.variable} (sensitivity {row.prior:.2f}: "
        f"{row.diagnosis}). With priors twice as wide it would go from {before} to about {after}, "
        f"with an interval {row.widening:.1f} times as wide."
    )
