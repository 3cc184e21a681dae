"""An effect that differs between centres."""

import numpy as np
import pandas as pd
import pytest

import bayesms as ms
from bayesms import priors

SAMPLING = {"seed": 1, "draws": 300, "chains": 2, "tune": 200, "progress": False}
SLOPES = -0.4 + 0.5 * np.linspace(-1.6, 1.6, 12)
MODEL = {"cuts": 1, "random_effects": "centre", "random_slopes": "dose | centre"}
pytestmark = pytest.mark.filterwarnings("ignore::bayesms.ConvergenceWarning")


def study(size):
    rng = np.random.default_rng(0)
    centre, dose = rng.integers(len(SLOPES), size=size), rng.choice([0, 0, 1, 2], size)
    times = rng.exponential(size=size) / np.exp(0.2 * (centre % 3) + SLOPES[centre] * dose)
    stays = {"id": range(size), "from": "a", "to": np.where(times < 2, "b", "cens"), "entry": 0.0}
    stays |= {"exit": np.minimum(times, 2), "dose": dose, "centre": centre, "large": centre > 5}
    return ms.EventHistory.from_stays(pd.DataFrame(stays))


def logs(draws):
    return np.log(draws.values).reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)


def by_centre(fit, centres):
    return logs(fit.relative_hazards({"dose": [1], "centre": centres}, {"dose": 0}))


@pytest.fixture(scope="module")
def fit():
    return ms.Model(study(1500), "dose", **MODEL).fit(**SAMPLING)


def test_it_recovers_the_mean_the_spread_and_each_slope(fit):
    spread = fit.idata["posterior"]["slope_sd_dose_centre_a->b"].values.reshape(-1, 1)
    draws = np.hstack([logs(fit.hazard_ratios()), spread, by_centre(fit, range(12))])
    truth = [SLOPES.mean(), SLOPES.std(ddof=1), *SLOPES]
    assert (np.abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0)).all()
    assert draws.std(axis=0).max() < 0.25
    assert not fit.idata["sample_stats"]["diverging"].any()


def test_a_new_centre_has_the_spread_between_centres(fit):
    spread = fit.idata["posterior"]["slope_sd_dose_centre_a->b"].values
    extra = by_centre(fit, [ms.NewGroup()]) - logs(fit.hazard_ratios())
    assert np.std(extra.ravel() / spread.ravel()) == pytest.approx(1, abs=0.1)


def test_an_average_hazard_has_the_mean_of_a_log_normal(fit):
    draws = {name: v.values.ravel() for name, v in fit.idata["posterior"].items()}
    dose = 2 - fit.data.stays.query("to == 'b'")["dose"].mean()
    variance = draws["group_sd_centre_a->b"] ** 2 + (dose * draws["slope_sd_dose_centre_a->b"]) ** 2
    expected = fit._posterior.slots[:, 0] + dose * draws["beta_a->b"] + variance / 2
    np.testing.assert_allclose(logs(fit.hazards([1], covariates={"dose": 2}))[:, 0], expected)


def test_without_spread_it_is_the_model_of_one_effect(fit):
    held = ms.Model(fit.data, "dose", **MODEL, priors={"slope_sd": priors.HalfNormal(1e-4)})
    plain = ms.Model(fit.data, "dose", **MODEL | {"random_slopes": None})
    ours, theirs = (logs(model.fit(**SAMPLING).hazard_ratios()) for model in (held, plain))
    assert abs(ours.mean() - theirs.mean()) < 0.2 * theirs.std()
    assert ours.std() / theirs.std() == pytest.approx(1, abs=0.15)


def test_laplace_expands_around_each_centre_s_own_slope():
    model = ms.Model(study(30_000), "dose", **MODEL)
    ours, theirs = (model.fit(method=method, **SAMPLING) for method in ("laplace", "nuts"))
    assert ours._posterior.run.largest_weight < 1.5
    ours, theirs = by_centre(ours, range(12)), by_centre(theirs, range(12))
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.3 * theirs.std(axis=0)).all()


def test_a_slope_without_a_level_of_each_group_warns(fit):
    with pytest.warns(ms.BayesmsWarning, match='Add "centre" to random_effects= or strata='):
        ms.Model(fit.data, "dose", random_slopes="dose | centre")
    ms.Model(fit.data, "dose", random_slopes="dose | centre", strata="centre")


@pytest.mark.parametrize(
    ("slopes", "words"),
    [
        ("dose", "a term and its groups"),
        ("dos | centre", 'names "dos", which is no term'),
        ("dose | center", '"center", which is not a covariate'),
        ("large | centre", '"large" does not vary within any level'),
        ("dose | id", '"dose" does not vary within any level'),
        (["dose | centre", "dose|centre"], "the same slope twice"),
    ],
)
def test_a_slope_that_cannot_be_learnt_is_refused(fit, slopes, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.Model(fit.data, "dose + large", **MODEL | {"random_slopes": slopes})
