"""Studies with a known truth, and a resumable runner, for the benchmarks of the checks."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import integrate, stats

import bayesms as ms
from bayesms import priors
from bayesms.inference.run_info import RunInfo
from bayesms.inference.sampling import sample_posterior

STATE = Path(__file__).parent / ".state" / "checks"
ILLNESS_DEATH = {"0->1": 0.15, "0->2": 0.08, "1->2": 0.25}


def quick_fit(data, formula=None, seed=0, **options):
    """One chain of 500 draws, without the warning that so few would get."""
    return fit_frozen(ms.Model(data, formula, **options), data, seed)


def fit_frozen(model, data, seed):
    """A quick fit of other data, with the model's cuts and priors."""
    spec = model._spec.with_data(data)
    return ms.Fit(sample_posterior(spec, RunInfo(seed=seed, draws=500, chains=1, tune=200)))


def resumable(name, count, run):
    """The results of run(0), ..., run(count - 1). Delete benchmarks/.state/checks to start anew."""
    STATE.mkdir(parents=True, exist_ok=True)
    path = STATE / f"{name}.jsonl".replace(" ", "_")
    text = path.read_text() if path.exists() else ""
    results = [json.loads(line) for line in text.split("\n")[:-1]]
    path.write_text(text[: text.rfind("\n") + 1])
    for seed in range(len(results), count):
        results.append(run(seed))
        with path.open("a") as file:
            print(json.dumps(results[-1]), file=file)
    return results[:count]


def people(n, seed):
    rng = np.random.default_rng([seed, 1])
    columns = {"x": rng.standard_normal(n), "z": rng.binomial(1, 0.5, n)}
    columns |= {"skewed": rng.exponential(size=n), "rare": rng.binomial(1, 0.1, n)}
    columns |= {"level": rng.choice(["a", "b", "c"], n), "centre": rng.integers(12, size=n)}
    return pd.DataFrame(columns)


def study(hazards, n, seed, ratios=None, **design):
    design = {"censoring": stats.uniform(4, 12)} | design
    ratios = {name: {"x": 1.3, "z": 0.7} for name in hazards} if ratios is None else ratios
    return ms.simulate(
        hazards, covariates=people(n, seed), hazard_ratios=ratios, seed=seed, **design
    )


def one_transition(seed, n=500):
    return study({"0->1": lambda t: 0.05 + 0.03 * t}, n, seed), "x + z"


def illness_death(seed, n=500):
    hazards = {
        "0->1": lambda t: 0.3 / (1 + 0.3 * t),
        "0->2": 0.08,
        "1->2": lambda t: 0.1 + 0.03 * t,
    }
    return study(hazards, n, seed), "x + z"


def late_single(seed, n=500):
    """One transition, whose state was entered at various known times before entry."""
    entry = np.random.default_rng([seed, 2]).uniform(-1, 3, n).clip(min=0)
    design = {"entry": entry, "spent": entry * np.random.default_rng([seed, 3]).random(n)}
    return study({"0->1": lambda t: 0.05 + 0.03 * t}, n, seed, **design), "x + z"


def in_days(seed, n):
    """Whole days, with delayed entry for most, and follow-up that is counted from entry."""
    rng = np.random.default_rng([seed, 2])
    entry = rng.integers(12, size=n) * rng.binomial(1, 0.7, n)
    return {"entry": entry, "censoring": entry + rng.integers(8, 30, size=n), "resolution": 1}


def six_in_days(seed, n=600):
    hazards = {"0->1": 0.1, "0->3": 0.03, "1->0": 0.08, "1->2": 0.1, "1->3": 0.05, "2->3": 0.12}
    return study(hazards, n, seed, **in_days(seed, n)), "x + z + skewed + rare + level"


def three_in_days(seed, n=500):
    hazards = {"0->1": 0.08, "0->2": lambda t: 0.03 + 0.002 * t, "1->2": 0.12}
    return study(hazards, n, seed, **in_days(seed, n)), "x + z"


def peaked(seed, n=1500):
    return study({"0->1": lambda t: 0.1 + 0.2 * np.exp(-((t - 4) ** 2) / 2)}, n, seed)


