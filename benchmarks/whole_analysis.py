"""The time from a fit to its results and its report, beside an earlier commit in the same run.

    python -m benchmarks.whole_analysis [CASE ...] [--against COMMIT] [--draws N] [--shrink N]

Each version runs in a new process, after some small work that compiles or loads its kernels.
Each version makes its own default fit, which is not timed. `--draws` is per chain, and `--shrink`
divides the number of subjects in the two largest cases.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

FORMULA = "age + marker + sex + arm + smoker"
ILLNESS_DEATH = [(0, 1), (0, 2), (1, 2)]
EIGHT_STATES = [(s, t) for s in range(7) for t in dict.fromkeys([s + 1, 7])]
TIMES = [1, 2, 3, 5]


def stays(subjects, edges):
    """Weibull hazards on the study's clock, exact times, and censoring between 3 and 8."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {"age": rng.normal(60, 10, subjects), "marker": rng.normal(size=subjects)}
    )
    people = people.assign(**{n: rng.integers(2, size=subjects) for n in ("sex", "arm", "smoker")})
    terms = ((people - people.mean()) / people.std()).to_numpy()
    end, time, state = rng.uniform(3, 8, subjects), np.zeros(subjects), np.zeros(subjects, int)
    parts = []
    for source in sorted({a for a, _ in edges}):
        here, targets = (
            np.flatnonzero(state == source),
            np.array([b for a, b in edges if a == source]),
        )
        rates = np.where(targets == edges[-1][1], 0.06 + 0.04 * bool(source), len(edges) / 20)
        risks = rates * np.exp(terms[here] @ rng.normal(0, 0.2, (5, len(targets))))
        moves = (time[here, None] ** 1.2 + rng.exponential(1 / risks)) ** (1 / 1.2)
        leave = np.minimum(moves.min(axis=1), end[here])
        state[here] = np.where(leave < end[here], targets[moves.argmin(axis=1)], -1)
        columns = {
            "id": here,
            "from": source,
            "to": state[here],
            "entry": time[here],
            "exit": leave,
        }
        parts.append(people.iloc[here].assign(**columns))
        time[here] = leave
    return pd.concat(parts).astype({"to": str}).replace({"to": {"-1": "cens"}})


# The cases may use only what every release has. Each yields its pieces of work by name.
def fitted(ms, subjects, edges, draws, method="nuts", **options):
    model = ms.Model(ms.EventHistory.from_stays(stays(subjects, edges)), FORMULA, **options)
    return model.fit(seed=1, draws=draws, method=method, progress=False)


def forward(ms, draws, shrink):
    fit = fitted(ms, 3000, ILLNESS_DEATH, draws)
    yield "P(0, t)", lambda: fit.transition_probabilities(TIMES)
    yield "report", lambda: fit.report("report.html")


def reset(ms, draws, shrink):
    fit = fitted(ms, 3000, ILLNESS_DEATH, draws, clock={"1->2": "reset"})
    yield "P(0, t)", lambda: fit.transition_probabilities(TIMES)
    yield "report", lambda: fit.report("report.html")


def eight_states(ms, draws, shrink):
    fit = fitted(ms, 20_000 // shrink, EIGHT_STATES, draws, "laplace")
    yield "state probabilities", lambda: fit.state_probabilities(TIMES)
    yield "report", lambda: fit.report("report.html")


def million(ms, draws, shrink):
    fit = fitted(ms, 1_000_000 // shrink, ILLNESS_DEATH, draws, "laplace")
    yield "report", lambda: fit.report("report.html")


def cox(ms, draws, shrink):
    for subjects in (100_000, 1_000_000):
        data = ms.EventHistory.from_stays(stays(subjects, ILLNESS_DEATH))
        yield f"{subjects:,} subjects", lambda data=data: ms.classical.cox(data, FORMULA)


def demo(ms, draws, shrink):
    command = [sys.executable, "-m", "bayesms", "demo", "--overwrite"]
    yield "whole command", lambda: subprocess.run(command, check=True, capture_output=True)


CASES = {case.__name__: case for case in (forward, reset, eight_states, million, cox, demo)}


def measure(options):
    """In the process of one version."""
    import bayesms as ms

    warnings.simplefilter("ignore")
    small = fitted(ms, 150, ILLNESS_DEATH, 25, cuts=2, clock={"1->2": "reset"})
    small.transition_probabilities(TIMES)
    fitted(ms, 150, ILLNESS_DEATH, 25, cuts=2).check(draws=39)
    ms.plots.state_diagram(small.data)
    for case in options.cases:
        for name, work in CASES[case](ms, options.draws, options.shrink):
            if f"{case}: {name}" not in options.skip:
                began, used = time.perf_counter(), sum(os.times()[:4])
                work()
                spent = {"s": time.perf_counter() - began, "CPU s": sum(os.times()[:4]) - used}
                print(json.dumps({"work": f"{case}: {name}"} | spent), flush=True)
                print(f"{case}: {name} took {spent['s']:.1f} s", file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[*CASES], help=", ".join(CASES))
    parser.add_argument("--against", default="812de55", help='a commit, a checkout, or "nothing"')
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--shrink", type=int, default=1)
    parser.add_argument("--skip", action="append", default=[], help='such as "reset: report"')
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    if (options := parser.parse_args()).measure:
        return measure(options)
    with tempfile.TemporaryDirectory() as folder:
        trees, rows = {"now": Path.cwd()}, []
        if Path(options.against).is_dir():
            trees["before"] = Path(options.against).resolve()
        elif options.against != "nothing":
            from benchmarks.against_release import unpacked

            trees["before"] = unpacked(options.against, Path(folder))
        for version, tree in trees.items():
            command = [sys.executable, "-P", __file__, *sys.argv[1:], "--measure"]
            environment = os.environ | {"PYTHONPATH": str(tree)}
            printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
            rows += [json.loads(line) | {"version": version} for line in printed.splitlines()]
    table = pd.DataFrame(rows).pivot_table(index="work", columns="version", sort=False)
    for measured in ("s", "CPU s") if len(trees) > 1 else ():
        table[measured, "ratio"] = table[measured, "now"] / table[measured, "before"]
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
