"""Starts a program under a supervisor, and stops it from any process or machine."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from botorch_nested.programs import supervisor

SUPERVISOR_LOCK = ".program.lock"
_POLL_SECONDS = 0.1
# Output that is still in a buffer when a program hangs would be missing from its log.
_UNBUFFERED = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}


class Outcome(NamedTuple):
    """How a program ended.

    Attributes:
        status: "exited", "timeout", "stopped" by the study, "signalled" from outside,
            or "unstartable".
        code: Its exit code; minus the signal, if one killed it.
        ended: How many of its processes had to be ended.
        error: Why it could not be started.
    """

    status: str
    code: int | None = None
    ended: int = 0
    error: str = ""


class Logs(NamedTuple):
    """The files that take a program's output."""

    stdout: Path
    stderr: Path


@dataclass(frozen=True)
class StopFlag:
    """Stops the programs of one call of `minimize`.

    It is a file, since the run folders are all that threads, processes and the nodes
    of a cluster share. Each running job keeps another file beside it.
    """

    folder: Path
    name: str = field(default_factory=lambda: uuid.uuid4().hex[:12])

    def is_set(self) -> bool:
        """Whether the jobs are to stop."""
        return (self.folder / f"{self.name}.stop").exists()

    def has_jobs(self) -> bool:
        """Whether any job is running."""
        return any(self.folder.glob(f"{self.name}.*.job"))

    def set(self) -> None:
        """Stop every job, and wait until their programs are gone."""
        with suppress(OSError):
            self.folder.mkdir(exist_ok=True)
            # It stays, for jobs that an executor can no longer cancel.
            (self.folder / f"{self.name}.stop").touch(exist_ok=False)
            deadline = time.monotonic() + 2 * supervisor.GRACE_SECONDS
            while self.has_jobs() and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS / 2)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Mark a job as running."""
        self.folder.mkdir(parents=True, exist_ok=True)
        mark = self.folder / f"{self.name}.{uuid.uuid4().hex[:12]}.job"
        try:
            mark.touch()
            yield
        finally:
            mark.unlink(missing_ok=True)


def run_program(
    command: Sequence[str] | str,
    folder: Path,
    logs: Logs,
    stdin: Path | None,
    env: Mapping[str, str],
    timeout: float | None,
    must_stop: Callable[[], bool],
) -> Outcome:
    """Run a program to its end. However this call ends, its processes are gone.

    Args:
        command: The program and its arguments; on Windows also a whole line.
        folder: Its working directory.
        logs: The files that its output is added to.
        stdin: A file to be its standard input.
        env: Environment variables to add.
        timeout: The seconds after which it is ended.
        must_stop: Polled while it runs. True ends it.
    """
    defaults = {k: value for k, value in _UNBUFFERED.items() if k not in os.environ}
    request = {
        "command": command,
        "folder": folder,
        "lock": folder / SUPERVISOR_LOCK,
        "stdin": stdin,
        **logs._asdict(),
        "env": {**defaults, "PWD": folder, **env},
        "timeout": timeout,
        "grace": supervisor.GRACE_SECONDS,
    }
    process = subprocess.Popen(
        [sys.executable, "-P", supervisor.__file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        # Ctrl-C is for the study, which then stops its programs in good order.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    try:
        _send(process, json.dumps(request, default=os.fspath))
        while process.returncode is None and not must_stop():
            with suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_SECONDS)
    finally:
        replies = _stop_supervisor(process)
    pid = replies.pop("pid", None)
    if "status" in replies:
        return Outcome(**replies)
    if pid is not None and hasattr(os, "killpg"):  # The supervisor itself was killed.
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    if process.returncode < 0:
        return Outcome("signalled")
    error = f"its supervisor gave code {process.returncode}"
    return Outcome("unstartable", error=error)


def _send(process: subprocess.Popen[bytes], line: str) -> None:
    assert process.stdin is not None
    with suppress(OSError):
        process.stdin.write(line.encode() + b"\n")
        process.stdin.flush()


def _stop_supervisor(process: subprocess.Popen[bytes]) -> dict[str, Any]:
    """Tell a supervisor to stop if it has not, and return all its replies."""
    # Closing the pipe would not do, if a fork of this process holds it too.
    with suppress(OSError):
        process.stdin and os.write(process.stdin.fileno(), b"\n")
    printed, _ = process.communicate()
    lines = map(json.loads, printed.splitlines())
    return {key: value for reply in lines for key, value in reply.items()}
