"""Recurrent events, from the classical estimators to the report."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesms as ms
from bayesms import classical
from bayesms.cli import app
from tests.data.helpers import random_history, table
from tests.reference import raw_file
from tests.report.reading import Report

QUICK = {"seed": 1, "progress": False}
FALL, DEATH = "well->well", "well->dead"


def study(n, sd, seed, fall=0.5, **more):
    """Falls at a rate that x halves, and deaths at 0.1. Each subject has an effect on falls."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"x": np.arange(n) % 2, "u": rng.normal(0, sd, n)})
    ratios = {FALL: lambda rows: 0.5 ** rows["x"] * np.exp(rows["u"])}
    more = {"censoring": rng.uniform(3, 8, n), "seed": seed} | more
    return ms.simulate({FALL: fall, DEATH: 0.1}, covariates=people, hazard_ratios=ratios, **more)


def flat(draws):
    return draws.values.reshape(-1, *draws.shape[2:]).squeeze()


def assert_covers(draws, truth):
    assert (np.abs(flat(draws).mean(axis=0) - truth) < 3 * flat(draws).std(axis=0)).all()


@pytest.fixture(scope="module")
def cgd():
    return ms.EventHistory.from_counting(raw_file("cgd"), status="status", recurrent=True)


@pytest.fixture(scope="module")
def frail():
    return study(400, 0.8, 1)


@pytest.fixture(scope="module")
def frail_fit(frail):
    return ms.Model(frail, "x", random_effects={"id": [FALL]}).fit(**QUICK)


def test_the_mean_count_by_hand():
    rows = [
        (1, 0, 0, 0, 1),
        (1, 0, 1, 1, 2),
        (2, 0, 0, 0, 3),
        (2, 0, 0, 3, 5),
        (2, 0, "cens", 5, 6),
    ]
    data = ms.EventHistory.from_stays(table(*rows, (3, 0, "cens", 0, 4)), recurrent=True)
    counts = classical.mean_count(data, [1, 3, 5])["estimate"]
    # Two thirds survive time 2; two are at risk at time 3, and one at time 5.
    np.testing.assert_allclose(counts, [[1 / 3, 2 / 3, 4 / 3], [0, 1 / 3, 1 / 3]])


def test_without_censoring_the_mean_count_and_its_variance_are_those_of_a_mean():
    data = study(60, 1.0, 2, censoring=5)
    falls = (data.stays["to"] == "well").groupby(data.stays["id"]).sum()
    ours = classical.mean_count(data, [5]).sel(transition=FALL, time=5)
    np.testing.assert_allclose(
        [ours["estimate"], ours["variance"]], [falls.mean(), falls.var(ddof=0) / 60]
    )


@pytest.mark.filterwarnings("ignore::bayesms.BayesmsWarning")
@pytest.mark.parametrize(
    "make", [lambda: study(15, 1, 3, resolution=0.5), lambda: random_history(4, 15)]
)
def test_the_variance_of_the_mean_count_is_the_sum_of_squared_derivatives(make):
    data = make()

    def count(weights):
        rows = data.stays.assign(w=weights[data.arrays.subject])
        graph = {"transitions": data.transitions, "recurrent": True}
        history = ms.EventHistory.from_stays(rows, **graph)
        return classical.mean_count(history, [3], start=0, weights="w")["estimate"].values

    slopes = np.array(
        [(count(1 + 1e-5 * one) - count(1 - 1e-5 * one)) / 2e-5 for one in np.eye(15)]
    )
    ours = classical.mean_count(data, [3], start=0)["variance"]
    np.testing.assert_allclose(ours, np.sum(slopes**2, axis=0), rtol=1e-5)


def test_recurrences_change_no_classical_probability(frail):
    rows = frail.stays.replace({"to": {"well": "cens"}})
    deaths = ms.EventHistory.from_stays(rows, states=frail.states)
    for estimate in (
        lambda data: classical.aalen_johansen(data, [2, 5]),
        lambda data: classical.time_in_state(data, 5),
        lambda data: classical.non_markov(data, [5], 2),
        lambda data: classical.kaplan_meier(data, [2, 5]),
        lambda data: classical.cox(data, "x", cluster="id").transition_probabilities(
            [5], covariates={"x": 1}
        ),
        lambda data: classical.cox(data, "x", cluster="id").transition_probabilities(
            [5], covariates={"x": 1}, method="exponential"
        ),
    ):
        for part in ("estimate", "variance"):
            np.testing.assert_allclose(estimate(frail)[part], estimate(deaths)[part], atol=1e-7)
    with pytest.warns(ms.BayesmsWarning, match="as independent"):
        both = [classical.piecewise_exponential(data, "x") for data in (frail, deaths)]
    ours, theirs = (fit.transition_probabilities([5], covariates={"x": 1}) for fit in both)
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"])


def test_estimators_that_take_recurrences_as_independent_say_so(frail):
    with pytest.warns(ms.BayesmsWarning, match="log-rank test takes"):
        classical.log_rank(frail, "x")
    with pytest.raises(ms.ModelError, match="cannot count recurrent"):
        classical.multinomial(frail, "x")


def test_cgd_has_the_published_effect_and_the_classical_counts(cgd):
    row = classical.cox(cgd, "treat").table.iloc[0]
    assert (round(row["coef"], 3), round(row["se"], 3)) == (-1.095, 0.312)
    fit = ms.Model(cgd, "treat", random_effects="id").fit(**QUICK)
    theirs = classical.mean_count(cgd, [300], groups="treat").squeeze()
    ours = fit.expected_transitions(300, by={"treat": theirs["treat"].values.tolist()})
    assert (np.abs(flat(ours).mean(axis=0) - theirs["estimate"]) < theirs["variance"] ** 0.5).all()


