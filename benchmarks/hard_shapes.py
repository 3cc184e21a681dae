"""Studies with a known truth on which the defaults were tuned. Each takes a random generator."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats


class Probability(NamedTuple):
    """Of being in `state` at `time`, for those in `origin` at `start`."""

    time: float
    truth: float
    start: float = 0.0
    origin: str = "0"
    state: str = "0"


class Effect(NamedTuple):
    """A log hazard ratio on the first transition."""

    truth: float
    term: str = "x"


class Study(NamedTuple):
    stays: pd.DataFrame
    targets: list
    formula: str | None = None


def followed(event, end, entry=0.0, **covariates):
    columns = {"id": np.arange(len(event)), "from": "0", "to": np.where(event <= end, "1", "cens")}
    return pd.DataFrame(columns | {"entry": entry, "exit": np.minimum(event, end)} | covariates)


def event_times(survival, last, exponentials):
    grid = np.linspace(0, last, 40001)
    return np.interp(exponentials, 1e-12 * grid - np.log(survival(grid)), grid, right=np.inf)


def one_curve(rng, n, survival, follow_up, spans, days=False):
    """`spans` are times, or pairs of a start and a time."""
    event = event_times(survival, follow_up[1], rng.exponential(size=n))
    end = rng.uniform(*follow_up, n)
    pairs = [span if isinstance(span, tuple) else (0.0, span) for span in spans]
    targets = [Probability(t, survival(t) / survival(s), s) for s, t in pairs]
    return Study(followed(*(np.ceil([event, end]) if days else (event, end))), targets)


def steps(cuts, rates):
    """The survival function of a hazard that is constant between the cuts."""
    edges = np.array([0, *cuts, 1e9])
    cumulative = np.append(0, np.cumsum(np.diff(edges) * rates))
    return lambda t: np.exp(-np.interp(t, edges, cumulative))


def constant(rng):
    return one_curve(rng, 400, lambda t: np.exp(-0.15 * t), (4, 14), [0.15, 1, 4, 8, 12, (6, 12)])


def rising(rng):
    spans = [0.8, 2, 4, 8, 11, (6, 10)]
    return one_curve(rng, 400, lambda t: np.exp(-((t / 6) ** 2)), (4, 14), spans)


def cure(rng):
    spans = [0.5, 2, 4, 8, 15, (2, 15)]
    return one_curve(rng, 400, lambda t: 0.4 + 0.6 * np.exp(-(t**1.3)), (10, 20), spans)


def few_cured(rng):
    spans = [0.7, 2, 4, 8, 20, (3, 20)]
    return one_curve(rng, 400, lambda t: 0.08 + 0.92 * stats.lognorm.sf(t, 0.6), (10, 30), spans)


def early_burst(rng):
    def survival(t):
        return np.exp(0.04 * np.expm1(-t / 0.03) - 0.06 * t)

    return one_curve(rng, 400, survival, (5, 15), [0.03, 0.1, 0.3, 3, 10])


def sudden_fall(rng):
    spans = [50, 100, 400, 3650, (100, 400), (400, 3650)]
    return one_curve(rng, 1000, steps([100], [0.01003, 0.00003]), (2000, 5000), spans)


def spike(rng):
    event = rng.exponential(2000, 2000)
    event = np.ceil(np.where((event > 365) & (rng.random(2000) < 0.05), 365, event))
    truths = {t: np.exp(-t / 2000) * 0.95 ** (t >= 365) for t in (340, 364, 365, 700)}
    return Study(followed(event, 730), [Probability(*pair) for pair in truths.items()])


def age_scale(rng, n=5000):
    """Age is the clock and mortality is Gompertz. The age at entry has no effect of its own."""
    entry = rng.uniform(40, 90, n)
    event = 10 * np.log(np.exp(entry / 10) + 5000 * rng.exponential(size=n))
    return Study(followed(event, entry + 5, entry, x=entry / 10), [Effect(0.0)], "x")


def after_a_wave(rng, n=5000):
    """A useless vaccine is rolled out as an epidemic ends."""
    share = rng.random(n)
    wave, sporadic = rng.normal(40, 10, n).clip(1), rng.uniform(0, 365, n)
    event = np.ceil(np.select([share < 0.2, share < 0.205], [wave, sporadic], np.inf))
    dose = np.where(rng.random(n) < 0.8, np.ceil(rng.uniform(60, 150, n)), 365)
    return Study(exposed_from(event, 365, dose), [Effect(0.0)], "x")


def exposed_from(event, end, start):
    after = followed(event, end, start, x=1)
    before = followed(event, np.minimum(start, end), x=0)
    return pd.concat([before, after[after["exit"] > start]])


def skewed_covariate(rng):
    x = rng.lognormal(0, 2.5, 1000)
    event = rng.exponential(size=1000) * np.exp(np.minimum(0.3 * x, 50))
    return Study(followed(event, 2.0, x=x), [Effect(-0.3)], "x")


def three_waves(rng):
    """Whole days, and three epidemics of different sizes."""

    def survival(t):
        waves = ((0.05, 40, 8), (0.25, 200, 25), (0.1, 520, 12))
        return np.exp(-2e-5 * t - sum(size * stats.norm.cdf(t, at, sd) for size, at, sd in waves))

    spans = [35, 120, 190, 400, 530, (260, 490), (490, 600)]
    return one_curve(rng, 1500, survival, (500, 750), spans, days=True)


def safe_interval(rng):
    """A drug protects fully between months 2 and 8, and the hazard then rebounds."""
    survival = steps([2, 8, 9], [0.06, 0.002, 0.2, 0.04])
    return one_curve(rng, 500, survival, (10, 24), [2, 5, 8, 9, 18, (2, 8), (8, 10)])


STUDIES = [
    *(constant, rising, cure, few_cured, early_burst),
    *(sudden_fall, spike, age_scale, after_a_wave, skewed_covariate),
    *(three_waves, safe_interval),
]
