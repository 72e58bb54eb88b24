"""Calls a simulator so that its errors and hangs become job outcomes."""

from __future__ import annotations

import inspect
import pickle
import sys
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any, Protocol, runtime_checkable

from botorch_nested.graph import Stage
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.outcomes import Cause, JobOutcome, of_error
from botorch_nested.loop.signals import SignalWatch
from botorch_nested.study.outputs import read_run
from botorch_nested.study.runs import StageJob


@runtime_checkable
class External(Protocol):
    """A simulator that works outside Python, and so needs more than its arguments."""

    def for_job(self, job: StageJob, seconds: float | None) -> Callable[..., Any]:
        """Return what a worker is to call, which keeps to the time limit by itself."""

    def review(self, action: str | None) -> None:
        """Mark the study's runs from before a change, and act as `outdated` says."""

    def stop_jobs(self) -> None:
        """End the jobs that are running, wherever they are."""


def attached(
    simulators: Mapping[str, Any], optimizer: NestedOptimizer
) -> dict[str, Any]:
    """Tell the simulators that ask for it, such as a `Program`, of their study."""
    ready = dict(simulators)
    for stage, simulator in simulators.items():
        if hasattr(type(simulator), "attached_to"):
            ready[stage] = simulator.attached_to(optimizer, stage, simulators)
    return ready


def check_simulator(stage: Stage, simulator: Any) -> None:
    """Refuse a simulator that could only fail, before earlier stages spend hours."""
    arguments = ("h", "x") if stage.parents else ("x",)
    try:
        inspect.signature(simulator, follow_wrapped=False).bind(*arguments)
    except ValueError:  # Some built-in functions do not tell their signature.
        pass
    except TypeError as error:
        raise TypeError(
            f"Stage {stage.name!r} needs a function that takes "
            f"({', '.join(arguments)}), even if x is empty: {error}."
        ) from None


def simulate(
    simulator: Callable[..., Any], arguments: tuple[Any, ...], timeout: float | None
) -> JobOutcome:
    """Run one stage. This is what a worker executes, so queueing is not timed.

    Args:
        simulator: The stage's function.
        arguments: `(x,)` or `(h, x)`.
        timeout: The seconds that it may take.
    """
    began = time.monotonic()
    # A worker may get a signal that the process which drives the study never sees.
    with SignalWatch() as watch:
        try:
            outcome = _call_within(timeout, lambda: _call(simulator, arguments))
        except BaseException as error:
            if error is not watch.stop:
                raise
    if watch.stop is not None:
        is_ctrl_c = isinstance(watch.stop, KeyboardInterrupt)
        cause = Cause.INTERRUPTED if is_ctrl_c else Cause.KILLED
        outcome = JobOutcome(cause, f"A signal handler raised {watch.stop!r}.")
    return outcome._replace(seconds=time.monotonic() - began)


def _call(simulator: Callable[..., Any], arguments: tuple[Any, ...]) -> JobOutcome:
    earlier = sys.exception()
    try:
        result = simulator(*arguments)
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        return of_error(error, earlier)
    if result is None:
        return JobOutcome(Cause.FAILED, "The simulator returned None. Return outputs.")
    try:
        return JobOutcome(Cause.RETURNED, outputs=read_run("Its result", result))
    except Exception as error:
        return JobOutcome(Cause.UNREADABLE, str(error), detail=_sendable(result))


def _call_within(timeout: float | None, call: Callable[[], JobOutcome]) -> JobOutcome:
    if timeout is None or timeout >= threading.TIMEOUT_MAX:
        return call()
    # Python cannot stop a call, but leaving it on a thread of its own frees the worker.
    ended: list[JobOutcome] = []
    thread = threading.Thread(target=lambda: ended.append(call()), daemon=True)
    thread.start()
    thread.join(timeout)
    late = JobOutcome(Cause.FAILED, "TimeoutError: the run passed its time limit.")
    return ended[0] if ended else late


def _sendable(result: Any) -> Any:
    """Return the result if it can leave a worker, and otherwise its text."""
    try:
        pickle.loads(pickle.dumps(result))
    except Exception:
        return repr(result)
    return result


class InlineExecutor(Executor):
    """Runs each job at once, in this thread."""

    def submit(
        self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def resolve_executor(executor: Any, workers: int | None) -> tuple[Executor, int]:
    """Return a `concurrent.futures` executor, and how many jobs it can run.

    Args:
        executor: An executor, a Dask client, or None to run jobs in this thread.
        workers: How many jobs to keep running; by default the executor's size.
    """
    if executor is None:
        if workers not in (None, 1):
            raise ValueError(
                f"workers={workers} needs an executor, such as "
                f"ThreadPoolExecutor({workers})."
            )
        return InlineExecutor(), 1
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures executor or a Dask client."
        )
    # Executors do not publish their size.
    if workers is None and hasattr(executor, "_client"):
        workers = sum(executor._client.nthreads().values())
    workers = workers or getattr(executor, "_max_workers", None)
    if not workers or workers < 1:
        raise ValueError("Cannot tell how many workers there are. Pass workers=.")
    return executor, workers


def check_alive(executor: Executor) -> None:
    """Stop waiting for a Dask client that has closed, as its futures never end."""
    if getattr(getattr(executor, "_client", None), "status", None) == "closed":
        raise BrokenExecutor(
            "The Dask client has closed; its runs are still pending. Call again with a "
            "new client and the same path."
        )
