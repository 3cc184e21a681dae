import numpy as np
import pytest

from bayesms import classical
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, BayesmsWarning, DataError, ExtrapolationWarning
from tests.classical.studies import (
    case_names,
    cases,
    close,
    history,
    illness_death,
    study,
    study_of,
)
from tests.reference import stays

# Unsorted, with a tie between two causes, a censoring tied with an event, and a late entry.
SIX = [
    (4, "0", "cens", 0, 2),
    (1, "0", "1", 0, 1),
    (6, "0", "cens", 1, 5),
    (3, "0", "1", 0, 2),
    (2, "0", "2", 0, 1),
    (5, "0", "2", 0, 4),
]


def group_of(name):
    for column in ("group", "pneu"):
        if f"_{column}" in name:
            return {column: int(name.split(f"_{column}")[1][0])}
    return {}


@pytest.mark.filterwarnings("ignore:start is 0, but the earliest entry is at 4")
@pytest.mark.parametrize("name", case_names("aalen_johansen"))
def test_aalen_johansen_matches_etm(name):
    case, group = cases("aalen_johansen")[name], group_of(name)
    arguments = (study(study_of(name)), case["times"], case["s"], list(group))
    for covariance in (False, True):
        result = classical.aalen_johansen(*arguments, covariance=covariance).sel(group)
        assert list(result.from_state.values) == [str(state) for state in case["states"]]
        close(result.estimate.transpose("time", ...), case["P"])
        close(result.variance.transpose("time", ...), case["variance"], 1e-13)
    for pair in case.get("covariances", []):
        labels = [*pair["first"].split("->"), *pair["second"].split("->")]
        close(result.covariance.loc[tuple(labels)], pair["value"], 1e-13)
    for scale in ("linear", "log", "log-log", "cloglog") if "ci95" in case else ():
        result = classical.aalen_johansen(*arguments, interval=scale).sel(group)
        assert ((result.lower <= result.estimate + 1e-15) & (result.upper <= 1)).all()
        for transition, wanted in case["ci95"].items():
            for end in ("lower", "upper"):
                close(result[end].loc[tuple(transition.split("->"))], wanted[scale][end])


@pytest.mark.parametrize("name", case_names("nelson_aalen"))
def test_nelson_aalen_matches_survfit(name):
    case, group = cases("nelson_aalen")[name], group_of(name)
    for variance in ("aalen", "greenwood"):
        result = classical.nelson_aalen(
            study(study_of(name)), case["times"], groups=list(group), variance=variance
        ).sel(group)
        for transition, wanted in case["transitions"].items():
            own = result.sel(transition=transition)
            close(own.estimate, wanted["cumulative_hazard"])
            close(own.variance, wanted[f"variance_{variance}"], 1e-13)
            close(own.at_risk, wanted["at_risk"])


def test_six_subjects_by_hand():
    result = classical.aalen_johansen(history(SIX), [4, 0, 1, 2]).sel(from_state="0")
    close(result.estimate.sel(to_state="0"), [9 / 40, 1, 3 / 5, 9 / 20])
    close(result.estimate.sel(to_state="1"), [7 / 20, 0, 1 / 5, 7 / 20])
    close(result.variance.sel(to_state="0", time=2), (9 / 20) ** 2 * (2 / 15 + 1 / 12))
    close(result.at_risk, [2, 0, 5, 4])
    hazard = classical.nelson_aalen(history(SIX), 4, start=1).sel(transition="0->1", time=4)
    close([hazard.estimate, hazard.variance], [1 / 4, 1 / 16])
    close(hazard.upper, np.exp(1.959963984540054) / 4)


def test_rows_sum_to_one_and_steps_multiply():
    data = EventHistory.from_stays(illness_death(1))
    first = classical.aalen_johansen(data, [1.0, 3.0]).estimate
    second = classical.aalen_johansen(data, 3.0, start=1.0).estimate
    close(first.sum("to_state"), np.ones((3, 2)))
    close(first.values[..., 0] @ second.values[..., 0], first.values[..., 1])


def test_start_defaults_to_the_earliest_entry():
    data = study("abortion")
    assert classical.aalen_johansen(data, 10).attrs["start"] == 4
    with pytest.warns(ExtrapolationWarning, match="earliest entry is at 4"):
        classical.aalen_johansen(data, 10, start=0)


def test_a_time_past_follow_up_warns_unless_everyone_is_absorbed():
    with pytest.warns(ExtrapolationWarning, match="Follow-up ends at 5"):
        classical.aalen_johansen(history(SIX), 6)
    assert classical.aalen_johansen(study("abortion"), 60).estimate[0, 0, 0] == 0


