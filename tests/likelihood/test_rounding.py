"""How times were rounded: finding the grid, and the right rates whichever way they were written."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms.likelihood.rounding import Recording, at_step_ends
from tests.simulated import illness_death

ROUND = {"up": np.ceil, "down": np.floor, "nearest": np.round}
# Exact quantiles of the unit exponential have no noise, so any error is the method's.
QUANTILES = -np.log1p(-(np.arange(4000) + 0.5) / 4000)


def followed(event, end, write=lambda time: time, **covariates):
    table = pd.DataFrame({"time": write(np.minimum(event, end)), "status": event <= end})
    table = table.assign(status=table["status"].astype(int), **covariates)
    return ms.EventHistory.from_subjects(table, same_time="order", censored=0)


def staying(model, time):
    """By the pieces' own rates, without a prior."""
    pieces = model.pieces.query("exposure > 0")
    within = (np.minimum(pieces["right"], time) - pieces["left"]).clip(lower=0)
    return np.exp(-np.sum(within * pieces["events"] / pieces["exposure"]))


@pytest.mark.parametrize("step", [1, 7, 0.25])
@pytest.mark.parametrize("rounding", ROUND)
def test_each_rounding_recovers_the_true_curve_without_being_told_the_step(rounding, step):
    data = followed(8 * step * QUANTILES, 24 * step, lambda t: ROUND[rounding](t / step) * step)
    model = ms.Model(data, rounding=rounding)
    assert model.resolution == pytest.approx(step)
    assert model.data is data
    for steps in (1, 2, 8, 20):
        assert staying(model, steps * step) == pytest.approx(np.exp(-steps / 8), abs=0.002)


@pytest.mark.parametrize("rounding", ["down", "nearest"])
def test_rounded_censoring_counts_for_half_its_step(rounding):
    rng = np.random.default_rng(0)
    data = followed(rng.exponential(8, 200_000), rng.uniform(1, 9, 200_000), ROUND[rounding])
    pieces = ms.Model(data, cuts=1, rounding=rounding).pieces
    assert (pieces["events"] / pieces["exposure"]).item() == pytest.approx(1 / 8, rel=0.015)


def test_completed_units_by_hand():
    rows = [
        (1, "a", "b", 0, 0),  # in the first month
        (1, "b", "cens", 0, 3),
        (2, "a", "b", 0, 2),  # two in the third month
        (2, "b", "dead", 2, 2),
        (3, "a", "dead", 1, 4),  # joined during the second
        (4, "a", "cens", 0, 6),  # the closing date
    ]
    table = pd.DataFrame(rows, columns=["id", "from", "to", "entry", "exit"])
    data = ms.EventHistory.from_stays(table, same_time="order")
    stays = at_step_ends(data, Recording(1.0, "down")).arrays
    np.testing.assert_allclose(stays.exit, [1, 3.5, 3, 3, 5, 6])
    np.testing.assert_allclose(stays.entry, [0, 1, 0, 3, 1.5, 0])
    assert (stays.entry < stays.exit).all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rounding", ROUND)
def test_stays_stay_in_order_and_keep_their_events(rounding, seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(1.0, (60, 5)), axis=1) * (np.arange(5) > 0 if seed % 2 else 1)
    times = ROUND[rounding](times)
    times[:, -1] += rng.random(60) * (seed > 2)
    table = pd.DataFrame(
        {
            "id": np.repeat(np.arange(60), 4),
            "from": np.tile(list("abab"), 60),
            "to": np.tile(["b", "a", "b", "cens"], 60),
            "entry": times[:, :-1].ravel(),
            "exit": times[:, 1:].ravel(),
        }
    )
    data = ms.EventHistory.from_stays(table, same_time="order")
    stays = ms.Model(data, resolution=1, rounding=rounding)._spec.observed.stays
    same = np.diff(stays.subject) == 0
    assert (stays.entry < stays.exit).all()
    np.testing.assert_array_equal(stays.entry[1:][same], stays.exit[:-1][same])
    moves, written = stays.target >= 0, data.arrays.target >= 0
    np.testing.assert_array_equal(stays.target[moves], data.arrays.target[written])
    assert np.abs(stays.exit[moves] - data.arrays.exit[written]).max() < 1.5


def test_those_who_enter_a_state_in_the_last_step_are_at_risk_for_the_rest_of_it():
    rng = np.random.default_rng(0)
    exact = illness_death(*(rng.exponential(1 / rate, 20_000) for rate in (0.15, 0.05, 0.2)), 3.0)
    yearly = exact.assign(entry=np.ceil(exact["entry"]), exit=np.ceil(exact["exit"]))
    rates = [
        ms.Model(ms.EventHistory.from_stays(table, same_time="order"), cuts=1)
        .pieces.eval("events / exposure")
        .to_numpy()
        for table in (exact, yearly)
    ]
    np.testing.assert_allclose(*rates, rtol=0.025)


