"""Whatever the readers are fed, they give a valid history or a BayesmsError."""

import datetime
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from bayesms import BayesmsError, EventHistory
from bayesms.data.operations.as_dataset import from_dataset, to_dataset
from tests.data.helpers import random_history

ROUNDS = 30
CELLS = [
    *(
        None,
        np.nan,
        np.inf,
        -np.inf,
        -1,
        0,
        1,
        2,
        3,
        2.5,
        1e308,
        1e-320,
        10**30,
        True,
        "",
        " ",
        "NA",
    ),
    *("cens", "x", "a->b", "1,5", "007", "=1", '"', "{n}", "2020-02-30", "01/02/2020", "é\n"),
    *(datetime.date(2020, 1, 5), "0001-01-01", "2020-01-03T25:00+99"),
]
BYTES = [b",", b";", b"\t", b"\n", b"\r", b'"', b"\0", b"\xff", b"\xe9", b" ", b"-", b".", b"0"]
OPTIONS = [
    {},
    {"same_time": "order"},
    {"same_time": "drop"},
    {"same_time": "order", "transitions": ["0->1", "0->2", "1->2"]},
    {"states": {0: "well", 1: "ill", 2: "dead"}},
    {"recruitment": "joined", "same_time": "order"},
    {"began": "joined"},
]


def samples():
    history = random_history(3, n=7, recovery=False, delayed=False)
    stays = history.stays
    last = stays.drop_duplicates("id", keep="last")
    ill = stays[stays["to"] == "1"].set_index("id")["exit"]
    wide = last[["id", "exit", "sex"]].assign(ill=last["id"].map(ill), died=last["to"] == "2")
    log = pd.concat([last.assign(exit=0, to="0"), stays])[["id", "exit", "to", "sex"]]
    dated = log.assign(exit=pd.Timestamp("2020-01-01") + pd.to_timedelta(2 * log["exit"], "D"))
    status = {"status": "to", "censored": "cens", "initial": 0}
    return {
        "stays": (stays, {}),
        "subjects": (last[["id", "exit", "to", "age"]], status | {"time": "exit"}),
        "transitions": (stays.drop(columns="entry"), {"time": "exit"}),
        "wide": (wide, {"time": {1: "ill", 2: "exit"}, "status": {2: "died"}}),
        "wide by transition": (
            wide.assign(died=wide["exit"].where(wide["died"] & wide["ill"].notna())),
            {"time": {"0->1": "ill", "1->2": "died"}, "exit": "exit"},
        ),
        "mstate": (history.to_mstate(), {}),
        "counting": (stays.drop(columns="from"), status | {"entry": "entry", "exit": "exit"}),
        "events": (log, {"time": "exit", "state": "to", "exact": True, "closing": 20}),
        "events after time 0": (log[len(last) :], {"time": "exit", "state": "to", "initial": 0}),
        "events by date": (dated, {"time": "exit", "state": "to", "origin": "first"}),
    }


SAMPLES = samples()


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def damaged_table(frame, rng):
    frame = frame.reset_index(drop=True).astype(object)
    for _ in range(rng.integers(3)):
        row, column, kind = rng.integers(len(frame)), pick(rng, frame.columns), rng.integers(7)
        if kind < 2:
            frame.loc[row, column] = pick(rng, CELLS)
        elif kind < 4:
            frame.loc[row, column] = frame.loc[max(row - 1, 0), column]
        elif kind == 4:
            frame[column] = pd.Series([pick(rng, CELLS)] * len(frame), dtype=object)
        else:
            frame = frame.sample(
                rng.integers(1, len(frame) + 1), replace=kind == 5, random_state=rng
            )
            frame = frame.reset_index(drop=True)
    return frame


def damaged_bytes(content, rng):
    for _ in range(rng.integers(3)):
        at = rng.integers(len(content) + 1)
        rest = content[at + rng.integers(3) :] if rng.random() < 0.9 else b""
        content = content[:at] + pick(rng, [b"", *BYTES]) + rest
    return content


def assert_valid(history):
    stays = history.arrays
    same = stays.subject[1:] == stays.subject[:-1]
    assert np.array_equal(np.unique(stays.subject), np.arange(history.n_subjects))
    assert ((stays.entry >= 0) & (stays.entry < stays.exit) & np.isfinite(stays.exit)).all()
    assert (stays.entry[1:] >= stays.exit[:-1])[same].all()
    assert not (stays.began > stays.entry).any()
    assert history.counts()["events"].sum() == (stays.target >= 0).sum()
    assert from_dataset(to_dataset(history)).stays["id"].nunique() == history.n_subjects


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.thorough
def test_damaged_input_gives_a_valid_history_or_an_error_of_ours(name, tmp_path):
    frame, keywords = SAMPLES[name]
    read, outcomes = getattr(EventHistory, f"from_{name.split()[0]}"), Counter()
    frame = frame.assign(joined="2020-01-02" if "date" in name else 0.5)
    for seed in range(ROUNDS):
        rng = np.random.default_rng([seed, len(name)])
        source = damaged_table(frame, rng)
        if seed % 2:
            content = source.to_csv(index=False, sep=pick(rng, ",,;\t")).encode()
            source = tmp_path / f"{seed}.csv"
            source.write_bytes(damaged_bytes(content, rng))
        try:
            history = read(source, **keywords, **pick(rng, OPTIONS))
        except BayesmsError:
            outcomes["refused"] += 1
        else:
            assert_valid(history)
            outcomes["read"] += 1
    assert min(outcomes["read"], outcomes["refused"]) >= 2, outcomes
