"""Notices the signals with which a user or a scheduler stops a study."""

from __future__ import annotations

import math
import os
import signal
import threading
import time
from functools import cache
from types import FrameType
from typing import Any, Self


def _signals(*names: str) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


STOPS = _signals("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
# Schedulers give notice with these, which only counts if the user listens for them.
_NOTICES = _signals("SIGUSR1", "SIGUSR2", "SIGXCPU")

_watches: list[SignalWatch] = []


class SignalWatch:
    """Wraps the installed signal handlers, and records what they raise.

    An exception from a handler can then be told from one of the code it interrupts,
    even if that code catches it. Only the main thread can watch.

    Args:
        winds_up: Whether a signal that would kill the process acts as Ctrl-C instead.

    Attributes:
        last_signal: The `time.monotonic()` of the latest signal.
        stop: The first exception that a handler raised.
        stopped_at: When it did.
        is_muted: Set it to have handlers' exceptions noted but no longer raised.
    """

    def __init__(self, winds_up: bool = False) -> None:
        self.winds_up, self.is_muted = winds_up, False
        self.last_signal, self.stopped_at = -math.inf, math.inf
        self.stop: BaseException | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            _watch_forks()
            _watches.append(self)
            for number in (*STOPS, *_NOTICES):
                handler = signal.getsignal(number)
                would_kill = handler == signal.SIG_DFL and number in STOPS
                if callable(handler) or (would_kill and self.winds_up):
                    self._handlers[number] = handler
                    signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            # A simulator may have installed a handler of its own since.
            if signal.getsignal(number) == self._handle:
                signal.signal(number, handler)
        if self in _watches:
            _watches.remove(self)

    def note(self, stop: BaseException) -> None:
        """Record what stops the study, unless something already has."""
        if self.stop is None:
            self.stop, self.stopped_at = stop, time.monotonic()

    def raise_if_stopped(self) -> None:
        """Raise a handler's exception again, in case the interrupted code caught it."""
        if self.stop is not None and not self.is_muted:
            raise self.stop

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self.last_signal = time.monotonic()
        handler = self._handlers[number]
        try:
            if not callable(handler):
                raise KeyboardInterrupt(signal.Signals(number).name)
            handler(number, frame)
        except BaseException as error:
            self.note(error)
            if not self.is_muted:
                raise


@cache
def _watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_restore_handlers)


def _restore_handlers() -> None:
    """Let a forked worker die of a signal as it would have without us."""
    for watch in _watches[::-1]:
        watch.__exit__()
