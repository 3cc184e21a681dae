import pytest

from bayesms import classical
from bayesms.errors import ArgumentError, BayesmsWarning
from tests.classical.studies import case_names, cases, close, history, study

FOUR = [
    (1, "0", "1", 0, 1),
    (1, "1", "2", 1, 6),
    (2, "0", "2", 0, 2),
    (3, "0", "2", 0, 4),
    (4, "0", "2", 0, 4),
]


@pytest.mark.parametrize("name", case_names("extra_length_of_stay"))
def test_matches_clos(name):
    case, data = cases("extra_length_of_stay")[name], study(name)
    result = classical.extra_length_of_stay(data)
    every = classical.extra_length_of_stay(data, weighting=["exposed", "unexposed"])
    close([result.estimate, result.horizon], [case["extra_stay"], case["tau"]])
    close(result.time[~result.comparable & (result.weight > 0)], case["times_set_to_zero"])
    difference = result.expected_stay.sel(state="1") - result.expected_stay.sel(state="0")
    close(difference @ result.weight, case["extra_stay_without_zeroing"])
    for state in "01":
        stay = result.expected_stay.sel(state=state).sel(time=case["times"], method="ffill")
        close(stay, case[f"expected_stay_given_state{state}"])
    for weights, key in (("exposed", "entering_1"), ("unexposed", "direct_exit")):
        close(every.estimate.sel(weighting=weights), case[f"extra_stay_weights_{key}"])
    close(result.part.sum(), result.estimate)
    if "part_ending_in_state2" in case:
        close(result.part, [case["part_ending_in_state2"], case["part_ending_in_state3"]])


def test_four_subjects_by_hand():
    # After day 1 the others stay 10/3 days on average, after day 2 they stay 4, then none is left.
    with pytest.warns(BayesmsWarning, match="50% of the weight"):
        close(classical.extra_length_of_stay(history(FOUR)).estimate, (6 - 10 / 3 + 6 - 4) / 4)
    cut = classical.extra_length_of_stay(history(FOUR), horizon=3, weighting="exposed")
    close([cut.estimate, cut.part.item()], [3 - 8 / 3] * 2)


def test_recovery_is_refused():
    with pytest.raises(ArgumentError, match="no way back"):
        classical.extra_length_of_stay(study("sir.cont"))
