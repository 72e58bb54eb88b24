"""Runs a whole study: `minimize` and `minimize_network`."""

from __future__ import annotations

import os
import pickle
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from filelock import Timeout
from tqdm import tqdm

from botorch_nested.graph import Stage, two_stages
from botorch_nested.known import Cheap, Misfit
from botorch_nested.loop.execution import (
    Outcome,
    check_simulator,
    resolve_executor,
    simulate,
)
from botorch_nested.loop.optimizer import AllRunsFailedError, NestedOptimizer
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.strategy.schedule import SearchExhaustedError
from botorch_nested.study.runs import StageJob
from botorch_nested.study.space import Space
from botorch_nested.study.storage import StudyFile
from botorch_nested.study.tables import OutputShapeError, as_points, as_rows

Simulator = Callable[..., Any]
Callback = Callable[[OptimizationResult], bool | None]


def minimize(
    inner: Simulator,
    outer: Simulator,
    bounds: Any,
    budget: float = 60,
    inner_dims: Sequence[int | str] | None = None,
    outer_dims: Sequence[int | str] | None = None,
    **options: Any,
) -> OptimizationResult:
    """Minimise outer(inner(x), x') in `budget` runs.

    Args:
        inner: Maps the 1-d NumPy array x to the p intermediate outputs h.
        outer: Maps the arrays h and x' to the objective, or to several outputs with
            the objective first. If it costs next to nothing, wrap it in `Cheap`, or
            give a `Misfit`: a run is then one call of `inner`.
        bounds: As in `NestedOptimizer`.
        budget: The number of runs, the initial design and failures included.
        inner_dims: The variables in x, by number or name; by default all.
        outer_dims: The variables in x'; by default the remaining ones.
        **options: Those of `minimize_network` and of `NestedOptimizer`.

    Example:
        >>> result = minimize(np.sin, lambda h, _: (h[0] - 0.5) ** 2, [(0, 1)], 15)
        >>> result.x, result.fun
    """
    space = Space(bounds)
    stages = two_stages(space.dim, space.columns(inner_dims), space.columns(outer_dims))
    simulators = {"inner": inner, "outer": outer}
    return minimize_network(simulators, stages, bounds, budget, **options)


