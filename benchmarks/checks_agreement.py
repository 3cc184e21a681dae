"""How often `agreement` fails a right model, and how often it flags a misleading one.

python benchmarks/checks_agreement.py [--replications 30] [--first-seed 2000] [NAME ...]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count

import numpy as np
import pandas as pd

import bayesms as ms
from bayesms import priors

try:
    import checks_studies as studies
except ImportError:
    from benchmarks import checks_studies as studies


def survival(event, end, entry=0.0, **covariates):
    to = np.where(event <= end, "1", "cens")
    columns = {"from": "0", "to": to, "entry": entry, "exit": np.minimum(event, end)}
    return pd.DataFrame({"id": np.arange(len(to))} | columns | covariates)


def event_quantile_cuts(data):
    """The default of version 0.1: about 20 pieces, which follow the events alone."""
    stays, step = data.stays, ms.Model(data, cuts=1).resolution
    cuts = {}
    for name in data.transitions:
        own = stays[stays["from"].astype(str) + "->" + stays["to"].astype(str) == name]
        times, pieces = own["exit"] - (step or 0) / 2, min(15, len(own) // 5)
        early = np.maximum([0.002, 0.005, 0.01, 0.02, 0.04], 0.5 / len(own))
        chosen = np.quantile(times, [*early, *np.arange(1, pieces) / pieces, 0.97, 0.99])
        if step:
            chosen = np.ceil(np.append(chosen, times.min() - step) / step - 1e-3) * step
        cuts[name] = np.unique(chosen[chosen > stays["entry"].min()]).tolist()
    return cuts


def sudden_fall(seed):
    """The hazard drops 300-fold on day 100, and follow-up goes on for years."""
    design = {"n": 1000, "censoring": np.random.default_rng(seed).uniform(2000, 5000, 1000)}
    return ms.simulate({"0->1": {0: 0.01003, 100: 0.00003}}, seed=seed, **design), None


def age_scale(seed):
    """Age is the clock and mortality is Gompertz. Age at entry has no effect of its own."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(40, 90, 5000)
    event = 10 * np.log(np.exp(entry / 10) + rng.exponential(5000, 5000))
    return ms.EventHistory.from_stays(survival(event, entry + 5, entry, x=entry / 10)), "x"


def after_a_wave(seed):
    """A useless vaccine is rolled out as an epidemic ends."""
    rng, n = np.random.default_rng(seed), 5000
    share = rng.random(n)
    times = rng.normal(40, 10, n).clip(1), rng.uniform(0, 365, n)
    event = np.ceil(np.select([share < 0.2, share < 0.205], times, np.inf))
    dose = np.where(rng.random(n) < 0.8, np.ceil(rng.uniform(60, 150, n)), 365)
    after = survival(event, 365, dose, x=1).query("exit > entry")
    return ms.EventHistory.from_stays(pd.concat([survival(event, dose, x=0), after])), "x"


def spike(seed):
    """Whole days; 5% leave on day 365, when a contract ends."""
    rng = np.random.default_rng(seed)
    event = rng.exponential(2000, 2000)
    event = np.ceil(np.where((event > 365) & (rng.random(2000) < 0.05), 365, event))
    return ms.EventHistory.from_stays(survival(event, 730)), None


def _simulated(hazards, n, formula="x + z", ratios=None, **options):
    return lambda seed: (studies.study(hazards, n, seed, ratios), formula, options)


def _extension(name):
    def make(seed):
        """The truth is a draw of the extended model's own prior, with events of every kind."""
        model = studies.moderate_model(name, n=400)
        for own in count(seed, 10**6):
            data = model.sample_prior(seed=own, draws=1).simulate(seed=own, censoring=8)
            if data.counts()["events"].min() >= 2:
                return data, "x + z", studies.EXTENSIONS[name]

    return make


def _informative(seed):
    """Tight priors, several standard errors from the truth."""
    stated = {"z": priors.Normal(0.3, 0.05), "level": priors.Rate(0.25, 0.28)}
    return *studies.one_transition(seed), {"priors": stated}


