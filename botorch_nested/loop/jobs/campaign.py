"""Keeps the workers busy, and enters each stage's result as soon as it arrives."""

from __future__ import annotations

import math
import pickle
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from botorch_nested.loop import outcomes
from botorch_nested.loop.jobs import outage
from botorch_nested.loop.jobs.execution import External, attached, check_alive, simulate
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.outcomes import AllRunsFailedError, Cause, JobOutcome
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.loop.signals import SignalWatch
from botorch_nested.loop.stopping import Stop
from botorch_nested.strategy.policies.space_filling import SearchExhaustedError
from botorch_nested.study.outputs import UnreadableOutputError
from botorch_nested.study.recording.matching import ForgottenRunError
from botorch_nested.study.runs import CHECK, Run, StageJob
from botorch_nested.study.storage import StudyFileError
from botorch_nested.study.tables import OutputShapeError

Simulator = Callable[..., Any]
Callback = Callable[[OptimizationResult], bool | None]

# `wait` sleeps through cancelled futures, and on Windows through Ctrl-C.
_POLL_SECONDS = 0.25
# A scheduler signals one process after another, and may reach ours last.
_GRACE_SECONDS = 0.25
_INTERRUPTED = Stop("interrupt", "Interrupted; every finished stage was kept.")


@dataclass
class _Attempt:
    """A job that has been handed to the executor. Times are `time.monotonic()`."""

    job: StageJob
    began: float = field(default_factory=time.monotonic)
    ended: float = math.inf
    ran_alone: bool = True

    def note_end(self, _: Future[JobOutcome]) -> None:
        self.ended = time.monotonic()


