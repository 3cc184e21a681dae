"""The report says what is true of each kind of model and fit."""

import warnings
from dataclasses import replace

import pandas as pd
import pytest

import bayesms as ms
from bayesms import priors
from bayesms.report import page
from bayesms.report.findings import Findings
from bayesms.report.sections.visit_records import uneven_follow_up
from tests.report.reading import Report, assert_shows, quick_fit, stays, study, summary_of


def test_methods_of_the_usual_model(fit, read_report):
    report = read_report(fit)
    for phrase in [
        "We analysed 240 subjects",
        "right censoring, assumed",
        "steps of 1 day,",
        "with 3 pieces cut at quantiles",
        "Markov, given the covariates.",
        "(arm + age), with separate coefficients",
        "around power and exponential trends, with",
        "with a half-normal(0.5) prior on its scale",
        "centred on the log of the crude rate, standard deviation 2)",
        "standard deviation 2.5 per standard deviation",
        "No-U-Turn sampler (4 chains of 500 draws after 400 of warm-up)",
        "has no analysis file",
    ]:
        assert phrase in report.sections["methods"]
    assert "We assessed" not in report.sections["methods"]
    assert "assumptions were not checked" in report.sections["summary"]
    assert "did not converge" not in report.html
    assert "Nobody is in “ill” at 0 days" in report.sections["results"]


def test_one_transition_without_covariates_or_unit(tmp_path):
    table = stays().drop_duplicates("id").replace({"to": {"ill": "dead"}})
    model = ms.Model(ms.EventHistory.from_stays(table), cuts=1, resolution=None)
    fit = model.fit(seed=1, draws=500, progress=False)
    report = Report(fit.report(tmp_path / "report.html", times=[10]))
    text = " ".join(report.sections.values())
    assert "followed up to time" in text
    assert "Each baseline hazard was constant." in text
    assert "There were no covariates." in text
    assert "At time 10 the probability" in text
    assert "Markov assumption: does not apply" in text
    for absent in ("Hazard ratios", "Cox", "half a step", "None ", "nan", "Averaged", "()"):
        assert absent not in text.replace("None showed", "")


def test_a_failed_fit_says_so_first(read_report):
    report = read_report(quick_fit(ms.Model(study(), "arm", cuts=2), draws=5))
    assert report.sections["summary"].split("\n")[2].startswith("The fit did not converge")
    assert "its results are not reliable" in report.sections["methods"]
    assert "nan" not in " ".join(report.sections.values())


def test_a_failed_check_is_at_the_top(fit, read_report):
    failed = ms.CheckResult("markov", False, "The hazard depends on the past.")
    report = read_report(fit, checks={"markov": failed})
    top = report.sections["summary"]
    order = [
        "Use with care: 1 of 2",
        "may be off",
        "the probability was",
        "For the analyst",
        failed.message,
    ]
    assert sorted(order, key=top.index) == order
    assert "tests of the Markov assumption showed a problem" in report.sections["methods"]


def test_a_prior_sample_is_not_called_a_posterior(read_report):
    report = read_report(ms.Model(study(), "arm").sample_prior(seed=1, draws=100), checks=None)
    assert "This is a sample from the prior" in report.sections["summary"]
    assert "95% prior interval" in report.sections["summary"]
    assert "100 draws from the prior" in report.sections["methods"]
    text = " ".join(report.sections.values()).lower()
    assert "posterior" not in text
    assert "credible" not in text


def test_effects_that_change_with_time_have_a_row_per_period(read_report):
    options = {"time_varying": {"arm": "well->ill"}, "effect_cuts": [5], "shared": "age"}
    wanted = {"well->dead": {"arm": priors.HazardRatio(0.5, 4)}}
    fit = quick_fit(ms.Model(study(), "arm + age", cuts=[6], priors=wanted, **options))
    report, ratios = read_report(fit), fit.hazard_ratios([5, 6]).sel(term="arm[B]")
    table = report.table("Hazard ratios")
    for time, period in ((5, "up to 5 days"), (6, "after 5 days")):
        mine, cox = table.row("arm: B vs A", f"well → ill, {period}")
        assert_shows(mine, summary_of(ratios.sel(transition="well->ill", time=time)))
        assert cox == "\N{EN DASH}"
    cox = ms.classical.cox(fit.data, "arm + age", shared="age").table.loc["well->ill", "arm[B]"]
    shown = table.row("arm: B vs A", "well → ill, all times")[1]
    assert_shows(shown, cox[["hazard_ratio", "lower", "upper"]])
    assert "without the change of effects with time" in table.caption
    for phrase in [
        "cut at times that we chose",
        "arm: B vs A on well → ill changed over 2 periods",
        "effect of age was common to all transitions",
        "0.347, standard deviation 0.53 per unit) to the log hazard ratios of arm: B vs A on well",
    ]:
        assert phrase in report.sections["methods"]
    assert "separate coefficients" not in report.sections["methods"]


