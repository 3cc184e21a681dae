"""Coverage with 30% of a covariate missing, depending on the outcome and another covariate.

python -m benchmarks.imputation [replications] [draws] [imputations]

The continuous covariate has the gaps in even replications, and the binary one in odd ones.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesms as ms
from bayesms import classical
from tests import incomplete
from tests.weighted import EFFECTS, RATES, read

SUBJECTS, TIME, PROFILE = 500, 6.0, {"x": 1, "z": 0}


def truths(whole):
    """Log hazard ratios, log cumulative hazards, and the study's share that is still well."""
    people = whole[whole["from"] == "0"]
    rates = {
        k: RATES[k] * np.exp(a * people["x"] + b * people["z"]) for k, (a, b) in EFFECTS.items()
    }
    hazards = [np.log(TIME * RATES[name]) + effects[0] for name, effects in EFFECTS.items()]
    well = np.exp(-TIME * (rates["0->1"] + rates["0->2"])).mean()
    return np.r_[np.ravel([*EFFECTS.values()]), hazards, np.log(well)]


def replication(seed, draws, imputations):
    lacking = "zx"[seed % 2]
    whole, table = incomplete.study(SUBJECTS, np.random.default_rng([2, seed]), lacking)
    data, truth = read(table), truths(whole)
    model = ms.Model(data, "x + z", missing={"imputations": imputations})
    fit = model.fit(seed=seed, draws=draws, chains=1, tune=60, progress=False)
    well = fit.state_probabilities([TIME], states="0", draws=200)
    parts = fit.hazard_ratios(), fit.cumulative_hazards([TIME], covariates=PROFILE), well
    ours = pd.concat([ms.summarize(np.log(own)) for own in parts])
    cox = classical.cox(data.drop_missing(), "x + z").table
    errors = (cox["coef"] - truth[: len(cox)]).reindex(ours.index)
    return pd.DataFrame(
        {
            "covered": (ours["lower"] < truth) & (truth < ours["upper"]),
            "bias": ours["mean"] - truth,
            "sd": ours["sd"],
            "complete_covered": (errors.abs() < 1.96 * cox["se"].reindex(ours.index)) + 0 * errors,
            "complete_bias": errors,
            "lacking": lacking,
            "missing": data.missing()["subjects"].iloc[0] / SUBJECTS,
            "divergences": int(fit.idata["sample_stats"]["diverging"].sum()),
        }
    )


def main(replications=200, draws=1000, imputations=20):
    rows = pd.concat(replication(seed, draws, imputations) for seed in range(replications))
    groups = rows.groupby(level=[0, 1], sort=False)
    table = groups.mean(numeric_only=True).assign(sd_of_estimates=groups["bias"].std())
    print(table.round(3).to_string(), f"\nMean coverage {table['covered'].mean():.3f}")
    print(rows.groupby("lacking")["covered"].mean().round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.BayesmsWarning)
    main(*map(int, sys.argv[1:]))
