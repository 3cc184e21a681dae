"""Each layout against stays written out by hand, and round trips between layouts."""

import datetime

import numpy as np
import pandas as pd
import pytest

from bayesms import EventHistory as History
from bayesms.data import write_table
from tests.data.helpers import assert_same, noted, random_history, refusal, rows_of, table


def frame(columns, *rows):
    return pd.DataFrame(rows, columns=columns.split())


def as_log(stays):
    first = stays.drop_duplicates("id").assign(time=lambda s: s["entry"], state=lambda s: s["from"])
    later = stays.assign(time=stays["exit"], state=stays["to"])
    return pd.concat([first, later])[["id", "time", "state", "age", "sex"]]


@pytest.mark.parametrize("seed", range(3))
def test_round_trips_between_long_layouts_change_nothing(seed, tmp_path):
    history = random_history(seed)
    stays = history.stays
    first_entry = stays.groupby("id")["entry"].transform("min")
    tables = {
        History.from_stays: (stays, {}),
        History.from_mstate: (history.to_mstate(), {}),
        History.from_transitions: (stays.assign(entry=first_entry), {"time": "exit"}),
        History.from_counting: (
            stays.drop(columns="from"),
            {"entry": "entry", "exit": "exit", "status": "to", "censored": "cens", "initial": 0},
        ),
        History.from_events: (as_log(stays), {}),
    }
    for read, (rows, keywords) in tables.items():
        shuffled = rows.sample(frac=1, random_state=seed)
        write_table(shuffled, tmp_path / "rows.csv")
        assert_same(read(shuffled, **keywords), history)
        assert_same(read(tmp_path / "rows.csv", **keywords), history)


@pytest.mark.parametrize("seed", range(3))
def test_the_round_trip_through_the_wide_layout_changes_nothing(seed):
    history = random_history(seed, recovery=False)
    stays = history.stays
    wide = stays.groupby("id").agg({"entry": "min", "exit": "max", "age": "first", "sex": "first"})
    times = {to: stays[stays["to"] == to].set_index("id")["exit"] for to in "12"}
    by_time = wide.assign(ill=times["1"], dead=times["2"])
    assert_same(History.from_wide(by_time, time={1: "ill", 2: "dead"}, exit="exit"), history)
    flags = wide.assign(ill=by_time["ill"].fillna(wide["exit"]), was_ill=by_time["ill"].notna())
    flags = flags.assign(died=by_time["dead"].notna().astype(int))
    keywords = {"time": {1: "ill", 2: "exit"}, "status": {1: "was_ill", 2: "died"}}
    assert_same(History.from_wide(flags, **keywords), history)


OUTCOMES = frame("time status", (5, 1), (3, 0), (8, 2))


@pytest.mark.parametrize(
    ("keywords", "states"),
    [
        ({}, ("0", "1", "2")),
        ({"initial": "alive"}, ("alive", "1", "2")),
        ({"states": [0, 2, 1]}, ("0", "2", "1")),
        ({"states": [1, 2]}, ("0", "1", "2")),
        ({"states": {1: "relapse", 2: "death"}}, ("start", "relapse", "death")),
        ({"states": {0: "well", 1: "relapse", 2: "death"}}, ("well", "relapse", "death")),
        ({"states": {0: "censored", 1: "event", 2: "event"}}, ("start", "event")),
        ({"states": {1: "a", 2: "b"}, "transitions": ["in->a", "in->b"]}, ("in", "a", "b")),
    ],
)
def test_one_row_per_subject(keywords, states):
    history = History.from_subjects(OUTCOMES, **keywords)
    assert history.states == states
    assert set(history.stays["from"]) == {states[0]}
    assert history.stays["id"].tolist() == [1, 2, 3]
    assert (history.arrays.target >= 0).tolist() == [True, False, True]


def test_a_column_called_entry_is_never_ignored():
    history = History.from_subjects(OUTCOMES.assign(Entry=[1, 2, 3]))
    assert history.counts()["person_time"].tolist() == [10, 10]


