"""Recurrent events: the coverage of the mean count, and the size and power of the check of spread.

python benchmarks/recurrent.py [replications]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import bayesms as ms

FALL, DEATH, HORIZON = "well->well", "well->dead", 4.0
RATE, MORTALITY, RATIO = 0.5, 0.1, 0.6
# Subjects, the hazard of falls, its clock, and the sd of the subjects' effects.
SPREADS = {
    "right: 40 subjects": (40, RATE, "forward", 0.0),
    "right: rare events": (300, 0.05, "forward", 0.0),
    "right: gap times": (150, {0: 1.5, 0.3: 0.3}, "reset", 0.0),
    "wrong: sd 0.5": (150, RATE, "forward", 0.5),
}


def study(n: int, rate: object, clock: str, sd: float, seed: int) -> ms.EventHistory:
    rng = np.random.default_rng([1, seed])
    return ms.simulate(
        {FALL: rate, DEATH: MORTALITY},
        covariates=pd.DataFrame({"x": np.arange(n) % 2, "u": rng.normal(0, sd, n)}),
        hazard_ratios={FALL: lambda rows: RATIO ** rows["x"] * np.exp(rows["u"])},
        clock={FALL: clock},
        censoring=rng.uniform(2, 8, n),
        seed=seed,
    )


def flagged(n: int, rate: object, clock: str, sd: float, seed: int) -> bool:
    model = ms.Model(study(n, rate, clock, sd, seed), "x", clock={FALL: clock})
    fit = model.fit(method="laplace", draws=50, chains=1, seed=seed, progress=False)
    return fit.check("spread")["spread"].passed is False


def covered(seed: int, n: int = 150, sd: float = 0.8) -> dict[str, float]:
    data = study(n, RATE, "forward", sd, seed)
    count = RATE * np.exp(sd**2 / 2) * -np.expm1(-MORTALITY * HORIZON) / MORTALITY
    model = ms.Model(data, "x", random_effects={"id": [FALL]})
    fit = model.fit(draws=400, chains=1, tune=300, seed=seed, progress=False)
    counts = fit.expected_transitions(HORIZON, covariates={"x": 0}).isel(from_state=0)
    results = {
        "mean count": (counts.sel(transition=FALL), count),
        "hazard ratio": (fit.hazard_ratios().sel(transition=FALL), RATIO),
        "sd of the effects": (fit.idata["posterior"][f"group_sd_id_{FALL}"], sd),
    }
    found = {
        name: np.quantile(draws, 0.025) < truth < np.quantile(draws, 0.975)
        for name, (draws, truth) in results.items()
    }
    crude = ms.classical.mean_count(data, [HORIZON], groups="x").sel(x=0, transition=FALL)
    return found | {
        "classical mean count": crude["lower"].item() < count < crude["upper"].item(),
        "flagged by spread": not fit.check("spread")["spread"].passed,
        "with a divergence": fit.idata["sample_stats"]["diverging"].any().item(),
    }


def main(replications: int = 200) -> None:
    warnings.simplefilter("ignore", ms.BayesmsWarning)
    for name, setting in SPREADS.items():
        share = np.mean([flagged(*setting, seed) for seed in range(replications)])
        print(f"spread fails, {name}: {share:.1%}", flush=True)
    print(pd.DataFrame(map(covered, range(replications))).mean().map("{:.1%}".format).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