class Campaign:
    """One call of `minimize`. Jobs in `queue` are run before any new one is asked.

    Args:
        optimizer: The study.
        simulators: A function for each stage that is not known, by name.
        executor: Runs the jobs.
        timeout: The seconds that the stages of one run may take together.
        callback: Gets the result after each run, and returns True to stop.
    """

    def __init__(
        self,
        optimizer: NestedOptimizer,
        simulators: Mapping[str, Simulator],
        executor: Executor,
        timeout: float | None,
        callback: Callback | None,
    ) -> None:
        self.optimizer, self.executor = optimizer, executor
        self.simulators = attached(simulators, optimizer)
        ready = self.simulators.values()
        self.externals = [each for each in ready if issubclass(type(each), External)]
        self.timeout, self.callback = timeout, callback
        self.queue: list[StageJob] = []
        self.running: dict[Future[JobOutcome], _Attempt] = {}
        self.seconds_used: dict[int, float] = defaultdict(float)
        self.drops: Counter[StageJob] = Counter()
        self.failed_design: list[int] = []
        self.watch = SignalWatch(winds_up=True)
        self.any_job_returned = False
        self.stop: Stop | None = None

    def retry_failed_design(self, budget: float) -> None:
        """If every run has failed, repeat one; the others follow if it now works."""
        runs, settings = self.optimizer.runs, self.optimizer._settings
        failed = [
            position
            for position, run in enumerate(runs)
            if run.status == "failed"
            and run.origin != "told"
            and settings.input_constraints.admits(np.array([run.x]))[0]
        ]
        all_failed = all(run.status == "failed" for run in runs)
        is_stuck = all_failed and self.optimizer.spent >= budget
        is_stuck |= len(failed) >= settings.n_init
        if failed and is_stuck and not any(run.status == "done" for run in runs):
            self.failed_design = failed
            self._reopen(failed[:1])

    def review(self, outdated: str | None) -> None:
        """Have the programs mark the runs from before they changed."""
        if self.externals:  # Any of them acts for all.
            self.externals[0].review(outdated)

    def end_outage(self) -> str | None:
        """After a failed check, leave its runs pending and return what happened."""
        if outage.failed_check(self.optimizer._study.runs) is None:
            return None
        with self.optimizer._ledger() as ledger:
            return outage.undo_outage(ledger)

    def run(self, budget: float, workers: int, bar: tqdm) -> OptimizationResult:
        """Run until the budget is spent or something stops the study.

        Args:
            budget: The number of runs, or their total cost.
            workers: How many jobs to keep running.
            bar: The progress bar.
        """
        with self.watch:
            try:
                while (started := self._start_one(budget, workers)) or self.running:
                    if not started:
                        wait(self.running, _POLL_SECONDS, FIRST_COMPLETED)
                    self._enter_finished(bar)
                    self.watch.raise_if_stopped()
                    check_alive(self.executor)
            except KeyboardInterrupt as interrupt:
                self.watch.note(interrupt)
                self._shut_down()
                self.stop = _INTERRUPTED
            except BaseException as error:
                with suppress(Exception):
                    self._shut_down()
                with suppress(Exception):
                    error.result = self.optimizer.result()  # type: ignore[attr-defined]
                raise
        if message := self.end_outage():
            self.stop = Stop("outage", message)
            warnings.warn(message, stacklevel=3)
        result = self.optimizer.result()
        all_failed = {run.status for run in result.runs} == {"failed"}
        if all_failed and self.stop is None:
            failure = AllRunsFailedError.of(result.runs)
            failure.result = result  # type: ignore[attr-defined]
            raise failure
        stop = self.stop or self._final_stop(budget)
        message = stop.message
        failures = outage.streak(self.optimizer._settings, result.runs)
        if len(failures) > 2:
            message += f" The last {len(failures)} runs failed: is the simulator down?"
        return replace(result, stopped_by=stop.reason, message=message)

    def _final_stop(self, budget: float) -> Stop:
        """Return why no job is left. Time only matters while budget is left."""
        stop = self.optimizer._due_stop()
        is_spent = self.optimizer.spent >= budget and not self.queue
        if stop and not (stop.reason == "max_seconds" and is_spent):
            return stop
        message = "The budget is spent."
        if pending := len(self.optimizer.pending):
            message = (
                f"The rest of the budget is taken by {pending} pending runs of another "
                "process. If that has ended, call again to repeat them."
            )
        return Stop("budget", message)

    def _start_one(self, budget: float, workers: int) -> bool:
        """Submit one job if a worker is free and there is one to give."""
        self.watch.raise_if_stopped()
        self._follow_up_failed_design()
        others = list(self.running.values())
        if len(others) >= workers or any(self._must_run_alone(a.job) for a in others):
            return False
        # Nothing else starts until a check has shown that the simulator works.
        is_checking = any(self._run_of(a.job).origin == CHECK for a in others)
        if is_checking or outage.failed_check(self.optimizer._study.runs) is not None:
            return False
        waiting = self.queue
        if not self.queue and self.stop is None:
            try:
                self.queue += filter(None, [self._ask(budget)])
            except SearchExhaustedError as error:
                self.stop = Stop("exhausted", str(error))
        elif self.queue and self.optimizer._due_stop() is not None:
            # Runs that have begun are finished, and the others stay pending.
            waiting = [job for job in self.queue if self._run_of(job).outputs]
        if others:
            waiting = [job for job in waiting if not self._must_run_alone(job)]
        if not waiting:
            return False
        self.queue.remove(job := waiting[0])
        attempt = _Attempt(job, ran_alone=not others)
        future = self._submit(job)
        self.running[future] = attempt
        future.add_done_callback(attempt.note_end)
        for other in others:
            other.ran_alone = False
        return True

    def _ask(self, budget: float) -> StageJob | None:
        optimizer = self.optimizer
        x = outage.point_to_check(optimizer._settings, optimizer.runs, budget)
        if x is None or optimizer._due_stop() is not None:
            return optimizer.ask_stage(budget)
        with optimizer._ledger() as ledger:
            return ledger.start(x, CHECK)

    def _run_of(self, job: StageJob) -> Run:
        """Return a job's run, or a blank one if `forget` has shortened the study."""
        runs = self.optimizer._study.runs
        return runs[job.run] if job.run < len(runs) else Run(())

    def _must_run_alone(self, job: StageJob) -> bool:
        return outcomes.must_run_alone(self._run_of(job).losses)

    def _submit(self, job: StageJob) -> Future[JobOutcome]:
        limit = self.timeout and max(self.timeout - self.seconds_used[job.run], 1e-3)
        simulator = self.simulators[job.stage]
        if issubclass(type(simulator), External):
            simulator, limit = simulator.for_job(job, limit), None
        try:
            return self.executor.submit(simulate, simulator, job.arguments, limit)
        except BrokenExecutor as error:
            error.add_note(
                "A worker died and took the pool with it; its runs are still pending. "
                "Call again with a new executor and the same path, or use Dask, which "
                "replaces its workers."
            )
            raise
        except Exception as error:
            error.add_note(
                "The executor refused a job, whose run is still pending. Call again "
                "with a working executor and the same path."
            )
            raise

    def _enter_finished(self, bar: tqdm) -> None:
        # No future may outlive this call: if its worker died, Dask would run it again.
        for future in [f for f in self.running if f.done()]:
            if self._enter(future):
                self._report(bar)

    def _enter(self, future: Future[JobOutcome]) -> bool:
        """Record a finished job, and return whether its run has no further job."""
        attempt = self.running[future]
        outcome = self._judge(future, attempt)
        try:
            follow_up = self._record(attempt, outcome)
        except ForgottenRunError:
            follow_up = None
        except (OSError, StudyFileError) as error:
            error.add_note(f"Not saved: {attempt.job} gave {outcome.outputs}.")
            raise
        except UnreadableOutputError:
            del self.running[future]
            raise
        del self.running[future]
        self.queue += filter(None, [follow_up])
        return follow_up is None

    def _judge(self, future: Future[JobOutcome], attempt: _Attempt) -> JobOutcome:
        outcome = outcomes.of_future(future, self.any_job_returned)
        self.any_job_returned |= outcome.outputs is not None
        ended = min(attempt.ended, time.monotonic())
        if not outcome.is_success and self.watch.stop is None:
            # Wait for a signal that may have caused it. A quick failure needs less.
            took = outcome.seconds or ended - attempt.began
            time.sleep(max(ended + min(took, _GRACE_SECONDS) - time.monotonic(), 0))
        return outcomes.given_signals(outcome, self.watch, attempt.began, ended)

    def _record(self, attempt: _Attempt, outcome: JobOutcome) -> StageJob | None:
        """Act on an outcome, and return the run's next job, which may be the same."""
        job, reason = attempt.job, outcome.reason
        match outcome.cause:
            case Cause.RETURNED:
                self.seconds_used[job.run] += outcome.seconds
                try:
                    return self._store(job, outcome)
                except OutputShapeError as error:
                    values = outcome.outputs and outcome.outputs.values[0]
                    reason = f"{error} It was {values}."
            case Cause.UNREADABLE if self.optimizer._study.width(job.stage) is None:
                raise self._unreadable(job, outcome)
            case Cause.KILLED | Cause.LOST:
                with self.optimizer._ledger() as ledger:
                    crashes = ledger.count_crashes(job, outcome.crashes)
                if not outcomes.fails_its_run(outcome, crashes, attempt.ran_alone):
                    return job
                reason = f"Its worker or program was killed {crashes} times. {reason}"
            case Cause.DROPPED:
                self.drops[job] += 1
                if self.drops[job] < outcomes.MAX_CRASHES:
                    return job
                raise RuntimeError(
                    f"The executor keeps dropping run {job.run}, which is still "
                    f"pending. Fix it and call again, or `fail` the run. {reason}"
                ) from outcome.detail
            case Cause.UNSENDABLE:
                outcome.detail.add_note(
                    "The simulator could not be sent to a worker. Define it at the top "
                    "level of a module that the workers can import."
                )
                raise outcome.detail
            case Cause.INTERRUPTED:
                if not self.watch.is_muted:
                    raise self.watch.stop or KeyboardInterrupt()
                return job
        self.optimizer.fail_stage(job, reason)
        return None

    def _store(self, job: StageJob, outcome: JobOutcome) -> StageJob | None:
        if not self.watch.is_muted:
            return self.optimizer.tell_stage(job, outcome.outputs)
        # The closing stages can wait for a resume: one of them may be what hung.
        with self.optimizer._ledger() as ledger:
            return ledger.enter_job(job, outcome.outputs, None)

    def _unreadable(self, job: StageJob, outcome: JobOutcome) -> UnreadableOutputError:
        """Return the error, after saving the result, which may have taken hours."""
        error = UnreadableOutputError.of(job.stage, outcome.reason, outcome.detail)
        if (file := self.optimizer._file) is not None:
            rescue = file.path.with_name(f"{file.path.name}.run{job.run}.pickle")
            with suppress(OSError):
                rescue.write_bytes(pickle.dumps(outcome.detail))
                error.add_note(f"It is also saved in {rescue}.")
        return error

    def _reopen(self, positions: list[int]) -> None:
        with self.optimizer._ledger() as ledger:
            self.queue += filter(None, map(ledger.reopen, positions))
        self.optimizer._close_runs()

    def _follow_up_failed_design(self) -> None:
        if not self.failed_design:
            return
        runs = self.optimizer._study.runs
        statuses = {i: runs[i].status for i in self.failed_design if i < len(runs)}
        trial = statuses.get(self.failed_design[0])
        if trial != "pending":
            self.failed_design = []
        if trial in ("done", "paused"):
            self._reopen([i for i, status in statuses.items() if status == "failed"])

    def _report(self, bar: tqdm) -> None:
        if bar.disable and self.callback is None:
            return
        result = self.optimizer.result()
        front = f"{len(result.pareto)} on the front"
        summary = f"best {result.fun:.6g}" if result._is_scalar else front
        summary = "" if result._finding else summary
        bar.set_postfix_str(summary, refresh=False)
        bar.n = round(result.spent, 9)  # Sums of costs would show their rounding.
        bar.update(0)
        if self.callback is not None and self.callback(result):
            self.stop = Stop("callback", "Stopped by the callback.")

    def _shut_down(self) -> None:
        """Keep what has finished, or still will; the rest stays pending."""
        self.watch.is_muted = True
        errors = []
        for future, attempt in list(self.running.items()):
            if future.cancel():
                continue
            if not future.done():
                future.add_done_callback(partial(self._keep_late_result, attempt))
                continue
            try:
                self._enter(future)
            except KeyboardInterrupt:  # In a known stage, once the result was stored.
                continue
            except Exception as error:  # It must not cost the others their results.
                errors.append(error)
        # After an error that no signal caused, their results are still wanted.
        for simulator in self.externals if self.watch.stop else ():
            simulator.stop_jobs()
        if errors:
            raise errors[0]

    def _keep_late_result(self, attempt: _Attempt, future: Future[JobOutcome]) -> None:
        """Store what a worker finishes after the study has stopped."""
        outcome = outcomes.of_future(future, self.any_job_returned)
        began, ended = attempt.began, attempt.ended
        outcome = outcomes.given_signals(outcome, self.watch, began, ended)
        if outcome.cause is Cause.RETURNED and outcome.is_success:
            with suppress(ForgottenRunError):
                self._store(attempt.job, outcome)
