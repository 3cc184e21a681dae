"""The time of fit.check() over that of a fit, and the memory of checks and LOO on large data.

python benchmarks/checks_speed.py            icu.pneu, from the reference folder
python benchmarks/checks_speed.py 1000000    that many simulated subjects
"""

import sys
import time
import tracemalloc
from pathlib import Path

import checks_studies as studies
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


def memory(n):
    data = studies.study(studies.ILLNESS_DEATH, n, 1)
    fit = ms.Model(data, "x + z").fit(seed=1, method="laplace", draws=250, progress=False)
    # Tracing slows LOO's loop over the sampled subjects, whose number does not affect its memory.
    for task, arguments in ((fit.check, {}), (fit.loo, {"subjects": 2000})):
        tracemalloc.start()
        result = task(**arguments)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(*(result.values() if isinstance(result, dict) else [result]), sep="\n")
        print(f"fit.{task.__name__}() allocated at most {peak / 1e6:,.0f} MB.", flush=True)


if __name__ == "__main__":
    memory(int(sys.argv[1])) if sys.argv[1:] else against_a_fit()
