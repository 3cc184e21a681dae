import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms import classical
from tests import lifetime, reference
from tests.lifetime import TABLE


def test_expected_survival_and_deaths_match_r():
    case = reference.expected("richer")["expected_mgus2"]
    data, table = lifetime.mgus2()
    ours = classical.expected_survival(data, table, [*case["times"], 100])
    np.testing.assert_allclose(ours["estimate"][:-1], case["expected_survival"], rtol=0, atol=1e-10)
    assert float(ours["expected_deaths"][-1]) == pytest.approx(case["expected_deaths"], abs=1e-9)
    assert ours["observed_deaths"][-1] == case["observed_deaths"]


def test_pohar_perme_by_hand():
    """Constant rates a and b; the first dies at 1.5, and a third enters late and is censored."""
    frame = pd.DataFrame({"age": 0, "kind": ["a", "b"], "rate": [0.1, 0.3]})
    table = ms.LifeTable(frame, age=0, kind="kind", per=1)
    stays = {"id": [1, 2, 3], "from": "alive", "to": ["dead", "cens", "cens"], "kind": list("abb")}
    stays = pd.DataFrame(stays | {"entry": [0, 0, 1], "exit": [1.5, 3, 2]})
    data = ms.EventHistory.from_stays(stays, unit="years")
    ours, e = classical.net_survival(data, table, [0, 1, 2.5]), np.exp
    first = (e(0.1) + e(0.3)) / 2
    second = first * 2 * e(0.45) / (e(0.1) + 2 * e(0.3)) * e(0.3)
    np.testing.assert_allclose(ours["estimate"], [1, first, second])
    share = e(0.15) / (e(0.15) + 2 * e(0.45))
    np.testing.assert_allclose(ours["variance"], [0, 0, (second * share) ** 2])


def test_pohar_perme_recovers_net_survival_where_the_old_have_more_excess():
    who = lifetime.people(40_000, np.random.default_rng(1))
    who["x"] = (who["age"] > 70).astype(int)
    rates = {"0->1": 0.0, "0->2": 0.03, "1->2": 0.0}
    data = lifetime.study(len(who), 2, rates, effect=1.5, end=8.0, who=who)
    times = np.array([2.0, 5.0, 8.0])
    truth = np.exp(-0.03 * np.outer(times, np.exp(1.5 * who["x"]))).mean(axis=1)
    ours = classical.net_survival(data, TABLE, times)
    assert (np.abs(ours["estimate"] - truth) < 3 * np.sqrt(ours["variance"])).all()
    # The plain ratio to expected survival misses it.
    alive, due = classical.kaplan_meier(data, 8), classical.expected_survival(data, TABLE, 8)
    assert (alive["estimate"] / due["estimate"]).item() > ours["upper"][-1] + 0.02
    by_age = classical.net_survival(data, TABLE, 5, groups="x")
    np.testing.assert_allclose(
        by_age["estimate"][:, 0], np.exp(-0.15 * np.exp([0, 1.5])), atol=0.015
    )


def test_huge_weights_are_pointed_out():
    data = lifetime.study(2000, 1, {"0->1": 0.0, "0->2": 0.001, "1->2": 0.0}, end=30.0)
    with pytest.warns(ms.BayesmsWarning, match="one subject stands for"):
        classical.net_survival(data, TABLE, 30)
