"""Runs one program, and sees to it that none of its processes outlives it.

This is a script, started for each program in a session of its own. Being a separate
process, it can still clean up when its parent was killed outright. On Linux it adopts
the program's orphans, so that even a daemon stays among its descendants.

It reads its request as one line of JSON, and stops when any more input or its end
arrives. It replies with the program's process id, and then with the outcome.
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
_POLL_SECONDS, _SCAN_SECONDS = 0.02, 2.0
_PR_SET_CHILD_SUBREAPER, _CTRL_BREAK_EVENT = 36, 1


class ProcessTree:
    """A program and all its descendant processes."""

    def __init__(self, program: subprocess.Popen[bytes]) -> None:
        self.program = program
        self.members: set[psutil.Process] = set()

    def alive(self) -> set[psutil.Process]:
        """Return the live processes, including orphans that an earlier scan found."""
        self.program.poll()
        found = self.members | set(psutil.Process().children(recursive=True))
        self.members = set(filter(self._is_alive, found))
        return self.members

    def end(self, grace: float) -> int:
        """Terminate every process, kill it after `grace` seconds, and count them."""
        deadline, asked = time.monotonic() + grace, set()
        # On Windows `terminate` kills at once, and Ctrl-Break is the polite request.
        is_windows = sys.platform == "win32"
        if is_windows and self.alive():
            with suppress(OSError):
                os.kill(self.program.pid, _CTRL_BREAK_EVENT)
        # A process that waits for a dead disk survives even SIGKILL.
        while (members := self.alive()) and time.monotonic() < deadline + GRACE_SECONDS:
            for member in members:
                with suppress(psutil.Error):
                    if time.monotonic() >= deadline:
                        member.kill()
                    elif member not in asked and not is_windows:
                        member.terminate()
                        member.resume()
            asked |= members
            time.sleep(_POLL_SECONDS)
        # Orphans that no scan found are still in the process group.
        if sys.platform == "darwin":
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
    """Serve one request."""
    parent, reasons = os.getppid(), []
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: reasons.append("signalled"))
    if not (line := sys.stdin.readline()):
        return
    request = json.loads(line)
    threading.Thread(target=_await_end_of_input, args=[reasons], daemon=True).start()
    if sys.platform == "linux":
        switch_on = map(ctypes.c_ulong, (1, 0, 0, 0))
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *switch_on)
    with open(request["lock"], "ab") as lock:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        try:
            tree = ProcessTree(_start(request))
        except (OSError, ValueError) as error:
            _reply(status="unstartable", error=str(error))
            return
        try:
            _reply(pid=tree.program.pid)
            status = _watch(tree, request["timeout"], parent, reasons)
        finally:
            ended = tree.end(request["grace"])
    _reply(status=status, code=tree.program.poll(), ended=ended)


def _start(request: dict[str, Any]) -> subprocess.Popen[bytes]:
    with ExitStack() as files:
        return subprocess.Popen(
            request["command"],
            cwd=request["folder"],
            env=os.environ | request["env"],
            stdin=files.enter_context(open(request["stdin"] or os.devnull, "rb")),
            stdout=files.enter_context(open(request["stdout"], "ab")),
            stderr=files.enter_context(open(request["stderr"], "ab")),
            # A script's `kill 0` must not reach this process.
            process_group=None if sys.platform == "win32" else 0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )


def _watch(
    tree: ProcessTree, timeout: float | None, parent: int, reasons: list[str]
) -> str:
    began = scanned = time.monotonic()
    while True:
        has_ended = tree.program.poll() is not None
        # After a signal, even a clean exit may follow half a calculation.
        if "signalled" in reasons:
            return "signalled"
        if has_ended:
            return "exited"
        # A fork of the parent may keep the input open after the parent's death.
        if reasons or os.getppid() != parent:
            return "stopped"
        if timeout is not None and time.monotonic() - began > timeout:
            return "timeout"
        if time.monotonic() - scanned > _SCAN_SECONDS:
            scanned = time.monotonic()
            tree.alive()
        time.sleep(_POLL_SECONDS)


def _await_end_of_input(reasons: list[str]) -> None:
    os.read(sys.stdin.fileno(), 1)
    reasons.append("stopped")


def _reply(**reply: Any) -> None:
    with suppress(OSError):  # Nobody is left to listen.
        os.write(sys.stdout.fileno(), json.dumps(reply).encode() + b"\n")


if __name__ == "__main__":
    main()
