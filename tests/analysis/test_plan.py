import re
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import bayesms as ms
from bayesms.analysis.plan import Plan
from bayesms.cli.run import DEMOS, WORKED
from bayesms.fit import QUANTITIES
from bayesms.report.classical_counterparts import recognise
from bayesms.report.estimates import Estimator

ROOT = Path(__file__).parents[2]
STUDY = '[data]\nexample = "abortion"\n[model]\nformula = "group"\n'
RISK = '[[quantities]]\nname = "cumulative_incidence"\ntimes = [20]\n'
BY = RISK + "by = { group = [0, 1] }\n"


def plan(text, study=STUDY):
    return Plan.from_text(study + text, Path())


@pytest.fixture(scope="module")
def draws():
    return plan("").model.sample_prior(seed=1, draws=10)


def answers(text, fit):
    return plan(text).requests[0].answer(fit)


@pytest.mark.parametrize("name", DEMOS)
def test_the_worked_analyses_are_accepted(name):
    assert plan((WORKED / f"{name}.toml").read_text(), "").requests


def test_the_manuals_analysis_is_accepted_and_every_quantity_is_named():
    page = (ROOT / "docs" / "commands.md").read_text()
    whole = plan("".join(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)), "")
    assert whole.requests
    assert whole.refits
    assert all(f"`{name}`" in page for name in QUANTITIES)


def test_a_difference_and_a_ratio_together_up_to_the_default_horizon(draws):
    text = '[[quantities]]\nname = "time_in_state"\nby = { group = [0, 1] }\n'
    days, difference, ratio = answers(text + "difference = [1, 0]\nratio = [1, 0]", draws).values()
    assert days.attrs["horizon"] == plan("").timeline.horizon
    assert (difference.name, ratio.name) == ("difference", "ratio")


def test_a_contrast_of_approximate_averages_keeps_its_classical_counterpart(draws, monkeypatch):
    exact = draws.cumulative_incidence([20], by={"group": [0, 1]})
    rough = (exact * [[[1.001]], [[1.0]]]).assign_attrs(exact.attrs, simulation_error=0.001)
    [request] = plan(BY + "difference = [1, 0]").requests
    with monkeypatch.context() as patch:
        patch.setattr(ms.Fit, "cumulative_incidence", lambda *_, **__: rough)
        _, difference = request.answer(draws).values()
    assert recognise(Estimator(draws), difference).contrast == "difference"


def test_a_model_that_reads_times_otherwise_is_no_rival():
    with pytest.raises(ms.ArgumentError, match=r"\[\[comparison\]\] number 1: This model reads"):
        plan('[[comparison]]\ntitle = "exact"\nresolution = "none"')


@pytest.mark.parametrize(
    ("kind", "word", "combine"),
    [("difference", "minus", lambda a, b: a - b), ("ratio", "divided by", lambda a, b: a / b)],
)
def test_a_contrast_sets_the_first_level_against_the_second(draws, kind, word, combine):
    found = answers(f'{BY}{kind} = [1, 0]\nselect = {{ state = "induced abortion" }}', draws)
    risk = draws.cumulative_incidence([20], by={"group": [0, 1]}).sel(state=["induced abortion"])
    contrast = found[f"Cumulative incidence: group = 1 {word} group = 0"]
    xr.testing.assert_equal(found["Cumulative incidence"], risk)
    xr.testing.assert_equal(contrast, combine(*(risk.sel(group=g, drop=True) for g in (1, 0))))


def test_output_fills_in_what_a_quantity_needs():
    text = "[output]\ntimes = [10, 20]\nstart = 6\nhorizon = 30\n"
    names = ("hazards", "time_in_state", "hazard_ratios", "first_passage_quantiles")
    text += "".join(f'[[quantities]]\nname = "{name}"\n' for name in names) + RISK + "start = 8"
    assert [request.keywords for request in plan(text).requests] == [
        {"times": [10, 20], "start": 6},
        {"horizon": 30, "start": 6},
        {},
        {"start": 6},
        {"times": [20], "start": 8},
    ]


@pytest.mark.parametrize(
    ("line", "keywords"),
    [
        (
            "covariates = [{ group = 0 }, { group = 1 }]",
            {"covariates": pd.DataFrame({"group": [0, 1]}, [1, 2])},
        ),
        (
            'covariates = { group = { 0 = 0, "9.5" = 1 } }',
            {"covariates": {"group": ms.Trajectory({0: 0, 9.5: 1})}},
        ),
        (
            "by.group = { never = 0, later = { 0 = 0, 9 = 1 } }",
            {"by": {"group": {"never": 0, "later": ms.Trajectory({0: 0, 9: 1})}}},
        ),
        ("population = { group = 1 }", {"population": {"group": 1}}),
    ],
)
def test_tables_and_courses_of_covariates(draws, line, keywords):
    (found,) = answers(RISK + line, draws).values()
    xr.testing.assert_equal(found, draws.cumulative_incidence([20], **keywords))


def test_quantities_of_one_name_keep_their_own_titles():
    titles = [request.title for request in plan(RISK + RISK).requests]
    assert titles == ["Cumulative incidence (1)", "Cumulative incidence (2)"]


def test_flat_priors_do_not_stop_the_rehearsal():
    assert plan('priors = { group = "Flat()", level = "Flat()" }\n' + BY).requests


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('clock = "rest"', "In [model]: clock='rest' is unknown. Did you mean \"reset\"?"),
        ('priors = { grup = "Flat()" }', 'Did you mean "group"?'),
        ("[fit]\ntune = 3", "In [fit]: tune="),
        ("[output]\ntimes = [2]", "In [output]: times must lie after the start, 4"),
        ("[output]\nstart = 50", "In [output]: start is 50"),
        ('[[quantities]]\nname = "time_in_states"', 'Did you mean "time_in_state"?'),
        ('[[quantities]]\nname = "save"', 'no quantity "save"'),
        ('[[quantities]]\nname = "dynamic_probabilities"', 'needs the key "start"'),
        (RISK + "diference = [1, 0]", 'Did you mean "difference"?'),
        (RISK + 'executor = "x"', 'no keyword "executor"'),
        (RISK + RISK + 'remove = "abortion"', "In [[quantities]] number 2: remove="),
        (RISK + "difference = [1, 0]", 'two levels of "by"'),
        (RISK + "covariates = { group = { 0 = 0, 9.5 = 1 } }", "in quotes"),
        (RISK + 'select = { to_state = "live birth" }', 'Did you mean "state"?'),
        (RISK + 'select = { state = "birth" }', 'Did you mean "live birth"?'),
        (BY + "difference = [2, 0]", 'no value of "group"'),
        (BY + "difference = [1, 1]", "that differ"),
        (
            f"[fit]\ndraws = 500000\n{RISK.replace('[20]', str([*range(5, 43)]))}{BY[len(RISK) :]}",
            "limit",
        ),
        ('[[sensitivity]]\ntitle = "a"', "changes nothing"),
        ('[[sensitivity]]\ntitle = "a"\ncuts = 1\n' * 2, "is taken"),
        (BY + '[[sensitivity]]\ntitle = "a"\nformula = "1"', "In [[sensitivity]] number 1: In [[q"),
    ],
)
def test_a_mistake_is_found_without_sampling(text, message):
    with pytest.raises(ms.ArgumentError) as caught:
        plan(text)
    assert message in str(caught.value)
