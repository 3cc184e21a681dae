"""Each extension against known truth, against Cox, and against the plain model."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesms as ms
from bayesms import priors
from tests import reference
from tests.simulated import illness_death, survival


def fitted(table, formula=None, **options):
    """A fit at the default settings. Any convergence warning fails the test."""
    data = table if isinstance(table, ms.EventHistory) else ms.EventHistory.from_stays(table)
    return ms.Model(data, formula, **options).fit(seed=1, progress=False)


def assert_recovers(draws, truth, sd_at_most):
    mean, sd = draws.mean(("chain", "draw")).values, draws.std(("chain", "draw")).values
    assert (np.abs(mean - truth) < 3 * sd).all(), (mean, sd)
    assert (sd < sd_at_most).all(), sd


def assert_same_posterior(first, second):
    ours, theirs = ms.summarize(first), ms.summarize(second)
    assert (abs(ours["mean"].values - theirs["mean"]) <= 0.1 * theirs["sd"] + 1e-12).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1, atol=1e-12)


def log_ratios(fit, **labels):
    return np.log(fit.hazard_ratios().sel(labels))


@pytest.mark.thorough
def test_shared_pooled_and_proportional_parts_recover_the_truth():
    rng, size = np.random.default_rng(1), 2000
    x, z = rng.normal(size=(2, size))
    ill, dead, rest = rng.exponential(size=(3, size))
    ill, dead = ill / np.exp(-1 + 0.3 * z), np.sqrt(dead / np.exp(-1 + 0.5 * x + 0.3 * z))
    after = np.sqrt(ill**2 + rest / (2.5 * np.exp(-1 + 0.5 * x + 0.3 * z))) - ill
    table = illness_death(ill, dead, after, 3.0, x=x, z=z)
    options = {"shared": {"x": ["0->2", "1->2"]}, "proportional": {"1->2": "0->2"}}
    fit = fitted(table, "x + z", pooled="z", **options)
    assert_recovers(log_ratios(fit, term="x"), [0, 0.5, 0.5], 0.06)
    assert_recovers(log_ratios(fit, term="z"), 0.3, 0.05)
    assert_recovers(log_ratios(fit, transition="1->2", term="vs 0->2"), np.log(2.5), 0.08)


def test_pooling_helps_a_rare_transition():
    rng, size = np.random.default_rng(2), 800
    x = rng.normal(size=size)
    times = rng.exponential(size=(3, size)) / np.exp(0.5 * x)
    table = illness_death(50 * times[0], times[1], times[2], 5.0, x=x)
    alone, pooled = (
        log_ratios(fitted(table, "x", **o), transition="1->2") for o in ({}, {"pooled": "x"})
    )
    assert pooled.std() < 0.8 * alone.std()


def test_the_horseshoe_keeps_large_effects_and_shrinks_the_rest():
    rng = np.random.default_rng(3)
    x, truth = rng.normal(size=(400, 20)), np.append([0.8, -0.6], np.zeros(18))
    names = [f"x{j}" for j in range(20)]
    table = survival(rng.exponential(np.exp(-x @ truth)), 2.0, **dict(zip(names, x.T, strict=True)))
    shrunk = log_ratios(fitted(table, "+".join(names), priors={"coefficients": priors.Horseshoe()}))
    plain = log_ratios(fitted(table, "+".join(names)))
    assert_recovers(shrunk, truth, 0.1)
    noise = [(draws.mean(("chain", "draw"))[0, 2:] ** 2).sum() for draws in (shrunk, plain)]
    assert noise[0] < 0.5 * noise[1]


def cox_case(name):
    return reference.expected("cox")[name]


def assert_within_half_a_standard_error(draws, efron):
    means = np.array([float(each.mean()) for each in draws])
    assert (np.abs(means - efron["coef"]) < 0.5 * np.array(efron["se"])).all(), means


@pytest.mark.parametrize("study", ["icu.pneu_3state", "sir.cont"])
@pytest.mark.thorough
def test_shared_effects_agree_with_cox(study):
    fit = fitted(
        reference.stays(study), "age + male", shared={"age": ["0->2", "1->2"], "male": "*"}
    )
    case = cox_case(f"{study.split('_')[0]}_shared_effect")
    where = {"age_01": "0->1", "age_02_12": "1->2", "age_10": "1->0", "male": "0->2"}
    draws = [log_ratios(fit, transition=where[t], term=t.split("_")[0]) for t in case["terms"]]
    assert_within_half_a_standard_error(draws, case["efron"])


def test_the_reset_clock_agrees_with_cox():
    fit = fitted(reference.stays("sir.cont"), "age + male", clock="reset")
    for transition, case in cox_case("sir.cont_clock_reset")["transitions"].items():
        draws = [log_ratios(fit, transition=transition, term=term) for term in case["terms"]]
        assert_within_half_a_standard_error(draws, case["efron"])


@pytest.mark.parametrize("study", ["icu.pneu_3state", "sir.cont"])
@pytest.mark.thorough
def test_a_time_dependent_exposure_agrees_with_cox_as_a_state_and_as_a_covariate(study):
    efron = cox_case(f"{study.split('_')[0]}_time_dependent_end_of_stay")["efron"]
    table, both = reference.stays(study), ["0->2", "1->2"]
    options = {"proportional": {"1->2": "0->2"}, "shared": {"age": both, "male": both}}
    fit = fitted(table, dict.fromkeys(both, "age + male"), **options)
    draws = [log_ratios(fit, transition="1->2", term=term) for term in ("vs 0->2", "age", "male")]
    assert_within_half_a_standard_error(draws, efron)

    rows = table.assign(
        exposed=table["from"].astype(int), to=table["to"].where(table["to"] == "2", "cens")
    )
    fit = fitted(rows.assign(**{"from": "0"}), "exposed + age + male")
    assert_within_half_a_standard_error(
        [log_ratios(fit, term=t) for t in ("exposed", "age", "male")], efron
    )


def test_exposure_before_death_and_discharge_agrees_with_cox():
    fit = fitted(reference.stays("icu.pneu_4state"), proportional={"1->2": "0->2", "1->3": "0->3"})
    for end, name in (("2", "death"), ("3", "discharge")):
        draws = log_ratios(fit, transition=f"1->{end}", term=f"vs 0->{end}")
        assert_within_half_a_standard_error(
            [draws], cox_case(f"icu.pneu_time_dependent_{name}")["efron"]
        )


def test_the_time_of_entry_agrees_with_cox():
    # Late entrants are at risk late, so smoothing the baseline would shrink this effect too.
    fit = fitted(reference.stays("icu.pneu_3state"), entry_time="1->2", baseline="independent")
    efron = cox_case("icu.pneu_markov_check")["transitions"]["1->2"]["efron"]
    assert_within_half_a_standard_error([log_ratios(fit, transition="1->2")], efron)


@pytest.fixture(scope="module")
def simple():
    rng = np.random.default_rng(5)
    x = rng.normal(size=600)
    table = survival(np.ceil(8 * rng.weibull(1.5, 600) / np.exp(0.3 * x)), 12.0, x=x, centre="only")
    return table, fitted(table, "x")


@pytest.mark.parametrize(
    "options",
    [
        {"random_effects": "centre"},
        {"clock": "reset"},
        {"time_varying": "x", "priors": {"effect_step_size": priors.HalfNormal(1e-6)}},
    ],
)
def test_an_extension_reduces_to_the_plain_model(simple, options):
    table, plain = simple
    extended = fitted(table, "x", **options)
    pd.testing.assert_frame_equal(extended._posterior.spec.pieces(), plain._posterior.spec.pieces())
    assert_same_posterior(extended.hazard_ratios([5]), plain.hazard_ratios([5]))
    whom = {"covariates": {"x": 1, "centre": "only"}, "spent": 2}
    assert_same_posterior(
        *(f.transition_probabilities([4, 10], start=2, **whom) for f in (extended, plain))
    )


def test_an_effect_that_changes_with_time_is_recovered():
    rng = np.random.default_rng(6)
    arm, budget = rng.integers(2, size=3000), rng.exponential(size=3000)
    time = np.where(arm == 0, budget, np.where(budget < 1, budget / 2, 0.5 + 2 * (budget - 1)))
    fit = fitted(survival(time, 2.5, arm=arm), "arm", time_varying="arm")
    assert "time" in fit.hazard_ratios().dims
    assert_recovers(np.log(fit.hazard_ratios([0.2, 1.2])), np.log([2, 0.5]), 0.15)
    staying = fit.state_probabilities([0.3, 1.5], covariates={"arm": 1}).sel(state="0")
    assert_recovers(staying, np.exp([-0.6, -1.5]), 0.02)


@pytest.fixture(scope="module")
def centres():
    rng = np.random.default_rng(8)
    centre, effect = rng.integers(40, size=2000), rng.normal(0, 0.8, 40)
    table = survival(rng.exponential(2 * np.exp(-effect[centre])), 4.0, centre=centre)
    return effect, fitted(table, random_effects="centre", cuts=1)


def test_centre_effects_are_recovered(centres):
    effect, fit = centres
    assert_recovers(fit.idata["posterior"]["group_sd_centre_0->1"], 0.8, 0.15)
    known = fit.hazards([1], covariates=pd.DataFrame({"centre": [0, 1, 2]}))
    assert_recovers(np.log(known).squeeze(("time", "transition")), np.log(0.5) + effect[:3], 0.35)
    with pytest.raises(ms.ModelError, match='"99"'):
        fit.hazards([1], covariates={"centre": 99})


def test_marginal_survival_matches_quadrature_also_among_survivors(centres):
    _, fit = centres
    posterior = fit._posterior
    rate, sd = np.exp(posterior.slots[0, 0]), posterior.flat("group_sd_centre_0->1")[0]

    def marginal(time):
        return integrate.quad(
            lambda z: np.exp(-rate * time * np.exp(sd * z)) * stats.norm.pdf(z), -9, 9
        )[0]

    def ours(start, whom):
        course = fit.transition_probabilities([3], start=start, covariates=whom)
        return course.sel(from_state="0", to_state="0", time=3)

    assert ours(0, {})[0, 0] == pytest.approx(marginal(3), abs=1e-4)
    assert ours(2, {})[0, 0] == pytest.approx(marginal(3) / marginal(2), abs=1e-4)
    assert abs(marginal(3) / marginal(2) - marginal(1)) > 0.01  # 100 tolerances
    new = ours(0, {"centre": ms.NewGroup()})
    assert float(new.mean()) == pytest.approx(float(ours(0, {}).mean()), abs=0.015)
    assert new.std() > 3 * ours(0, {}).std()


def test_a_frailty_shared_by_a_subjects_transitions_is_recovered():
    rng = np.random.default_rng(9)
    frailty, rows, time = np.exp(rng.normal(0, 0.7, 150)), [], np.zeros(150)
    for visit in range(6):
        leave = time + rng.exponential(1 / frailty)
        ends = {"from": str(visit % 2), "to": str(1 - visit % 2), "entry": time, "exit": leave}
        rows.append(pd.DataFrame({"id": range(150), **ends}))
        time = leave
    fit = fitted(pd.concat(rows), random_effects={"id": [["0->1", "1->0"]]}, cuts=1)
    assert_recovers(fit.idata["posterior"]["group_sd_id_0->1+1->0"], 0.7, 0.1)


ILL, DEAD, SCALE = 0.3, 0.1, 2.0


def sojourn(duration):
    return np.exp(-((duration / SCALE) ** 2))


@pytest.fixture(scope="module")
def weibull():
    rng, size = np.random.default_rng(10), 8000
    times = rng.exponential(1 / ILL, size), rng.exponential(1 / DEAD, size)
    return ms.EventHistory.from_stays(illness_death(*times, SCALE * rng.weibull(2, size), 10.0))


def test_the_reset_clock_matches_numerical_integration_and_the_markov_model_does_not(weibull):
    start, end = 4.0, 5.5

    def falling_ill(time):
        return ILL * np.exp(-(ILL + DEAD) * (time - start)) * sojourn(end - time)

    truth = [integrate.quad(falling_ill, start, end)[0]]
    truth += [sojourn(spent + end - start) / sojourn(spent) for spent in (0, 2)]
    errors = []
    for clock in ("reset", "forward"):
        fit = fitted(weibull, clock={"1->2": clock})
        ours = [
            fit.transition_probabilities([end], start=start, spent=spent, draws=200).sel(
                from_state=state, to_state="1"
            )
            for state, spent in (("0", 0), ("1", 0), ("1", 2))
        ]
        errors.append(np.abs([float(draws.mean()) for draws in ours] - np.array(truth)))
    assert (errors[0] < 0.02).all(), errors
    assert (errors[1] > 0.02).all(), errors


def test_two_clocks_are_told_apart():
    rng, size = np.random.default_rng(11), 3000
    ill = rng.exponential(2, size)
    # The hazard 0.25 t d, at time t and duration d, inverted on a fine grid.
    duration = np.linspace(0, 8, 801)
    cumulative = 0.25 * (ill[:, None] * duration**2 / 2 + duration**3 / 3)
    stay = np.array(
        [
            np.interp(e, row, duration)
            for e, row in zip(rng.exponential(size=size), cumulative, strict=True)
        ]
    )
    fit = fitted(illness_death(ill, np.full(size, np.inf), stay, 8.0), clock={"1->2": "both"})
    for start, spent in ((1.0, 0.0), (4.0, 0.0), (4.0, 1.0)):
        truth = 0.25 * integrate.quad(lambda u, s=start, d=spent: (s + u) * (d + u), 0, 1)[0]
        ours = fit.cumulative_hazards([start + 1], start=start, spent=spent)
        assert_recovers(np.log(ours.sel(transition="1->2")), np.log(truth), 0.12)


def test_simulated_paths_equal_the_product_integral_within_their_stated_error(simple, monkeypatch):
    monkeypatch.setattr("bayesms.predict.engines.clock_grid.Renewal._applies", lambda _: False)
    table, _ = simple
    data, asked = ms.EventHistory.from_stays(table), {"times": [3, 9], "start": 1, "spent": 1}
    narrow = {"level": priors.Rate(0.05, 0.2), "x": priors.Normal(0.3, 0.1)}
    draws = [
        ms.Model(data, "x", clock=c, priors=narrow).sample_prior(seed=1, draws=100)
        for c in ("reset", "forward")
    ]
    simulated, exact = (each.transition_probabilities(**asked) for each in draws)
    error = np.sqrt(((simulated - exact) ** 2).mean(("chain", "draw"))).max()
    assert error == pytest.approx(np.max(simulated.attrs["simulation_error"]), rel=0.4)
    np.testing.assert_allclose(simulated.std("draw"), exact.std("draw"), rtol=0.03, atol=1e-12)


def test_a_state_that_cannot_be_entered_late_asks_for_the_time_spent(simple):
    prior = ms.Model(ms.EventHistory.from_stays(simple[0]), clock="reset").sample_prior(
        seed=1, draws=2
    )
    with pytest.warns(ms.BayesmsWarning, match="spent=3"):
        prior.transition_probabilities([5], start=3, spent=0)


@pytest.mark.thorough
def test_extensions_combine_and_survive_saving(tmp_path):
    table = reference.stays("sir.cont").assign(centre=lambda t: t["id"] % 6)
    fit = fitted(
        table,
        "age + sex",
        shared={"sex": ["0->2", "1->2"]},
        pooled={"age": ["0->1", "0->2"]},
        random_effects={"centre": [["0->2", "1->2"]]},
        time_varying={"age": "1->0"},
        clock={"1->0": "reset", "1->2": "both"},
        entry_time="1->0",
        cuts=4,
    )
    fit.save(tmp_path / "fit.nc")
    ours, again = (
        f.state_probabilities([10], draws=20) for f in (fit, ms.load(tmp_path / "fit.nc"))
    )
    np.testing.assert_array_equal(ours, again)
    classical = ms.classical.state_probabilities(fit.data, [10])["estimate"]
    np.testing.assert_allclose(ours.mean(("chain", "draw")), classical, atol=0.04)
    with pytest.raises(ms.ArgumentError, match="cannot be combined"):
        fit.transition_probabilities([10], start=5, covariates={"age": 60, "sex": "F"})