def test_a_repeated_id_is_refused_where_a_subject_has_one_row():
    assert "2 rows share their id" in refusal(History.from_subjects, OUTCOMES.assign(id=[1, 2, 1]))


def test_transitions_at_one_time_are_chained_by_their_states():
    rows = frame("id from to time", (1, 1, 2, 4), (1, 0, 1, 4), (2, 0, "cens", 6))
    history = History.from_transitions(rows, same_time="order")
    assert rows_of(history)[:2] == [(1, "0", "1", 0, 3.75), (1, "1", "2", 3.75, 4)]
    assert "duplicate" in refusal(History.from_transitions, pd.concat([rows, rows[1:2]]))


def test_counting_process_rows_carry_the_state_and_change_covariates():
    rows = frame(
        "id tstart tstop event dose",
        (1, 0, 2, "censor", 10),
        (1, 2, 5, "ill", 20),
        (1, 5, 6, "censor", 20),
        (1, 6, 9, "dead", 40),
    )
    history = History.from_counting(rows, censored="censor", initial="well")
    assert history.stays["from"].tolist() == ["well", "well", "ill", "ill"]
    assert history.stays["dose"].tolist() == [10, 20, 20, 40]
    assert history.arrays.began.tolist() == [0, 0, 5, 5]


def test_counting_process_events_may_have_a_column_each():
    rows = frame("id tstart tstop relapse death", (1, 0, 2, 1, 0), (1, 2, 5, 0, 1), (2, 0, 4, 0, 0))
    status = {"ill": "relapse", "dead": "death"}
    assert rows_of(History.from_counting(rows, status=status)) == [
        (1, "start", "ill", 0, 2),
        (1, "ill", "dead", 2, 5),
        (2, "start", "cens", 0, 4),
    ]
    both = rows.assign(death=[1, 0, 0])
    assert "and in another column (id 1" in refusal(History.from_counting, both, status=status)


WIDE = frame(
    "id ill dead seen",
    (1, 2, 6, np.nan),
    (2, np.inf, 4, 4),
    (3, 3, np.nan, 8),
    (4, np.nan, np.inf, 5),
)
WIDE_TIMES = {"time": {"ill": "ill", "dead": "dead"}, "initial": "well"}


def test_in_the_wide_layout_inf_or_an_empty_cell_did_not_happen():
    assert rows_of(History.from_wide(WIDE, exit="seen", **WIDE_TIMES)) == [
        (1, "well", "ill", 0, 2),
        (1, "ill", "dead", 2, 6),
        (2, "well", "dead", 0, 4),
        (3, "well", "ill", 0, 3),
        (3, "ill", "cens", 3, 8),
        (4, "well", "cens", 0, 5),
    ]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seen": [np.nan, 4, np.nan, 5]}, "nor an end of follow-up (id 3"),
        ({"seen": [np.nan, 4, 2, 5]}, "event after the end of follow-up (id 3"),
        ({"seen": [5, 4, 8, 5]}, "event after the end of follow-up (id 1"),
        ({"ill": [7, np.inf, 3, np.nan]}, "listed later in time= (id 1"),
        ({"ill": [-2, np.inf, 3, np.nan]}, "negative (id 1"),
    ],
)
def test_a_broken_wide_row_is_refused(changes, cause):
    assert cause in refusal(History.from_wide, WIDE.assign(**changes), exit="seen", **WIDE_TIMES)


def test_wide_statuses_may_be_codes_of_one_column():
    rows = frame("inf inf_yes end how", (2, "yes", 6, 2), (4, "no", 4, 3), (1, "no", 5, 0))
    history = History.from_wide(
        rows,
        time={"infected": "inf", "home": "end", "dead": "end"},
        status={"infected": "inf_yes", "home": ("how", 2), "dead": ("how", 3)},
    )
    assert rows_of(history) == [
        (1, "start", "infected", 0, 2),
        (1, "infected", "home", 2, 6),
        (2, "start", "dead", 0, 4),
        (3, "start", "cens", 0, 5),
    ]
    assert noted(history, "taken not to have happened", "id 3")


