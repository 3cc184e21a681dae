"""Every reference data set, read from its raw file in one call, against R's values."""

import numpy as np
import pandas as pd
import pytest

from bayesms import EventHistory, datasets
from bayesms.errors import held_warnings
from tests.data.helpers import COLUMNS, aalen_johansen, noted, refusal
from tests.reference import STUDIES, expected, raw_file, stays

MGUS2 = {"time": {1: "ptime", 2: "futime"}, "status": {1: "pstat", 2: "death"}}
CALLS = {
    "sir.cont": ("transitions", {}),
    "abortion": ("subjects", {"time": "exit", "status": "cause", "censored": []}),
    "fourD": ("subjects", {}),
    "sir.adm": ("subjects", {}),
    "okiss": ("subjects", {"censored": 11}),
    "los.data": (
        "wide",
        {
            "id": "adm.id",
            "exit": "cens",
            "time": {f"{a}->{b}": f"j.{a}{b}" for a, b in ("01", "02", "03", "12", "13")},
        },
    ),
    "ebmt3": ("wide", {"time": {1: "prtime", 2: "rfstime"}, "status": {1: "prstat", 2: "rfsstat"}}),
    "mgus2": ("wide", MGUS2 | {"same_time": "order"}),
    "prothr": ("mstate", {"same_time": "drop"}),
    "fleming1978": ("stays", {}),
}


def read(study):
    if study in CALLS:
        layout, keywords = CALLS[study]
        return getattr(EventHistory, f"from_{layout}")(raw_file(study), **keywords)
    raw = pd.read_csv(raw_file("icu.pneu"))
    infected = raw.duplicated("id", keep="last").astype(int)
    raw["event"] = np.where(raw["status"], raw["event"] if "4state" in study else 2, infected)
    return EventHistory.from_counting(raw, entry="start", exit="stop", from_state="pneu")


@pytest.mark.parametrize("study", STUDIES)
def test_the_stays_are_those_of_an_independent_recoding(study):
    wanted = stays(study).sort_values(["id", "entry"]).reset_index(drop=True)[COLUMNS]
    # The recoding of mgus2 moves tied progressions back by 0.1, and ours by 0.25.
    tolerance = 0.151 if study == "mgus2" else 0
    pd.testing.assert_frame_equal(
        read(study).stays[COLUMNS], wanted, check_dtype=False, rtol=0, atol=tolerance
    )


def test_every_aalen_johansen_case_matches():
    cases = expected("aalen_johansen")
    for name, case in cases.items():
        study, _, group = name.rsplit("_", 1)[0].partition("_group")
        history = read(study).subset({"group": group}) if group else read(study)
        assert history.states == tuple(case["states"])
        estimate = aalen_johansen(history, case["times"], case["s"])
        np.testing.assert_allclose(estimate, case["P"], atol=1e-10, rtol=0, err_msg=name)
    assert len(cases) >= 15


def test_mgus2_gives_the_estimate_of_the_reference_recoding():
    times = [12, 60, 120, 240]
    wanted = aalen_johansen(EventHistory.from_stays(stays("mgus2")), times)
    np.testing.assert_allclose(aalen_johansen(read("mgus2"), times), wanted, atol=1e-12)


def test_mgus2_is_refused_until_its_ties_are_settled():
    message = refusal(EventHistory.from_wide, raw_file("mgus2"), **MGUS2)
    assert message.startswith("9 events")
    assert "ids 190, 383" in message


def test_prothr_keeps_or_drops_its_eight_deaths_as_told():
    assert "8 events" in refusal(EventHistory.from_mstate, raw_file("prothr"))
    kept, dropped = EventHistory.from_mstate(raw_file("prothr"), same_time="order"), read("prothr")
    happened = pd.read_csv(raw_file("prothr"))["status"].sum()
    assert kept.counts()["events"].sum() == happened == dropped.counts()["events"].sum() + 8
    assert noted(kept, "Moved 8 transitions")
    assert noted(dropped, "Dropped 8 events")
    assert noted(dropped, "24 censored stays of no length")


def test_cav_is_refused_as_panel_data_unless_declared_exact():
    keywords = {"id": "PTNUM", "time": "years"}
    message = refusal(EventHistory.from_events, raw_file("cav"), **keywords)
    assert "panel data" in message
    assert "exact=True" in message
    raw = pd.read_csv(raw_file("cav"))
    counts = EventHistory.from_events(raw_file("cav"), exact=True, **keywords).counts()
    moves = pd.crosstab(raw.groupby("PTNUM")["state"].shift(), raw["state"])
    assert counts["events"].to_dict() == {
        f"{a}->{b}": moves.loc[a, b] for a in (1, 2, 3) for b in (1, 2, 3, 4) if a != b
    }
    followed = counts["person_time"][["1->4", "2->4", "3->4"]].sum()
    assert followed == pytest.approx(raw.groupby("PTNUM")["years"].max().sum())


