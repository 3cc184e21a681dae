"""Times, cuts and profiles as users give them, and what a landmark keeps."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from bayesms import ArgumentError, EventHistory, classical
from tests.classical.studies import close, history, illness_death

TENTHS = history([(k, "0", "1" if k < 10 else "cens", 0, k / 10) for k in range(1, 11)])
WITH_CUTS = [
    classical.occurrence_exposure,
    classical.piecewise_exponential,
    partial(classical.multinomial, formula=None, period=0.1),
]


@pytest.mark.parametrize("cuts", [10**9, np.int64(10**6), 10**30, range(10**12), np.arange(1e4)])
@pytest.mark.parametrize("estimator", WITH_CUTS)
def test_absurd_cuts_are_refused(estimator, cuts):
    with pytest.raises(ArgumentError, match="the limit is"):
        estimator(TENTHS, cuts=cuts)


def test_thousands_of_pieces_predict_as_nelson_aalen_does():
    fit = classical.piecewise_exponential(TENTHS, cuts=np.linspace(0, 1, 9991)[1:])
    found = fit.transition_probabilities([0, 0.55]).isel(from_state=0, to_state=0)
    wanted = classical.nelson_aalen(TENTHS, [0, 0.55]).isel(transition=0)
    close(found["estimate"], np.exp(-wanted["estimate"]), 1e-8)
    close(found["variance"], found["estimate"] ** 2 * wanted["variance"], 1e-6)
    close(fit.transition_probabilities(0)["estimate"][:, :, 0], np.eye(2))


def test_the_piecewise_variance_is_the_delta_method():
    data = EventHistory.from_stays(illness_death(1, delayed=False))
    fit = classical.piecewise_exponential(data, cuts={"0->1": [1], "1->2": [0.5]})

    def probabilities(log_rates):
        a, b, c, d, e = np.exp(log_rates)
        steps = [(a, d, 0.5), (a, e, 0.5), (b, e, 1)]
        hazards = [w * np.array([[-x - c, x, c], [0, -y, y], [0, 0, 0]]) for x, y, w in steps]
        return np.linalg.multi_dot([*map(linalg.expm, hazards)])

    best, se = np.log(fit.rates["rate"].to_numpy()), fit.rates["log_rate_se"]
    slopes = [probabilities(best + step) - probabilities(best) for step in 1e-7 * np.diag(se)]
    found = fit.transition_probabilities(2).isel(time=0)
    close(found["estimate"], probabilities(best))
    close(found["variance"], (np.square(slopes) / 1e-14).sum(axis=0), 1e-7)


@pytest.mark.parametrize("time", [0.7 - 0.4, 0.1 + 0.2, 2005.3 - 2005, np.float32(0.3)])
def test_a_time_that_is_off_by_rounding_is_the_recorded_one(time):
    close(classical.kaplan_meier(TENTHS, [time])["estimate"], [7 / 10])
    close(classical.kaplan_meier(TENTHS, [0.3, 0.4], start=time)["estimate"], [1, 6 / 7])
    close(classical.occurrence_exposure(TENTHS, cuts=[time])["events"], [[3, 6]])
    assert classical.occurrence_exposure(TENTHS, cuts=[time, 0.3]).sizes["piece"] == 2
    assert classical.landmark(TENTHS, time).n_subjects == 7


def test_a_time_that_is_off_by_rounding_is_the_start():
    close(classical.kaplan_meier(TENTHS, [0.35], start=0.35 + 1e-16)["estimate"], [1])
    close(classical.kaplan_meier(TENTHS, [0.3 - 0.1 - 0.2])["estimate"], [1])
    with pytest.raises(ArgumentError, match="horizon must lie after"):
        classical.landmark(TENTHS, 0.35, horizon=0.35 + 1e-16)


def test_the_moment_before_an_event_stays_before_it():
    data = history([(1, "0", "1", 0, 100), (2, "0", "cens", 0, 200)])
    close(classical.kaplan_meier(data, [100 - 1e-9, 100])["estimate"], [1, 1 / 2])


def test_a_series_is_no_grouping():
    with pytest.raises(ArgumentError, match="groups"):
        classical.kaplan_meier(TENTHS, 0.5, groups=pd.Series([0, 1] * 5))


def test_a_profile_in_single_precision_means_what_was_typed():
    table = illness_death(1).assign(z=lambda t: t["z"].round(1))
    fit = classical.cox(EventHistory.from_stays(table), "I(z > 0.1)")
    found, wanted = (fit.cumulative_hazards(1, covariates={"z": z}) for z in (np.float32(0.1), 0))
    close(found["estimate"], wanted["estimate"])


def test_dated_values_join_a_landmark_cohort_by_each_subjects_origin():
    start = pd.to_datetime(["2021-01-01", "2021-03-01", "2021-06-01"])
    table = pd.DataFrame({"id": list("abc"), "start": start, "status": [1, 1, 0]})
    table["end"] = start + pd.to_timedelta([5, 40, 50], "D")
    data = EventHistory.from_subjects(table, time="end", origin="start")
    dates = ["2021-03-01", "2021-03-21", "2021-06-01", "2021-07-01"]
    labs = pd.DataFrame({"id": list("bbcc"), "date": pd.to_datetime(dates), "crp": [1, 2, 3, 4]})
    stays = classical.landmark(data, 10).join(labs, time="date").stays
    found = stays[["id", "entry", "exit", "crp"]].to_numpy().tolist()
    assert found == [["b", 10, 20, 1], ["b", 20, 40, 2], ["c", 10, 30, 3], ["c", 30, 50, 4]]
