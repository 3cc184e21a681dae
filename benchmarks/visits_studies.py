"""Check the likelihoods for visits and for coarse steps by simulation.

    python benchmarks/visits_studies.py [coverage] [dense] [coarse] [--studies 200] [--seed 1]

coverage: an illness-death process whose hazards rise with time, seen every 1 to 3 years, with
dated deaths. dense: one such study, seen ever more often, against the fit to its exact times.
coarse: yearly steps and a hazard ratio of 4. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import bayesms as ms

# The hazard at time 0, its growth a year on the log scale, and the log hazard ratio of x.
TRUTH = {
    "well->ill": (0.06, 0.12, 0.6),
    "well->dead": (0.02, 0.10, 0.0),
    "ill->dead": (0.12, 0.08, 0.3),
}
YEARS, WINDOWS = 12.0, {0: [3, 6, 10], 4: [7, 10]}
SHORT = {"draws": 400, "chains": 1, "tune": 100, "progress": False}


def event_time(name: str, start: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    level, growth, effect = TRUTH[name]
    spent = rng.exponential(size=len(x)) * growth / (level * np.exp(effect * x))
    return np.log(np.exp(growth * start) + spent) / growth


def lives(n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = np.arange(n) % 2
    ill, dead = (event_time(name, np.zeros(n), x, rng) for name in ("well->ill", "well->dead"))
    later = event_time("ill->dead", ill, x, rng)
    return pd.DataFrame(
        {
            "x": x,
            "ill": np.where(ill < dead, ill, np.inf),
            "dead": np.where(ill < dead, later, dead),
        }
    )


def seen(people: pd.DataFrame, gaps: np.ndarray) -> ms.VisitHistory:
    """Visits at time 0 and after these gaps. Deaths are dated, and survivors known to be alive."""
    times = np.column_stack([np.zeros(len(people)), gaps.cumsum(axis=1)])
    end = people["dead"].clip(upper=YEARS).to_numpy()
    who, number = np.nonzero(times < end[:, None])
    time = times[who, number]
    state = np.where(time < people["ill"].to_numpy()[who], "well", "ill")
    last = np.where(people["dead"] < YEARS, "dead", "alive")
    rows = pd.DataFrame(
        {"id": np.r_[who, people.index], "time": np.r_[time, end], "state": np.r_[state, last]}
    )
    rows = rows.join(people.drop(columns=["ill", "dead"]), on="id")
    return ms.VisitHistory.from_visits(
        rows.sort_values(["id", "time"]),
        transitions=list(TRUTH),
        dated=["dead"],
        uncertain={"alive": ["well", "ill"]},
    )


def exact(people: pd.DataFrame) -> ms.EventHistory:
    end, ending = people["dead"].clip(upper=YEARS), np.where(people["dead"] < YEARS, "dead", "cens")
    stays = people[["x"]].assign(id=people.index, entry=0.0, exit=end, to=ending)
    ill = people["ill"] < end
    first = stays.assign(exit=np.minimum(end, people["ill"]), to=np.where(ill, "ill", ending))
    parts = (
        first.assign(**{"from": "well"}),
        stays.assign(entry=people["ill"], **{"from": "ill"})[ill],
    )
    return ms.EventHistory.from_stays(pd.concat(parts), transitions=list(TRUTH))


def true_values() -> dict[str, float]:
    def slope(time: float, p: np.ndarray, x: int) -> np.ndarray:
        a, b, c = (
            level * np.exp(growth * time + effect * x) for level, growth, effect in TRUTH.values()
        )
        return (p.reshape(3, 3) @ [[-a - b, a, b], [0, -c, c], [0, 0, 0]]).ravel()

    values = {f"ratio {name}": own[2] for name, own in TRUTH.items()}
    for start, times in WINDOWS.items():
        for x in (0, 1):
            p = solve_ivp(
                slope, (start, YEARS), np.eye(3).ravel(), t_eval=times, args=(x,), rtol=1e-9
            ).y
            values |= dict(probabilities(p.reshape(3, 3, -1), start, x))
    return values


def probabilities(p: np.ndarray, start: float, x: int) -> list[tuple[str, np.ndarray]]:
    """From (..., from, to, time). Nobody is ill at time 0."""
    pairs = {"well->well": (0, 0), "well->ill": (0, 1), "well->dead": (0, 2)}
    pairs |= {"ill->dead": (1, 2)} if start else {}
    return [
        (f"P({start}, {time}) {name} x={x}", p[..., a, b, index])
        for name, (a, b) in pairs.items()
        for index, time in enumerate(WINDOWS[start])
    ]


def drawn_values(fit: ms.Fit) -> dict[str, np.ndarray]:
    ratios = np.log(fit.hazard_ratios().sel(term="x"))
    values = {f"ratio {name}": ratios.sel(transition=name).to_numpy() for name in TRUTH}
    states = ["well", "ill", "dead"]
    for start, times in WINDOWS.items():
        p = fit.transition_probabilities(times, start, covariates=pd.DataFrame({"x": [0, 1]}))
        p = p.sel(from_state=states, to_state=states)
        for x in (0, 1):
            values |= dict(probabilities(p.sel(profile=x).to_numpy(), start, x))
    return values


def covers(draws: np.ndarray, truth: float) -> bool:
    return bool(np.quantile(draws, 0.025) <= truth <= np.quantile(draws, 0.975))


def coverage(studies: int, seed: int) -> bool:
    truth, rows, diverged = true_values(), [], 0
    for index in range(studies):
        rng = np.random.default_rng([seed, index])
        visits = seen(lives(250, rng), rng.uniform(1, 3, (250, 12)))
        fit = ms.Model(visits, "x").fit(seed=index, **SHORT)
        rows.append({name: covers(draws, truth[name]) for name, draws in drawn_values(fit).items()})
        diverged += bool(fit.idata["sample_stats"]["diverging"].any())
        if index % 25 == 24:
            print(f"After {index + 1}: {pd.DataFrame(rows).mean(axis=None):.1%}", flush=True)
    shares = 100 * pd.DataFrame(rows).mean()
    print(shares.round(1).to_string(), f"\nFits with a divergence: {diverged} of {studies}")
    kinds = shares.groupby(shares.index.str[0].map({"r": "ratios", "P": "probabilities"}))
    print(summary := kinds.agg(["size", "mean", "min", "max"]).round(1))
    return bool(summary["mean"].between(92, 98).all() and shares.min() >= 88)


def dense(_: int, seed: int) -> bool:
    """At the last, the gap must be Monte Carlo error, which a second fit to exact times shows."""
    rng = np.random.default_rng(seed)
    people, settings = lives(200, rng), SHORT | {"draws": 1000, "seed": seed}
    reference = drawn_values(ms.Model(exact(people), "x").fit(**settings | {"draws": 4000}))
    studies = {"exact times again": exact(people)}
    for gap in (4, 1, 0.2, 0.04):
        gaps = gap * rng.uniform(0.5, 1.5, (200, int(2 * YEARS / gap)))
        studies[f"every {gap} years"] = seen(people, gaps)
    print("Gaps from the default fit to exact times, in its posterior sds, and ratios of the sds")
    for label, data in studies.items():
        ours = drawn_values(ms.Model(data, "x").fit(**settings | {"seed": seed + 1}))
        shifts = np.abs([(ours[k].mean() - v.mean()) / v.std() for k, v in reference.items()])
        ratios = np.array([ours[k].std() / v.std() for k, v in reference.items()])
        print(
            f"{label}: gap {shifts.mean():.2f} (at most {shifts.max():.2f}), "
            f"ratio {ratios.mean():.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
            flush=True,
        )
    return bool(shifts.mean() < 0.1 and shifts.max() < 0.25 and np.abs(ratios - 1).max() < 0.15)


def coarse(studies: int, seed: int) -> bool:
    lowest = 1.0
    for rate in (0.7, 0.3):
        found = []
        for index in range(studies):
            rng, x = np.random.default_rng([seed, index]), np.arange(1000) % 2
            year = np.ceil(rng.exponential(size=len(x)) / (rate * 4.0**x))
            columns = {"id": range(len(x)), "from": "a", "to": np.where(year > 6, "cens", "b")}
            stays = pd.DataFrame(columns).assign(entry=0.0, exit=year.clip(max=6), x=x)
            draws = (
                ms.Model(ms.EventHistory.from_stays(stays), "x")
                .fit(seed=index, **SHORT)
                .hazard_ratios()
            )
            found.append((float(draws.median()), covers(draws.to_numpy(), 4.0)))
        ratio, share = np.mean(found, axis=0)
        print(
            f"Yearly steps, baseline rate {rate}: mean estimate {ratio:.2f}, coverage {share:.1%}"
        )
        lowest = min(lowest, share)
    return lowest >= 0.9


if __name__ == "__main__":
    checks = {own.__name__: own for own in (coverage, dense, coarse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(checks))
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    asked = parser.parse_args()
    warnings.simplefilter(
        "ignore", ms.BayesmsWarning
    )  # short chains, whose divergences are counted
    sys.exit(not all([checks[name](asked.studies, asked.seed) for name in asked.names]))  # noqa: C419