def test_events_at_time_zero_ask_how_times_were_rounded():
    data = followed(8 * QUANTILES, 24, np.floor)
    with pytest.warns(ms.BayesmsWarning, match='rounding="down"'):
        ms.Model(data)
    assert len(ms.Model(data, rounding="up").notes) == 1


@pytest.mark.parametrize("step", [1, 30])
def test_the_grid_of_the_visits_is_found_whenever_follow_up_closes(step):
    end = np.round(step * np.random.default_rng(1).uniform(1, 8, 4000), 0 if step > 1 else 9)
    model = ms.Model(followed(step * np.ceil(3 * QUANTILES), end))
    assert model.resolution == step
    assert "between two steps" in model.notes[0]
    assert staying(model, 4 * step) == pytest.approx(np.exp(-4 / 3), abs=0.012)


def test_a_horizon_off_the_grid_changes_nothing_before_it():
    data = followed(np.ceil(3 * QUANTILES), 12)
    assert staying(ms.Model(data.censor_at(4.3)), 4) == pytest.approx(staying(ms.Model(data), 4))


@pytest.mark.parametrize(("step", "decimals"), [(1 / 12, 2), (1 / 52, 3), (30.4375, 0), (1 / 3, 2)])
def test_a_grid_is_found_behind_few_decimals(step, decimals):
    data = followed(np.ceil(4 * QUANTILES), 16, lambda steps: np.round(steps * step, decimals))
    model = ms.Model(data)
    assert model.resolution == pytest.approx(step, rel=0.002)
    assert staying(model, 2 * step) == pytest.approx(np.exp(-0.5), abs=0.003)


@pytest.mark.parametrize("seed", range(20))
def test_sparse_days_are_not_taken_for_a_coarser_grid(seed):
    days = np.ceil(np.random.default_rng(seed).exponential(400, 14))
    assert ms.Model(followed(days, 5000)).resolution == 1


def test_a_day_on_which_nearly_all_leave_is_not_the_grid():
    days = np.where(np.arange(1000) < 30, np.arange(1000) * 11 + 3, 365)
    assert ms.Model(followed(days, 400)).resolution == 1


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("write", [np.ceil, lambda time: time])
def test_a_spike_takes_its_true_share_at_its_own_time(share, write):
    event = 100 * QUANTILES
    ends_then = (event > 50) & (np.diff(np.floor(share * np.arange(4001))) > 0)
    model = ms.Model(followed(np.where(ends_then, 50, event), 200, write))
    assert staying(model, 49) == pytest.approx(np.exp(-0.49), abs=0.003)
    assert staying(model, 50) == pytest.approx(np.exp(-0.5) * (1 - share), abs=0.003)


@pytest.mark.parametrize(("rounding", "shift"), [("down", 1.0), ("nearest", 0.5)])
def test_coarse_steps_have_the_chance_of_the_step_that_was_meant(rounding, shift):
    written = np.repeat([0.0, 1.0, 2.0, 3.0], [40, 30, 10, 5])
    table = pd.DataFrame({"id": range(85), "from": "a", "to": "b", "entry": 0.0, "exit": written})
    data = ms.EventHistory.from_stays(table, same_time="order")
    spec = ms.Model(data, cuts=1, resolution=1, rounding=rounding)._spec
    chance = np.exp(-0.7 * np.maximum(written + shift - 1, 0)) - np.exp(-0.7 * (written + shift))
    np.testing.assert_allclose(
        spec.likelihood.function(spec.model).by_subject(np.log([0.7])), np.log(chance)
    )


def test_whole_days_taken_as_exact_are_not_a_row_of_spikes():
    pieces = ms.Model(followed(np.ceil(8 * QUANTILES), 20), resolution=None).pieces
    assert (pieces["events"] > 0).all()


def test_steps_that_become_coarse_late_warn_of_hazard_ratios_and_fine_ones_do_not():
    arm = np.arange(4000) % 2
    with pytest.warns(ms.BayesmsWarning, match="steps of 1 are coarse"):
        ms.Model(followed(5 + np.ceil(QUANTILES / 0.7 / 3**arm), 11, arm=arm), "arm")
    fine = ms.Model(followed(np.ceil(QUANTILES / 0.07 / 3**arm), 60, arm=arm), "arm")
    assert len(fine.notes) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rounding": "dwn"}, 'Did you mean "down"'), ({"rounding": "down"}, "resolution=1")],
)
def test_a_rounding_that_cannot_apply_is_refused(options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model(followed(QUANTILES, 2), **options)
