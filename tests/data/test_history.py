"""What a history offers once it is read."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bayesms import EventHistory
from tests.data.helpers import (
    aalen_johansen,
    assert_same,
    noted,
    random_history,
    refusal,
    rows_of,
    table,
)

read = EventHistory.from_stays
STAYS = table(
    (1, "well", "ill", 0, 2),
    (1, "ill", "dead", 2, 6),
    (2, "well", "dead", 0, 4),
    (3, "well", "ill", 1, 3),
    (3, "ill", "cens", 3, 8),
    sex=["F", "F", "M", "M", "M"],
    age=[50, 50, 60, 70, 70],
)


def test_the_summary_of_a_small_study():
    history = read(STAYS, unit="days")
    assert history.states == ("well", "ill", "dead")
    assert history.transitions == ("well->ill", "well->dead", "ill->dead")
    assert history.edges == ((0, 1), (0, 2), (1, 2))
    assert (history.absorbing, history.covariates) == (("dead",), ("sex", "age"))
    assert (history.n_subjects, history.start, history.end, history.notes) == (3, 0, 8, ())
    assert history.counts().to_numpy().tolist() == [[2, 8, 2 / 8], [1, 8, 1 / 8], [1, 9, 1 / 9]]
    np.testing.assert_array_equal(history.arrays.began, [0, 2, 0, np.nan, 3])
    assert "3 subjects (1 censored) in 5 stays, from 0 to 8 days" in repr(history)


def test_numbered_states_are_in_numeric_order_however_they_are_written():
    history = read(table((1, 2, "10.0", 0, 1), (2, "2", 9.0, 0, 1), (3, 2.0, " 10", 0, 1)))
    assert history.counts()["events"].to_dict() == {"2->9": 1, "2->10": 2}


def test_neither_the_callers_table_nor_the_history_can_be_changed_by_the_other():
    frame = STAYS.astype({"entry": float, "exit": float})
    frame.loc[1, "entry"] = 2 + 1e-15
    before, history = frame.copy(), read(frame)
    pd.testing.assert_frame_equal(frame, before, check_exact=True)
    for changed in (frame, history.stays):
        changed.loc[0, ["exit", "age", "id"]] = 99
    assert_same(history, read(STAYS))
    for arrays in (history.arrays, pickle.loads(pickle.dumps(history)).arrays):
        with pytest.raises(ValueError, match="read-only"):
            arrays.exit[0] = 1


def test_covariates_get_plain_types():
    frame = table((1, 0, 1, 0, 1), (2, 0, "cens", 0, 1)).assign(
        stage=pd.Categorical(["II", "I"], ["II", "I"]),
        count=pd.array([1, None], dtype="Int64"),
        flag=pd.array([True, False], dtype="boolean"),
        word=pd.array(["1", None], dtype="string"),
    )
    stays = read(frame).stays
    assert stays["stage"].cat.categories.tolist() == ["II", "I"]
    assert (stays["count"].dtype, stays["flag"].dtype) == (float, bool)
    assert stays["word"].dtype == stays["from"].dtype
    assert stays["word"].fillna("missing").tolist() == ["1", "missing"]


def test_a_covariate_with_a_reserved_name_is_renamed_with_a_note():
    history = read(STAYS.rename(columns={"id": "patient", "age": "id"}), id="patient")
    assert history.covariates == ("sex", "id_")
    assert noted(history, '"id_"')


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"sametime": "drop"}, 'Did you mean "same_time"'),
        ({"same_time": "ordered"}, 'Did you mean "order"'),
        ({"exit": "exits"}, 'Did you mean "exit"'),
        ({"entry": None}, "needs a column for entry="),
        ({"covariates": "age"}, "takes a list"),
        ({"transitions": ["well-ill"]}, "not a transition"),
        ({"states": ["well", "ill", "dead"], "transitions": ["well->il"]}, 'Did you mean "ill"'),
    ],
)
def test_a_mistaken_keyword_is_explained(keywords, cause):
    assert cause in refusal(read, STAYS, **keywords)


def test_a_stay_cut_in_two_keeps_its_beginning_and_the_estimate():
    cut = pd.concat([STAYS.drop(1), table((1, "ill", "cens", 2, 5), (1, "ill", "dead", 5, 6))])
    assert read(cut).arrays.began[:3].tolist() == [0, 2, 2]
    np.testing.assert_array_equal(aalen_johansen(read(cut), [7]), aalen_johansen(read(STAYS), [7]))


def test_a_column_says_when_a_state_under_way_began():
    history = read(STAYS.assign(since=[-3, -3, np.nan, 0.5, 0.5]), began="since")
    assert history.arrays.began.tolist() == [-3, 2, 0, 0.5, 3]
    assert "after entry (id 3" in refusal(read, STAYS.assign(since=[0, 0, 0, 2, 2]), began="since")


def test_only_the_time_after_recruitment_counts():
    history = read(STAYS.assign(r=[3, 3, 1, 2, 2]), recruitment="r")
    assert rows_of(history) == [
        (1, "ill", "dead", 3, 6),
        (2, "well", "dead", 1, 4),
        (3, "well", "ill", 2, 3),
        (3, "ill", "cens", 3, 8),
    ]
    assert history.arrays.began[:2].tolist() == [2, 0]
    assert history.complete_arrays.entry.tolist() == [0, 2, 0, 1, 3]
    assert noted(history, "1 transition and 5 units")
    for part in (history.take([0, 1]), history.subset({"age": {"max": 60}})):
        assert part.recruitment.tolist() == [3, 1]
        assert part.complete_arrays.subject.tolist() == [0, 0, 1]


def test_a_history_that_ends_by_recruitment():
    late, at_once = (STAYS.assign(r=[0, 0, r, 8, 8]) for r in (5, 4))
    assert "ends before recruitment (id 2" in refusal(read, late, recruitment="r")
    assert "same_time=" in refusal(read, at_once, recruitment="r")
    kept = read(at_once, recruitment="r", same_time="order")
    assert rows_of(kept)[2:] == [(2, "well", "dead", 4, 4.5)]
    assert noted(kept, "1 subject with no time after recruitment", "id 3")


def test_take_repeats_subjects_under_new_ids():
    history = read(STAYS, unit="days")
    sample = history.take([1, 0, 1])
    assert sample.stays[["id", "age"]].to_numpy().tolist() == [[1, 60], [2, 50], [2, 50], [3, 60]]
    assert (sample.transitions, sample.unit) == (history.transitions, "days")
    assert history.take([2]).stays["id"].tolist() == [3, 3]
    assert "from 0 to 2" in refusal(history.take, [3])


def test_a_subset_keeps_the_graph():
    history = read(STAYS)
    by_age = history.stays.sort_values("age", ascending=False)
    for where in ({"sex": "M"}, {"age": {"min": 60}}, [False, True, True], by_age["age"] > 55):
        men = history.subset(where)
        assert men.counts()["events"].to_dict() == {"well->ill": 1, "well->dead": 1, "ill->dead": 0}
        assert men.arrays.subject.tolist() == [0, 1, 1]
        assert noted(men, "2 of 3 subjects")
    assert noted(history.subset(history.stays["from"] == "ill"), "Only part", "2 subjects")
    assert 'Did you mean "M"' in refusal(history.subset, {"sex": "m"})
    assert "No stay" in refusal(history.subset, {"sex": "F", "age": 60})


def test_censoring_at_a_horizon_keeps_an_event_exactly_then():
    history = read(STAYS).censor_at(3)
    assert rows_of(history) == [
        (1, "well", "ill", 0, 2),
        (1, "ill", "cens", 2, 3),
        (2, "well", "cens", 0, 3),
        (3, "well", "ill", 1, 3),
    ]
    assert noted(history, "2 later events")
    assert noted(read(STAYS).censor_at(1), "removed 1 subject")


@pytest.mark.parametrize("seed", range(3))
def test_a_horizon_changes_no_estimate_before_it(seed):
    history = random_history(seed)
    early = aalen_johansen(history.censor_at(4), [1, 4, 9])
    np.testing.assert_array_equal(early, aalen_johansen(history, [1, 4, 4]))


def test_merged_states_give_overall_and_event_free_survival():
    overall = read(STAYS).merge_states({"alive": ["well", "ill"]})
    assert overall.counts().loc["alive->dead"].tolist() == [2, 17, 2 / 17]
    np.testing.assert_array_equal(overall.arrays.began, [0, 0, 0, np.nan, np.nan])
    assert noted(overall, "2 transitions within them")
    event_free = read(STAYS).merge_states({"event": ["ill", "dead"]})
    assert [row[2:] for row in rows_of(event_free)] == [
        ("event", 0, 2),
        ("event", 0, 4),
        ("event", 1, 3),
    ]


def test_a_merge_that_would_turn_absorption_into_censoring_is_refused():
    assert "pass for censoring" in refusal(random_history(0).merge_states, {"bad": [1, 2]})
    assert "two groups" in refusal(random_history(0).merge_states, {"a": [0, 1], "b": [1]})


def test_covariates_are_joined_by_id():
    extra = pd.DataFrame({"ID": ["3", "1", "9"], "smoker": [True, False, True]})
    history = read(STAYS).join(extra)
    np.testing.assert_array_equal(history.stays["smoker"], [0, 0, np.nan, 1, 1])
    assert noted(history, "1 subject is not in the table")
    assert noted(history, "Left out 1 row", "id 9")
    assert "share their id" in refusal(read(STAYS).join, pd.concat([extra, extra]))
    assert "write their ids alike" in refusal(read(STAYS).join, extra.assign(ID=["03", "01", "9"]))
    assert '"age" already' in refusal(read(STAYS).join, extra.assign(age=1))


def test_a_measurement_holds_from_just_after_its_time():
    labs = pd.DataFrame(
        [(1, 6, 99), (1, 4, np.nan), (1, 2, 12), (1, -1, 10), (2, 1, 20), (3, 0, 30)],
        columns=["id", "day", "crp"],
    )
    history = read(STAYS).join(labs, time="day")
    assert rows_of(history)[:5] == [
        (1, "well", "ill", 0, 2),
        (1, "ill", "cens", 2, 4),
        (1, "ill", "dead", 4, 6),
        (2, "well", "cens", 0, 1),
        (2, "well", "dead", 1, 4),
    ]
    np.testing.assert_array_equal(history.stays["crp"], [10, 12, 12, np.nan, 20, 30, 30])
    assert history.arrays.began[:3].tolist() == [0, 2, 2]
    assert noted(history, "Filled 1 empty cell")
    assert noted(history, "1 subject is at risk before")
    assert "id and time of another" in refusal(read(STAYS).join, labs.assign(day=1), time="day")


@pytest.mark.parametrize("seed", range(3))
def test_a_join_by_time_agrees_with_merge_asof(seed):
    history, rng = random_history(seed), np.random.default_rng(seed)
    labs = pd.DataFrame({"id": rng.integers(1, 26, 90), "day": rng.integers(0, 30, 90) / 2})
    labs = labs.drop_duplicates().assign(crp=lambda rows: rng.random(len(rows)))
    joined = history.join(labs, time="day")
    pd.testing.assert_frame_equal(joined.counts(), history.counts())
    stays = joined.stays.sort_values("entry")
    for side, exact in (("entry", True), ("exit", False)):
        on = {"left_on": side, "right_on": "day", "by": "id", "allow_exact_matches": exact}
        both = pd.merge_asof(stays.sort_values(side), labs.sort_values("day"), **on)
        np.testing.assert_array_equal(both["crp_x"], both["crp_y"])


def test_dated_measurements_use_each_subjects_origin():
    rows = table((1, 0, 1, "2020-01-01", "2020-01-09"), (2, 0, 1, "2020-01-05", "2020-01-09"))
    labs = pd.DataFrame({"id": [1, 2], "on": "2020-01-07", "crp": 5})
    joined = read(rows, origin="first").take([1, 0]).join(labs, time="on")
    assert joined.arrays.exit.tolist() == [2, 4, 6, 8]
    assert "not read from dates" in refusal(read(STAYS).join, labs, time="on")


def test_the_html_summary_escapes_the_users_text():
    html = read(table((1, "<i>", "<script>", 0, 1), **{"<u>": 1}), unit="<s>")._repr_html_()
    assert "&lt;script&gt;" in html
    assert not any(tag in html for tag in ("<i>", "<script>", "<u>", "<s>"))


def test_reading_imports_nothing_heavy():
    code = (
        "import sys; from bayesms.data import datasets; datasets.load('fourD'); "
        "print({'numba', 'xarray', 'pymc', 'formulaic', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
