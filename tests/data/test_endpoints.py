"""A row per kind of event, states of several events, and endpoints that include later ones."""

import numpy as np
import pandas as pd
import pytest

from bayesms import BayesmsWarning, EventHistory
from tests.data.helpers import assert_same, noted, refusal, rows_of

endpoints, wide = EventHistory.from_endpoints, EventHistory.from_wide
LONG = pd.DataFrame(
    {
        "id": np.repeat([1, 2, 3, 4], 2),
        "etype": [1, 2] * 4,
        "time": [10, 30, 20, 80, 40, 40, 70, 70],
        "status": [1, 1, 1, 0, 0, 1, 0, 0],
        "age": np.repeat([50, 60, 70, 80], 2),
    }
)
NAMED = {"endpoints": {1: "ill", 2: "dead"}, "initial": "well"}
STAYS = [
    (1, "well", "ill", 0, 10),
    (1, "ill", "dead", 10, 30),
    (2, "well", "ill", 0, 20),
    (2, "ill", "cens", 20, 80),
    (3, "well", "dead", 0, 40),
    (4, "well", "cens", 0, 70),
]


@pytest.mark.parametrize("seed", range(3))
def test_rows_in_any_order_make_an_illness_death_model(seed):
    history = endpoints(LONG.sample(frac=1, random_state=seed), **NAMED)
    assert rows_of(history) == STAYS
    assert history.stays["age"].tolist() == [50, 50, 60, 60, 70, 80]
    assert history.notes == ()


def test_codes_are_in_the_order_of_their_numbers_or_of_the_declared_states():
    assert endpoints(LONG).transitions == ("0->1", "0->2", "1->2")
    assert rows_of(endpoints(LONG, states={1: "ill", 2: "dead"}, initial="well")) == STAYS
    worded = LONG.assign(etype=["ill", "dead"] * 4)
    assert "endpoints={" in refusal(endpoints, worded)
    assert rows_of(endpoints(worded, states=["well", "ill", "dead"])) == STAYS


def test_it_is_the_wide_table_of_the_same_cohort():
    rng = np.random.default_rng(0)
    entry = rng.random(200)
    ill, dead, end = entry + rng.exponential(size=(3, 200))
    last = np.minimum(dead, end)
    times = {"ill": np.minimum(ill, last), "dead": last}
    seen = {"ill": ill < last, "dead": dead < end}
    people = pd.DataFrame({"id": range(200), "entry": entry})
    long = pd.concat(people.assign(etype=k, time=times[k], status=seen[k]) for k in times)
    table = people.assign(**times, a=seen["ill"], b=seen["dead"])
    wanted = wide(table, time={k: k for k in times}, status={"ill": "a", "dead": "b"})
    assert_same(endpoints(long, endpoints=["ill", "dead"]), wanted)


def adtte():
    """Subject 3 dies without progression, which ends PFS too. CNSR 2 is a second reason."""
    table = LONG.assign(PARAMCD=["PFS", "OS"] * 4, CNSR=[0, 0, 0, 1, 0, 0, 2, 1])
    table["PARAM"] = table["PARAMCD"].str.lower()
    other = table[:1].assign(PARAMCD="DOR", CNSR=np.nan, age=0)
    return pd.concat([other, table]).drop(columns=["etype", "status"])


ADTTE = {"endpoint": "PARAMCD", "status": "CNSR", "initial": "well"}
ADTTE |= {"endpoints": {"PFS": "ill", "OS": "dead"}}


def test_a_death_that_ends_progression_free_survival_is_no_progression():
    history = endpoints(adtte(), censored=[1, 2], composite="ill", **ADTTE)
    assert rows_of(history) == STAYS
    assert history.stays["age"].tolist() == [50, 50, 60, 60, 70, 80]
    assert noted(history, "Left out 1 row", '"DOR"')
    assert noted(history, "Left out 1 column", '"PARAM"')
    assert '2 moves to "dead" ("PARAMCD" is OS and "CNSR" is 0)' in history.coding


def test_a_composite_endpoint_is_doubted_until_it_is_settled():
    keywords = ADTTE | {"censored": [1, 2]}
    assert 'composite=["ill"]' in refusal(endpoints, adtte(), **keywords)
    with pytest.warns(BayesmsWarning, match="progression-free"):
        endpoints(adtte(), same_time="order", **keywords)
    both = endpoints(adtte(), same_time="order", composite=[], **keywords)
    assert both.counts()["events"].to_dict() == {"well->ill": 3, "ill->dead": 2}


def test_cnsr_is_not_read_as_a_status():
    assert "censored=" in refusal(endpoints, adtte().replace({"CNSR": {2: 1}}), **ADTTE)
    assert '"0", "2" beside' in refusal(endpoints, adtte(), censored=1, **ADTTE)


def test_dates_count_from_each_subjects_origin():
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(LONG["id"], "D")
    dated = LONG.assign(start=start, time=start + pd.to_timedelta(LONG["time"], "D"))
    assert rows_of(endpoints(dated, origin="start", **NAMED)) == STAYS


