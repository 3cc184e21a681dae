"""The speed and memory of standardisation and simulation, each beside a plain baseline.

Run: python benchmarks/quantities.py [--large-draws 100]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import expm

import bayesms as ms
from bayesms.numerics.compiled import available_cores
from bayesms.numerics.product_integral import plan_steps, propagate

HAZARDS = {"0->1": {0: 0.02, 5: 0.05}, "0->2": {0: 0.1, 10: 0.06}, "1->2": 0.07}
TIMES = np.linspace(1, 50, 50)
SAMPLED_PAIRS = 300


def study(n):
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"age": rng.normal(0, 15, n), "sex": rng.choice(["F", "M"], n)})
    ratios = {name: {"age": 1.01, "sex": {"M": 1.2}} for name in HAZARDS}
    return ms.simulate(HAZARDS, covariates=people, hazard_ratios=ratios, censoring=60, seed=1)


def timed(work):
    """The result, and the wall and CPU seconds."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, time.perf_counter() - wall, time.process_time() - cpu


def by_expm(hazards, grid):
    """The transition matrix of each step, from hazards (transition, step)."""
    q = np.zeros((len(grid) - 1, 3, 3))
    q[:, [0, 0, 1], [1, 2, 2]] = hazards.T
    q[:, [0, 1], [0, 1]] = -q.sum(axis=2)[:, :2]
    return expm(q * np.diff(grid)[:, None, None])


def one_step():
    """The kernel alone, with one output after 50 steps."""
    rng, edges = np.random.default_rng(1), np.array([[0, 1], [0, 2], [1, 2]])
    rate, risk = rng.lognormal(-2.5, 0.3, (200, 50, 3)), rng.lognormal(0, 0.3, (200, 3, 1000))
    steps = plan_steps(np.arange(50.0), 0.0, np.array([50.0]))[1]
    mass = np.broadcast_to([[[1.0], [0.0], [0.0]]], (1, 3, 1000))
    work = partial(propagate, edges, rate, risk, np.tile(np.arange(3), (50, 1)), mass, steps)
    work()
    own = timed(work)[2] / (200 * 50 * 1000)
    hazards = (rate[0].T[:, :, None] * risk[0, :, None]).reshape(3, -1)
    baseline = timed(lambda: by_expm(hazards, np.arange(50_001.0)))[2] / 50_000
    print(f"One step of one profile: {own * 1e9:.0f} ns, {baseline / own:.0f} times less than expm")


def standardisation(model, fit):
    """Both ways go through the same steps: all the cuts, and the 50 times."""
    data = model.data
    people = data.stays.drop_duplicates("id")[["age", "sex"]]
    cuts = model.pieces["left"].to_numpy()
    grid = np.union1d(cuts[cuts < TIMES[-1]], TIMES)
    some = people.iloc[: SAMPLED_PAIRS // 4]
    hazards = fit.hazards(grid[1:], covariates=some, draws=4).to_numpy()
    pairs = hazards.reshape(-1, *hazards.shape[-2:])
    flows, _, cpu = timed(lambda: [by_expm(own, grid) for own in pairs])
    check = fit.transition_probabilities(TIMES[-1], covariates=some, draws=4)[0, 0, 0, :, :, 0]
    np.testing.assert_allclose(check, np.linalg.multi_dot(list(flows[0])), atol=1e-12)
    everyone = {"population": people, "draws": 1000}
    baseline = cpu / len(pairs) * len(people) * 1000
    print(f"1,000 subjects, 1,000 draws, 50 times, {len(grid) - 1} steps")
    print(f"  scipy.linalg.expm, from {len(pairs)} sampled pairs: {baseline:.0f} s of CPU")
    for name, work in {
        "state_probabilities": lambda: fit.state_probabilities(TIMES, draws=1000),
        "transition_probabilities": lambda: fit.transition_probabilities(TIMES, **everyone),
        "time_in_state": lambda: fit.time_in_state(TIMES, **everyone),
    }.items():
        _, wall, cpu = timed(work)
        print(f"  {name}: {cpu:.2f} s of CPU ({wall:.2f} s wall), {baseline / cpu:.0f} times less")


def large_population(path, draws):
    """Runs in a new process, so that the peak memory is that of predicting."""
    rng, n = np.random.default_rng(2), 250_000
    people = pd.DataFrame({"age": rng.uniform(-40, 40, n), "sex": "F"})
    options = {"by": {"sex": ["F", "M"]}, "population": people, "bootstrap": True, "draws": draws}
    fit = ms.load(path)
    _, wall, cpu = timed(lambda: fit.state_probabilities(TIMES, **options))
    return wall, cpu, peak_megabytes()


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage also counts the parent before it started this one.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1024 ** (2 if sys.platform == "darwin" else 1)


def plain_paths(n, rng):
    """Illness-death paths with constant hazards, one at a time."""
    stays = []
    for subject in range(n):
        leave = rng.exponential(1 / 0.15)
        ill = rng.random() < 1 / 3
        stays.append((subject, 0, 1 if ill else 2, 0.0, leave))
        if ill:
            stays.append((subject, 1, 2, leave, leave + rng.exponential(1 / 0.07)))
    return pd.DataFrame(stays)


def simulation(fit):
    ms.simulate(HAZARDS, 10)  # loads the kernel
    baseline = timed(lambda: plain_paths(100_000, np.random.default_rng(1)))[2] * 10
    print(f"A million illness-death paths (a Python loop, constant hazards: {baseline:.1f} s)")
    weibull = HAZARDS | {"1->2": lambda t: 0.01 * t}
    for name, work in {
        "piecewise hazards": lambda: ms.simulate(HAZARDS, 10**6, seed=1),
        "in whole days": lambda: ms.simulate(HAZARDS, 10**6, resolution=1, seed=1),
        "a function": lambda: ms.simulate(weibull, 10**6, censoring=60, seed=1),
        "from a fit": lambda: fit.simulate(10**6, seed=1),
    }.items():
        _, wall, cpu = timed(work)
        print(f"  {name}: {cpu:.2f} s of CPU ({wall:.2f} s wall), {baseline / cpu:.1f} times less")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large-draws", type=int, default=100)
    draws = parser.parse_args().large_draws
    print(f"{available_cores()} cores")
    one_step()
    model = ms.Model(study(1000), "age + sex")
    fit = model.fit(seed=1, progress=False)
    standardisation(model, fit)
    simulation(fit)
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as process:
        fit.save(path := Path(folder) / "fit.nc")
        wall, cpu, peak = process.submit(large_population, path, draws).result()
    print(f"250,000 subjects, by sex, with a bootstrap, {draws} draws, 50 times")
    print(f"  {cpu:.0f} s of CPU ({wall:.0f} s wall), peak memory {peak:.0f} MB")


if __name__ == "__main__":
    main()
