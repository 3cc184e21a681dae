import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms.data.mortality.life_table import Mortality
from tests import lifetime
from tests.lifetime import TABLE, table_frame, table_rate

KEYS = {"age": "age", "year": "year", "sex": "sex"}
FRAME = table_frame()


def hmd_file(path, header, cells):
    """In the layout of the Human Mortality Database, with made-up numbers."""
    lines = ["Utopia, Death rates (period 1x1), \tLast modified: 01 Jan 2020;  Methods v6", ""]
    lines.append("  Year          Age" + "".join(f"{name:>16}" for name in header))
    for year in ("2000", "2001-", "2001+", "2002"):
        for age in range(111):
            values = cells(age, int(year[:4]) + 7 * year.endswith("-"))
            label = f"{age}+" if age == 110 else str(age)
            lines.append(f"  {year:<8}{label:>9}" + "".join(f"{value:>16}" for value in values))
    path.write_text("\r\n".join(lines) + "\r\n")
    return path


def test_death_rates_of_the_human_mortality_database_load(tmp_path):
    def cells(age, year):
        female, male = (f"{table_rate(age, year, sex):.6f}" for sex in "FM")
        return female, "." if age > 107 else male, "0.020000"

    path = hmd_file(tmp_path / "Mx_1x1.txt", ["Female", "Male", "Total"], cells)
    table = ms.LifeTable(path, **KEYS)
    assert repr(table) == "LifeTable(ages 0 to 110, years 2000 to 2002, by sex)"
    assert table.rates["Male", 2001, 70] == pytest.approx(table_rate(70, 2001, "M"), abs=1e-6)
    assert table.rates["Male", 2002, 110] == table.rates["Male", 2002, 107]
    assert "no rate in 9 cells" in table.notes[0]
    mortality, who = Mortality(table, "years"), {"age": 60, "year": 2000, "sex": ["F", "m"]}
    rates = mortality.rates(mortality.places(pd.DataFrame(who)), np.array(0))
    assert rates == pytest.approx(table_rate(60, 2000, ["F", "M"]), abs=1e-6)
    assert (ms.LifeTable(path, year="year").rates == 0.02).all()


def test_its_life_tables_load_with_a_file_for_each_sex(tmp_path):
    header = ["mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]

    def file(sex):
        return hmd_file(
            tmp_path / f"{sex}ltper_1x1.txt",
            header,
            lambda age, year: [f"{table_rate(age, year, sex):.5f}", *["0.5"] * 7],
        )

    table = ms.LifeTable({sex: file(sex) for sex in "FM"}, **KEYS)
    assert table.rates["M", 2002, 80] == pytest.approx(table_rate(80, 2002, "M"), abs=1e-5)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (FRAME.sample(frac=1, random_state=1), {}),
        (FRAME.assign(qx=-np.expm1(-FRAME["rate"])).drop(columns="rate"), {}),
        (FRAME.assign(rate=1000 * FRAME["rate"]), {"per": 1000}),
        (FRAME.assign(rate=FRAME["rate"] / 365.25), {"per": "days"}),
        (FRAME.rename(columns={"age": "x", "rate": "mu"}), {"columns": {"age": "x", "rate": "mu"}}),
        (FRAME.rename(columns=str.upper), {}),
    ],
)
def test_other_spellings_give_the_same_rates(frame, options, tmp_path):
    frame.to_csv(tmp_path / "table.csv", index=False, sep=";", decimal=",")
    for source in (frame, tmp_path / "table.csv"):
        pd.testing.assert_series_equal(ms.LifeTable(source, **KEYS, **options).rates, TABLE.rates)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (FRAME.drop(index=40), 'gap, the first at age 40, year 2000, sex "F"'),
        (FRAME[FRAME["age"] % 5 == 0], "gaps, the first at age 1,"),
        (FRAME[FRAME["year"] != 2003], "year 2003"),
        (FRAME.assign(rate=1000 * FRAME["rate"]), "not to be per person-year"),
        (FRAME.assign(rate=100 * FRAME["rate"]), "not to be per person-year"),
        (FRAME.assign(rate=FRAME["rate"] / 12), 'per="months"'),
        (FRAME.assign(rate=FRAME["rate"] / 365), 'per="days"'),
        (FRAME.assign(rate=-FRAME["rate"]), "at least 0"),
        (FRAME.assign(rate="high"), "is not a number"),
        (FRAME.assign(age=FRAME["age"] + 0.5), "not a whole number"),
        (FRAME.assign(age=FRAME["age"] * 365), "from 0 to 150"),
        (FRAME.rename(columns={"rate": "qx"}).assign(qx=2.0), "probability above 1"),
        (FRAME.rename(columns={"rate": "deaths"}), "Name its rates"),
        (FRAME.drop(columns="sex"), 'no column "sex"'),
        (pd.concat([FRAME.assign(region=r) for r in "NS"]), 'also by "region"'),
    ],
)
def test_a_faulty_table_is_refused_with_the_cause(frame, words):
    with pytest.raises(ms.DataError, match=words):
        ms.LifeTable(frame, **KEYS)


@pytest.mark.parametrize(
    ("change", "unit", "words"),
    [
        ({}, None, "unit of time"),
        ({}, "cycles", 'cannot be "cycles"'),
        ({"sex": "X"}, "years", '"sex" is "X" for some subjects'),
        ({"sex": 1}, "years", 'has only "F"'),
        ({"age": 24000.0}, "years", "Give it in years"),
        ({"age": np.nan}, "years", "missing"),
        ({"year": 1990}, "years", "Extend the table"),
        ({"exit": 80.0}, "years", "If age is the time scale"),
    ],
)
def test_subjects_whom_it_cannot_serve_are_refused(change, unit, words):
    stays = {"id": [1, 2], "from": "a", "to": "b", "entry": 0.0, "exit": [1.5, 2.25]}
    stays = pd.DataFrame(stays | {"age": 60.0, "year": 2010, "sex": "F"} | change)
    data = ms.EventHistory.from_stays(stays, unit=unit)
    for use in (
        lambda: ms.Model(data, background=TABLE, resolution=None),
        lambda: ms.classical.expected_survival(data, TABLE, [1]),
    ):
        with pytest.raises(ms.DataError, match=words):
            use()


def test_age_and_year_advance_and_the_last_of_each_holds():
    who, mortality = lifetime.people(50, np.random.default_rng(1)), Mortality(TABLE, "months")
    places, years = mortality.places(who), np.arange(80)
    yearly = np.array([lifetime.population_rate(who, year + 0.5) for year in years])
    np.testing.assert_allclose(12 * mortality.rates(places, years[:, None]), yearly)
    np.testing.assert_allclose(12 * mortality.rates_at(places, np.full(50, 24.0)), yearly[1])
    whole = yearly[0] / 2 + yearly[1:79].sum(axis=0) + yearly[79] / 4
    np.testing.assert_allclose(mortality.cumulative(places, 6.0, 79.25 * 12), whole)


def test_a_date_serves_as_the_year():
    who = pd.DataFrame({"age": 60, "year": pd.to_datetime(["2008-07-02"]), "sex": "F"})
    assert Mortality(TABLE, "days").places(who)[1] == pytest.approx(8.5)
