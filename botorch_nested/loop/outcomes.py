"""Decides a job's outcome: whether its simulator ended it, or something outside.

A false failure is permanent and puts a failure barrier around a good region, while a
needless repeat costs one run. So only its own simulator fails a run, and any other or
unclear cause leaves it pending.
"""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future
from concurrent.futures.thread import BrokenThreadPool
from enum import Enum, auto
from subprocess import CalledProcessError
from typing import Any, NamedTuple

from botorch_nested.loop.signals import STOPS, SignalWatch
from botorch_nested.study.outputs import Table
from botorch_nested.study.runs import Run, usable

# A job whose worker died this often fails, provided that no other can be the cause.
MAX_CRASHES = 3
# What ends this soon after a stop may be a wrapper's reaction to its killed program.
AFTER_STOP_SECONDS = 2.0

_SIGKILL = 9
# A program's exit status after a signal: as Python reports it, and as a shell does.
_KILLED = {code for number in (*STOPS, _SIGKILL) for code in (-number, 128 + number)}
_KILLED.add(0xC000013A)  # Ctrl-C on Windows.


class AllRunsFailedError(RuntimeError):
    """The whole initial design failed, so there is nothing to learn from."""

    @classmethod
    def of(cls, runs: Sequence[Run]) -> AllRunsFailedError:
        """Return the error for these failed runs.

        Args:
            runs: The failed runs. The message quotes the first.
        """
        return cls(
            f"All {len(runs)} runs so far have failed. Fix the simulator or the "
            f"bounds. The first error, at x = {list(runs[0].x)}: {runs[0].reason}"
        )


class Cause(Enum):
    RETURNED = auto()  # The simulator gave outputs, though perhaps NaN.
    FAILED = auto()  # It raised, gave None or ran out of time.
    UNREADABLE = auto()  # It gave something other than numbers.
    KILLED = auto()  # Its own program or worker got a signal.
    LOST = auto()  # A worker died, perhaps of another job.
    DROPPED = auto()  # The executor cancelled it, or could not run it.
    UNSENDABLE = auto()  # It can never reach a worker.
    INTERRUPTED = auto()  # The study is being stopped.


class JobOutcome(NamedTuple):
    """How a job ended.

    Attributes:
        cause: What ended it.
        reason: The same in words, unless it returned.
        outputs: What it gave, if that could be read.
        detail: What it gave otherwise, or the exception of the executor.
        seconds: How long the simulator ran.
        crashes: How many workers died under it.
    """

    cause: Cause
    reason: str = ""
    outputs: Table | None = None
    detail: Any = None
    seconds: float = 0.0
    crashes: int = 1

    @property
    def is_success(self) -> bool:
        return self.outputs is not None and usable(self.outputs.values)


def of_error(error: BaseException, earlier: BaseException | None) -> JobOutcome:
    """Return the outcome of a simulator that raised, in the worker.

    Args:
        error: What it raised.
        earlier: Any exception that was already being handled when it was called.
    """
    reason = _in_words(error)
    for link in _chain(error, earlier):
        if isinstance(link, KeyboardInterrupt):
            return JobOutcome(Cause.INTERRUPTED, reason)
        if isinstance(link, CalledProcessError) and link.returncode in _KILLED:
            return JobOutcome(Cause.KILLED, reason)
    return JobOutcome(Cause.FAILED, reason)


def of_future(future: Future[JobOutcome], any_job_returned: bool) -> JobOutcome:
    """Return the outcome of a finished future.

    Args:
        future: The future.
        any_job_returned: Whether the executor is known to work. An unknown error then
            counts as a dead worker, and otherwise as a dropped job.
    """
    if future.cancelled():
        return JobOutcome(Cause.DROPPED, "The executor cancelled it.")
    error = future.exception()
    if error is None:
        return future.result()
    outcome = JobOutcome(Cause.LOST, _in_words(error), detail=error)
    if isinstance(error, KeyboardInterrupt):
        return outcome._replace(cause=Cause.INTERRUPTED)
    if isinstance(error, pickle.PickleError | AttributeError | TypeError | ImportError):
        return outcome._replace(cause=Cause.UNSENDABLE)
    if type(error).__name__ == "KilledWorker":  # Dask has already tried it again.
        return outcome._replace(crashes=getattr(error, "allowed_failures", 0) + 1)
    if isinstance(error, BrokenThreadPool) or "Cancelled" in type(error).__name__:
        return outcome._replace(cause=Cause.DROPPED)
    if isinstance(error, BrokenExecutor) or any_job_returned:
        return outcome
    return outcome._replace(cause=Cause.DROPPED)


def given_signals(
    outcome: JobOutcome, watch: SignalWatch, began: float, ended: float
) -> JobOutcome:
    """Revise an outcome by the signals that this process got while the job ran.

    Args:
        outcome: The outcome so far.
        watch: Has noted the signals.
        began: When the job began, by `time.monotonic()`.
        ended: When it ended.
    """
    if watch.stop is not None:
        is_just_after = 0 <= ended - watch.stopped_at <= AFTER_STOP_SECONDS
        if outcome.is_success and not is_just_after:
            return outcome
        return outcome._replace(cause=Cause.INTERRUPTED)
    # The user's handler lets the study go on, but the signal may have hit the job.
    went_wrong = outcome.cause in (Cause.RETURNED, Cause.FAILED, Cause.INTERRUPTED)
    if watch.last_signal >= began and went_wrong and not outcome.is_success:
        reason = f"A signal arrived. {outcome.reason}".strip()
        return JobOutcome(Cause.KILLED, reason, seconds=outcome.seconds)
    return outcome


def fails_its_run(outcome: JobOutcome, crashes: int, ran_alone: bool) -> bool:
    """Whether a job that was killed or lost `crashes` times in all is to fail."""
    return crashes >= MAX_CRASHES and (ran_alone or outcome.cause is Cause.KILLED)


def must_run_alone(crashes: int) -> bool:
    """Whether a job's next crash fails it, so that no other job may run beside it."""
    return crashes >= MAX_CRASHES - 1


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
