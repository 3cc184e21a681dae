"""Models of visits, against matrix exponentials, known truths and maximum likelihood."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import bayesms as ms
from bayesms import priors
from bayesms.inference.diagnostics import approximation_problems
from tests.likelihood.markov_studies import ILLNESS_DEATH, generator, read, stays, visit_rows

pytestmark = pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning")
QUICK = {"seed": 1, "draws": 300, "chains": 1, "tune": 150, "progress": False}
REVERSIBLE = ILLNESS_DEATH | {"ill->well": 0.15}
ERRORS = ["well->ill", "ill->well"]


def effect(name, who):
    return 0.7 * who["x"] * (name == "well->ill")


def study(rates, n, seed, gap=1.5, end=8, log_risk=effect):
    rng = np.random.default_rng(seed)
    return visit_rows(stays(rates, n, end, rng, log_risk), gap, rng)


@pytest.fixture(scope="module")
def visits():
    return read(study(ILLNESS_DEATH, 400, 0), ILLNESS_DEATH)


@pytest.fixture(scope="module")
def fit(visits):
    return ms.Model(visits, {"well->ill": "x"}, cuts=1).fit(**QUICK)


@pytest.fixture(scope="module")
def misread():
    """The ill are missed one time in five, and the well taken for ill one time in twenty."""
    rows = study(ILLNESS_DEATH, 500, 1, gap=1).assign(true=lambda rows: rows["state"])
    chance = rows["state"].map({"ill": 0.2, "well": 0.05, "dead": 0})
    wrong = np.random.default_rng(2).random(len(rows)) < chance
    rows.loc[wrong, "state"] = rows["state"].map({"ill": "well", "well": "ill"})
    return rows, read(rows, ILLNESS_DEATH, covariates=["x", "z", "centre"])


@pytest.fixture(scope="module")
def hidden(misread):
    return ms.Model(misread[1], {"well->ill": "x"}, cuts=1, misclassification=ERRORS).fit(**QUICK)


def by_matrices(rows, spec, slots):
    """The manual's likelihood, one subject at a time, with `slots` read through the posterior."""
    states, total = list(spec.data.states), []
    cuts = np.unique(np.concatenate([np.r_[h.cuts, h.effect_cuts] for h in spec.hazards]))

    def rates_at(row, time):
        rates = {}
        for hazard, first in zip(spec.hazards, spec.model.first_slot, strict=False):
            own = slots[first:]
            terms = np.array([row.get(term, 1.0) for term in hazard.terms]) - hazard.centre[:-1]
            log = own[hazard.coefficient_slots[np.sum(hazard.effect_cuts < time)]] @ terms
            log += sum(
                own[hazard.group_slots(c)[hazard.groups[c].index(str(int(row[c])))]]
                for c in hazard.groups
            )
            rates[hazard.name] = np.exp(log + own[np.sum(hazard.cuts < time)])
        return generator(rates, states)

    for _, own in rows.groupby("id"):
        own, value = own.to_dict("records"), 0.0
        for row, following in pairwise(own):
            knots = [
                row["time"],
                *cuts[(row["time"] < cuts) & (cuts < following["time"])],
                following["time"],
            ]
            p = np.eye(len(states))[states.index(row["state"])]
            for left, right in pairwise(knots):
                p = p @ expm((q := rates_at(row, right)) * (right - left))
            value += np.log(
                (p @ q if following["state"] == "dead" else p)[states.index(following["state"])]
            )
        total.append(value)
    return np.array(total)


@pytest.mark.filterwarnings("ignore::bayesms.BayesmsWarning")
@pytest.mark.parametrize(
    ("rates", "speed"),
    [(ILLNESS_DEATH, 0.0), (REVERSIBLE, 0.0), (REVERSIBLE, 3.0), (REVERSIBLE, 7.0)],
    ids=["no way back", "slow", "mixed", "stiff"],
)
def test_every_term_at_once_gives_the_matrix_exponentials_and_their_gradient(rates, speed):
    rows = study(rates, 40, 3)
    rows["z"] += 0.1 * rows["time"].round()
    options = {"time_varying": {"x": "well->ill"}, "effect_cuts": [2.5], "random_effects": "centre"}
    options |= {
        "proportional": {"ill->dead": "well->dead"},
        "cuts": {"*": [3], "well->ill": [1, 5]},
    }
    spec = ms.Model(read(rows, rates), "x + z", **options)._spec
    function = spec.likelihood.function(spec.model)
    slots = np.random.default_rng(4).normal(0, 0.4, spec.model.slot_count)
    for hazard, first in zip(spec.hazards, spec.model.first_slot, strict=False):
        slots[first + hazard.baseline_slots] += -1.5 + speed * ("dead" not in hazard.name)
    np.testing.assert_allclose(
        function.by_subject(slots), by_matrices(rows, spec, slots), atol=1e-8
    )
    steps = 1e-5 * np.eye(len(slots))
    slopes = [
        (function.value(slots + step) - function.value(slots - step)) / 2e-5 for step in steps
    ]
    np.testing.assert_allclose(function.with_gradient(slots)[1], slopes, atol=2e-4)
    weights, own = 1 + np.arange(spec.data.n_subjects) % 3, spec.data.intervals
    lived = weights[own.subject] @ (own.exit - own.entry)
    assert function.weighted(weights).expected(slots).exposure.sum() == pytest.approx(lived)


