"""Choose checks by name, and run each with random numbers of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesms.checks.agreement import agreement
from bayesms.checks.convergence import convergence
from bayesms.checks.markov import markov
from bayesms.checks.predictive import Statistic, posterior_predictive
from bayesms.checks.prior_predictive import prior_predictive
from bayesms.checks.proportionality import proportional_hazards
from bayesms.checks.result import CheckResult
from bayesms.checks.sensitivity import prior_sensitivity
from bayesms.checks.support import support
from bayesms.errors import ArgumentError, suggest
from bayesms.inference.posterior import Posterior
from bayesms.inference.sampling import checked_seed
from bayesms.predict.arguments import as_list, checked_count

_FEWEST_REPLICATES = 39  # with fewer, no rank reaches the level of 2.5%
_Check = Callable[[np.random.Generator], CheckResult]


def run_checks(
    posterior: Posterior,
    names: Any,
    groups: Any,
    statistic: Statistic | None,
    draws: int,
    seed: int | None,
) -> dict[str, CheckResult]:
    seed, draws = checked_seed(seed), checked_count(draws, "draws", _FEWEST_REPLICATES)
    covariates = [] if groups is None else [str(name) for name in as_list(groups)]
    checks: dict[str, _Check] = {
        "convergence": lambda _: convergence(posterior),
        "agreement": lambda rng: agreement(posterior, rng),
        "posterior_predictive": lambda rng: posterior_predictive(
            posterior, covariates, statistic, draws, rng
        ),
        "markov": lambda rng: markov(posterior, max(draws // 2, _FEWEST_REPLICATES), rng),
        "proportional_hazards": lambda rng: proportional_hazards(posterior, rng),
        "prior_sensitivity": lambda rng: prior_sensitivity(posterior, rng),
        "support": lambda _: support(posterior.spec, posterior),
    }
    if posterior.is_prior:
        checks = {"prior_predictive": lambda rng: prior_predictive(posterior, rng)}
    chosen = list(checks) if names is None else [str(name) for name in as_list(names)]
    for name in (name for name in chosen if name not in checks):
        kind = "a prior sample" if posterior.is_prior else "a fit"
        raise ArgumentError(f'There is no check "{name}" of {kind}. {suggest(name, checks)}')
    if (covariates or statistic is not None) and "posterior_predictive" not in chosen:
        raise ArgumentError(
            'groups= and statistic= belong to the check "posterior_predictive" of a fit. '
            "Run that one too, or leave them out."
        )
    streams = {name: np.random.default_rng([seed, *name.encode()]) for name in chosen}
    return {name: checks[name](rng) for name, rng in streams.items()}