def test_okiss_does_not_pass_for_a_study_without_censoring():
    message = refusal(EventHistory.from_subjects, raw_file("okiss"))
    assert '"11"' in message
    assert "censored=" in message


@pytest.mark.parametrize("name", ["sir.cont", "abortion", "fourD", "los.data"])
def test_the_examples_are_the_reference_data_with_names(name):
    named, coded = datasets.load(name), EventHistory.from_stays(stays(name))
    assert named.edges == coded.edges
    assert named.unit in ("days", "weeks", "years")
    assert not any(state.isdigit() for state in named.states)
    for field in ("subject", "source", "target", "entry", "exit"):
        np.testing.assert_array_equal(getattr(named.arrays, field), getattr(coded.arrays, field))


def test_a_misspelt_example_gets_a_suggestion():
    assert 'Did you mean "fourD"' in refusal(datasets.load, "fourd")


EBMT4 = {"Rec": "rec", "AE": "ae", "Rec+AE": "recae", "Rel": "rel", "Death": "srv"}
# de Wreede, Fiocco and Putter (2011).
EBMT4_MOVES = {
    "Tx": {"Rec": 785, "AE": 907, "Rel": 95, "Death": 160},
    "Rec": {"Rec+AE": 227, "Rel": 112, "Death": 39},
    "AE": {"Rec+AE": 433, "Rel": 56, "Death": 197},
    "Rec+AE": {"Rel": 107, "Death": 137},
}


@pytest.mark.parametrize("combined", [None, {"Rec+AE": ["Rec", "AE"]}])
def test_ebmt4_has_the_moves_of_its_six_state_model(combined):
    wanted = {f"{a}->{b}": n for a, moves in EBMT4_MOVES.items() for b, n in moves.items()}
    status = {state: f"{column}.s" for state, column in EBMT4.items()}
    history = EventHistory.from_wide(
        raw_file("ebmt4"), time=EBMT4, status=status, transitions=list(wanted), combined=combined
    )
    assert history.counts()["events"].to_dict() == wanted
    raw = pd.read_csv(raw_file("ebmt4"))
    ends = np.where(raw["rel.s"], raw["rel"], raw["srv"])
    np.testing.assert_array_equal(history.stays.groupby("id")["exit"].max(), ends)


def test_colon_is_the_illness_death_model_of_its_two_rows():
    raw = pd.read_csv(raw_file("colon")).set_index("id")
    ill, dead = (raw[raw["etype"] == kind] for kind in (1, 2))
    history = EventHistory.from_endpoints(raw_file("colon"), same_time="order")
    moves = pd.crosstab(ill["status"], dead["status"])
    wanted = {"0->1": moves.loc[1].sum(), "0->2": moves.loc[0, 1], "1->2": moves.loc[1, 1]}
    assert history.counts()["events"].to_dict() == wanted
    subjects = history.stays.groupby("id")
    np.testing.assert_array_equal(subjects["exit"].last(), dead["time"])
    np.testing.assert_allclose(subjects["exit"].first(), ill["time"], atol=0.25, rtol=0)
    assert subjects["rx"].first().tolist() == dead["rx"].tolist()


def numbered_recurrences(name, recurs, **keywords):
    raw = pd.read_csv(raw_file(name), na_values=".")
    raw["event"] = np.where(raw["status"] == recurs, raw["enum"], 20 * raw["status"])
    return EventHistory.from_counting(raw, same_time="order", **keywords)


def visits(name, id, time, **keywords):
    keywords |= {"id": id, "time": time, "exact": True, "same_time": "order"}
    return EventHistory.from_events(raw_file(name), **keywords)


# Its other columns are versions of the state, in which 98 and 99 do stand for "unknown".
CAV_COVARIATES = ["donor", "sex", "cumrej", "ihd", "donor_gaps", "known", "obstype_mixed"]


OTHERS = {
    "cgd": lambda: numbered_recurrences("cgd", 1),
    "bladder1": lambda: numbered_recurrences("bladder1", 1, entry="start", exit="stop"),
    "cav": lambda: visits("cav", "PTNUM", "years"),
    "cav_schemes": lambda: visits("cav_schemes", "PTNUM", "years", covariates=CAV_COVARIATES),
    "paquid_visits": lambda: visits("paquid_visits", "id", "age"),
    "Paq1000": lambda: EventHistory.from_subjects(
        raw_file("Paq1000"), entry="e", time="t", status="death", same_time="order"
    ),
    "colon": lambda: EventHistory.from_endpoints(raw_file("colon"), same_time="order"),
    "ebmt4": lambda: EventHistory.from_wide(
        raw_file("ebmt4"), time=EBMT4, status={k: f"{v}.s" for k, v in EBMT4.items()}
    ),
}


@pytest.mark.parametrize("study", [*STUDIES, *OTHERS])
def test_no_reference_data_set_is_doubted(study):
    with held_warnings() as warnings:
        history = OTHERS[study]() if study in OTHERS else read(study)
    assert warnings == []
    assert not noted(history, "as_is=")