@pytest.mark.parametrize("first_end", ["1", "cens"])
def test_a_risk_set_that_runs_empty_before_others_enter_warns(first_end):
    rows = [(1, "0", first_end, 0, 1), (2, "0", "1", 2, 4), (3, "0", "cens", 2, 5)]
    with pytest.warns(BayesmsWarning, match="runs empty at 1, before 2 more"):
        classical.aalen_johansen(history(rows), 4)
    close(classical.aalen_johansen(history(rows), 4, start=2).estimate[0, 0], [1 / 2])


def test_a_state_that_a_group_never_visits_has_no_estimate():
    rows = [(1, "0", "1", 0, 1, "a"), (1, "1", "2", 1, 3, "a"), (2, "0", "2", 0, 3, "b")]
    result = classical.aalen_johansen(history(rows, "arm"), 2, groups="arm").estimate
    assert result.sel(arm="b", from_state="1").isnull().all()
    assert result.sel(arm="a").notnull().all()


def test_two_grouping_columns_give_two_dimensions():
    table = illness_death(2, n=400).assign(high=lambda t: t["z"] > 0)
    result = classical.aalen_johansen(EventHistory.from_stays(table), 2, groups=["x", "high"])
    alone = classical.aalen_johansen(EventHistory.from_stays(table.query("x == 0 and high")), 2)
    assert result.estimate.dims == ("x", "high", "from_state", "to_state", "time")
    close(result.upper.sel(x=0, high=True), alone.upper)


def test_groups_must_be_known_and_fixed():
    rows = [(1, "0", "cens", 0, 1, 0), (1, "0", "1", 1, 3, 1), (2, "0", "1", 0, 3, 0)]
    with pytest.raises(ArgumentError, match="changes during follow-up"):
        classical.aalen_johansen(history(rows, "dose"), 2, groups="dose")
    close(classical.nelson_aalen(history(rows, "dose"), 3, groups="dose").estimate, [[[1]], [[1]]])
    with pytest.raises(DataError, match="missing for 1 subject"):
        classical.nelson_aalen(history([*rows, (3, "0", "1", 0, 1, None)], "d"), 2, groups="d")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": []}, "finite number"),
        ({"times": [1, np.nan]}, "finite number"),
        ({"times": "soon"}, "finite number"),
        ({"start": 2}, "before the start"),
        ({"start": 5, "times": 6}, "follow-up ends at 5"),
        ({"prob": 95}, "between 0 and 1"),
        ({"interval": "loglog"}, 'Did you mean "log-log"'),
        ({"groups": "sex"}, "groups cannot be"),
        ({"without": "3"}, "without cannot be"),
        ({"without": "0"}, "leaves no transition"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ArgumentError, match=message):
        classical.aalen_johansen(history(SIX), **{"times": 1} | options)


def test_a_plain_table_is_refused():
    with pytest.raises(ArgumentError, match="from_stays"):
        classical.aalen_johansen(stays("abortion"), 10)


def test_flemings_table_1():
    case, data = cases("published")["fleming_table1"], study("fleming1978")
    absolute = classical.state_probabilities(data, case["times"], without=["2", "4"]).estimate
    partial = classical.aalen_johansen(data, case["times"], without="1->2").estimate
    plain = classical.state_probabilities(data, case["times"]).estimate
    assert list(absolute.state.values) == ["1", "3", "5"]
    for state in "135":
        wanted = case[f"partial_state{state}"]
        close(absolute.sel(state=state), wanted["computed"])
        close(partial.sel(from_state="1", to_state=state), wanted["computed"])
        assert np.abs(absolute.sel(state=state) - wanted["printed"]).max() <= 0.005
    for state in "12345":
        close(10 * plain.sel(state=state), case[f"n_state{state}"]["printed"])
    naive = plain.sel(state="3") / plain.sel(state=["1", "3", "5"]).sum("state")
    close(naive, case["naive_ratio_state3"]["computed"])


def test_a_time_that_misses_an_event_by_rounding_error_counts_it():
    data, times = history([(1, "0", "1", 0, 0.9), (2, "0", "cens", 0, 2)]), [3 * 0.3]
    assert times[0] < 0.9
    result = classical.aalen_johansen(data, times)
    assert result.estimate[0, 1, 0] == 0.5 and list(result.time) == times
    assert classical.aalen_johansen(data, 1, start=times[0]).estimate[0, 1, 0] == 0


def test_a_state_whose_follow_up_ends_long_before_the_others_warns():
    rows = [(1, "0", "1", 0, 1), (1, "1", "cens", 1, 2), (2, "0", "2", 0, 10)]
    classical.aalen_johansen(history(rows, transitions=["0->1", "0->2", "1->2"]), 2)
    with pytest.warns(ExtrapolationWarning, match='state "1" is censored at 2'):
        classical.restricted_mean(history(rows, transitions=["0->1", "0->2", "1->2"]), 10)
