"""Does `method="pymc"` give the posterior of the default, and at what cost?

    python -m benchmarks.through_pymc [plain] [extended]

Each parameter's mean and variance are compared in units of the Monte Carlo error of their
difference, which should then look like draws from a standard normal.
"""

import os
import sys

import arviz_stats
import numpy as np
import pymc as pm

import bayesms as ms
from bayesms import priors
from tests.combinations import studies
from tests.combinations.features import DEATHS, Feature

MODELS = {
    "plain": {"formula": "x + z"},
    "extended": {
        "formula": {"0->1": "x + z + dose", "*": "x + z"},
        "cuts": 4,
        "shared": {"x": DEATHS},
        "pooled": "z",
        "proportional": {"1->2": "0->2"},
        "random_effects": {"centre": "0->1"},
        "time_varying": {"x": "0->1"},
        "effect_cuts": [6],
        "clock": {"0->1": "reset", "*": "both"},
        "entry_time": "1->2",
        "priors": {"dose": priors.StudentT(4, 0, 1), "group_sd": priors.HalfCauchy(0.5)},
    },
}


def timed(model: ms.Model, method: str) -> tuple[ms.Fit, float]:
    started = sum(os.times()[:4])
    return model.fit(seed=1, method=method, progress=False), sum(os.times()[:4]) - started


def gaps(fits: tuple[ms.Fit, ...], statistic: str) -> np.ndarray:
    draws = [fit.idata["posterior"].to_dataset() for fit in fits]
    if statistic == "variance":  # the error of an sd is too small in arviz-stats 0.8
        draws = [(own - own.mean(["chain", "draw"])) ** 2 for own in draws]
    first, second = (own.mean(["chain", "draw"]) for own in draws)
    variance = sum(arviz_stats.mcse(own) ** 2 for own in draws)
    return np.hstack([np.ravel(own) for own in ((first - second) / variance**0.5).values()])


def main(names: list[str]) -> None:
    for name in names:
        study = Feature(design={"transitions": ("0->1",)} if name == "plain" else {})
        data = ms.EventHistory.from_stays(studies.simulate(study, 300, 1)[0])
        model = ms.Model(data, **MODELS[name])
        timed(model, "nuts")  # so that the kernel is compiled
        fits, seconds = zip(*(timed(model, method) for method in ("nuts", "pymc")), strict=True)
        print(f"PyMC {pm.__version__}, {name}: {seconds[1]:.0f} s of CPU, against {seconds[0]:.1f}")
        for statistic in ("mean", "variance"):
            z = gaps(fits, statistic)
            size = f"root mean square {np.mean(z**2) ** 0.5:.2f}, largest {np.abs(z).max():.1f}"
            print(f"  {len(z)} gaps in the {statistic}: {size}")
        print(" ", repr(fits[1]).splitlines()[1])


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS))
