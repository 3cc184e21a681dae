"""Visits to known histories, against a case worked by hand and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayesms as ms
from tests.likelihood.markov_studies import ILLNESS_DEATH, generator

from_events = ms.VisitHistory.from_events


@pytest.fixture(scope="module")
def events():
    return ms.simulate(ILLNESS_DEATH, 5000, censoring=4, seed=1)


@pytest.mark.parametrize("schedule", [2, [2, 4, 6]])
def test_a_case_worked_by_hand(schedule):
    rows = [(1, "well", "ill", 0, 1, 5), (1, "ill", "dead", 1, 3, 6), (2, "well", "cens", 0, 5, 7)]
    table = pd.DataFrame(rows, columns=["id", "from", "to", "entry", "exit", "dose"])
    visits = from_events(ms.EventHistory.from_stays(table), schedule).visits
    assert visits["time"].tolist() == [0, 2, 3, 0, 2, 4, 5]
    assert visits["state"].tolist() == ["well", "ill", "dead", "well", "well", "well", "alive"]
    assert visits["dose"].tolist() == [5, 6, 6, 7, 7, 7, 7]


@pytest.mark.parametrize("dated", [None, []])
def test_records_follow_the_matrix_exponential_and_the_errors(events, dated):
    errors = {"well->ill": 0.1, "ill->well": 0.2}
    visits = from_events(events, [4], dated=dated, misclassification=errors, seed=1)
    true = linalg.expm(4 * generator(ILLNESS_DEATH, events.states))[0]
    shares = visits.moves().sum()[list(events.states)] / 5000
    np.testing.assert_allclose(shares, true @ [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]], atol=0.02)


def test_drawn_gaps_give_back_the_rates(events):
    rates = ms.classical.panel_markov(from_events(events, stats.uniform(1, 1), seed=1)).rates
    gaps = np.log(rates["rate"].droplevel("piece") / pd.Series(ILLNESS_DEATH))
    assert (gaps.abs() < 3 * rates["log_rate_se"].droplevel("piece")).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"schedule": 0}, "must be positive"),
        ({"schedule": 1e-9}, "Lengthen"),
        ({"dated": "ill"}, "absorbing states"),
        ({"misclassification": ["ill->well"]}, "dict of chances"),
        ({"misclassification": {"ill->dead": 0.1}}, "no error between"),
        ({"misclassification": {"ill->well": 10}}, "at most 1"),
    ],
)
def test_bad_arguments_are_named(events, options, words):
    with pytest.raises(ms.ArgumentError, match=words):
        from_events(events, **{"schedule": 1} | options)


def test_an_undated_end_needs_a_common_end_of_follow_up():
    events = ms.simulate({"well->ill": 0.2}, 50, censoring=stats.uniform(2, 3), seed=1)
    with pytest.raises(ms.ArgumentError, match="followed to the same time"):
        from_events(events, 1, dated=[])
