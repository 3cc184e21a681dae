"""A question that cannot be answered is refused, and a doubtful one warns."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesms as ms

PERSON = {"age": 60, "sex": "F"}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariate": PERSON}, 'no keyword "covariate".*Did you mean "covariates"'),
        ({"discont": 0.1}, 'Did you mean "discount"'),
        ({"covariates": {"agee": 60}}, 'Did you mean "age"'),
        ({"covariates": PERSON, "bootstrap": True}, "population="),
        ({"by": "sex"}, "by= lists values"),
        ({"by": {"Sex": ["F"]}}, "in no formula"),
        ({"by": {"sex": []}}, "list of single values"),
        ({"by": {"sex": ["F", "F"]}}, "repeats"),
        ({"by": {"sex": ["W"]}}, 'level "W"'),
        ({"population": "all"}, "population= is a DataFrame"),
        ({"population": pd.DataFrame({"age": [60]})}, '"sex"'),
        ({"weights": [1, 2]}, "747 subjects"),
        ({"weights": -np.ones(747)}, "negative"),
        ({"weights": np.zeros(747)}, "weight 0"),
        ({"weights": "sex"}, "weights= is"),
        ({"weights": "ag"}, 'Did you mean "age"'),
        ({"bootstrap": 200}, "True or False"),
        ({"bootstrap": True, "seed": -1}, "seed="),
        ({"scale": {"0->3": 2}}, 'transition "0->3"'),
        ({"scale": {"0->1": -1}}, "at least 0"),
        ({"scale": 0.5}, "scale= is a dict"),
        ({"remove": "dead"}, 'state "dead"'),
        ({"states": {"none": []}}, "empty set"),
        ({"values": {"0": 1}}, 'lacks the state "1"'),
        ({"values": {"0": 1, "1": np.nan}}, "a number per state"),
        ({"values": {"0": 1, "1": 1}, "states": "0"}, "leave states= out"),
        ({"discount": -0.1}, "discount="),
        ({"start": 11}, "before the start"),
        ({"horizon": "10"}, "horizon= takes finite numbers"),
        ({"horizon": np.inf}, "horizon= takes finite numbers"),
        ({"draws": 0}, "draws="),
        ({"spent": -1}, "spent="),
        ({"executor": 4}, "submit"),
    ],
)
def test_bad_keywords(ventilation_fit, keywords, message):
    with pytest.raises(ms.BayesmsError, match=message):
        ventilation_fit.time_in_state(**{"horizon": 10, "draws": 4} | keywords)


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("dynamic_probabilities", {"start": [1]}, "either horizon="),
        ("dynamic_probabilities", {"start": [1, 9], "horizon": 5}, "past the horizon"),
        ("first_passage_quantiles", {"quantiles": 50}, "between 0 and 1"),
        ("extra_length_of_stay", {}, "no way back"),
        ("attributable_fraction", {"times": 5}, "no way back"),
        ("hazard_ratios", {"by": {"sex": ["F"]}}, 'no keyword "by"'),
        ("simulate", {"censor": 5}, 'Did you mean "censoring"'),
    ],
)
def test_other_refusals(ventilation_fit, name, keywords, message):
    with pytest.raises(ms.ArgumentError, match=message):
        getattr(ventilation_fit, name)(**keywords)


def test_extrapolation_warns(ventilation_fit):
    with pytest.warns(ms.ExtrapolationWarning, match="past the last follow-up, 183"):
        ventilation_fit.time_in_state(200, covariates=PERSON, draws=4)
    with pytest.warns(ms.ExtrapolationWarning, match='"age" is 720 here'):
        ventilation_fit.time_in_state(20, by={"age": [60, 720]}, draws=4)
    prior = ms.Model(ms.datasets.load("abortion")).sample_prior(seed=1, draws=2)
    assert prior.cumulative_incidence(20).attrs["start"] == 4
    with pytest.warns(ms.ExtrapolationWarning, match="before the earliest entry, 4"):
        prior.time_in_state(20, 0)


def test_an_oversized_result_is_refused_before_memory_is_taken(ventilation_fit):
    tracemalloc.start()
    with pytest.raises(ms.ArgumentError, match="would hold 360,000,000 numbers"):
        ventilation_fit.transition_probabilities(np.arange(100), by={"age": np.arange(100)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_the_callers_table_is_not_changed(ventilation_fit):
    table = pd.DataFrame([PERSON])
    ventilation_fit.hazards(1, population=table, by={"sex": ["M"]}, draws=4)
    assert table.to_dict("records") == [PERSON]


def test_a_loaded_fit_gives_the_same_and_results_can_be_saved(ventilation_fit, tmp_path):
    ventilation_fit.save(tmp_path / "fit.nc")
    asked = {"by": {"sex": ["F", "M"]}, "bootstrap": True, "remove": "1", "draws": 8}
    result = ms.load(tmp_path / "fit.nc").time_in_state(10, **asked)
    xr.testing.assert_identical(result, ventilation_fit.time_in_state(10, **asked))
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
