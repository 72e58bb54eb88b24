"""Drives the loop with a plan, and says what came of it."""

from __future__ import annotations

import copy
import os
import shlex
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from botorch_nested.cli.plans.plan import Plan
from botorch_nested.loop.driver import minimize_network
from botorch_nested.loop.optimizer import AllRunsFailedError, NestedOptimizer
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.loop.signals import SignalWatch
from botorch_nested.programs.attached import busy_switches, stamps, variable_values
from botorch_nested.programs.folders import find, unused
from botorch_nested.study.runs import Run
from botorch_nested.study.storage import StudyFile

INTERRUPTED = 130
_SHOWN = 3
_WAITING = "The study stops once its running stages have ended. Ctrl-C ends them now."


def run_study(plan: Plan, revise: bool) -> int:
    """Start or resume the study, and return the exit status."""
    plan.check_against_study()
    options = plan.options | {"path": plan.path, "revise": revise or plan.revise}
    stored = StudyFile(plan.path).read() if plan.path.exists() else None
    if stored is not None:
        _reopen(plan, options)
    reported = set(_failures(stored.runs if stored else ()))

    def report_failures(so_far: OptimizationResult) -> None:
        for failure in _failures(so_far.runs):
            if failure not in reported:
                reported.add(failure)
                tqdm.write(f"A run failed. {failure[1]}\n", file=sys.stderr)

    with _executor(plan, plan.workers.count) as executor:
        result = minimize_network(
            plan.network.programs,
            plan.network.stages,
            plan.bounds,
            plan.budget,
            initial=plan.initial,
            executor=executor,
            workers=plan.workers.count,
            timeout=plan.timeout,
            progress=plan.progress,
            callback=report_failures,
            **options,
        )
    _print_result(plan, result)
    return INTERRUPTED if result.stopped_by == "interrupt" else 0


def check_one_point(plan: Plan) -> int:
    """Run one point in a folder of its own, and show what each stage gave."""
    folder = unused(plan.folder / "check", first=1)
    programs = {stage: copy.copy(p) for stage, p in plan.network.programs.items()}
    for program in programs.values():
        program._folder = folder
    first = plan.initial[0] if isinstance(plan.initial, tuple) else plan.initial
    whole_run = {"path": folder / "check.json", "costs": None, "max_seconds": False}
    options: dict[str, Any] = plan.options | whole_run
    with _executor(plan, 1) as executor:
        try:
            result = minimize_network(
                programs,
                plan.network.stages,
                plan.bounds,
                1,
                initial=None if first is None else first[:1],
                executor=executor,
                workers=1,
                timeout=plan.timeout,
                progress=False,
                **options,
            )
        except AllRunsFailedError:
            stages = plan.network.stages
            result = NestedOptimizer(plan.bounds, stages=stages, **options).result()
    if not result.runs:
        return INTERRUPTED
    (run,) = result.runs
    _print_run(plan, result, run)
    if run.status == "failed":
        sys.stdout.flush()
        print(f"\nThe check failed. {run.reason}", file=sys.stderr)
        return 1
    if result._settings and result._settings.constraints:
        print(f"This point {'meets' if result.feasible else 'breaks'} the limits.")
    print(f"\nEvery stage works. Its files are in {_near(folder / '0000')}.")
    return 0


@contextmanager
def _executor(plan: Plan, count: int | None) -> Iterator[Any]:
    """Start the workers, such that SIGTERM closes them as Ctrl-C does."""
    threads = torch.get_num_threads()
    # The cores are for the solvers, and threads gain little on matrices this small.
    torch.set_num_threads(threads if "OMP_NUM_THREADS" in os.environ else 1)
    try:
        with (
            SignalWatch(winds_up=True),
            plan.workers.started(count, plan.folder / "workers") as executor,
        ):
            try:
                yield executor
            except Exception as error:
                if isinstance(executor, ThreadPoolExecutor) and busy_switches():
                    print(f"{error}\n{_WAITING}", file=sys.stderr)
                raise
    except KeyboardInterrupt:
        for switch in busy_switches():
            switch.throw()
        raise
    except BrokenExecutor as error:
        raise OSError(f"{error}") from None
    finally:
        torch.set_num_threads(threads)


def _reopen(plan: Plan, options: dict[str, Any]) -> None:
    """Open the study before any worker is started, in case that is refused."""
    try:
        NestedOptimizer(plan.bounds, stages=plan.network.stages, **options)
    except ValueError as error:
        if "revise" in str(error) and not options["revise"]:
            error.add_note("With this command, add --revise to go on with the change.")
        raise


def _failures(runs: Any) -> list[tuple[tuple[float, ...], str]]:
    return [(run.x, run.reason) for run in runs if run.status == "failed"]


def _print_result(plan: Plan, result: OptimizationResult) -> None:
    rows = np.flatnonzero((result.X.numpy() == result.x).all(-1)).tolist()
    if done := [row for row in rows if result.runs[row].status == "done"]:
        best = result.runs[done[0]]
        title = "The best run"
        if result.objectives > 1:
            title = f"The front has {len(result.pareto)} run(s). The compromise"
        print(
            title + ("" if result.feasible else ", though none meets the limits") + ":"
        )
        _print_run(plan, result, best, with_sources=False)
        assert result._settings is not None
        marks = stamps(result._settings, best, plan.network.programs)
        if marks and (folder := find(plan.folder, marks, done[0])):
            print(f"Its files are in {_near(folder.path)}.")
    failed = len(_failures(result.runs))
    finished = sum(run.status == "done" for run in result.runs)
    print(f"\n{finished} run(s) done, {failed} failed. {result.message}")
    path = shlex.quote(_near(plan.path))
    print(f"To see what was learned: botorch-nested report {path} -o report.html")


def _print_run(
    plan: Plan, result: OptimizationResult, run: Run, with_sources: bool = True
) -> None:
    """Print a run's variables, and then the outputs of each stage that it finished."""
    for name, value in variable_values(plan.space, range(len(run.x)), run.x).items():
        print(f"  {name} = {_short(value)}")
    for stage, node in plan.graph.nodes.items():
        if stage not in run.outputs:
            continue
        row, layout = np.array(run.outputs[stage]), result._layouts.get(stage)
        values = layout.split(row) if layout else {stage: row[0]}
        sources = {}
        if with_sources and node.kind == "command":
            outputs = plan.network.programs[stage]._recipe.outputs
            sources = {output.name: f"  from {output.source}" for output in outputs}
        print(f"Stage {stage}:")
        for name, value in values.items():
            print(f"{f'  {name} = {_short(value)}':28}{sources.get(name, '')}".rstrip())


def _short(value: Any) -> str:
    if isinstance(value, str):
        return value
    texts = [f"{number:.8g}" for number in np.ravel(value)]
    if np.ndim(value) == 0:
        return texts[0]
    if len(texts) > 2 * _SHOWN:
        texts[_SHOWN:-_SHOWN] = ["..."]
    return f"[{', '.join(texts)}] ({np.size(value)} values)"


def _near(path: Path) -> str:
    """Return a path as short as it can be from the working directory."""
    here = Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)
