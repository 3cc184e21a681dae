"""Default cuts and priors, on studies whose truth is known and whose shape is awkward."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesms as ms
from bayesms import classical, priors
from bayesms.numerics.segmentation import change_points
from tests import reference
from tests.simulated import survival

RUN = {"seed": 1, "progress": False}  # default runs: any warning on their mixing is a failure


def history(*arguments, **covariates):
    return ms.EventHistory.from_stays(survival(*arguments, **covariates))


def staying(fit, time, start=0.0, state="0"):
    draws = fit.transition_probabilities([time], start).sel(from_state=state, to_state=state)
    return np.quantile(draws, [0.025, 0.5, 0.975])


def gaps_to_cox(data, formula, **options):
    """Of the posterior means in Cox's standard errors, and the ratios of the two spreads."""
    draws = np.log(ms.Model(data, formula, **options).fit(**RUN).hazard_ratios())
    mean, sd = (f(("chain", "draw")).values.ravel() for f in (draws.mean, draws.std))
    cox = classical.cox(data, formula).table
    return np.abs(mean - cox["coef"].to_numpy()) / cox["se"].to_numpy(), sd / cox["se"].to_numpy()


@pytest.mark.parametrize("seed", range(5))
def test_change_points_are_the_best_of_all_divisions(seed):
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.5, 2, 9)
    events = rng.poisson(exposure * rng.choice([1, 12], 9)).astype(float)

    def score(starts):
        count, time = (np.add.reduceat(own, [0, *starts]) for own in (events, exposure))
        return np.sum(count * np.log(np.maximum(count, 1e-9) / time)) - 2 * len(starts)

    divisions = [[k + 1 for k in range(8) if code >> k & 1] for code in range(256)]
    assert score(change_points(events, exposure, 2)) == pytest.approx(max(map(score, divisions)))


def test_a_sudden_fall_gets_a_cut_and_the_quiet_years_their_own_rate():
    rng = np.random.default_rng(0)
    budget = rng.exponential(size=2000)
    data = history(np.where(budget < 1, 100 * budget, 100 + (budget - 1) / 3e-5), 4000)
    model = ms.Model(data)
    assert (model.pieces["right"] - 100).abs().min() < 1
    assert (model.pieces["exposure"] / model.pieces["exposure"].sum()).max() < 0.1
    lower, _, upper = staying(model.fit(**RUN), 3650, 400)
    assert lower < np.exp(-3e-5 * 3250) < upper < lower + 0.06


def test_two_close_events_at_the_edge_of_a_fall_do_not_hide_it():
    event = np.concatenate(
        [np.linspace(0.2, 99.5, 400), [99.9, 99.9001, 700, 1500], np.full(600, np.inf)]
    )
    assert (ms.Model(history(event, 3000)).pieces["right"] - 99.9).abs().min() < 0.01


def test_ebmt4_after_day_400_agrees_with_aalen_johansen():
    columns = {"Rec": "rec", "AE": "ae", "Rel": "rel", "Death": "srv"}
    raw = pd.read_csv(reference.raw_file("ebmt4"))
    times = raw[list(columns.values())].to_numpy()
    happened = raw[[f"{name}.s" for name in columns.values()]].to_numpy() == 1
    event = np.where(happened, times, np.inf).min(axis=1)
    data = history(event, raw["srv"].to_numpy())
    theirs = classical.aalen_johansen(data, [3652], start=400).sel(from_state="0", to_state="0")
    lower, median, upper = staying(ms.Model(data).fit(**RUN), 3652, 400)
    assert theirs["estimate"].item() == pytest.approx(0.88, abs=0.01)
    assert lower < theirs["estimate"].item() < upper
    assert abs(median - theirs["estimate"].item()) < theirs["variance"].item() ** 0.5


def by_age(subjects, years):
    """Age is the clock. The age at entry, x, has no effect of its own."""
    rng = np.random.default_rng(1)
    entry = rng.uniform(40, 90, subjects)
    event = 10 * np.log(np.exp(entry / 10) + 5000 * rng.exponential(size=subjects))
    return history(event, entry + years, entry, x=entry / 10)


def test_a_covariate_that_goes_with_time_does_not_take_up_the_trend():
    gap, spread = gaps_to_cox(by_age(3000, 5), "x")
    assert gap < 0.5
    assert spread == pytest.approx(1, abs=0.15)


def test_entangled_coefficients_cost_the_sampler_few_steps():
    fit = ms.Model(by_age(1000, 5), "x").fit(**RUN)
    assert fit.idata["sample_stats"]["n_steps"].mean() < 20
    assert fit._posterior.run.thin == 1


def test_pieces_are_added_where_the_usual_ones_would_confound_a_covariate_with_time():
    data = by_age(20_000, 1)  # the usual pieces are longer than anybody's follow-up

    def precision_over_cox(model):
        """Above 1, the pieces compare people of different ages as if they were of the same."""
        cuts = model.pieces["right"][:-1].tolist()
        fitted = classical.piecewise_exponential(data, "x", cuts=cuts)
        return classical.cox(data, "x").table["se"].item() / fitted.table["se"].item()

    assert precision_over_cox(ms.Model(data, "x")) < 1.06
    assert precision_over_cox(ms.Model(data)) > 1.4


