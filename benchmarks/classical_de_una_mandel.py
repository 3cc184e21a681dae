"""Rerun the simulations of de Uña-Álvarez and Mandel, Tables 1 to 4, with n = 200.

    python benchmarks/classical_de_una_mandel.py [--studies N] [--seed 1]

Cross-sectional samples from an illness-death process, which is Markov only in Table 4. The targets
are p11(s, 1) and p12(s, 1). The z columns are the gaps to the printed figures, in Monte Carlo
standard errors of both runs, and the exit status is 1 if one is beyond 3.5. Coverage is that of
this package's 95% intervals; the paper's came from the bootstrap.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy import integrate

from bayesms import BayesmsWarning, EventHistory, classical

SUBJECTS = 200
METHODS = ("product-limit", "de-una-mandel", "aalen-johansen")
# By design and start, for each method: the figures for p11 and p12, times 1000.
BIAS = {
    "1": {0: ((0.862, 1.066), (1.755, 0.162)), 0.1: ((-0.707, -1.724), (-1.470, -0.960))},
    "2": {0: ((24.092, -19.325), (0.687, 4.080)), 0.1: ((24.143, -24.112), (1.715, -1.684))},
    "3": {0: ((77.469, -66.951), (-0.255, 10.76)), 0.1: ((70.440, -70.394), (-0.525, 0.571))},
}
MSE = {
    "1": {0: ((0.246, 4.750), (0.349, 4.804)), 0.1: ((0.269, 3.466), (0.458, 3.676))},
    "2": {0: ((1.861, 4.342), (0.234, 3.018)), 0.1: ((2.493, 4.328), (0.419, 2.574))},
    "3": {0: ((6.699, 7.728), (0.281, 4.795)), 0.1: ((5.600, 7.636), (0.509, 3.340))},
    "4 none": {
        0: ((0.2, 3.8), (0.29, 3.84), (0.55, 5.12)),
        0.5: ((3.01, 5.04), (4.17, 6.24), (5.13, 4.99)),
    },
    "4 L+0.5": {
        0: ((14.34, 15.16), (0.53, 4.65), (0.74, 4.94)),
        0.5: ((30.11, 30.69), (7.52, 10.77), (8.66, 8.41)),
    },
    "4 uniform": {
        0: ((14.28, 15.23), (0.34, 3.58), (0.51, 4.05)),
        0.5: ((26.23, np.nan), (4.41, 6.97), (5.03, 5.18)),
    },
}


def truth(start: float, markov: bool = False) -> np.ndarray:
    """p11(start, 1) and p12(start, 1)."""

    def ill_from(u: float) -> float:
        hazard = (1 - u) / 1.2 if markov else (1 - u) ** 1.5 * np.exp(u) / 2
        return 2.1 * np.exp(-3 * (u - start) - hazard)

    return np.array([np.exp(-3 * (1 - start)), integrate.quad(ill_from, start, 1)[0]])


def simulate(n: int, design: str, rng: np.random.Generator) -> EventHistory:
    """n subjects who are alive at recruitment, with their earlier history."""
    size = 5 * n + 1000
    leave, ill = rng.exponential(1 / 3, size), rng.random(size) < 0.7
    weibull = (2 * np.exp(-leave)) ** (2 / 3) * rng.weibull(1.5, size)
    death = leave + ill * (rng.exponential(1.2, size) if design[0] == "4" else weibull)
    recruited = rng.exponential(size=size) if design == "2" else rng.uniform(0, 2, size)
    ends = {"2": recruited + 1, "3": 2.5, "4 L+0.5": recruited + 0.5}
    end = rng.uniform(0, 2.5, size) if design == "4 uniform" else ends.get(design, np.inf)
    sampled = recruited < np.minimum(death, end)
    sampled &= np.cumsum(sampled) <= n
    people = pd.DataFrame({"id": np.arange(size), "recruited": recruited})
    parts = [
        people.assign(
            **{"from": source, "to": np.where(stop <= end, target, "cens")},
            entry=begin,
            exit=np.minimum(stop, end),
        )[sampled]
        for source, target, begin, stop in (
            ("1", np.where(ill, "2", "3"), 0.0, leave),
            ("2", "3", leave, death),
        )
    ]
    stays = pd.concat(parts, ignore_index=True)
    return EventHistory.from_stays(stays[stays["entry"] < stays["exit"]], recruitment="recruited")


def estimate(data: EventHistory, start: float, method: str) -> xr.Dataset:
    if method == "aalen-johansen":
        return classical.aalen_johansen(data, 1, start)
    return classical.non_markov(data, 1, start, method=method)


def studies_of(design: str, most: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Per study: (start, method, estimate and limits, target)."""
    pool = simulate(SUBJECTS * most, design, rng)
    for subjects in np.split(np.arange(pool.n_subjects), most):
        data = pool.take(subjects)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = [
                [estimate(data, start, method) for method in METHODS[: len(printed)]]
                for start, printed in MSE[design].items()
            ]
        # The paper replaces a study whose risk set runs empty before the last recruitment.
        if not any('The risk set for those in state "1"' in str(w.message) for w in caught):
            ends = ("estimate", "lower", "upper")
            yield np.array(
                [[[r[end].values[0, :2, 0] for end in ends] for r in x] for x in results]
            )


def rerun(
    design: str, studies: int | None, rng: np.random.Generator
) -> Iterator[dict[str, object]]:
    markov = design[0] == "4"
    printed_studies = 1000 if markov else 400
    studies = studies or printed_studies
    drawn = studies_of(design, studies + studies // 4 + 10, rng)
    values = np.array([next(drawn) for _ in range(studies)])
    both = np.sqrt(1 / studies + 1 / printed_studies)
    for s, start in enumerate(MSE[design]):
        for m, j in np.ndindex(values.shape[2], 2):
            error, below, above = values[:, s, m, :, j].T - truth(start, markov)[j]
            row = {"table": design, "s": start, "method": METHODS[m], "target": f"p1{j + 1}"}
            for name, each, printed in (("bias", error, BIAS), ("mse", error**2, MSE)):
                ours, se = 1000 * each.mean(), 1000 * each.std() * both
                theirs = printed[design][start][m][j] if design in printed else np.nan
                row |= {name: ours, f"printed {name}": theirs, f"z {name}": (ours - theirs) / se}
            yield row | {"coverage": 100 * np.mean((below <= 0) & (above >= 0))}


def large_sample_errors(rng: np.random.Generator) -> pd.DataFrame:
    data = simulate(300_000, "1", rng)
    errors = {
        f"s = {s}": [
            estimate(data, s, m)["estimate"].values[0, 1, 0] - truth(s)[1] for m in METHODS
        ]
        for s in (0.1, 0.5, 0.75)
    }
    return 1000 * pd.DataFrame(errors, METHODS)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--studies", type=int, help="by default the paper's 400, or 1000 in Table 4"
    )
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    warnings.simplefilter("ignore", BayesmsWarning)
    table = pd.DataFrame([row for design in MSE for row in rerun(design, options.studies, rng)])
    print(table.to_string(index=False, float_format="{:.2f}".format, na_rep=""))
    print("\nError of p12(s, 1) times 1000 in the design of Table 1, with 300,000 subjects:")
    print(large_sample_errors(rng).round(1))
    z = table[["z bias", "z mse"]].abs().stack().dropna()
    print(f"\nLargest of {len(z)} gaps to the printed figures: {z.max():.2f} standard errors")
    return int(z.max() > 3.5)


if __name__ == "__main__":
    sys.exit(main())