def test_the_gradient_holds_where_a_chain_is_too_long_to_keep_its_series(misread):
    model = ms.Model(misread[1].take(np.arange(40)), cuts=30, misclassification=ERRORS)
    function = model._spec.likelihood.function(model._spec.model)
    slots, *steps = np.random.default_rng(0).normal(-1, 0.5, (4, model._spec.model.slot_count))
    for step in 1e-6 * np.array(steps):
        change = function.value(slots + step) - function.value(slots - step)
        assert function.with_gradient(slots)[1] @ step == pytest.approx(change / 2, rel=1e-6)


def test_the_gradient_holds_for_errors_and_an_uncertain_first_state(hidden):
    spec, slots = hidden._posterior.spec, hidden._posterior.slots[0]
    function, steps = spec.likelihood.function(spec.model), 1e-5 * np.eye(len(slots))
    weights = np.random.default_rng(0).random(spec.data.n_subjects)
    slopes = [
        weights @ (function.by_subject(slots + s) - function.by_subject(slots - s)) for s in steps
    ]
    assert spec.model.slot_count - spec.model.first_slot[-1] == 3
    np.testing.assert_allclose(
        function.weighted(weights).with_gradient(slots)[1], np.divide(slopes, 2e-5), atol=1e-5
    )


def test_the_posterior_is_near_the_maximum_likelihood_and_its_errors(visits, fit):
    classical = ms.classical.panel_markov(visits, {"well->ill": "x"})
    coef, se = classical.table.iloc[0][["coef", "se"]]
    draws = np.log(fit.hazard_ratios().sel(transition="well->ill", term="x"))
    assert abs(draws.mean() - coef) < 0.25 * se and draws.std() == pytest.approx(se, rel=0.15)
    ours = fit.transition_probabilities([4], covariates={"x": 1}).sel(from_state="well")
    theirs = classical.transition_probabilities([4], covariates={"x": 1}).sel(from_state="well")
    np.testing.assert_allclose(ours.mean(("chain", "draw")), theirs["estimate"], atol=0.007)
    np.testing.assert_allclose(ours.std(("chain", "draw")), theirs["variance"] ** 0.5, rtol=0.15)
    truth = expm(4 * generator(ILLNESS_DEATH | {"well->ill": 0.2 * np.exp(0.7)}, visits.states))[0]
    assert (np.abs(theirs["estimate"][:, 0] - truth) < 3 * theirs["variance"][:, 0] ** 0.5).all()


def test_laplace_gives_the_posterior_of_nuts(visits, fit):
    other = ms.Model(visits, {"well->ill": "x"}, cuts=1).fit(
        **QUICK | {"draws": 1000}, method="laplace"
    )
    ours, theirs = other._posterior.slots, fit._posterior.slots
    assert not approximation_problems(other._posterior.run)
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < 0.25 * theirs.std(0)).all()
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.2)


def test_the_unit_of_time_changes_nothing():
    rows = study(ILLNESS_DEATH, 150, 5)
    specs = [
        ms.Model(read(rows.assign(time=rows["time"] * k), ILLNESS_DEATH), "x")._spec
        for k in (1, 365)
    ]
    for years, days in zip(*(spec.hazards for spec in specs), strict=True):
        assert len(years.cuts) > 3
        np.testing.assert_allclose(365 * years.cuts, days.cuts)
    levels = [[block.level()[0] for block in spec.model.with_role("baseline")] for spec in specs]
    np.testing.assert_allclose(np.subtract(*levels), np.log(365))


def test_dense_visits_get_the_defaults_of_exact_times_and_find_a_sudden_fall():
    hazards = {"well->ill": {0: 0.5, 1: 0.05}, "ill->dead": 0.2}
    paths = ms.simulate(hazards, 150, censoring=8, seed=1)
    sparse, dense = (ms.Model(ms.VisitHistory.from_events(paths, gap)) for gap in (2, 0.02))
    models = sparse, dense, ms.Model(paths)
    variances = [own._spec.model.blocks[0].step_variance.sum() for own in models]
    assert variances[0] == pytest.approx(4) and variances[1] == pytest.approx(variances[2], rel=0.2)
    ours, theirs = (np.log(own.fit(**QUICK).hazards([0.8, 1.3])) for own in models[1:])
    gaps = abs(ours.mean("draw") - theirs.mean("draw")) / theirs.std("draw")
    assert gaps.max() < 0.5


