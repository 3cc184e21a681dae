"""An influence is the derivative of an estimate by the subject's weight."""

import numpy as np

from bayesms.data import EventHistory
from bayesms.numerics.estimators.jackknife import Occupation
from bayesms.numerics.estimators.product_limit_integrals import Lifetimes
from bayesms.numerics.risk_sets import Stays
from tests.classical.studies import illness_death

COPIES = 200


def check(estimator, size):
    """Among many copies of the sample, add and remove one copy of a subject."""
    everyone = np.tile(np.arange(size), COPIES)
    _, influence = estimator(np.arange(size))
    assert np.abs(influence).max() > 0.01
    for subject in range(0, size, 4):
        more, fewer = np.append(everyone, subject), np.delete(everyone, subject)
        slope = (estimator(more)[0] - estimator(fewer)[0]) * COPIES / 2
        np.testing.assert_allclose(influence[subject], slope, atol=1e-6)


def test_occupation_with_ties_and_delayed_entry():
    data = EventHistory.from_stays(illness_death(1, n=30))

    def estimator(subjects):
        stays = Stays.of(data.take(subjects).arrays, data.edges, 3)
        founders = np.flatnonzero(stays.covering(0.5))
        initial = np.bincount(stays.source[founders], minlength=3) / len(founders)
        occupation = Occupation(stays, 0.5, 3.0, initial, founders)
        return [np.hstack(x) for x in zip(occupation.at(2.0), occupation.until(3.0), strict=True)]

    check(estimator, data.n_subjects)


def test_product_limit_integrals_with_ties_and_delayed_entry():
    rng = np.random.default_rng(2)
    entry = rng.integers(0, 3, 40)
    exit, event, marks = (
        entry + rng.integers(1, 7, 40),
        rng.random(40) < 0.7,
        rng.random((40, 2)) < 0.5,
    )

    def estimator(rows):
        lifetimes = Lifetimes(entry[rows], exit[rows], event[rows])
        both = lifetimes.integral(marks[rows]), lifetimes.prevalence(3, marks[rows])
        return [np.hstack(x) for x in zip(*both, strict=True)]

    check(estimator, 40)
