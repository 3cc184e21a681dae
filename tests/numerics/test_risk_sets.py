import numpy as np
import pytest

from bayesms.numerics.estimators.subdistribution import LingeringSets
from bayesms.numerics.risk_sets import PieceSets, RiskSets, Stays, steps_until

RNG = np.random.default_rng(1)
ENTRY = RNG.integers(0, 6, 80).astype(float)
EXIT = ENTRY + RNG.integers(1, 9, 80)
TARGET = RNG.choice([-1, 1, 2], 80)
EVENT, STRATUM = TARGET == 1, RNG.integers(0, 3, 80)


def stratified():
    sets = RiskSets(ENTRY, EXIT, EVENT, STRATUM)
    times = sets.times[:, None]
    return sets, (times > ENTRY) & (times <= EXIT) & (sets.stratum[:, None] == STRATUM)


def lingering():
    stays = Stays(np.arange(80), 0 * TARGET, TARGET, ENTRY, EXIT, np.array([[0, 1], [0, 2]]), 3)
    sets = LingeringSets(stays, EVENT, lambda _, times: 1 / times, 0 * TARGET)
    times = sets.times[:, None]
    return sets, np.where(times <= EXIT, times > ENTRY, (TARGET == 2) * EXIT / times)


def pieces():
    ends = np.array([-np.inf, 0, 2, 2.5, 7, 20, np.inf])[:, None]
    exposure = (np.minimum(EXIT, ends[1:]) - np.maximum(ENTRY, ends[:-1])).clip(0)
    return PieceSets(ENTRY, EXIT, EVENT, ends[1:-1, 0]), exposure


@pytest.mark.parametrize("make", [stratified, lingering, pieces])
def test_sums_equal_those_over_the_written_out_membership(make):
    sets, membership = make()
    rng = np.random.default_rng(2)
    per_row, per_time = rng.normal(size=(80, 2)), rng.normal(size=(len(sets.times), 2))
    np.testing.assert_allclose(sets.total(per_row), membership @ per_row, atol=1e-12)
    np.testing.assert_allclose(sets.while_at_risk(per_time), membership.T @ per_time, atol=1e-12)
    assert (membership[sets.event_steps, sets.event_rows] > 0).all()


def test_one_huge_risk_does_not_spoil_the_other_risk_sets():
    sets = RiskSets(np.array([0.0, 0, 0]), np.array([1.0, 2, 3]), np.ones(3, dtype=bool))
    np.testing.assert_allclose(sets.total(np.array([1e17, 0.3, 0.1]))[1:], [0.4, 0.1], rtol=1e-14)


def test_the_sorted_search_of_large_arrays_keeps_their_order():
    times = np.random.default_rng(3).integers(0, 12, 60_000)
    assert (steps_until(np.arange(10.0), times) == np.minimum(times + 1, 10)).all()