def weibull_sojourn(seed, n=1500, **design):
    hazards = ILLNESS_DEATH | {"1->2": lambda d: 2 * d / 9}
    return study(hazards, n, seed, clock={"1->2": "reset"}, **design)


def reversing(seed, n=1500):
    """The hazard ratio of z is 2 until time 3, and 0.5 from then on."""
    table = people(n, seed)
    arms = [
        ms.simulate(
            {"0->1": rate}, covariates=table[table["z"] == z], censoring=10, seed=2 * seed + z
        )
        for z, rate in enumerate([0.12, {0: 0.24, 3: 0.06}])
    ]
    stays = pd.concat([arm.stays for arm in arms], ignore_index=True)
    return ms.EventHistory.from_stays(stays.assign(id=stays.index))


def conflicting_prior(data):
    """As tight as the data on z, and 4 standard errors away."""
    cox = ms.classical.cox(data, "x + z").table.loc[("0->1", "z")]
    return {"0->1": {"z": priors.Normal(cox["coef"] + 4 * cox["se"], cox["se"])}}


def with_changing_covariate(data, at=2.0):
    """The same stays cut at one time, where z turns over."""
    stays = data.stays
    early, late = stays[stays["entry"] < at].copy(), stays[stays["exit"] > at].copy()
    early.loc[early["exit"] > at, ["to", "exit"]] = "cens", at
    late = late.assign(entry=late["entry"].clip(lower=at), z=1 - late["z"])
    return ms.EventHistory.from_stays(pd.concat([early, late]))


MODERATE = {"level": priors.Rate(0.08, 0.3), "coefficients": priors.Normal(0, 0.4)}
EXTENSIONS = {
    "shared": {"shared": "x"},
    "pooled": {"pooled": "x"},
    "proportional": {"proportional": {"1->2": "0->2"}},
    "centres": {"random_effects": {"centre": ["0->1", ["0->2", "1->2"]]}},
    "subjects": {"random_effects": {"id": [["0->1", "0->2", "1->2"]]}},
    "time_varying": {"time_varying": {"z": ["0->1"]}},
    "reset": {"clock": {"1->2": "reset"}},
    "both": {"clock": {"1->2": "both"}},
    "entry_time": {"entry_time": "1->2"},
    "horseshoe": {"priors": {"coefficients": priors.Horseshoe(0.3, 0.5)}},
    "changing": {},
}


def extended(name, data):
    """The data and the arguments of Model for one extension."""
    return with_changing_covariate(data) if name == "changing" else data, EXTENSIONS[name]


def moderate_model(name, n=120):
    """A model to calibrate: plain, with delayed entry, or one of the extensions."""
    if name == "plain":
        entry = np.random.default_rng(0).uniform(-1, 3, n).clip(min=0)
        data = study(ILLNESS_DEATH, n, 0, entry=entry)
        return ms.Model(data, "x + z", cuts=4, priors=MODERATE, resolution=None)
    data, options = extended(name, study(ILLNESS_DEATH, n, 0))
    chosen = MODERATE | options.get("priors", {})
    if "random_effects" in options:
        chosen["group_sd"] = priors.HalfNormal(0.5)
    if "entry_time" in options:
        chosen["entry_time"] = priors.Normal(0, 0.1)
    return ms.Model(data, "x + z", **options | {"cuts": 3, "priors": chosen, "resolution": None})


def ignoring_entry(refit):
    """A faulty sampler, which takes everyone to be at risk from time 0."""

    def faulty(spec, run, seed):
        stays = spec.data.stays
        stays.loc[~stays["id"].duplicated(), "entry"] = 0.0
        data = ms.EventHistory.from_stays(stays, transitions=spec.data.transitions)
        return refit(spec.with_data(data), run, seed)

    return faulty


