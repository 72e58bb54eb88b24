"""Runs one program, and sees to it that none of its processes outlives it.

This is a script, started for each program in a session of its own. Being a separate
process, it can still clean up when its parent was killed outright. On Linux it adopts
the program's orphans, so that even a daemon stays among its descendants.

It reads its orders as one line of JSON, and takes the end of its input as the order to
stop. It answers with the program's process id, and then with how the program ended.
"""

from __future__ import annotations

import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

import psutil

# Time for a solver to hand back its licence, between SIGTERM and SIGKILL.
GRACE_SECONDS = 5.0
_POLL_SECONDS, _CENSUS_SECONDS = 0.02, 2.0
_PR_SET_CHILD_SUBREAPER = 36


class Family:
    """A program and all that descends from it."""

    def __init__(self, program: subprocess.Popen[bytes]) -> None:
        self.program = program
        self.members: set[psutil.Process] = set()

    def alive(self) -> set[psutil.Process]:
        """Return the living members. Where orphans are not adopted, memory serves."""
        self.program.poll()
        found = self.members | set(psutil.Process().children(recursive=True))
        self.members = set(filter(self._is_alive, found))
        return self.members

    def end(self, grace: float) -> int:
        """Ask every member to stop, kill those that do not, and count them."""
        deadline, asked = time.monotonic() + grace, set()
        # A process that waits for a dead disk survives even SIGKILL.
        while (members := self.alive()) and time.monotonic() < deadline + GRACE_SECONDS:
            for member in members:
                with suppress(psutil.Error):
                    if time.monotonic() >= deadline:
                        member.kill()
                    elif member not in asked:
                        member.terminate()
                        member.resume()
            asked |= members
            time.sleep(_POLL_SECONDS)
        if (
            sys.platform == "darwin"
        ):  # Orphans that no census saw are still in the group.
            with suppress(OSError):
                os.killpg(self.program.pid, signal.SIGKILL)
        return len(asked)

    def _is_alive(self, member: psutil.Process) -> bool:
        with suppress(psutil.Error):
            if member.is_running() and member.status() != psutil.STATUS_ZOMBIE:
                return True
            # A zombie may still have threads at work.
            if member.is_running() and member.num_threads() > 1:
                return True
            if member.pid != self.program.pid:
                member.wait(0)
        return False


def main() -> None:
    parent, reasons = os.getppid(), []
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: reasons.append("signalled"))
    if not (line := sys.stdin.readline()):
        return
    orders = json.loads(line)
    threading.Thread(target=_await_end_of_input, args=[reasons], daemon=True).start()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(
            _PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0))
        )
    with open(orders["lock"], "ab") as lock:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        try:
            family = Family(_start(orders))
        except (OSError, ValueError) as error:
            _answer(ending="unstartable", error=str(error))
            return
        try:
            _answer(pid=family.program.pid)
            ending = _watch(family, orders["timeout"], parent, reasons)
        finally:
            ended = family.end(orders["grace"])
    _answer(ending=ending, code=family.program.poll(), ended=ended)


def _start(orders: dict[str, Any]) -> subprocess.Popen[bytes]:
    with ExitStack() as files:
        return subprocess.Popen(
            orders["command"],
            cwd=orders["folder"],
            env=os.environ | orders["env"],
            stdin=files.enter_context(open(orders["stdin"] or os.devnull, "rb")),
            stdout=files.enter_context(open(orders["stdout"], "wb")),
            stderr=files.enter_context(open(orders["stderr"], "wb")),
            # A script's `kill 0` must not reach this process.
            process_group=None if sys.platform == "win32" else 0,
        )


def _watch(
    family: Family, timeout: float | None, parent: int, reasons: list[str]
) -> str:
    began = counted = time.monotonic()
    while True:
        has_ended = family.program.poll() is not None
        # After a signal, even a clean exit may follow half a calculation.
        if "signalled" in reasons:
            return "signalled"
        if has_ended:
            return "exited"
        # A fork of the parent may keep the input open after the parent's death.
        if reasons or os.getppid() != parent:
            return "stopped"
        if timeout is not None and time.monotonic() - began > timeout:
            return "late"
        if time.monotonic() - counted > _CENSUS_SECONDS:
            counted = time.monotonic()
            family.alive()
        time.sleep(_POLL_SECONDS)


def _await_end_of_input(reasons: list[str]) -> None:
    os.read(sys.stdin.fileno(), 1)
    reasons.append("stopped")


def _answer(**answer: Any) -> None:
    with suppress(OSError):  # Nobody is left to listen.
        os.write(sys.stdout.fileno(), json.dumps(answer).encode() + b"\n")


if __name__ == "__main__":
    main()
