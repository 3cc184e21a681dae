"""Steps so coarse that most stays last one or two."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import bayesms as ms
from tests.likelihood.markov_studies import stays

pytestmark = pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning")
QUICK = {"seed": 1, "draws": 300, "chains": 1, "tune": 150, "progress": False}


def in_steps(rates, n, seed, step=1.0):
    paths = stays(rates, n, 6, np.random.default_rng(seed), lambda _, who: np.log(4) * who["x"])
    times = {end: np.ceil(paths[end] / step) * step for end in ("entry", "exit")}
    return ms.EventHistory.from_stays(paths.assign(**times), same_time="order")


@pytest.fixture(scope="module")
def yearly():
    return in_steps({"a->b": 0.6, "a->c": 0.2, "b->c": 0.5}, 3000, 0)


@pytest.fixture(scope="module")
def fit(yearly):
    return ms.Model(yearly, "x").fit(**QUICK)


def test_a_hazard_ratio_of_four_is_found_and_the_model_says_how(fit):
    draws = np.log(fit.hazard_ratios())
    gap, sd = np.abs(draws.mean(("chain", "draw")) - np.log(4)), draws.std(("chain", "draw"))
    assert (gap < 3 * sd).all() and (sd < 0.1).all()
    assert "at any time within the step that ends at" in repr(fit)


def test_the_reference_is_maximum_likelihood_and_not_the_biased_cox(fit):
    table = fit.compare_classical([2])["hazard_ratios"]
    assert ((table["likelihood_lower"] < 4.2) & (table["likelihood_upper"] > 3.8)).all()
    assert table.loc[("a->b", "x"), "cox"] < 3
    checks = fit.check(["agreement", "posterior_predictive", "markov"], draws=39)
    assert [result.passed for result in checks.values()] == [True, True, None]


def test_the_terms_are_those_worked_by_hand():
    rows = [(0, "a", "b", 0, 2), (0, "b", "c", 2, 2), (1, "a", "b", 0, 1), (1, "b", "cens", 1, 3)]
    rows += [(2, "a", "b", 0, 1), (2, "b", "a", 1, 1), (2, "a", "c", 1, 2)]
    rows += [(i, "a", "c", 0, 1) for i in range(3, 30)]
    table = pd.DataFrame(rows, columns=["id", "from", "to", "entry", "exit"])
    spec = ms.Model(
        ms.EventHistory.from_stays(table, same_time="order"), cuts=1, resolution=1
    )._spec
    rate = {"a->b": 0.5, "a->c": 0.3, "b->a": 0.2, "b->c": 0.7}
    out_a, out_b = 0.8, 0.9

    def one_move(rate, before, after, length=1.0):
        return quad(lambda t: rate * np.exp(-before * t - after * (length - t)), 0, length)[0]

    two_moves = quad(lambda t: 0.5 * np.exp(-out_a * t) * one_move(0.7, out_b, 0, 1 - t), 0, 1)[0]
    there_and_back = one_move(0.5, out_a, out_b, 0.5) * one_move(0.2, out_b, out_a, 0.5)
    by_hand = [np.exp(-out_a) * two_moves, one_move(0.5, out_a, out_b) * np.exp(-2 * out_b)]
    by_hand += [there_and_back * one_move(0.3, out_a, 0), one_move(0.3, out_a, 0)]
    slots = np.log([rate[name] for name in spec.data.transitions])
    np.testing.assert_allclose(
        spec.likelihood.function(spec.model).by_subject(slots)[:4], np.log(by_hand)
    )


def test_it_is_saved_and_left_out_by_subject(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    terms = [
        own.with_log_likelihood()["log_likelihood"]["history"]
        for own in (fit, ms.load(tmp_path / "fit.nc"))
    ]
    np.testing.assert_array_equal(*terms)
    assert (terms[0] < 0).all()


@pytest.mark.parametrize("step", [0.25, 2, 5, 7, 30])
def test_a_step_of_several_units_is_found_where_transitions_share_one(yearly, step):
    table = yearly.stays.head(600)
    times = {end: np.ceil(table[end]) * step for end in ("entry", "exit")}
    model = ms.Model(ms.EventHistory.from_stays(table.assign(**times), same_time="order"))
    assert model.resolution == step and model._spec.likelihood.is_indirect


def test_another_clock_keeps_the_placement_and_warns(yearly):
    with pytest.warns(
        ms.BayesmsWarning, match="cannot be used with clock=, so transitions are placed"
    ):
        assert not ms.Model(yearly, "x", clock="reset")._spec.likelihood.is_indirect


@pytest.mark.parametrize("name", ["los.data", "sir.cont", "fourD", "abortion"])
def test_whole_days_in_hospital_keep_the_placement(name):
    from tests import reference

    data = ms.EventHistory.from_stays(reference.stays(name))
    assert not ms.Model(data)._spec.likelihood.is_indirect
