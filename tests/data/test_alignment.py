"""Whose value it is: masks, weights and joins."""

import numpy as np
import pandas as pd
import pytest

from bayesms import BayesmsWarning, EventHistory
from bayesms.data.operations import as_dataset as record
from bayesms.data.operations.alignment import by_row, by_subject
from tests.data.helpers import noted, random_history, refusal

subjects = EventHistory.from_subjects
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "id": rng.permutation(60) + 1,
        "time": rng.integers(1, 50, 60),
        "status": rng.integers(2, size=60),
        "sex": rng.choice(["F", "M"], 60),
        "age": rng.normal(60, 9, 60),
    }
)
NAMELESS = TABLE.rename(columns={"id": "patient"})


def ages(history):
    return sorted(history.stays["age"])


WOMEN = sorted(TABLE["age"][TABLE["sex"] == "F"])


@pytest.mark.parametrize(
    "mask",
    [
        lambda data: TABLE.set_index("id")["sex"] == "F",
        lambda data: (TABLE.set_index(TABLE["id"].astype(str))["sex"] == "F").astype("boolean"),
        lambda data: pd.Series((TABLE["sex"] == "F").to_numpy(), TABLE["id"].to_numpy()),
        lambda data: TABLE["sex"] == "F",
        lambda data: data.stays["sex"] == "F",
        lambda data: data.stays.sort_values("age")["sex"] == "F",
        lambda data: (data.stays["sex"] == "F") & (data.stays["age"] > 0),
        lambda data: data.stays.groupby("id")["sex"].first() == "F",
    ],
)
def test_a_mask_selects_the_subjects_that_its_index_names(mask):
    history = subjects(TABLE)
    assert ages(history.subset(mask(history))) == WOMEN


def test_a_threshold_on_the_tables_own_rows_selects_those_subjects():
    assert ages(subjects(TABLE).subset(TABLE["age"] > 60)) == sorted(TABLE.query("age > 60")["age"])


@pytest.mark.parametrize("table", [TABLE, NAMELESS], ids=["ids", "no ids"])
def test_a_mask_from_a_shuffled_or_filtered_table_follows_its_labels(table):
    for rows in (table.sample(frac=1, random_state=1), table[table["age"] > 55]):
        chosen = (rows["sex"] == "F") & (rows["time"] > 9)
        assert ages(subjects(rows).subset(chosen)) == sorted(rows["age"][chosen])


def test_an_index_that_can_mean_two_things_is_warned_of():
    history, mask = subjects(TABLE), (TABLE["sex"] == "F") & (TABLE["age"] > 0)
    mask = pd.Series(mask.to_numpy())  # nothing shows which table it was made from
    with pytest.warns(BayesmsWarning, match="another order"):
        history.subset(mask)
    assert history.subset(mask.to_numpy()).n_subjects == len(WOMEN)


def test_an_index_of_strangers_is_refused():
    mask = TABLE.set_index(TABLE["id"] + 30)["sex"] == "F"
    assert "index" in refusal(subjects(TABLE).subset, mask)
    assert "index" in refusal(subjects(NAMELESS).subset, mask.rename_axis("case"))


def test_weights_are_matched_to_subjects_with_several_stays():
    history = random_history(0)
    ids, stays = np.arange(1, 26), history.stays
    shuffled = pd.Series(ids / 10, pd.Index(ids, name="id")).sample(frac=1, random_state=0)
    by_stay = stays["id"] / 10
    for weights in (shuffled, by_stay, by_stay[~stays.duplicated("id")], pd.Series(ids / 10)):
        np.testing.assert_array_equal(by_subject(weights, history._cohort, "weights="), ids / 10)
    assert "within subjects" in refusal(by_subject, stays["exit"], history._cohort, "weights=")


def test_weights_are_matched_to_the_rows_of_a_population():
    weights = pd.Series({"b": 2, "a": 1, "c": 3})
    assert by_row(weights, pd.Index(["a", "b"]), "weights=").tolist() == [1, 2]
    assert "index" in refusal(by_row, weights, pd.Index(["a", "d"]), "weights=")


def without_age(table):
    return table.drop(columns="age")


