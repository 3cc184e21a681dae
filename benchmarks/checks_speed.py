"""The time of fit.check() over a fit's, on icu.pneu: ``python benchmarks/checks_speed.py``."""

import sys
import time
from pathlib import Path

import numpy as np

import bayesms as ms


def timed(task, **arguments):
    wall, cpu = time.perf_counter(), time.process_time()
    result = task(**arguments)
    return result, np.array([time.perf_counter() - wall, time.process_time() - cpu])


def against_a_fit():
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests import reference

    data = ms.EventHistory.from_stays(reference.stays("icu.pneu_3state"))
    model, ratios = ms.Model(data, "age + sex"), []
    for seed in range(4):
        fit, fitting = timed(model.fit, seed=seed, progress=False)
        ratios.append(timed(fit.check)[1] / fitting)
    wall, cpu = np.median(ratios[1:], axis=0)  # the first round loads the kernels
    print(f"fit.check() takes {wall:.2f} fits by the clock, and {cpu:.2f} in CPU time.")


if __name__ == "__main__":
    against_a_fit()
