"""The weighted reference studies, and simulated designs whose population is known."""

import numpy as np
from scipy.special import expit

import bayesms as ms
from tests import reference, simulated

# The log hazard ratios of x and z, and the constant baselines, of the simulated population.
EFFECTS = {"0->1": (0.5, 0.4), "0->2": (-0.3, 0.3), "1->2": (0.3, 0.0)}
RATES = {"0->1": 0.06, "0->2": 0.04, "1->2": 0.15}


def reference_study(name):
    """The expected values, and the stays with their weight "w"."""
    case, table = reference.expected("richer")[f"weighted_{name}"], reference.stays(name)
    rule = case["weights"]
    p = expit(rule["intercept"] + sum(table[k] * slope for k, slope in rule["slopes"].items()))
    return case, table.assign(w=1 / np.where(table[rule["group"]] == 1, p, 1 - p))


def population(size, rng, x=None, z=None, rates=RATES, **others):
    x = rng.integers(2, size=size) if x is None else x
    z = rng.normal(size=size) if z is None else z
    times = [
        rng.exponential(1 / (rates[name] * np.exp(a * x + b * z)))
        for name, (a, b) in EFFECTS.items()
    ]
    return simulated.illness_death(*times, rng.uniform(6, 14, size), x=x, z=z, **others)


def case_cohort(size, rng, share=0.12):
    """All who fall ill, and a share of the others."""
    table = population(size, rng, rates=RATES | {"0->1": 0.006})
    case = table["id"].isin(table.loc[table["to"] == "1", "id"])
    sampled = (rng.random(size) < share)[table["id"]]
    return table.assign(w=np.where(case, 1, 1 / share))[case | sampled]


def inverse_probability(size, rng):
    """A cohort in which x goes with u, which the model leaves out. Weights undo that."""
    u = rng.normal(size=size)
    p = expit(-0.7 + u)
    x = 1 * (rng.random(size) < p)
    return population(size, rng, x, u, w=1 / np.where(x, p, 1 - p))


def read(table):
    return ms.EventHistory.from_stays(table)
