"""Coverage and false alarms under design weights, and the time that the weights add.

python -m benchmarks.weights coverage [replications] [of which checked]
python -m benchmarks.weights sparse [replications]
python -m benchmarks.weights speed
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import bayesms as ms
from bayesms import classical
from tests import weighted
from tests.weighted import EFFECTS, RATES, read

SAMPLING = {"draws": 600, "chains": 1, "tune": 120, "progress": False}
TIME, PROFILE = 6.0, {"x": 1, "z": 0}


def case_cohort():
    rates = RATES | {"0->1": 0.006}
    hazards = [TIME * rates[name] * np.exp(effects[0]) for name, effects in EFFECTS.items()]
    truth = np.append([*EFFECTS.values()], np.log(hazards))
    return lambda rng: weighted.case_cohort(4000, rng), "x + z", truth


def inverse_probability():
    """The truth is what a randomised trial of 400,000 gives."""
    trial = read(weighted.population(400_000, np.random.default_rng(0)))
    hazards = classical.nelson_aalen(trial, [TIME], groups="x")["estimate"].sel(x=1)
    truth = np.append(classical.cox(trial, "x").table["coef"], np.log(hazards))
    return lambda rng: weighted.inverse_probability(600, rng), "x", truth


def results(fit):
    parts = fit.hazard_ratios(), fit.cumulative_hazards([TIME], covariates=PROFILE)
    return pd.concat([ms.summarize(np.log(own)) for own in parts])


def coverage(replications=200, checked=40):
    for design in (case_cohort, inverse_probability):
        (sample, formula, truth), rows, alarms, divergences = design(), [], [], 0
        for seed in range(replications):
            data = read(sample(np.random.default_rng([1, seed])))
            fit = ms.Model(data, formula, weights="w").fit(seed=seed, **SAMPLING)
            divergences += int(fit.idata["sample_stats"]["diverging"].sum())
            ours, before = results(fit), results(ms.Fit(fit._posterior.uncorrected))
            covered = {
                name: (own["lower"] < truth) & (truth < own["upper"])
                for name, own in (("covered", ours), ("uncorrected", before))
            }
            rows.append(pd.DataFrame(covered | {"error": ours["mean"] - truth, "sd": ours["sd"]}))
            if seed < checked:
                names = ["agreement", "posterior_predictive", "markov", "proportional_hazards"]
                alarms.append({n: r.passed is False for n, r in fit.check(names, draws=39).items()})
        groups = pd.concat(rows).groupby(level=[0, 1], sort=False)
        print(f"{design.__name__}: {replications} replications, {divergences} divergences")
        print(groups.mean().assign(sd_of_estimates=groups["error"].std()).round(3))
        print(f"Failed checks in {checked}: {pd.DataFrame(alarms).sum().to_dict()}\n", flush=True)


def sparse(replications=160):
    """Draw ebmt3's 1->2 again from R's fit, whose first rate rests on two events.

    That rate is also made larger, to find how many events robust intervals need.
    """
    rows = []
    for seed in range(replications):
        rng, factor = np.random.default_rng([3, seed]), (1, 1, 4, 12)[seed % 4]
        stays, cuts, truth = weighted.redrawn_relapses(rng, factor)
        estimate, se = weighted.first_rate(stays, cuts)
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            options = {"cuts": cuts, "baseline": "independent", "resolution": None}
            model = ms.Model(read(stays), "tcd", weights="w", **options)
        rate = model.fit(seed=seed, **SAMPLING).hazards([1.0], covariates={"tcd": 0})
        ours = ms.summarize(np.log(rate)).iloc[0]
        row = {"factor": factor, "warned": bool(told), "events": model.pieces["events"].iloc[0]}
        row |= {"error": estimate - truth, "robust_se": se, "sd": ours["sd"]}
        row |= {"robust_covers": abs(estimate - truth) < 1.96 * se if row["events"] else np.nan}
        rows.append(row | {"posterior_covers": ours["lower"] < truth < ours["upper"]})
    table = pd.DataFrame(rows).astype(float)
    for key in ("factor", "warned"):
        groups = table.groupby(key)
        spread = {"sd_of_estimates": groups["error"].std(), "studies": groups.size()}
        print(groups.mean().assign(**spread).round(3).to_string())


def speed():
    studies = {name: weighted.reference_study(name) for name in ("sir.cont", "ebmt3")}
    for name, (case, stays) in studies.items():
        data, seconds = read(stays), {None: [], "w": []}
        for seed in range(3):
            for weights, own in seconds.items():
                started = time.perf_counter()
                model = ms.Model(data, " + ".join(case["terms"]), weights=weights)
                model.fit(seed=seed, progress=False)
                own.append(time.perf_counter() - started)
        plain, ours = map(np.median, seconds.values())
        print(f"{name}: {plain:.2f} s plain, {ours:.2f} s weighted, ratio {ours / plain:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.BayesmsWarning)
    {"coverage": coverage, "sparse": sparse, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
