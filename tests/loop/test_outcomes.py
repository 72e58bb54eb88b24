"""Real signals and really killed workers. Every signal goes to a process made here."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import nullcontext, suppress
from functools import partial

import fragile
import pytest

from botorch_nested import AllRunsFailedError, Cheap, NestedOptimizer, minimize

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.json"


def run(path, inner=abs, budget=4, **options):
    options |= {"n_init": 4, "path": path, "progress": False}
    return minimize(inner, fragile.first, [(0, 1)], budget, **options)


def statuses(path):
    return [record.status for record in NestedOptimizer.open(path).runs]


def pool_of(kind, workers=2):
    if kind == "inline":
        return nullcontext()
    if kind == "threads":
        return ThreadPoolExecutor(workers)
    return ProcessPoolExecutor(workers, multiprocessing.get_context(kind))


def in_own_group(study):
    """Start a study in a process group of its own, as a shell would."""

    def main():
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        study()

    process = multiprocessing.get_context("fork").Process(target=main)
    process.start()
    return process


def await_programs(folder, count):
    deadline = time.monotonic() + 120
    while len(list(folder.glob("started*"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize(
    "kind, number, handler, exit_code",
    [
        *[(kind, signal.SIGINT, None, 0) for kind in ("inline", "threads", "fork")],
        *[(kind, signal.SIGTERM, None, 0) for kind in ("inline", "threads", "fork")],
        *[(k, signal.SIGTERM, lambda *_: sys.exit(7), 7) for k in ("inline", "fork")],
        ("threads", signal.SIGUSR1, lambda *_: sys.exit(7), 7),
        ("spawn", signal.SIGINT, None, 0),
    ],
)
def test_a_signal_to_the_whole_group_fails_no_run(
    path, kind, number, handler, exit_code
):
    def study():
        if handler:
            signal.signal(number, handler)
        with pool_of(kind) as pool:
            result = run(
                path, partial(fragile.long_program, path.parent), executor=pool
            )
        assert "Interrupted" in result.message

    process, jobs = in_own_group(study), 1 if kind == "inline" else 2
    await_programs(path.parent, jobs)
    os.killpg(process.pid, number)
    process.join()
    assert (process.exitcode, statuses(path)) == (exit_code, ["pending"] * jobs)
    assert [record.status for record in run(path).runs] == ["done"] * 4


# Dask does not survive a fork of a process that has used it, so this one is new.
ON_DASK = """
import functools, pathlib, signal, sys
import dask, distributed, fragile
from botorch_nested import minimize

signal.signal(signal.SIGINT, signal.default_int_handler)
dask.config.set({"distributed.worker.multiprocessing-method": "fork"})
local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
path = pathlib.Path(sys.argv[1])
inner = functools.partial(fragile.long_program, path.parent)
cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local)
options = {"n_init": 4, "path": path, "executor": distributed.Client(cluster)}
print(minimize(inner, fragile.first, [(0, 1)], 4, **options).message, flush=True)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_a_whole_dask_cluster_fails_no_run(path, number):
    with subprocess.Popen(
        [sys.executable, "-c", ON_DASK, path],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    ) as process:
        try:
            await_programs(path.parent, 2)
            os.killpg(process.pid, number)
            assert "Interrupted" in process.stdout.readline()
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    assert statuses(path) == ["pending"] * 2


@pytest.mark.parametrize("returned", [float("nan"), 1e10])
def test_a_simulator_that_swallows_ctrl_c_still_stops_the_study(path, returned):
    def swallowing(x):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return returned

    (process := in_own_group(partial(run, path, swallowing))).join()
    assert (process.exitcode, statuses(path)) == (0, ["pending"])


def test_a_handler_that_lets_the_study_go_on_has_the_hit_run_repeated(path):
    heard = []

    def hit_once(x):
        if not heard:
            signal.raise_signal(signal.SIGTERM)
            raise RuntimeError("the solver stopped")
        return x

    def study():
        handler = lambda *_: heard.append(True)  # noqa: E731
        signal.signal(signal.SIGTERM, handler)
        run(path, hit_once)
        assert signal.getsignal(signal.SIGTERM) is handler

    (process := in_own_group(study)).join()
    assert (process.exitcode, statuses(path)) == (0, ["done"] * 4)


@pytest.mark.parametrize(
    "script, calls, reason",
    [("exit 1", 1, "exit status 1"), ("kill -TERM $$", 3, "killed 3 times")],
)
def test_a_program_fails_by_its_own_error_or_by_being_killed_again_and_again(
    path, script, calls, reason
):
    seen = []

    def inner(x):
        if x[0] > 0.75:
            seen.append(x)
            subprocess.run(["sh", "-c", script], check=True)
        return x

    (failure,) = [record for record in run(path, inner).runs if record.reason]
    assert reason in failure.reason and len(seen) == calls


