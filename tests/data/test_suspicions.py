"""Each rule of suspicion: what it catches, what settles it, and look-alikes that it leaves be.

Any warning that a test does not expect is an error, so a plain read asserts that there is none.
"""

import json
import re

import numpy as np
import pandas as pd
import pytest

from bayesms import BayesmsWarning, DataError, EventHistory
from bayesms.data.operations import as_dataset as record
from bayesms.errors import held_warnings
from tests.data.helpers import noted, refusal

subjects, wide = EventHistory.from_subjects, EventHistory.from_wide
rng = np.random.default_rng(1)
N = 120
TABLE = pd.DataFrame(
    {
        "time": rng.integers(1, 300, N),
        "status": 1 * (rng.random(N) < 0.7),
        "age": rng.integers(40, 86, N),
    }
)
EVENTS, DAYS = TABLE["status"].sum(), TABLE["time"].sum()
START = pd.Timestamp("2021-01-01") + pd.to_timedelta(pd.Series(rng.integers(0, 365, N)), "D")
END = START + pd.to_timedelta(TABLE["time"], "D")


def events(history):
    return history.counts()["events"].sum()


def days(history):
    return (history.arrays.exit - history.arrays.entry).sum()


def doubt(read, *arguments, **keywords):
    """The one warning of a read, which must be among its notes too."""
    with pytest.warns(BayesmsWarning) as caught:
        history = read(*arguments, **keywords)
    (text,) = (str(warning.message) for warning in caught)
    assert text in history.notes
    return text


def column(*cells):
    return np.resize(np.array(cells, dtype=object), N)


def renamed(name, reverse=False):
    return TABLE[["time"]].assign(**{name: abs(reverse - TABLE["status"])})


@pytest.mark.parametrize(
    "name", ["CNSR", "os_cnsr", "censored", "isCensored", "PFS censored", "alive", "Still_Alive"]
)
def test_a_status_named_for_censoring_is_refused_until_its_coding_is_stated(name):
    table = renamed(name, reverse=True)
    assert "censored=1" in refusal(subjects, table, status=name)
    assert events(subjects(table, status=name, censored=1)) == EVENTS
    assert events(subjects(table.astype({name: bool}), status=name, censored=True)) == EVENTS
    assert events(subjects(table, status=name, censored=0)) == N - EVENTS


@pytest.mark.parametrize("name", ["censor", "censoring", "death_censored"])
def test_a_name_that_is_used_both_ways_is_a_warning(name):
    assert "may mark censoring" in doubt(subjects, renamed(name), status=name)
    assert events(subjects(renamed(name), status=name, censored=0)) == EVENTS


@pytest.mark.parametrize(
    "name",
    [
        "cens",
        "uncensored",
        "not_censored",
        "dead_or_alive",
        "death_censored_graft_failure",
        "sensor",
    ],
)
def test_other_names_of_a_status_are_left_alone(name):
    assert events(subjects(renamed(name), status=name)) == EVENTS


def test_indicators_named_for_censoring_are_refused_in_every_layout():
    table = renamed("CNSR", reverse=True).assign(id=range(N), tstart=0)
    keywords = {"time": {"dead": "time"}}
    assert '["CNSR", 0]' in refusal(wide, table, status={"dead": "CNSR"}, **keywords)
    assert events(wide(table, status={"dead": ("CNSR", 0)}, **keywords)) == EVENTS
    counting, keywords = EventHistory.from_counting, {"exit": "time", "status": {"dead": "CNSR"}}
    assert 'recode={"CNSR": {0: 1, 1: 0}}' in refusal(counting, table, **keywords)
    assert events(counting(table, recode={"CNSR": {0: 1, 1: 0}}, **keywords)) == EVENTS
    assert events(wide(renamed("alive"), time={"home": "time"}, status={"home": "alive"})) == EVENTS


def labelled(tmp_path, status, labels):
    path, named = tmp_path / "study.dta", {"status": labels}
    TABLE.assign(status=status).to_stata(path, write_index=False, value_labels=named)
    return path


@pytest.mark.parametrize(
    "names", [("dead", "alive"), ("Relapse", "censored"), ("died", "other"), ("Yes", "No")]
)
def test_labels_that_call_zero_the_event_are_refused(tmp_path, names):
    path = labelled(tmp_path, 1 - TABLE["status"], dict(enumerate(names)))
    assert "censored=1" in refusal(subjects, path)
    history = subjects(path, censored=1)
    assert (history.absorbing, events(history)) == (names[:1], EVENTS)
    table, states = TABLE.assign(status=1 - TABLE["status"]), dict(enumerate(names))
    assert "censored=1" in refusal(subjects, table, states=states)
    history = subjects(table, states=states, censored=1)
    assert (history.absorbing, events(history)) == (names[:1], EVENTS)


