"""Event histories for the tests of the classical estimators."""

import json
from functools import cache

import numpy as np
import pandas as pd

from bayesms.data import EventHistory
from tests.reference import REFERENCE, STUDIES, expected, stays

COLUMNS = ["id", "from", "to", "entry", "exit"]


@cache
def study(name):
    return EventHistory.from_stays(stays(name))


def study_of(case):
    """The study whose name begins the name of a case, after any prefix."""
    found = [name for name in STUDIES if name in case]
    return found[0] if found else "icu.pneu_3state"


def history(rows, *covariates, **options):
    return EventHistory.from_stays(pd.DataFrame(rows, columns=[*COLUMNS, *covariates]), **options)


def close(actual, wanted, tolerance=1e-10):
    """Equal wherever R has a value, to an absolute and relative tolerance."""
    actual, wanted = np.asarray(actual, dtype=float), np.asarray(wanted, dtype=float)
    assert actual.shape == wanted.shape
    known = ~np.isnan(wanted)
    np.testing.assert_allclose(actual[known], wanted[known], rtol=tolerance, atol=tolerance)


def case_names(file):
    """The cases of a file of expected values. Without the file, one case that will skip."""
    path = REFERENCE / "expected" / f"{file}.json"
    return list(json.loads(path.read_text())["cases"]) if path.exists() else ["missing"]


@cache
def cases(file):
    return expected(file)


def illness_death(seed, n=150, delayed=True, censored=True, digits=1):
    """A table of stays with ties, a binary and a continuous covariate."""
    rng = np.random.default_rng(seed)
    x, z = rng.integers(0, 2, n), rng.normal(size=n)

    def wait(rate):
        return np.round(rng.exponential(1 / rate, n), digits) + 10.0**-digits

    to_ill, to_dead = wait(0.5 * np.exp(0.5 * x)), wait(0.3 * np.exp(0.4 * z))
    ill, leave = to_ill < to_dead, np.minimum(to_ill, to_dead)
    death = np.round(np.where(ill, leave + wait(0.6 * np.exp(-0.3 * x)), leave), digits)
    entry = np.round(rng.uniform(-1, 1, n), digits).clip(0) * delayed
    end = np.round(entry + wait(0.15), digits) if censored else np.full(n, np.inf)
    rows = []
    for i in range(n):
        path = [("0", "1" if ill[i] else "2", 0.0, round(leave[i], digits))]
        path += [("1", "2", round(leave[i], digits), death[i])] * int(ill[i])
        for source, target, begin, stop in path:
            begin, seen = max(begin, entry[i]), min(stop, end[i])
            if begin < seen:
                rows.append(
                    (i, source, target if seen == stop else "cens", begin, seen, x[i], z[i])
                )
    return pd.DataFrame(rows, columns=[*COLUMNS, "x", "z"])


def cut_in_two(table, seed):
    """The same history with each stay cut at a random point, and the rows shuffled."""
    share = np.random.default_rng(seed).uniform(0.1, 0.9, len(table))
    cut = table["entry"] + share * (table["exit"] - table["entry"])
    halves = pd.concat([table.assign(exit=cut, to="cens"), table.assign(entry=cut)])
    return halves.sample(frac=1, random_state=seed).reset_index(drop=True)
