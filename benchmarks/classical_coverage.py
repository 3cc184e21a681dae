"""Check by simulation the intervals and tests for which R gives no value to compare with.

    python benchmarks/classical_coverage.py [--studies 300] [--seed 1]

Two competing risks with constant hazards, a covariate that acts on the first, an arm that acts
on neither, censoring, and delayed entry. Each figure should be near 95%: how often an interval
holds the truth, or a test keeps a true hypothesis. The exit status is 1 if one is more than 3.5
Monte Carlo standard errors below.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bayesms import BayesmsWarning, EventHistory, classical
from bayesms.numerics.estimators.aalen_johansen import aalen_johansen_with_variance
from bayesms.numerics.risk_sets import Stays

SUBJECTS, TIMES = 300, np.linspace(0.4, 2, 9)


def incidence(times: np.ndarray | float, x: int) -> np.ndarray:
    first = 0.4 * 2.0**x
    return first / (first + 0.3) * -np.expm1(-(first + 0.3) * times)


def simulate(n: int, rng: np.random.Generator) -> EventHistory:
    size = 2 * n
    x, arm = rng.integers(0, 2, (2, size))
    first, second = rng.exponential(size=(2, size)) / [0.4 * 2.0**x, np.full(size, 0.3)]
    entry = rng.uniform(-0.5, 1, size).clip(0)
    end, leave = entry + rng.exponential(4, size), np.minimum(first, second)
    target = np.where(end < leave, "cens", np.where(first < second, "1", "2"))
    columns = {"id": np.arange(size), "from": "0", "to": target, "entry": entry, "x": x, "arm": arm}
    stays = pd.DataFrame(columns).assign(exit=np.minimum(leave, end))
    return EventHistory.from_stays(stays[entry < leave].head(n))


def curve(data: EventHistory) -> xr.DataArray:
    """The cumulative incidence without its interval, which a bootstrap has no use for."""
    stays = Stays.of(data.arrays, data.edges, len(data.states))
    return xr.DataArray(aalen_johansen_with_variance(stays, TIMES, 0.0)[0][:, 0, 1], dims="time")


def successes(data: EventHistory, seed: int) -> dict[str, bool]:
    def holds(result: xr.Dataset, truth: np.ndarray | float) -> bool:
        return bool(((result["lower"] <= truth) & (truth <= result["upper"])).all())

    cell, profile = {"from_state": "0", "to_state": "1"}, {"x": 1}
    fits = {
        "Cox": classical.cox(data, "x"),
        "piecewise": classical.piecewise_exponential(data, "x"),
    }
    found = {
        f"{name} prediction": holds(
            fit.transition_probabilities(1.5, covariates=profile).sel(cell), incidence(1.5, 1)
        )
        for name, fit in fits.items()
    }
    band = classical.simultaneous_band(classical.bootstrap(curve, data, replicates=500, seed=seed))
    return found | {
        "Gray's test": classical.gray_test(data, "arm")["p"].sel(state="1").item() > 0.05,
        "Fine-Gray Wald test": classical.fine_gray(data, "arm", "1").table["p"].item() > 0.05,
        "simultaneous band": holds(band, (incidence(TIMES, 0) + incidence(TIMES, 1)) / 2),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    warnings.simplefilter("ignore", BayesmsWarning)
    rows = [successes(simulate(SUBJECTS, rng), seed) for seed in range(options.studies)]
    shares, se = pd.DataFrame(rows).mean(), np.sqrt(0.95 * 0.05 / options.studies)
    print(
        (100 * shares).round(1).to_string(), f"Monte Carlo standard error: {100 * se:.1f}", sep="\n"
    )
    return int(shares.min() < 0.95 - 3.5 * se)


if __name__ == "__main__":
    sys.exit(main())
