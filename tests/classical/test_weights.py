"""Weights and clusters in the classical estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesms as ms
from bayesms import classical
from tests import reference, weighted
from tests.weighted import read

pytestmark = pytest.mark.filterwarnings("ignore::bayesms.ExtrapolationWarning")
TIMES = [3.0, 7.0]
PROFILE = {"x": 1, "z": 0.5}


@pytest.fixture(scope="module")
def table():
    """With ties, late entry and two first states."""
    rng = np.random.default_rng(3)
    stays = weighted.population(60, rng, w=rng.uniform(1, 4, 60), n=rng.integers(4, size=60))
    stays[["entry", "exit"]] = np.ceil(stays[["entry", "exit"]] * 2) / 2
    stays = stays[stays["id"].isin(stays.groupby("id").filter(lambda g: all(g.exit > g.entry)).id)]
    return stays[(stays["id"] % 5 > 0) | (stays["to"] != "1")].assign(team=stays["id"] // 2)


@pytest.mark.parametrize("study", ["sir.cont", "ebmt3"])
def test_weighted_estimates_and_robust_errors_match_r(study):
    case, stays = weighted.reference_study(study)
    data, group = read(stays), case["weights"]["group"]
    ours = classical.state_probabilities(data, case["times"], groups=group, weights="w")
    for theirs in case["occupation"]:
        own = ours.sel({group: theirs["group_value"]}).transpose("time", "state")
        assert_allclose(own["estimate"], theirs["probability"], atol=1e-9)
        assert_allclose(own["variance"] ** 0.5, theirs["robust_se"], atol=1e-9)
    for ties in ("efron", "breslow"):
        fit = classical.cox(data, " + ".join(case["terms"]), weights="w", ties=ties)
        for name, theirs in case["transitions"].items():
            assert_allclose(fit.table.loc[name, "coef"], theirs[ties]["coef"], 1e-6)
            assert_allclose(fit.table.loc[name, "se"], theirs[ties]["robust_se"], 1e-6)


def _cox(data, **options):
    return classical.cox(data, "x + z", ties="breslow", shared="z", **options)


def _coefficients(data, **options):
    table = _cox(data, **options).table
    return {"estimate": table["coef"], "variance": table["se"] ** 2}


ESTIMATORS = {
    "nelson_aalen": lambda d, **o: classical.nelson_aalen(d, TIMES, 1, **o),
    "aalen_johansen": lambda d, **o: classical.aalen_johansen(d, TIMES, 1, **o),
    "state_probabilities": lambda d, **o: classical.state_probabilities(d, TIMES, 2, **o),
    "restricted_mean": lambda d, **o: classical.restricted_mean(d, 7, 2, **o),
    "time_in_state": lambda d, **o: classical.time_in_state(d, 7, 1, **o),
    "non_markov": lambda d, **o: classical.non_markov(d, TIMES, 2, **o),
    "cox": _coefficients,
    "cox hazards": lambda d, **o: _cox(d, **o).cumulative_hazards(TIMES, covariates=PROFILE),
    "cox probabilities": lambda d, **o: _cox(d, **o).transition_probabilities(
        TIMES, start=1, covariates=PROFILE
    ),
}


def _reweighted(data, weights):
    cohort = data._cohort
    frame = cohort.covariates.assign(w=weights)
    return ms.EventHistory._from_arrays(data.arrays, frame, data.states, data.edges)


@pytest.mark.filterwarnings("ignore::bayesms.BayesmsWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.thorough
def test_the_variance_sums_the_squared_effects_of_nudging_each_unit(table, name):
    data, estimator = read(table), ESTIMATORS[name]
    options = {"weights": "w"} | ({"cluster": "team"} if "cox" in name else {})
    units, result = data.stays[options.get("cluster", "id")], estimator(data, **options)
    nudged = [
        estimator(_reweighted(data, data.stays["w"] * (1 + 1e-6 * (units == own))), **options)
        for own in units.unique()
    ]
    squares = sum((own["estimate"] - result["estimate"]) ** 2 for own in nudged) * 1e12
    assert np.nanmax(squares) > 1e-3
    assert_allclose(result["variance"], squares, 1e-3, 1e-9)


@pytest.mark.filterwarnings("ignore::bayesms.BayesmsWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_frequencies_are_repeated_rows_and_give_the_estimate_of_design_weights(table, name):
    copies = pd.concat(
        table[table["n"] > k].assign(id=lambda t, k=k: t["id"] + 100 * k) for k in range(3)
    )
    data, estimator = read(table), ESTIMATORS[name]
    ours, repeated = estimator(data, weights={"frequency": "n"}), estimator(read(copies))
    for part in ("estimate", "variance"):
        assert_allclose(ours[part], repeated[part], 1e-7, 1e-12)
    for unit in (1e-9, 1, 100):
        design = estimator(_reweighted(data, unit * data.stays["n"]), weights="w")
        assert_allclose(design["estimate"], repeated["estimate"], 1e-7, 1e-12)


def test_weighted_covariances_have_the_variances_on_their_diagonal(table):
    result = classical.aalen_johansen(read(table), TIMES, 1, covariance=True, weights="w")
    plain = classical.aalen_johansen(read(table), TIMES, 1, weights="w")
    assert_allclose(np.einsum("ijijt->ijt", result["covariance"]), plain["variance"], atol=1e-14)
    assert_allclose(result["covariance"].sum("other_to_state"), 0, atol=1e-14)


def test_weighted_baseline_curves_are_those_of_repeated_rows(table):
    curves = [
        _cox(read(table), weights=own).baseline_survival(TIMES, covariates=PROFILE)
        for own in ("n", {"frequency": "n"})
    ]
    assert_allclose(*curves, 1e-7)


def test_copies_in_one_cluster_add_nothing_to_the_test_of_proportional_hazards(table):
    twice = pd.concat([table.assign(id=table["id"] + k, pair=table["id"]) for k in (0, 100)])
    tests = [
        _cox(read(own), cluster=unit).proportional_hazards_test("identity")["statistic"]
        for own, unit in ((table, "id"), (twice, "pair"))
    ]
    assert_allclose(*tests, 1e-7)
    plain = _cox(read(table)).proportional_hazards_test("identity")["statistic"]
    assert 0.6 < tests[0].sum() / plain.sum() < 1.6


def test_clusters_give_the_published_robust_error_on_cgd():
    raw = pd.read_csv(reference.raw_file("cgd"))
    columns = {"id": raw.index, "from": "0", "to": np.where(raw["status"], "1", "cens")}
    columns |= {"entry": raw["tstart"], "exit": raw["tstop"], "child": raw["id"]}
    data = read(pd.DataFrame(columns).assign(treated=1 * (raw["treat"] != "placebo")))
    row = classical.cox(data, "treated", cluster="child").table.iloc[0]
    assert_allclose(row[["coef", "se"]], [-1.095, 0.312], atol=5e-4)


@pytest.mark.parametrize(
    ("change", "weights", "words"),
    [
        (lambda t: t["w"].mask(t["id"] == 7, -1), "w", r"is negative for 1 subject \(ids 7\)"),
        (lambda t: t["w"].mask(t["id"] == 7), "w", "is missing for 1 subject"),
        (lambda t: 0 * t["w"], "w", "0 for everyone"),
        (lambda t: np.where(t["x"], "heavy", "light"), "w", "not a finite number"),
        (lambda t: t["w"] + t["entry"], "w", "changes during follow-up"),
        (lambda t: t["w"], {"frequency": "w"}, 'not a whole number.*write weights="w"'),
        (lambda t: 10**7, {"frequency": "w"}, "the limit is"),
        (lambda t: t["w"], "W", 'Did you mean "w"'),
        (lambda t: t["w"], {"freq": "w"}, "names a covariate"),
        (lambda t: t["w"], np.ones(60), "names a covariate"),
    ],
)
def test_bad_weights_are_refused(table, change, weights, words):
    data = ms.EventHistory.from_stays(table.assign(w=change(table)), as_is=["w"])
    with pytest.raises(ms.BayesmsError, match=words):
        classical.nelson_aalen(data, TIMES, weights=weights)


def test_extreme_weights_and_few_clusters_are_told(table):
    data = read(table.assign(w=np.where(table["id"] == 7, 20.0, 1.0)))
    size = (data.n_subjects + 19) ** 2 / (data.n_subjects + 399)
    with pytest.warns(ms.BayesmsWarning, match=f"effective sample size is {size:.0f} of"):
        classical.aalen_johansen(data, TIMES, 1, weights="w")
    with pytest.warns(ms.BayesmsWarning, match="only 4 clusters"):
        classical.cox(data, "z", cluster="n")
    with pytest.raises(ms.ArgumentError, match="takes no design weights"):
        classical.non_markov(read(table), TIMES, 1, weights="w", method="allignol")
