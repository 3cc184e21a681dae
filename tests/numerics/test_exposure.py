import numpy as np

from bayesms.numerics.exposure import distinct_rows, exposure_by_piece, integrate, split_at
from bayesms.numerics.likelihoods.density import exponentiate

CUTS = np.array([2.0, 5.0, 6.0])
ENTRY = np.array([0.0, 2.0, 3.0, 1.0, 7.0])
EXIT = np.array([2.0, 5.5, 4.0, 9.0, 8.0])


def test_exposure_by_hand():
    np.testing.assert_array_equal(exposure_by_piece(CUTS, ENTRY, EXIT), [[3, 7, 1.5, 4]])
    grouped = exposure_by_piece(CUTS, ENTRY, EXIT, np.array([0, 1, 1, 0, 1]), 2)
    np.testing.assert_array_equal(grouped, [[3, 3, 1, 3], [0, 4, 0.5, 1]])
    np.testing.assert_array_equal(exposure_by_piece(CUTS[:0], ENTRY, EXIT), [[15.5]])


def test_integral_by_hand():
    rates = np.array([1.0, 10, 100, 1000])
    np.testing.assert_allclose(integrate(CUTS, rates, ENTRY, EXIT), [2, 80, 10, 3131, 1000])


def test_splitting_on_the_time_since_an_origin():
    row, piece, left, right = split_at(CUTS, np.array([1.0, 0.1]), np.array([7.0, 2.1]), [1, 0.1])
    assert (row.tolist(), piece.tolist()) == ([0, 0, 0, 1], [0, 1, 2, 0])
    assert (left.tolist(), right.tolist()) == ([1, 3, 6, 0.1], [3, 6, 7, 2.1])


def test_distinct_rows():
    matrix = np.random.default_rng(0).integers(0, 3, (200, 3)).astype(float)
    example, code = distinct_rows(matrix)
    assert len(example) == len(np.unique(matrix, axis=0))
    np.testing.assert_array_equal(matrix[example][code], matrix)


def test_the_vector_exponential_is_exact_to_rounding():
    values = np.random.default_rng(0).uniform(-700, 700, 10_000) * np.logspace(-6, 0, 10_000)
    ours = values.copy()
    exponentiate(ours, len(ours))
    np.testing.assert_allclose(ours, np.exp(values), rtol=1e-15)
