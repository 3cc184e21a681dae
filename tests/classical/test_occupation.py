import numpy as np
import pytest

from bayesms import classical
from bayesms.data import EventHistory
from bayesms.errors import BayesmsWarning
from tests.classical.studies import (
    case_names,
    cases,
    close,
    history,
    illness_death,
    study,
    study_of,
)


@pytest.mark.parametrize("name", case_names("state_occupation"))
def test_matches_survfit(name):
    case, data = cases("state_occupation")[name], study(study_of(name))
    group = {"mgus2_female": {"male": 0}, "mgus2_male": {"male": 1}}.get(name, {})
    result = classical.state_probabilities(data, [0, *case["times"]], groups=list(group)).sel(group)
    close(result.estimate[:, 0], case["initial"])
    close(result.estimate[:, 1:].T, case["probability"])
    close(np.sqrt(result.variance[:, 1:].T), case["se"])
    for wanted in case["restricted_mean"]:
        mean = classical.restricted_mean(data, wanted["tau"], groups=list(group)).sel(group)
        close(mean.estimate, wanted["mean"])
        close(np.sqrt(mean.variance), wanted["se"])


def test_without_censoring_time_in_state_is_a_sample_mean():
    table = illness_death(3, delayed=False, censored=False)
    ill = table[table["from"] == "1"]
    spent = np.zeros(table["id"].nunique())
    spent[ill["id"]] = ill["exit"].clip(upper=3) - ill["entry"].clip(upper=3)
    result = classical.time_in_state(EventHistory.from_stays(table), 3)
    own = result.sel(from_state="0", state="1")
    close([own.estimate, own.variance], [spent.mean(), spent.var() / len(spent)])
    close(result.estimate.sum("state"), [3, 3, 3])


def test_time_in_state_is_the_area_under_aalen_johansen():
    data = EventHistory.from_stays(illness_death(4))
    middles = np.arange(1.05, 3, 0.1)
    area = 0.1 * classical.aalen_johansen(data, middles, start=1).estimate.sum("time")
    close(classical.time_in_state(data, 3, start=1).estimate, area)


def test_initial_shares_from_a_handful_warn():
    rows = [(0, "0", "1", 0, 9)] + [(k, "01"[k % 2], "2", 1, 2 + k) for k in range(1, 8)]
    with pytest.warns(BayesmsWarning, match="rest on 1 subject"):
        classical.state_probabilities(history(rows), 3)
