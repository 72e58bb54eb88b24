"""Decides what ended a job: its simulator, or something from outside.

A false failure is permanent and fences off good ground, while a needless repeat costs
one run. So a run fails only by its own doing, and any doubt leaves it pending.
"""

from __future__ import annotations

import pickle
from concurrent.futures import BrokenExecutor, Future
from concurrent.futures.thread import BrokenThreadPool
from enum import Enum, auto
from subprocess import CalledProcessError
from typing import Any, NamedTuple

from botorch_nested.loop.signals import STOPS, SignalWatch
from botorch_nested.study.outputs import Table
from botorch_nested.study.runs import usable

# A job that has been lost this often fails, provided that it alone can be to blame.
MAX_LOSSES = 3
# What ends this soon after a stop may be a wrapper's answer to its killed program.
AFTERSHOCK_SECONDS = 2.0

_SIGKILL = 9
# A program's exit status after a signal: as Python reports it, and as a shell does.
_KILLED = {code for number in (*STOPS, _SIGKILL) for code in (-number, 128 + number)}
_KILLED.add(0xC000013A)  # Ctrl-C on Windows.


class Cause(Enum):
    RETURNED = auto()  # The simulator gave outputs, though perhaps NaN.
    FAILED = auto()  # It raised, gave None or ran out of time.
    UNREADABLE = auto()  # It gave something other than numbers.
    KILLED = auto()  # Its own program or worker got a signal.
    LOST = auto()  # A worker died, perhaps of another job.
    DROPPED = auto()  # The executor cancelled it, or could not run it.
    UNSENDABLE = auto()  # It can never reach a worker.
    INTERRUPTED = auto()  # The study is being stopped.


class Ending(NamedTuple):
    """How a job ended.

    Attributes:
        cause: What ended it.
        reason: The same in words, unless it returned.
        outputs: What it gave, if that could be read.
        detail: What it gave otherwise, or the exception of the executor.
        seconds: How long the simulator ran.
        losses: How many workers died under it.
    """

    cause: Cause
    reason: str = ""
    outputs: Table | None = None
    detail: Any = None
    seconds: float = 0.0
    losses: int = 1

    @property
    def is_success(self) -> bool:
        return self.outputs is not None and usable(self.outputs.values)


def of_error(error: BaseException, earlier: BaseException | None) -> Ending:
    """Judge an exception that came out of a simulator, in the worker.

    `earlier` is any exception that was already being handled when it was called.
    """
    reason = _in_words(error)
    for link in _chain(error, earlier):
        if isinstance(link, KeyboardInterrupt):
            return Ending(Cause.INTERRUPTED, reason)
        if isinstance(link, CalledProcessError) and link.returncode in _KILLED:
            return Ending(Cause.KILLED, reason)
    return Ending(Cause.FAILED, reason)


def of_future(future: Future[Ending], workers_work: bool) -> Ending:
    """Judge a finished future. `workers_work` if any job has come back from one."""
    if future.cancelled():
        return Ending(Cause.DROPPED, "The executor cancelled it.")
    error = future.exception()
    if error is None:
        return future.result()
    ending = Ending(Cause.LOST, _in_words(error), detail=error)
    if isinstance(error, KeyboardInterrupt):
        return ending._replace(cause=Cause.INTERRUPTED)
    if isinstance(error, pickle.PickleError | AttributeError | TypeError | ImportError):
        return ending._replace(cause=Cause.UNSENDABLE)
    if type(error).__name__ == "KilledWorker":  # Dask has already tried it again.
        return ending._replace(losses=getattr(error, "allowed_failures", 0) + 1)
    if isinstance(error, BrokenThreadPool) or "Cancelled" in type(error).__name__:
        return ending._replace(cause=Cause.DROPPED)
    if isinstance(error, BrokenExecutor) or workers_work:
        return ending
    return ending._replace(cause=Cause.DROPPED)


def given_signals(
    ending: Ending, watch: SignalWatch, began: float, ended: float
) -> Ending:
    """Judge again, knowing the signals that this process got while the job ran."""
    if watch.stop is not None:
        is_aftershock = 0 <= ended - watch.stopped_at <= AFTERSHOCK_SECONDS
        if ending.is_success and not is_aftershock:
            return ending
        return ending._replace(cause=Cause.INTERRUPTED)
    # The user's handler lets the study go on, but the signal may have hit the job.
    went_wrong = ending.cause in (Cause.RETURNED, Cause.FAILED, Cause.INTERRUPTED)
    if watch.last_signal >= began and went_wrong and not ending.is_success:
        reason = f"A signal arrived. {ending.reason}".strip()
        return Ending(Cause.KILLED, reason, seconds=ending.seconds)
    return ending


def is_to_blame(ending: Ending, losses: int, ran_alone: bool) -> bool:
    """Whether a job that was killed or lost `losses` times in all is to fail."""
    return losses >= MAX_LOSSES and (ran_alone or ending.cause is Cause.KILLED)


def must_run_alone(losses: int) -> bool:
    """Whether a job's next loss is its last, so that no other may share the blame."""
    return losses >= MAX_LOSSES - 1


def _in_words(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _chain(
    error: BaseException | None, earlier: BaseException | None
) -> list[BaseException]:
    """Return an exception and those that led to it, back to `earlier`."""
    links: list[BaseException] = []
    while error is not None and error is not earlier and error not in links:
        links.append(error)
        error = error.__cause__ or error.__context__
    return links