def test_a_simulators_own_exit_is_a_failure(path):
    result = run(path, lambda x: sys.exit(3) if x[0] > 0.75 else x)
    assert sorted(record.reason for record in result.runs) == [""] * 3 + [
        "SystemExit: 3"
    ]


def test_only_the_run_that_keeps_killing_its_worker_fails(path):
    for _ in range(4):
        with suppress(BrokenExecutor), pool_of("fork", 4) as pool:
            run(path, fragile.deadly_above_three_quarters, executor=pool)
    assert sorted(statuses(path)) == ["done"] * 3 + ["failed"]
    for record in NestedOptimizer.open(path).runs:
        assert record.status == ("failed" if record.x[0] > 0.75 else "done")


def test_a_killed_spawned_worker_leaves_its_run_pending(path):
    with (
        pytest.raises(BrokenExecutor, match="still pending"),
        pool_of("spawn", 1) as pool,
    ):
        run(path, fragile.deadly_above_three_quarters, executor=pool)
    assert statuses(path)[-1] == "pending"
    assert [record.status for record in run(path).runs] == ["done"] * 4


def test_forked_workers_do_not_keep_the_lock_of_a_killed_driver(path):
    def study():
        with pool_of("fork") as pool:
            run(path, partial(fragile.long_program, path.parent), executor=pool)

    process = in_own_group(study)
    try:
        await_programs(path.parent, 2)
        assert "2 pending runs of another process" in run(path).message
        process.kill()
        os.waitpid(process.pid, 0)
        assert [record.status for record in run(path).runs] == ["done"] * 4
    finally:
        os.killpg(process.pid, signal.SIGKILL)


class Unreliable(Executor):
    """Does something else to the jobs whose numbers are in `faulty`."""

    def __init__(self, fault, faulty):
        self.fault, self.faulty, self.count = fault, faulty, 0

    def submit(self, function, *arguments):
        future, self.count = Future(), self.count + 1
        if self.count in self.faulty:
            self.fault(future)
        else:
            future.set_result(function(*arguments))
        return future


FAULTS = [Future.cancel, lambda future: future.set_exception(ConnectionResetError())]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dropped_job_is_repeated(path, fault):
    run(path, executor=Unreliable(fault, {1, 4, 5}), workers=1)
    assert statuses(path) == ["done"] * 4


@pytest.mark.parametrize("fault", FAULTS)
def test_an_executor_that_drops_everything_fails_nothing(path, fault):
    with pytest.raises(RuntimeError, match="keeps dropping"):
        run(path, executor=Unreliable(fault, range(99)), workers=1)
    assert statuses(path) == ["pending"]


def test_an_executor_that_was_shut_down_fails_nothing(path):
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="refused"):
        run(path, executor=pool, callback=lambda _: pool.shutdown())
    assert statuses(path) == ["done", "pending"]


def test_a_stage_that_ends_after_the_study_stopped_is_kept(path):
    slow, stopped = threading.Lock(), threading.Event()

    def inner(x):
        if slow.acquire(blocking=False):
            assert stopped.wait(120)
        return x

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(ZeroDivisionError):
            run(path, inner, executor=pool, callback=lambda _: 1 / 0)
        stopped.set()
    assert [record.has("inner") for record in NestedOptimizer.open(path).runs] == [
        True
    ] * 2


def test_a_fixed_simulator_repeats_the_failed_design(path):
    calls = []

    def broken(x):
        calls.append(x)
        raise OSError("no licence")

    for _ in range(2):
        with pytest.raises(AllRunsFailedError):
            run(path, broken)
    assert len(calls) == 4 + 1
    assert [record.status for record in run(path).runs] == ["done"] * 4


@pytest.mark.parametrize("timeout", [float("inf"), 1e300])
def test_an_endless_timeout_is_no_limit(path, timeout):
    run(path, timeout=timeout)
    assert statuses(path) == ["done"] * 4


def test_ctrl_c_in_a_cheap_stage_keeps_h_and_does_not_call_it_again(path):
    calls = []

    def hanging(h, _):
        calls.append(h)
        raise KeyboardInterrupt

    result = minimize(abs, Cheap(hanging), [(0, 1)], 4, path=path, progress=False)
    (record,) = NestedOptimizer.open(path, outer=Cheap(hanging)).runs
    assert "Interrupted" in result.message and len(calls) == 1
    assert (record.status, record.outputs) == ("pending", {"inner": record.x})


def test_an_earlier_ctrl_c_is_not_taken_for_the_cause_of_a_failure(path):
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        run(path, lambda x: x if x[0] < 0.75 else 1 / 0)
    assert sorted(statuses(path)) == ["done"] * 3 + ["failed"]