def test_an_only_event_that_is_labelled_alive_is_doubted(tmp_path):
    path = labelled(tmp_path, 1 - TABLE["status"], {0: "graft loss", 1: "alive"})
    assert "censored=1" in doubt(subjects, path)
    assert events(subjects(path, censored=1)) == EVENTS


def test_every_code_of_cnsr_but_zero_is_censoring():
    table = TABLE[["time"]].assign(CNSR=column(0, 1, 2))
    assert "censored=[1, 2]" in refusal(subjects, table, status="CNSR")
    assert 'so is "2"' in doubt(subjects, table, status="CNSR", censored=1)
    assert events(subjects(table, status="CNSR", censored=[1, 2])) == N / 3


@pytest.mark.parametrize(
    "names", [("alive", "dead"), ("no event", "event"), ("in ward", "home"), ("No", "Yes")]
)
def test_labels_that_agree_are_left_alone(tmp_path, names):
    assert events(subjects(labelled(tmp_path, TABLE["status"], dict(enumerate(names))))) == EVENTS


@pytest.mark.parametrize("name", ["censored", "Alive", "lost to follow-up", "no event"])
def test_a_state_named_like_censoring_is_doubted_until_censored_is_given(name):
    table, states = TABLE.assign(status=TABLE["status"] + 1), {1: name, 2: "dead"}
    assert '"status" is 1' in doubt(subjects, table, states=states)
    assert events(subjects(table, states=states, censored=1)) == EVENTS
    assert events(subjects(table, states=states, censored=[])) == N


def test_in_a_column_of_states_too_censored_settles_it():
    to = np.where(TABLE["status"], "dead", "censored")
    table = TABLE.assign(id=range(N), to=to, **{"from": "well"})
    read, states = EventHistory.from_transitions, ["well", "dead", "censored"]
    assert "censored=" in doubt(read, table, states=states)
    assert events(read(table, states=states, censored="cens")) == N


def test_discharged_alive_is_an_event():
    table = TABLE.assign(status=TABLE["status"] + 1)
    assert events(subjects(table, states={1: "discharged alive", 2: "dead"})) == N


def test_a_code_is_the_same_in_any_spelling():
    spelt = column("0", "\uff10", "0.0E+00", "1", "\uff11", "1E+00")
    assert subjects(TABLE.assign(status=spelt)).counts()["events"].to_dict() == {"0->1": N / 2}
    assert '"X", "x"' in doubt(subjects, TABLE.assign(status=column("x", "X", "d")), censored="x")


@pytest.mark.parametrize("cell", ["99", "9", "about 1", "inf", "?"])
def test_a_stray_code_in_the_status_is_doubted(cell):
    table = TABLE.assign(status=[cell, *TABLE["status"][1:]])
    assert f'1 row has "{cell}"' in doubt(subjects, table)
    assert len(subjects(table, states=[0, 1, cell]).transitions) == 2
    assert len(subjects(table, censored=[0, cell]).transitions) == 1


def test_the_coding_is_told_in_words_through_every_change():
    table = pd.DataFrame({"time": [1, 2, 3, 4, 5], "cause": [1, 2, 2, 9, 1]})
    history = subjects(table, status="cause", censored=9, states={1: "relapse", 2: "death"})
    assert history.coding == (
        'Counted as events: 2 moves to "relapse" ("cause" is 1), 2 moves to "death" ("cause" is '
        '2). Counted as censored: 1 subject ("cause" is 9).'
    )
    assert record.from_dataset(record.to_dataset(history)).coding == history.coding
    assert history.merge_states({"any": ["relapse", "death"]}).censor_at(4.5).coding == (
        'Counted as events: 3 moves to "any" ("cause" is 2, or "cause" is 1). Counted as '
        'censored: 2 subjects ("cause" is 9, or still followed at time 4.5).'
    )


def with_rows(table, heading, **rows):
    below = pd.DataFrame(rows).T.assign(**{heading: list(rows)})
    return pd.concat([table, below], ignore_index=True)


NUMBERED = TABLE.assign(id=range(1, N + 1))


