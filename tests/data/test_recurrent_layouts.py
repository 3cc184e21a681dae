import numpy as np
import pandas as pd
import pytest

from bayesms import BayesmsWarning, EventHistory
from tests.data.helpers import noted, refusal, rows_of, table

STAYS = [
    (1, "well", "well", 0, 2),
    (1, "well", "well", 2, 5),
    (1, "well", "dead", 5, 6),
    (2, "well", "well", 0, 3),
    (2, "well", "cens", 3, 8),
    (3, "well", "cens", 0, 4),
]
EVENTS = ["fall", "fall", "dead", "fall", "cens", "cens"]
LISTED = {"initial": "well", "censored": "cens"}
GRAPH = ["well->well", "well->dead"]


def frame(columns, *rows):
    return pd.DataFrame(rows, columns=columns.split())


WIDE = frame("id a b death end", (1, 2, 5, 6, 6), (2, 3, None, None, 8), (3, None, None, None, 4))
ENDPOINTS = frame(
    "id etype time status",
    *((1, "fall", 5, 1), (1, "dead", 6, 1), (1, "fall", 2, 1), (2, "fall", 3, 1)),
    *((2, "fall", 8, 0), (2, "dead", 8, 0), (3, "fall", 4, 0), (3, "dead", 4, 0)),
)
COUNTING = table(*STAYS, event=EVENTS).rename(columns={"entry": "tstart", "exit": "tstop"})
COUNTING = COUNTING.drop(columns=["from", "to"])
LAYOUTS = {
    "stays": (table(*STAYS), {}),
    "transitions": (table(*STAYS).drop(columns="entry"), {"time": "exit"}),
    "mstate": (EventHistory.from_stays(table(*STAYS), recurrent=True).to_mstate(), {}),
    "counting": (COUNTING, LISTED),
    "counting, declared": (COUNTING, {"censored": "cens", "transitions": GRAPH}),
    "counting, renamed": (COUNTING, LISTED | {"states": {"fall": "well", "dead": "dead"}}),
    "counting, indicators": (
        COUNTING.assign(f=COUNTING["event"] == "fall", d=COUNTING["event"] == "dead"),
        {"status": {"fall": "f", "dead": "d"}, "initial": "well"},
    ),
    "events": (COUNTING.drop(columns="tstart"), LISTED | {"time": "tstop", "state": "event"}),
    "wide": (
        WIDE,
        {"time": {"fall": ["b", "a"], "dead": "death"}, "exit": "end", "initial": "well"},
    ),
    "wide, by transition": (
        WIDE,
        {"time": {"well->well": ["a", "b"], "well->dead": "death"}, "exit": "end"},
    ),
    "endpoints": (ENDPOINTS, {"endpoints": ["fall", "dead"], "initial": "well"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_recurrent_events_and_only_on_request(layout):
    rows, keywords = LAYOUTS[layout]
    read = getattr(EventHistory, f"from_{layout.partition(',')[0]}")
    history = read(rows[::-1], recurrent=True, **keywords)
    assert rows_of(history) == STAYS
    assert (history.transitions, history.recurrent) == (tuple(GRAPH), ("well->well",))
    assert history.arrays.began.tolist() == [0, 2, 5, 0, 3, 0]
    assert "3 recurrent events" in history.coding
    assert "recurrent=True" in refusal(read, rows, **keywords)


def test_recurrent_events_need_no_death():
    falls = {"time": {"fall": ["a", "b"]}, "exit": "end", "covariates": []}
    history = EventHistory.from_wide(WIDE, recurrent=True, **falls)
    assert history.counts()[["events", "person_time"]].to_numpy().tolist() == [[3, 18]]
    assert noted(history, 'Each event "fall" is taken as a return to "start"')


def test_a_subject_may_have_one_recurrence():
    rows = frame("time status", (1, "well"), (2, "dead"), (3, "cens"))
    assert EventHistory.from_subjects(rows, recurrent=True, **LISTED).transitions == tuple(GRAPH)


def test_a_declared_graph_keeps_the_first_event_apart():
    graph = ["well->fall", "fall->fall", "fall->dead"]
    history = EventHistory.from_counting(COUNTING, recurrent=True, transitions=graph, **LISTED)
    assert history.counts()["events"].tolist() == [2, 1, 1]


def test_two_events_of_one_day_are_kept_on_request_and_a_copied_row_never():
    twice = pd.concat([COUNTING, frame("id tstart tstop event", *[(1, 5, 5, "fall")] * 2)])
    read = {"recurrent": True, "same_time": "order", **LISTED}
    assert EventHistory.from_counting(twice, **read).counts()["events"].tolist() == [5, 1]
    assert "duplicate" in refusal(EventHistory.from_counting, pd.concat([COUNTING] * 2), **read)


def test_what_cannot_recur_is_refused_or_doubted():
    again = table((1, "well", "dead", 0, 1), (1, "dead", "dead", 1, 2))
    assert "after absorption" in refusal(EventHistory.from_stays, again, recurrent=True)
    only_death = {"recurrent": True, "transitions": GRAPH[1:]}
    assert '"well->well"' in refusal(EventHistory.from_stays, table(*STAYS), **only_death)
    assert "True or False" in refusal(EventHistory.from_stays, table(*STAYS), recurrent="fall")
    with pytest.warns(BayesmsWarning, match="No event repeats"):
        EventHistory.from_stays(table(STAYS[2]), recurrent=True)


def test_merged_states_keep_their_recurrences_unless_they_end_the_history():
    rows = [(1, "a", "a", 0, 1), (1, "a", "b", 1, 2), (1, "b", "b", 2, 3), (1, "b", "c", 3, 4)]
    history = EventHistory.from_stays(table(*rows), recurrent=True)
    alive = history.merge_states({"ab": ["a", "b"]})
    assert alive.counts()["events"].to_dict() == {"ab->ab": 2, "ab->c": 1}
    np.testing.assert_array_equal(alive.arrays.began, [0, 1, 1, 3])
    assert history.merge_states({"bc": ["b", "c"]}).transitions == ("a->a", "a->bc")