def _strong_selection(seed):
    """Late entry and censoring depend on a strong covariate, so Aalen-Johansen is not marginal."""
    rng = np.random.default_rng(seed)
    x = rng.binomial(1, 0.5, 1500)
    entry = rng.uniform(-1, 4, 1500).clip(0) * x
    event = entry + rng.exponential(8 * np.exp(-1.5 * x))
    table = survival(event, entry + rng.uniform(1, 14 - 9 * x), entry, x=x)
    return ms.EventHistory.from_stays(table), "x", {}


def _coarse_steps(seed):
    """A fifth of those in a state leave it in each step, and they come and go."""
    hazards = {"0->1": 0.15, "0->2": 0.05, "1->0": 0.15, "1->2": 0.1}
    return ms.simulate(hazards, n=3000, censoring=15, resolution=1, seed=seed), None, {}


def _constant_by_age(seed):
    """Age at entry goes with time, but the hazard has no trend for it to take up."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(40, 90, 2000)
    table = survival(entry + rng.exponential(30, 2000), entry + 5, entry, x=entry / 10)
    return ms.EventHistory.from_stays(table), "x", {"cuts": 15}


COMPETING = {"0->1": lambda t: 0.3 / (1 + t), "0->2": lambda t: 0.02 * t, "0->3": 0.01}
RIGHT = {
    "no covariates": _simulated({"0->1": lambda t: t / 18}, 400, None, {}),
    "constant hazards": _simulated(studies.ILLNESS_DEATH, 500, cuts=1),
    "40 subjects": _simulated({"0->1": 0.15}, 40),
    "80 subjects, illness-death": _simulated(studies.ILLNESS_DEATH, 80),
    "competing risks": _simulated(COMPETING, 500),
    "selection by a covariate": _strong_selection,
    "whole days, late entry": lambda seed: (*studies.three_in_days(seed), {}),
    "coarse steps": _coarse_steps,
    "reset clock": lambda s: (
        studies.weibull_sojourn(s, 400),
        "x + z",
        studies.EXTENSIONS["reset"],
    ),
    "informative priors": _informative,
    "age as the clock": lambda seed: (*age_scale(seed), {}),
    "no trend with age, 15 pieces": _constant_by_age,
    "roll-out after a wave": lambda seed: (*after_a_wave(seed), {}),
}
EXTENSIONS = [name for name in studies.EXTENSIONS if name not in ("reset", "changing")]
RIGHT["extensions"] = lambda seed: _extension(EXTENSIONS[seed % len(EXTENSIONS)])(seed)
MISLEADING = {study.__name__: study for study in (sudden_fall, age_scale, after_a_wave, spike)}


def replication(name, seed):
    """Whether the check failed, and whether the 95% interval of a null effect excludes it."""
    warnings.simplefilter("ignore")
    if name in RIGHT:
        data, formula, options = RIGHT[name](seed)
    else:
        data, formula = MISLEADING[name](seed)
        options = {"cuts": event_quantile_cuts(data)}
    fit = studies.quick_fit(data, formula, seed, **options)
    misled = name in MISLEADING
    if misled and formula:
        lower, upper = np.quantile(fit.hazard_ratios(), [0.025, 0.975])
        misled = not lower <= 1 <= upper
    return fit.check("agreement")["agreement"].passed is False, misled


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*RIGHT, *MISLEADING])
    parser.add_argument("--replications", type=int, default=30)
    parser.add_argument("--first-seed", type=int, default=2000, help="lower ones set the limits")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.replications)
    with ProcessPoolExecutor(options.processes) as pool:
        for name in options.names:
            results = pool.map(partial(replication, name), seeds)
            failed, misled = np.array(list(results)).T
            line = f"{name}: failed {failed.sum()} of {len(failed)}"
            if name in MISLEADING:
                line += f", and {failed[misled].sum()} of the {misled.sum()} that mislead"
            print(line, flush=True)


if __name__ == "__main__":
    main()
