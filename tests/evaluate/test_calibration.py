"""Simulation-based calibration, coverage, and what the priors imply."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms import priors
from bayesms.evaluate import refitting as tasks
from benchmarks import checks_studies as studies

QUICK = {"draws": 200, "progress": False}


@pytest.fixture(scope="module")
def model():
    data = studies.late_single(0, 150)[0]
    return ms.Model(data, "z", cuts=2, priors=studies.MODERATE, resolution=None)


def test_ranks_are_uniform_and_a_killed_run_goes_on(model, tmp_path, monkeypatch):
    path = tmp_path / "ranks.jsonl"
    whole = ms.checks.calibrate(model, 20, checkpoint=path, **QUICK)
    assert whole.passed
    assert {"hazard_ratio", "hazard", "probability"} <= set(whole.table.index.unique("quantity"))
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:-3]) + lines[-3][:30])
    refits, refit = [], tasks.refit
    monkeypatch.setattr(tasks, "refit", lambda *args: refits.append(1) or refit(*args))
    with ThreadPoolExecutor(2) as executor:
        resumed = ms.checks.calibrate(model, 20, checkpoint=path, executor=executor, **QUICK)
    assert len(refits) == 3
    assert resumed.table.equals(whole.table)
    with pytest.raises(ms.StorageError, match="not a checkpoint of this model"):
        ms.checks.calibrate(model, 20, seed=1, checkpoint=path, **QUICK)
    assert path.read_text() == "".join(lines)


def test_ignoring_delayed_entry_is_rejected(model, monkeypatch):
    monkeypatch.setattr(tasks, "refit", studies.ignoring_entry(tasks.refit))
    result = ms.checks.calibrate(model, 20, **QUICK)
    assert result.passed is False
    assert result.table["mean_rank"].loc["hazard"].iloc[0] > 0.8  # the fitted hazard is too low


@pytest.mark.thorough
def test_an_extension_is_calibrated():
    data = studies.study({"0->1": 0.1, "0->2": 0.1}, 80, 0)
    options = {"pooled": "z", "proportional": {"0->2": "0->1"}, "random_effects": "centre"}
    model = ms.Model(data, "z", cuts=1, priors=studies.MODERATE, **options)
    assert ms.checks.calibrate(model, 20, **QUICK).passed


def test_calibration_refuses_what_it_cannot_use(model, tmp_path):
    with pytest.raises(ms.ArgumentError, match="takes a Model"):
        ms.checks.calibrate(model.data)
    with pytest.raises(ms.ModelError, match="flat prior"):
        ms.checks.calibrate(ms.Model(model.data, priors={"level": priors.Flat()}))
    with pytest.raises(ms.StorageError, match="cannot be used"):
        ms.checks.calibrate(model, checkpoint=tmp_path / "absent" / "ranks.jsonl")


@pytest.mark.thorough
def test_default_intervals_cover_smooth_truths():
    rows = pd.DataFrame([row for seed in range(6) for row in studies.coverage(200, seed)])
    assert rows[~rows["quantity"].isin(["P at 2%", "P at 5%"])]["covered"].mean() > 0.85


@pytest.mark.thorough
def test_early_intervals_cover_a_hazard_that_starts_as_a_power_of_time():
    rows = pd.DataFrame([row for seed in range(18) for row in studies.coverage(200, seed)])
    # A walk without the trend and the early steps covers about 40% here.
    assert rows[rows["quantity"] == "P at 2%"]["covered"].mean() > 0.75


def test_the_prior_check_returns_what_was_stated():
    chosen = {"level": priors.MedianStay(2, 20), "z": priors.HazardRatio(0.5, 2)}
    data = studies.study({"0->1": 0.1}, 300, 0, {})
    result = ms.Model(data, "z", cuts=1, priors=chosen).sample_prior(seed=1).check()
    assert list(result) == ["prior_predictive"]
    assert result["prior_predictive"].passed
    limits = result["prior_predictive"].table[["lower", "upper"]]
    np.testing.assert_allclose(limits.loc["median_stay"], [[2, 20]], rtol=0.15)
    np.testing.assert_allclose(limits.loc["hazard_ratio"], [[0.5, 2]], rtol=0.1)


def test_a_prior_in_the_wrong_unit_fails():
    data = studies.study({"0->1": 0.1}, 300, 0, {})
    model = ms.Model(data, cuts=1, priors={"level": priors.MedianStay(100, 1000)})
    result = model.sample_prior(seed=1, draws=300).check()["prior_predictive"]
    assert (result.passed, "units" in result.message) == (False, True)
