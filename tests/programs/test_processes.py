"""Real signals end real process trees, and nothing else."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import psutil
import pytest

from botorch_nested import NestedOptimizer, Program, minimize
from botorch_nested.programs import supervisor

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses setsid")

# A child, one that ignores SIGTERM, and a daemon that has left its parent, its session
# and its environment. The trap stands for handing back a licence.
HANG = """
trap 'echo returned > licence; exit 0' TERM
sleep 600 & echo $! > pids
(trap '' TERM; exec sleep 600) & echo $! >> pids
(env -i setsid sleep 600 & echo $! >> pids)
echo $$ >> pids; echo "y = $1"; mv pids started
wait
"""


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    monkeypatch.setattr(supervisor, "GRACE_SECONDS", 0.4)


@pytest.fixture
def bystander():
    with subprocess.Popen(["sleep", "600"]) as process:
        yield
        was_spared = process.poll() is None
        process.kill()
    assert was_spared


def until(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def started(root):
    return [int(pid) for f in root.rglob("started") for pid in f.read_text().split()]


def alive(pids):
    def is_alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(is_alive, pids))


def test_a_timeout_ends_the_whole_tree(tmp_path, bystander):
    program = Program(["sh", "-c", HANG, "sh", "1"], ["y"], timeout=0.7)
    with pytest.raises(RuntimeError, match="(?s)time limit of 0.7 s.*\ny = 1"):
        program(folder=tmp_path)
    assert len(started(tmp_path)) == 4 and not alive(started(tmp_path))
    assert (tmp_path / "licence").exists()


def test_what_a_program_leaves_behind_is_ended_and_named(tmp_path):
    script = "(setsid sleep 600 & echo $! > started)"
    with pytest.raises(RuntimeError, match="left 1 process.*background"):
        Program(["sh", "-c", script], ["y"])(folder=tmp_path)
    assert len(started(tmp_path)) == 1 and not alive(started(tmp_path))


def test_a_script_that_signals_its_own_group_still_succeeds(tmp_path):
    program = Program(["sh", "-c", "trap '' TERM; kill 0; echo y = 2"], ["y"])
    assert program(folder=tmp_path) == {"y": 2}


def study(root, second, budget=2, **options):
    first = Program(["sh", "-c", "echo >> calls; echo h = $0", "{{x0}}"], ["h"])
    second = Program(["sh", "-c", second, "sh", "{{h}}"], ["y"])
    options |= {"path": root / "study.json", "progress": False}
    return minimize(first, second, [(0, 1)], budget, **options)


def drive(root, pool):
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    executor = pool and pool(2)
    result = study(root, HANG, executor=executor)
    is_clean = result.message.startswith("Interrupted") and not alive(started(root))
    if executor:
        executor.shutdown()
    os._exit(0 if is_clean else 1)


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("pool", "send", "number"),
    [
        (None, "killpg", "SIGINT"),
        (None, "kill", "SIGTERM"),
        (ThreadPoolExecutor, "killpg", "SIGINT"),
        (ThreadPoolExecutor, "kill", "SIGTERM"),
        (ThreadPoolExecutor, "killpg", "SIGKILL"),
        (ProcessPoolExecutor, "kill", "SIGTERM"),
    ],
)
def test_a_signal_ends_every_program_and_costs_no_stage(
    tmp_path, bystander, monkeypatch, pool, send, number
):
    monkeypatch.setattr(supervisor, "GRACE_SECONDS", 0.6)
    fork = multiprocessing.get_context("fork")
    driver = fork.Process(target=drive, args=(tmp_path, pool))
    driver.start()
    try:
        until(lambda: len(started(tmp_path)) == (8 if pool else 4))
        getattr(os, send)(driver.pid, getattr(signal, number))
        driver.join(60)
    finally:
        driver.kill()
    assert driver.exitcode == (-9 if number == "SIGKILL" else 0)
    pids = started(tmp_path)
    runs = NestedOptimizer.open(tmp_path / "study.json").runs
    assert {(run.status, *run.outputs) for run in runs} == {("pending", "inner")}

    # At once, while the supervisors of a killed study may still be at work.
    result = study(tmp_path, "test ! -e licence && echo y = $1")
    assert not alive(pids)
    assert result.Y.tolist() == result.X.tolist() and len(result.runs) == 2
    assert [f.read_text() for f in tmp_path.rglob("calls")] == ["\n"] * 2


def test_the_time_limit_of_a_whole_run_ends_its_program(tmp_path):
    script = f"test -e ../once && echo y = 1 && exit; touch ../once; {HANG}"
    late, done = study(tmp_path, script, timeout=1.5).runs
    assert "passed its time limit" in late.reason and done.status == "done"
    assert started(tmp_path) and not alive(started(tmp_path))


def test_a_program_killed_from_outside_is_repeated_but_a_crash_fails(tmp_path):
    script = """
    test -e ../killed || { touch ../killed; kill -9 $$; }
    test -e ../crashed || { touch ../crashed; ulimit -c 0; kill -SEGV $$; }
    echo y = 1
    """
    crashed, done = study(tmp_path, script).runs
    assert "exit code -11, by a signal (Segmentation fault)" in crashed.reason
    assert done.status == "done"
