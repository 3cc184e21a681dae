"""Markov processes with constant rates, and how visits or coarse steps record them."""

import numpy as np
import pandas as pd

import bayesms as ms

ILLNESS_DEATH = {"well->ill": 0.2, "well->dead": 0.05, "ill->dead": 0.3}


def stays(rates, n, end, rng, log_risk=lambda name, who: 0.0):
    """Whole paths from the first state, of subjects with x (0 or 1), z and a centre."""
    who = pd.DataFrame({"id": range(n), "x": np.arange(n) % 2, "z": rng.normal(size=n).round(1)})
    who["centre"] = rng.integers(8, size=n)
    source, target = np.transpose([name.split("->") for name in rates])
    hazards = np.transpose(
        [r * np.exp(log_risk(name, who) + np.zeros(n)) for name, r in rates.items()]
    )
    now, parts = who.assign(**{"from": source[0], "entry": 0.0}), []
    while len(now):
        waits = rng.exponential(size=(len(now), len(rates))) / hazards[now["id"]]
        waits[now["from"].to_numpy()[:, None] != source] = np.inf
        leave = now["entry"] + waits.min(axis=1)
        to = np.where(leave < end, target[waits.argmin(axis=1)], "cens")
        parts.append(now.assign(to=to, exit=np.minimum(leave, end)))
        now = now.assign(**{"from": to, "entry": leave})[np.isin(to, source)]
    return pd.concat(parts).sort_values(["id", "entry"], ignore_index=True)


def visit_rows(paths, gap, rng):
    """A visit about every `gap`, and the date of any death."""
    ids, end = paths["id"].unique(), paths["exit"].max()
    gaps = gap * rng.uniform(0.7, 1.3, (len(ids), int(end / gap) + 1))
    times = pd.DataFrame(
        {"id": ids.repeat(gaps.shape[1]), "time": (gaps.cumsum(1) - gaps[:, :1]).ravel()}
    )
    last = paths.groupby("id").tail(1)
    ended = last[~last["to"].isin(["cens", "dead"])].assign(entry=last["exit"], exit=end)
    rows = times.merge(pd.concat([paths, ended.assign(**{"from": ended["to"]})]), on="id")
    rows = rows[(rows["entry"] <= rows["time"]) & (rows["time"] < rows["exit"])]
    deaths = last[last["to"] == "dead"].assign(time=last["exit"], state="dead")
    rows = pd.concat([rows.assign(state=rows["from"]), deaths]).sort_values(["id", "time"])
    return rows[["id", "time", "state", "x", "z", "centre"]].reset_index(drop=True)


def read(rows, rates, **options):
    dated = ["dead"] * any(name.endswith("dead") for name in rates)
    return ms.VisitHistory.from_visits(rows, transitions=list(rates), dated=dated, **options)


def generator(rates, states):
    matrix = np.zeros((len(states), len(states)))
    for name, rate in rates.items():
        matrix[*map(list(states).index, name.split("->"))] = rate
    return matrix - np.diag(matrix.sum(axis=1))
