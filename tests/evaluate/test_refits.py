"""A refit changes what it is told to, and keeps the fit's other cuts and priors."""

from pathlib import Path

import numpy as np
import pytest

import bayesms as ms
from bayesms import priors
from bayesms.evaluate.model_variants import varied
from bayesms.process.records import to_record
from benchmarks import checks_studies as studies
from benchmarks.checks_studies import quick_fit

SAVED = sorted((Path(__file__).parents[1] / "inference" / "saved" / "format_1").glob("*.nc"))


@pytest.fixture(scope="module", params=SAVED, ids=lambda path: path.stem)
def saved(request):
    return ms.load(request.param)


@pytest.fixture(scope="module")
def both_clocks():
    return quick_fit(studies.weibull_sojourn(0, 400), "x", cuts=4, clock={"1->2": "both"})


def priors_of(spec):
    return {v.name: to_record(v) | {"uses": None} for v in spec.model.blocks}


def pieces(spec):
    return [
        (h.cuts.tolist(), h.duration_cuts.tolist(), h.effect_cuts.tolist()) for h in spec.hazards
    ]


@pytest.mark.parametrize("changes", [{}, {"resolution": None}])
def test_a_fit_of_format_1_is_refitted_with_its_own_cuts_and_priors(saved, changes):
    spec = saved._posterior.spec
    refit = varied(spec, changes)[0]
    assert pieces(refit) == pieces(spec)
    assert priors_of(refit) == priors_of(spec)
    assert priors_of(ms.Model(spec.data, **vars(spec.options))._spec) != priors_of(spec)


def test_a_stated_prior_changes_only_its_own_part_of_a_saved_fit(saved):
    spec = saved._posterior.spec
    stated = dict(spec.options.priors or {}) | {"step_size": priors.HalfNormal(0.123)}
    before, after = priors_of(spec), priors_of(varied(spec, {"priors": stated})[0])
    changed = {name for name in before if before[name] != after[name]}
    assert changed == {
        v.name for v in spec.model.blocks if v.form == "walk" and v.role != "coefficient"
    }
    assert {after[name]["scale_sd"] for name in changed} == {0.123}


@pytest.mark.thorough
def test_a_saved_fit_is_compared_as_it_was_fitted(saved):
    if "posterior" not in saved.idata.children:
        pytest.skip("A prior sample has no such check.")
    table = saved.check("agreement")["agreement"].table.loc["hazard_ratio"]
    ratios = saved.compare_classical()["hazard_ratios"]
    np.testing.assert_allclose(table["posterior"], ratios["posterior"].loc[table.index])


@pytest.mark.parametrize(
    "changes",
    [
        {"cuts": {"0->2": 2}},
        {"cuts": None},
        {"clock": {"1->2": "reset"}},
        {"clock": "forward", "proportional": {"1->2": "0->2"}},
        {"formula": "x + z", "time_varying": "z"},
        {"baseline": "independent"},
    ],
)
def test_a_variation_is_the_model_that_its_arguments_give(both_clocks, changes):
    spec = both_clocks._posterior.spec
    refit, direct = (
        varied(spec, changes)[0],
        ms.Model(spec.data, **vars(spec.options) | changes)._spec,
    )
    assert pieces(refit) == pieces(direct)
    for ours, theirs in zip(refit.model.blocks, direct.model.blocks, strict=True):
        np.testing.assert_array_equal(ours.uses, theirs.uses)
        np.testing.assert_allclose(*(getattr(b, "step_variance", 0) for b in (ours, theirs)))
        np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.05)


def test_fewer_and_more_pieces_apply_to_both_clocks(both_clocks):
    def durations(fit):
        return 0 * fit.hazards([1]) + fit.idata["posterior"]["log_duration_ratio_1->2"].shape[-1]

    table = both_clocks.sensitivity(durations, progress=False)["median"].groupby("variation").max()
    assert table[["fewer pieces", "as fitted", "more pieces"]].tolist() == [2, 4, 8]


def test_a_refit_warns_that_it_lacks_what_was_added_in_pymc():
    model = ms.Model(studies.one_transition(0, 200)[0], "x", cuts=1)
    own = model.fit(seed=1, progress=False)
    fit = model.from_draws(own.idata)
    with pytest.warns(ms.BayesmsWarning, match="added in PyMC"):
        table = fit.sensitivity(lambda f: f.hazard_ratios(), {"same": {}}, progress=False)
    assert np.abs(table["shift"]).max() < 0.2
    with pytest.warns(ms.BayesmsWarning, match="added in PyMC"):
        fit.kfold(2, progress=False)
