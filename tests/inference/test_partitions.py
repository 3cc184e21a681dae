"""Which files are partitions, and how they are read. The sums are held against the whole study."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms.inference.backends.likelihood_sums import InMemory, Subjects
from bayesms.inference.backends.partitions import Partitions
from tests.simulated import illness_death

read = ms.EventHistory.from_stays
START = pd.Timestamp("2020-01-01")


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 1200
    covariates = {
        "age": rng.uniform(40, 90, n).round(),
        "site": rng.choice(["007", "a/b c", "north"], n),
        "dose": rng.choice([0.5, 2.0], n),
        "smoker": rng.random(n) < 0.3,
        "weight": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
    }
    return illness_death(*rng.exponential(2, (3, n)).round(3) + 0.001, 3.0, **covariates)


def write(folder, table, parts=3):
    for number, part in table.groupby(table.iloc[:, 0] % parts):
        part.to_parquet(folder / f"{number}.parquet", index=False)
    return folder


def assert_reads(given, sample, whole, formula="age", **options):
    """The events, person-time and sums of covariates are those of `whole`. Gives the notes."""
    spec = ms.Model(sample, formula, cuts=2, **options)._spec
    study, expected = Partitions.of(spec, given, None), InMemory(spec.with_data(whole))
    assert study.subjects == whole.n_subjects
    slots = [np.random.default_rng(0).normal(0, 0.05, (2, h.size)) for h in spec.hazards]
    for method, *arguments in [(Subjects.totals,), (Subjects.cumulative_hazards, slots)]:
        found = study.sums(spec).sum(method, *arguments)
        for ours, right in zip(found, method(expected, *arguments), strict=True):
            np.testing.assert_allclose(ours, right, rtol=1e-8, atol=1e-8)
    return " ".join(study.notes)


def test_files_are_found_as_pyarrow_finds_them(table, tmp_path):
    folder = tmp_path / ".hidden_above"
    (folder / "deeper").mkdir(parents=True)
    (folder / "_temporary").mkdir()
    names = ["a.parquet", "b.PQ", "deeper/000000_0", "_temporary/c.parquet", ".d.parquet"]
    for number, name in enumerate(names):
        table[table["id"] % 5 == number].to_parquet(folder / name)
    table[:0].to_parquet(folder / "empty.parquet")
    for name in ("._a.parquet", "_SUCCESS"):
        (folder / name).write_bytes(bytes(100))
    whole = read(pd.read_parquet(folder))
    (folder / "README").write_text("Stays.")
    notes = assert_reads(folder, whole.take(range(300)), whole)
    assert "720 subjects in 3 partitions" in notes
    assert 'Passed over "README", as' in notes


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.thorough
def test_folders_give_their_columns_to_the_rows(table, tmp_path, listed):
    table.to_parquet(tmp_path, partition_cols=["site", "dose", "smoker"], index=False)
    given = list(tmp_path.rglob("*.parquet")) if listed else tmp_path
    formula = "site + dose + C(smoker)"
    assert_reads(given, read(table[table["id"] < 400]), read(table), formula)


def dated(table):
    days = {name: pd.to_timedelta((table[name] * 1000).round(), "D") for name in ("entry", "exit")}
    return table.assign(**{name: START + since for name, since in days.items()})


def durations(table):
    return table.assign(**{n: pd.to_timedelta(table[n] * 365.25, "D") for n in ("entry", "exit")})


def own_words(table):
    return table.replace({"to": {"cens": "9"}}).rename(columns={"id": "who", "exit": "left"})


def subjects(table):
    first = table[table["from"] == "0"].replace({"to": {"cens": "0"}})
    return first[["id", "exit", "to", "age"]].set_axis(["key", "time", "status", "age"], axis=1)


READINGS = {
    "durations": (durations, lambda t: read(t, unit="years")),
    "dates": (dated, lambda t: read(t, origin=START.date(), unit="weeks")),
    "own words": (
        own_words,
        lambda t: read(t, id="who", exit="left", censored=9, states={0: "c", 1: "b", 2: "a"}),
    ),
    "no ids": (subjects, ms.EventHistory.from_subjects),
    "subset": (pd.DataFrame, lambda t: read(t).subset({"age": {"min": 60}, "dose": 2})),
    "horizon": (pd.DataFrame, lambda t: read(t).censor_at(horizon=1.0)),
    "complete": (pd.DataFrame, lambda t: read(t).drop_missing()),
    "merged": (pd.DataFrame, lambda t: read(t).merge_states({"event": ["1", "2"]}).censor_at(2)),
}


@pytest.mark.parametrize("name", READINGS)
@pytest.mark.thorough
def test_partitions_are_read_and_changed_as_the_sample_was(table, tmp_path, name):
    rewritten, reader = READINGS[name]
    raw = rewritten(table)
    assert_reads(write(tmp_path, raw), reader(raw[raw.iloc[:, 0] < 500]), reader(raw))


@pytest.mark.parametrize("name", READINGS)
@pytest.mark.thorough
def test_partitions_may_be_the_stays_of_a_history_however_it_was_read(table, tmp_path, name):
    rewritten, reader = READINGS[name]
    whole = reader(rewritten(table))
    assert_reads(write(tmp_path, whole.stays), whole.take(range(150)), whole)


def test_a_file_may_lack_a_level_a_transition_or_anyone_in_the_subset(table, tmp_path):
    ill = table["id"].isin(table.loc[table["to"] == "1", "id"])
    table.assign(ill=ill).to_parquet(tmp_path, partition_cols=["site", "ill"], index=False)
    whole = read(table).subset({"site": ["007", "north"]})
    notes = assert_reads(tmp_path, whole.take(range(300)), whole)
    assert "in 4 partitions" in notes
    assert "changed by subset()" in notes


def test_a_doubt_about_a_file_is_voiced_once_and_the_samples_keyword_settles_it(table, tmp_path):
    coded = table.assign(age=table["age"].mask(table["id"].isin([900, 903, 906]), 999))
    sample = table[table["id"] < 500]
    with pytest.warns(ms.BayesmsWarning, match=r"partition 0\.parquet.*999") as caught:
        assert_reads(write(tmp_path, coded), read(sample), read(coded, as_is=["age"]))
    assert len(caught) == 1
    recode = {"age": {999: 50}, "weight": {999: ""}}
    write(tmp_path, coded.drop(columns="weight"))
    assert_reads(tmp_path, read(sample, recode=recode), read(coded.replace({"age": {999: 50}})))


@pytest.mark.parametrize("rounding", ["up", "down", "nearest"])
def test_times_are_placed_within_their_step_as_the_samples_are(table, tmp_path, rounding):
    whole, options = read(table), {"resolution": 0.001, "rounding": rounding}
    assert_reads(write(tmp_path, table), whole.take(range(300)), whole, **options)


def test_a_list_may_hold_files_of_any_format(table, tmp_path):
    files = [tmp_path / "a.csv", tmp_path / "b.parquet"]
    table[table["id"] < 500].to_csv(files[0], index=False, sep=";", decimal=",")
    table[table["id"] >= 500].to_parquet(files[1])
    assert_reads(files, read(files[0], decimal=","), read(table))


def test_the_posterior_is_that_of_the_subset(table, tmp_path):
    old = table[(table["age"] > 65) & (table["from"] == "0")]
    stretched = table.assign(exit=table["exit"].where(table["age"] > 65, 5 * table["exit"]))
    stays = stretched[stretched["from"] == "0"]
    model = ms.Model(read(stays[:300]).subset({"age": {"min": 66}}), cuts=1)
    fit = model.fit(seed=1, method="laplace", partitions=write(tmp_path, stays), progress=False)
    rates = [(old["to"] == state).sum() / old["exit"].sum() for state in "12"]
    np.testing.assert_allclose(fit.hazards([1]).mean(("chain", "draw"))[:, 0], rates, rtol=0.01)


@pytest.mark.parametrize(
    ("sample_of", "doubt"),
    [
        (lambda t: read(t).subset(t.groupby("id")["age"].first().to_numpy() > 70), "True and"),
        (lambda t: read(t.assign(entry=t["entry"] * 7, exit=t["exit"] * 7)), "unit of time"),
        (lambda t: read(pd.concat([t, t.assign(id=t["id"] + 5000)])), "fewer subjects"),
    ],
)
def test_a_sample_that_is_none_of_the_partitions_gets_a_warning(table, tmp_path, sample_of, doubt):
    spec = ms.Model(sample_of(table), cuts=1)._spec
    with pytest.warns(ms.BayesmsWarning, match=doubt):
        assert doubt in Partitions.of(spec, write(tmp_path, table), None).notes[-1]


def test_what_cannot_be_read_is_named(table, tmp_path):
    def fit(given, sample=None):
        model = ms.Model(sample or read(table), "age", cuts=1)
        model.fit(method="laplace", partitions=given, progress=False)

    for given, message in [(tmp_path, "no files"), (tmp_path / "x", "cannot read"), (3, "takes")]:
        with pytest.raises(ms.ArgumentError, match=message):
            fit(given)
    write(tmp_path, table.drop(columns=["age", "dose"]))
    with pytest.raises(ms.DataError, match='lacks the column "age"'):
        fit(tmp_path)
    with pytest.raises(ms.DataError, match='"dose", by which the sample is a subset'):
        fit(tmp_path, read(table).subset({"dose": 2}))
    (tmp_path / "1.parquet").write_bytes((tmp_path / "1.parquet").read_bytes()[:2000])
    with pytest.raises(ms.DataError, match=r"partition 1\.parquet: It cannot be read"):
        fit(tmp_path)


def test_a_file_that_changes_between_passes_is_refused(table, tmp_path):
    spec = ms.Model(read(table), cuts=1)._spec
    sums = Partitions.of(spec, write(tmp_path, table), None).sums(spec)
    write(tmp_path, table[table["id"] < 900])
    with pytest.raises(ms.DataError, match="changed since"):
        sums.sum(Subjects.totals)
