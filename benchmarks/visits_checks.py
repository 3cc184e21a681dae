"""How often the checks of a fit to visits fail right models, and wrong ones.

    python benchmarks/visits_checks.py [--studies 100] [--seed 1]

Each study has 400 subjects in an illness-death process, seen every 1 to 2 years for 12 years. All
kinds but the first have a fifth as many. The exit status is 1 if over 10% of right models fail.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayesms as ms

CHECKS = ["agreement", "posterior_predictive", "markov"]
STEADY = {"well->ill": 0.1, "well->dead": 0.03, "ill->dead": 0.15}
RISING = STEADY | {"well->ill": {0: 0.06, 4: 0.1, 8: 0.18}}
ERRORS = {"ill->well": 0.1, "well->ill": 0.03}
# What is simulated, what is misrecorded, and the model.
RIGHT = {
    "a rising hazard": ({"hazards": RISING}, None, {"formula": "x"}),
    "errors": ({}, ERRORS, {"formula": "x", "misclassification": list(ERRORS)}),
}
WRONG = {
    "a threefold rise taken as constant": ({"hazards": RISING}, None, {"formula": "x", "cuts": 1}),
    "a hazard ratio of 2 left out": ({}, None, {}),
    "a third of the mortality after two years of illness": (
        {"hazards": STEADY | {"ill->dead": {0: 0.3, 2: 0.1}}, "clock": "reset"},
        None,
        {"formula": "x"},
    ),
}


def failures(truth: dict, errors: dict | None, options: dict, seed: int) -> list[bool]:
    truth = {"hazards": STEADY, "hazard_ratios": {"well->ill": {"x": 2}}} | truth
    who = pd.DataFrame({"x": [0, 1]})
    paths = ms.simulate(n=400, covariates=who, censoring=12, seed=seed, **truth)
    gaps = stats.uniform(1, 1)
    visits = ms.VisitHistory.from_events(paths, gaps, misclassification=errors, seed=seed)
    fit = ms.Model(visits, **options).fit(seed=seed, draws=200, chains=1, tune=100, progress=False)
    results = fit.check(CHECKS, groups="x", draws=99, seed=seed)
    return [results[name].passed is False for name in CHECKS]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    asked, worst = parser.parse_args(), 0.0
    warnings.simplefilter("ignore", ms.BayesmsWarning)  # short chains
    print("Failures of", ", ".join(CHECKS))
    for name, case in (RIGHT | WRONG).items():
        count = asked.studies // (1 if name == "a rising hazard" else 5)
        found = np.sum([failures(*case, 1000 * asked.seed + n) for n in range(count)], axis=0)
        print(f"{'Right' if name in RIGHT else 'Wrong'}, {name}: {found} of {count}", flush=True)
        worst = max(worst, (name in RIGHT) * found.max() / count)
    sys.exit(bool(worst > 0.1))
