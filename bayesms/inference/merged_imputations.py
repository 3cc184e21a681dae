"""One posterior from a fit to each imputed data set."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesms.inference.diagnostics import HIGHEST_R_HAT, parameter_table
from bayesms.inference.imputation import impute
from bayesms.inference.posterior import Posterior, imputation_of, with_draw_numbers
from bayesms.inference.run_info import RunInfo
from bayesms.progress import progress_bar
from bayesms.specify.imputation_plan import GIVEN, imputation_count
from bayesms.specify.specification import Specification

_SHORT_WARM_UP = 100  # suffices, as the sampler starts from a whitened mode
_THINNING = (2, 6)
_FEWEST_TO_REFINE = 2000  # draws; with fewer, R-hat passes its limit by chance


def pooled(
    spec: Specification,
    run: RunInfo,
    sample: Callable[[Specification, RunInfo], Posterior],
    progress: bool,
    refine: bool,
) -> Posterior:
    """Every chain visits the imputations in turn, so chains can still be compared.

    With `refine`, the runs are thinned, and once more by a larger factor if they mix poorly.
    """
    assert spec.imputations is not None
    count = imputation_count(spec.options, spec.imputations, run.draws)
    rng = np.random.default_rng([run.seed or 0, 2**31])
    if spec.options.missing != GIVEN:
        with progress_bar("Imputing", 1, progress) as report:
            spec = replace(spec, imputations=impute(spec, count, rng, report))
    lengths = np.bincount(imputation_of(np.arange(run.draws), count, run.draws)).tolist()
    short = replace(run, tune=min(run.tune, max(run.tune // 4, _SHORT_WARM_UP)))
    refine = refine and run.draws * run.chains >= _FEWEST_TO_REFINE
    for thin in _THINNING if refine else (1,):
        fits = []
        with progress_bar("Sampling", count, progress) as report:
            for number, length in enumerate(lengths):
                own = replace(short, draws=length * thin, seed=int(rng.integers(2**31)))
                fits.append(sample(spec.given(number), own))
                report(number + 1)
        posterior = _joined(spec, fits, replace(run, thin=thin))
        if thin == 1 or parameter_table(posterior)["r_hat"].max() <= HIGHEST_R_HAT:
            break
    return _widened(posterior, count)


def _joined(spec: Specification, fits: list[Posterior], run: RunInfo) -> Posterior:
    groups = {}
    for name in {"posterior", "sample_stats"} & set(fits[0].idata.children):
        whole = xr.concat([fit.idata[name].to_dataset() for fit in fits], "draw")
        groups[name] = with_draw_numbers(whole.isel(draw=slice(None, None, run.thin)))
        for flag in {"diverging", "reached_max_treedepth"} & set(whole.data_vars):
            raised = whole[flag].to_numpy()  # by a dropped draw, it passes to the kept one
            groups[name][flag].values = raised.reshape(len(raised), -1, run.thin).any(axis=2)
    worst = max((fit.run for fit in fits), key=lambda own: own.largest_weight)
    accept = max(fit.run.target_accept or 0 for fit in fits) or None
    # So few draws give a BFMI only on average.
    shares = [fit.run.bfmi for fit in fits]
    bfmi = {part: float(np.mean([s[part] for s in shares if part in s])) for part in worst.bfmi}
    asked: dict[str, Any] = {name: getattr(run, name) for name in ("seed", "draws", "tune", "thin")}
    run = replace(worst, target_accept=accept, bfmi=bfmi, **asked)
    spec = replace(spec, likelihood=fits[0].spec.likelihood)
    return Posterior(spec, xr.DataTree.from_dict(dict(sorted(groups.items()))), run)


def _widened(posterior: Posterior, count: int) -> Posterior:
    """A mixture of m fits has the variance W + B (1 - 1/m), and Rubin's rule is W + B (1 + 1/m)."""
    draws, more = posterior.dataset, math.sqrt((count + 1) / (count - 1)) - 1
    for block in posterior.spec.model.blocks:
        means = draws[block.name].to_numpy() - posterior.deviations(block.name)
        draws[block.name] = draws[block.name] + more * (means - means.mean(axis=(0, 1)))
    tree = posterior.idata.copy()
    tree["posterior"] = xr.DataTree(draws)
    return replace(posterior, idata=tree)
