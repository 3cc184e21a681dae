"""Further studies with a known truth, whose results were seen before the defaults were fixed."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from benchmarks.hard_shapes import (
    Effect,
    Probability,
    Study,
    exposed_from,
    followed,
    one_curve,
)


class Rate:
    """A hazard as a function of time, with its integral on a fine grid."""

    def __init__(self, hazard, last):
        self.grid = np.linspace(0, last, 40001)
        self.hazard = hazard(self.grid)
        self.total = cumulative_trapezoid(self.hazard, self.grid, initial=0)

    def until(self, time):
        return np.interp(time, self.grid, self.total)

    def event(self, rng, start, ratio=1.0):
        reached = self.until(start) + rng.exponential(size=len(start)) / ratio
        return np.interp(reached, self.total, self.grid, right=np.inf)

    def incidence(self, time, others, start=0.0, then=None):
        """Of this event first, and with `then`, of no event of that rate afterwards."""
        within = (start <= self.grid) & (self.grid <= time)
        t = self.grid[within]
        lost = sum(rate.until(t) - rate.until(start) for rate in (self, *others))
        lost += 0 if then is None else then.until(time) - then.until(t)
        return cumulative_trapezoid(self.hazard[within] * np.exp(-lost), t)[-1]


def two_harvests(rng):
    """Whole weeks. Accidents come in two seasons a year, with few between them."""
    rate = Rate(lambda t: 0.0004 + 0.012 * np.sin(np.pi * t / 26) ** 8, 110)
    spans = [10, 15, 26, 65, 100, (20, 33), (33, 45)]
    return one_curve(rng, 1200, lambda t: np.exp(-rate.until(t)), (52, 105), spans, days=True)


def late_relapses(rng):
    """A high early hazard, a decade of calm, and a second rise among the few still followed."""

    def survival(t):
        return np.exp(0.5 * np.expm1(-(t**2)) - 0.006 * t - 0.4 * stats.gamma.cdf(t, 40, scale=0.4))

    return one_curve(rng, 800, survival, (5, 22), [0.3, 1, 3, 12, 18, (2.5, 11), (11, 17)])


def long_latency(rng):
    """Next to nothing for six years, and then a rise that levels off."""

    def survival(t):
        return np.exp(-0.002 * t - 0.25 * np.logaddexp(0, 3 * (t - 6)) / 3)

    return one_curve(rng, 600, survival, (7, 16), [5, 6, 7, 12, (5, 7), (10, 14)])


def quarterly_scans(rng):
    """Most progressions are dated at a scan, every 91 days; the rest on any day."""

    def survival(t):
        return np.exp(-0.0006 * t) * 0.88 ** np.floor(t / 91 + 1e-9)

    daily = survival(np.arange(1, 901))
    event = 1 + np.searchsorted(-daily, -rng.random(600))
    pairs = [(0, 90), (0, 91), (0, 250), (0, 364), (182, 272), (400, 730)]
    targets = [Probability(t, survival(t) / survival(s), s) for s, t in pairs]
    return Study(followed(event, rng.integers(400, 900, 600)), targets)


def deadline(rng):
    """Exact times, except that a third of those who remain leave at time 2."""
    event = 6 * rng.weibull(1.4, 500)
    event = np.where((event > 2) & (rng.random(500) < 1 / 3), 2.0, event)
    truths = {t: np.exp(-((t / 6) ** 1.4)) * (2 / 3) ** (t >= 2) for t in (1, 1.99, 2, 2.2, 7)}
    stays = followed(event, rng.uniform(3, 10, 500))
    return Study(stays, [Probability(*pair) for pair in truths.items()])


def bathtub(rng):
    """Age is the clock from birth to old age, and half the subjects join late."""
    rate = Rate(lambda t: 0.25 * np.exp(-4 * t) + 0.001 + 4e-5 * np.exp(0.09 * t), 110)
    entry = np.where(np.arange(2000) < 1000, 0, rng.uniform(0, 80, 2000))
    stays = followed(rate.event(rng, entry), entry + rng.uniform(10, 30, 2000), entry)
    pairs = [(0, 0.25), (0, 2), (2, 25), (40, 65), (65, 85), (0, 80)]
    return Study(
        stays, [Probability(t, np.exp(rate.until(s) - rate.until(t)), s) for s, t in pairs]
    )


def early_and_late_causes(rng):
    """Competing risks: one cause dies away within months, and the other grows for years."""
    early = Rate(lambda t: 1.5 * np.exp(-5 * t) + 0.003, 15)
    late = Rate(lambda t: 0.01 * np.exp(0.25 * t), 15)
    first, second = (rate.event(rng, np.zeros(700)) for rate in (early, late))
    stays = followed(np.minimum(first, second), rng.uniform(5, 15, 700))
    stays.loc[(stays["to"] == "1") & (second < first), "to"] = "2"
    targets = [Probability(t, early.incidence(t, [late]), state="1") for t in (0.1, 1, 10)]
    targets += [Probability(t, late.incidence(t, [early]), state="2") for t in (3, 10)]
    return Study(stays, [*targets, Probability(12, early.incidence(12, [late], 2), 2, state="1")])


def later_state(rng):
    """Illness and death, where a new treatment cuts the mortality of the ill at time 4."""
    ill, dead = (
        Rate(lambda t: 0.5 * t * np.exp(-t / 1.5) + 0.01, 12),
        Rate(lambda t: 0 * t + 0.03, 12),
    )
    after = Rate(lambda t: np.where(t < 4, 0.35, 0.05), 12)
    onset, death = (rate.event(rng, np.zeros(600)) for rate in (ill, dead))
    end = rng.uniform(6, 12, 600)
    stays = followed(np.minimum(onset, death), end)
    stays.loc[(stays["to"] == "1") & (death < onset), "to"] = "2"
    second = followed(after.event(rng, np.minimum(onset, 12)), end, onset)[stays["to"] == "1"]
    second = second.assign(**{"from": "1", "to": second["to"].replace("1", "2")})
    targets = [Probability(t, ill.incidence(t, [dead], then=after), state="1") for t in (1, 4, 9)]
    for s, t in ((1, 3), (3, 4), (4, 5), (5, 10)):
        targets.append(Probability(t, np.exp(after.until(s) - after.until(t)), s, "1", "1"))
    return Study(pd.concat([stays, second]), targets)


def winter_campaign(rng):
    """Calendar time is the clock. A jab that halves the hazard is given as winter sets in."""
    rate = Rate(lambda t: 5e-5 + 0.004 * np.exp(-(((t - 200) / 35) ** 2)), 365)
    jab = np.where(rng.random(2000) < 0.7, rng.uniform(130, 210, 2000), 365)
    before = rate.event(rng, np.zeros(2000))
    event = np.where(before <= jab, before, rate.event(rng, jab, 0.5))
    return Study(exposed_from(event, 365, jab), [Effect(np.log(0.5))], "x")


def pack_years(rng):
    """A harmful covariate that is zero for most, and has a long tail among the rest."""
    x = (rng.random(800) < 0.2) * rng.lognormal(1.5, 1.3, 800)
    event = 5 * (rng.exponential(size=800) / np.exp(0.04 * x)) ** (1 / 1.5)
    return Study(followed(event, rng.uniform(2, 6, 800), x=x), [Effect(0.04)], "x")


STUDIES = [
    *(two_harvests, late_relapses, long_latency, quarterly_scans, deadline, bathtub),
    *(early_and_late_causes, later_state, winter_campaign, pack_years),
]
