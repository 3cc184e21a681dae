"""Labels, units and steps change what is shown, and nothing else."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import bayesms as ms
from bayesms.report.display import Display
from bayesms.report.figures import style
from tests.report.reading import assert_shows, stays, study, summary_of

WORDS = {
    "labels": {"age": "Age", "arm": "Treatment", "arm=A": "placebo", "weight": "Weight"},
    "units": {"age": "years", "weight": "kg"},
    "per": {"age": 10},
}
TIMES = "\N{MULTIPLICATION SIGN}"


def richer():
    table = stays(90)
    number = table["id"].str[6:].astype(int)
    bands = pd.cut(number % 9, [-1, 2, 5, 9]).astype(str)
    weight = (60 + number / 3).where(number % 10 > 0)
    return study(table.assign(band=bands, male=number % 2, weight=weight, **{"a:b": number % 3}))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("C(arm, contr.treatment('B'))", ["Treatment: placebo vs B"]),
        ("age * arm", ["Age, per 10 years", "Treatment: B vs placebo", None]),
        ("age + band", ["Age, per 10 years", "band: (2, 5] vs (-1, 2]", "band: (5, 9] vs (-1, 2]"]),
        ("age + male + I(age > 55)", ["Age, per 10 years", "male: 1 vs 0", "age > 55"]),
        ("poly(age, 2)", ["Age: curve, part 1", "Age: curve, part 2"]),
        ("C(`a:b`)", ["a:b: 1 vs 0", "a:b: 2 vs 0"]),
    ],
)
def test_terms_in_words(formula, expected):
    spec = ms.Model(richer(), formula, cuts=1)._spec
    display = Display(spec, **WORDS | {"per": {"age": 10} if formula.startswith("age") else None})
    product = f"(Age, per 10 years) {TIMES} (Treatment: B vs placebo)"
    assert [*map(display.term, spec.hazards[0].terms)] == [own or product for own in expected]


def test_a_recurrence_is_not_called_staying():
    data = ms.simulate({"well->well": 1, "well->ill": 0.5}, 30, censoring=2, seed=1)
    display = Display(ms.Model(data, cuts=1)._spec)
    assert display.reworded("well->well, ill->ill") == "well → well, staying in ill"


def test_a_ratio_per_ten_units_is_that_of_the_hazards_ten_units_apart():
    prior = ms.Model(study(), "age * arm", cuts=1).sample_prior(seed=1, draws=5)
    ratios = prior.hazard_ratios(per={"age": 10})
    rates = prior.hazards(5, by={"age": [50, 60], "arm": ["A", "B"]}).squeeze("time", drop=True)
    expected = rates.sel(age=60) / rates.sel(age=50)
    np.testing.assert_allclose(ratios.sel(term="age"), expected.sel(arm="A"))
    both = ratios.sel(term=["age", "age:arm[B]"]).prod("term")
    np.testing.assert_allclose(both, expected.sel(arm="B"))
    xr.testing.assert_equal(ratios.sel(term="arm[B]"), prior.hazard_ratios().sel(term="arm[B]"))
    assert (ratios.name, ratios.attrs) == ("hazard_ratio", {"per": "age 10"})


def test_the_report_scales_both_ratios_and_leaves_the_priors_per_unit(fit, read_report):
    words = {key: {k: v for k, v in own.items() if k != "weight"} for key, own in WORDS.items()}
    report = read_report(fit, **words)
    mine, other = report.table("Hazard ratios").row("Age, per 10 years", "well → ill")
    assert_shows(
        mine, summary_of(fit.hazard_ratios().sel(transition="well->ill", term="age") ** 10)
    )
    cox = ms.classical.cox(fit.data, "arm + age").table.loc["well->ill", "age"]
    assert_shows(other, cox[["hazard_ratio", "lower", "upper"]] ** 10)
    assert "per unit" in report.table("Cuts and priors of well → ill").row("Age")[0]
    assert "arm[B]" not in report.sections["results"] + report.sections["methods"]
    for beginning in ("Hazard ratios", "The probability of being in each", "Mean time"):
        cells = " ".join(cell for row in report.table(beginning).rows[1:] for cell in row[2:])
        assert len({len(own) for own in re.findall(r"\d\.(\d+)", cells)}) <= 1


def test_characteristics_by_group(read_report):
    data = richer()
    prior = ms.Model(data, "age + male", cuts=1).sample_prior(seed=1, draws=4)
    table = read_report(prior, groups="arm", **WORDS).table("Characteristics")
    own = data.stays.drop_duplicates("id").query("arm == 'B'")
    assert table.rows[0] == ["Characteristic", "All", "Treatment: placebo", "Treatment: B"]
    assert table.row("Subjects") == ["90", str(90 - len(own)), str(len(own))]
    assert table.row("male: 1")[2] == f"{own['male'].sum()} ({own['male'].mean():.1%})"
    assert_shows(table.row("Weight (kg)")[2], own["weight"].quantile([0.5, 0.25, 0.75]))
    assert table.row("Weight: missing")[::2] == ["9", str(own["weight"].isna().sum())]


def test_the_summary_leaves_out_states_in_which_nobody_starts(fit, read_report):
    days = fit.time_in_state(20, draws=100).sel(state="ill")
    report = read_report(fit, results={"Days ill": days}, from_state="ill")
    assert (
        report.table("Days ill, in days").row("well")[0].replace(" (", " days (")
        in report.sections["summary"]
    )
    assert "from “ill”" not in report.sections["summary"]
    assert {row[0] for row in report.table("The probability of being in a").rows[1:]} == {"ill"}


def test_a_result_and_its_contrast_are_one_finding_with_the_reference_first(read_report):
    model = ms.Model(study(), "C(arm, contr.treatment('B')) + age", cuts=1)
    prior = model.sample_prior(seed=1, draws=8)
    days = prior.time_in_state(20, by={"arm": ["A", "B"]}).sel(state="ill")
    results = {
        "Days ill": days,
        "Days ill: arm = A minus arm = B": days.sel(arm="A") - days.sel(arm="B"),
    }
    report = read_report(prior, results=results, labels={"arm": "Treatment", "age": "Age"})
    (gap,) = report.table("Days ill: A minus B (Treatment), in days").rows[1:]
    assert gap[0] == "well"
    finding = next(own for own in report.sections["summary"].split("\n") if "Days ill" in own)
    assert finding.startswith("Days ill, up to 20 days: ")
    assert finding.endswith(
        f"Difference, A minus B (Treatment): {gap[1].replace(' (', ' days (')}."
    )
    assert report.table("Characteristics").rows[0][2:] == ["Treatment: B", "Treatment: A"]
    assert "(Treatment + Age)" in report.sections["methods"]


@pytest.mark.parametrize(
    ("unit", "end", "ticks"),
    [
        ("days", 1096, [0, 365, 730, 1095]),
        ("days", 21, [0, 7, 14, 21]),
        (None, 21, [0, 5, 10, 15, 20]),
    ],
)
def test_a_time_axis_that_ends_on_a_year_or_week_is_marked_in_those(unit, end, ticks):
    style.span(ax := Figure().add_subplot(), 0, end, unit)
    assert ax.get_xticks().tolist() == ticks


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per": {"arm": 2}}, "a factor or a curve has none"),
        ({"per": {"age": 0}}, "positive number"),
        ({"per": 10}, "is a dict"),
        ({"labels": {"agee": "Age"}}, 'Did you mean "age"'),
        ({"labels": {"arm=C": "other"}}, 'no value of "arm"'),
        ({"units": {"age": 1}}, "dict of texts"),
        ({"groups": "id"}, "no covariate"),
        ({"from_state": "dead"}, "choices are"),
        ({"figures": "png"}, '"svg", "pdf"'),
        ({"comparison": pd.DataFrame()}, "bayesms.compare"),
    ],
)
def test_mistakes_are_refused_before_any_work(fit, tmp_path, options, message):
    with pytest.raises(ms.ArgumentError, match=message):
        fit.report(tmp_path / "report.html", **options)
