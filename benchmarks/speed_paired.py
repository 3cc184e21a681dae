"""The cases of `benchmarks.speed`, as ratios to an earlier commit that has them too.

    python -m benchmarks.speed_paired COMMIT [SECONDS] [CASE ...]

A machine's speed drifts by more than a tenth within minutes. So the two versions stay loaded and
take turns on the same seed, for SECONDS a case, and each ratio comes with its 95% interval. Models
get the same number of pieces, so that a change of the default cuts is not taken for one of speed.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from itertools import count
from pathlib import Path

import numpy as np
from scipy import stats

FIGURES = {
    "ours": ["seconds", "ess_per_second"],
    "second_fit": ["seconds"],
    "product_integral": ["ns_per_step"],
    "same_cuts_1m": ["reading", "reducing", "sampling"],
    "no_centres": ["seconds"],
    "centres": ["seconds"],
    "frailties": ["seconds"],
    "million": ["seconds"],
}
FEWEST_PAIRS = 4
SERVER = """
import json, sys, bayesms as ms
from benchmarks import speed_cases
Model, speed_cases.warm_up = ms.Model, lambda: None
ms.Model = lambda *given, cuts=None, **options: Model(*given, cuts=cuts or 12, **options)
for line in sys.stdin:
    case, seed = line.split()
    print(json.dumps(speed_cases.CASES[case](int(seed)), default=float), flush=True)
"""


def server(commit, folder):
    """A process that runs the cases of `commit`, which it unpacks beside the reference data."""
    archive = subprocess.check_output(["git", "archive", commit, "bayesms", "benchmarks", "tests"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", SERVER],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def send(process, case, seed):
    print(case, seed, file=process.stdin, flush=True)


def receive(process):
    return json.loads(process.stdout.readline())


def pairs(earlier, present, case, seconds):
    for process in (earlier, present):
        send(process, case, 0)  # untimed, to compile
    receive(earlier), receive(present)
    started = time.perf_counter()
    for seed in count(1):
        figures = {}
        for process in (earlier, present)[:: 1 if seed % 2 else -1]:
            send(process, case, seed)
            figures[process] = receive(process)
        yield figures[earlier], figures[present]
        if seed >= FEWEST_PAIRS and time.perf_counter() - started > seconds:
            return


def main(commit, seconds="60", *cases):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "shared").symlink_to(Path("../shared").resolve())
        with server(commit, folder / "earlier") as old, server("HEAD", folder / "present") as new:
            for case in cases or FIGURES:
                runs = list(pairs(old, new, case, float(seconds)))
                for figure in FIGURES[case]:
                    before, after = np.log([[run[figure] for run in pair] for pair in runs]).T
                    low, high = np.exp(stats.ttest_rel(after, before).confidence_interval())
                    print(
                        f"{case}, {figure}: {np.exp(before.mean()):.3g} at {commit}, ratio "
                        f"{np.exp((after - before).mean()):.2f} ({low:.2f} to {high:.2f}), "
                        f"{len(runs)} pairs",
                        flush=True,
                    )


if __name__ == "__main__":
    main(*sys.argv[1:])
