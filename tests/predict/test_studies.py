"""Real fits, on studies whose answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesms as ms
from bayesms import classical
from tests import reference
from tests.predict.known import first, known_fit

QUICK = {"seed": 1, "progress": False}


def test_standardising_removes_confounding():
    rng = np.random.default_rng(1)
    severity = rng.standard_normal(3000)
    treated = (rng.random(3000) < expit(1.5 * severity)).astype(int)
    data = ms.simulate(
        {"alive->dead": 0.1, "alive->home": 0.15},
        covariates=pd.DataFrame({"severity": severity, "treated": treated}),
        hazard_ratios={"alive->dead": {"severity": 2.0, "treated": 0.6}},
        censoring=12,
        seed=1,
    )

    def risk(ratio):
        death = 0.1 * ratio * 2.0**severity
        return np.mean(death / (death + 0.15) * -np.expm1(-(death + 0.15) * 10))

    def difference(formula):
        fit = ms.Model(data, formula, cuts=3).fit(**QUICK)
        p = fit.cumulative_incidence(10, by={"treated": [0, 1]}, draws=400).sel(state="dead")
        return ms.summarize(p.sel(treated=1) - p.sel(treated=0)).iloc[0]

    truth, adjusted, crude = (
        risk(0.6) - risk(1),
        difference("treated + severity"),
        difference("treated"),
    )
    assert adjusted.lower < truth < adjusted.upper < 0
    assert truth < crude.lower


def test_pneumonia_raises_mortality_by_prolonging_the_stay():
    fit = ms.Model(ms.EventHistory.from_stays(reference.stays("sir.adm")), "pneu").fit(**QUICK)
    ratios = ms.summarize(fit.hazard_ratios().sel(term="pneu"))
    assert ratios.loc["0->2", "lower"] < 1 < ratios.loc["0->2", "upper"]
    assert 0.3 < ratios.loc["0->1", "median"] < 0.37
    p = fit.cumulative_incidence(100, by={"pneu": [0, 1]}).sel(state="2")
    assert ms.summarize(p.sel(pneu=1) - p.sel(pneu=0), above=0)["prob_above"].item() > 0.99


def test_each_weighting_recovers_the_true_extra_stay():
    # Events come late and early discharge is quick, so the three weightings are far apart.
    ward = {"0->1": {0: 0.02, 4: 0.15}, "0->2": {0: 0.1, 4: 0.3}, "1->2": {0: 0.02, 8: 0.4}}
    data = ms.simulate(ward, 100_000, censoring=40, seed=2)
    truth = first(known_fit(ward).extra_length_of_stay(15))
    assert np.diff(np.sort(truth)).min() > 0.09
    table = ms.summarize(ms.Model(data, cuts=[4, 8]).fit(**QUICK).extra_length_of_stay(15))
    assert table["sd"].max() < 0.03
    assert (np.abs(table["mean"] - truth) < 3 * table["sd"]).all()
    other = classical.extra_length_of_stay(data, 15, weighting=list(table.index))
    np.testing.assert_allclose(other.estimate, truth, atol=0.08)


def test_whole_days_explain_most_of_the_gap_to_the_classical_extra_stay():
    data, rng = ms.datasets.load("los.data"), np.random.default_rng(1)
    result = ms.Model(data).fit(**QUICK).extra_length_of_stay(draws=1000)
    assert "whole steps" in result.attrs["note"]

    def spread_within_days():
        stays = data.stays
        stays["exit"] -= rng.random(len(stays))
        stays["entry"] = stays.groupby("id")["exit"].shift(fill_value=0.0)
        return float(classical.extra_length_of_stay(ms.EventHistory.from_stays(stays)).estimate)

    recorded = float(classical.extra_length_of_stay(data).estimate)
    spread = np.mean([spread_within_days() for _ in range(10)])
    assert 0.5 < (spread - recorded) / (float(result.sel(weighting="all").mean()) - recorded) < 1


def test_a_later_start_covers_the_survivors():
    data = ms.EventHistory.from_stays(reference.stays("mgus2"))
    fit = ms.Model(data, "age + sex").fit(**QUICK)
    everyone = data.stays.drop_duplicates("id")
    for population, expected in ((None, 0.41), (everyone, 0.30)):
        p = fit.transition_probabilities(240, 120, population=population, draws=200)
        assert float(p[:, :, 0, 0].mean()) == pytest.approx(expected, abs=0.02)
