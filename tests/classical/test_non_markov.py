import numpy as np
import pytest

from bayesms import classical
from bayesms.data import EventHistory
from bayesms.errors import ArgumentError, BayesmsWarning, ExtrapolationWarning
from tests.classical.studies import cases, close, history, illness_death, study

METHODS = ("landmark", "meira-machado", "allignol", "product-limit", "de-una-mandel")


def infected(result):
    return result.sel(from_state="0", to_state="1")


@pytest.mark.parametrize("start", [3, 5, 7])
def test_allignols_tables(start):
    published, data = cases("published"), study("icu.pneu_3state")
    case = published[f"allignol_eq14_s{start}"]
    new = infected(classical.non_markov(data, case["times"], start, method="allignol"))
    close(new.estimate, case["as_defined_T0_gt_s"]["computed"])
    close(new.variance, case["greenwood_variance_as_defined"], 1e-13)
    assert new.subjects == case["landmark_size"]["T0_gt_s"]
    old = infected(classical.non_markov(data, case["times"], start, method="meira-machado"))
    close(old.estimate, case["eq10"])
    markov = infected(classical.aalen_johansen(data, case["times"], start)).estimate
    wanted = published[f"allignol_aalen_johansen_s{start}"]["estimate"]
    close(markov, wanted["computed"])
    assert (np.abs(markov - wanted["printed"]) <= wanted["tolerance"]).all()
    if start == 5:
        close(old.estimate, published["allignol_eq10_s5"]["estimate"]["printed"], 5e-5)
        wanted = published["allignol_variance_s5"]["as_defined_T0_gt_s"]
        close(new.variance, wanted["computed"], 1e-13)


@pytest.mark.parametrize("method", METHODS)
def test_with_complete_data_every_method_counts(method):
    table = illness_death(7, delayed=False, censored=False)
    result = classical.non_markov(EventHistory.from_stays(table), [1, 2.5], 1, method=method)

    def states(time):
        covering = table[(table["entry"] <= time) & (time < table["exit"])]
        return covering.set_index("id")["from"].reindex(range(150), fill_value="2")

    close(result.estimate.sel(time=1), np.eye(3))
    for state in "01":
        later = states(2.5)[states(1) == state]
        shares = np.array([(later == other).mean() for other in "012"])
        close(result.estimate.sel(from_state=state, time=2.5), shares)
        close(result.variance.sel(from_state=state, time=2.5), shares * (1 - shares) / len(later))


def test_landmark_is_aalen_johansen_on_those_in_the_state():
    data = study("sir.cont")
    table = data.stays
    ids = table.query("entry <= 5 < exit and `from` == '1'")["id"]
    alone = EventHistory.from_stays(table[table["id"].isin(ids)])
    close(
        classical.non_markov(data, [7, 20], start=5).estimate.sel(from_state="1"),
        classical.aalen_johansen(alone, [7, 20], start=5).estimate.sel(from_state="1"),
    )


def test_allignol_leaves_out_those_who_enter_after_the_start():
    table = illness_death(8, censored=False)
    early = table[table.groupby("id")["entry"].transform("min") <= 0.5]
    both = [EventHistory.from_stays(t) for t in (table, early)]
    results = [classical.non_markov(data, 2, 0.5, method="allignol") for data in both]
    assert len(early) < len(table)
    close(results[0].upper, results[1].upper)


@pytest.mark.parametrize("method", ["meira-machado", "allignol", "product-limit"])
def test_follow_up_that_ends_too_soon_warns(method):
    with pytest.warns(BayesmsWarning, match="before everyone is absorbed"):
        classical.non_markov(study("ebmt3"), 365, method=method)


def test_an_empty_state_gives_nan_and_late_times_warn():
    result = classical.non_markov(study("ebmt3"), 365)
    assert result.estimate.sel(from_state="1").isnull().all()
    for method in ("landmark", "de-una-mandel"):
        with pytest.warns(ExtrapolationWarning):
            classical.non_markov(study("ebmt3"), 9000, method=method)


def test_a_start_at_which_few_are_followed_warns():
    rows = [(0, "0", "1", 0, 9)] + [(k, "0", "1", 1, 2 + k) for k in range(1, 8)]
    with pytest.warns(BayesmsWarning, match="only 1 of 8 subjects"):
        classical.non_markov(history(rows), 3)


def test_a_method_refuses_data_that_break_its_design():
    with pytest.raises(ArgumentError, match="progressive"):
        classical.non_markov(study("sir.cont"), 5, method="de-una-mandel")
    with pytest.raises(ArgumentError, match="enter at one time"):
        classical.non_markov(study("abortion"), 20, method="meira-machado")


def test_a_cross_sectional_sample_by_hand():
    rows = [
        (1, "0", "2", 0, 2, 0.0),
        (2, "0", "1", 0, 1, 1.5),
        (2, "1", "2", 1, 4, 1.5),
        (3, "0", "1", 0, 5, 0.5),
        (3, "1", "2", 5, 6, 0.5),
        (4, "0", "1", 0, 2.5, 3.5),
        (4, "1", "2", 2.5, 7, 3.5),
    ]
    data = history(rows, "recruited", recruitment="recruited")

    def from_healthy(method):
        return classical.non_markov(data, 3, method=method).estimate.sel(from_state="0")[:, 0]

    # At risk: 3 at time 2, 3 at 4, 2 at 6 and 1 at 7. So the masses are 1/3, 2/9, 2/9 and 2/9.
    close(from_healthy("product-limit"), [2 / 9, 4 / 9, 1 / 3])
    # At time 3 two thirds are alive, and one of the two who are followed is ill.
    close(from_healthy("de-una-mandel"), [1 / 3, 1 / 3, 1 / 3])
    # The other estimators see neither illness that came before recruitment.
    close(classical.nelson_aalen(data, 4).estimate.sel(transition="0->1"), [0])
    with pytest.warns(BayesmsWarning, match="only 1 of 4"):
        close(from_healthy("landmark"), [0, 0, 1])
