"""Coverage of 95% intervals under the default cuts and priors, when the true hazard is smooth.

python benchmarks/checks_coverage.py [replications per size]
"""

import sys
from functools import partial

import checks_studies as studies
import pandas as pd


def report(n, results):
    rows = pd.DataFrame([row for result in results for row in result])
    rows[["error", "classical_error"]] **= 2
    table = rows.groupby("quantity", sort=False).mean(numeric_only=True)
    table[["error", "classical_error"]] **= 0.5
    by_shape = rows.pivot_table("covered", "quantity", "shape", sort=False)
    print(f"\n{n:,} subjects, {len(results)} replications; errors are root mean squares")
    print(table.join(by_shape).round(4).to_string(), flush=True)


def report_ward(results):
    rows = pd.DataFrame([row for result in results for row in result])
    table = rows.groupby("quantity", sort=False).mean().rename(columns={"error": "bias"})
    print(f"\nIllness-death, {len(results)} replications\n{table.round(4).to_string()}", flush=True)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for n, runs in ((200, count), (2000, count), (200_000, count * 3 // 8)):
        report(n, studies.resumable(f"coverage {n}", runs, partial(studies.coverage, n)))
    report_ward(studies.resumable("coverage ward", count, partial(studies.ward_coverage, 1000)))
