"""The PyMC model against R, against a plainly written density, and against the kernel."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from arviz_base import from_dict
from scipy import stats
from scipy.optimize import minimize

import bayesms as ms
from bayesms import priors
from bayesms.checks.statistics.pointwise_likelihood import total_log_likelihood
from bayesms.inference.backends.whitening import WhitenedPart
from bayesms.numerics.likelihoods.density import log_density
from tests import reference
from tests.tiers import quick_first

FLAT = {"level": priors.Flat(), "coefficients": priors.Flat()}
R_CASES = {
    "icu.pneu_3state_constant": "icu.pneu_3state",
    "icu.pneu_3state_no_covariates": "icu.pneu_3state",
    "icu.pneu_3state": "icu.pneu_3state",
    "icu.pneu_4state": "icu.pneu_4state",
    "sir.cont": "sir.cont",
    "abortion": "abortion",
}


pytestmark = pytest.mark.usefixtures("uncompiled")


def evaluator(pymc_model, outputs):
    """A function of the sampler's point, for expressions in the model's variables."""
    outputs = pymc_model.replace_rvs_by_values(outputs)
    return pymc_model.compile_fn(outputs, inputs=pymc_model.value_vars, on_unused_input="ignore")


def mode_of(pymc_model):
    names, start = [v.name for v in pymc_model.value_vars], pymc_model.initial_point()
    logp = pymc_model.logp(jacobian=False)
    both = pymc_model.compile_fn([logp, *pytensor.grad(logp, pymc_model.value_vars)])
    limits = np.cumsum([start[name].size for name in names])[:-1]

    def point(vector):
        return dict(zip(names, np.split(vector, limits), strict=True))

    def objective(vector):
        value, *gradient = both(point(vector))
        return -value, -np.concatenate(gradient)

    first = np.concatenate([start[name] for name in names]) + 0.5
    return point(minimize(objective, first, jac=True, method="BFGS", options={"gtol": 1e-7}).x)


@pytest.mark.parametrize("name", quick_first(R_CASES, 3))
def test_likelihood_mode_and_probabilities_match_r(name):
    case = reference.expected("piecewise_exponential")[name]
    data = ms.EventHistory.from_stays(reference.stays(R_CASES[name]))
    transitions = case["transitions"]
    model = ms.Model(
        data,
        {key: " + ".join(value["terms"]) for key, value in transitions.items()},
        cuts={key: value["cuts"] for key, value in transitions.items()},
        baseline="independent",
        priors=FLAT,
        resolution=None,
    )
    graph = model.to_pymc()
    mode = mode_of(graph)
    likelihoods = evaluator(graph, graph.deterministics)(mode)
    np.testing.assert_allclose(likelihoods, [t["loglik"] for t in transitions.values()], atol=1e-7)

    values = evaluator(graph, graph.free_RVs)(mode)
    posterior = {rv.name: v[None, None] for rv, v in zip(graph.free_RVs, values, strict=True)}
    dims = {rv.name: list(graph.named_vars_to_dims[rv.name]) for rv in graph.free_RVs}
    coords = {dim: list(labels) for dim, labels in graph.coords.items()}
    fit = model.from_draws(from_dict({"posterior": posterior}, dims=dims, coords=coords))
    for key, expected in transitions.items():
        np.testing.assert_array_equal(model.pieces.loc[key, "events"], expected["events"])
        np.testing.assert_allclose(model.pieces.loc[key, "exposure"], expected["exposure"])
        ratios = fit.hazard_ratios().sel(transition=key, term=expected["terms"])
        np.testing.assert_allclose(np.log(ratios).values.ravel(), expected["coef"], atol=1e-6)
        inside = [*expected["cuts"], data.end]
        at_zero = fit.hazards(inside, covariates=dict.fromkeys(expected["terms"], 0))
        log_rate = np.log(at_zero.sel(transition=key)).values.ravel()
        np.testing.assert_allclose(log_rate, expected["log_rate"], atol=1e-6)
    for asked in case["predictions"]:
        early = asked["s"] < data.start
        with pytest.warns(ms.ExtrapolationWarning) if early else np.errstate():
            ours = fit.transition_probabilities(
                asked["times"], start=asked["s"], covariates=asked["covariates"]
            )
        np.testing.assert_allclose(ours[0, 0].transpose("time", ...), asked["P"], atol=1e-6)


def test_every_case_from_r_is_covered():
    assert set(reference.expected("piecewise_exponential")) == {*R_CASES, "abortion_empty_pieces"}


def test_empty_pieces_have_rs_events_and_exposure_and_no_flat_posterior():
    case = reference.expected("piecewise_exponential")["abortion_empty_pieces"]["transitions"]
    data = ms.EventHistory.from_stays(reference.stays("abortion"))
    options = {"cuts": {key: value["cuts"] for key, value in case.items()}, "resolution": None}
    model = ms.Model(data, baseline="independent", priors={"level": priors.Flat()}, **options)
    for key, expected in case.items():
        assert model.pieces.loc[key, "events"].tolist() == expected["events"]
        np.testing.assert_allclose(model.pieces.loc[key, "exposure"], expected["exposure"])
    with pytest.raises(ms.ModelError, match="improper"):
        model.fit(seed=1, progress=False)


def plain_log_posterior(table, cuts, values):
    """The manual's model of one transition, with split rows and SciPy's densities."""
    edges = np.array([0, *cuts, np.inf])
    entry, leave = table["entry"].to_numpy()[:, None], table["exit"].to_numpy()[:, None]
    exposure = np.maximum(np.minimum(leave, edges[1:]) - np.maximum(entry, edges[:-1]), 0)
    ended = table["event"].to_numpy()
    events = ended[:, None] & (edges[:-1] < leave) & (leave <= edges[1:])
    x = table[["age", "male"]].to_numpy()
    sigma, log_hazard, beta = values
    log_rate = log_hazard + ((x - x[ended].mean(axis=0)) @ beta)[:, None]
    weight = events.sum(axis=0) + 0.5
    count, time = events.sum(axis=0), exposure.sum(axis=0)
    so_far = np.cumsum(count) - count / 2
    shares = (time / time.sum() + 0.05 / len(time)) / 1.05
    by_events, by_time = (so_far + 1) / (count.sum() + 2), np.cumsum(shares) - shares / 2
    progress = np.log(by_events / (1 - by_events)) + 6 * by_events + 12 * by_time
    middle = (edges[:-1] + np.minimum(edges[1:], leave.max())) / 2
    mixed = shares + weight / weight.sum()
    spread = np.sqrt(np.average((middle - np.average(middle, weights=mixed)) ** 2, weights=mixed))
    standardised = np.clip((middle - np.average(middle, weights=mixed)) / spread, -2, 2)
    trends = np.diff([2 * np.log(so_far + 1), 4 * standardised])
    covariance = np.diag(4 * np.diff(progress)) + trends.T @ trends
    steps = stats.multivariate_normal(cov=(sigma**2 + 0.25**2) * covariance)
    crude = np.log((events.sum() + 0.5) / exposure.sum())
    return (
        np.sum(events * log_rate - exposure * np.exp(log_rate))
        + stats.halfnorm.logpdf(sigma, scale=0.5)
        + stats.norm.logpdf(np.average(log_hazard, weights=weight), crude, 2)
        + steps.logpdf(np.diff(log_hazard))
        + stats.norm.logpdf(beta, 0, [2.5 / x[:, 0].std(ddof=1), 2.5]).sum()
    )


def test_whitened_density_is_the_plain_one_with_its_jacobian():
    table = reference.stays("fourD").replace({"to": {"2": "cens"}})
    model = ms.Model(ms.EventHistory.from_stays(table), "age + male", resolution=None)
    graph, rng = model.to_pymc(), np.random.default_rng(0)
    names = ["sigma_0->1", "log_hazard_0->1", "beta_0->1"]
    natural, logp = evaluator(graph, [graph[name] for name in names]), graph.compile_logp()
    sampled = [graph.rvs_to_values[graph[name]].name for name in names]
    pieces = len(model.pieces)

    def point(z):
        return dict(zip(sampled, [z[0], z[1 : pieces + 1], z[pieces + 1 :]], strict=True))

    for _ in range(4):
        z = rng.normal(size=pieces + 3)
        slopes = [
            np.hstack(natural(point(z + h))) - np.hstack(natural(point(z - h)))
            for h in 1e-5 * np.eye(len(z))
        ]
        jacobian = np.linalg.slogdet(np.array(slopes) / 2e-5)[1]
        cuts, rows = model.pieces["right"][:-1], table.assign(event=table["to"] == "1")
        plain = plain_log_posterior(rows, cuts, natural(point(z)))
        assert logp(point(z)) == pytest.approx(plain + jacobian, abs=1e-5)


@pytest.fixture(scope="module")
def centres():
    table = reference.stays("sir.cont").iloc[:700]
    return ms.EventHistory.from_stays(table.assign(centre=table["id"] % 5, dose=table["id"] % 3))


MODELS = {
    "plain": {"formula": "age + sex + offset(dose / 4)"},
    "collapsed": {"formula": "sex", "baseline": {"0->1": "independent"}, "cuts": {"1->0": 1}},
    "sharing": {
        "formula": "age + sex + dose",
        "shared": {"age": ["0->2", "1->2"]},
        "pooled": "sex",
        "proportional": {"1->2": "0->2"},
        "priors": {"dose": priors.Horseshoe(), "0->1": {"age": priors.Flat()}},
    },
    "groups": {"random_effects": {"centre": [["0->1", "0->2"]], "id": [["1->0", "1->2"]]}},
    "time": {
        "formula": "age + sex",
        "time_varying": {"age": ["0->2", "1->0"], "sex": "1->2"},
        "effect_cuts": {"0->2": [2.5, 9]},
        "clock": {"0->2": "both", "1->0": "reset"},
        "entry_time": "0->1",
    },
}


@pytest.mark.parametrize("name", quick_first(MODELS))
def test_the_kernel_has_the_value_and_gradient_of_the_pymc_model(centres, name):
    model = ms.Model(centres, **MODELS[name])
    spec, graph, rng = model._spec, model.to_pymc(), np.random.default_rng(1)
    parts = [WhitenedPart(spec, transitions) for transitions in spec.model.independent_parts()]
    names = [n for p in parts for n in (*p.scale_places, *(v.name for v in p.blocks))]
    sampled, start = [graph.rvs_to_values[graph[n]] for n in names], graph.initial_point()
    logp = graph.logp()
    theirs = graph.compile_fn([logp, *pytensor.grad(logp, sampled)])
    likelihoods = evaluator(graph, graph.deterministics)
    limits, gaps = np.cumsum([start[v.name].size for v in sampled])[:-1], []
    for _ in range(3):
        positions = [part.mode + rng.normal(size=part.size) for part in parts]
        pieces = zip(sampled, np.split(np.concatenate(positions), limits), strict=True)
        point = {v.name: piece.reshape(start[v.name].shape) for v, piece in pieces}
        value, *gradient = theirs(point)
        ours = [log_density(z, part.buffer) for z, part in zip(positions, parts, strict=True)]
        np.testing.assert_allclose(np.hstack([g for _, g in ours]), np.hstack(gradient), atol=1e-7)
        gaps.append(value - sum(v for v, _ in ours))
    assert np.ptp(gaps) < 1e-7

    values = {}
    for z, part in zip(positions, parts, strict=True):
        values |= part.values(z[None])
    by_transition = total_log_likelihood(spec, spec.model.slots(values))[0]
    np.testing.assert_allclose(by_transition, likelihoods(point), rtol=1e-11)


@pytest.mark.parametrize("name", quick_first(["plain", "groups"]))
def test_pymcs_own_prior_sampling_agrees_with_sample_prior(centres, name):
    model = ms.Model(centres, cuts=4, **MODELS[name])
    with model.to_pymc() as graph:
        names = [variable.name for variable in graph.free_RVs]
        theirs = pm.sample_prior_predictive(1000, var_names=names, random_seed=1).prior
    ours = model.sample_prior(seed=1, draws=1000).idata["prior"]
    assert set(ours.data_vars) == set(theirs.data_vars)
    for variable in ours.data_vars:
        a, b = (side[variable].values.reshape(1000, -1) for side in (ours, theirs))
        assert stats.ks_2samp(a[:, 0], b[:, 0]).pvalue > 1e-4, variable
        assert stats.ks_2samp(np.ptp(a, axis=1), np.ptp(b, axis=1)).pvalue > 1e-4, variable


def test_state_names_that_netcdf_and_pymc_dislike(tmp_path):
    table = pd.DataFrame({"id": range(30), "from": "a/b", "to": ["c:", "c/"] * 15, "entry": 0})
    data = ms.EventHistory.from_stays(table.assign(exit=np.linspace(1, 3, 30) ** 2))
    model = ms.Model(data)
    graph = model.to_pymc()
    assert np.isfinite(graph.compile_logp()(graph.initial_point()))
    model.sample_prior(seed=1, draws=5).save(tmp_path / "prior.nc")
    assert ms.load(tmp_path / "prior.nc").data.transitions == data.transitions
