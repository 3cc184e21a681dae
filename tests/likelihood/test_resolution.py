import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms.likelihood.resolution import detect_grid, place_within_days
from tests import reference
from tests.simulated import survival


def arrays(table):
    if not isinstance(table, pd.DataFrame):
        table = pd.DataFrame(table, columns=["id", "from", "to", "entry", "exit"])
    return ms.EventHistory.from_stays(table).arrays


@pytest.mark.parametrize("step", [1, 7, 1 / 365.25, 0.1, 86_400])
@pytest.mark.parametrize(("subjects", "mean"), [(500, 8), (40, 300)])
def test_a_grid_is_found_in_any_unit_even_without_ties(step, subjects, mean):
    days = np.ceil(np.random.default_rng(1).exponential(mean, subjects))
    assert detect_grid(arrays(survival(np.round(days * step, 10)))) == pytest.approx(step)


def test_a_few_half_days_do_not_change_the_grid():
    assert detect_grid(arrays(reference.stays("sir.cont"))) == 1


@pytest.mark.parametrize("seed", range(5))
def test_exact_times_have_no_grid(seed):
    times = np.random.default_rng(seed).exponential(5, 10 ** (1 + seed % 4))
    assert detect_grid(arrays(survival(times))) is None


def test_a_common_closing_date_is_no_grid():
    rng = np.random.default_rng(2)
    table = survival(rng.exponential(200, 2000), follow_up=rng.choice([1.0, 2.0, 3.0], 2000))
    assert (table["to"] == "cens").mean() > 0.95
    assert detect_grid(arrays(table)) is None


def test_a_handful_of_times_is_no_evidence_of_a_grid():
    assert detect_grid(arrays(survival(np.array([4.0, 6.0, 10.0])))) is None


def test_times_already_at_midday_are_left_alone():
    days = np.ceil(np.random.default_rng(3).exponential(8, 300))
    assert detect_grid(arrays(survival(days - 0.5))) is None


def test_placement_by_hand():
    stays = arrays(
        [
            (1, "a", "b", 0, 3),  # alone in its day
            (1, "b", "cens", 3, 6),
            (2, "a", "b", 0, 4.5),  # two in one day: thirds
            (2, "b", "dead", 4.5, 5),
            (3, "a", "dead", 1.5, 2),  # joined at midday
            (4, "a", "b", 0, 4.25),  # followed until 4.5
            (4, "b", "cens", 4.25, 4.5),
            (5, "a", "b", 0, 2),  # then a gap, after which the entry stays
            (5, "b", "dead", 7, 8),
        ]
    )
    placed = place_within_days(stays, 1.0)
    np.testing.assert_allclose(placed.exit, [2.5, 6, 13 / 3, 14 / 3, 1.75, 4.25, 4.5, 1.5, 7.5])
    np.testing.assert_allclose(placed.entry, [0, 2.5, 0, 13 / 3, 1.5, 0, 4.25, 0, 7])
    np.testing.assert_allclose(placed.began[:4], [0, 2.5, 0, 13 / 3])


@pytest.mark.parametrize("step", [0.3, 1.0, 7.0, 100.0])
def test_placement_keeps_order_and_days(step):
    stays = arrays(reference.stays("sir.cont"))
    placed = place_within_days(stays, step)
    assert (placed.entry < placed.exit).all()
    same = np.diff(stays.subject) == 0
    np.testing.assert_array_equal(placed.entry[1:][same], placed.exit[:-1][same])
    assert (np.abs(placed.exit - stays.exit) < step).all()
    np.testing.assert_array_equal(placed.exit[stays.target < 0], stays.exit[stays.target < 0])


def test_the_model_says_what_it_did(ventilation):
    assert "steps of 1" in ms.Model(ventilation).notes[0]
    assert "steps of" not in "".join(ms.Model(ventilation, resolution=None).notes)
