"""No estimate depends on the order of rows, the unit of time, or a stay cut in two."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayesms import classical as c
from bayesms.data import EventHistory
from tests.classical.studies import cut_in_two, illness_death

TIMES, PROFILE, PAIR = np.array([1.0, 2.5]), {"x": 1, "z": 0.5}, ["0->2", "1->2"]

# Each takes the data and the length of the old unit of time in the new one.
WITH_DELAYED_ENTRY = {
    "nelson_aalen": lambda d, u: c.nelson_aalen(d, u * TIMES, groups="x"),
    "aalen_johansen": lambda d, u: c.aalen_johansen(d, u * TIMES, u * 0.5, covariance=True),
    "state_probabilities": lambda d, u: c.state_probabilities(d, u * TIMES, start=u * 0.5),
    "time_in_state": lambda d, u: c.time_in_state(d, u * 2.5).upper / u,
    "kaplan_meier": lambda d, u: c.kaplan_meier(d, u * TIMES, until="1"),
    "quantiles": lambda d, u: c.survival_quantiles(d) / u,
    "incidence": lambda d, u: c.cumulative_incidence(d, u * TIMES, variance="aalen", until="1"),
    "self_consistent": lambda d, u: c.self_consistent(d, u * TIMES, until="1"),
    "extra_stay": lambda d, u: c.extra_length_of_stay(d, u * 4).estimate / u,
    "cox": lambda d, u: c.cox(d, "z", strata="x", robust=True).table,
    "cox_shared": lambda d, u: c.cox(d, "x + z", shared="z", proportional=PAIR).table,
    "cox_trend": lambda d, u: c.cox(d, "x + z").proportional_hazards_test("rank"),
    "cox_prediction": lambda d, u: c.cox(d, "x + z").transition_probabilities(
        u * TIMES, covariates=PROFILE
    ),
    "fine_gray": lambda d, u: c.fine_gray(d, "x + z", "1").table,
    "log_rank": lambda d, u: c.log_rank(d, "x", rho=1),
    "gray_test": lambda d, u: c.gray_test(d, "x", until="1"),
    "additive": lambda d, u: c.additive_hazards(d, "z", u * TIMES, start=u * 0.5, robust=True),
    "piecewise": lambda d, u: c.piecewise_exponential(d, "z", cuts=u * TIMES).table,
    "landmark_cohort": lambda d, u: c.cox(c.landmark(d, u), "landmark_state + z").table,
    "landmark": lambda d, u: c.non_markov(d, u * TIMES, u * 0.5),
    "allignol": lambda d, u: c.non_markov(d, u * TIMES, u * 0.5, method="allignol"),
    "de-una-mandel": lambda d, u: c.non_markov(d, u * TIMES, u * 0.5, method="de-una-mandel"),
}
WITH_CENSORING_ONLY = {
    "cox_reset": lambda d, u: c.cox(d, "x + z", clock="reset").table,
    "crr": lambda d, u: c.fine_gray(d, "x + z", "1", method="fine-gray").table,
    "imputation": lambda d, u: c.fine_gray(d, "z", "1", method="imputation", seed=1).table,
    "pseudo": lambda d, u: c.pseudo_regression(d, "x + z", "1", u * TIMES, link="logit").table,
    "meira-machado": lambda d, u: c.non_markov(d, u * TIMES, u * 0.5, method="meira-machado"),
}


def numbers(result):
    if isinstance(result, xr.Dataset):
        return np.concatenate([values.to_numpy().ravel() for values in result.data_vars.values()])
    return np.ravel(result).astype(float)


@pytest.fixture(scope="module")
def versions():
    def both(table):
        # A power of two scales every time exactly.
        other = cut_in_two(table, 1).assign(
            entry=lambda t: t.entry * 1024, exit=lambda t: t.exit * 1024
        )
        return EventHistory.from_stays(table), EventHistory.from_stays(other)

    return {delayed: both(illness_death(13, 250, delayed)) for delayed in (True, False)}


@pytest.mark.filterwarnings("ignore:Follow-up ends before everyone")
@pytest.mark.parametrize("name", WITH_DELAYED_ENTRY | WITH_CENSORING_ONLY)
def test_row_order_unit_and_cut_stays(name, versions):
    estimator = (WITH_DELAYED_ENTRY | WITH_CENSORING_ONLY)[name]
    plain, changed = versions[name in WITH_DELAYED_ENTRY]
    wanted = numbers(estimator(plain, 1.0))
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(numbers(estimator(changed, 1024.0)), wanted, rtol=1e-7, atol=1e-10)


def test_a_gap_in_follow_up_is_not_time_at_risk():
    table = illness_death(14, delayed=False)
    before = table[table["entry"] < 1].assign(
        to=lambda t: t["to"].where(t["exit"] <= 1, "cens"), exit=lambda t: t["exit"].clip(upper=1)
    )
    after = table[table["exit"] > 1.5].assign(entry=lambda t: t["entry"].clip(lower=1.5))
    away, rest = (lambda t: t[t["id"] % 3 == 0]), table[table["id"] % 3 != 0]
    gapped = pd.concat([rest, away(before), away(after)])
    as_new_subjects = pd.concat([rest, away(before), away(after).assign(id=lambda t: t.id + 999)])
    for estimator in (lambda d: c.aalen_johansen(d, TIMES), lambda d: c.cox(d, "z").table):
        one, two = (estimator(EventHistory.from_stays(t)) for t in (gapped, as_new_subjects))
        np.testing.assert_allclose(numbers(one), numbers(two), atol=1e-10)


@pytest.mark.thorough
def test_the_estimators_do_not_import_pymc():
    code = "import sys, bayesms.classical; sys.exit(bool({'pymc', 'pytensor'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
