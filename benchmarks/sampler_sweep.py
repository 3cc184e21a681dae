"""Fit every reference study, and awkward simulated ones, at the default settings.

    python -m benchmarks.sampler_sweep [SEEDS]

Prints a table of the worst figure over the seeds, and fails if a fit misses a limit.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import bayesms as ms
from bayesms.inference.diagnostics import parameter_table
from tests import reference
from tests.simulated import illness_death, survival

OWN_FORMULAS = {"los.data": None, "fleming1978": None}  # they have no covariates


def reference_studies() -> Iterator[tuple[str, pd.DataFrame, str | None, dict]]:
    cox = reference.expected("cox")
    for name in reference.STUDIES:
        table = reference.stays(name)
        yield name, table, None, {}
        if name not in OWN_FORMULAS:
            transitions = cox[name]["transitions"]
            terms = next(iter(transitions.values()))["terms"]
            yield f"{name}, covariates", table, " + ".join(terms), transitions


def simulated_studies(seed: int) -> Iterator[tuple[str, pd.DataFrame, str | None, dict]]:
    rng = np.random.default_rng(seed)
    for size, rarity in ((15, 1), (40, 1), (100, 1), (1000, 200)):
        x, arm = rng.lognormal(3, 0.8, size), np.arange(size) % 2
        times = rng.weibull(0.7, (3, size)) / np.exp(0.5 * arm)
        table = illness_death(rarity * 3 * times[0], times[1], times[2], 4.0, x=x, arm=arm)
        label = f"simulated, {size} subjects" + ", rare illness" * (rarity > 1)
        yield label, table, "x + arm", {}
    entry, x = rng.uniform(40, 85, 800), rng.normal(size=800)
    budget = rng.exponential(size=800) / np.exp(x)
    age = np.log(np.exp(0.1 * entry) + budget * 0.1 / 2e-5) / 0.1
    yield "simulated, age as the time scale", survival(age, entry + 12, entry, x=x), "x", {}


def measure(table: pd.DataFrame, formula: str | None, cox: dict, seed: int) -> dict[str, float]:
    fit = ms.Model(ms.EventHistory.from_stays(table), formula).fit(seed=seed, progress=False)
    figures = parameter_table(fit._posterior)
    is_step = figures.index.get_level_values("variable").str.startswith("sigma")
    means = np.log(fit.hazard_ratios()).mean(("chain", "draw"))
    gaps = [
        np.max(np.abs(means.sel(transition=name).values - c["efron"]["coef"]) / c["efron"]["se"])
        for name, c in cox.items()
        if c["events"] >= 50
    ]
    return {
        "divergences": int(fit.idata["sample_stats"]["diverging"].sum()),
        "r_hat": figures["r_hat"].max(),
        "ess": figures["ess_bulk"][~is_step].min(),
        "ess_of_steps": figures["ess_bulk"][is_step].min(),
        "cox_gap_in_se": max(gaps, default=np.nan),
        "target_accept": fit._posterior.run.target_accept,
        "thin": fit._posterior.run.thin,
    }


def main(seeds: int) -> None:
    warnings.simplefilter("ignore", ms.BayesmsWarning)  # the table shows what they would say
    rows = [
        {"study": name} | measure(table, formula, cox, seed)
        for seed in range(1, seeds + 1)
        for name, table, formula, cox in (*reference_studies(), *simulated_studies(seed))
    ]
    worst = {name: "min" if name.startswith("ess") else "max" for name in list(rows[0])[1:]}
    table = pd.DataFrame(rows).groupby("study", sort=False).agg(worst)
    print(table.round(3).to_string())
    missed = table.query(
        "divergences > 0 or r_hat > 1.01 or ess < 1000 or ess_of_steps < 400 or cox_gap_in_se > 0.5"
    )
    if len(missed):
        sys.exit(f"Missed a limit: {', '.join(missed.index)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3)
