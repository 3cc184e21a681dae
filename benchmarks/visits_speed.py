"""Time the fit of states seen at visits: against R's msm, and as the study grows.

    python benchmarks/visits_speed.py [msm] [defaults] [awkward] [large] [--subjects 10000 100000]

msm: the whole posterior of cav with 13 parameters, beside msm's maximum likelihood. It needs R with
msm, and ../shared/reference. defaults: default fits of cav and Paquid, with their diagnostics.
awkward: the same for models of cav on which maximum likelihood tends to fail. large: 10 visits a
subject and a continuous covariate, with method="laplace", each size in a process of its own.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from visits_studies import TRUTH, lives, seen

import bayesms as ms
from bayesms.inference.diagnostics import parameter_table

DATA = Path(__file__).resolve().parents[2] / "shared" / "reference" / "data" / "test-only"
FORWARD = ["1->2", "1->4", "2->3", "2->4", "3->4"]
FORMULAS = {"1->2": "donor + sex + cumrej", "1->4": "donor", "2->3": "cumrej", "3->4": "sex"}
IN_R = """
library(msm); cav <- read.csv(commandArgs(TRUE)[1])
start <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
terms <- list(`1-2` = ~donor + sex + cumrej, `1-4` = ~donor, `2-3` = ~cumrej, `3-4` = ~sex)
cat(system.time(msm(state ~ years, PTNUM, data = cav, qmatrix = start, center = FALSE,
    deathexact = 4, covariates = terms, control = list(fnscale = 5000)))[["elapsed"]])
"""


def cav(transitions: list[str]) -> ms.VisitHistory:
    return ms.VisitHistory.from_visits(
        DATA / "cav_schemes.csv",
        id="PTNUM",
        time="years",
        state="state",
        transitions=transitions,
        dated=["4"],
        verified="firstobs",
        covariates=["donor", "sex", "cumrej"],
    )


def timed(label: str, data: ms.VisitHistory, formula: object = None, **options: object) -> float:
    method, started, used = options.pop("method", "nuts"), time.perf_counter(), time.process_time()
    fit = ms.Model(data, formula, **options).fit(seed=1, method=method, progress=False)
    seconds, table = time.perf_counter() - started, parameter_table(fit._posterior)
    print(
        f"{label}: {seconds:.1f} s ({time.process_time() - used:.1f} s of CPU), "
        f"{int(fit.idata['sample_stats']['diverging'].sum())} divergences, R-hat "
        f"{table['r_hat'].max():.3f}, ESS {table[['ess_bulk', 'ess_tail']].min(axis=None):.0f}",
        flush=True,
    )
    print(*(f"  {note}\n" for note in fit._posterior.spec.notes), sep="", end="", flush=True)
    if method == "laplace":
        run, ratios = (
            fit._posterior.run,
            np.log(fit.hazard_ratios().sel(term="x", transition=list(TRUTH))),
        )
        gaps = (ratios.mean(("chain", "draw")) - [own[2] for own in TRUTH.values()]) / ratios.std(
            ("chain", "draw")
        )
        print(
            f"  largest weight {run.largest_weight:.2f}, "
            f"ratios within {float(abs(gaps).max()):.1f} sd of the truth"
        )
    return seconds


def warm_up() -> None:
    rng = np.random.default_rng(0)
    model = ms.Model(seen(lives(100, rng), np.full((100, 4), 3.0)), cuts=1)
    model.fit(seed=1, draws=50, chains=1, tune=50, method="laplace", progress=False)


def against_msm() -> None:
    command = [
        "Rscript",
        "-e",
        IN_R.strip().replace(",\n", ",").replace("\n", "; "),
        DATA / "cav_schemes.csv",
    ]
    theirs = float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    data = cav([*FORWARD, "2->1", "3->2"])
    ours = timed("posterior", data, FORMULAS, cuts=1)
    started = time.perf_counter()
    ms.classical.panel_markov(data, FORMULAS)
    print(f"maximum likelihood: {time.perf_counter() - started:.2f} s")
    print(f"msm: {theirs:.1f} s; the posterior takes {ours / theirs:.2f} of that")


def defaults() -> None:
    paquid = ms.VisitHistory.from_visits(
        DATA / "paquid_visits.csv",
        time="age",
        transitions=["1->2", "1->3", "2->3"],
        dated=["3"],
        uncertain={"99": ["1", "2"]},
    )
    studies = {
        "cav": (cav([*FORWARD, "2->1", "3->2"]), FORMULAS, None),
        "cav with errors": (cav(FORWARD), FORMULAS, ["1->2", "2->1", "2->3", "3->2"]),
        "Paquid": (paquid, "certif + male", None),
        "Paquid with errors": (paquid, "certif + male", ["2->1"]),
    }
    for name, (data, formula, errors) in studies.items():
        timed(name, data, misclassification=errors)
        timed(f"{name} and covariates", data, formula, misclassification=errors)


def awkward() -> None:
    table = pd.read_csv(DATA / "cav.csv").fillna({"pdiag": "Other"})
    table["days"] = (365.25 * table["years"]).round()

    def read(time: str, *more: str) -> ms.VisitHistory:
        moves = [*FORWARD, "2->1", "3->2", *more]
        return ms.VisitHistory.from_visits(
            table, id="PTNUM", time=time, state="state", transitions=moves, dated=["4"]
        )

    timed("days, and raw age on every transition", read("days"), "age")
    many = {"3->2": "age * sex + dage + cumrej + pdiag"}
    timed("10 terms on the rare 3->2", read("years"), many)
    timed("every jump seen", read("years", "1->3", "3->1"))


def large(subjects: int) -> None:
    rng, started = np.random.default_rng(1), time.perf_counter()
    people = lives(subjects, rng).assign(z=rng.normal(size=subjects))
    data = seen(people, rng.uniform(0.5, 1.2, (subjects, 24)))
    print(f"simulating and reading: {time.perf_counter() - started:.1f} s")
    rows = len(data.intervals) + subjects
    timed(f"{subjects:,} subjects, {rows:,} rows", data, "x + z", method="laplace")
    print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["msm", "defaults", "awkward", "large"])
    parser.add_argument("--subjects", type=int, nargs="+", default=[10_000, 100_000])
    asked = parser.parse_args()
    warnings.simplefilter("ignore", ms.BayesmsWarning)  # the diagnostics are printed
    warm_up()
    for name, run in (("msm", against_msm), ("defaults", defaults), ("awkward", awkward)):
        if name in asked.names:
            run()
    if asked.names == ["large"] and len(asked.subjects) == 1:
        large(asked.subjects[0])
    elif "large" in asked.names:
        for size in asked.subjects:
            subprocess.run([sys.executable, __file__, "large", "--subjects", str(size)], check=True)
