import numpy as np
import pytest

from bayesms.report.digits import beside, cell

PARTS = ("estimate", "lower", "upper")


def numbers(values, error):
    return dict(zip(PARTS, values, strict=True)) | {f"{part}_error": error for part in PARTS}


@pytest.mark.parametrize(
    ("values", "error", "scale", "text"),
    [
        ((1.23456, 0.98765, 1.54321), 0.001, "plain", "1.235 (0.988 to 1.543)"),
        ((1.23456, 0.98765, 1.54321), 0.01, "plain", "1.23 (0.99 to 1.54)"),
        ((1.23456, 0.98765, 1.54321), 0.05, "plain", "1.2 (1.0 to 1.5)"),
        ((1.23456, 0.98765, 1.54321), 5.0, "plain", "1.2 (1.0 to 1.5)"),
        ((12345.6, 11111.1, 13579.9), 60.0, "plain", "12,300 (11,100 to 13,600)"),
        ((-0.0001, -0.52, 0.48), 0.01, "plain", "0.00 (\N{MINUS SIGN}0.52 to 0.48)"),
        ((0.051, 0.00042, 1.2), 0.05, "ratio", "0.05 (0.0004 to 1.2)"),
        ((0.1234, 0.1011, 0.1499), 0.001, "percent", "12.3% (10.1 to 15.0)"),
        ((0.004, 1e-7, 0.03), 0.001, "percent", "0.4% (<0.1 to 3.0)"),
        ((0.996, 0.97, 0.99999), 0.001, "percent", "99.6% (97.0 to >99.9)"),
        ((1.0, 1.0, 1.0), np.nan, "percent", "100%"),
        ((12.0, 8.0, np.inf), np.nan, "plain", "12.0 (8.00 to \N{INFINITY})"),
        ((np.nan,) * 3, np.nan, "plain", "\N{EN DASH}"),
    ],
)
def test_digits_follow_the_monte_carlo_error(values, error, scale, text):
    assert cell(numbers(values, error), scale) == text


def test_a_classical_estimate_takes_the_digits_of_its_neighbour():
    ours = numbers((1.23456, 0.98765, 1.54321), 0.01)
    assert beside(ours, numbers((1.111, 0.888, 1.999), 0)) == "1.11 (0.89 to 2.00)"
    assert beside(ours, numbers((1.111, np.nan, np.nan), 0)) == "1.11"
