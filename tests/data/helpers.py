"""Small histories, and estimates worked out without the package's own estimators."""

import numpy as np
import pandas as pd
import pytest

from bayesms import DataError, EventHistory

COLUMNS = ["id", "from", "to", "entry", "exit"]


def table(*rows, **covariates):
    return pd.DataFrame(rows, columns=COLUMNS).assign(**covariates)


def rows_of(history):
    return list(history.stays[COLUMNS].itertuples(index=False, name=None))


def refusal(read, *arguments, **keywords):
    with pytest.raises(DataError) as caught:
        read(*arguments, **keywords)
    return str(caught.value)


def noted(history, *fragments):
    return any(all(fragment in note for fragment in fragments) for note in history.notes)


def assert_same(first, second):
    assert (first.states, first.transitions) == (second.states, second.transitions)
    pd.testing.assert_frame_equal(first.stays, second.stays, check_exact=True)
    np.testing.assert_array_equal(first.arrays.began, second.arrays.began)


def aalen_johansen(history, times, start=0):
    """P(start, t) as (time, from, to), straight from its definition."""
    stays, n = history.arrays, len(history.states)
    events = np.unique(stays.exit[(stays.target >= 0) & (stays.exit > start)])
    products = [np.eye(n)]
    for time in events[events <= max(times)]:
        at_risk = np.bincount(stays.source[(stays.entry < time) & (time <= stays.exit)], None, n)
        step, now = np.zeros((n, n)), (stays.exit == time) & (stays.target >= 0)
        np.add.at(step, (stays.source[now], stays.target[now]), 1 / at_risk[stays.source[now]])
        products.append(products[-1] @ (np.eye(n) + step - np.diag(step.sum(axis=1))))
    return np.array(products)[np.searchsorted(events, times, side="right")]


def random_history(seed, n=25, recovery=True, delayed=True):
    """Illness and death with heavy ties and censoring. Every transition occurs."""
    rng = np.random.default_rng(seed)
    ways = {0: [1, 2], 1: [0, 2] if recovery else [2]}
    rows = [(1, 0, 1, 0, 1), (1, 1, 2, 1, 2), (2, 0, 2, 0, 3), (3, 0, 1, 0, 1)]
    rows += [(3, 1, 0, 1, 2), (3, 0, "cens", 2, 4)] if recovery else [(3, 1, "cens", 1, 4)]
    for subject in range(4, n + 1):
        state, time = 0, int(rng.integers(3)) * delayed
        while state in ways:
            end = time + int(rng.integers(1, 9)) / 2
            target = "cens" if rng.random() < 0.2 else int(rng.choice(ways[state]))
            rows.append((subject, state, target, time, end))
            state, time = target, end
    frame = table(*rows)
    ages, sexes = rng.normal(60, 9, n + 1), rng.choice(["F", "M"], n + 1)
    return EventHistory.from_stays(frame.assign(age=ages[frame["id"]], sex=sexes[frame["id"]]))