# The cumulative hazard, and the hazard itself.
SHAPES = {
    "falling": (lambda t: 0.35 * t**0.6, lambda t: 0.21 * t**-0.4),
    "rising": (lambda t: (t / 6) ** 2, lambda t: t / 18),
    "peaked": (lambda t: np.log1p((t / 4) ** 2.5) / 2, lambda t: 1.25 * t**1.5 / (32 + t**2.5)),
}
EFFECTS = {"x": 1.4, "z": 0.7}
SHARES = {"2%": 0.02, "5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75}


def smooth_study(shape, n, seed):
    table = people(n, seed)[["x", "z"]].assign(x=lambda own: (2 * own["x"]).round() / 2)
    design = {"hazard_ratios": {"0->1": EFFECTS}, "censoring": stats.uniform(4, 12), "seed": seed}
    return ms.simulate({"0->1": SHAPES[shape][1]}, covariates=table, **design)


@cache
def event_quantiles(shape):
    stays = smooth_study(shape, 100_000, 10**6).arrays
    return np.quantile(stays.exit[stays.target >= 0], list(SHARES.values()))


def coverage(n, seed):
    """One replication: a row for each hazard ratio, and for P01(0, t) at each time."""
    shape = list(SHAPES)[seed % len(SHAPES)]
    data, times = smooth_study(shape, n, seed), event_quantiles(shape)
    fit, stays = quick_fit(data, "x + z", seed), data.stays
    risk = EFFECTS["x"] ** stays["x"] * EFFECTS["z"] ** stays["z"]
    truth = np.mean(-np.expm1(-np.outer(risk, SHAPES[shape][0](times))), axis=0)
    classical = ms.classical.aalen_johansen(data, times)["estimate"].to_numpy()[0, 1]
    probability = fit.transition_probabilities(times).to_numpy()[0, :, 0, 1]
    draws = np.hstack([np.log(fit.hazard_ratios().to_numpy()[0, :, 0]), probability])
    truths = np.append(np.log(list(EFFECTS.values())), truth)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    columns = {
        "quantity": ["log hazard ratio"] * len(EFFECTS) + [f"P at {share}" for share in SHARES],
        "covered": (lower <= truths) & (truths <= upper),
        "error": draws.mean(axis=0) - truths,
        "classical_error": np.append([np.nan] * len(EFFECTS), classical - truth),
    }
    return pd.DataFrame(columns).assign(shape=shape).to_dict("records")


# Shapes that played no part in choosing the default prior: saturating, Gompertz and bathtub.
WARD = {
    "0->1": lambda t: 0.04 * t / (4 + t),
    "0->2": lambda t: 0.01 * np.exp(0.04 * t),
    "1->2": lambda t: 0.03 + 0.15 * np.exp(-t / 5) + 0.001 * t,
}
WARD_EFFECTS = {"0->1": {"x": 1.4}, "1->2": {"z": 0.6}}
WARD_DAYS = (2, 10, 30)


@cache
def ward_truth(start):
    """P(start, t) as (from, to, time) for x = z = 0, from Kolmogorov's forward equation."""

    def slope(t, flat):
        generator = np.zeros((3, 3))
        generator[[0, 0, 1], [1, 2, 2]] = [hazard(t) for hazard in WARD.values()]
        return (flat.reshape(3, 3) @ (generator - np.diag(generator.sum(axis=1)))).ravel()

    days = [day for day in WARD_DAYS if day > start]
    solved = integrate.solve_ivp(
        slope, (start, days[-1]), np.eye(3).ravel(), t_eval=days, rtol=1e-9
    )
    return days, solved.y.reshape(3, 3, -1)


def ward_coverage(n, seed):
    """One replication of an illness-death study in whole days, with delayed entry."""
    fit, rows = quick_fit(study(WARD, n, seed, WARD_EFFECTS, **in_days(seed, n)), "x + z", seed), []
    for start, source, target in ((0, 0, 1), (0, 0, 2), (5, 1, 2)):
        days, truth = ward_truth(start)
        draws = fit.transition_probabilities(days, start=start, covariates={"x": 0, "z": 0})
        errors = draws.to_numpy()[0, :, source, target] - truth[source, target]
        lower, upper = np.quantile(errors, [0.025, 0.975], axis=0)
        columns = {
            "quantity": [f"P{source}{target}({start}, {day})" for day in days],
            "covered": (lower <= 0) & (upper >= 0),
            "error": errors.mean(axis=0),
        }
        rows += pd.DataFrame(columns).to_dict("records")
    return rows
