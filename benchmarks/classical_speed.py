"""Aalen-Johansen with variances, and Cox, on 100,000 and 1,000,000 subjects with untied times.

    python benchmarks/classical_speed.py [--subjects 100000] [--repeats 3]

The model is illness-death, and Cox fits two covariates to each of its three transitions. Times
are the least process CPU time of the repeats, after compiling. Ten times the subjects would take
12 times as long at n log n and 100 times at n^2. The exit status is 1 if an estimator's growth is
more than twice that of n log n, which leaves room for the cache.
"""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesms import EventHistory, classical

TIMES = np.linspace(0.05, 5, 100)


def illness_death(n: int) -> EventHistory:
    rng = np.random.default_rng(1)
    age, male = rng.normal(size=n), rng.integers(0, 2, n)
    to_ill, to_dead, after = rng.exponential(size=(3, n)) / np.exp(0.3 * age - 0.4 * male - 1)
    end, leave = rng.exponential(8, n), np.minimum(to_ill, to_dead)
    target = np.where(end < leave, "cens", np.where(to_ill < to_dead, "1", "2"))
    people = pd.DataFrame({"id": np.arange(n), "age": age, "male": male})
    first = {"from": "0", "to": target, "entry": 0.0, "exit": np.minimum(leave, end)}
    death = leave + after + 1e-6
    ending = np.where(end < death, "cens", "2")
    second = {"from": "1", "to": ending, "entry": leave, "exit": np.minimum(death, end)}
    stays = [people.assign(**first), people.assign(**second)[target == "1"]]
    return EventHistory.from_stays(pd.concat(stays, ignore_index=True))


TASKS: dict[str, Callable[[EventHistory], object]] = {
    "argsort of the exits": lambda data: np.argsort(data.arrays.exit),
    "aalen_johansen": lambda data: classical.aalen_johansen(data, TIMES),
    "cox": lambda data: classical.cox(data, "age + male"),
}


def seconds(task: Callable[[EventHistory], object], data: EventHistory, repeats: int) -> float:
    spent = []
    for _ in range(repeats):
        began = time.process_time()
        task(data)
        spent.append(time.process_time() - began)
    return min(spent)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    small, large = sizes = options.subjects, 10 * options.subjects
    for task in TASKS.values():
        task(illness_death(1000))
    table = pd.DataFrame(index=list(TASKS))
    for n, data in zip(sizes, map(illness_death, sizes), strict=True):
        table[f"{n:,} (s)"] = [seconds(task, data, options.repeats) for task in TASKS.values()]
    table["growth"] = table.iloc[:, 1] / table.iloc[:, 0]
    table[f"sorts at {large:,}"] = table.iloc[:, 1] / table.iloc[0, 1]
    print(table.to_string(float_format="{:.3f}".format))
    expected = 10 * np.log(large) / np.log(small)
    return int((table["growth"].iloc[1:] > 2 * expected).any())


if __name__ == "__main__":
    sys.exit(main())
