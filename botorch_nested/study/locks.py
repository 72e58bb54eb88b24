"""File locks that end with the process that took them.

A forked worker inherits its parent's open lock files, and with older versions of
filelock it would hold them after the parent was killed.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock

_held: dict[int, os.stat_result] = {}


@contextmanager
def locked(path: Path, blocking: bool = True) -> Iterator[None]:
    """Hold a lock. Unless `blocking`, raise `filelock.Timeout` if it is taken."""
    lock = FileLock(path)
    with lock.acquire(blocking=blocking):
        # filelock does not publish the descriptor.
        descriptor = getattr(getattr(lock, "_context", None), "lock_file_fd", None)
        if descriptor is None or not hasattr(os, "register_at_fork"):
            yield
            return
        _watch_forks()
        _held[descriptor] = os.fstat(descriptor)
        try:
            yield
        finally:
            _held.pop(descriptor, None)


@cache
def _watch_forks() -> None:
    os.register_at_fork(after_in_child=_detach_in_child)


def _detach_in_child() -> None:
    """Point a child's copies of the locks at nothing; unlocking would free them."""
    for descriptor, status in _held.items():
        with suppress(OSError):  # Newer versions of filelock have closed it already.
            if os.path.samestat(os.fstat(descriptor), status):
                with open(os.devnull) as nothing:
                    os.dup2(nothing.fileno(), descriptor, inheritable=False)
    _held.clear()
