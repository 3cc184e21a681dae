"""Studies with a known truth that were written after the defaults were fixed."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

from benchmarks.hard_more_shapes import Rate
from benchmarks.hard_shapes import (
    Effect,
    Probability,
    Study,
    exposed_from,
    followed,
    one_curve,
    steps,
)


def quiet_weekends(rng):
    """Whole days. All are admitted on a Monday, and few go home on a Saturday or Sunday."""
    days = np.arange(1, 61)
    rates = np.where((days - 1) % 7 < 5, 0.09, 0.015)
    spans = [2, 5, 7, 14, 30, (5, 7), (7, 12)]
    return one_curve(rng, 900, steps(days[:-1], rates), (20, 60), spans, days=True)


def protected_years(rng):
    """A booster cuts the hazard eightfold at 3, and its protection fades by 8."""
    rate = Rate(lambda t: 0.08 * (1 - 0.875 * (t > 3) * stats.norm.sf(t, 6.5, 0.7)), 14)
    spans = [2, 3, 6, 12, (3, 5.5), (5.5, 9)]
    return one_curve(rng, 900, lambda t: np.exp(-rate.until(t)), (7, 14), spans)


def five_orders_of_time(rng):
    """A Weibull hazard of shape 0.3, in days to the minute: from the first minute to decades."""
    event, end = np.ceil(1440 * 400 * rng.weibull(0.3, 500)) / 1440, rng.uniform(2000, 10000, 500)
    pairs = [(0, 0.05), (0, 1), (0, 100), (0, 8000), (30, 365), (1000, 8000)]
    targets = [Probability(t, np.exp((s / 400) ** 0.3 - (t / 400) ** 0.3), s) for s, t in pairs]
    return Study(followed(event, end), targets)


def small_trial(rng):
    """Eighty subjects, and a hazard that rises to an early peak and falls slowly."""
    spans = [0.7, 1.5, 3, 8, (1.5, 6)]
    return one_curve(rng, 80, lambda t: stats.fisk.sf(t, 2.2, scale=2), (4, 12), spans)


def term_births(rng):
    """Late entry. Losses fade by week 20, and nearly all the rest give birth near week 40."""
    loss = Rate(lambda t: 0.03 * np.exp(-(((t - 9) / 4) ** 2)) + 0.0004, 46)
    birth = Rate(lambda t: 1.2 * stats.logistic.cdf(t, 40.5, 1.3) + 0.0005 * (t > 24), 46)
    entry = 4 + rng.gamma(2, 2.5, 1000).clip(max=25)
    lost, born = (rate.event(rng, entry) for rate in (loss, birth))
    stays = followed(np.minimum(lost, born), 46, entry)
    stays.loc[born < lost, "to"] = "2"
    targets = [Probability(t, loss.incidence(t, [birth], 6), 6, state="1") for t in (10, 20, 42)]
    targets += [Probability(t, birth.incidence(t, [loss], 20), 20, state="2") for t in (35, 38, 41)]
    return Study(stays, targets)


def flares(rng):
    """Subjects move back and forth. Flares peak each year, and recovery quickens at time 1.5."""
    rates = [
        Rate(lambda t: 0.15 + 1.2 * np.sin(np.pi * t) ** 4, 4),
        Rate(lambda t: np.where(t < 1.5, 0.8, 3.0), 4),
    ]
    ids, entry, end, parts = np.arange(400), np.zeros(400), rng.uniform(2, 4, 400), []
    while len(ids):
        state = len(parts) % 2
        event = rates[state].event(rng, entry)
        part = followed(event, end[ids], entry).assign(**{"id": ids, "from": str(state)})
        parts.append(part.assign(to=part["to"].replace("1", str(1 - state))))
        ids, entry = ids[event <= end[ids]], event[event <= end[ids]]

    def ill_at(time, start, ill):
        def slope(t, share):
            onset, recovery = (np.interp(t, own.grid, own.hazard) for own in rates)
            return onset * (1 - share) - recovery * share

        return solve_ivp(slope, (start, time), [ill], rtol=1e-7, max_step=0.02).y[0, -1]

    cases = [(0.3, 0, 0), (0.7, 0, 0), (1.5, 0, 0), (2.1, 0, 0), (1.5, 1, 1), (3.6, 3, 0)]
    targets = [Probability(t, ill_at(t, s, ill), s, str(ill), "1") for t, s, ill in cases]
    return Study(pd.concat(parts), targets)


def waiting_list(rng):
    """Mortality falls steeply after listing, and a transplant, which comes later, lowers it."""
    rate = Rate(lambda t: 0.9 * np.exp(-2.5 * t) + 0.04, 6)
    transplant = np.minimum(rng.gamma(2, 0.4, 900), 6)
    before = rate.event(rng, np.zeros(900))
    event = np.where(before <= transplant, before, rate.event(rng, transplant, 0.6))
    return Study(exposed_from(event, 6, transplant), [Effect(np.log(0.6))], "x")


def date_of_enrolment(rng):
    """Calendar time is the clock, and the hazard halves twice. The date of entry has no effect."""
    rate = Rate(lambda t: 0.4 / 2 ** (stats.norm.cdf(t, 3, 0.2) + stats.norm.cdf(t, 7, 1)), 12)
    entry = rng.uniform(0, 10, 2000)
    return Study(followed(rate.event(rng, entry), entry + 1, entry, x=entry), [Effect(0.0)], "x")


STUDIES = [
    *(quiet_weekends, protected_years, five_orders_of_time, small_trial),
    *(term_births, flares, waiting_list, date_of_enrolment),
]
