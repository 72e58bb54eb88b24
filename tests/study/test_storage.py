import errno
import json
import os
import random
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from helpers import PAIRS, advance, inner, outer, simulate

from botorch_nested import NestedOptimizer, StudyFileError, minimize

SAMPLE = Path(__file__).with_name("study_v1.json")
OPTIONS = {"inner_dims": [0, 1], "n_init": 6, "seed": 3}
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")

# Imports once, then forks a fresh process that runs the study for every line it reads.
LAUNCHER = f"""
import os, sys
from helpers import PAIRS, inner, outer
from botorch_nested import minimize

def logged(x):
    with open(sys.argv[1] + ".log", "a") as log:
        print(x.tolist(), file=log)
    return inner(x)

for line in sys.stdin:
    if (child := os.fork()) == 0:
        options = dict({OPTIONS}, path=sys.argv[1], progress=False)
        minimize(logged, outer, PAIRS, int(line), **options)
        os._exit(0)
    print(child, flush=True)
    print(os.waitpid(child, 0)[1], flush=True)
"""


def launcher(path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", LAUNCHER, str(path)]
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        bufsize=1,
        env=environment,
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.json"


def test_reopening_resumes_exactly(path):
    advance(NestedOptimizer(PAIRS, path=path, **OPTIONS), 11)
    resumed = advance(NestedOptimizer.open(path), 5)
    assert resumed.runs == advance(NestedOptimizer(PAIRS, **OPTIONS), 16).runs
    asked = resumed.ask()
    assert torch.equal(NestedOptimizer(PAIRS, [0, 1], path=path).pending, asked)


@posix_only
def test_kills_at_random_moments_lose_nothing(path):
    rng, kept, kills = random.Random(0), [], 0
    with launcher(path) as process:
        while True:
            before = path.read_bytes() if path.exists() else b""
            print(16, file=process.stdin)
            child, deadline = int(process.stdout.readline()), time.monotonic() + 5
            while (
                not path.exists() or path.read_bytes() == before
            ) and time.monotonic() < deadline:
                time.sleep(0.001)
            time.sleep(rng.choice([0.002, 0.01, 0.2]) * rng.random())
            if len(kept) < 14:
                with suppress(ProcessLookupError):  # It may have finished already.
                    os.kill(child, 9)
            status = int(process.stdout.readline())
            done = [
                run for run in NestedOptimizer.open(path).runs if run.status == "done"
            ]
            assert done[: len(kept)] == kept
            kept, kills = done, kills + (status != 0)
            if status == 0:
                break
    assert kills >= 3
    assert (
        tuple(kept) == minimize(inner, outer, PAIRS, 16, progress=False, **OPTIONS).runs
    )


@posix_only
def test_two_processes_share_one_file(path):
    with launcher(path) as first, launcher(path) as second:
        for budget in (2, 24):
            for process in (first, second):
                print(budget, file=process.stdin)
            assert [
                (p.stdout.readline(), p.stdout.readline())[1] for p in (first, second)
            ] == ["0\n"] * 2
    runs = NestedOptimizer.open(path).runs
    assert [run.status for run in runs] == ["done"] * 24
    simulated = Path(f"{path}.log").read_text().splitlines()
    assert sorted(simulated) == sorted(str(list(run.x[:2])) for run in runs)


def test_two_optimizers_see_each_others_runs(path):
    first, second = (NestedOptimizer(PAIRS, path=path, **OPTIONS) for _ in range(2))
    a, b = first.ask(), second.ask()
    second.tell(a, *simulate(a))
    first.tell(b, *simulate(b))
    assert not torch.equal(a, b) and [run.status for run in second.runs] == ["done"] * 2


def test_a_full_disk_keeps_the_earlier_runs_and_the_tell_can_be_repeated(
    path, monkeypatch
):
    study = advance(NestedOptimizer(PAIRS, path=path, **OPTIONS), 3)
    X, before = study.ask(), path.read_bytes()

    def full(descriptor):
        os.ftruncate(descriptor, 10)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="still holds every earlier run"):
            study.tell(X, *simulate(X))
    assert path.read_bytes() == before
    study.tell(X, *simulate(X))
    assert [run.status for run in NestedOptimizer.open(path).runs] == ["done"] * 4


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "not a study"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "newer.*Upgrade"),
        (lambda text: text.replace('"x": [', '"x": [1, ', 1), "run 0 does not fit"),
        (lambda text: text.replace('"done"', '"finished"'), "run 0 does not fit"),
        (lambda text: text.replace('"seed"', '"sead"'), "damaged"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_and_left_alone(path, damage, message):
    advance(NestedOptimizer(PAIRS, path=path, **OPTIONS), 2)
    path.write_text(text := damage(path.read_text()))
    with pytest.raises(StudyFileError, match=message):
        NestedOptimizer(PAIRS, path=path, **OPTIONS)
    assert path.read_text() == text


@pytest.mark.parametrize(
    "change, message",
    [
        ({"bounds": [(0, 1), (0, 2), (0, 1)]}, "other bounds.*'x1'"),
        ({"inner_dims": [0]}, "other stages"),
        ({"maximize": True}, "other objectives or maximize"),
    ],
)
def test_another_problem_is_refused(path, change, message):
    advance(NestedOptimizer(PAIRS, path=path, **OPTIONS), 1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        NestedOptimizer(**{"bounds": PAIRS, "path": path} | OPTIONS | change)
    assert path.read_bytes() == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_first_format_opens_whole(path, encoding):
    path.write_text(SAMPLE.read_text("utf-8"), encoding, newline="\r\n")
    study = NestedOptimizer.open(path)
    assert [run.status for run in study.runs] == ["done"] * 4 + [
        "failed",
        "failed",
        "paused",
        "pending",
    ]
    assert study.runs[4].reason == "the mesh is invalid at 90°"
    assert study.result().params == {"force": 2.0, "plies": 3.0, "rate": 0.1}
    assert study.result().fun == 1.5
    assert len(study.model().outer.train_X) == 5
    assert json.loads(path.read_bytes()) == json.loads(SAMPLE.read_bytes())
    assert study.ask().shape == (1, 3)


def test_the_first_format_becomes_the_second_when_it_changes(path):
    path.write_bytes(SAMPLE.read_bytes())
    study = NestedOptimizer.open(path)
    study.forget(study.pending)
    old, new = (json.loads(file.read_bytes()) for file in (SAMPLE, path))
    assert new == old | {"version": 2, "names": {}, "runs": old["runs"][:-1]}


def test_reading_a_study_writes_nothing_beside_it(path):
    path.write_bytes(SAMPLE.read_bytes())
    assert NestedOptimizer.open(path).result().fun == 1.5
    assert list(path.parent.iterdir()) == [path]


def test_a_save_waits_for_a_reader_on_windows(path, monkeypatch):
    study, replace = NestedOptimizer(PAIRS, path=path), os.replace
    refusals = [PermissionError(errno.EACCES, "Access is denied")] * 2

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    assert torch.equal(study.ask(), NestedOptimizer.open(path).pending)
    assert not refusals
