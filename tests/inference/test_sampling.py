import signal
import time
from contextlib import contextmanager

import numpy as np
import pytest
from numba.core import event as numba_event
from scipy import stats

import bayesms as ms
from bayesms import priors
from bayesms.inference import sampling
from bayesms.inference.diagnostics import parameter_table, sampling_problems
from bayesms.inference.posterior import Posterior
from tests import reference
from tests.simulated import survival


def assert_converged(fit):
    table = parameter_table(fit._posterior)
    assert not fit.idata["sample_stats"]["diverging"].any()
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 1000


def assert_near_cox(fit, case):
    for transition, cox in case["transitions"].items():
        if cox["events"] >= 50:
            ours = np.log(fit.hazard_ratios().sel(transition=transition)).mean(("chain", "draw"))
            assert (
                np.abs(ours.values - cox["efron"]["coef"]) < 0.5 * np.array(cox["efron"]["se"])
            ).all()


def test_defaults_converge_with_recovery_and_two_starting_states(ventilation_fit):
    assert_converged(ventilation_fit)
    assert_near_cox(ventilation_fit, reference.expected("cox")["sir.cont"])


@pytest.mark.parametrize(("study", "formula"), [("abortion", "group"), ("okiss", "allo + male")])
def test_defaults_converge_and_agree_with_cox(study, formula):
    fit = ms.Model(ms.EventHistory.from_stays(reference.stays(study)), formula).fit(
        seed=2, progress=False
    )
    assert_converged(fit)
    assert_near_cox(fit, reference.expected("cox")[study])


def test_defaults_converge_on_a_small_study_with_age_as_the_time_scale():
    rng = np.random.default_rng(5)
    entry, dose = rng.uniform(50, 80, 60), rng.lognormal(3, 1, 60)
    age = np.log(np.exp(0.1 * entry) + rng.exponential(size=60) * 0.1 / 3e-5) / 0.1
    data = ms.EventHistory.from_stays(survival(age, entry + 10, entry, dose=dose))
    assert_converged(ms.Model(data, "dose").fit(seed=1, progress=False))


def test_a_constant_hazard_has_its_gamma_posterior():
    table = survival(np.array([1.3, 2.1, 0.4, 5.2, 9.0]), follow_up=6)
    options = {"cuts": 1, "priors": {"level": priors.Flat()}, "resolution": None}
    fit = ms.Model(ms.EventHistory.from_stays(table), **options).fit(
        seed=1, draws=3000, progress=False
    )
    draws = fit.hazards([1]).values.ravel()[::6]
    assert stats.kstest(draws, stats.gamma(4, scale=1 / 15).cdf).pvalue > 0.01


def test_the_posterior_follows_aalen_johansen_day_by_day():
    data, days = ms.EventHistory.from_stays(reference.stays("icu.pneu_3state")), np.arange(1, 31)
    fit = ms.Model(data).fit(seed=1, progress=False)
    ours = fit.transition_probabilities(days).mean(("chain", "draw"))
    gap = abs(ours - ms.classical.aalen_johansen(data, days)["estimate"]).sel(from_state="0")
    assert gap.max() < 0.02
    assert gap.sel(time=slice(3, None)).max() < 0.01


def test_a_later_start_averages_over_the_survivors():
    table = reference.stays("mgus2")
    fit = ms.Model(ms.EventHistory.from_stays(table), "age + sex").fit(seed=1, progress=False)

    def staying(**whom):
        course = fit.transition_probabilities([240], start=120, draws=200, **whom)
        return float(course.sel(from_state="0", to_state="0").mean())

    # Each subject's probability by Cox and Breslow, written out.
    first = table[table["from"] == "0"]
    cox, cumulative = ms.classical.cox(fit.data, "age + sex").table["coef"], 0.0
    for target in "12":
        age, male = cox[f"0->{target}"]
        risk = np.exp(age * first["age"] + male * (first["sex"] == "M"))
        events = first.query("to == @target and 120 < exit <= 240")["exit"]
        cumulative += risk * sum(1 / risk[first["exit"] >= time].sum() for time in events)
    each = np.exp(-cumulative)
    assert staying() == pytest.approx(each[first["exit"] > 120].mean(), abs=0.015)
    at_first = staying(covariates=first[["age", "sex"]])
    assert at_first == pytest.approx(each.mean(), abs=0.015)
    assert staying() > at_first + 0.08


@pytest.fixture(scope="module")
def small_model():
    return ms.Model(ms.datasets.load("fourD"), "age", cuts=3)


def test_a_seed_gives_the_same_draws_and_an_unseeded_fit_records_one(small_model):
    with pytest.warns(ms.ConvergenceWarning):
        first = small_model.fit(draws=30, progress=False)
    with pytest.warns(ms.ConvergenceWarning, match="Raise draws="):
        again, other = (
            small_model.fit(seed=first.seed + k, draws=30, progress=False) for k in (0, 1)
        )
    assert first.idata.equals(again.idata)
    assert not first.idata.equals(other.idata)


def test_divergences_are_reported(small_model):
    with pytest.warns(ms.ConvergenceWarning) as caught:
        fit = small_model.fit(seed=1, draws=200, target_accept=0.02, progress=False)
    assert any("divergence" in str(warning.message) for warning in caught)
    assert "Not converged" in repr(fit)


def test_chains_that_disagree_are_reported(ventilation_fit):
    idata = ventilation_fit.idata.copy(deep=True)
    idata["posterior"]["sigma_0->1"].values[0] += 0.2
    problems = sampling_problems(Posterior(ventilation_fit._posterior.spec, idata))
    assert "R-hat" in problems[0]
    assert "sigma_0->1" in problems[0]


def test_progress_goes_to_standard_error(small_model, capsys):
    small_model.fit(seed=1)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "Sampling" in printed.err
    assert "steps of" in printed.err


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"chains": 1.5},
        {"seed": -1},
        {"method": "advi"},
        {"draws": 10**9},
        {"target_accept": 90},
    ],
)
def test_bad_settings_are_refused(small_model, options):
    with pytest.raises(ms.ArgumentError):
        small_model.fit(progress=False, **options)


def test_a_failed_start_is_a_sentence():
    data = ms.EventHistory.from_stays(survival(np.arange(1.0, 21)))
    model = ms.Model(data, cuts=1, priors={"level": priors.Normal(1e4, 1e-3)})
    with pytest.raises(ms.SamplingError, match="priors far from the data"):
        model.fit(seed=1, progress=False)


def test_ctrl_c_stops_a_long_fit(small_model, monkeypatch):
    @contextmanager
    def interrupting(*_):
        # What the signal would call, since a background job ignores the signal itself.
        yield lambda _done: signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(sampling, "progress_bar", interrupting)
    with pytest.raises(KeyboardInterrupt):
        small_model.fit(seed=1, draws=5_000_000, progress=False)
    before = time.process_time()
    time.sleep(0.5)
    assert time.process_time() - before < 0.25  # no chain is still running


def test_a_second_model_compiles_nothing(ventilation_fit, small_model):
    with numba_event.install_recorder("numba:compile") as recorder:
        small_model.fit(seed=1, progress=False)
    assert not recorder.buffer


def test_a_slow_fit_names_the_quicker_method(small_model, monkeypatch, capsys):
    monkeypatch.setattr(sampling, "_SLOW_MINUTES", 0)
    monkeypatch.setattr(sampling, "_MANY_ROWS", 0)
    small_model.fit(seed=1)
    assert 'method="laplace"' in capsys.readouterr().err
