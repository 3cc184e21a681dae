"""A made-up life table, studies that follow it, and their answers by numerical integration."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import bayesms as ms
from tests.reference import reference_file

LAST_AGE, FIRST_YEAR, LAST_YEAR = 105, 2000, 2020
EDGES = {"0->1": (0, 1), "0->2": (0, 2), "1->2": (1, 2)}
RATES = {"0->1": 0.12, "0->2": 0.02, "1->2": 0.2}


def table_rate(age, year, sex):
    """Gompertz and Makeham's law, which falls by 1% a year and is higher for men."""
    age, year = np.minimum(age, LAST_AGE), np.minimum(year, LAST_YEAR)
    male = np.asarray(sex) == "M"
    return (4e-4 + 2e-5 * np.exp(0.098 * age)) * 0.99 ** (year - FIRST_YEAR) * (1 + 0.4 * male)


def table_frame():
    axes = [["F", "M"], range(FIRST_YEAR, LAST_YEAR + 1), range(LAST_AGE + 1)]
    frame = pd.MultiIndex.from_product(axes, names=["sex", "year", "age"]).to_frame(index=False)
    return frame.assign(rate=table_rate(frame["age"], frame["year"], frame["sex"]))


TABLE = ms.LifeTable(table_frame(), age="age", year="year", sex="sex")


def population_rate(who, time):
    """The table's mean over the year of follow-up, for ages and years in whole quarters."""
    moments = (np.ceil(time) - 1 + quarter for quarter in (0.125, 0.375, 0.625, 0.875))
    each = [
        table_rate(np.floor(who["age"] + t), np.floor(who["year"] + t), who["sex"]) for t in moments
    ]
    return np.mean(each, axis=0)


def people(size, rng):
    columns = {
        "age": rng.integers(50 * 4, 85 * 4, size) / 4,
        "year": rng.integers(2005 * 4, 2015 * 4, size) / 4,
        "sex": rng.choice(["F", "M"], size),
        "x": np.arange(size) % 2,
    }
    return pd.DataFrame(columns)


def study(size, seed, rates=RATES, effect=0.0, ratio=1.0, end=5.0, cure=np.inf, who=None):
    """Illness and death. The population's death is a latent time, drawn year by year."""
    rng = np.random.default_rng(seed)
    who = people(size, rng) if who is None else who
    natural = np.full(size, np.inf)
    for year in reversed(range(int(np.ceil(end)))):
        wait = rng.exponential(1 / (ratio * population_rate(who, year + 0.5)))
        natural = np.where(wait < 1, year + wait, natural)
    risk = np.exp(effect * who["x"].to_numpy())
    ill, direct, later = (rng.exponential(1 / (rates[name] * risk + 1e-300)) for name in EDGES)
    direct = np.where(direct < cure, direct, np.inf)
    sick = ill < np.minimum(np.minimum(direct, natural), end)
    death = np.minimum(natural, np.where(sick, ill + later, direct))
    last = who.assign(id=range(size), to=np.where(death < end, "2", "cens"))
    last = last.assign(entry=np.where(sick, ill, 0.0), exit=np.minimum(death, end))
    last["from"] = np.where(sick, "1", "0")
    first = last.assign(entry=0.0, exit=ill, to="1", **{"from": "0"})[sick]
    return ms.EventHistory.from_stays(pd.concat([first, last]), unit="years")


def integrate(hazards, end, kinks=(), start=0.0, discount=0.0, worth=lambda time: 1.0):
    """From state 0: the probabilities, the time in each state, and the number of each flow.

    `hazards` gives a list of (source, target, rate) for a time.
    """
    now = np.r_[1.0, np.zeros(5 + len(hazards(start + 0.5)))]
    grid = np.unique(np.r_[np.arange(np.ceil(end) + 1), kinks, end].clip(start, end))
    for left, right in pairwise(grid):

        def slope(time, y, left=left, right=right):
            time = np.clip(time, left + 1e-11, right - 1e-11)
            flows, change = [], np.zeros(3)
            for source, target, rate in hazards(time):
                flows.append(y[source] * rate)
                change[[source, target]] += -flows[-1], flows[-1]
            weight = np.exp(-discount * (time - start)) * worth(time)
            return np.r_[change, weight * np.r_[y[:3], flows]]

        now = solve_ivp(slope, (left, right), now, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    return now[:3], now[3:6], now[6:]


def mgus2():
    """The study and the United States' life table, as the expected values have them."""
    raw = pd.read_csv(reference_file("data/test-only/mgus2.csv"))
    stays = raw[["id", "age", "sex", "dxyr"]].assign(
        to=np.where(raw["death"] == 1, "dead", "cens"),
        entry=0.0,
        exit=raw["futime"] / 12,
        male=(raw["sex"] == "M").astype(int),
        age10=(raw["age"] - 70) / 10,
    )
    data = ms.EventHistory.from_stays(stays.assign(**{"from": "alive"}), unit="years")
    rates = reference_file("data/test-only/survexp_us.csv")
    return data, ms.LifeTable(rates, age="age", year="dxyr", sex="sex")