@pytest.mark.parametrize(
    "history",
    [
        lambda: subjects(without_age(NAMELESS)),
        lambda: subjects(without_age(NAMELESS).set_index("patient")),
        lambda: subjects(without_age(TABLE).set_index("id")),
    ],
)
def test_a_join_finds_the_ids_in_a_covariate_or_an_index(history):
    for people, id in ((NAMELESS, "patient"), (NAMELESS.set_index("patient"), "patient")):
        joined = history().join(people[::-1], id=id, covariates=["age"])
        np.testing.assert_array_equal(joined.stays["age"], TABLE["age"])


def test_row_numbers_are_never_joined_on():
    numbered, people = subjects(TABLE[["time", "status"]]), TABLE[["id", "age"]]
    saved = record.from_dataset(record.to_dataset(numbered))
    resampled = subjects(without_age(TABLE)).take([0, 0, 1])
    for history in (numbered, numbered.censor_at(20), saved, resampled):
        assert "row numbers" in refusal(history.join, people)


def test_ids_that_lost_their_zeros_are_warned_of():
    history = subjects(without_age(TABLE).assign(id=TABLE["id"].astype(str).str.zfill(2)))
    with pytest.warns(BayesmsWarning, match="9 ids were not joined"):
        history.join(TABLE[["id", "age"]])
    assert noted(history.join(TABLE[["id", "age"]], as_is=["id"]), "9 subjects are not in")


@pytest.mark.parametrize(
    ("levels", "wanted"),
    [
        ([1.0, 2.0], "1"),
        (["01", "02"], 1),
        ([True, False], "true"),
        (np.float32([1.2, 1.3]), 1.2),
        (pd.to_datetime(["2020-01-01", "2021-01-01"]), "2020-01-01"),
        (pd.cut([10, 60], [0, 50, 70]), "(0, 50]"),
        (pd.cut([10, 60], [0, 50, 70]), pd.Interval(0, 50)),
    ],
)
def test_a_level_is_found_however_it_was_typed(levels, wanted):
    history = subjects(pd.DataFrame({"time": [1, 2], "status": [1, 0], "x": levels}))
    assert history.subset({"x": wanted}).stays["exit"].tolist() == [1]


@pytest.mark.parametrize("kinds", [(float, np.float32), (np.float32, float), (float, float)])
def test_a_value_from_the_last_day_explains_nothing_despite_rounding(kinds):
    days = TABLE["time"].to_numpy()
    history = subjects(TABLE.assign(time=(days / 30.4375).astype(kinds[0])))
    last = (days * (12 / 365.25)).astype(kinds[1])
    labs = pd.concat(TABLE[["id"]].assign(month=t, high=k) for k, t in enumerate([0 * last, last]))
    assert history.join(labs, time="month").stays["high"].tolist() == [0] * 60


@pytest.mark.parametrize(
    "zones", [("America/Bogota", None), (None, "Asia/Tokyo"), ("Europe/Berlin", "Europe/Berlin")]
)
def test_dates_are_the_same_days_with_and_without_a_zone(zones):
    start = pd.Timestamp("2021-03-01") + pd.to_timedelta(TABLE["id"], "D")
    end = start + pd.to_timedelta(TABLE["time"], "D")
    own, other = ([day.dt.tz_localize(zone) for day in (start, end)] for zone in zones)
    history = subjects(TABLE.assign(start=own[0], time=own[1]), origin="start")
    labs = pd.concat(TABLE[["id"]].assign(day=day, high=k) for k, day in enumerate(other))
    assert history.join(labs, time="day").stays["high"].tolist() == [0] * 60


def test_a_mask_made_from_the_table_itself_goes_by_its_rows():
    mask = (TABLE["sex"] == "F") & (TABLE["age"] > 0)
    assert ages(subjects(TABLE).subset(mask)) == WOMEN


def test_a_table_made_from_the_stays_is_joined_though_their_ids_are_row_numbers():
    history = subjects(NAMELESS)
    stays = history.stays
    joined = history.join(stays[["id"]].assign(score=stays["age"])).stays
    assert joined["score"].equals(joined["age"])
    copied = pd.DataFrame({"id": stays["id"].tolist(), "score": stays["age"].tolist()})
    assert "row numbers" in refusal(history.join, copied)
    assert history.join(copied, as_is=["id"]).stays.equals(joined)
