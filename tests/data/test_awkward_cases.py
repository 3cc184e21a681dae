"""Cases that users of other packages have met, each with its value worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from bayesms import EventHistory, ModelError
from bayesms.data.formulas.design import Design
from tests.data.helpers import aalen_johansen, noted, refusal, rows_of, table

read = EventHistory.from_stays
GRAPH = ["0->1", "0->2", "1->2"]
SOUND = [(8, 0, 1, 0, 1), (8, 1, 2, 1, 2), (9, 0, "cens", 0, 9)]


def test_times_that_differ_by_rounding_error_are_tied():
    rows = [(1, 0, 1, 0, 0.1 + 0.2), (2, 0, "cens", 0, 0.3), (3, 0, 1, 0, 0.3), (4, 0, 1, 0, 1)]
    for order in (rows, rows[::-1]):
        history = read(table(*order))
        assert history.arrays.exit.tolist() == [0.3, 0.3, 0.3, 1]
        assert aalen_johansen(history, [0.3])[0, 0, 1] == 2 / 4
        assert noted(history, "Tied 1 time")


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rounding_error_makes_no_overlap_and_real_differences_stay(unit):
    rows = [(1, 0, 1, 0, np.sqrt(2) ** 2), (1, 1, 2, 2, 3), (2, 0, 1, 0, 2 + 1e-7)]
    frame = table(*rows)
    stays = read(frame.assign(entry=frame["entry"] * unit, exit=frame["exit"] * unit)).arrays
    assert stays.exit[0] == stays.entry[1] == stays.began[1] < stays.exit[2]


def test_single_precision_times_tie_with_double_precision_ones():
    frame = table((1, 0, 1, 0, 0.1), (1, 1, 2, 0.1, 0.7)).astype({"exit": np.float32})
    assert read(frame).arrays.exit.tolist() == [0.1, 0.7]


def test_a_subject_who_enters_at_the_time_of_an_event_is_not_at_risk_for_it():
    history = read(table((1, 0, 1, 0, 0.1 + 0.2), (2, 0, "cens", 0, 5), (3, 0, 1, 0.3, 4)))
    assert aalen_johansen(history, [1])[0, 0, 1] == 1 / 2


SAME_DAY = [
    (1, 0, 2, 0, 0),
    (2, 0, 1, 0, 4),
    (2, 1, 2, 4, 4),
    (3, 0, 1, 3, 3),
    (3, 1, "cens", 3, 6),
    (4, 0, "cens", 0, 9),
]


def test_events_at_the_same_time_are_refused_with_the_ids_and_the_options():
    message = refusal(read, table(*SAME_DAY))
    for part in ("3 events", "ids 1, 2, 3", 'same_time="order"', 'same_time="drop"'):
        assert part in message


def test_ordering_keeps_every_event_within_its_day():
    history = read(table(*SAME_DAY[::-1]), same_time="order")
    assert rows_of(history) == [
        (1, "0", "2", 0, 0.5),
        (2, "0", "1", 0, 3.75),
        (2, "1", "2", 3.75, 4),
        (3, "0", "1", 3, 3.5),
        (3, "1", "cens", 3.5, 6),
        (4, "0", "cens", 0, 9),
    ]
    assert noted(history, "Moved 1 transition back", "id 2")
    assert noted(history, "Moved 2 events", "ids 1, 3")


def test_dropping_counts_the_events_and_the_subjects():
    history = read(table(*SAME_DAY), same_time="drop")
    assert rows_of(history) == [(2, "0", "1", 0, 4), (3, "1", "cens", 3, 6), (4, "0", "cens", 0, 9)]
    assert noted(history, "Dropped 3 events")
    assert noted(history, "removed 1 subject")


def test_many_moves_on_one_day_follow_their_states_whatever_the_order_of_rows():
    rows = [(1, "a", "b", 0, 0), (1, "b", "c", 0, 1), (1, "c", "b", 1, 1), (1, "b", "d", 1, 1)]
    rows += [(1, "d", "e", 1, 1)]
    for seed in range(6):
        history = read(table(*rows).sample(frac=1, random_state=seed), same_time="order")
        assert history.stays["to"].tolist() == list("bcbde")
        assert history.arrays.exit.tolist() == [0.5, 0.625, 0.75, 0.875, 1]


def test_ordering_in_years_moves_by_part_of_a_day_and_crosses_no_other_time():
    days = table(*SAME_DAY, (5, 0, 2, 0, 5), (6, 0, 2, 0, 7))
    years = days.assign(entry=days["entry"] / 365.25, exit=days["exit"] / 365.25)
    in_days, in_years = (read(frame, same_time="order").arrays.exit for frame in (days, years))
    np.testing.assert_allclose(in_years * 365.25, in_days)


def test_a_censored_stay_of_no_length_is_left_out_and_counted():
    history = read(table(*SOUND, (1, 0, 1, 0, 4), (1, 1, "cens", 4, 4)))
    assert rows_of(history)[0] == (1, "0", "1", 0, 4)
    assert len(history.stays) == 4
    assert noted(history, "1 censored stay of no length", "id 1")


def test_a_declared_transition_may_have_no_events_and_a_state_no_time():
    history = read(table((1, 0, 2, 0, 4), (2, 0, "cens", 0, 6)), transitions=GRAPH)
    counts = history.counts()
    assert counts["events"].to_dict() == {"0->1": 0, "0->2": 1, "1->2": 0}
    assert counts["person_time"].tolist() == [10, 10, 0]
    np.testing.assert_array_equal(counts["rate"], [0, 0.1, np.nan])
    assert history.absorbing == ("2",)


def test_gaps_and_different_starting_states_are_valid():
    history = read(table((1, 0, "cens", 0, 2), (1, 1, 2, 5, 7), (2, 1, 2, 0, 3), (3, 0, 1, 1, 4)))
    assert history.counts()["person_time"].to_dict() == {"0->1": 5, "1->2": 5}
    np.testing.assert_array_equal(history.arrays.began, [0, np.nan, 0, np.nan])


BROKEN = {
    "previous stay has ended": [(1, 0, 1, 0, 5), (1, 1, 2, 4, 6)],
    "duplicate": [(1, 0, 1, 0, 5), (1, 0, 1, 0, 5)],
    "not in the state": [(1, 0, 1, 0, 5), (1, 0, 2, 5, 6)],
    "after absorption": [(1, 0, 2, 0, 5), (1, 0, 1, 7, 8)],
    "negative": [(1, 0, "cens", 3, 5), (1, 0, 1, -1, 3)],
    "infinite": [(1, 0, 1, 0, 5), (1, 1, "cens", 5, np.inf)],
    "ends before it begins": [(1, 0, 1, 0, 5), (1, 1, 2, 12, 9)],
    "no time": [(1, 0, 1, 0, 5), (1, 1, 2, 5, np.nan)],
    "not a number": [(1, 0, 1, 0, 5), (1, 1, 2, 5, "soon")],
    "in the state that it was in": [(1, 0, 1, 0, 5), (1, 1, 1, 5, 6)],
}


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_history_is_refused_with_its_id_and_line(cause, tmp_path):
    table(*SOUND, *BROKEN[cause]).to_csv(tmp_path / "stays.csv", index=False)
    message = refusal(read, tmp_path / "stays.csv")
    assert cause in message
    assert "(id 1; line 6:" in message
    assert "problems" not in message


def test_every_problem_is_raised_at_once():
    rows = [(k + 10, *row[1:]) for k, rows in enumerate(BROKEN.values()) for row in rows]
    message = refusal(read, table(*SOUND, *rows))
    assert message.startswith(f"The data have {len(BROKEN)} problems.")
    assert all(cause in message for cause in BROKEN)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([(1, 0, 2, 0, 5), (1, 2, "cens", 5, 8)], "after absorption"),
        ([(1, 0, 1, 0, 5), (1, 1, 0, 5, 8)], 'add "1->0" to transitions='),
        ([(1, 1, "cens", 0, 5), (1, 0, 1, 6, 8)], "cannot have been reached"),
        ([(1, 0, 3, 0, 5)], "undeclared state"),
    ],
)
def test_the_data_are_checked_against_a_declared_graph(rows, cause):
    assert cause in refusal(read, table(*rows), transitions=GRAPH)


def test_nobody_leaves_death_unless_that_is_declared():
    frame = table((1, "well", "dead", 0, 5), (1, "dead", "well", 5, 8))
    assert "after absorption" in refusal(read, frame)
    assert read(frame, transitions=["well->dead", "dead->well"]).absorbing == ()


def test_a_state_that_nobody_is_seen_to_leave_gets_a_note():
    history = read(table((1, 0, 1, 0, 5), (1, 1, "cens", 5, 8)))
    assert noted(history, 'out of "1"', "absorbing")


@pytest.mark.parametrize(
    "code", [0, "censored", "Censoring", "lost to follow-up", "C", 99, None, ""]
)
def test_an_undeclared_censoring_code_is_named_with_the_keyword(code):
    frame = table((1, 1, 2, 0, 5), (2, 1, code, 0, 7))
    message = refusal(read, frame)
    assert (f'"{code}"' if code not in (None, "") else "an empty cell") in message
    assert "censored=" in message
    assert rows_of(read(frame, censored=code))[1] == (2, "1", "cens", 0, 7)


def test_a_declared_state_is_not_taken_for_a_censoring_code():
    frame = table((1, 1, 0, 0, 5), (2, 1, "cens", 0, 7))
    assert read(frame, states=[1, 0]).transitions == ("1->0",)


def test_lettered_states_may_end_in_c():
    frame = table((1, "A", "B", 0, 5), (1, "B", "C", 5, 7))
    assert read(frame).transitions == ("A->B", "B->C")


def test_missing_covariates_are_refused_with_counts_or_whole_subjects_are_dropped():
    frame = table(*SOUND, (7, 0, 2, 0, 3), bmi=[21, np.nan, 25, 30], sex=["F", "F", None, "M"])
    history = read(frame)
    assert history.missing()["subjects"].to_dict() == {"bmi": 1, "sex": 1}
    with pytest.raises(ModelError, match=r'"bmi" in 1 .*"sex" in 1 '):
        Design.learn("bmi + sex", history.stays)
    complete = history.drop_missing("bmi")
    assert complete.stays["id"].tolist() == [7, 9]
    assert noted(complete, "Dropped 1 subject", '1 in "bmi"')
    assert history.drop_missing().stays["id"].tolist() == [7]


def test_ids_and_column_names_are_kept_as_typed(tmp_path):
    path = tmp_path / "stays.csv"
    path.write_text(
        "id,from,to,entry,exit,âge du patient,ward\n"
        "007,0,1,0,5,61,01\n7,0,cens,0,4,50,1\n1e3,0,1,0,2,70,02\n",
        encoding="utf-8",
    )
    history = read(path)
    assert history.stays["id"].tolist() == ["7", "007", "1e3"]
    assert history.stays["ward"].tolist() == ["1", "01", "02"]
    assert history.covariates == ("âge du patient", "ward")
    assert noted(history, '"ward" is kept as text')


def test_a_padded_id_far_down_a_file_is_not_joined_with_another(tmp_path):
    lines = [f"{k},0,1,0,5" for k in range(1, 3000)]
    (tmp_path / "s.csv").write_text("\n".join(["id,from,to,entry,exit", *lines, "007,0,1,0,5"]))
    assert read(tmp_path / "s.csv").n_subjects == 3000


def test_a_state_called_na_must_be_declared(tmp_path):
    path = tmp_path / "stays.csv"
    path.write_text("id,from,to,entry,exit\n1,EU,NA,0,5\n2,EU,cens,0,4\n")
    assert 'To make a state of "NA", list it in states=' in refusal(read, path)
    assert read(path, states=["EU", "NA"]).transitions == ("EU->NA",)


def test_a_state_with_an_arrow_must_be_renamed():
    frame = table((1, "a", "a->b", 0, 5))
    assert "states={" in refusal(read, frame)
    assert read(frame, states={"a": "a", "a->b": "moved"}).transitions == ("a->moved",)


def test_states_that_differ_only_in_spelling_are_refused():
    frame = table((1, "well", "Dead", 0, 5), (2, "well", "dead ", 0, 3))
    assert '"Dead", "dead"' in refusal(read, frame)
    names = {"well": "well", "Dead": "dead", "dead": "dead"}
    assert read(frame, states=names).counts()["events"].to_dict() == {"well->dead": 2}


def test_an_id_column_given_as_the_state_is_refused_at_once():
    n = 200_000
    frame = pd.DataFrame({"id": range(n), "from": 0, "to": range(n), "entry": 0, "exit": 1})
    assert "200,000 different values, but the limit is 100" in refusal(read, frame)
    assert "both id= and to_state=" in refusal(read, frame, to_state="id")


def test_too_many_transitions_are_refused():
    pairs = [(a, b) for a in range(1, 41) for b in range(1, 41) if a != b]
    frame = table(*((k, a, b, 0, 1) for k, (a, b) in enumerate(pairs)))
    assert "1,560 different transitions, but the limit is 1,000" in refusal(read, frame)


def test_state_codes_that_look_like_numbers_are_kept_as_typed(tmp_path):
    path = tmp_path / "stays.csv"
    path.write_text("id,from,to,entry,exit\n1,01,1.10,0,3\n2,01,1.1,0,4\n3,01,1e3,0,4\n")
    assert set(read(path).states) == {"01", "1.10", "1.1", "1e3"}