def test_a_level_that_is_only_passed_through_a_state_unseen_is_coded():
    rows = study(ILLNESS_DEATH, 60, 5).assign(site="large")
    ever_ill = rows["id"].isin(rows["id"][rows["state"] == "ill"])
    rows.loc[rows["id"] == rows["id"][~ever_ill].iloc[0], "site"] = "small"
    visits = read(rows.assign(age=rows["z"] + rows["time"]), ILLNESS_DEATH)
    with pytest.warns(ms.BayesmsWarning, match="rests on"):
        model = ms.Model(visits, {"ill->dead": "age + site"})
    assert "small" in " ".join(model._spec.hazards[-1].terms)


def test_visits_that_were_kept_for_a_change_give_the_same_likelihood_and_no_replicates(visits, fit):
    rows = visits.visits
    before, after = (rows.groupby("id")["state"].shift(n) == rows["state"] for n in (1, -1))
    spec = fit._posterior.spec.with_data(read(rows[~(before & after)], ILLNESS_DEATH))
    thinned = ms.Fit(replace(fit._posterior, spec=spec))
    assert thinned.loo().elpd == pytest.approx(fit.loo().elpd)
    for result in thinned.check(["posterior_predictive", "markov"]).values():
        assert result.passed is None and "either side of a change" in result.message


def test_a_note_says_if_only_deaths_count_after_the_last_visit(visits, fit):
    assert 'Entries into "dead" count after' in repr(fit)
    assert not ms.Model(visits.censor_at(5), cuts=1).notes


def test_errors_and_true_states_are_recovered(misread, hidden):
    chances = hidden.misclassification()
    for true, recorded, truth in [("ill", "well", 0.2), ("well", "ill", 0.05), ("dead", "dead", 1)]:
        draws = chances.sel(state=true, recorded=recorded)
        assert abs(draws.mean() - truth) <= 3 * draws.std() < 0.1
    rows, found = misread[0].set_index(["id", "time"]), hidden.true_states(draws=20)
    np.testing.assert_allclose(found.sum(axis=1), 1)
    right = found.idxmax(axis=1).to_numpy() == rows["true"].to_numpy()
    assert right.mean() > 0.03 + (rows["state"] == rows["true"]).mean()
    assert found.max(axis=1).mean() == pytest.approx(right.mean(), abs=0.02)


def test_the_shares_at_a_start_are_of_true_states_and_not_of_records(misread, hidden):
    at_first = hidden.state_probabilities([0], draws=40).mean(("chain", "draw"))
    assert (
        at_first.sel(state="ill")
        < 0.02
        < (misread[0].groupby("id")["state"].first() == "ill").mean()
    )
    later = hidden.state_probabilities([3.5], start=3.5, draws=100).sel(state="ill")
    rates = [ILLNESS_DEATH | {"well->ill": 0.2 * np.exp(0.7 * x)} for x in (0, 1)]
    well, ill, _ = sum(expm(3.5 * generator(own, ["well", "ill", "dead"]))[0] for own in rates)
    assert abs(later.mean() - ill / (well + ill)) < 2.5 * later.std() < 0.12


def test_sensitivity_and_specificity_are_the_prior(misread):
    stated = {"ill->well": priors.Sensitivity(0.7, 0.9), "well->ill": priors.Specificity(0.9, 0.99)}
    model = ms.Model(misread[1], misclassification=stated, initial={"well": 1})
    chances = model.sample_prior(seed=1, draws=4000).misclassification()
    for state, limits in (("ill", [0.7, 0.9]), ("well", [0.9, 0.99])):
        np.testing.assert_allclose(
            chances.sel(state=state, recorded=state).quantile([0.025, 0.975]), limits, atol=0.01
        )
    assert 'error "ill->well": log odds' in repr(model)


def test_a_fit_is_saved_and_refitted_with_its_errors(hidden, tmp_path):
    hidden.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.true_states(draws=3), hidden.true_states(draws=3))
    np.testing.assert_array_equal(*(own.time_in_state(5, draws=5) for own in (loaded, hidden)))
    table = loaded.sensitivity(
        lambda fit: fit.misclassification(), {"same": {"cuts": 1}}, progress=False
    )
    assert table["shift"].abs().max() < 0.5