@pytest.mark.parametrize(
    ("draw", "effect"),
    [
        (lambda rng: rng.lognormal(0, 2.5, 1000), -0.3),
        (lambda rng: rng.lognormal(0, 2.5, 1000), -3.0),
        (lambda rng: rng.lognormal(0, 1.2, 1000), 0.1),
        (lambda rng: rng.lognormal(0, 2.5, 1000) * (rng.random(1000) < 0.3), -0.5),
    ],
)
def test_the_default_prior_stays_weak_for_a_long_tail(draw, effect):
    rng = np.random.default_rng(2)
    x = draw(rng)
    data = history(rng.exponential(size=1000) * np.exp(np.minimum(-effect * x, 50)), 2.0, x=x)
    gap, spread = gaps_to_cox(data, "x")
    assert gap < 0.4
    assert spread == pytest.approx(1, abs=0.12)


@pytest.fixture(scope="module")
def by_year():
    rng = np.random.default_rng(3)
    year, arm = rng.integers(2005, 2021, 1500), rng.integers(2, size=1500)
    event = rng.exponential(np.exp(-0.08 * (year - 2012) * arm - 0.01 * (year - 2012) ** 2))
    columns = {"year": year, "arm": arm, "product": year * arm, "sex": rng.integers(2, size=1500)}
    return survival(event, 2.0, site=rng.choice(list("abc"), 1500), **columns)


@pytest.mark.parametrize("formula", ["year * arm + I(year**2)", "year + arm + product"])
def test_products_and_powers_far_from_zero_are_not_shrunk(by_year, formula):
    gap, spread = gaps_to_cox(ms.EventHistory.from_stays(by_year), formula)
    assert gap.max() < 0.25
    np.testing.assert_allclose(spread, 1, atol=0.12)


@pytest.mark.parametrize(
    "formula", ["year * arm", "I(year**2) + year", "year * site", "arm * sex", "year * arm * sex"]
)
def test_shifting_a_covariate_leaves_the_prior_of_the_hazards_as_it_is(by_year, formula):
    def prior_covariance(table):
        spec = ms.Model(ms.EventHistory.from_stays(table), formula)._spec
        risks = spec.rows(0).matrix[:20] @ spec.model.blocks[1].covariance_root()
        return risks @ risks.T

    shifted = by_year.assign(year=by_year["year"] - 2012, arm=by_year["arm"] + 1)
    np.testing.assert_allclose(prior_covariance(by_year), prior_covariance(shifted), atol=1e-5)


def test_a_stated_prior_beside_default_ones_means_what_it_says(by_year):
    chosen = {"year:arm": priors.Normal(0.05, 0.01), "sex": priors.Normal(0, 1, per="sd")}
    model = ms.Model(ms.EventHistory.from_stays(by_year), "year * arm + sex", priors=chosen)
    draws = np.log(model.sample_prior(seed=1, draws=20_000).hazard_ratios()).squeeze()
    product, arm, sex = (draws.sel(term=term).values for term in ("year:arm", "arm", "sex"))
    assert (product.mean(), product.std(), sex.std()) == pytest.approx((0.05, 0.01, 1), rel=0.02)
    midway = arm + 2012.5 * product
    assert (midway.mean(), midway.std()) == pytest.approx((0, 2.5), abs=0.1)


def test_a_small_step_size_still_means_a_nearly_constant_hazard():
    data = history(np.random.default_rng(4).weibull(0.7, 300), 3.0)
    model = ms.Model(data, priors={"step_size": priors.HalfNormal(1e-4)})
    draws = model.fit(**RUN).idata["posterior"]["log_hazard_0->1"].values
    assert np.ptp(draws, axis=-1).max() < 0.05


def test_the_sampler_returns_the_prior_of_a_scale_that_the_data_cannot_inform():
    data = history(np.random.default_rng(5).exponential(size=50), 3.0)
    fit = ms.Model(data, cuts=[10, 20]).fit(seed=1, draws=2000, progress=False)
    sigma = fit.idata["posterior"]["sigma_0->1"].values.ravel()
    assert stats.kstest(sigma, stats.halfnorm(scale=0.5).cdf).statistic < 0.03


def test_an_effect_that_ends_suddenly_is_followed_into_the_quiet_years():
    rng = np.random.default_rng(6)
    arm, budget = np.arange(4000) % 2, rng.exponential(size=4000)
    early = 0.5 * 0.3**arm
    data = history(
        np.where(budget < early, budget / early, 1 + (budget - early) / 0.005), 20, arm=arm
    )
    fit = ms.Model(data, "arm", time_varying="arm").fit(**RUN)
    hazards = fit.hazards([0.5, 10], by={"arm": [0, 1]})
    ratios = (hazards.sel(arm=1) / hazards.sel(arm=0)).quantile([0.025, 0.975], ("chain", "draw"))
    lower, upper = ratios.values.reshape(2, 2)
    assert (lower < [0.3, 1]).all()
    assert (upper > [0.3, 1]).all()
    assert lower[1] > upper[0]


@pytest.mark.parametrize(("crowd", "is_doubted"), [(0, False), (6, True), (40, False)])
def test_a_jump_that_chance_could_give_is_said_to_be_doubtful(crowd, is_doubted):
    """Events at a constant rate, and a crowd in the time that would hold a third of one."""
    even = -np.log1p(-(np.arange(300) + 0.5) / 300)
    times = np.append(even, 0.5 + 0.002 * np.sqrt(np.arange(1, crowd + 1) / max(crowd, 1)))
    told = str(ms.Model(history(times, 2.0)))
    assert ("0->1 jumps at 0.5" in told) == is_doubted