def test_the_name_of_code_0_is_the_first_state_of_a_wide_table():
    keywords = {"time": {1: "ill", 2: "dead"}, "exit": "seen", "states": {0: "w", 1: "i", 2: "d"}}
    assert History.from_wide(WIDE, **keywords).transitions == ("w->i", "w->d", "i->d")


def test_a_wide_status_must_say_yes_or_no():
    keywords = {"time": {1: "time"}, "status": {1: "status"}}
    assert "does not say whether" in refusal(History.from_wide, OUTCOMES, **keywords)
    untimed = frame("time status", (np.nan, 1), (3, 0))
    assert "happened but has no time" in refusal(History.from_wide, untimed, **keywords)


def test_a_wide_transition_out_of_a_state_never_entered_is_refused():
    rows = frame("a b", (2, 5), (np.inf, 4))
    message = refusal(History.from_wide, rows, time={"0->1": "a", "1->2": "b"})
    assert "never entered (id 2" in message


def test_the_long_form_has_a_row_for_each_possible_transition():
    stays = table((1, "w", "i", 0, 2), (1, "i", "cens", 2, 5), age=60)
    history = History.from_stays(stays, transitions=["w->i", "w->d", "i->d"])
    assert history.to_mstate(numbered=True).to_numpy().tolist() == [
        [1, 1, 2, 1, 0, 2, 2, 1, 60],
        [1, 1, 3, 2, 0, 2, 2, 0, 60],
        [1, 2, 3, 3, 2, 5, 3, 0, 60],
    ]
    assert_same(History.from_mstate(history.to_mstate()), history)


def test_a_damaged_long_form_is_refused():
    long = random_history(0).to_mstate()
    assert "lacks a row" in refusal(History.from_mstate, long[1:])
    assert "duplicate" in refusal(History.from_mstate, pd.concat([long, long[:1]]))
    assert "more than one transition" in refusal(History.from_mstate, long.assign(status=1))
    expanded = History.from_mstate(long.assign(age_1=long["age"] * (long["trans"] == 1)))
    assert expanded.covariates == ("age", "sex")
    assert noted(expanded, "Left out 1 column", '"age_1"')


LOG = frame(
    "id date state born",
    ("a", "2020-01-01", "ward", "1960-01-01"),
    ("a", "2020-01-04", "icu", None),
    ("a", "2020-01-11", "dead", None),
    ("b", "2020-02-27", "ward", "1970-02-27"),
)


def test_an_event_log_needs_an_end_of_follow_up():
    keywords = {"time": "date", "origin": "first", "covariates": []}
    assert "nor an end of follow-up (id b" in refusal(History.from_events, LOG, **keywords)
    ended = pd.concat([LOG, frame("id date state", ("b", "2020-03-02", "cens"))])
    for history in (
        History.from_events(LOG, closing=datetime.date(2020, 3, 2), **keywords),
        History.from_events(LOG.assign(last="2020-03-02"), exit="last", **keywords),
        History.from_events(ended, **keywords),
    ):
        assert history.unit == "days"
        assert rows_of(history) == [
            ("a", "ward", "icu", 0, 3),
            ("a", "icu", "dead", 3, 10),
            ("b", "ward", "cens", 0, 4),
        ]


def test_birth_as_the_origin_gives_age_with_delayed_entry():
    history = History.from_events(
        LOG, time="date", closing="2020-03-02", origin="born", unit="years"
    )
    assert history.arrays.entry[0] == 60
    assert history.arrays.exit[1] == (21915 + 10) / 365.25
    assert history.covariates == ()


