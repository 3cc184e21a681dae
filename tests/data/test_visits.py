import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesms import BayesmsWarning, EventHistory, StorageError, VisitHistory
from bayesms.data.operations.as_dataset import fingerprint, from_dataset, to_dataset
from tests import reference
from tests.data.helpers import noted, refusal, rows_of

ILLNESS = {"transitions": ["well->ill", "well->dead", "ill->dead"], "dated": ["dead"]}
ALIVE = {"uncertain": {"alive": ["well", "ill"]}}
CAV = ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]
PAQUID = {"entry": "e", "last_well": "l", "first_ill": "r", "exit": "t"}
PAQUID |= {"ill": "dementia", "dead": "death"}


def table(*rows, **columns):
    return pd.DataFrame(rows, columns=["id", "time", "state"]).assign(**columns)


def read(*rows, **keywords):
    return VisitHistory.from_visits(table(*rows), **ILLNESS | keywords)


def seen(visits):
    return list(visits.visits[["id", "time", "state", "observation"]].itertuples(False, None))


def study():
    rows = [(1, 0, "well"), (1, 2, "ill"), (1, 5, "dead"), (2, 1, "well"), (2, 3, "well")]
    rows += [(2, 6, "alive"), (3, 0, "well"), (4, 0, "well"), (4, 1, "dead")]
    frame = table(*rows, sex=list("FFFMMMMFF"), dose=[1, 2, None, 5, None, 7, 1, None, 3])
    return VisitHistory.from_visits(frame[::-1], **ILLNESS, **ALIVE)


def test_rows_become_intervals_with_the_covariates_of_their_start():
    visits = study()
    own = visits.intervals
    assert visits.codes == ("well", "ill", "dead", "alive")
    assert visits.allowed.astype(int).tolist() == [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]]
    assert np.array(
        [own.subject, own.source, own.target, own.entry, own.exit, own.kind]
    ).T.tolist() == [
        [0, 0, 1, 0, 2, 1],
        [0, 1, 2, 2, 5, 3],
        [1, 0, 0, 1, 3, 1],
        [1, 0, 3, 3, 6, 1],
        [2, 0, 2, 0, 1, 3],
    ]
    assert own.target_verified.tolist() == [False, True, False, False, True]
    np.testing.assert_array_equal(visits.frame["dose"], [1, 2, 5, 5, np.nan])
    assert noted(visits, "1 subject with one visit", "id 3")
    assert noted(visits, 'Filled 1 empty cell of "dose"')
    assert visits.drop_missing().ids.tolist() == [1, 2]
    assert visits.moves().to_numpy().tolist() == [[1, 1, 1, 1], [0, 0, 1, 0]]
    assert '2 end with a dated entry into "dead"' in repr(visits)


def test_the_table_of_visits_reads_back_as_the_same_history():
    visits = study()
    marks = {"observation": "observation", "verified": "verified"}
    again = VisitHistory.from_visits(visits.visits, **ILLNESS, **ALIVE, **marks)
    assert fingerprint(again) == fingerprint(visits)


def test_dates_are_read_as_for_any_history():
    rows = [(7, "25/01/2020", "well"), (7, "04/02/2020", "ill"), (7, "05/02/2020", "dead")]
    assert read(*rows, origin="first").visits["time"].tolist() == [0, 10, 11]


def test_a_dated_state_that_is_seen_again_is_not_entered_again():
    visits = read((1, 0, "well"), (1, 1, "ill"), (1, 2, "ill"), dated=["ill", "dead"])
    assert visits.intervals.kind.tolist() == [3, 1]


def test_both_ends_of_a_watch_are_free_of_error():
    frame = table(*((1, t, "well") for t in range(4)), how=["visit", 1, "Watched", None])
    own = VisitHistory.from_visits(frame, **ILLNESS, observation="how").intervals
    assert own.kind.tolist() == [1, 2, 1]
    assert own.source_verified.tolist() == [False, True, True]
    assert own.target_verified.tolist() == [True, True, False]


def test_an_undated_absorbing_state_may_be_seen_again_or_be_misrecorded():
    rows = [(1, 0, "well"), (1, 1, "dead"), (1, 2, "dead"), (1, 3, "well")]
    assert len(read(*rows, dated=[]).intervals) == 3


def test_deaths_that_are_not_said_to_be_dated_get_a_warning():
    with pytest.warns(BayesmsWarning, match=r'dated=\["dead"\]'):
        read((1, 0, "well"), (1, 1, "dead"), dated=None)


