"""Studies with known truth, simulated and recorded with NumPy alone."""

import numpy as np
import pandas as pd

from tests.combinations.features import DEATHS, ILLNESS_DEATH, population_rate, trend

END, SPIKE_AT, INSTANT = 20.0, 6.0, 6e-6
RATES = {"0->1": 0.05, "0->2": 0.025, "1->0": 0.1, "1->2": 0.07, "0->0": 0.08, "1->1": 0.1}
_HIGHEST_HAZARD = 4.0


def at(who, time):
    """The covariates at these times: "on" becomes 1 after the time "switch"."""
    return who | {"on": 1.0 * (time > who["switch"])} if "switch" in who else who


def true_hazard(feature, name, time, began, who):
    who = at(who, time)
    own = sum(effect(name, time, began, who) for effect in feature.effects)
    hazard = RATES[name] * np.exp(trend(time) + 0.5 * who["x"] + 0.3 * who["z"] + own)
    if name == "0->2":
        hazard = hazard * (time <= feature.design.get("cure", np.inf))
    return hazard + (name in DEATHS) * feature.design.get("ratio", 0) * population_rate(time, who)


def simulate(feature, size, seed):
    """The stays as they are written down, and with the times that the manual gives the model."""
    rng, design = np.random.default_rng(seed), feature.design
    values = {"x": [0, 1], "z": [-1, 0, 1], "dose": [0, 0.25, 0.5, 0.75, 1], "size": [0.5, 2]}
    values |= {"year": [2005, 2010, 2015], "centre": range(6)}
    who = {name: rng.choice(own, size) for name, own in values.items()}
    who |= {"id": np.arange(size), "frailty": np.append(0, rng.normal(size=size - 1))}
    entry = rng.uniform(0, 8, size) * (rng.random(size) < design.get("late", 0))
    end, switch = np.minimum(rng.uniform(10, 40, size), END), rng.uniform(0, END, size)
    if "rounding" in design:
        entry, switch = np.floor(entry), np.ceil(switch)
        end = np.ceil(end) if design["rounding"] == "up" else end
    if design.get("switches"):
        who["switch"] = switch
    state = (rng.random(size) < design.get("ill_at_first", 0)).astype(int)
    exact = _follow(feature, who, state, entry, end, rng).merge(pd.DataFrame(who), on="id")
    if "rounding" in design:
        tables = _rounded(exact, design["rounding"])
    else:
        tables = exact, _within_spike(exact) if "spike" in design else exact
    return [_split(table) if design.get("switches") else table for table in tables]


def _follow(feature, who, state, entry, end, rng):
    """By thinning: of moments that come at a high rate, each hazard takes its share."""
    names = feature.design.get("transitions", ILLNESS_DEATH)
    sources, targets = (np.array([int(name[place]) for name in names]) for place in (0, -1))
    time, began, stays = entry.copy(), entry.copy(), []
    while (followed := (time < end) & np.isin(state, sources)).any():
        later = np.minimum(time + rng.exponential(1 / _HIGHEST_HAZARD, len(time)), end)
        spike = (time < SPIKE_AT) & (later > SPIKE_AT) & ("spike" in feature.design)
        time = np.where(spike, SPIKE_AT, later)
        hazards = np.array([true_hazard(feature, name, time, began, who) for name in names])
        chances = hazards / _HIGHEST_HAZARD * (time < end)
        chances[:, spike] = 0
        chances[0, spike] = -np.expm1(-feature.design.get("spike", 0) * hazards[0] / RATES["0->1"])[
            spike
        ]
        so_far = np.cumsum(chances * (state == sources[:, None]), axis=0)
        assert so_far.max() < 1
        chosen = np.sum(so_far < rng.random(len(time)), axis=0)
        for i in np.flatnonzero(followed & ((chosen < len(names)) | (time == end))):
            target = targets[chosen[i]] if time[i] < end[i] else "cens"
            stays.append((i, str(state[i]), str(target), began[i], time[i]))
            state[i], began[i] = -1 if target == "cens" else target, time[i]
    table = pd.DataFrame(stays, columns=["id", "from", "to", "entry", "exit"])
    return table.sort_values(["id", "entry"], ignore_index=True)


def _rounded(exact, rounding):
    """A subject's m transitions of one day lie at j / (m + 1) of the followed part of it."""
    write, reach = {"up": (np.ceil, 0), "down": (np.floor, 1), "nearest": (np.round, 0.5)}[rounding]
    # A censored stay of no length is left out on reading.
    exact = exact[(exact["to"] != "cens") | (write(exact["exit"]) > write(exact["entry"]))]
    written, moves = write(exact["exit"]), exact["to"] != "cens"
    first = exact.groupby("id")["entry"].transform("first")
    joined = (first + reach - 0.5).where((first > 0) & (rounding != "up"), first)
    left = written + (rounding != "up") * (written <= written[moves].max()) * (reach - 0.5)
    day = moves.groupby([exact["id"], written])
    low = np.maximum(written + reach - 1, joined)
    placed = low + (written + reach - low) * day.cumsum() / (day.transform("sum") + 1)
    return _with_exits(exact, written, first), _with_exits(exact, placed.where(moves, left), joined)


def _within_spike(exact):
    """A crowd lies where the constant hazard that gives its share has it on average."""
    crowd = exact["exit"] == SPIKE_AT
    at_risk = (exact["from"] == "0") & (exact["entry"] < SPIKE_AT) & (exact["exit"] >= SPIKE_AT)
    hazard = -np.log1p(-crowd.sum() / (at_risk.sum() + 0.5))
    early = INSTANT * (1 - 1 / hazard + 1 / np.expm1(hazard))
    return _with_exits(exact, exact["exit"] - crowd * early, exact["entry"])


def _with_exits(table, exits, joined):
    return table.assign(exit=exits, entry=exits.groupby(table["id"]).shift().fillna(joined))


def _split(table):
    table = table.assign(began=table["entry"])
    switch = table["switch"]
    inside = (table["entry"] < switch) & (switch < table["exit"])
    before = table[inside].assign(to="cens", exit=switch[inside], on=0)
    rest = table.assign(entry=table["entry"].mask(inside, switch))
    rest["on"] = 1 * (rest["entry"] >= switch)
    return pd.concat([before, rest]).sort_values(["id", "entry"], ignore_index=True)
