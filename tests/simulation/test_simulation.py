import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesms as ms
from bayesms.data.stay_arrays import StayArrays
from bayesms.likelihood.resolution import detect_grid, place_within_days
from bayesms.simulation.recorded_times import round_stays
from tests.predict.known import ILLNESS_DEATH, RECOVERY, close, first, known_fit, with_draws


def shares_at(data, time):
    """Of subjects who are all followed past this time."""
    stays = data.arrays
    present = stays.source[(stays.entry <= time) & (time < stays.exit)]
    counts = np.bincount(present, minlength=len(data.states))
    return np.append(counts[:-1], data.n_subjects - len(present)) / data.n_subjects


@pytest.mark.parametrize(("source", "n"), [("written", 1_000_000), ("fit", 100_000)])
def test_many_paths_agree_with_the_product_integral(source, n):
    fit, times = known_fit(RECOVERY), [1, 2.2, 5, 9]
    if source == "fit":
        data = fit.simulate(n, censoring=10, seed=1)
    else:
        data = ms.simulate(RECOVERY, n, censoring=10, seed=2)
    exact = first(fit.state_probabilities(times)).T
    z = ([shares_at(data, t) for t in times] - exact) / np.sqrt(exact * (1 - exact) / n)
    assert np.abs(z).max() < 3.5
    close(data.counts()["events"] / n, first(fit.expected_transitions(10))[0], 4 / np.sqrt(n))


@pytest.mark.parametrize("shape", [0.5, 2.0])
def test_a_function_on_the_reset_clock_gives_weibull_stays(shape):
    hazards = {"well->ill": 0.5, "ill->dead": lambda t: shape * t ** (shape - 1)}
    data = ms.simulate(hazards, 20_000, clock={"ill->dead": "reset"}, censoring=400, seed=1)
    ill = data.stays.query("`from` == 'ill'")
    assert stats.kstest(ill["exit"] - ill["entry"], stats.weibull_min(shape).cdf).pvalue > 0.01


def test_a_function_of_one_time_equals_its_pieces():
    exits = [
        ms.simulate({"0->1": hazard}, 2000, censoring=30, seed=1).arrays.exit
        for hazard in (lambda t: 0.1 if t < np.pi else 0.4, {0: 0.1, np.pi: 0.4})
    ]
    close(*exits, 1e-4)


def test_covariates_entry_and_censoring():
    people = pd.DataFrame({"dose": [0.0, 2.0], "sex": ["F", "M"], "shift": [1.0, 0.5]})
    data = ms.simulate(
        {"a->b": {0: 5.0, 1: 0.2}, "a->c": 0.1},
        40_000,
        covariates=people,
        hazard_ratios={"a->b": {"dose": 1.5, "sex": {"M": 2}}, "a->c": lambda t: t["shift"]},
        entry=stats.uniform(1, 2),
        censoring=stats.uniform(4, 3),
        seed=1,
    )
    assert (data.states, data.n_subjects) == (("a", "b", "c"), 40_000)
    assert stats.kstest(data.arrays.entry, stats.uniform(1, 2).cdf).pvalue > 0.01
    assert data.arrays.exit[data.arrays.target < 0].min() > 4
    for sex, rates in (("F", [0.2, 0.1]), ("M", [0.9, 0.05])):
        np.testing.assert_allclose(data.subset({"sex": sex}).counts()["rate"], rates, rtol=0.08)


def test_initial_states_and_time_already_spent():
    hazards = {"0->1": 0.1, "1->2": {0: 0.0, 3: 1e6}}
    options = {"clock": "reset", "entry": 5, "spent": 1, "censoring": 7.5, "seed": 1}
    stays = ms.simulate(hazards, 4000, initial={0: 0.75, 1: 0.25}, **options).stays
    ill = stays[(stays["from"] == "1") & (stays["entry"] == 5)]
    assert len(ill) == pytest.approx(1000, abs=90)
    close(ill["exit"], 7, 1e-4)


def test_rounding_by_hand():
    entry, leave = np.array([0, 0.2, 2.1, 2.5, 1.5]), np.array([0.2, 2.1, 2.5, 2.9, 1.7])
    subject, source, target = np.array([[0, 0, 0, 0, 1], [0, 1, 0, 1, 0], [1, 0, 1, 2, 2]])
    rounded = round_stays(StayArrays(subject, source, target, entry, leave, entry), 1.0)
    close(rounded.exit, [1, 3, 3, 3, 2], 1e-7)
    assert (rounded.exit > rounded.entry).all()
    close(place_within_days(rounded, 1.0).exit, [0.5, 2.25, 2.5, 2.75, 1.75], 1e-7)