def test_all_problems_are_named_with_ids_and_lines(tmp_path):
    rows = [(1, 0, "well"), (1, 1, "ill"), (1, 1, "dead"), (2, 0, "well"), (2, 1, "dead")]
    rows += [
        (2, 2, "ill"),
        (3, 0, "well"),
        (3, 0, "well"),
        (4, 0, "well"),
        (4, 1, "99"),
        (5, 0, ""),
    ]
    table(*rows).to_csv(tmp_path / "visits.csv", index=False)
    message = refusal(VisitHistory.from_visits, tmp_path / "visits.csv", **ILLNESS)
    assert '1 row gives a second state for one time (id 1; line 4: "dead" at time 1; ' in message
    assert "after the dated entry into an absorbing state (id 2; line 7" in message
    assert "duplicate (id 3; line 9)" in message
    assert 'uncertain={"99": [...]}' in message
    assert 'uncertain={"": [...]}' in message


@pytest.mark.parametrize(
    ("keywords", "fragment"),
    [
        ({"transitions": None}, "Declare those"),
        ({"dated": ["died"]}, 'Did you mean "dead"'),
        ({"uncertain": {"ill": ["well"]}}, "be none itself"),
        ({"uncertain": {"x": ["sick"]}}, "not a declared state"),
        ({"uncertain": ["alive"]}, "states of each code"),
        ({"same_time": "order"}, 'no keyword "same_time"'),
        ({"observation": "how"}, "uncertain state, but is dated"),
        ({"verified": "how"}, "no meaning for verified="),
        ({"id": "how"}, "No subject is seen twice"),
    ],
)
def test_keywords_that_cannot_be_right_are_refused(keywords, fragment):
    frame = table((1, 0, "well"), (1, 1, "alive"), how=[1, 3])
    assert fragment in refusal(VisitHistory.from_visits, frame, **ILLNESS | ALIVE | keywords)


def test_subsets_and_joins_keep_subjects_whole():
    visits = study()
    assert visits.subset({"sex": "F"}).ids.tolist() == [1, 4]
    assert "only some visits of 1 subject" in refusal(visits.subset, {"dose": 1})
    assert visits.take([1, 1]).intervals.target.tolist() == [0, 3, 0, 3]
    ages = pd.DataFrame({"id": [4, 2, 1], "age": [70, 60, 50]})
    assert visits.join(ages).frame["age"].tolist() == [50, 50, 60, 60, 70]
    assert "takes no time=" in refusal(visits.join, ages.assign(t=0), time="t")


def test_a_horizon_keeps_the_time_of_those_who_survive_it():
    rows = [(1, 0, "well"), (1, 5, "dead"), (2, 0, "well"), (2, 1, "dead"), (3, 0, "ill")]
    rows += [(3, 1, "ill"), (3, 3, "ill"), (3, 4, "dead")]
    short = read(*rows).censor_at(2)
    assert short.uncertain == {"alive": ("well", "ill")}
    assert [row[:3] for row in seen(short) if row[1]] == [
        (1, 2, "alive"),
        (2, 1, "dead"),
        (3, 1, "ill"),
        (3, 2, "alive"),
    ]
    assert read(*rows, dated=[]).censor_at(2).intervals.exit.tolist() == [1, 1]


def test_rough_events_take_the_shortest_way():
    rows = [(1, 0, 1), (1, 3, 3), (1, 4, 2), (1, 6, 4), (2, 0, 9), (2, 4, 4), (3, 0, 4), (3, 1, 4)]
    chain = {"transitions": ["1->2", "2->3", "3->4"], "uncertain": {9: [2, 3]}}
    events = read(*rows[:6], **chain, dated=[4]).as_events()
    assert rows_of(events) == [
        (1, "1", "2", 0, 1),
        (1, "2", "3", 1, 2),
        (1, "3", "cens", 2, 3),
        (1, "3", "cens", 3, 4),
        (1, "3", "4", 4, 6),
        (2, "2", "3", 0, 2),
        (2, "3", "4", 2, 4),
    ]
    assert read(*rows, **chain, dated=[]).as_events().n_subjects == 3


