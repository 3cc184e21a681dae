"""The benchmarks simulate the processes that the papers describe."""

import numpy as np
import pytest

from benchmarks import classical_allignol, classical_de_una_mandel
from tests.classical.studies import cases, close


def test_the_true_values():
    published = cases("published")
    close(classical_allignol.TRUTH, published["allignol_simulation_truth"]["computed"])
    for start in (0, 0.1):
        wanted = [
            published["de_una_true_values"][f"p1{j}_{start}_1"]["computed"][0] for j in (1, 2)
        ]
        close(classical_de_una_mandel.truth(start), wanted, 1e-6)


@pytest.mark.parametrize("table", ["2", "3"])
def test_the_share_of_censored_subjects(table):
    data = classical_de_una_mandel.simulate(20_000, table, np.random.default_rng(1))
    (wanted,) = cases("published")["de_una_censored_share"][f"table{table}"]["computed"]
    assert (data.arrays.target < 0).sum() / 20_000 == pytest.approx(wanted, abs=0.011)


def test_aalen_johansen_is_biased_where_the_other_methods_are_not():
    data = classical_allignol.simulate(30_000, 0.013, False, np.random.default_rng(1))

    def error(method):
        return classical_allignol.estimate(data, method)[0] - classical_allignol.TRUTH[0]

    # The standard error is 0.004.
    assert error("aalen-johansen") < -0.015
    assert abs(error("landmark")) < 0.012