@pytest.mark.parametrize(
    ("step", "speed"), [(1, 1), (1, 20), (0.1, 5), (0.5, 0.2), (1 / 365.25, 3)]
)
def test_rounding_keeps_every_event_in_order_and_the_grid_is_found(step, speed):
    hazards = {"0->1": 0.3 * speed, "1->0": 0.5 * speed, "0->2": 0.2, "1->2": 0.1}
    end = step * np.ceil(6 / step)
    exact, data = (
        ms.simulate(hazards, 500, censoring=end, resolution=r, seed=1) for r in (None, step)
    )
    assert (exact.arrays.target == data.arrays.target).all()
    close(data.arrays.exit, np.ceil(exact.arrays.exit / step - 1e-9) * step, 1e-6)
    assert detect_grid(data.arrays) == pytest.approx(step, rel=1e-6)
    placed = place_within_days(data.arrays, step)
    assert abs((placed.exit - exact.arrays.exit).mean()) < 0.03 * step
    # The data layer accepts the table as it is, and ties nothing up.
    assert (ms.EventHistory.from_stays(data.stays).arrays.exit == data.arrays.exit).all()


def test_a_fit_replicates_its_own_study(ventilation_fit):
    data, again = ventilation_fit.data, ventilation_fit.simulate(seed=1)
    columns = ["id", "from", "entry", "age", "sex"]
    own, new = (d.stays.drop_duplicates("id")[columns[1:]].to_numpy() for d in (data, again))
    assert (own == new).all()
    assert detect_grid(again.arrays) == 1
    np.testing.assert_allclose(again.counts()["rate"], data.counts()["rate"], rtol=0.4)
    assert again.stays.equals(ventilation_fit.simulate(seed=1).stays)
    assert not again.stays.equals(ventilation_fit.simulate(seed=2).stays)
    assert ventilation_fit.simulate(remove="0->1", seed=1).counts().loc["0->1", "events"] == 0


def test_one_draw_is_a_study_and_all_draws_are_a_new_patient():
    model = ms.Model(ms.simulate({"0->1": 0.1}, 50, seed=1), cuts=1)
    fit = with_draws(model, {"log_hazard_0->1": np.log([[0.1], [2.0]])})
    alive = [shares_at(fit.simulate(20_000, draws=d, seed=1), 1)[0] for d in (1, None)]
    assert np.abs(alive[0] - np.exp([-0.1, -2.0])).min() < 0.01
    assert alive[1] == pytest.approx(np.exp([-0.1, -2.0]).mean(), abs=0.01)


def test_subjects_of_unknown_centres_get_effects_of_their_own():
    values = {"group_sd_centre_0->1": 1.5}
    fit = known_fit(ILLNESS_DEATH, random_effects={"centre": ["0->1"]}, values=values)
    data = fit.simulate(40_000, covariates={}, seed=1)
    close(shares_at(data, 2), first(fit.state_probabilities(2, covariates={}))[:, 0], 0.01)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hazards": {}}, "dict by transition"),
        ({"hazards": {"a->b": 1, "a -> b": 2}}, "each transition once"),
        ({"hazards": {"a-b": 1}}, "not a transition"),
        ({"hazards": {"a->b": -1}}, "negative"),
        ({"hazards": {"a->b": {2: 1}}}, "rates by the time"),
        ({"hazards": {"a->b": np.sqrt}}, "finite censoring="),
        ({"hazards": {"a->b": lambda t: 1 - t}, "censoring": 3}, "at least 0"),
        ({"hazards": {"a->b": lambda t: 1 / t}, "censoring": 3}, "cannot be integrated"),
        ({"hazards": {"a->b": {0: 0.1, 1: 0}}}, "never end"),
        ({"hazards": {"a->b": 1, "b->a": 1}}, "never end"),
        ({"n": None}, "number of subjects"),
        ({"n": 10**9}, "limit"),
        ({"initial": "b"}, 'No transition leaves "b"'),
        ({"initial": {"a": 0.5}}, "add up to 0.5"),
        ({"entry": 3, "censoring": 2}, "censored at or before entry"),
        ({"entry": [1, 2]}, "each of the 20 subjects"),
        ({"resolution": 0}, "positive step"),
        ({"clock": "rest"}, 'Did you mean "reset"'),
        ({"hazard_ratios": {"a->b": {"x": 2}}}, "covariates= lacks"),
        ({"hazard_ratios": {"a->b": {"x": 2}}, "covariates": {"x": "M"}}, "dict by level"),
        ({"hazard_ratios": {"a->b": {"x": {"m": 2}}}, "covariates": {"x": "M"}}, "no level"),
        ({"hazard_ratios": {"a->b": {"x": 2}}, "covariates": {"x": np.nan}}, "missing"),
        ({"covariates": {"x": ms.Trajectory({0: 1})}}, "Trajectory"),
        ({"covariates": {"entry": 3}}, '"entry"'),
        ({"censor": 3}, 'Did you mean "censoring"'),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ms.BayesmsError, match=message):
        ms.simulate(**{"hazards": {"a->b": 1}, "n": 20, "seed": 1} | keywords)