@pytest.mark.parametrize(
    ("table", "evidence"),
    [
        (with_rows(NUMBERED, "id", **{"Total (n=120)": TABLE.sum()}), "Total (n=120)"),
        (with_rows(NUMBERED, "id", Mean=TABLE.mean(), SD=TABLE.std()), '"Mean", "SD"'),
        (with_rows(NUMBERED, "id", Median=TABLE.median()), "Median"),
        (with_rows(NUMBERED, "id", Mittelwert=TABLE.mean())[::-1], "Mittelwert"),
        (with_rows(TABLE.assign(sex="F"), "sex", Average=TABLE.mean().round(2)), "Average"),
        (pd.concat([TABLE, TABLE.sum().to_frame().T]), "last row"),
    ],
)
def test_rows_that_sum_up_the_others_are_refused(table, evidence):
    assert evidence in refusal(subjects, table)


def test_a_subject_or_a_level_that_sounds_like_a_summary_is_kept():
    initials = [a + b for a in "ABCEFGHIJKLO" for b in "ABCDEFGHIJ"]
    assert subjects(TABLE.assign(id=[*initials[2:], "Max", "SD"])).n_subjects == N
    assert subjects(TABLE.assign(response=["PR"] * (N - 1) + ["SD"])).n_subjects == N
    assert subjects(TABLE.assign(resection=column("partial", "total"))).n_subjects == N
    assert subjects(TABLE.assign(id=[*range(N - 1), "SD"]), as_is=["id"]).n_subjects == N


@pytest.mark.parametrize("name", ["USUBJID", "patient_no", "Nummer"])
def test_repeated_subjects_are_doubted_where_no_id_was_named(name):
    people = TABLE.assign(**{name: range(N)})
    table = pd.concat([people.assign(kind="OS"), people.assign(kind="PFS")])
    assert f'"{name}" has only 120' in doubt(subjects, table)
    assert f'"{name}" has only 120' in doubt(subjects, table.set_index(name))
    assert "from_endpoints" in refusal(subjects, table, id=name)
    assert subjects(table, as_is=[name]).n_subjects == 2 * N


