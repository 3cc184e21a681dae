"""The coverage of state probabilities when subjects start in several states.

Run: python benchmarks/quantities_shares.py [--replications 400]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayesms as ms
from bayesms import classical

HAZARDS = {"well->ill": 0.1, "well->dead": 0.05, "ill->dead": 0.2}
SHARES = {"well": 0.7, "ill": 0.3}
TIMES = [0.5, 2, 8]
GENERATOR = np.array([[-0.15, 0.1, 0.05], [0, -0.2, 0.2], [0, 0, 0]])
TRUTH = np.array([[0.7, 0.3, 0] @ expm(GENERATOR * time) for time in TIMES])[:, 1]


def study(seed, delayed):
    """Under delayed entry, only those who are alive at their time of entry are seen."""
    stays = ms.simulate(HAZARDS, 300, initial=SHARES, censoring=10, seed=seed).stays
    if delayed:
        entry = np.random.default_rng([seed, 1]).uniform(0, 4, 301)[stays["id"]]
        stays = stays.assign(entry=np.maximum(stays["entry"], entry)).query("exit > entry")
    columns = ["id", "from", "to", "entry", "exit"]
    return ms.EventHistory.from_stays(stays[columns], transitions=list(HAZARDS))


def covered(seed, delayed):
    data = study(seed, delayed)
    fit = ms.Model(data, cuts=1).fit(method="laplace", chains=1, seed=seed, progress=False)
    times = np.maximum(TIMES, data.start)
    seen = data.stays.query("entry == @data.start")["from"].value_counts(normalize=True)
    results = {
        "drawn shares": ms.summarize(fit.state_probabilities(times, states="ill")),
        "shares as known": ms.summarize(fit.state_probabilities(times, states="ill", initial=seen)),
        "Aalen-Johansen": classical.state_probabilities(data, times).sel(state="ill"),
    }
    limits = {name: np.array([own["lower"], own["upper"]]) for name, own in results.items()}
    return {name: (low <= TRUTH) & (high >= TRUTH) for name, (low, high) in limits.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    count = parser.parse_args().replications
    warnings.simplefilter("ignore", ms.BayesmsWarning)
    for delayed in (False, True):
        runs = [covered(seed, delayed) for seed in range(count)]
        shares = {name: 100 * np.mean([run[name] for run in runs], axis=0) for name in runs[0]}
        print(f"Coverage (%) of P(ill), {'delayed entry' if delayed else 'entry at 0'}, by time")
        print(pd.DataFrame(shares, TIMES).T.round(1))
    data, times = ms.datasets.load("sir.cont"), [0, 1, 3, 7, 28]
    ours = ms.Model(data).fit(seed=1, progress=False).state_probabilities(times)
    theirs = np.sqrt(classical.state_probabilities(data, times).variance)
    print("sir.cont: the posterior sd over the standard error of Aalen-Johansen")
    print((ours.std(("chain", "draw")) / theirs.where(theirs > 0)).to_pandas().round(2))


if __name__ == "__main__":
    main()
