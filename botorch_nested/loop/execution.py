"""Calls a simulator so that its errors and hangs become results."""

from __future__ import annotations

import inspect
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.study.tables import as_array


class Outcome(NamedTuple):
    """A simulator's outputs, or why there are none."""

    values: np.ndarray | None = None
    reason: str | None = None
    seconds: float = 0.0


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
    simulator: Callable[..., Any],
    arguments: tuple[Any, ...],
    timeout: float | None,
) -> Outcome:
    """Run one stage. This is what a worker executes, so queueing is not timed."""

    def call() -> Outcome:
        try:
            result = simulator(*arguments)
            if result is None:
                return Outcome(
                    reason="The simulator returned None; return its outputs."
                )
            return Outcome(as_array("The simulator's result", result))
        except (Exception, SystemExit) as error:
            return Outcome(reason=f"{type(error).__name__}: {error}")

    if timeout is None:
        return call()
    # Python cannot stop a call, but leaving it on a thread of its own frees the worker.
    outcomes: list[Outcome] = []
    thread = threading.Thread(target=lambda: outcomes.append(call()), daemon=True)
    began = time.monotonic()
    thread.start()
    thread.join(timeout)
    if not outcomes:
        return Outcome(reason="TimeoutError: the run passed its time limit.")
    return outcomes[0]._replace(seconds=time.monotonic() - began)


class InlineExecutor(Executor):
    """Runs each job at once, in this thread."""

    def submit(
        self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def resolve_executor(executor: Any, workers: int | None) -> tuple[Executor, int]:
    """Return a `concurrent.futures` executor, and how many jobs it can run."""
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
        raise ValueError(
            "Cannot tell how many workers the executor has. Pass workers=."
        )
    return executor, workers
