import multiprocessing
import os
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

from bayesms import BayesmsError
from bayesms.numerics.executors import in_order


def test_results_keep_their_order_beyond_the_pending_limit():
    with ThreadPoolExecutor(3) as pool:
        assert list(in_order(pow, ((n, 2) for n in range(700)), pool)) == [
            n * n for n in range(700)
        ]


def test_an_error_cancels_the_rest_and_submits_no_more():
    class FailsFirst(list):
        def submit(self, task, *arguments):
            self.append(Future())
            if len(self) == 1:
                self[0].set_exception(OSError("the disk is full"))
            return self[-1]

    futures = FailsFirst()
    with pytest.raises(OSError, match="disk"):
        list(in_order(abs, ((n,) for n in range(10_000)), futures))
    assert 1 < len(futures) < 1000
    assert all(future.cancelled() for future in futures[1:])


def test_a_pool_that_is_broken_or_shut_down_says_so():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(BayesmsError, match=r"worker .* died.*memory"),
    ):
        list(in_order(os._exit, [(1,)], pool))
    with ThreadPoolExecutor(1) as threads, pytest.raises(RecursionError):
        list(in_order(throw, [(RecursionError("shutdown"),)], threads))
    with pytest.raises(BayesmsError, match="shut down"):
        list(in_order(abs, [(1,)], threads))


def throw(error):
    raise error


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=0, processes=False, threads_per_worker=1, **local
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("wrapped", [False, True])
def test_dask_reads_a_mended_file_again(client, tmp_path, wrapped):
    client.cluster.scale(1)
    executor, file = client.get_executor() if wrapped else client, tmp_path / "part"
    kept = client.submit(Path.read_text, file)  # as the traceback in a notebook keeps it
    assert kept.exception()
    with pytest.raises(FileNotFoundError):
        list(in_order(Path.read_text, [(file,)], executor))
    file.write_text("mended")
    assert list(in_order(Path.read_text, [(file,)], executor)) == ["mended"]


def test_a_cluster_without_workers_says_so_but_a_slow_task_may_run(client, monkeypatch):
    monkeypatch.setattr("bayesms.numerics.executors.PATIENCE", 0.5)
    for executor in (client, client.get_executor()):
        with pytest.raises(BayesmsError, match="no workers"):
            list(in_order(abs, [(-1,)], executor))
    client.cluster.scale(1)
    client.wait_for_workers(1)
    assert list(in_order(time.sleep, [(1.5,)], client)) == [None]
    client.close()
    with pytest.raises(BayesmsError, match="shut down"):
        list(in_order(abs, [(-1,)], client))


@pytest.mark.filterwarnings("ignore:The cluster has no workers yet")
def test_a_cluster_that_starts_workers_on_demand_is_waited_for(client, monkeypatch):
    monkeypatch.setattr("bayesms.numerics.executors.PATIENCE", 0.0)
    client.cluster.adapt(minimum=0, maximum=1, interval="2s")
    assert list(in_order(abs, [(-1,)], client)) == [1]