def test_a_log_without_first_rows_takes_an_initial_state():
    rows = frame("id time state sex", (1, 3, "ill", "F"), (1, 5, "dead", "F"), (2, 4, "cens", "M"))
    assert "had not begun (id 2" in refusal(History.from_events, rows)
    assert rows_of(History.from_events(rows, initial="well")) == [
        (1, "well", "ill", 0, 3),
        (1, "ill", "dead", 3, 5),
        (2, "well", "cens", 0, 4),
    ]
    changing = rows.assign(sex=[1, 2, 3])
    assert "before the first row" in refusal(History.from_events, changing, initial="well")


def test_log_rows_of_one_day_follow_the_graph_and_not_the_file():
    rows = [(1, 0, "w"), (1, 2, "i"), (1, 5, "d"), (2, 0, "w"), (2, 4, "d"), (2, 4, "i")]
    history = History.from_events(frame("id time state", *rows), same_time="order")
    assert rows_of(history)[2:] == [(2, "w", "i", 0, 3.75), (2, "i", "d", 3.75, 4)]


def days_between(first, last, **keywords):
    rows = frame("admitted left status", (first, last, 1))
    history = History.from_subjects(rows, time="left", origin="admitted", censored=[], **keywords)
    return history.end


@pytest.mark.parametrize(
    ("first", "last", "keywords", "length"),
    [
        ("2020-02-01", "2020-03-13", {}, 41),
        ("01/02/2020", "13/03/2020", {}, 41),
        ("2/1/2020", "3/13/2020", {}, 41),
        ("01.02.2020", "13.03.2020", {}, 41),
        ("01FEB2020", "13 March 2020", {}, 41),
        ("Feb 1, 2020", "2020/03/13", {}, 41),
        (datetime.date(2020, 2, 1), pd.Timestamp("2020-03-13"), {}, 41),
        ("01/02/2020", "01/03/2020", {"date_format": "%d/%m/%Y"}, 29),
        ("01/02/2020", "01/03/2020", {"date_format": "%m/%d/%Y"}, 1),
        (20200201, 20200313, {"date_format": "%Y%m%d"}, 41),
        ("2020-02-01 08:00", "2020-02-02T9:30:00", {"unit": "hours"}, 25.5),
        ("2/13/2020 11:00 AM", "2/13/2020 1:00 PM", {"unit": "hour"}, 2),
        ("2020-03-29T00:00+01:00", "2020-03-29T06:00+02:00", {"unit": "hours"}, 5),
        ("2020-02-01", "2020-02-15", {"unit": "weeks"}, 2),
    ],
)
def test_dates(first, last, keywords, length):
    assert days_between(first, last, **keywords) == length


@pytest.mark.parametrize(
    ("first", "last", "cause"),
    [
        ("01/02/2020", "01/03/2020", 'date_format="%d/%m/%Y" or "%m/%d/%Y"'),
        ("13/02/2020", "03/14/2020", "mix day first"),
        ("13/02/20", "14/03/20", "four digits"),
        ("2020-02-01", "2020-02-30", "not a date"),
        ("2020-02-01", "2020-01-30", "before the origin"),
        ("2020-02-01T00:00Z", "2020-02-03", "time zone"),
        (43862, 43903, "do not read as dates"),
    ],
)
def test_dates_that_could_be_misread_are_refused(first, last, cause):
    assert cause in refusal(days_between, first, last)


@pytest.mark.parametrize(
    ("entry", "leave", "cause"),
    [
        ("2020-02-01", "2020-03-13", "origin="),
        (20200201, 20200313, 'date_format="%Y%m%d"'),
        (0, "2020-03-13", 'but not in "entry"'),
    ],
)
def test_dates_are_never_taken_for_times(entry, leave, cause):
    assert cause in refusal(History.from_stays, table((1, 0, 1, entry, leave)))


def test_durations_are_converted_to_the_unit():
    rows = OUTCOMES.assign(time=pd.to_timedelta([36, 12, 48], unit="h"))
    assert History.from_subjects(rows).arrays.exit.tolist() == [1.5, 0.5, 2]
