import os
import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import dask
import fragile
import pytest
from distributed import Client, LocalCluster, get_client

from botorch_nested import NestedOptimizer, minimize


def test_a_dask_worker_killed_mid_run_costs_no_run(tmp_path):
    flag = tmp_path / "killed"

    def inner(x):
        if x[0] > 0.5 and not flag.exists():
            flag.touch()
            os.kill(os.getpid(), 9)
        return x**2

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        result = minimize(
            inner,
            lambda h, _: (h[0] - 0.25) ** 2,
            [(0, 1)],
            12,
            n_init=6,
            executor=client,
            progress=False,
        )
    assert flag.exists() and [run.status for run in result.runs] == ["done"] * 12
    assert result.x[0] == pytest.approx(0.5, abs=0.02)


def test_a_simulator_that_cannot_be_sent_is_not_recorded_as_a_failure(tmp_path):
    path = tmp_path / "study.json"
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.raises((pickle.PickleError, AttributeError), match="top level"),
    ):
        minimize(
            lambda x: x, max, [(0, 1)], 5, executor=pool, path=path, progress=False
        )
    assert [run.status for run in NestedOptimizer.open(path).runs] == ["pending"]


def test_on_dask_only_a_run_that_keeps_killing_workers_fails(tmp_path):
    options = {"n_init": 4, "progress": False, "path": tmp_path / "study.json"}
    problem = fragile.deadly_above_three_quarters, fragile.first, [(0, 1)]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(
            {
                "distributed.scheduler.allowed-failures": 0,
                "distributed.worker.multiprocessing-method": "fork",
            }
        ),
        LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        Client(cluster) as client,
    ):
        result = minimize(*problem, 4, executor=client, **options)
        assert sum(run.x[0] > 0.75 for run in result.runs) == 1 and len(result.X) == 4
        for run in result.runs:
            assert run.status == ("failed" if run.x[0] > 0.75 else "done")


def test_a_dask_client_that_closes_fails_no_run(tmp_path):
    path, local = (
        tmp_path / "study.json",
        {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    )
    with (
        LocalCluster(n_workers=0, **local) as cluster,
        Client(cluster) as client,
    ):
        closer = threading.Timer(0.5, client.close)
        closer.start()
        with pytest.raises(Exception, match="still pending"):
            minimize(
                abs,
                fragile.first,
                [(0, 1)],
                4,
                executor=client,
                workers=1,
                path=path,
                progress=False,
            )
        closer.join()
    assert [run.status for run in NestedOptimizer.open(path).runs] == ["pending"]


def test_dask_keeps_no_finished_stage_that_a_lost_worker_would_repeat():
    def outer(h, x):
        def count(dask_scheduler):
            return len(dask_scheduler.tasks)

        for _ in range(200):
            if (tasks := get_client().run_on_scheduler(count)) == 1:
                break
            time.sleep(0.01)
        return tasks

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster,
        Client(cluster) as client,
    ):
        result = minimize(abs, outer, [(0, 1)], 1, executor=client, progress=False)
    assert result.fun == 1