@pytest.mark.parametrize("seed", range(5))
def test_rough_events_of_any_visits_are_a_valid_history(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": rng.integers(30, size=200), "time": rng.random(200)})
    frame["state"] = rng.choice([1, 2, 3, 4, 9], 200)
    moves = [*rng.choice(CAV, 3, replace=False), "1->2", "3->4"]
    visits = VisitHistory.from_visits(frame, transitions=moves, dated=[], uncertain={9: [2, 3]})
    events = visits.as_events()
    checked = EventHistory.from_stays(events.stays, transitions=visits.transitions)
    assert checked.ids.tolist() == visits.ids.tolist()


def test_visits_survive_a_file_and_a_pickle(tmp_path):
    visits = study()
    to_dataset(visits).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    dataset = xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf")
    for copy in (from_dataset(dataset), pickle.loads(pickle.dumps(visits))):
        pd.testing.assert_frame_equal(copy.visits, visits.visits)
        assert (copy.dated, copy.uncertain, repr(copy)) == (
            ("dead",),
            visits.uncertain,
            repr(visits),
        )
    for name in ("target", "kind"):
        with pytest.raises(StorageError, match="damaged"):
            from_dataset(dataset.assign({name: dataset[name] + 3}))


def test_the_fingerprint_knows_what_a_code_stands_for():
    rows = [(1, 0, "well"), (1, 1, "x")]
    first, second = (read(*rows, uncertain={"x": own}) for own in (["ill"], ["well", "ill"]))
    assert fingerprint(first) != fingerprint(second)


def onsets(*rows, **keywords):
    frame = pd.DataFrame(rows, columns=["last_well", "first_ill", "end", "died"])
    return VisitHistory.from_intervals(frame, exit="end", dead="died", **keywords)


@pytest.mark.parametrize(
    ("row", "later"),
    [
        ((1, 2, 3, 1), [(1, "well", "visit"), (2, "ill", "visit"), (3, "dead", "dated")]),
        ((1, None, 3, 0), [(1, "well", "visit"), (3, "alive", "visit")]),
        ((1, np.inf, 1, 0), [(1, "well", "visit")]),
        ((None, 2, 2, 0), [(2, "ill", "visit")]),
        ((0, 2, 3, 0), [(2, "ill", "visit"), (3, "ill", "visit")]),
        ((2, 2, 3, 1), [(2, "ill", "watched"), (3, "dead", "dated")]),
        ((3, None, 3, 1), [(3, "dead", "watched")]),
        ((0, 1, 1, 1), [(1 - 1e-6, "ill", "visit"), (1, "dead", "dated")]),
    ],
)
def test_an_interval_of_onset_becomes_visits(row, later):
    visits = onsets(row, (1, None, 2, 1))
    assert [own[1:] for own in seen(visits) if own[0] == 1] == [(0, "well", "visit"), *later]


def test_intervals_without_deaths_have_two_states():
    frame = pd.DataFrame({"last_well": [1, 2], "first_ill": [3, None]})
    visits = VisitHistory.from_intervals(frame, states=["sound", "decayed"])
    assert visits.transitions == ("sound->decayed",)
    assert visits.moves().to_numpy().tolist() == [[2, 1]]


def test_intervals_that_cannot_be_right_are_refused():
    assert "last_well 2, first_ill 1, exit 3" in refusal(onsets, (2, 1, 3, 0), (1, None, 2, 0))
    assert "with ill=" in refusal(onsets, (1, 2, 3, 0), (1, 1, 2, 0))
    assert "lists 3 names" in refusal(onsets, (1, 2, 3, 0), states=["a", "b"])
    assert "no recovery" in refusal(onsets, (1, 2, 3, 0), transitions=["well->ill", "ill->well"])


def test_cav_has_the_moves_of_its_raw_file():
    raw = pd.read_csv(reference.raw_file("cav"))
    keywords = {"id": "PTNUM", "time": "years", "transitions": CAV, "dated": [4]}
    visits = VisitHistory.from_visits(reference.raw_file("cav"), verified="firstobs", **keywords)
    counted = pd.crosstab(raw.groupby("PTNUM")["state"].shift(), raw["state"])
    np.testing.assert_array_equal(visits.moves(), counted)
    assert (visits.n_subjects, visits.intervals.source_verified.sum()) == (622, 622)


def test_paquid_gives_the_visits_that_were_made_of_it_for_r():
    own = VisitHistory.from_intervals(reference.raw_file("Paq1000"), states=[1, 2, 3], **PAQUID)
    theirs = pd.read_csv(reference.raw_file("paquid_visits"))
    theirs = theirs[theirs.duplicated("id", keep=False)]
    rows = own.visits.replace({"state": {"alive": "99"}})
    assert rows["id"].tolist() == theirs["id"].tolist()
    assert rows["state"].tolist() == theirs["state"].astype(str).tolist()
    np.testing.assert_allclose(rows["time"], theirs["age"], rtol=1e-9)
