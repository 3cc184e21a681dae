import numpy as np
import pytest
from scipy import stats

from bayesms import classical
from bayesms.errors import ArgumentError, ExtrapolationWarning
from tests.classical.studies import case_names, cases, close, history, study, study_of


@pytest.mark.filterwarnings("ignore:start is 0, but the earliest entry is at 4")
@pytest.mark.parametrize("name", case_names("piecewise_exponential"))
def test_matches_the_poisson_model(name):
    case = cases("piecewise_exponential")[name]
    wanted = case["transitions"]
    formula = {label: " + ".join(own.get("terms", [])) or None for label, own in wanted.items()}
    cuts = {label: own["cuts"] for label, own in wanted.items()}
    fit = classical.piecewise_exponential(study(study_of(name)), formula, cuts=cuts)
    for label, own in wanted.items():
        rates = fit.rates.loc[label]
        close(rates[["events", "exposure"]].T, [own["events"], own["exposure"]])
        close(fit.log_likelihood[label], own["loglik"])
        if "rate" in own:
            np.testing.assert_allclose(rates["rate"], np.array(own["rate"], float), rtol=1e-10)
            continue
        close(np.log(rates["rate"]), own["log_rate"], 1e-7)
        close(rates["log_rate_se"], own["log_rate_se"], 1e-6)
        if own["terms"]:
            close(fit.table.loc[label, ["coef", "se"]].T, [own["coef"], own["se"]], 1e-6)
    for own in case.get("predictions", []):
        profile = dict(own["covariates"])
        result = fit.transition_probabilities(own["times"], start=own["s"], covariates=profile)
        close(result.estimate.transpose("time", ...), own["P"], 1e-7)


def test_crude_rates_and_their_exact_intervals():
    wanted = cases("piecewise_exponential")["abortion_empty_pieces"]["transitions"]
    result = classical.occurrence_exposure(study("abortion"), cuts=wanted["0->1"]["cuts"])
    for label, own in wanted.items():
        close(result.estimate.sel(transition=label), own["rate"])
    assert result.estimate[:, 0].isnull().all()
    some, none = (result.sel(transition="0->1", piece=piece) for piece in (1, 6))
    close(stats.poisson.sf(19, some.lower * 965), 0.025)
    close(stats.poisson.cdf(20, some.upper * 965), 0.025)
    close([none.lower, none.upper], [0, -np.log(0.025) / 2639])


def test_a_constant_hazard_has_the_textbook_variance():
    data = history([(1, "0", "1", 0, 1), (2, "0", "1", 0, 3), (3, "0", "cens", 0, 4)])
    result = classical.piecewise_exponential(data).transition_probabilities([0, 2])
    close(result.estimate[0, 0], [1, np.exp(-2 * 2 / 8)])
    close(result.variance[0, 0], [0, (0.5 * np.exp(-0.5)) ** 2 / 2], 1e-6)
    close(
        classical.piecewise_exponential(data).transition_probabilities(0).estimate[..., 0],
        np.eye(2),
    )


def test_a_binary_term_gives_the_ratio_of_the_crude_rates():
    data = study("abortion")
    crude = classical.occurrence_exposure(data, groups="group").isel(piece=0)
    fit = classical.piecewise_exponential(data, "group")
    close(fit.table["hazard_ratio"], crude.estimate[1] / crude.estimate[0], 1e-8)
    close(fit.table["se"] ** 2, (1 / crude.events).sum("group"), 1e-8)
    stay = fit.transition_probabilities(10, covariates={"group": 1}).isel(from_state=0, to_state=0)
    close(stay.variance / stay.estimate**2, [6**2 * crude.variance[1].sum()], 1e-6)


def test_cuts_as_a_number_and_pieces_without_exposure():
    events = classical.piecewise_exponential(study("fourD"), cuts=3).rates.loc["0->1", "events"]
    assert len(events) == 3 and np.ptp(events) <= 2
    with pytest.raises(ArgumentError, match="unless a list of times"):
        classical.occurrence_exposure(study("fourD"), cuts=2.5)
    fit = classical.piecewise_exponential(study("icu.pneu_3state"), cuts=[2])
    with pytest.warns(ExtrapolationWarning, match='pieces of "1->2"'):
        fit.transition_probabilities(5)
