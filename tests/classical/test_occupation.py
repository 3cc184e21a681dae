import numpy as np
import pandas as pd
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


def entrants(first_state, first_exit, ill=()):
    """40 enter one after another. The first dies at `first_exit`, and the last ten at 50."""
    n = np.arange(40)
    table = pd.DataFrame({"id": n, "entry": n, "from": np.where(np.isin(n, ill), "ill", "well")})
    table = table.assign(to=np.where(n < 30, "cens", "dead"), exit=np.where(n < 30, 60.0, 50))
    table.loc[0, ["from", "to", "exit"]] = first_state, "dead", first_exit
    return EventHistory.from_stays(table, transitions=["well->ill", "well->dead", "ill->dead"])


def test_the_state_of_the_first_entrant_does_not_set_the_shares():
    data = entrants("ill", 0.5, ill=[5, 10, 15])
    with pytest.warns(BayesmsWarning, match="rest on 1 subject.*first 20.*by 19"):
        result = classical.state_probabilities(data, [0, 25]).sel(state=["well", "ill", "dead"])
    close(result.estimate.T, [[16 / 20, 4 / 20, 0], [16 / 20, 3 / 20, 1 / 20]])
    close(result.variance, result.estimate * (1 - result.estimate) / 20)
    with pytest.warns(BayesmsWarning, match="first 20"):
        mean = classical.restricted_mean(data, 25)
    close(mean.estimate.sel(state="ill"), (0.5 + 3 * 25) / 20)


def test_the_death_of_the_first_entrant_does_not_end_the_curve():
    data = entrants("well", 1)
    with pytest.warns(BayesmsWarning, match="leave out 1 early event"):
        result = classical.state_probabilities(data, [25, 55]).sel(state="well")
    close(result.estimate, [1, 29 / 39])
    for estimator in (classical.restricted_mean, classical.time_in_state):
        with pytest.warns(BayesmsWarning, match="leave out 1 early event"):
            mean = estimator(data, 55).estimate.sel(state="well")
        close(mean.max(), 50 + 5 * 29 / 39)


def test_delayed_entry_without_such_an_event_is_aalen_johansen():
    result = classical.state_probabilities(entrants("well", 45), [55]).sel(state="well")
    close(result.estimate, [29 / 40])


def test_stated_shares_are_known():
    data, shares = entrants("ill", 45, ill=[5, 10, 15]), {"well": 0.7, "ill": 0.3}
    result = classical.state_probabilities(data, [0, 47], initial=shares).sel(state="ill")
    close(result.estimate, [0.3, 0.3 * 3 / 4])
    close(result.variance, [0, 0.3**2 * 3 / 64])
    close(classical.restricted_mean(data, 47, initial="ill").estimate.sel(state="ill"), 46.5)