def test_missing_and_repeated_rows_are_told():
    history = endpoints(LONG.drop(index=[4, 6]), **NAMED)
    assert rows_of(history) == STAYS
    assert noted(history, "2 subjects lack a row", "ids 3, 4")
    assert "2 rows share their id" in refusal(endpoints, pd.concat([LONG, LONG[:1]]))
    assert "nor an end of follow-up (id 2" in refusal(endpoints, LONG.drop(index=3))
    assert 'No row has "3"' in refusal(endpoints, LONG, endpoints=[1, 3])


BOTH = pd.DataFrame(
    {"a": [10, 30, 40, 15], "b": [20, 12, 25, None], "ab": [20, 30, 40, None], "end": 90}
)
TIMES = {"A": "a", "B": "b", "A+B": "ab"}
GRAPH = ["0->A", "0->B", "A->A+B", "B->A+B"]
COUNTS = {"0->A": 2, "0->B": 2, "A->A+B": 1, "B->A+B": 2}


@pytest.mark.parametrize(
    "keywords",
    [
        {"time": TIMES},
        {"time": TIMES, "transitions": GRAPH},
        {"time": TIMES, "combined": {"A+B": ["A", "B"]}},
        {"time": {"A": "a", "B": "b"}, "combined": {"A+B": ["B", "A"]}},
    ],
)
def test_a_state_of_two_events_is_entered_from_the_earlier_one(keywords):
    history = wide(BOTH, exit="end", initial=0, **keywords)
    assert history.counts()["events"].to_dict() == COUNTS
    assert rows_of(history)[:2] == [(1, "0", "A", 0, 10), (1, "A", "A+B", 10, 20)]


def test_moves_between_the_two_events_are_doubted_until_that_is_settled():
    keywords = {"time": TIMES, "exit": "end", "transitions": [*GRAPH, "A->B", "B->A"]}
    assert 'combined={"A+B": ["A", "B"]}' in refusal(wide, BOTH, **keywords)
    with pytest.warns(BayesmsWarning, match="from the later one"):
        wide(BOTH, same_time="order", **keywords)
    assert wide(BOTH, same_time="order", combined={}, **keywords).counts()["events"]["A->B"] == 1


def test_a_combined_state_must_agree_with_its_events():
    faulty, both = BOTH.assign(ab=[21, 30, None, None]), {"A+B": ["A", "B"]}
    message = refusal(wide, faulty, time=TIMES, exit="end", combined=both)
    assert "2 subjects do not enter" in message
    assert "entered: 21, the last of them: 20" in message


def test_two_events_at_once_follow_the_graph_or_same_time():
    tied = pd.concat([BOTH, pd.DataFrame({"a": [5], "b": 5, "ab": 5, "end": 90})])
    keywords = {"time": TIMES, "exit": "end"}
    assert "same_time=" in refusal(wide, tied, transitions=GRAPH, **keywords)
    ordered = wide(tied, transitions=GRAPH, same_time="order", **keywords)
    assert rows_of(ordered)[-2:] == [(5, "0", "A", 0, 4.75), (5, "A", "A+B", 4.75, 5)]
    assert rows_of(wide(tied, transitions=[*GRAPH, "0->A+B"], **keywords))[-1][2:] == ("A+B", 0, 5)


def test_the_state_is_always_the_set_of_events_so_far():
    table = pd.DataFrame(np.random.default_rng(1).random((60, 4)), columns=[*"abc", "end"])
    table[[*"abc"]] = table[[*"abc"]].where(table[[*"abc"]].lt(table["end"], axis=0))
    combined = {name: list(name) for name in ("ab", "abc", "ac", "bc")}
    stays = wide(table, time={k: k for k in "abc"}, exit="end", combined=combined).stays
    for stay in stays.itertuples():
        so_far = "".join(k for k in "abc" if table[k][stay.id - 1] <= stay.entry)
        assert stay[2] == (so_far or "start")
    assert (stays["to"] != "cens").sum() == table[[*"abc"]].notna().sum().sum()


def test_the_history_ends_where_the_declared_graph_does_but_not_after_death():
    table = pd.DataFrame({"relapse": [5, None], "death": [8, 3]})
    graph = {"transitions": ["0->relapse", "0->death"]}
    history = wide(table, time={"relapse": "relapse", "death": "death"}, **graph)
    assert rows_of(history) == [(1, "0", "relapse", 0, 5), (2, "0", "death", 0, 3)]
    assert noted(history, '1 subject after "relapse"')
    late = table.assign(relapse=[9, None])
    for order in (["relapse", "death"], ["death", "relapse"]):
        assert "after absorption" in refusal(wide, late, time={k: k for k in order}, **graph)


def test_endpoints_in_the_wrong_order_get_that_advice_alone():
    text = refusal(endpoints, LONG, endpoints={2: "dead", 1: "ill"})
    assert "listed later in endpoints=" in text
    assert "exit=" not in text


@pytest.mark.parametrize("slip", [{"both": 51.0}, {"both": np.nan}, {"a": np.nan}])
def test_a_slip_in_a_combined_state_is_named_and_not_the_order_of_its_events(slip):
    a, b = np.random.default_rng(0).uniform(1, 50, (2, 40))
    table = pd.DataFrame({"a": a, "b": b, "both": np.maximum(a, b), "dead": 100.0})
    table.loc[7, list(slip)] = list(slip.values())
    text = refusal(wide, table, time={name: name for name in table})
    assert text.startswith('1 subject does not enter "both" just when')
    assert "same_time" not in text