def test_bladder1_is_read_from_its_raw_file():
    columns = {"entry": "start", "exit": "stop", "status": "status"}
    data = ms.EventHistory.from_counting(
        raw_file("bladder1"), recurrent=True, same_time="order", **columns
    )
    events = pd.read_csv(raw_file("bladder1"))["status"].value_counts()
    assert data.counts()["events"].to_dict() == {
        "0->0": events[1],
        "0->2": events[2],
        "0->3": events[3],
    }


def test_a_random_effect_by_subject_recovers_the_truth(frail_fit):
    assert frail_fit.check("convergence")["convergence"].passed
    assert_covers(frail_fit.hazard_ratios(), [0.5, 1])
    assert_covers(frail_fit.idata["posterior"][f"group_sd_id_{FALL}"], 0.8)
    counts = frail_fit.expected_transitions(5, covariates={"x": 0}, draws=200).sel(
        from_state="well"
    )
    dead = -np.expm1(-0.5)
    assert_covers(counts, [0.5 * np.exp(0.8**2 / 2) * dead / 0.1, dead])


@pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning")
def test_the_spread_is_flagged_until_the_model_allows_for_it(frail, frail_fit):
    with pytest.warns(ms.BayesmsWarning, match=r'random_effects=\{"id": \["well->well"\]\}'):
        plain = ms.Model(frail, "x").fit(method="laplace", **QUICK)
    found = plain.check("spread")["spread"]
    assert (found.passed, found.matters) == (False, True)
    assert found.table["sd"].item() == pytest.approx(0.8, abs=0.2)
    assert frail_fit.check("spread")["spread"].passed
    tight = {"random_effects": {"id": [FALL]}, "priors": {"group_sd": ms.priors.HalfNormal(0.01)}}
    held = ms.Model(frail, "x", **tight).fit(draws=50, chains=1, tune=150, **QUICK)
    assert "Widen the prior" in held.check("spread")["spread"].message


@pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning")
def test_gap_times_are_fitted_as_the_stays_of_so_many_subjects():
    data = study(200, 0, 4, fall={0: 1.0, 0.5: 0.3}, clock={FALL: "reset"})
    rows = data.stays.eval("exit = exit - entry").assign(entry=0, id=range(len(data.stays)))
    gaps = ms.EventHistory.from_stays(rows.replace({"to": {"well": "fall"}}))
    flat_priors = {
        "cuts": [0.5],
        "baseline": "independent",
        "priors": {"coefficients": ms.priors.Flat(), "level": ms.priors.Flat()},
    }
    ours = ms.Model(data, "x", clock="reset", **flat_priors).fit(**QUICK)
    theirs = ms.Model(gaps, "x", **flat_priors).fit(**QUICK)
    a = flat(ours.hazards([0.2, 2], covariates={"x": 0}).sel(transition=FALL))
    b = flat(theirs.hazards([0.2, 2], covariates={"x": 0}).sel(transition="well->fall"))
    np.testing.assert_allclose([a.mean(0), a.std(0)], [b.mean(0), b.std(0)], rtol=0.06)
    assert (np.abs(a.mean(0) - [1, 0.3]) < 3 * a.std(0)).all()


def test_probabilities_need_no_paths_if_only_the_recurrence_follows_its_gaps(frail):
    fit = ms.Model(frail, clock={FALL: "reset"}, cuts=1, random_effects={"id": [FALL]})
    prior = fit.sample_prior(seed=1, draws=20)
    alive = prior.transition_probabilities([3], start=1, covariates={}).sel(
        from_state="well", to_state="well"
    )
    dying = prior.cumulative_hazards([3], start=1, covariates={}).sel(transition=DEATH)
    np.testing.assert_allclose(flat(alive), np.exp(-flat(dying)), rtol=1e-6, atol=1e-12)


def test_a_prior_that_rules_out_the_rate_of_recurrence_is_flagged(frail):
    priors = {FALL: {"level": ms.priors.Rate(0.001, 0.002)}}
    results = [
        ms.Model(frail, priors=own).sample_prior(seed=1, draws=200).check()
        for own in (None, priors)
    ]
    assert [result["prior_predictive"].passed for result in results] == [True, False]


@pytest.mark.thorough
def test_an_analysis_of_cgd_needs_no_python(cgd, tmp_path):
    (tmp_path / "cgd.toml").write_text(f"""
        [data]
        file = '{raw_file("cgd")}'
        layout = "counting"
        status = "status"
        recurrent = true
        initial = "at risk"
        [model]
        formula = "treat"
        random_effects = "id"
        [fit]
        seed = 1
        [output]
        times = [300]
        [[quantities]]
        name = "expected_transitions"
        by = {{ treat = ["placebo", "rIFN-g"] }}
        ratio = ["rIFN-g", "placebo"]
    """)
    command = ["run", str(tmp_path / "cgd.toml"), "--output", str(tmp_path / "results")]
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert (result.exit_code, "Mean number from" in result.output) == (0, True)
    [counts] = (pd.read_csv(path).iloc[0] for path in tmp_path.rglob("mean_counts.csv"))
    expected = classical.mean_count(cgd, [300])["estimate"].item()
    assert counts["classical"] == pytest.approx(expected)
    assert counts["lower"] < expected < counts["upper"]
    [page] = map(Report, tmp_path.rglob("report.html"))
    assert "the mean number per subject was" in page.sections["summary"]
    assert "Classical mean count, unadjusted" in page.sections["results"]
