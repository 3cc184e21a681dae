"""Reading and checking a CSV of stays, against ``pandas.read_csv`` with the ids as text.

    python benchmarks/reading.py [--stays 1000000] [--repeats 3]

Times are the least process CPU time of the repeats. Memory is the growth of the peak resident
size during one read in a new process (on Linux only). The exit status is 1 if the clean, sorted
file takes more than 4 times as long as pandas.
"""

import argparse
import multiprocessing
import re
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from bayesms import EventHistory

TARGET = 4
STATUS = Path("/proc/self/status")


def illness_death(n_stays: int) -> pd.DataFrame:
    """Stays with continuous times, sorted by id: half of the subjects fall ill."""
    rng = np.random.default_rng(1)
    ids = np.repeat(np.arange(1, n_stays + 1), rng.integers(1, 3, n_stays))[:n_stays]
    second = np.append(False, ids[1:] == ids[:-1])
    lengths = 0.01 + rng.exponential(100, n_stays)
    leave = np.round(lengths + second * np.roll(lengths, 1), 3)
    ending = np.where(rng.random(n_stays) < 0.3, "cens", "2")
    return pd.DataFrame(
        {
            "id": ids,
            "from": second.astype(int),
            "to": np.where(np.roll(second, -1), "1", ending),
            "entry": second * np.roll(leave, 1),
            "exit": leave,
            "age": np.round(rng.normal(60, 10, n_stays + 1), 1)[ids],
            "sex": rng.choice(["F", "M"], n_stays + 1)[ids],
        }
    )


def with_pandas(path: Path) -> object:
    return pd.read_csv(path, dtype={"id": str})


def seconds(read: Callable[[Path], object], path: Path) -> float:
    start = time.process_time()
    read(path)
    return time.process_time() - start


def compare(path: Path, repeats: int) -> tuple[float, float]:
    """The times of bayesms and pandas, taken in turn so that both meet the same load."""
    readers = (EventHistory.from_stays, with_pandas)
    ours, theirs = np.min([[seconds(r, path) for r in readers] for _ in range(repeats)], axis=0)
    return ours, theirs


def _resident(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", STATUS.read_text())[0]) / 1024


def _growth(path: Path, warm_up: Path) -> float:
    EventHistory.from_stays(warm_up)
    before = _resident("VmRSS")
    EventHistory.from_stays(path)
    return _resident("VmHWM") - before


def megabytes(path: Path, warm_up: Path) -> float:
    if not STATUS.exists():
        return np.nan
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_growth, path, warm_up).result()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stays", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    stays = illness_death(arguments.stays)
    cases = {
        "sorted": stays,
        "sorted, a tenth": stays[: len(stays) // 10],
        "shuffled": stays.sample(frac=1, random_state=1),
        "sorted, ids like P0000017": stays.assign(id="P" + stays["id"].astype(str).str.zfill(7)),
    }
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        path, warm_up = Path(folder, "stays.csv"), Path(folder, "few.csv")
        stays[:100].to_csv(warm_up, index=False)
        for name, table in cases.items():
            table.to_csv(path, index=False)
            ours, theirs = compare(path, arguments.repeats)
            results[name] = (len(table), ours, theirs, ours / theirs, megabytes(path, warm_up))
    columns = ["stays", "bayesms (s)", "pandas (s)", "ratio", "memory (MB)"]
    report = pd.DataFrame.from_dict(results, orient="index", columns=columns)
    print(report.round(2).to_string())
    growth = report.loc["sorted"] / report.loc["sorted, a tenth"]
    print(
        f"10 times the rows take {growth['bayesms (s)']:.1f} times the time and "
        f"{growth['memory (MB)']:.1f} times the memory."
    )
    return int(report.loc["sorted", "ratio"] > TARGET)


if __name__ == "__main__":
    sys.exit(main())