def test_loo_is_near_aic_and_prefers_the_true_model(visits, fit):
    loo, classical = fit.loo(), ms.classical.panel_markov(visits, {"well->ill": "x"})
    assert list(loo.table.index) == ["total"]
    assert loo.elpd == pytest.approx(classical.log_likelihood - 4, abs=1)
    without = ms.Model(visits, cuts=1).fit(**QUICK)
    assert ms.compare({"none": without, "x": fit}).index[0] == "x"


def test_subjects_in_blocks_have_the_terms_of_the_whole(hidden, monkeypatch):
    whole = hidden.with_log_likelihood()["log_likelihood"]["history"]
    monkeypatch.setattr("bayesms.likelihood.interval_likelihood._MOST_VALUES", 300 * 300)
    spec, slots = hidden._posterior.spec, hidden._posterior.slots
    blocks = [slice(low, low + 125) for low in range(0, 500, 125)]
    parts = [
        terms[0].sum(axis=0) for terms in spec.likelihood.by_subject(spec.model, slots, blocks)
    ]
    np.testing.assert_allclose(np.hstack(parts), whole[0], atol=1e-9)


def test_the_pymc_graph_has_the_likelihood_and_its_gradient(misread):
    import pytensor

    model = ms.Model(misread[1].take(np.arange(60)), "x", cuts=2, misclassification=ERRORS)
    graph, spec = model.to_pymc(), model._spec
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = graph.initial_point()
        outputs = graph.replace_rvs_by_values([graph[block.name] for block in spec.model.blocks])
        values = graph.compile_fn(outputs, inputs=graph.value_vars, on_unused_input="ignore")(point)
        density, slope = (
            graph.compile_logp(graph["history"]),
            graph.compile_fn(
                pytensor.grad(graph.logp(graph["history"]), graph.value_vars[-1]),
                inputs=graph.value_vars,
                on_unused_input="ignore",
            ),
        )
    slots = spec.model.slots(
        {b.name: v[None] for b, v in zip(spec.model.blocks, values, strict=True)}
    )
    assert density(point) == pytest.approx(spec.likelihood.function(spec.model).value(slots[0]))
    name = graph.value_vars[-1].name
    above, below = (density(point | {name: point[name] + step}) for step in (1e-5, -1e-5))
    assert slope(point).sum() == pytest.approx((above - below) / 2e-5, abs=1e-5)


def test_states_that_swap_quickly_are_named():
    rates = {"a->b": 6.0, "b->a": 9.0, "b->dead": 0.2}
    with pytest.warns(ms.BayesmsWarning, match="cannot identify the rate of a->b, b->a:"):
        fit = ms.Model(read(study(rates, 80, 6, gap=2), rates), cuts=1).fit(**QUICK)
    assert "cannot identify" in repr(fit)


def test_a_direct_move_that_never_happens_is_named():
    rates = {"a->b": 0.4, "b->c": 0.6, "b->a": 0.2, "c->dead": 0.3}
    visits = read(study(rates, 250, 7), rates | {"a->c": 0})
    assert visits.moves().loc["a", "c"] > 40
    with pytest.warns(ms.BayesmsWarning, match=r"direct move a->c \(by a->b then b->c\): "):
        ms.Model(visits, cuts=1).fit(**QUICK)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"clock": "reset"}, "clock= cannot be used with states seen at visits"),
        ({"entry_time": "ill->dead"}, "entry_time= cannot"),
        ({"resolution": 1}, "resolution= cannot"),
        ({"weights": "centre"}, "weights= cannot"),
        ({"random_effects": "id"}, "random_effects= by subject"),
        ({"initial": "well"}, "every first state is known"),
        ({"misclassification": "ill->dead"}, "is dated"),
        ({"misclassification": "ill->wel"}, 'Did you mean "ill->well"'),
        ({"misclassification": {"ill->well": 0.1}}, "Use priors.ErrorRate"),
        ({"misclassification": "ill->well", "initial": {"well": 0.5}}, "initial"),
        ({"cuts": 0}, "0 pieces"),
    ],
)
def test_options_are_refused_by_name(visits, options, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.Model(visits, **options)


def test_records_that_no_path_explains_are_refused(misread):
    with pytest.raises(
        ms.ModelError, match=r'goes from "ill" at .* to "well" at .*misclassification='
    ):
        ms.Model(misread[1])
    with pytest.raises(ms.ModelError, match='begins in "well", and no true state'):
        ms.Model(misread[1], misclassification=ERRORS, initial="dead")
    with pytest.raises(ms.ModelError, match="misclassification= is for states seen at visits"):
        ms.Model(misread[1].as_events(), misclassification=ERRORS)
