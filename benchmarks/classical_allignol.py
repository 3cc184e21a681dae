"""Rerun the simulations of Allignol, Beyersmann, Gerds and Latouche (2014), Section 4.

    python benchmarks/classical_allignol.py [--studies 1000] [--seed 1]

Those who fall ill at T0 die at 1.7 T0, so the process is not Markov. The target is P01(10, t).
The z columns are the gaps to the printed Tables 2 and 3, in Monte Carlo standard errors of both
runs. The exit status is 1 if one is beyond 3.5.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from bayesms import BayesmsWarning, EventHistory, classical

START, TIMES, SUBJECTS, PRINTED_STUDIES = 10, np.arange(30, 101, 10), 100, 1000
TRUTH = 0.6 * (np.exp(-0.065 * (TIMES / 1.7 - START)) - np.exp(-0.065 * (TIMES - START)))
# For each table: the hazard of censoring, and whether entry is delayed.
DESIGNS = {1: (0.013, False), 2: (0.035, False), 3: (0.013, True)}
# Bias and variance at each time, both times 1000.
PRINTED = {
    (2, "meira-machado"): (
        [3.31, -11.4, -33.5, -37.8, -41.4, -33.9, -27.5, -20.8],
        [12.8, 15.4, 12.9, 8.93, 4.89, 2.78, 1.03, 0.394],
    ),
    (2, "allignol"): (
        [2.92, -11.6, -33.6, -38.0, -41.5, -33.9, -27.6, -20.8],
        [12.7, 15.3, 12.8, 8.82, 4.87, 2.75, 1.01, 0.386],
    ),
    (2, "aalen-johansen"): (
        [-16.1, -4.94, -6.03, 3.41, 9.20, 20.4, 28.2, 35.6],
        [7.27, 9.52, 9.48, 8.86, 8.55, 8.36, 7.74, 7.58],
    ),
    (3, "aalen-johansen"): (
        [-21.7, -9.38, -5.30, -1.38, -0.483, 1.25, 2.38, 3.85],
        [4.00, 4.03, 3.55, 3.05, 2.42, 2.02, 1.69, 1.38],
    ),
    (3, "allignol"): (
        [0.318, 2.06, -1.33, -2.79, -6.90, -8.43, -9.27, -9.10],
        [5.41, 5.24, 4.62, 4.02, 3.02, 2.28, 1.59, 0.997],
    ),
}


def simulate(n: int, censoring: float, delayed: bool, rng: np.random.Generator) -> EventHistory:
    """Of n subjects, those who enter before they die or are censored."""
    leave, ill = rng.exponential(1 / 0.065, n), rng.random(n) < 0.6
    end = rng.exponential(1 / censoring, n)
    entry = stats.skewnorm.rvs(10, -5, 10, size=n, random_state=rng).clip(0) * delayed
    paths = [("0", np.where(ill, "1", "2"), 0, leave), ("1", "2", leave, leave * (1 + 0.7 * ill))]
    parts = [
        pd.DataFrame(
            {
                "id": np.arange(n),
                "from": source,
                "to": np.where(stop <= end, target, "cens"),
                "entry": np.maximum(begin, entry),
                "exit": np.minimum(stop, end),
            }
        )
        for source, target, begin, stop in paths
    ]
    stays = pd.concat(parts, ignore_index=True)
    return EventHistory.from_stays(stays[stays["entry"] < stays["exit"]])


def estimate(data: EventHistory, method: str) -> np.ndarray:
    if method == "aalen-johansen":
        return classical.aalen_johansen(data, TIMES, start=START)["estimate"].values[0, 1]
    return classical.non_markov(data, TIMES, start=START, method=method)["estimate"].values[0, 1]


def summary(errors: np.ndarray, printed: tuple[list[float], list[float]] | None) -> pd.DataFrame:
    """Bias and variance times 1000, from (study, time) errors."""
    bias, squares = errors.mean(axis=0), (errors - errors.mean(axis=0)) ** 2
    table = pd.DataFrame({"bias": bias, "variance": squares.mean(axis=0)}, TIMES) * 1000
    both = 1000 * np.sqrt(1 / len(errors) + 1 / PRINTED_STUDIES)
    for name, values, theirs in zip(table, (errors, squares), printed or (), strict=False):
        table[f"printed {name}"] = theirs
        table[f"z {name}"] = (table[name] - theirs) / (both * values.std(axis=0))
    return table


def rerun(number: int, studies: int, rng: np.random.Generator) -> pd.DataFrame:
    censoring, delayed = DESIGNS[number]
    pool = simulate(SUBJECTS * studies, censoring, delayed, rng)
    study = pool.stays["id"].unique() // SUBJECTS
    samples = [pool.take(np.flatnonzero(study == k)) for k in range(studies)]
    print(f"Table {number}: {pool.n_subjects / studies:.1f} subjects per study", flush=True)
    tables = {}
    for method in ["meira-machado"] * (not delayed) + ["allignol", "aalen-johansen"]:
        errors = np.array([estimate(sample, method) for sample in samples]) - TRUTH
        tables[method] = summary(errors, PRINTED.get((number, method)))
    return pd.concat(tables, names=["method", "t"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    # Small studies often end before everyone is absorbed. The paper keeps them too.
    warnings.simplefilter("ignore", BayesmsWarning)
    table = pd.concat({n: rerun(n, options.studies, rng) for n in DESIGNS}, names=["table"])
    print(table.to_string(float_format="{:.2f}".format, na_rep=""))
    large = simulate(500_000, 0.013, False, rng)
    methods = ("aalen-johansen", "landmark", "allignol", "meira-machado")
    errors = pd.DataFrame({m: 1000 * (estimate(large, m) - TRUTH) for m in methods}, TIMES)
    print("\nError times 1000 with 500,000 subjects:", errors.round(1).T, sep="\n")
    z = table[["z bias", "z variance"]].abs().stack().dropna()
    print(f"\nLargest of {len(z)} gaps to the printed figures: {z.max():.2f} standard errors")
    return int(z.max() > 3.5)


if __name__ == "__main__":
    sys.exit(main())
