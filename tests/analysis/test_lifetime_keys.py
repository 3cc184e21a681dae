import pytest

import bayesms as ms
from bayesms.analysis.plan import Plan

START = """
[data]
example = "simulated_trial"
[model]
cuts = 1
tail = "constant"
[model.background]
file = "table.csv"
by = { sex = "sex" }
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "table.csv").write_bytes(ms.datasets.path("made_up_life_table").read_bytes())
    return tmp_path


def test_the_keys_give_the_model_that_python_would(folder):
    more = """
alone = "stable->dead"
ratio = { "stable -> dead" = "HazardRatio(1, 3)", "*" = 1.2 }
[[model.evidence]]
alive = 60
of = 200
between = [10, 15]
covariates = [{ age = 60, sex = "F" }, { age = 70, sex = "M" }]
[[quantities]]
name = "time_in_state"
values = { stable = { 0 = 3, "2.5" = 1 }, progressed = 2, "stable->progressed" = 5 }
scale = { "stable->progressed" = { 0 = 0.5, 3 = 1 } }
[[sensitivity]]
title = "another ratio"
background = { ratio = 1.1 }
[[sensitivity]]
title = "plain"
background = []
evidence = []
tail = []
"""
    plan, table = (
        Plan.from_text(START + more, folder),
        ms.LifeTable(folder / "table.csv", sex="sex"),
    )
    background = {
        "stable->dead": ms.Background(table, ms.priors.HazardRatio(1, 3), excess=False),
        "progressed->dead": ms.Background(table, 1.2),
    }
    evidence = ms.Survivors(60, 200, (10, 15), {"age": [60, 70], "sex": ["F", "M"]})
    model = ms.Model(plan.model.data, cuts=1, background=background, evidence=evidence)
    assert repr(plan.model) == repr(model)
    assert repr(plan.refits["plain"]) == repr(ms.Model(model.data, cuts=1))
    assert repr(plan.refits["another ratio"]).count("times 1.1") == 2


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("ratios = 2", 'no key "ratios"'),
        ('ratio = "Flat()"', "ratio= is a positive number"),
        ('alone = "stable->died"', "do not have"),
        ('year = "year"', 'no column "year"'),
        ('[[sensitivity]]\ntitle = "t"\nbackground = { file = "b.csv" }', "its own analysis"),
        ("[[model.evidence]]\nalive = 5\nof = 2\nbetween = [1, 2]", "cannot be alive"),
    ],
)
def test_mistakes_are_named_before_sampling(folder, more, words):
    with pytest.raises(ms.BayesmsError, match=words):
        Plan.from_text(START + more, folder)
