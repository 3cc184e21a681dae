"""Whether the sampler's draws represent the posterior."""

from typing import Any

import numpy as np

from bayesms.checks.messages import sentences
from bayesms.checks.result import CheckResult
from bayesms.errors import counted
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
    if "energy" in statistics and posterior.shape[1] > 2:
        from arviz_stats.base import array_stats  # slow to import

        lowest = float(np.min(array_stats.bfmi(statistics["energy"].to_numpy())))
        if lowest < _LOWEST_BFMI:
            problems.append(
                f"The energy changes too little between draws (BFMI {lowest:.2f}, below "
                f"{_LOWEST_BFMI}), so the tails may be missed. Raise tune=, or tighten the priors "
                "on standard deviations."
            )
        else:
            reassurance.append(f"The energy's BFMI is at least {lowest:.2f}.")
    failed, size = bool(problems), ""  # draws that may be biased matter, whatever their error
    if (ess := table["ess_bulk"].min()) > 0:
        # A normal median's error is 1.25 times that of the mean.
        error = f"{125 / np.sqrt(ess):.0f}% of its posterior sd"
        size = f"The Monte Carlo error of a parameter's median is up to {error}."
        size += " Mend this before you report any result." * failed
    message = sentences(*(problems or [diagnostics.verdict(posterior), *reassurance]), size)
    return CheckResult("convergence", not failed, message, table, matters=failed)