def minimize_network(
    simulators: Mapping[str, Simulator],
    stages: Sequence[Stage],
    bounds: Any,
    budget: float = 60,
    *,
    initial: Any = None,
    executor: Any = None,
    workers: int | None = None,
    timeout: float | None = None,
    callback: Callback | None = None,
    progress: bool = True,
    **options: Any,
) -> OptimizationResult:
    """Minimise the last stage of a network.

    A run that raises, returns NaN or inf, or passes its time limit is recorded as
    failed. Ctrl-C returns the result so far. Any other exception that ends the study
    carries that result as its `result` attribute.

    Args:
        simulators: A function for each stage that is not known, by name. One without
            parents is called as `f(x)`, any other as `f(h, x)`, on 1-d NumPy arrays.
        stages: The stages, with the objective last.
        bounds: As in `NestedOptimizer`.
        budget: The number of runs in the study; with `costs`, their total cost. If it
            cannot pay for more than the default design, the design takes half of it.
        initial: Earlier runs to start from, as `(X, H, Y)` or a result. They count.
        executor: A `concurrent.futures` executor or a Dask client to run stages on.
        workers: How many stages to keep running; by default the executor's size.
        timeout: The seconds that the stages of one run may take together.
        callback: Called with the result so far after each run. Return True to start
            no more runs.
        progress: Whether to show a progress bar.
        **options: Those of `NestedOptimizer`, such as `path`, `seed` and `n_init`.
    """
    stages = [_with_function(stage, simulators.get(stage.name)) for stage in stages]
    for stage in stages:
        if stage.function is None:
            check_simulator(stage, simulators.get(stage.name))
        elif isinstance(stage.function, Cheap):
            check_simulator(stage, stage.function.function)
    if timeout is not None and not timeout > 0:
        raise ValueError(f"timeout is {timeout}. Give a positive number of seconds.")
    costs, path = options.get("costs"), options.get("path")
    if not budget > 0:
        raise ValueError(f"budget is {budget}. Give a positive number.")
    is_new = path is None or not os.path.exists(os.path.expanduser(path))
    has_large_design = options.get("acquisition") not in (None, "auto")
    if is_new and has_large_design and options.get("n_init") is None:
        runs = budget / sum(costs.values()) if isinstance(costs, Mapping) else budget
        if runs <= 10 * Space(bounds).dim:
            options["n_init"] = max(int(runs // 2), 2)
    pool, workers = resolve_executor(executor, workers)
    optimizer = NestedOptimizer(bounds, stages=stages, **options)
    if initial is not None:
        _warm_start(optimizer, initial, Space(bounds))
    with ExitStack() as held:
        campaign = _Campaign(optimizer, simulators, pool, timeout, callback)
        optimizer._close_runs()
        with suppress(Timeout):
            # Pending runs are orphans, unless another live process is driving the
            # study.
            if path is not None:
                held.enter_context(
                    StudyFile(path).lock("driver").acquire(blocking=False)
                )
            campaign.queue = optimizer.pending_jobs()
        bar = held.enter_context(
            tqdm(total=budget, initial=optimizer.spent, disable=not progress)
        )
        return campaign.run(budget, workers, bar)


class _Campaign:
    """Keeps the workers busy, and enters each stage's result as soon as it arrives."""

    def __init__(
        self,
        optimizer: NestedOptimizer,
        simulators: Mapping[str, Simulator],
        executor: Any,
        timeout: float | None,
        callback: Callback | None,
    ) -> None:
        self.optimizer, self.simulators, self.executor = optimizer, simulators, executor
        self.timeout, self.callback = timeout, callback
        self.queue: list[StageJob] = []
        self.running: dict[Future[Outcome], StageJob] = {}
        self.seconds_used: dict[int, float] = defaultdict(float)
        self.stop_message = ""

    def run(self, budget: float, workers: int, bar: tqdm) -> OptimizationResult:
        try:
            while (started := self._start_one(budget, workers)) or self.running:
                if not started:
                    wait(self.running, return_when=FIRST_COMPLETED)
                for future in [f for f in self.running if f.done()]:
                    if self._enter(future):
                        self._report(bar)
        except KeyboardInterrupt:
            self._wind_up()
            self.stop_message = "Interrupted; every finished stage was kept."
        except Exception as error:
            with suppress(Exception):
                self._wind_up()
            with suppress(Exception):
                error.result = self.optimizer.result()  # type: ignore[attr-defined]
            raise
        result = self.optimizer.result()
        if (
            result.runs
            and all(run.status == "failed" for run in result.runs)
            and not self.stop_message
        ):
            raise AllRunsFailedError.of(result.runs)
        return replace(result, message=self.stop_message or "The budget is spent.")

    def _start_one(self, budget: float, workers: int) -> bool:
        """Submit one job if a worker is free and there is one to give."""
        if len(self.running) >= workers:
            return False
        if not self.queue and not self.stop_message:
            try:
                self.queue += filter(None, [self.optimizer.ask_stage(budget)])
            except SearchExhaustedError as error:
                self.stop_message = str(error)
        if not self.queue:
            return False
        job = self.queue.pop(0)
        limit = self.timeout and max(self.timeout - self.seconds_used[job.run], 1e-3)
        try:
            future = self.executor.submit(
                simulate, self.simulators[job.stage], job.arguments, limit
            )
        except BrokenExecutor as error:
            error.add_note(
                "A worker died and took the pool with it. Call again with a new "
                "executor and the same path, or use Dask, which replaces its workers."
            )
            raise
        self.running[future] = job
        return True

    def _enter(self, future: Future[Outcome]) -> bool:
        """Record a finished job, and return whether its run has come to rest."""
        job, follow_up = self.running[future], None
        try:
            outcome = future.result()
        except (pickle.PickleError, AttributeError, TypeError) as error:
            error.add_note(
                "The simulator could not be sent to a worker. Define it at the top "
                "level of a module."
            )
            raise
        except Exception as error:
            outcome = Outcome(
                reason=f"The worker was lost. {type(error).__name__}: {error}"
            )
        reason = outcome.reason
        self.seconds_used[job.run] += outcome.seconds
        try:
            if reason is None:
                try:
                    follow_up = self.optimizer.tell_stage(job, outcome.values)
                except OutputShapeError as error:
                    reason = f"{error} It was {outcome.values}."
            if reason is not None:
                self.optimizer.fail_stage(job, reason)
        except Exception as error:
            error.add_note(f"Not saved: {job} gave {outcome}.")
            raise
        del self.running[future]
        self.queue += filter(None, [follow_up])
        return follow_up is None

    def _report(self, bar: tqdm) -> None:
        if bar.disable and self.callback is None:
            return
        result = self.optimizer.result()
        bar.set_postfix_str(f"best {result.fun:.6g}", refresh=False)
        bar.update(result.spent - bar.n)
        if self.callback is not None and self.callback(result):
            self.stop_message = "Stopped by the callback."

    def _wind_up(self) -> None:
        """Keep what has finished; the rest stays pending for a resume."""
        for future in list(self.running):
            if not future.cancel() and future.done() and future.exception() is None:
                self._enter(future)


def _with_function(stage: Stage, simulator: Any) -> Stage:
    """Make a stage known if its simulator is `Cheap` or a `Misfit`."""
    if stage.function is None and isinstance(simulator, Cheap | Misfit):
        return replace(stage, function=simulator)
    return stage


def _warm_start(optimizer: NestedOptimizer, initial: Any, space: Space) -> None:
    """Tell the earlier runs, but not those that a resumed study already holds."""
    if isinstance(initial, OptimizationResult):
        ended = [run.status != "paused" for run in initial.runs]
        *names, last = initial.outputs
        H = {name: initial.outputs[name][ended] for name in names}
        initial = initial.X[ended], H, initial.outputs[last][ended]
    X, H, Y = initial
    points = as_points("initial X", X, space)
    # Free inputs have been moved since.
    fixed = ~optimizer._settings.free_columns
    held = {tuple(np.array(run.x)[fixed]) for run in optimizer.runs}
    fresh = np.array([tuple(x) not in held for x in points[:, fixed]], bool)

    def rows(name: str, table: Any) -> Any:
        if isinstance(table, Mapping):
            return {stage: rows(name, values) for stage, values in table.items()}
        return None if table is None else as_rows(name, table, len(points), None)[fresh]

    if fresh.any():
        optimizer.tell(points[fresh], rows("initial H", H), rows("initial Y", Y))