def test_other_clocks_are_not_called_markov(read_report):
    model = ms.Model(study(), cuts=2, clock={"ill->dead": "reset"})
    report = read_report(model.sample_prior(seed=1, draws=8))
    assert "entry into the current state for ill → dead" in report.sections["methods"]
    assert "by simulating paths" in report.sections["methods"]
    assert "assumed to be Markov" not in report.sections["methods"]
    assert "for those who enter a state at 0 days" in report.sections["results"]


def test_no_id_appears_although_notes_and_random_effects_have_them(read_report):
    table = stays(60)
    empty = table.iloc[:1].assign(id="PERSON (x)", to="cens", exit=0.0)
    data = study(pd.concat([table, empty]))
    assert "PERSON (x)" in " ".join(data.notes)
    effects = {"id": [["well->ill", "well->dead"]], "centre": "ill->dead"}
    report = read_report(quick_fit(ms.Model(data, cuts=1, random_effects=effects), draws=20))
    assert "PERSON" not in report.html
    assert data.notes[0].partition(" (id")[0] in report.sections["data"]
    assert "random effect of subject on the log hazard was shared" in report.sections["methods"]
    assert "Markov, given the random effects" in report.sections["methods"]
    assert report.table("Standard deviations").row("Random effect of centre")


def test_a_changing_covariate_allows_no_default_prediction(read_report):
    table = stays()
    table["dose"] = table["age"] + table.index % 3
    fit = quick_fit(ms.Model(study(table), "dose", cuts=1, priors={"dose": priors.Flat()}))
    asked = fit.state_probabilities(10, covariates={"dose": 50}).sel(state="dead").squeeze("time")
    report = read_report(fit, results={"At dose 50": asked})
    assert '"dose" changes during follow-up' in report.sections["summary"]
    assert "State probabilities" not in report.sections["results"]
    assert_shows(report.table("At dose 50").rows[1][1], summary_of(asked))
    assert "dose as time-dependent" in report.sections["methods"]
    assert "had flat priors" in report.sections["methods"]
    assert "Some priors are flat" in report.sections["model"]


def test_the_summary_quotes_no_single_ratio_of_a_curve_or_an_interaction(read_report):
    formulas = {"well->ill": "poly(age, 2) + C(centre)", "well->dead": "arm * age"}
    prior = ms.Model(study(), formulas, cuts=1).sample_prior(seed=1, draws=8)
    top = read_report(prior).sections["summary"]
    assert "The effect of “age” is a curve, drawn under Results." in top
    assert "Those of “arm”, “age” and “arm \N{MULTIPLICATION SIGN} age” describe a" in top
    assert top.count("The hazard ratio of") == top.count("The hazard ratio of “centre: ") == 3


def test_laplace_and_the_analysis_file(read_report):
    fit = ms.Model(study(), "age", cuts=1).fit(seed=1, draws=500, method="laplace", progress=False)
    text = 'title = "<b>$5</b>"\n[data]\nfile = "stays.csv"\n'
    run = replace(fit._posterior.run, analysis=text)
    methods = read_report(ms.Fit(replace(fit._posterior, run=run))).sections["methods"]
    assert f"(Pareto k {run.pareto_k:.2f})" in methods
    assert "We sampled the posterior with" not in methods
    assert text in methods


def test_warnings_reach_the_reader(fit, read_report):
    top = read_report(fit, times=[100]).sections["summary"]
    assert "past the last follow-up" in top
    assert top.index("assumptions that no check can test") < top.index("Figure 1")


@pytest.mark.parametrize(("last", "said"), [("well", True), ("alive", False)])
def test_the_verdict_says_if_only_deaths_count_after_the_last_visit(last, said):
    states = ["well", "ill", "dead", "well", "well", last]
    rows = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "time": [0, 2, 3, 0, 2, 5], "state": states})
    graph = {"transitions": ["well->ill", "well->dead", "ill->dead"], "dated": ["dead"]}
    uncertain = {"alive": ["well", "ill"]} if last == "alive" else None
    with warnings.catch_warnings(action="ignore"):
        visits = ms.VisitHistory.from_visits(rows, uncertain=uncertain, **graph)
        prior = ms.Model(visits, cuts=1).sample_prior(seed=1, draws=2)
    assert bool([*uneven_follow_up(Findings(prior))]) == said


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fit.nc", {}, "HTML file"),
        ("nowhere/report.html", {}, "folder does not exist"),
        ("report.html", {"times": "soon"}, "times"),
        ("report.html", {"start": 5, "horizon": 5}, "after the start"),
        ("report.html", {"prob": 95}, "prob"),
        ("report.html", {"results": [1]}, "dict by title"),
        ("report.html", {"results": {"Risk": pd.DataFrame()}}, '"Risk" must be an array'),
        ("report.html", {"checks": True}, "fit.check()"),
        ("report.html", {"sensitivity": pd.DataFrame()}, "fit.sensitivity"),
    ],
)
def test_bad_arguments_are_explained(fit, tmp_path, name, options, message):
    with pytest.raises(ms.BayesmsError, match=message):
        fit.report(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_the_earlier_report(fit, tmp_path, monkeypatch):
    (path := tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(page, "_svg", lambda panel, prefix: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.report(path, checks={})
    assert path.read_text() == "earlier"
