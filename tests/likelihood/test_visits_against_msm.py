"""The likelihood of visits, its maximum and its true states, against R's msm."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from tests import reference
from tests.likelihood.msm_cases import SHARED, arguments_of, case_of, slots_of, visits_of

FITTED = [
    *("constant", "covariate", "cut_at_5", "covariates", "shared_effects", "pieces"),
    *("censored_states", "misclassified", "misclassified_pieces", "paquid_constant"),
    *("paquid_pieces", "mixed_types"),
]
FIXED = [
    *("fixed_parameters", "fixed_parameters_undated", "death_on_a_cut", "pieces_inexact_death"),
    *("censored_first_state", "mixed_types_pieces", "exact_entry_to_living_state"),
    *("misclassified_first_visit", "misclassified_censored"),
]


def test_every_case_is_covered():
    known = {name for file in ("msm", "more") for name in reference.expected(f"panel_{file}")}
    assert known - {*FITTED, *FIXED} == {"missing_covariate_rows"}


def first_terms(name, visits, values):
    """What msm adds for each first record, on which the likelihood here is conditioned."""
    first = visits.visits.groupby("id", sort=False)["state"].first().astype(str).to_numpy()
    if name == "misclassified_first_visit":
        chances = np.array(case_of(name)["model"]["initial"]) @ values["E"]
        return np.log(chances[first.astype(int) - 1])
    return np.log(2) * (first == "97")


@pytest.mark.parametrize("name", FITTED + FIXED)
def test_the_likelihood_is_msms(name):
    case = case_of(name)
    visits = visits_of(case)
    for values in (case[key] for key in ("fixed", "estimate") if key in case):
        spec = ms.Model(visits, **arguments_of(case, values))._spec
        function, slots = spec.likelihood.function(spec.model), slots_of(spec, case, values)
        ours = -2 * (function.by_subject(slots) + first_terms(name, visits, values))
        assert ours.sum() == pytest.approx(values["minus2loglik"], abs=1e-6)
        by_id = dict(zip(map(str, visits.ids), ours, strict=True))
        for subject, value in values.get("by_subject", {}).items():
            assert by_id[subject] == pytest.approx(value, abs=1e-8)


@pytest.mark.parametrize("name", FITTED)
def test_the_maximum_is_msms(name):
    case = case_of(name)
    estimate, se = case["estimate"], case["se"]
    shared = SHARED if name == "shared_effects" else None
    fit = ms.classical.panel_markov(visits_of(case), **arguments_of(case, estimate), shared=shared)
    assert -2 * fit.log_likelihood == pytest.approx(estimate["minus2loglik"], abs=1e-4)
    pairs = []
    for k, move in enumerate(case["model"]["transitions"]):
        own = fit.rates.loc[move]
        ours = np.log(own["rate"]), own["log_rate_se"]
        pairs += zip(*ours, estimate["log_intensity"][k], se["log_intensity"][k], strict=False)
        for term, effects in estimate.get("effects", {}).items():
            if effects[k]:
                ours = fit.table.loc[(move, term), ["coef", "se"]]
                pairs.append((*ours, effects[k], se["effects"][term][k]))
    ours = fit.misclassification["log_odds"], fit.misclassification["se"]
    pairs += zip(*ours, estimate.get("E_logit", ()), se.get("E_logit", ()), strict=True)
    value, error, theirs, their_error = np.transpose(pairs)
    assert np.abs((value - theirs) / error).max() < 0.01
    assert np.nanmax(np.abs(error / their_error - 1)) < 0.05
    for own in case.get("predictions", ()):
        found = fit.transition_probabilities(
            [own["t"]], start=own["s"], covariates=own["covariates"]
        )
        np.testing.assert_allclose(found["estimate"][..., 0], own["P"], atol=2e-4)


def test_the_true_states_are_those_from_listing_every_sequence():
    case = case_of("misclassified")
    visits, values = visits_of(case), case["estimate"]
    spec = ms.Model(visits, **arguments_of(case, values))._spec
    expected = spec.likelihood.function(spec.model).expected(slots_of(spec, case, values))
    ours = visits.intervals.by_visit(expected.at_entry, expected.at_exit)
    for subject, own in case["decoded"].items():
        rows = visits.visits["id"].astype(str) == subject
        np.testing.assert_allclose(ours[rows], own["smoothed"], atol=1e-8)


def test_a_row_that_lacks_a_covariate_is_kept_with_a_note_where_msm_drops_it():
    case = case_of("missing_covariate_rows")
    visits = visits_of(case)
    assert len(visits.visits) == 2846 and 'cells of "donor_gaps"' in visits.notes[0]
    table = pd.read_csv(reference.reference_file(case["data"]))
    kept = table[table["donor_gaps"].notna() | ~table["PTNUM"].duplicated(keep="last")]
    spec = ms.Model(visits_of(case, kept), **arguments_of(case, case["fixed"]))._spec
    value = spec.likelihood.function(spec.model).value(slots_of(spec, case, case["fixed"]))
    assert -2 * value == pytest.approx(case["fixed"]["minus2loglik"], abs=1e-6)
