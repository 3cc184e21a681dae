import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bayesms as ms
from bayesms.inference.backends.laplace import _smoothed
from bayesms.likelihood.exact_times import row_terms
from bayesms.likelihood.expansion import moments_at, stand_ins
from bayesms.numerics.likelihoods.density import total_cumulative_hazard
from tests.simulated import illness_death, survival

LAPLACE = {"seed": 1, "method": "laplace", "progress": False}


@pytest.fixture(scope="module")
def table():
    rng, size = np.random.default_rng(0), 3000
    x, dose = rng.normal(size=size), rng.exponential(size=size)
    times = rng.exponential(size=(3, size)) / np.exp(0.8 * x - 0.3 * dose)
    covariates = {"x": x, "dose": dose, "centre": rng.integers(4, size=size)}
    return illness_death(40 * times[0], 3 * times[1] ** 0.7, times[2], 4.0, **covariates)


@pytest.mark.parametrize(
    "options", [{}, {"time_varying": "x", "random_effects": "centre", "clock": {"1->2": "both"}}]
)
def test_stand_ins_match_the_rows_to_second_order(table, options, monkeypatch):
    monkeypatch.setattr(
        "bayesms.likelihood.expansion._PRODUCTS_PER_BLOCK", 20_000
    )  # several blocks
    model = ms.Model(ms.EventHistory.from_stays(table), "x + dose", **options)
    spec, rng = model._spec, np.random.default_rng(1)
    for k, hazard in enumerate(spec.hazards):
        point, step = rng.normal(0, 0.3, (2, hazard.size))
        moments = moments_at(hazard, spec.rows(k), point)
        few = stand_ins(hazard, moments, point, 0)
        slots = np.tile(point, (3, 1))
        moved = hazard.coefficient_slots.ravel()
        slots[:, moved] += np.array([-0.01, 0, 0.01])[:, None] * step[moved]
        exact = sum(own[2].sum(axis=1) for own in row_terms(hazard, spec.rows(k), slots, np.exp))
        ours = total_cumulative_hazard(few, slots)
        assert ours[1] == pytest.approx(exact[1], rel=1e-12)
        for derivative in ([-1, 0, 1], [1, -2, 1]):
            assert ours @ derivative == pytest.approx(exact @ derivative, rel=1e-3)


@pytest.mark.thorough
def test_laplace_agrees_with_nuts_on_common_and_rare_transitions(table):
    model = ms.Model(ms.EventHistory.from_stays(table), "x + dose")
    fits = [model.fit(seed=1, method=method, progress=False) for method in ("laplace", "nuts")]
    assert "Laplace" in repr(fits[0])
    for quantity in (
        lambda f: f.hazard_ratios(),
        lambda f: f.cumulative_hazards([1, 3], covariates={"x": 0, "dose": 1}),
    ):
        ours, exact = (ms.summarize(np.log(quantity(fit))) for fit in fits)
        assert (abs(ours["mean"] - exact["mean"]) < 0.1 * exact["sd"]).all()
        np.testing.assert_allclose(
            ours["upper"] - ours["lower"], exact["upper"] - exact["lower"], rtol=0.1
        )