def test_matched_pairs_and_centres_are_not_repeated_subjects():
    pairs = TABLE.assign(pair=np.arange(N) // 2, arm=np.arange(N) % 2, centre_id=np.arange(N) % 30)
    assert subjects(pairs.assign(age=pairs["pair"] + 20, patient=range(N))).n_subjects == N


@pytest.mark.parametrize("codes", [[999], [-99], [9999], [-1], [999.9], [888, 999], [-9, 998]])
def test_a_code_far_from_the_other_values_is_doubted(codes):
    table = TABLE.assign(age=[*codes, *TABLE["age"][len(codes) :]])
    assert f'"age" has {" or ".join(map(str, codes))} in' in doubt(subjects, table)
    for settled in ({"missing_values": codes}, {"recode": {"age": dict.fromkeys(codes)}}):
        assert subjects(table, **settled).missing()["subjects"]["age"] == len(codes)
    assert subjects(table, as_is=["age"]).missing().empty


def test_a_code_is_doubted_in_a_time_and_in_a_flag():
    assert '"time" has 9999' in doubt(subjects, TABLE.assign(time=[9999, *TABLE["time"][1:]]))
    assert '"x" has 9 in 40' in doubt(subjects, TABLE.assign(x=column(0, 1, 9).astype(int)))


@pytest.mark.parametrize(
    "values",
    [[40, 85, 99], [-1, 0, 1], [-1, 1], [10, 600, 850, 999], [-99, -60, 0, 70], range(10), [0, 99]],
)
def test_such_a_value_in_its_place_is_left_alone(values):
    assert subjects(TABLE.assign(x=np.resize(values, N))).notes == ()


RELAPSES = pd.DataFrame({"relapse": [20, 99, None], "last": [50, 160, 70], "bmi": [99, 24, 31]})
ILLNESS = {"time": {"ill": "relapse", "dead": "last"}}


def test_a_missing_code_that_may_be_a_time_is_doubted():
    assert '1 time in "relapse"' in doubt(wide, RELAPSES, missing_values=[99], **ILLNESS)
    history = wide(RELAPSES, recode={"bmi": {99: ""}}, **ILLNESS)
    assert (events(history), history.missing()["subjects"]["bmi"]) == (5, 1)
    assert events(wide(RELAPSES, missing_values=[99], as_is=["relapse"], **ILLNESS)) == 4
    table = pd.DataFrame({"time": [99, 5], "status": [1, 0]})
    assert "99 may be a real time" in refusal(subjects, table, missing_values=[99])


@pytest.mark.parametrize("code", [-99, 999])
def test_a_missing_code_that_cannot_be_a_time_means_no_event(code):
    assert events(wide(RELAPSES.replace(99, code), missing_values=[code], **ILLNESS)) == 4


@pytest.mark.parametrize(
    "levels",
    [
        ("Y", "Yes", "N", "No"),
        ("male", "Male", "female"),
        ("M", "Male", "F", "unknown"),
        ("A", "\uff21", "B"),
        ("1", "1E+00", "other"),
        ("yes", 1, "no"),
    ],
)
def test_two_spellings_of_a_level_are_doubted(levels):
    table = TABLE.assign(x=column(*levels))
    assert "different levels" in doubt(subjects, table)
    assert subjects(table, as_is=["x"]).stays["x"].nunique() == len(levels)


def test_recoding_joins_levels_and_keeps_a_factors_order():
    smoker = pd.Categorical(column("Y", "Yes", "N", "No"), ["Y", "Yes", "N", "No"], ordered=True)
    table = TABLE.assign(smoker=smoker)
    history = subjects(table, recode={"smoker": {"Y": "Yes", "N": "No"}})
    assert history.stays["smoker"].tolist() == list(column("Yes", "Yes", "No", "No"))
    assert history.stays["smoker"].cat.categories.tolist() == ["Yes", "No"]
    assert noted(history, 'Recoded 30 cells of "smoker" from "Y" to "Yes"')
    assert table["smoker"].nunique() == 4


@pytest.mark.parametrize(
    "levels",
    [
        ("AA", "Aa", "aa"),
        ("T", "N", "M"),
        ("1.1", "1.10", "other"),
        ("<40", "40-60", ">60"),
        (*"012345", ">5"),
        ("N", "S", "E", "W", "NO"),
    ],
)
def test_levels_that_only_look_alike_are_left_alone(levels):
    assert subjects(TABLE.assign(x=column(*levels))).notes == ()


@pytest.mark.parametrize("cell", ["<5", "< 0.1", "\u22642", ">1000", "BLQ", "n.d."])
@pytest.mark.parametrize("as_file", [False, True])
def test_values_beyond_detection_are_doubted_and_can_be_given_a_number(tmp_path, cell, as_file):
    source = TABLE.assign(crp=column(cell, *map(str, range(5, 16))))
    if as_file:
        source.to_csv(source := tmp_path / "study.csv", index=False)
    assert f'"{cell}" (in 10 cells)' in doubt(subjects, source)
    history = subjects(source, recode={"crp": {cell: 2.5}})
    assert history.stays["crp"].tolist() == list(column(2.5, *range(5, 16)))


@pytest.mark.parametrize(("program", "zero"), [("excel", "1899-12-30"), ("stata", "1960-01-01")])
def test_day_numbers_are_doubted_and_can_be_read_as_dates(program, zero):
    begun, ended = ((day - pd.Timestamp(zero)).dt.days for day in (START, END))
    table = TABLE[["status"]].assign(start_date=begun, end_date=ended)
    keywords = {"time": "end_date", "entry": "start_date"}
    assert f'date_format="{program}"' in doubt(subjects, table, **keywords)
    assert subjects(table, as_is=["start_date"], **keywords).start == begun.min()
    history = subjects(table, time="end_date", origin="2021-01-01", date_format=program)
    np.testing.assert_array_equal(history.arrays.exit, (END - pd.Timestamp("2021")).dt.days)


def test_ages_in_days_and_times_in_minutes_are_not_dates():
    born = TABLE["age"] * 365
    assert days(subjects(TABLE.assign(entry=born, time=born + TABLE["time"]))) == DAYS
    assert subjects(TABLE.assign(time=TABLE["time"] + 44_000), unit="minutes").notes == ()


def dated(end, start=START):
    return TABLE[["status"]].assign(start=start.dt.strftime("%Y-%m-%d"), time=end)


@pytest.mark.parametrize(
    "far", ["9999-12-31", "2999-01-01", "2099-12-31", "2050-01-01", "99/99/9999"]
)
def test_a_far_date_is_doubted_and_can_be_replaced(far):
    table = dated(END.dt.strftime("%Y-%m-%d").where(TABLE["status"] == 1, far))
    try:
        with held_warnings() as told:
            subjects(table, origin="start")
    except DataError as error:  # where pandas cannot hold the date
        told = [str(error)]
    assert far in told[0]
    assert "still ongoing" in told[0]
    history = subjects(table, origin="start", recode={"time": {far: "2023-01-01"}})
    assert days(history) == (END.where(TABLE["status"] == 1, "2023-01-01") - START).dt.days.sum()


def test_an_unknown_origin_is_doubted_but_shifted_dates_are_not():
    table = dated(END, START.where(START.index > 0, "1900-01-01"))
    assert '"unknown"' in doubt(subjects, table, origin="start")
    shift = pd.to_timedelta(30_000 + 200 * START.index, "D")
    assert days(subjects(dated(END + shift, START + shift), origin="start")) == DAYS


@pytest.mark.parametrize(("which", "offset"), [("first", 1), ("15th", 15), ("last", 0)])
def test_events_dated_to_the_month_are_doubted(which, offset):
    filled = END + pd.offsets.MonthEnd(0) + pd.Timedelta(days=offset)
    table = dated(filled.where(TABLE["status"] == 1, END))
    assert f"the {which} day of a month" in doubt(subjects, table, origin="start")
    assert events(subjects(table, origin="start", as_is=["time"])) == EVENTS


def test_a_closing_date_and_an_origin_known_to_the_month_are_left_alone():
    table = dated(END.where(TABLE["status"] == 1, "2022-12-31"), START - pd.offsets.MonthBegin())
    assert events(subjects(table, origin="start")) == EVENTS


def test_the_keywords_that_settle_are_checked():
    assert 'Did you mean "age"' in refusal(subjects, TABLE, as_is=["aeg"])
    assert "by column" in refusal(subjects, TABLE, recode={"age": 99})
    assert noted(subjects(TABLE, recode={"age": {999: ""}}), 'No row has "999"')


def test_a_far_date_is_named_where_it_is_the_cause_of_a_refusal():
    table = dated(END.dt.strftime("%Y-%m-%d").where(TABLE["status"] == 1, "9999-12-31"))
    keywords = {"time": {"dead": "time"}, "exit": "last", "origin": "start"}
    assert "still ongoing" in refusal(wide, table.assign(last=END), **keywords)
    history = wide(table.assign(last=END), recode={"time": {"9999-12-31": ""}}, **keywords)
    assert (events(history), days(history)) == (EVENTS, DAYS)


def test_a_time_that_the_file_declares_missing_is_not_the_lack_of_an_event(tmp_path):
    path, table = tmp_path / "study.sav", RELAPSES.assign(relapsed=[1, 0, 0]).astype(float)
    pytest.importorskip("pyreadstat").write_sav(table, path, missing_ranges={"relapse": [99]})
    assert 'declares 1 time in "relapse"' in doubt(wide, path, **ILLNESS)
    assert events(wide(path, status={"ill": "relapsed"}, **ILLNESS)) == 4


@pytest.mark.parametrize(
    "names",
    [("relapsed", "dead"), ("failure", "repaired"), ("progression", "next"), ("ill", "alive")],
)
def test_states_may_name_a_first_state_after_the_event_that_began_it(names):
    history = subjects(TABLE, states=dict(enumerate(names)))
    assert history.counts()["events"].to_dict() == {"->".join(names): EVENTS}


def test_being_alive_is_an_event_if_its_state_is_named_so():
    table = renamed("alive")
    assert events(subjects(table, status="alive", states={1: "discharged"})) == EVENTS
    assert "censored=1" in refusal(subjects, table, status="alive", states={1: "dead"})
    assert "censored=1" in refusal(subjects, renamed("vital_alive"), status="vital_alive")


@pytest.mark.parametrize(
    ("table", "keywords"),
    [
        (TABLE.assign(censored=np.arange(N) % 3), {"status": "censored"}),
        (renamed("censored"), {"status": "censored", "states": {1: "censored"}}),
        (TABLE, {"states": {0: "relapse", 1: "disease-free"}}),
    ],
)
def test_a_coding_that_may_be_meant_gets_one_warning(table, keywords):
    assert "censored=0" in doubt(subjects, table, **keywords)
    status = table[keywords.get("status", "status")]
    assert events(subjects(table, censored=0, **keywords)) == (status > 0).sum()


def test_deaths_may_be_censored_where_the_event_is_discharge(tmp_path):
    labels = {"status": {0: "Died", 1: "Discharged alive"}}
    pytest.importorskip("pyreadstat").write_dta(
        TABLE, path := tmp_path / "icu.dta", variable_value_labels=labels
    )
    assert '0 is called "Died"' in doubt(subjects, path)
    assert events(subjects(path, censored=0)) == EVENTS


def test_a_subject_who_only_sounds_like_a_summary_is_not_refused():
    named = TABLE.assign(id=[*(f"R{k}" for k in range(N - 1)), "Max"])
    assert '"Max"' in doubt(subjects, named)
    operated = pd.DataFrame({"surgery": ["Partial"] * (N - 1) + ["Total"]}).join(TABLE)
    assert '"Total"' in doubt(subjects, operated)


@pytest.mark.parametrize("zero", ["1960-01-01", "1970-01-01"])
def test_day_numbers_of_stata_and_r_show_by_lying_close_together(zero):
    start, end = ((dates - pd.Timestamp(zero)).dt.days for dates in (START, END))
    table = TABLE.assign(time=end, start=start)
    assert 'date_format="stata"' in doubt(subjects, table)
    assert days(subjects(table, origin="start", date_format="stata")) == DAYS
    # Ages in days have an entry, or spread over a lifetime.
    assert days(subjects(table, entry="start")) == DAYS
    assert events(subjects(TABLE.assign(time=TABLE["age"] * 365))) == EVENTS


@pytest.mark.parametrize("cell", ["#NV", "#N/D"])
def test_not_available_in_another_language_is_no_state(cell):
    status = [cell, *TABLE["status"][1:]]
    assert "spreadsheet error" in refusal(subjects, TABLE.assign(status=status))


def test_mending_one_cell_of_a_status_does_not_vouch_for_its_coding():
    table = renamed("CNSR", reverse=True).replace({"CNSR": {1: 9}})
    assert "censored=1" in refusal(subjects, table, status="CNSR", recode={"CNSR": {9: 1}})
    for new in ({0: 1, 9: 0}, {"0": "1", "9": "0"}):
        assert events(subjects(table, status="CNSR", recode={"CNSR": new})) == EVENTS


@pytest.mark.parametrize(
    "declared",
    [{"states": ["well", "censored", "dead"]}, {"transitions": ["well->censored", "well->dead"]}],
)
def test_a_declared_state_that_is_listed_as_censoring_is_no_state(declared):
    table = TABLE.assign(status=np.where(TABLE["status"], "dead", "censored"))
    history = subjects(table, censored="censored", **declared)
    assert history.states == ("well", "dead")
    assert history.counts()["events"].to_dict() == {"well->dead": EVENTS}


def test_a_wide_column_of_censoring_times_is_sent_to_exit():
    time, dead = TABLE["time"], TABLE["status"] == 1
    table = pd.DataFrame({"lost": time.mask(dead), "dead": time.where(dead)})
    assert "as exit=" in refusal(wide, table, time={"lost": "lost", "dead": "dead"})
    history = wide(table, time={"dead": "dead"}, exit="lost")
    assert (events(history), days(history)) == (EVENTS, DAYS)


def advised(text):
    """The recode= of a message, with "" for what is left to the user."""
    return json.loads(re.search(r"recode=(\{.*?\}\})", text)[1].replace("...", '""'))


@pytest.mark.parametrize(
    ("written", "keywords"),
    [
        (lambda dates: dates.dt.strftime("%d/%m/%Y"), {}),
        (lambda dates: dates, {}),
        (lambda dates: dates.dt.date, {}),
        (lambda dates: dates.dt.tz_localize("Asia/Tokyo"), {}),
        (lambda dates: (dates - pd.Timestamp("1899-12-30")).dt.days, {"date_format": "excel"}),
    ],
)
def test_the_advice_on_a_far_date_can_be_copied(written, keywords):
    died = END.where(TABLE["status"] == 1, pd.Timestamp("2099-12-31"))
    table = pd.DataFrame({"start": START, "died": died, "last": END}).apply(written)
    keywords = keywords | {"time": {"dead": "died"}, "exit": "last", "origin": "start"}
    history = wide(table, recode=advised(refusal(wide, table, **keywords)), **keywords)
    assert (events(history), days(history)) == (EVENTS, DAYS)


def test_the_advice_on_spellings_keeps_the_usual_one():
    table = TABLE.assign(arm=column("Drug", "Drug", "drug", "DRUG", "Placebo"))
    history = subjects(table, recode=advised(doubt(subjects, table)))
    assert set(history.stays["arm"]) == {"Drug", "Placebo"}
