"""The time from a fit to its results and its report, beside an earlier commit in the same run.

    python -m benchmarks.whole_analysis [CASE ...] [--against COMMIT] [--draws N] [--shrink N]

Each version runs in a new process, from bytecode as if it were installed, after some small work
that compiles or loads its kernels. Each makes its own default fit, which is not timed. The earlier
version is stopped once it has taken `--patience` seconds and enough to show the wanted ratio, and
its time is then given as "over". `--draws` is per chain, and `--shrink` divides the number of
subjects in the two largest cases.
"""

import argparse
import compileall
import json
import math
import os
import signal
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
WANTED = {  # at most this share of the time at 812de55
    "forward: report": 8 / 24,
    "reset: report": 20 / 98,
    "eight_states: state probabilities": 15 / 70,
    "eight_states: report": 60 / 240,
    "million: report": 60 / 195,
    "demo: whole command": 12 / 25,
}
# Within one version: the first takes at most so many times as long as the second.
WANTED_WITHIN = {
    ("reset: P(0, t)", "forward: P(0, t)"): 3,
    ("cox: 1,000,000 subjects", "cox: 100,000 subjects"): 13,
}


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


class Stopped(BaseException):
    """No handler of the package's errors may catch it."""


def stop(*_):
    raise Stopped


def timed(work, limit):
    began, used, stopped = time.perf_counter(), sum(os.times()[:4]), False
    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        work()
        signal.setitimer(signal.ITIMER_REAL, 0)
    except Stopped:
        stopped = True
    seconds = limit if stopped else time.perf_counter() - began
    return {"s": seconds, "CPU s": sum(os.times()[:4]) - used, "stopped": stopped}


def warm_up(ms):
    """Reach every kernel and import that the cases need."""
    small = fitted(ms, 150, ILLNESS_DEATH, 25, cuts=2, clock={"1->2": "reset"})
    small.transition_probabilities(TIMES)
    small.check("prior_sensitivity")
    small = fitted(ms, 150, ILLNESS_DEATH, 25, cuts=2)
    small.check(draws=39)
    ms.classical.time_in_state(small.data, 5)
    ms.plots.state_diagram(small.data)


def measure(options):
    """In the process of one version."""
    import bayesms as ms

    warnings.simplefilter("ignore")
    warm_up(ms)
    limits = json.loads(options.measure)
    for case in options.cases:
        for name, work in CASES[case](ms, options.draws, options.shrink):
            if (label := f"{case}: {name}") not in options.skip:
                spent = timed(work, limits.get(label, 0))
                print(json.dumps({"work": label} | spent), flush=True)
                print(f"{label} took {worded(spent)}", file=sys.stderr)


def worded(spent):
    return f"{'over ' * spent['stopped']}{spent['s']:.2f} s"


def measured(tree, folder, limits):
    compileall.compile_dir(tree / "bayesms", quiet=1)
    command = [sys.executable, "-P", __file__, *sys.argv[1:], "--measure", json.dumps(limits)]
    environment = os.environ | {"PYTHONPATH": str(tree)}
    printed = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    return {row["work"]: row for row in map(json.loads, printed.splitlines())}


def show(now, before):
    rows = {}
    for work, own in now.items():
        rows[work] = {"now": worded(own), "CPU now": f"{own['CPU s']:.1f} s"}
        if old := before.get(work):
            ratio = f"{'under ' * old['stopped']}{own['s'] / old['s']:.2f}"
            wanted = f"{WANTED[work]:.2f}" if work in WANTED else ""
            rows[work] |= {"before": worded(old), "ratio": ratio, "wanted": wanted}
    print(pd.DataFrame(rows).T.to_string())
    for (slow, quick), most in WANTED_WITHIN.items():
        for version, own in {"now": now, "before": before}.items():
            if slow in own and quick in own:
                times = f"{'over ' * own[slow]['stopped']}{own[slow]['s'] / own[quick]['s']:.1f}"
                print(f"{version}, {slow} takes {times} times {quick} (wanted: {most})")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[*CASES], help=", ".join(CASES))
    parser.add_argument("--against", default="812de55", help='a commit, a checkout, or "nothing"')
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--shrink", type=int, default=1)
    parser.add_argument("--patience", type=float, default=60)
    parser.add_argument("--skip", action="append", default=[], help='such as "reset: report"')
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    if (options := parser.parse_args()).measure:
        return measure(options)
    with tempfile.TemporaryDirectory() as folder:
        now, before = measured(Path.cwd(), folder, {}), {}
        if options.against != "nothing":
            tree = Path(options.against).resolve()
            if not tree.is_dir():
                from benchmarks.against_release import unpacked

                tree = unpacked(options.against, Path(folder))
            limits = {
                work: math.ceil(max(options.patience, 1.05 * own["s"] / WANTED.get(work, np.inf)))
                for work, own in now.items()
            }
            before = measured(tree, folder, limits)
    show(now, before)


if __name__ == "__main__":
    main()
