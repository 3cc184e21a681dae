"""Run refits here or on an executor. Each has its own seed, so the result is the same."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayesms.errors import ArgumentError, ConvergenceWarning, listing, warn
from bayesms.inference import diagnostics
from bayesms.inference.backends.laplace import choose_likelihood
from bayesms.inference.posterior import Posterior
from bayesms.inference.run_info import RunInfo
from bayesms.inference.sampling import sample_posterior
from bayesms.numerics.executors import checked_executor, in_order
from bayesms.process.priors.code import source_of
from bayesms.progress import progress_bar
from bayesms.specify.specification import Specification

# Looser than for a fit that is reported: among many refits, one would exceed 1.01 by chance.
_HIGHEST_R_HAT = 1.05


def run_tasks(
    task: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...]],
    executor: Any,
    label: str,
    progress: bool,
) -> Iterator[Any]:
    """Yield ``task(*each)`` in order, with a progress bar."""
    results = in_order(task, arguments, checked_executor(executor))
    with progress_bar(label, len(arguments), progress and len(arguments) > 0) as report:
        for done, result in enumerate(results):
            yield result
            report(done + 1)


def task_seed(seed: int, index: int) -> int:
    return int(np.random.default_rng([seed, index]).integers(2**31))


def refit(spec: Specification, run: RunInfo, seed: int) -> Posterior:
    """Sample another specification in the way of this run."""
    return sample_posterior(*choose_likelihood(spec, run.again(seed)))


def refits(
    posterior: Posterior,
    specs: Mapping[str, Specification],
    seed: int,
    executor: Any,
    progress: bool,
) -> Iterator[tuple[str, Posterior]]:
    """Each variation by name, sampled as the fit was. A warning names any that did not converge."""
    jobs = [(own, posterior.run, task_seed(seed, i)) for i, own in enumerate(specs.values())]
    unsound, results = [], run_tasks(refit, jobs, executor, "Refitting", progress)
    for name, own in zip(specs, results, strict=True):
        unsound += [f'"{name}"'] * (not is_sound(own))
        yield name, own
    warn_of_unsound(unsound)


def is_sound(posterior: Posterior) -> bool:
    statistics: Any = posterior.idata.children.get("sample_stats", {})
    diverged = "diverging" in statistics and bool(statistics["diverging"].any())
    agree = diagnostics.parameter_table(posterior)["r_hat"].max() <= _HIGHEST_R_HAT
    trusted = not diagnostics.approximation_problems(posterior.run)
    return bool(agree and trusted and not diverged)


def warn_of_unsound(labels: Sequence[str]) -> None:
    if labels:
        warn(
            f"The refit did not converge for {listing(labels, quote=False)}, so its numbers may "
            "be wrong. Fit the model with more draws= and tune=, which refits take over.",
            ConvergenceWarning,
        )


def require_refittable(posterior: Posterior, what: str) -> None:
    require_posterior(posterior, what)
    for code in posterior.spec.model.codes:
        source_of(code)  # refuses a saved fit
    if posterior.run.may_be_extended:
        warn(
            f"{what} samples the model as bayesms defines it, without any priors or evidence that "
            "were added in PyMC before from_draws. If there were any, extend and sample each "
            "variation in PyMC instead."
        )


def require_posterior(posterior: Posterior, what: str) -> None:
    """Refuse draws that are not the posterior of exactly this model and these data."""
    if posterior.is_prior:
        raise ArgumentError(f"{what} needs a posterior. Use model.fit(), not sample_prior().")
    posterior.spec.likelihood.require(what)
    if posterior.run.partitions:
        raise ArgumentError(
            f"{what} needs all the data, but a fit to partitions= holds only a sample. "
            "Fit the sample itself."
        )
