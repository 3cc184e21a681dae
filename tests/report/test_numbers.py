"""The numbers in the report are those of the API, and of the classical estimators."""

import re

import numpy as np
import pytest

import bayesms as ms
from bayesms import classical
from bayesms.data.operations.as_dataset import fingerprint
from bayesms.numerics.memo import remembering
from bayesms.predict.engines import large_cohort
from bayesms.predict.quantities import question
from bayesms.report import classical_counterparts as crude
from bayesms.report import estimates
from tests.report.reading import assert_shows, limits_of, quick_fit, stays, study, summary_of

TIMES, START, HORIZON, BY = [7, 21], 2, 18, {"arm": ["A", "B"]}
LABELS = {"arm[B]": "arm: B vs A", "age": "age"}


@pytest.fixture(scope="module")
def results(fit):
    p = fit.state_probabilities(TIMES, START, by=BY).sel(state="dead")
    return {
        "Risk": p,
        "Difference": p.sel(arm="B") - p.sel(arm="A"),
        "Ratio": p.sel(arm="A") / p.sel(arm="B"),
        "Survival": 1 - p,
        "Extra": fit.extra_length_of_stay(),
    }


@pytest.fixture(scope="module")
def refits(fit):
    return fit.sensitivity(lambda f: f.hazard_ratios(), {"flat": {"cuts": 1}}, progress=False)


@pytest.fixture(scope="module")
def report(fit, checks, results, refits, read_report):
    asked = {"results": results, "checks": checks, "sensitivity": refits}
    return read_report(fit, times=TIMES, start=START, horizon=HORIZON, **asked)


def test_sections_come_in_order(report):
    assert list(report.sections)[1:] == ["summary", "data", "results", "model", "checks", "methods"]


def test_state_probabilities(fit, report):
    ours = fit.state_probabilities(TIMES, START)
    theirs = classical.state_probabilities(fit.data, TIMES, start=START)
    table = report.table("The probability of being in each state")
    for state in fit.data.states:
        for time in TIMES:
            mine, other = table.row(state, str(time))
            assert_shows(mine, summary_of(ours.sel(state=state, time=time)), 100)
            assert_shows(other, limits_of(theirs.sel(state=state, time=time)), 100)
    assert "At 21 days, for those at risk at 2 days," in report.sections["summary"]
    assert f"{table.row('dead', '21')[0]} for “dead”" in report.sections["summary"]


def test_transition_probabilities_and_time_in_state(fit, report):
    ours = fit.transition_probabilities(7, START), fit.time_in_state(HORIZON, START)
    steps = classical.aalen_johansen(fit.data, 7, START).squeeze()
    means = classical.time_in_state(fit.data, HORIZON, start=START)
    for a, b in [("well", "well"), ("well", "ill"), ("well", "dead"), ("ill", "ill")]:
        mine, other = report.table("The probability of being in a state").row(a, b, "7 days")
        assert_shows(mine, summary_of(ours[0].sel(from_state=a, to_state=b)), 100)
        assert_shows(other, limits_of(steps.sel(from_state=a, to_state=b)), 100)
        mine, other = report.table("Mean time (days)").row(a, b)
        assert_shows(mine, summary_of(ours[1].sel(from_state=a, state=b)))
        assert_shows(other, limits_of(means.sel(from_state=a, state=b)))
    assert "half a step (0.5 days) shorter" in report.sections["results"]


def test_hazard_ratios(fit, report):
    cox, ours = classical.cox(fit.data, "arm + age").table, fit.hazard_ratios()
    for (name, term), row in cox.iterrows():
        mine, other = report.table("Hazard ratios").row(LABELS[term], name.replace("->", " → "))
        assert_shows(mine, summary_of(ours.sel(transition=name, term=term)))
        assert_shows(other, row[["hazard_ratio", "lower", "upper"]])
        assert (f"{mine} for " in report.sections["summary"]) == (term == "arm[B]")


def test_the_summary_of_a_plain_report_quotes_the_tables(fit, read_report):
    report = read_report(fit, start=START, horizon=HORIZON)
    pattern = r"in “well” at 2 days spent on average a further (.*?) in “well”"
    sentence = re.search(pattern, report.sections["summary"])
    assert sentence[1].replace(" days", "") == report.table("Mean time").row("well", "well")[0]
    ratio = report.table("Hazard ratios").row("age", "ill → dead")[0]
    assert f"{ratio} for ill → dead" in report.sections["summary"]


