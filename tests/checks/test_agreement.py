"""`agreement` flags a fit that Cox or Aalen-Johansen contradicts, and no gap that is meant."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayesms as ms
from bayesms import priors
from benchmarks import checks_agreement as cases
from benchmarks import checks_studies as studies
from benchmarks.checks_studies import quick_fit
from tests import reference

DECADES = [50, 60, 70, 80, 90]


def checked(data, formula=None, **options):
    return quick_fit(data, formula, **options).check("agreement")["agreement"]


def flagged(result, quantity):
    return result.table[result.table["flagged"]].loc[quantity].reset_index()


def test_without_covariates_the_values_are_the_fits_and_aalen_johansens():
    fit = quick_fit(studies.study(studies.ILLNESS_DEATH, 600, 0, {}), cuts=1)
    result = fit.check("agreement")["agreement"]
    assert (result.passed, result.matters) == (True, False)
    rows = result.table.loc[("probability", "0->2")]
    assert len(rows) > 8
    for group, row in rows.iterrows():
        start, pair = float(group.removeprefix("start=")), {"from_state": "0", "to_state": "2"}
        theirs = ms.classical.aalen_johansen(fit.data, [row["time"]], start)["estimate"]
        ours = fit.transition_probabilities([row["time"]], start).sel(pair)
        assert row["classical"] == pytest.approx(theirs.sel(pair).item())
        assert row["posterior"] == pytest.approx(ours.median().item(), rel=0.03)


def test_a_sudden_fall_is_flagged_and_the_advised_cuts_mend_it():
    data = cases.sudden_fall(0)[0]
    cuts = cases.event_quantile_cuts(data)
    result = checked(data, cuts=cuts)
    assert (result.passed, result.matters) == (False, True)
    assert re.search(r"is 0\.\d+, and 0\.\d+ by Aalen-Johansen", result.message)
    assert "Leave out cuts=" in result.message
    assert checked(data, cuts=[100], baseline="independent").passed


def test_a_heap_on_one_day_is_named_with_the_cuts_that_mend_it():
    data = cases.spike(0)[0]
    assert "add cuts at 364 and 365." in checked(data, cuts=5).message
    assert checked(data, cuts=[364, 365], baseline="independent").passed


def test_a_spike_among_exact_times_passes_by_default_and_leaves_its_figure_legible():
    rng = np.random.default_rng(0)
    time = rng.exponential(2000, 2000)
    time = np.where((time > 365) & (rng.random(2000) < 0.05), 365, time)
    fit = quick_fit(ms.EventHistory.from_stays(cases.survival(time, 730)))
    assert fit.check("agreement")["agreement"].passed
    ax = ms.plots.hazards(fit, draws=50, ax=Figure().add_subplot())[0]
    assert 1 / 2000 < ax.get_ylim()[1] < 20 / 2000


@pytest.mark.parametrize("rounding", ["down", "nearest"])
def test_the_classical_estimates_get_the_times_as_the_model_reads_them(rounding):
    time = np.random.default_rng(0).exponential(4, 3000)
    written = np.floor(time) if rounding == "down" else np.round(time)
    data = ms.EventHistory.from_stays(cases.survival(np.maximum(written, 1e-3), 100))
    fit = quick_fit(data, resolution=1, rounding=rounding)
    results = fit.check(["agreement", "posterior_predictive"], draws=39)
    assert [result.passed for result in results.values()] == [True, True]
    staying = fit.compare_classical()["transition_probabilities"].loc[("0", "0")]
    np.testing.assert_allclose(
        staying["aalen_johansen"], (time > staying.index.to_numpy()[:, None]).mean(1)
    )
    np.testing.assert_allclose(staying["posterior"], staying["aalen_johansen"], atol=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"priors": {"x": priors.Normal(0, 1)}}, {"random_effects": "centre"}]
)
def test_a_term_that_takes_up_the_baselines_trend_is_flagged(options):
    stays = cases.age_scale(0)[0].stays
    data = ms.EventHistory.from_stays(stays.assign(centre=stays["id"] % 8))
    result = checked(data, "x", cuts=DECADES, **options)
    row = flagged(result, "hazard_ratio").iloc[0]
    assert row["classical"] == pytest.approx(
        np.exp(ms.classical.cox(data, "x").table["coef"].item())
    )
    assert row["posterior"] > 1.4
    assert f"is {row['posterior']:.2f}, and {row['classical']:.2f} by Cox" in result.message
    assert "baseline of 0->1" in result.message


def test_cuts_that_bias_a_term_are_flagged_when_its_gap_is_small_by_chance():
    data = cases.age_scale(9)[0]
    result = checked(data, "x", cuts=cases.event_quantile_cuts(data))
    assert abs(flagged(result, "hazard_ratio")["gap_in_se"].item()) < 0.5
    assert re.search(r"by Cox regression\. These cuts would bias .* by [01]\.\d", result.message)
    assert "Leave out cuts=" in result.message
    assert checked(data, "x").passed


def test_a_term_that_goes_with_time_passes_where_the_baseline_has_no_trend():
    data, formula, options = cases.RIGHT["no trend with age, 15 pieces"](0)
    assert checked(data, formula, **options).passed


@pytest.mark.parametrize(
    "name", ["informative priors", "selection by a covariate", "coarse steps", "reset clock"]
)
def test_a_gap_that_the_model_explains_is_no_failure(name):
    data, formula, options = cases.RIGHT[name](0)
    result = checked(data, formula, **options)
    assert result.passed
    assert ("Cox regression has no stated priors" in result.message) == ("priors" in options)


def test_a_frailty_moves_a_hazard_ratio_from_coxs_without_failing():
    rng = np.random.default_rng(0)
    centre, x = rng.integers(20, size=3000), rng.binomial(1, 0.5, 3000)
    event = rng.exponential(np.exp(-x - np.linspace(-2.5, 2.5, 20)[centre]))
    data = ms.EventHistory.from_stays(cases.survival(event, 5, x=x, centre=centre))
    result = checked(data, "x", random_effects="centre", cuts=1)
    row = result.table.loc[("hazard_ratio", "0->1", "x")]
    assert result.passed
    assert row["classical"] < row["lower"] - 0.5
    assert "no random effects" in result.message


def test_what_cannot_be_compared_is_named():
    time = np.arange(1.0, 41)
    data = ms.EventHistory.from_stays(cases.survival(time, 30, arm=1 * (time > 34)))
    with pytest.warns(ms.BayesmsWarning, match="no events"):
        result = checked(data, "arm")
    assert 'no finite estimate to compare for "arm" on 0->1' in result.message
    result = checked(ms.EventHistory.from_stays(cases.survival(time[:6], 30)))
    assert result.passed is None
    assert "Aalen-Johansen" in result.message


def test_the_late_part_of_ebmt4_is_flagged_under_cuts_that_follow_the_events():
    raw = pd.read_csv(reference.raw_file("ebmt4"))
    names = ["rec", "ae", "rel", "srv"]
    seen = raw[names].where(raw[[f"{name}.s" for name in names]].to_numpy() == 1)
    first = seen.fillna(np.inf).idxmin(axis=1).where(seen.notna().any(axis=1), "cens")
    leave = seen.min(axis=1).fillna(raw["srv"])
    table = pd.DataFrame({"id": raw["id"], "from": "tx", "to": first, "entry": 0, "exit": leave})
    data = ms.EventHistory.from_stays(table)
    rows = flagged(checked(data, cuts=cases.event_quantile_cuts(data)), "probability")
    start = rows["group"].str.removeprefix("start=").astype(float)
    late = rows[(rows["where"] == "tx->tx") & start.between(250, 900) & (rows["time"] > 2000)]
    assert (late["classical"] - late["posterior"]).max() > 0.08
