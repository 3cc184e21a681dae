"""Whether the sampler's draws represent the posterior."""

from typing import Any

import numpy as np

from bayesms.checks.messages import sentences
from bayesms.checks.result import CheckResult
from bayesms.errors import counted, listing
from bayesms.inference import diagnostics
from bayesms.inference.posterior import Posterior

_LOWEST_BFMI = 0.3
_MOST_AT_DEEPEST = 0.01


def convergence(posterior: Posterior) -> CheckResult:
    table = diagnostics.parameter_table(posterior)
    enough = table[["ess_bulk", "ess_tail"]].min(axis=1) >= diagnostics.LOWEST_ESS
    table["flagged"] = ~(enough & (table["r_hat"] <= diagnostics.HIGHEST_R_HAT))
    problems, reassurance = diagnostics.sampling_problems(posterior), []
    statistics: Any = posterior.idata.children.get("sample_stats", {})
    if "reached_max_treedepth" in statistics:
        deepest = statistics["reached_max_treedepth"].to_numpy()
        reached = f"{counted(int(deepest.sum()), 'draw')} reached the greatest tree depth."
        if deepest.mean() > _MOST_AT_DEEPEST:
            problems.append(f"{reached} Raise tune=, or drop terms that are nearly collinear.")
        else:
            reassurance.append(reached)
    bfmi = diagnostics.bfmi_by_part(posterior)
    if low := {part: value for part, value in bfmi.items() if value < _LOWEST_BFMI}:
        problems.append(
            f"The energy changes too little between draws (BFMI {_by_part(low)}, below "
            f"{_LOWEST_BFMI}), so the tails may be missed. Raise tune=, or tighten the priors "
            "on standard deviations."
        )
    elif bfmi:
        reassurance.append(f"The energy's BFMI is at least {_by_part(bfmi)}.")
    failed, size = bool(problems), ""  # draws that may be biased matter, whatever their error
    if (ess := table["ess_bulk"].min()) > 0:
        # A normal median's error is 1.25 times that of the mean.
        error = f"{125 / np.sqrt(ess):.0f}% of its posterior sd"
        size = f"The Monte Carlo error of a parameter's median is up to {error}."
        size += " Mend this before you report any result." * failed
    if posterior.is_pooled and not failed:
        size = sentences(size, _between_imputations(posterior))
    message = sentences(*(problems or [diagnostics.verdict(posterior), *reassurance]), size)
    return CheckResult("convergence", not failed, message, table, matters=failed)


def _between_imputations(posterior: Posterior) -> str:
    count, shares = len(np.unique(posterior.imputation_numbers)), []
    for block in posterior.spec.model.with_role("coefficient"):
        within = posterior.deviations(block.name).var(axis=(0, 1))
        shares += list(1 - within / posterior.flat(block.name).var(axis=0))
    share = max([0.0, *shares])
    error = np.sqrt(share / count)
    return (
        f"That is within the {count} imputations. They account for up to {share:.0%} of a "
        f"coefficient's variance, and add an error of {error:.0%} of its sd."
    )


def _by_part(bfmi: dict[str, float]) -> str:
    worst_first = sorted(bfmi, key=bfmi.__getitem__)
    return listing((f"{bfmi[part]:.2f} for {part}" for part in worst_first), quote=False)
