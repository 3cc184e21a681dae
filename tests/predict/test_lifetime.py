"""Predictions beyond follow-up, from draws that are set by hand, against numerical integration."""

import numpy as np
import pytest

import bayesms as ms
from tests import lifetime
from tests.lifetime import EDGES, RATES, TABLE, integrate, population_rate
from tests.predict.known import Pickling, first, with_draws

WHO = {"age": 62.25, "year": 2010.5, "sex": "M", "x": 1}
EFFECTS = {"0->1": -0.9, "0->2": 0.4, "1->2": -0.5}
ASKED = {"covariates": WHO}
DATA = lifetime.study(300, 1)
pytestmark = pytest.mark.filterwarnings("ignore:.*deaths where its background")


def known(**options):
    """Hazards of RATES, which double at time 2.5, with EFFECTS of x."""
    options = {"background": ms.Background(TABLE, 1.3), "tail": "constant"} | options
    model, values = ms.Model(DATA, "x", cuts=[2.5], **options), {}
    for hazard in (hazard for hazard in model._spec.hazards if hazard.is_modelled):
        level = np.log(RATES[hazard.name]) + EFFECTS[hazard.name] * hazard.centre[0]
        values[f"log_hazard_{hazard.name}"] = level + np.log([1, 2])
        values[f"beta_{hazard.name}"] = EFFECTS[hazard.name] * np.eye(len(hazard.terms))[0]
    return with_draws(model, values)


def truth(factor=lambda name, time: 1.0, effect=lambda time: 1.0, ratio=1.3, who=WHO):
    """The three modelled flows, and then the two backgrounds."""

    def hazards(time):
        risk = {k: np.exp(EFFECTS[k] * who["x"] * effect(time)) * factor(k, time) for k in EDGES}
        modelled = [(*EDGES[k], RATES[k] * (1 + (time > 2.5)) * risk[k]) for k in EDGES]
        return modelled + [(state, 2, ratio * population_rate(who, time)) for state in (0, 1)]

    return hazards