def test_contrasts_stand_beside_the_crude_ones(fit, results, report):
    a, b = (
        classical.state_probabilities(fit.data.subset({"arm": arm}), 21, start=START)
        .sel(state="dead")
        .squeeze()
        for arm in "AB"
    )
    z, (pa, pb) = 1.959964 * np.array([0, -1, 1]), (float(a.estimate), float(b.estimate))
    expected = {
        "Difference": pb - pa + z * float(a.variance + b.variance) ** 0.5,
        "Ratio": pa / pb * np.exp(z * float(a.variance / pa**2 + b.variance / pb**2) ** 0.5),
    }
    for title, theirs in expected.items():
        mine, other = report.table(title).row("21 days")
        assert report.table(title).rows[0][-1] == "Aalen-Johansen, unadjusted"
        scale, unit = (100, " percentage points") if title == "Difference" else (1, "")
        assert_shows(mine, summary_of(results[title].sel(time=21)), scale)
        assert_shows(other, theirs, scale)
        assert mine.replace(" (", f"{unit} (") in report.sections["summary"]
    assert_shows(report.table("Risk").row("B", "21 days")[1], limits_of(b), 100)
    extra = classical.extra_length_of_stay(fit.data, weighting="exposed")["estimate"]
    assert_shows(report.table("Extra").row("exposed")[1], [extra])


def test_other_arithmetic_gets_no_counterpart_although_its_labels_fit(results, report):
    (mine,) = report.table("Survival").row("B", "21 days")
    assert_shows(mine, summary_of(results["Survival"].sel(arm="B", time=21)))


def test_what_is_recognised(fit):
    def recipe(values):
        return crude.recognise(estimates.Estimator(fit), values)

    assert recipe(fit.first_passage_probabilities(9, draws=8)) is None
    assert recipe(fit.state_probabilities(9, population={"arm": "A"}, draws=8)) is None
    assert recipe(fit.state_probabilities(9, scale={"well->ill": 0.5}, draws=8)) is None
    assert recipe(fit.state_probabilities(9, by={"age": [45]}, draws=8)).by == {"age": [45]}
    partial = fit.cumulative_incidence(9, remove="ill", draws=8)
    theirs = crude.counterpart(estimates.Estimator(fit), partial, recipe(partial))
    expected = classical.state_probabilities(fit.data, 9, without="ill").sel(state="dead")
    assert theirs["estimate"].item() == pytest.approx(expected["estimate"].item())


def test_data_priors_refits_and_record(fit, refits, report):
    for name, row in fit.data.counts().iterrows():
        events, exposure, rate = report.table("Events").row(name.replace("->", " → "))
        assert (events, exposure) == (f"{row['events']:,.0f}", f"{row['person_time']:,.0f}")
        assert_shows(rate, [row["rate"]], 100)
    assert report.table("Events").rows[0][-1] == "Events per 100 days"
    prior = report.table("Cuts and priors of ill → dead").row("arm: B vs A")[0]
    assert prior in repr(ms.Model(fit.data, "arm + age", cuts=3))
    estimate, shift = (
        report.table("The same results").row("for ill → dead, for age")[1].split(", shift")
    )
    assert_shows(shift, [refits.loc[("flat", "ill->dead", "age"), "shift"]])
    assert_shows(estimate, refits.loc[("flat", "ill->dead", "age"), ["median", "lower", "upper"]])
    assert report.table("The run").row("Seed") == ["1"]
    assert report.table("The run").row("SHA-256 of the data") == [fingerprint(fit.data)]


def test_every_check_is_reported(checks, report):
    shown = report.sections["checks"].replace(" → ", "->").replace("arm: B vs A", "arm[B]")
    assert all(result.message in shown for result in checks.values())


def test_a_large_study_is_averaged_over_a_corrected_sample(monkeypatch, read_report):
    table = stays(1200)
    table["age"] += table["id"].str[6:].astype(int) / 1200
    fit = quick_fit(ms.Model(study(table), "arm + age", cuts=1), draws=40)
    assert "computed for a sample" not in read_report(fit).sections["methods"]
    monkeypatch.setattr(large_cohort, "MOST_PROFILES", 100)
    monkeypatch.setattr(large_cohort, "_FIRST_SAMPLE", 100)
    assert "computed for a sample" in read_report(fit).sections["methods"]


def test_a_report_computes_no_projection_twice(fit, read_report, monkeypatch):
    asked, follow = [], question.follow

    def counted(rates, cohort, state, start, times, **options):
        kind = options.get("integrals", False), str(options.get("engine"))
        asked.append((rates.slots.tobytes(), state, start, times.tobytes(), kind))
        return follow(rates, cohort, state, start, times, **options)

    monkeypatch.setattr(question, "follow", counted)
    with remembering():
        fit.transition_probabilities(TIMES)
        read_report(fit, times=TIMES)
        before = len(asked)
        changed = fit.transition_probabilities(TIMES, scale={"well->ill": 2})
    assert len(set(asked[:before])) == before < len(asked)
    assert not changed.equals(fit.transition_probabilities(TIMES))
