"""Lifetime models: the coverage of their intervals, their sampling, and their speed.

    python -m benchmarks.lifetime coverage [replications]
    python -m benchmarks.lifetime sampling
    python -m benchmarks.lifetime speed

The studies and their true answers are those of tests/lifetime.py, which uses only NumPy and SciPy.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import bayesms as ms
from tests import lifetime
from tests.lifetime import EDGES, RATES, TABLE

HORIZON, DISCOUNT, UTILITIES = 60, np.log(1.035), {"0": 0.8, "1": 0.55}
PEOPLE = pd.DataFrame({"age": [55, 65, 75], "year": 2010, "sex": ["F", "M", "F"]})


def true_values() -> np.ndarray:
    """Life expectancy and discounted quality-adjusted years, averaged over `PEOPLE`."""
    each = []
    for who in PEOPLE.to_dict("records"):

        def hazards(time: float, who: dict = who) -> list:
            rate = lifetime.population_rate(who, time)
            return [(*EDGES[k], RATES[k] + rate * (k != "0->1")) for k in EDGES]

        plain, worth = (lifetime.integrate(hazards, HORIZON, discount=d)[1] for d in (0, DISCOUNT))
        each.append([plain[:2].sum(), worth[:2] @ list(UTILITIES.values())])
    return np.mean(each, axis=0)


def coverage(replications: int = 200) -> None:
    truth, years = true_values(), np.arange(1, HORIZON + 1)
    due = np.exp(-np.cumsum([lifetime.population_rate(PEOPLE, year) for year in years], axis=0)).T
    rows = []
    for seed in range(replications):
        data = lifetime.study(500, 1000 + seed)
        for label, cuts in {"default cuts": None, "constant hazards": 1}.items():
            model = ms.Model(data, cuts=cuts, background=TABLE, tail="constant")
            fit = model.fit(seed=seed, chains=1, draws=600, tune=200, progress=False)
            dead = fit.cumulative_incidence(years, covariates=PEOPLE, draws=100)[0, :, :, 0]
            outliving = float((1 - dead - due).max())
            for name, values, discount, true in (
                ("life expectancy", {"0": 1, "1": 1}, 0, truth[0]),
                ("quality-adjusted years", UTILITIES, DISCOUNT, truth[1]),
            ):
                draws = fit.time_in_state(
                    HORIZON, values=values, discount=discount, population=PEOPLE
                )
                low, middle, high = np.quantile(draws.sel(from_state="0"), [0.025, 0.5, 0.975])
                rows.append((label, name, low < true < high, middle - true, high - low, outliving))
    table = pd.DataFrame(rows, columns=["model", "of", "covered", "bias", "width", "outliving"])
    summary = {"covered": "mean", "bias": "mean", "width": "mean", "outliving": "max"}
    print(
        f"Truth: {truth.round(3)}",
        table.groupby(["model", "of"]).agg(summary).to_string(),
        sep="\n",
    )


def sampling() -> None:
    """Default fits, down to an excess of zero."""
    studies = {}
    for excess, size in ((0, 300), (0, 1000), (0, 5000), (0.002, 1000), (0.01, 1000), (0.1, 1000)):
        rates = {"0->1": 0.12, "0->2": excess, "1->2": 2 * excess}
        studies[f"excess {excess}, {size} subjects"] = (
            lifetime.study(size, 7, rates),
            TABLE,
            "x + age",
        )
    data, table = lifetime.mgus2()
    studies |= {"mgus2": (data, table, None), "mgus2, sex and age": (data, table, "male + age10")}
    for name, (data, table, formula) in studies.items():
        began = time.process_time()
        fit = ms.Model(data, formula, background=table).fit(seed=1, progress=False)
        run, worst = fit._posterior.run, fit.check("convergence")["convergence"].table
        print(
            f"{name}: {int(fit.idata['sample_stats']['diverging'].sum())} divergences, R-hat "
            f"{worst['r_hat'].max():.3f}, target {run.target_accept}, thinned by {run.thin}, "
            f"{time.process_time() - began:.1f} s of CPU"
        )


def timed(task, repeats: int = 1) -> float:
    seconds = []
    for seed in range(repeats):
        began = time.perf_counter()
        task(seed)
        seconds.append(time.perf_counter() - began)
    return float(np.mean(seconds))


def speed() -> None:
    data, who = lifetime.study(1000, 1), lifetime.people(1000, np.random.default_rng(2))
    who["age"] += np.random.default_rng(3).random(1000)
    fit = ms.Model(data, "x + age", background=TABLE, tail="constant").fit(seed=1, progress=False)
    fit.time_in_state(50, draws=4)
    for label, more in {"plain": {}, "waning": {"waning": ms.Waning("x", 0, (5, 10))}}.items():
        asked = {"population": who, "draws": 1000, **more}
        seconds = timed(lambda _, asked=asked: fit.time_in_state(50, **asked))
        print(f"50 years, 1,000 subjects, 1,000 draws, {label}: {seconds:.1f} s")
    studies = {"simulated": (data, TABLE, "x + age"), "mgus2": (*lifetime.mgus2(), "male + age10")}
    for name, (data, table, formula) in studies.items():

        def fitted(own, data=data, formula=formula):
            model = lambda: ms.Model(data, formula, background=own)  # noqa: E731
            return timed(lambda seed: model().fit(seed=seed, progress=False), 2)

        plain, excess = fitted(None), fitted(table)
        print(f"{name}: {plain:.1f} s, and {excess:.1f} s with a background: {excess / plain:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.BayesmsWarning)
    {"coverage": coverage, "sampling": sampling, "speed": speed}[sys.argv[1]](
        *map(int, sys.argv[2:])
    )
