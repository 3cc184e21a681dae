"""One early entrant does not decide a whole curve."""

import numpy as np
import pytest

from bayesms import BayesmsWarning, classical
from tests.classical.studies import close, history


def cohort(*early, n=200, states=("well",)):
    """Age is the clock. The `early` rows are (from, to, entry, exit); all others enter after 50."""
    rng = np.random.default_rng(0)
    entry, wait = rng.uniform(50, 55, n), 1 + rng.exponential(15, n)
    to = np.where(wait < 25, "dead", "cens")
    rows = [*early, *zip(np.resize(states, n), to, entry, entry + wait.clip(0, 25), strict=True)]
    return history([(k, *row, k % 2) for k, row in enumerate(rows)], "arm")


CURVES = {
    "kaplan_meier": lambda data, **start: classical.kaplan_meier(data, [60, 70], **start),
    "quantiles": classical.survival_quantiles,
    "incidence": lambda data, **start: classical.cumulative_incidence(data, [60, 70], **start),
    "aalen_johansen": lambda data, **start: classical.aalen_johansen(data, [60, 70], **start),
    "nelson_aalen": lambda data, **start: classical.nelson_aalen(data, [60, 70], **start),
    "cox": lambda data, **start: classical.cox(data).transition_probabilities([60, 70], **start),
}
ALONE, BESIDE = ("well", "dead", 48, 49), ("well", "cens", 48.5, 60)


@pytest.mark.filterwarnings("ignore:State .* runs empty")
@pytest.mark.parametrize("early", [[ALONE], [ALONE, BESIDE], [ALONE] * 3])
@pytest.mark.parametrize("name", CURVES)
def test_the_curve_is_that_of_a_later_start(name, early):
    data = cohort(*early)
    with pytest.warns(BayesmsWarning, match=r"leave out \d early event.*at 49.*Give start=50"):
        found = CURVES[name](data)
    wanted = CURVES[name](data, start=50.5)
    for column in ("estimate", "lower"):
        close(found[column], wanted[column])


def test_a_stated_start_counts_every_event_with_a_warning():
    data = cohort(ALONE, BESIDE)
    with pytest.warns(BayesmsWarning, match="rest heavily on 1 early event .at 49, with 2 at risk"):
        found = classical.kaplan_meier(data, 60, start=48)["estimate"]
    close(found, classical.kaplan_meier(data, 60, start=49)["estimate"] / 2)


def test_an_event_among_four_counts_with_a_warning():
    with pytest.warns(BayesmsWarning, match="with 4 at risk"):
        close(classical.kaplan_meier(cohort(ALONE, *[BESIDE] * 3), 49)["estimate"], [3 / 4])


def test_each_group_and_stratum_is_judged_alone():
    data = cohort(ALONE, ("well", "cens", 48.5, 60), ("well", "cens", 48.5, 60))
    with pytest.warns(BayesmsWarning, match="1 early event where arm is 0"):
        found = classical.nelson_aalen(data, 60, groups="arm")["estimate"]
    close(found, classical.nelson_aalen(data, 60, start=49, groups="arm")["estimate"])
    with pytest.warns(BayesmsWarning, match="1 early event in the stratum arm=0"):
        own = classical.cox(data, strata="arm").cumulative_hazards(60, covariates={"arm": 0})
    close(own["estimate"], found.sel(arm=0))


def test_a_later_state_is_guarded_too():
    early = ("ill", "dead", 48, 49), ("well", "ill", 48, 60)
    data = cohort(*early, states=("well", "ill"))
    with pytest.warns(BayesmsWarning, match='1 at risk in "ill"'):
        found = classical.aalen_johansen(data, 65)["estimate"]
    close(found, classical.aalen_johansen(data, 65, start=49)["estimate"])


def test_small_risk_sets_that_are_not_early_count_in_silence():
    data = cohort(("well", "dead", 54, 90), ("well", "cens", 54, 95))
    before, after = classical.kaplan_meier(data, [89, 90])["estimate"]
    close(after, before / 2)
    small = cohort(ALONE, BESIDE, n=6)
    close(classical.kaplan_meier(small, 49)["estimate"], [1 / 2])


@pytest.mark.filterwarnings("ignore:State .* runs empty")
@pytest.mark.parametrize(
    "estimate",
    [
        lambda data: classical.fine_gray(data, "arm", "dead").table[["coef", "se"]],
        lambda data: classical.gray_test(data, "arm")["statistic"],
    ],
)
def test_subdistribution_methods_pass_over_an_event_that_ends_everyone(estimate):
    with pytest.warns(BayesmsWarning, match="Counted 1 early event.*as censoring"):
        found = estimate(cohort(ALONE))
    close(found, estimate(cohort(("well", "cens", 48, 49))))
    assert np.isfinite(np.asarray(found)).all()
