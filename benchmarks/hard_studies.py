"""Is a default fit as trustworthy as the classical one, whatever the hazard's shape?

    python -m benchmarks.hard_studies [--replications 400] [--workers 2] [GROUP or STUDY ...]

The groups are tuned, held_out and cohorts. For each target it prints how often the 95% interval
holds the truth, and the root mean squared error of the posterior median over that of
Aalen-Johansen or Cox. It fails if a coverage is below 88% or a ratio above 1.2.
"""

import argparse
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial

import numpy as np
import pandas as pd

import bayesms as ms
from bayesms import classical
from benchmarks import hard_cohorts, hard_held_out, hard_more_shapes, hard_shapes
from benchmarks.hard_shapes import Effect

GROUPS = {
    "tuned": hard_shapes.STUDIES + hard_more_shapes.STUDIES,
    "held_out": hard_held_out.STUDIES,
    "cohorts": hard_cohorts.STUDIES,
}
BY_NAME = {study.__name__: study for group in GROUPS.values() for study in group}


def replication(name, seed):
    warnings.simplefilter("ignore")
    study = BY_NAME[name](np.random.default_rng(seed))
    data = study.stays
    if isinstance(data, pd.DataFrame):
        data = ms.EventHistory.from_stays(data)
    fit = ms.Model(data, study.formula).fit(seed=seed, chains=1, draws=500, progress=False)
    rows = []
    for target in study.targets:
        label, draws, other = (effect if isinstance(target, Effect) else probability)(
            fit, study, target
        )
        lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
        truth = target.truth
        rows.append((name, label, lower <= truth <= upper, median - truth, other - truth))
    return rows


def effect(fit, study, target):
    first = fit.data.transitions[0]
    draws = np.log(fit.hazard_ratios().sel(transition=first, term=target.term))
    cox = classical.cox(fit.data, study.formula).table["coef"]
    return f"log HR of {target.term}", draws, cox[first, target.term]


def probability(fit, study, target):
    states = {"from_state": target.origin, "to_state": target.state, "time": target.time}
    times = tuple(sorted({own.time for own in study.targets if own.start == target.start}))
    draws, other = (values.sel(states) for values in both_estimates(fit, times, target.start))
    label = f"{target.origin} at {target.start:g} to {target.state} at {target.time:g}"
    return label, draws, other.item()


@lru_cache(maxsize=1)
def both_estimates(fit, times, start):
    classic = classical.aalen_johansen(fit.data, list(times), start=start)["estimate"]
    return fit.transition_probabilities(list(times), start), classic


def measure(name, replications, pool):
    results = pool.map(partial(replication, name), range(replications), chunksize=10)
    columns = ["study", "target", "covered", "ours", "theirs"]
    table = pd.DataFrame([row for rows in results for row in rows], columns=columns)
    if not np.isfinite(table[["ours", "theirs"]]).all(axis=None):
        print(f"{name} has estimates that are not finite")
    table[["our_square", "their_square"]] = table[["ours", "theirs"]] ** 2
    means = table.groupby(["study", "target"], sort=False).mean()
    ratio = np.sqrt(means["our_square"] / means["their_square"])
    return pd.DataFrame({"coverage": means["covered"], "bias": means["ours"], "ratio": ratio})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GROUPS))
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--workers", type=int, default=2)
    options, tables = parser.parse_args(), []
    chosen = [study for name in options.names for study in GROUPS.get(name) or [BY_NAME[name]]]
    with ProcessPoolExecutor(options.workers) as pool:
        for study in chosen:
            tables.append(measure(study.__name__, options.replications, pool))
            print(tables[-1].round(3).to_string(), flush=True)
    table = pd.concat(tables)
    summary = table.groupby("study", sort=False)[["coverage", "ratio"]].agg(["min", "mean", "max"])
    print(summary.round(3).to_string(), f"Mean coverage {table['coverage'].mean():.3f}", sep="\n")
    if len(missed := table.query("coverage < 0.88 or ratio > 1.2")):
        sys.exit(f"Missed a limit:\n{missed.round(3).to_string()}")


if __name__ == "__main__":
    main()
