"""Sampling and reading, as ratios to an earlier commit in the same run.

python -m benchmarks.against_release [COMMIT] [ROUNDS]
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests import reference
from tests.simulated import illness_death

# It may use only what every release has.
WORK = """
import json, sys, time, arviz_stats, bayesms as ms
def timed(call):
    started = time.perf_counter()
    return call(), time.perf_counter() - started
data = ms.EventHistory.from_stays("pneumonia.csv")
ms.Model(data, "age + sex").fit(seed=0, draws=50, tune=50, progress=False)
rates = []
for seed in range(int(sys.argv[1]) * 3, int(sys.argv[1]) * 3 + 3):
    fit, seconds = timed(lambda: ms.Model(data, "age + sex").fit(seed=seed, progress=False))
    sizes = arviz_stats.ess(fit.idata).data_vars.values()
    rates.append(min(float(size.min()) for size in sizes) / seconds)
figures = {"lowest ESS per second": sorted(rates)[1]}
for name in ("sorted", "shuffled", "text ids"):
    _, seconds = timed(lambda: ms.EventHistory.from_stays(f"{name}.csv"))
    figures[f"seconds to read, {name}"] = seconds
print(json.dumps(figures))
"""


def write_tables(folder):
    reference.stays("icu.pneu_3state").to_csv(folder / "pneumonia.csv", index=False)
    rng, size = np.random.default_rng(0), 700_000
    covariates = {"age": rng.normal(60, 10, size).round(1), "sex": rng.choice(["F", "M"], size)}
    table = illness_death(*np.ceil(rng.exponential(200, (3, size))), 500.0, **covariates)
    table.to_csv(folder / "sorted.csv", index=False)
    table.sample(frac=1, random_state=0).to_csv(folder / "shuffled.csv", index=False)
    table.assign(id=table["id"].map("P{:07d}".format)).to_csv(folder / "text ids.csv", index=False)


def unpacked(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "bayesms"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def main(commit="812de55", rounds="3"):
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        release = unpacked(commit, folder)
        write_tables(folder)
        for turn in range(int(rounds)):
            for label, tree in ((commit, release), ("checkout", Path.cwd())):
                command = [sys.executable, "-W", "ignore", "-c", WORK, str(turn)]
                environment = os.environ | {"PYTHONPATH": str(tree)}
                printed = subprocess.check_output(command, cwd=folder, env=environment)
                rows.append(json.loads(printed) | {"version": label})
    table = pd.DataFrame(rows).groupby("version").median().T
    print(table.assign(ratio=table["checkout"] / table[commit]).round(2))


if __name__ == "__main__":
    main(*sys.argv[1:])