def test_pareto_k_condemns_a_bad_approximation():
    rng = np.random.default_rng(0)
    covariates = {f"x{j}": rng.lognormal(0, 1.5, 300) for j in range(8)}
    data = ms.EventHistory.from_stays(survival(rng.exponential(40, 300), 1.0, **covariates))
    with pytest.warns(ms.ConvergenceWarning) as caught:
        ms.Model(data, " + ".join(covariates)).fit(**LAPLACE)
    assert any("cannot be trusted" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("verdicts", "trusted"),
    [
        ([(3.0, 0.65), (40.0, 0.3), (1.1, 0.9)], False),
        ([(20.0, 0.3), (1.6, 0.8), (1.1, 0.9)], False),
        ([(3.0, 0.65), (20.0, 0.3), (1.1, 0.9)], True),
    ],
)
def test_one_bad_transition_condemns_the_fit(table, monkeypatch, verdicts, trusted):
    """Each pair is a transition's largest weight and Pareto k."""
    remaining = iter(verdicts)

    def smoothed(logs):
        largest, pareto_k = next(remaining)
        return np.append(largest, np.ones(len(logs) - 1)), pareto_k

    monkeypatch.setattr("bayesms.inference.backends.laplace._smoothed", smoothed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ms.Model(ms.EventHistory.from_stays(table), "x", cuts=1).fit(**LAPLACE)
    assert any("cannot be trusted" in str(warning.message) for warning in caught) != trusted


def test_a_draw_whose_exact_hazard_overflows_gets_no_weight():
    logs = np.random.default_rng(0).normal(0, 0.1, 200)
    weights, pareto_k = _smoothed(np.append(logs, [-np.inf, np.nan]))
    np.testing.assert_array_equal(weights, [*_smoothed(logs)[0], 0, 0])
    assert pareto_k < 0.7


def test_weights_that_collapse_to_one_draw_are_reported_as_such():
    weights, pareto_k = _smoothed(-np.geomspace(1e30, 1e68, 3000))
    assert (weights.max() / weights.mean(), pareto_k) == (3000, np.inf)


def test_what_cannot_work_is_refused_by_name(table):
    data = ms.EventHistory.from_stays(table)
    with pytest.raises(ms.ModelError, match="random_effects="):
        ms.Model(data, random_effects="id").fit(**LAPLACE)
    with pytest.raises(ms.ArgumentError, match="laplace"):
        ms.Model(data).fit(partitions="folder")


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("partitions")
    for number, part in table.groupby(table["id"] % 4):
        part.to_parquet(path / f"part{number}.parquet", index=False)
    return path


@pytest.fixture(scope="module")
def sample_model(table):
    return ms.Model(ms.EventHistory.from_stays(table[table["id"] < 1000]), "x + dose", cuts=3)


@pytest.fixture(scope="module")
def partitioned(sample_model, folder):
    return sample_model.fit(partitions=folder, **LAPLACE)


def test_partitions_give_the_posterior_of_all_their_subjects(table, sample_model, partitioned):
    everyone = sample_model._spec.with_data(ms.EventHistory.from_stays(table))
    whole = ms.Model._from_specification(everyone).fit(seed=1, progress=False)
    ours, exact = (ms.summarize(fit.hazard_ratios()) for fit in (partitioned, whole))
    assert (abs(ours["mean"] - exact["mean"]) < 0.15 * exact["sd"]).all()
    np.testing.assert_allclose(ours["sd"], exact["sd"], rtol=0.15)
    assert "3,000 subjects in 4 partitions" in repr(partitioned)


def test_partitions_get_as_many_default_cuts_as_all_their_events_need(table, folder):
    few = ms.Model(ms.EventHistory.from_stays(table[table["id"] < 100]))
    fit = few.fit(partitions=folder, **LAPLACE)
    assert fit.idata["posterior"].sizes["piece_0->1"] > 2 * len(few.pieces.loc["0->1"])


def test_workers_do_not_change_the_draws(sample_model, folder, partitioned):
    with ThreadPoolExecutor(3) as pool:
        assert sample_model.fit(partitions=folder, executor=pool, **LAPLACE).idata.equals(
            partitioned.idata
        )


class KillsOneWorker:
    """A Dask client that ends a worker's process while the fit's tasks are under way."""

    def __init__(self, client):
        self.client, self.submitted, self.killed = client, 0, None

    def submit(self, *arguments):
        self.submitted += 1
        future = self.client.submit(*arguments)
        if self.submitted == 11:
            self.killed = min(self.client.run(os.getpid).values())
            os.kill(self.killed, 9)
        return future


@pytest.mark.thorough
def test_a_cluster_that_loses_a_worker_gives_the_same_draws(sample_model, folder, partitioned):
    distributed = pytest.importorskip("dask.distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        executor = KillsOneWorker(client)
        fit = sample_model.fit(partitions=folder, executor=executor, **LAPLACE)
        assert executor.killed not in (None, *client.run(os.getpid).values())
    assert fit.idata.equals(partitioned.idata)


def test_a_broken_or_overlapping_partition_is_named(table, sample_model, folder, tmp_path):
    extra = tmp_path / "extra.parquet"
    table[table["id"] == 7].to_parquet(extra, index=False)
    with pytest.raises(ms.DataError, match="share 1 subject"):
        sample_model.fit(partitions=[*folder.iterdir(), extra], **LAPLACE)
    table.iloc[:3].assign(exit=-1.0).to_parquet(extra, index=False)
    with pytest.raises(ms.DataError, match="In the partition extra"):
        sample_model.fit(partitions=[extra], **LAPLACE)
