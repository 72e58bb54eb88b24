"""Runs the study of a config, and prints the result."""

from __future__ import annotations

import copy
import io
import json
import os
import sys
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from botorch_nested.cli.config.study import StudyConfig
from botorch_nested.extras import command_line
from botorch_nested.loop.driver import minimize_network
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.outcomes import AllRunsFailedError
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.loop.signals import SignalWatch
from botorch_nested.programs.attached import busy_stop_flags, fingerprints
from botorch_nested.programs.folders import find_folder, unused_path
from botorch_nested.study.runs import Run
from botorch_nested.study.storage import StudyFile

INTERRUPTED = 130
_SHOWN = 3
_WAITING = "The study stops once its running stages have ended. Ctrl-C ends them now."


def run_study(config: StudyConfig, revise: bool) -> int:
    """Start or resume a study, and return the exit status.

    Args:
        config: The study.
        revise: Whether its bounds or input constraints may have changed.
    """
    config.check_against_study()
    options = config.options | {"path": config.path, "revise": revise or config.revise}
    stored = StudyFile(config.path).read() if config.path.exists() else None
    if stored is not None:
        _reopen(config, options)
    reported = set(_failures(stored.runs if stored else ()))

    def report_failures(so_far: OptimizationResult) -> None:
        for failure in _failures(so_far.runs):
            if failure not in reported:
                reported.add(failure)
                tqdm.write(f"A run failed. {failure[1]}\n", file=sys.stderr)

    options |= {"budget": config.budget, "initial": config.initial}
    options |= {"progress": config.progress, "callback": report_failures}
    result = _minimize(config, config.network.programs, config.workers.count, options)
    _print_result(config, result)
    return INTERRUPTED if result.stopped_by == "interrupt" else 0


def check_one_point(config: StudyConfig) -> int:
    """Run one point in a folder of its own, and show what each stage gave."""
    folder = unused_path(config.folder / "check")
    programs = {stage: copy.copy(p) for stage, p in config.network.programs.items()}
    for program in programs.values():
        program._folder = folder
    first = config.initial[0] if isinstance(config.initial, tuple) else config.initial
    whole_run = {"path": folder / "check.json", "costs": None, "max_seconds": False}
    options: dict[str, Any] = config.options | whole_run
    one_point = {"budget": 1, "initial": None if first is None else first[:1]}
    try:
        result = _minimize(
            config, programs, 1, options | one_point | {"progress": False}
        )
    except AllRunsFailedError:
        stages = config.network.stages
        result = NestedOptimizer(config.bounds, stages=stages, **options).result()
    if not result.runs:
        return INTERRUPTED
    (run,) = result.runs
    _print_run(config, result, run, folder / "0000")
    if run.status == "failed":
        sys.stdout.flush()
        print(f"\nThe check failed. {run.reason}", file=sys.stderr)
        return 1
    if result._settings and result._settings.output_constraints:
        verb = "meets" if result.feasible else "violates"
        print(f"This point {verb} the output constraints.")
    print(f"\nEvery stage works. Its files are in {_relative(folder / '0000')}.")
    return 0


def _minimize(
    config: StudyConfig, programs: dict[str, Any], count: int | None, options: Any
) -> OptimizationResult:
    """Run the loop on `count` workers, which SIGTERM closes as Ctrl-C does."""
    # Redirected on Windows, the output has a code page that may lack a name's letters.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    threads = torch.get_num_threads()
    # The cores are for the solvers, and threads gain little on matrices this small.
    torch.set_num_threads(threads if "OMP_NUM_THREADS" in os.environ else 1)
    try:
        with (
            SignalWatch(winds_up=True),
            config.workers.started(count, config.folder / "workers") as executor,
        ):
            try:
                return minimize_network(
                    programs,
                    config.network.stages,
                    config.bounds,
                    executor=executor,
                    workers=count,
                    timeout=config.timeout,
                    **options,
                )
            except Exception as error:
                if isinstance(executor, ThreadPoolExecutor) and busy_stop_flags():
                    print(f"{error}\n{_WAITING}", file=sys.stderr)
                raise
    except KeyboardInterrupt:
        for stop_flag in busy_stop_flags():
            stop_flag.set()
        raise
    except BrokenExecutor as error:
        raise OSError(f"{error}") from None
    finally:
        torch.set_num_threads(threads)


def _reopen(config: StudyConfig, options: dict[str, Any]) -> None:
    """Open the study before any worker is started, in case that is refused."""
    try:
        NestedOptimizer(config.bounds, stages=config.network.stages, **options)
    except ValueError as error:
        if "revise" in str(error) and not options["revise"]:
            error.add_note("With this command, add --revise to go on with the change.")
        raise


def _failures(runs: Any) -> list[tuple[tuple[float, ...], str]]:
    return [(run.x, run.reason) for run in runs if run.status == "failed"]


def _print_result(config: StudyConfig, result: OptimizationResult) -> None:
    rows = np.flatnonzero((result.X.numpy() == result.x).all(-1)).tolist()
    if done := [row for row in rows if result.runs[row].status == "done"]:
        best = result.runs[done[0]]
        title = "The best run"
        if not result._is_scalar:
            title = f"The front has {len(result.pareto)} run(s). The compromise"
        print(f"{title}{'' if result.feasible else ', though none is feasible'}:")
        _print_run(config, result, best, None)
        assert result._settings is not None
        stages = fingerprints(result._settings, best, config.network.programs)
        if stages and (folder := find_folder(config.folder, stages, done[0])):
            print(f"Its files are in {_relative(folder.path)}.")
    failed = len(_failures(result.runs))
    finished = sum(run.status == "done" for run in result.runs)
    print(f"\n{finished} run(s) done, {failed} failed. {result.message}")
    path = command_line([_relative(config.path)])
    print(f"To see what was learned: botorch-nested report {path} -o report.html")


def _print_run(
    config: StudyConfig, result: OptimizationResult, run: Run, folder: Path | None
) -> None:
    """Print a run's variables, and then the outputs of each stage that it finished."""
    for name, value in config.space.named(run.x).items():
        print(f"  {name} = {_formatted(value)}")
    for stage, node in config.graph.nodes.items():
        if stage not in run.outputs:
            continue
        row, layout = np.array(run.outputs[stage]), result._layouts.get(stage)
        values = layout.split(row) if layout else {stage: row[0]}
        sources = {}
        if folder and node.kind == "command":
            read = json.loads((folder / f"{stage}.sources.json").read_bytes())
            sources = {name: f"  from {source}" for name, source in read.items()}
        print(f"Stage {stage}:")
        for name, value in values.items():
            line = f"  {name} = {_formatted(value)}"
            print(f"{line:28}{sources.get(name, '')}".rstrip())


def _formatted(value: Any) -> str:
    if isinstance(value, str):
        return value
    texts = [f"{number:.8g}" for number in np.ravel(value)]
    if np.ndim(value) == 0:
        return texts[0]
    if len(texts) > 2 * _SHOWN:
        texts[_SHOWN:-_SHOWN] = ["..."]
    return f"[{', '.join(texts)}] ({np.size(value)} values)"


def _relative(path: Path) -> str:
    """Return a path relative to the working directory, if it is inside."""
    here = Path.cwd()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)
