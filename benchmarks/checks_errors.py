"""How often the checks fail a correct model, and how often they catch a wrong one.

python benchmarks/checks_errors.py [false_alarms] [power] [extensions]
"""

import sys
from functools import partial

import checks_studies as studies
import pandas as pd

CORRECT = ("late_single", "six_in_days", "three_in_days")
TESTS = ["posterior_predictive", "markov", "proportional_hazards"]
REPLICATES = 39  # the level is the same with any number


def verdicts(fit, names, seed):
    return {
        name: result.passed
        for name, result in fit.check(names, seed=seed, draws=REPLICATES).items()
    }


def correct_model(name, seed):
    fit = studies.quick_fit(*getattr(studies, name)(seed), seed=seed)
    return verdicts(fit, [*TESTS, "prior_sensitivity", "support"], seed)


def wrong_model(check, seed):
    if check == "posterior_predictive":
        fit = studies.quick_fit(studies.peaked(seed), "x + z", seed, cuts=1)
    elif check == "markov":
        fit = studies.quick_fit(studies.weibull_sojourn(seed), "x + z", seed)
    elif check == "proportional_hazards":
        fit = studies.quick_fit(studies.reversing(seed), "x + z", seed)
    else:
        data = studies.one_transition(seed, 1500)[0]
        fit = studies.quick_fit(data, "x + z", seed, priors=studies.conflicting_prior(data))
    return verdicts(fit, check, seed)


def correct_extension(name, seed):
    """The truth is a draw of the extended model's own prior."""
    model = studies.moderate_model(name, n=500)
    data = model.sample_prior(seed=seed, draws=1).simulate(seed=seed, censoring=8)
    return verdicts(studies.fit_frozen(model, data, seed), TESTS, seed)


def failures(results):
    table = pd.DataFrame(results)
    return {name: f"{table[name].eq(False).sum()}/{table[name].count()}" for name in table}


def main(parts):
    if "power" in parts:
        for check in (*TESTS, "prior_sensitivity"):
            results = studies.resumable(f"power {check}", 50, partial(wrong_model, check))
            print("Caught:", failures(results), flush=True)
    if "false_alarms" in parts:
        for name in CORRECT:
            results = studies.resumable(f"correct {name}", 100, partial(correct_model, name))
            print(f"False alarms, {name}:", failures(results), flush=True)
    if "extensions" in parts:
        for name in ("centres", "subjects", "time_varying", "reset", "both"):
            results = studies.resumable(f"extended {name}", 20, partial(correct_extension, name))
            print(f"False alarms, {name}:", failures(results), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["false_alarms", "power", "extensions"])
