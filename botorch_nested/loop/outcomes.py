"""Decides what ended a job: its simulator, or something from outside.

A false failure is permanent and fences off good ground, while a needless repeat costs
one run. So a run fails only by its own doing, and any doubt leaves it pending.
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

# A job that has been lost this often fails, provided that it alone can be to blame.
MAX_CRASHES = 3
# What ends this soon after a stop may be a wrapper's answer to its killed program.
AFTERSHOCK_SECONDS = 2.0

_SIGKILL = 9
# A program's exit status after a signal: as Python reports it, and as a shell does.
_KILLED = {code for number in (*STOPS, _SIGKILL) for code in (-number, 128 + number)}
_KILLED.add(0xC000013A)  # Ctrl-C on Windows.


class AllRunsFailedError(RuntimeError):
    """The whole initial design failed, so there is nothing to learn from."""

    @classmethod
    def of(cls, runs: Sequence[Run]) -> AllRunsFailedError:
        """Return the error for these failed runs."""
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
    """Judge an exception that came out of a simulator, in the worker.

    `earlier` is any exception that was already being handled when it was called.
    """
    reason = _in_words(error)
    for link in _chain(error, earlier):
        if isinstance(link, KeyboardInterrupt):
            return JobOutcome(Cause.INTERRUPTED, reason)
        if isinstance(link, CalledProcessError) and link.returncode in _KILLED:
            return JobOutcome(Cause.KILLED, reason)
    return JobOutcome(Cause.FAILED, reason)


def of_future(future: Future[JobOutcome], workers_work: bool) -> JobOutcome:
    """Judge a finished future. `workers_work` if any job has come back from one."""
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
    if isinstance(error, BrokenExecutor) or workers_work:
        return outcome
    return outcome._replace(cause=Cause.DROPPED)


def given_signals(
    outcome: JobOutcome, watch: SignalWatch, began: float, ended: float
) -> JobOutcome:
    """Judge again, knowing the signals that this process got while the job ran."""
    if watch.stop is not None:
        is_aftershock = 0 <= ended - watch.stopped_at <= AFTERSHOCK_SECONDS
        if outcome.is_success and not is_aftershock:
            return outcome
        return outcome._replace(cause=Cause.INTERRUPTED)
    # The user's handler lets the study go on, but the signal may have hit the job.
    went_wrong = outcome.cause in (Cause.RETURNED, Cause.FAILED, Cause.INTERRUPTED)
    if watch.last_signal >= began and went_wrong and not outcome.is_success:
        reason = f"A signal arrived. {outcome.reason}".strip()
        return JobOutcome(Cause.KILLED, reason, seconds=outcome.seconds)
    return outcome


def is_to_blame(outcome: JobOutcome, crashes: int, ran_alone: bool) -> bool:
    """Whether a job that was killed or lost `crashes` times in all is to fail."""
    return crashes >= MAX_CRASHES and (ran_alone or outcome.cause is Cause.KILLED)


def must_run_alone(crashes: int) -> bool:
    """Whether a job's next loss is its last, so that no other may share the blame."""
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
