"""Measure speed and memory beside their baselines, in one run on an otherwise idle machine.

    python -m benchmarks.speed [GROUP ...]

Every figure is the median of three new processes, with three seeds. Needs Linux or macOS.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from bayesms import datasets

SEEDS = (1, 2, 3)
GROUPS = {
    "sampler": ["ours", "plain_pymc", "rstanarm", "second_fit"],
    "commands": ["import", "help", "inspect", "inspect_analysis", "demo", "first_demo"],
    "integral": ["product_integral"],
    "large": ["eight_states", "million", "partitions", "laplace_against_nuts"],
    "stays": ["stays_10k", "stays_1m", "stays_10m"],
    "same_cuts": ["same_cuts_10k", "same_cuts_1m", "same_cuts_10m"],
    "extensions": ["no_centres", "centres", "frailties", "varying_effect_memory"],
    "checks": ["million_checked"],
}
RATIOS = [
    ("ours", "plain_pymc", "ess_per_second"),
    ("ours", "rstanarm", "ess_per_second"),
    ("stays_10m", "stays_10k", "sampling"),
    ("stays_10m", "stays_1m", "reading"),
    ("stays_10m", "stays_1m", "reducing"),
    ("same_cuts_10m", "same_cuts_10k", "sampling"),
    ("same_cuts_10m", "same_cuts_1m", "reducing"),
    ("centres", "no_centres", "seconds"),
]
COMMANDS = {
    "import": ["-c", "import bayesms"],
    "help": ["-m", "bayesms", "--help"],
    "inspect": ["-m", "bayesms", "inspect", "stays.csv"],
    "inspect_analysis": [
        "-m",
        "bayesms",
        "inspect",
        str(Path("bayesms/cli/worked/4d.toml").resolve()),
    ],
    "demo": ["-m", "bayesms", "demo"],
    "first_demo": ["-m", "bayesms", "demo"],
}
CACHED = ("ours", "plain_pymc", "demo", "product_integral")  # run once untimed, to fill caches


def run(case: str, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        arguments = COMMANDS.get(case, ["-m", "benchmarks.speed_cases", case, str(seed)])
        if case == "inspect":
            datasets.load("sir.cont").stays.to_csv(f"{folder}/stays.csv", index=False)
        empty_cache = {"NUMBA_CACHE_DIR": f"{folder}/cache"} if case == "first_demo" else {}
        started = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            cwd=folder if case in COMMANDS else None,
            env=os.environ | empty_cache,
        )
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
    if status:
        sys.exit(f"{case} failed:\n{printed}")
    own = {"seconds": seconds} if case in COMMANDS else json.loads(printed.splitlines()[-1])
    return own | {"peak_mb": usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)}


def main(names: list[str]) -> None:
    medians = {}
    for case in (case for name in names or GROUPS for case in GROUPS.get(name, [name])):
        if case == "rstanarm" and not shutil.which("Rscript"):
            print("rstanarm: not measured, as R is not installed")
            continue
        if case in CACHED:
            run(case, 0)
        runs = pd.DataFrame([run(case, seed) for seed in SEEDS])
        medians[case] = runs.median()
        if "divergences" in runs:
            medians[case]["divergences"] = runs["divergences"].max()
        figures = ", ".join(f"{name} {value:.4g}" for name, value in medians[case].items())
        print(f"{case}: {figures}", flush=True)
    for case, baseline, figure in RATIOS:
        if case in medians and baseline in medians:
            ratio = medians[case][figure] / medians[baseline][figure]
            print(f"{figure}, {case} over {baseline}: {ratio:.3g}")


if __name__ == "__main__":
    main(sys.argv[1:])
