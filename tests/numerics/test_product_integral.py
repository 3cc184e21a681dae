import numpy as np
import pytest
from scipy.linalg import expm

from bayesms.numerics.product_integral import plan_steps, propagate

EDGES = np.array([[0, 1], [0, 2], [0, 3], [1, 0], [1, 2], [2, 1], [2, 3]])
CUTS = np.array([0.4, 1.0, 2.5])


def generator(hazards):
    q = np.zeros((4, 4))
    q[EDGES[:, 0], EDGES[:, 1]] = hazards
    return q - np.diag(q.sum(axis=1))


def run(rates, risk, times, start=0.0, state=0, **options):
    left, steps = plan_steps(CUTS, start, np.asarray(times, dtype=float))
    rate = rates[np.searchsorted(CUTS, left, side="right")]
    column = np.tile(np.arange(len(EDGES)), (len(left), 1))
    mass = np.zeros((1, 4, risk.shape[1]))
    mass[0, state] = 1
    return propagate(EDGES, rate[None], risk[None], column, mass, steps, **options)[0]


def by_expm(rates, time, discount=0.0):
    """P(0, time) and its discounted integral, from Van Loan's block matrix."""
    flow, area = np.eye(4), np.zeros((4, 4))
    edges = np.minimum([0, *CUTS, np.inf], time)
    for hazards, left, width in zip(rates, edges[:-1], np.diff(edges), strict=True):
        q = generator(hazards)
        block = np.block([[q - discount * np.eye(4), np.eye(4)], [np.zeros((4, 8))]])
        area += np.exp(-discount * left) * flow @ expm(block * width)[:4, 4:]
        flow = flow @ expm(q * width)
    return flow, area


@pytest.mark.parametrize(
    ("lowest", "highest"), [(-8, -6), (-3, 0), (-1, 1.5), (1, 3), (4, 6), (-8, 6)]
)
def test_kernel_equals_expm_for_rates_from_tiny_to_huge(lowest, highest):
    rng = np.random.default_rng(highest + 8 if isinstance(highest, int) else 0)
    times = [0.0, 0.1, 0.4, 0.7, 3.0]
    for state in [0, 1, 2] * 5:
        rates = 10 ** rng.uniform(lowest, highest, (4, len(EDGES)))
        ours = run(rates, np.ones((len(EDGES), 1)), times, state=state)[..., 0]
        theirs = [by_expm(rates, time)[0][state] for time in times]
        np.testing.assert_allclose(ours, theirs, atol=1e-13 * max(10, 10**highest / 100))
        np.testing.assert_allclose(ours.sum(axis=1), 1, atol=1e-13)
        assert ours.min() >= 0


def test_a_tiny_probability_keeps_its_digits_beside_a_huge_rate():
    rates = np.tile([1e6, 0, 0, 0, 1e-8, 0, 0], (4, 1))
    reached = run(rates, np.ones((len(EDGES), 1)), [3.0])[0, 2, 0]
    assert reached == pytest.approx(-np.expm1(-1e-8 * (3 - 1e-6)), rel=1e-9)


@pytest.mark.parametrize("scale", [1e-8, 1.0, 300.0])
@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_integrals_and_many_profiles(scale, discount):
    rng = np.random.default_rng(1)
    rates = scale * np.tile(rng.uniform(0.1, 1, len(EDGES)), (4, 1))
    risk = rng.lognormal(0, 0.7, (len(EDGES), 150))
    times = [0.2, 0.3, 2.5, 4.0]
    each = run(rates, risk, times, integrals=True, discount=discount)
    for profile in (0, 127, 149):
        hazards = rates * risk[:, profile]
        for index, time in enumerate(times):
            flow, area = by_expm(hazards, time, discount)
            truth = np.concatenate([flow[0], area[0], area[0, EDGES[:, 0]] * hazards[0]])
            np.testing.assert_allclose(each[index, :, profile], truth, rtol=1e-9, atol=1e-12)
    pooled = run(rates, risk, times, pooled=True, integrals=True, discount=discount)
    np.testing.assert_allclose(pooled[..., 0], each.sum(axis=-1), rtol=1e-12, atol=1e-12)
    plain = run(rates, risk, times, pooled=True)
    np.testing.assert_allclose(plain, pooled[:, :4], atol=1e-11)


def test_no_hazard_leaves_everyone_in_place():
    result = run(np.zeros((4, 7)), np.ones((7, 1)), [2.0], integrals=True)[0, :, 0]
    np.testing.assert_allclose(result[:8], [1, 0, 0, 0, 2, 0, 0, 0])


@pytest.mark.parametrize("scale", [0.01, 1.0, 30.0])
def test_a_thousand_steps_lose_no_accuracy(scale):
    hazards, edges = scale * np.linspace(0.2, 1, len(EDGES)), EDGES
    left, steps = plan_steps(np.sort(np.random.default_rng(1).uniform(0, 3, 999)), 0.0, np.r_[3.0])
    rate, column = np.tile(hazards, (1, len(left), 1)), np.zeros((len(left), len(edges)), int)
    setting = edges, rate, np.ones((1, 1, 1)), column, np.eye(4)[None, :, :1], steps
    flow, area = by_expm(np.tile(hazards, (4, 1)), 3.0)
    found = propagate(*setting, integrals=True)[0, 0, :, 0]
    np.testing.assert_allclose(found[:8], np.r_[flow[0], area[0]], rtol=1e-10, atol=1e-13)
    np.testing.assert_allclose(propagate(*setting)[0, 0, :, 0], flow[0], rtol=1e-10)


@pytest.mark.parametrize("profiles", [1, 5, 70])
def test_draws_that_share_a_block_do_not_mix(profiles):
    rng, times = np.random.default_rng(2), np.array([0.7, 3.0])
    rates = (
        rng.uniform(0.1, 1, (140, 4, len(EDGES)))
        * np.where(np.arange(140) % 9, 1, 1e3)[:, None, None]
    )
    risk, mass = rng.lognormal(0, 0.3, (140, len(EDGES), profiles)), rng.random((140, 4, profiles))
    left, steps = plan_steps(CUTS, 0.0, times)
    column = np.tile(np.arange(len(EDGES)), (len(left), 1))
    setting = EDGES, rates[:, np.searchsorted(CUTS, left, side="right")], risk, column, mass, steps
    each = propagate(*setting, integrals=True, discount=0.1)
    for draw in (0, 1, 64, 139):
        flow, area = by_expm(rates[draw] * risk[draw, :, -1], 3.0, 0.1)
        np.testing.assert_allclose(
            each[draw, 1, :8, -1], mass[draw, :, -1] @ np.c_[flow, area], atol=1e-11
        )
    np.testing.assert_allclose(
        propagate(*setting, pooled=True)[..., 0], each[:, :, :4].sum(axis=3), atol=1e-10
    )