def same(ours, expected, tolerance=1e-8):
    ours = ours.sel(from_state="0") if "from_state" in ours.dims else ours
    np.testing.assert_allclose(first(ours).squeeze(), expected, rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def fit():
    return known()


def test_a_lifetime_with_its_deaths_by_cause(fit):
    p, spent, moves = integrate(truth(), 50, [2.5], start=1.5)
    same(fit.transition_probabilities(50, 1.5, **ASKED), p)
    same(fit.time_in_state(50, 1.5, **ASKED), spent)
    same(fit.expected_transitions(50, 1.5, **ASKED), moves[:3] + np.r_[0, moves[3:]])
    asked = ASKED | {"initial": "0"}
    same(fit.deaths_by_cause(50, 1.5, **asked), [moves[1:3].sum(), moves[3:].sum()])
    same(fit.net_survival(9, 1.5, **asked), 1 - integrate(truth(ratio=0), 9, [2.5], 1.5)[0][2])
    lived = [
        integrate(own, 50, [2.5], 1.5, discount=0.03)[1][:2].sum()
        for own in (truth(lambda name, time: 0.0, ratio=1), truth())
    ]
    same(fit.life_years_lost(50, 1.5, discount=0.03, **asked), lived[0] - lived[1])


def test_hazards_and_quantiles_include_the_background(fit):
    rates = np.array([rate for *_, rate in truth()(7.0)])
    same(fit.hazards(7, **ASKED), rates[:3] + np.r_[0, rates[3:]])
    median = fit.first_passage_quantiles(0.5, states="2", horizon=60, **ASKED)
    time = first(median.sel(from_state="0")).item()
    assert integrate(truth(), time, [2.5])[0][2] == pytest.approx(0.5, abs=1e-8)


def test_nobody_outlives_their_population():
    prior = ms.Model(DATA, "x", background=TABLE, tail="random_walk").sample_prior(seed=1, draws=60)
    who, years = lifetime.people(20, np.random.default_rng(1)), np.arange(1, 51)
    due = np.exp(-np.cumsum([population_rate(who, year) for year in years], axis=0)).T
    dead = prior.transition_probabilities(years, covariates=who, states="2", scale={"1->2": 0})
    assert (1 - dead[0, :, :, :2, 0] <= due[:, None] + 1e-12).all()
    assert (prior.life_years_lost(50, covariates=who) > -1e-9).all()


def test_an_average_is_the_mean_of_its_subjects_wherever_it_runs(fit):
    who = lifetime.people(7, np.random.default_rng(1))
    for quantity in (fit.life_years_lost, fit.deaths_by_cause, fit.cumulative_hazards):
        each = quantity([10, 40], covariates=who).mean("profile")
        np.testing.assert_allclose(quantity([10, 40], population=who, executor=Pickling()), each)
    assert fit.life_years_lost(40, bootstrap=True).std() > 0


def test_the_unit_of_time_changes_nothing(fit):
    stays = DATA.stays.assign(entry=DATA.stays["entry"] * 12, exit=DATA.stays["exit"] * 12)
    data = ms.EventHistory.from_stays(stays.drop(columns="began", errors="ignore"), unit="months")
    model = ms.Model(data, "x", cuts=[30], background=ms.Background(TABLE, 1.3), tail="constant")
    draws = fit.idata["posterior"]
    values = {
        name: draws[name][0].values - np.log(12) * name.startswith("log_hazard")
        for name in draws.data_vars
    }
    same(with_draws(model, values).life_years_lost(480), first(fit.life_years_lost(40)))


@pytest.mark.parametrize("time", [3.5, 7.25])
def test_a_cure_leaves_the_populations_rate(time):
    cured = known(tail={"0->1": "zero", "*": f"zero from {time}"})
    hazards = truth(lambda name, at: at <= (5 if name == "0->1" else time))
    same(cured.time_in_state(45, **ASKED), integrate(hazards, 45, [2.5, time])[1])


def test_a_background_alone():
    alone = known(
        background={"0->2": ms.Background(TABLE, 1.3, False), "*": ms.Background(TABLE, 1.3)}
    )
    expected = integrate(truth(lambda name, time: name != "0->2"), 30, [2.5])[0]
    same(alone.transition_probabilities(30, **ASKED), expected)
    ratio = alone.hazards(4, scale={"0->2": 2}, **ASKED) / alone.hazards(4, **ASKED)
    same(ratio, [1, 2, 1])


def test_a_scale_may_change_and_spares_the_background(fit):
    scale = {"0->1": ms.Trajectory({0: 0.5, 3.3: 2, 12: 0}), "1->2": 0.25}

    def factor(name, time):
        return {"0->1": 0.5 if time < 3.3 else 2 * (time < 12), "0->2": 1, "1->2": 0.25}[name]

    ours = fit.time_in_state(40, scale=scale, **ASKED)
    same(ours, integrate(truth(factor), 40, [2.5, 3.3])[1])
    assert ours.attrs["what_if"] == (
        "0->1 times 0.5, 2 from 3.3, 0 from 12; the excess of 1->2 times 0.25"
    )
    assert first(fit.cumulative_incidence(40, remove="2", **ASKED)) == 0


@pytest.mark.parametrize(("low", "high", "start"), [(2, 7.4, 0), (0, 25, 3.21), (4.2, 4.2, 0)])
def test_waning(fit, low, high, start):
    hazards = truth(effect=lambda time: np.interp(time, [low, high + 1e-13], [1, 0]))
    asked, kinks = ASKED | {"waning": ms.Waning("x", 0, (low, high))}, [2.5, low, high]
    for end in (5.13, 40):
        p, spent, _ = integrate(hazards, end, kinks, start, discount=0.03)
        same(fit.transition_probabilities(end, start, **asked), p, 1e-7)
        same(fit.time_in_state(end, start, discount=0.03, **asked), spent, 1e-6)
    same(fit.hazards(5.13, start, **asked).sel(transition="0->1"), hazards(5.13)[0][2])
    quartile = fit.first_passage_quantiles(0.25, start, states="2", horizon=60, **asked)
    time = first(quartile.sel(from_state="0")).item()
    assert integrate(hazards, time, kinks, start)[0][2] == pytest.approx(0.25, abs=1e-7)
    control = {"covariates": WHO | {"x": 0}}
    same(fit.time_in_state(40, **asked | control), first(fit.time_in_state(40, **control))[0])


def test_costs_attach_to_states_and_transitions_and_change_over_time(fit):
    values = {"0": ms.Trajectory({0: 9, 2.2: 1}), "1": 4, "0->1": 7}
    values["1->2"] = ms.Trajectory({0: 20, 8.5: 12})

    def worth(time):
        dying = 20 if time < 8.5 else 12
        return np.array([9 if time < 2.2 else 1, 4, 0, 7, 0, dying, 0, dying])

    totals = [
        sum(map(sum, integrate(truth(), end, [2.2, 2.5, 8.5], 1.0, 0.035, worth)[1:]))
        for end in (30, 2.2, 6)
    ]
    same(fit.time_in_state([30, 2.2, 6], 1, values=values, discount=0.035, **ASKED), totals)
    moves = fit.expected_transitions(9, **ASKED).sel(from_state="0", transition="0->1")
    same(fit.time_in_state(9, values={"0->1": 3}, **ASKED), 3 * first(moves))


def test_simulated_paths_follow_the_same_hazards(fit):
    """With another clock that changes nothing, and in a simulated study."""
    asked = ASKED | {
        "waning": ms.Waning("x", 0, (3, 8)),
        "scale": {"0->1": ms.Trajectory({0: 1, 6: 2})},
    }
    ours = known(entry_time="1->2").deaths_by_cause(20, **asked)
    same(ours, first(fit.deaths_by_cause(20, **asked)).squeeze(), 0.004)
    study = fit.simulate(20_000, covariates=WHO, censoring=20, seed=1)
    dead = (study.stays["to"] == "2").sum() / 20_000
    assert dead == pytest.approx(integrate(truth(), 20, [2.5])[0][2], abs=0.01)


def test_a_walking_tail_widens_with_distance():
    model = ms.Model(DATA, cuts=1, tail={"0->1": "random_walk", "*": "constant"})
    fit = model.fit(seed=1, draws=1000, chains=2, progress=False)
    logs = np.log(fit.hazards([4.9, 5.5, 10.5, 21, 42]))
    spread = logs.std(("chain", "draw"))
    assert (spread.sel(transition="0->1").diff("time") > 0.03).all()
    assert np.ptp(spread.sel(transition="1->2").values) < 1e-12
    # Each doubling of time adds the prior's mean variance.
    added = (logs[..., 0, 2:] - logs[..., 0, 0]).var(("chain", "draw"))
    np.testing.assert_allclose(added, 0.25 * np.array([1.125, 2.125, 3.125]), rtol=0.25)


def test_only_an_unstated_tail_warns():
    with pytest.warns(ms.ExtrapolationWarning, match="hazards of 0->2, 1->2 are assumed to stay"):
        known(tail={"0->1": "zero"}).net_survival(6)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"scale": {"0->1": ms.Trajectory({3: 0.5})}}, "begins at 3, after the start"),
        ({"scale": {"0->1": ms.Trajectory({0: 1, 3: -1})}}, "at least 0"),
        ({"values": {"0": 1, "1": ms.Trajectory({0: "high"})}}, "a number per state"),
        ({"values": {"0": 1, "0->1": 5}}, 'lacks the state "1"'),
        ({"values": {"1->0": 5}}, 'transition "1->0"'),
        ({"waning": ms.Waning("age", 60, (1, 2))}, "in no formula"),
        ({"waning": {"x": (1, 2)}}, "waning= takes"),
        ({"covariates": WHO | {"age": ms.Trajectory({0: 60, 1: 61})}}, "advance by themselves"),
        ({"covariates": {"x": 1}}, 'needs a value of "age"'),
    ],
)
def test_bad_scenarios_are_refused(fit, keywords, words):
    with pytest.raises(ms.BayesmsError, match=words):
        fit.time_in_state(10, **keywords)
