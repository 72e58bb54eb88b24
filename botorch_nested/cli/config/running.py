"""Runs the study of a config, and prints the result."""

from __future__ import annotations

import copy
import io
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from botorch_nested.cli.config.selections import update_selections
from botorch_nested.cli.config.study import StudyConfig
from botorch_nested.extras import command_line
from botorch_nested.loop.driver import minimize_network
from botorch_nested.loop.jobs.campaign import Campaign
from botorch_nested.loop.jobs.execution import resolve_executor
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.outcomes import AllRunsFailedError
from botorch_nested.loop.result import OptimizationResult, summarise
from botorch_nested.loop.signals import SignalWatch
from botorch_nested.options import STOPPING_RULES
from botorch_nested.programs.attached import busy_stop_flags
from botorch_nested.programs.folders import find_folder, fingerprints, unused_path
from botorch_nested.programs.program import Program
from botorch_nested.study.constraints.combined import COMBINED
from botorch_nested.study.data import StudyData
from botorch_nested.study.runs import CHOSEN, Run, StageJob, outdated_notice
from botorch_nested.study.storage import read_study

INTERRUPTED = 130
_STATUSES: dict[str | None, int] = {"interrupt": INTERRUPTED, "outage": 3}
_SHOWN = 3
_WAITING = "The study stops once its running stages have ended. Ctrl-C ends them now."


def run_study(config: StudyConfig, outdated: str | None) -> int:
    """Start or resume a study, and return the exit status.

    Args:
        config: The study.
        outdated: What to do with the runs from before a change to a program.
    """
    programs = config.network.programs
    if outdated and config.path.exists():
        if outdated == "reread":
            Program._read_again(config.path, programs)
            outdated = None
        misfits = config.graph.misfits_among(list(config.graph.nodes))
        update_selections(config.path, config.settings, misfits)
    config.check_against_study(sets_aside=outdated == "set-aside")
    runs = _open(config).runs if config.path.exists() else ()
    options = {"budget": config.budget, "initial": config.initial, "outdated": outdated}
    options |= {"progress": config.progress, "callback": _failure_reporter(runs)}
    result = _minimize(config, programs, config.workers.count, options)
    _print_result(config, result)
    return _STATUSES.get(result.stopped_by, 0)


def retry_runs(config: StudyConfig, numbers: Sequence[int]) -> int:
    """Repeat some failed runs, or all, from the stages at which they failed."""
    read_study(config.path)
    config.check_against_study()
    with (optimizer := _open(config))._ledger() as ledger:
        # A sentinel value fails a run only when it is seen among the others.
        data = StudyData(ledger.settings, ledger.study)
        failed = np.flatnonzero(data.having("failed") & data.allowed).tolist()
        if others := [number for number in numbers if number not in failed]:
            raise ValueError(f"Run {others[0]} is not among the failed runs, {failed}.")
        rows = sorted(set(numbers)) or failed
        for row in rows:
            ledger.runs[row] = data.runs[row]
            ledger.reopen(row)
    if not rows:
        print("No run has failed.")
        return 0
    return _run_only(config, optimizer, rows)


def run_point(config: StudyConfig, x: np.ndarray) -> int:
    """Run the `d` point x, and add it to the study."""
    config.check_against_study()
    optimizer = _open(config)
    return _run_only(config, optimizer, [_start(optimizer, x)])


def check_one_point(config: StudyConfig, x: np.ndarray | None) -> int:
    """Check the `d` point x, or else the first point at every fidelity level."""
    first = config.initial[0] if isinstance(config.initial, tuple) else config.initial
    space = config.settings.space
    if x is not None or space.fidelity is None:
        return _check(config, x, first if x is None else None)
    point = (
        _open(config, path=None).ask()[0].cpu().numpy() if first is None else first[0]
    )
    # The cheapest goes first, since it shows most mistakes soonest.
    for level in range(len(space.fidelity.costs)):
        if level:
            print()
        if status := _check(config, space.at_level(point, level), None):
            return status
    return 0


def _check(config: StudyConfig, x: np.ndarray | None, first: np.ndarray | None) -> int:
    """Run x or the first point in a folder of its own, and show what was read."""
    folder = unused_path(config.folder / "check")
    programs = {stage: copy.copy(p) for stage, p in config.network.programs.items()}
    for program in programs.values():
        program._folder = folder
    options: dict[str, Any] = {"path": folder / "check.json", "costs": None}
    options["max_seconds"] = False
    if x is not None:
        _start(_open(config, **options), x)
    fidelity = config.settings.space.fidelity
    options["budget"] = fidelity.costs[-1] if fidelity else 1
    options |= {"initial": None if first is None else first[:1]}
    try:
        result = _minimize(config, programs, 1, options | {"progress": False})
    except AllRunsFailedError as error:
        result = error.result  # type: ignore[attr-defined]
    if not result.runs:
        return INTERRUPTED
    (run,) = result.runs
    _print_run(config, result, run, folder / "0000")
    if run.status == "failed":
        sys.stdout.flush()
        print(f"\nThe check failed. {run.reason}", file=sys.stderr)
        return 1
    _print_feasibility(result, 0)
    print(f"\nEvery stage works. Its files are in {_relative(folder / '0000')}.")
    return 0


def _start(optimizer: NestedOptimizer, x: np.ndarray) -> int:
    """Add a pending run at exactly the `d` point x, and return its number."""
    with optimizer._ledger() as ledger:
        if fault := ledger.settings.input_constraints.why_disallowed(x):
            raise ValueError(f"--at: the point {fault}. Correct it.")
        ledger.start(ledger.settings.space.tidied(x), CHOSEN)
        return len(ledger.runs) - 1


def _run_only(config: StudyConfig, optimizer: NestedOptimizer, rows: list[int]) -> int:
    """Finish some pending runs, whatever the budget and the stopping rules say."""
    for rule in STOPPING_RULES:
        setattr(optimizer._settings, rule, None)
    programs, report = config.network.programs, _failure_reporter(optimizer.runs)
    with _workers(config, config.workers.count) as executor:
        pool, workers = resolve_executor(executor, config.workers.count)
        campaign = Campaign(optimizer, programs, pool, config.timeout, report)
        campaign.review(None)
        # With costs, a run pauses after each of its stages.
        for _ in config.network.stages:
            campaign.queue = _next_jobs(optimizer, rows)
            stopped_by = campaign.run(0, workers, tqdm(disable=True)).stopped_by
            if stopped_by != "budget":
                break
    result = summarise(optimizer._goal(), with_pending=True)
    for row in rows:
        print(f"Run {row}, {result.runs[row].status}:")
        _print_run(config, result, result.runs[row], None)
        _print_feasibility(result, row)
    has_failed = any(result.runs[row].status == "failed" for row in rows)
    return _STATUSES.get(stopped_by, int(has_failed))


def _next_jobs(optimizer: NestedOptimizer, rows: list[int]) -> list[StageJob]:
    """Return the next stage of each of some runs, whether pending or paused."""
    with optimizer._ledger() as ledger:
        for row in rows:
            if ledger.runs[row].status == "paused":
                ledger.reopen(row)
    optimizer._close_runs()
    return [job for job in optimizer.pending_jobs() if job.run in rows]


def _minimize(
    config: StudyConfig, programs: dict[str, Any], count: int | None, options: Any
) -> OptimizationResult:
    options = config.options | {"path": config.path, "revise": config.revise} | options
    with _workers(config, count) as executor:
        options |= {"executor": executor, "workers": count, "timeout": config.timeout}
        stages = config.network.stages
        return minimize_network(programs, stages, config.bounds, **options)


@contextmanager
def _workers(config: StudyConfig, count: int | None) -> Iterator[Any]:
    """Yield an executor of `count` workers, which SIGTERM closes as Ctrl-C does."""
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
                yield executor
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


def _open(config: StudyConfig, **changes: Any) -> NestedOptimizer:
    """Open the study before any worker is started, in case that is refused."""
    options: Any = config.options | {"path": config.path, "revise": config.revise}
    options |= changes
    try:
        return NestedOptimizer(config.bounds, stages=config.network.stages, **options)
    except ValueError as error:
        if "revise" in str(error) and not config.revise:
            error.add_note("With `botorch-nested run`, add --revise to go on with it.")
        raise


def _failures(runs: Sequence[Run]) -> list[tuple[tuple[float, ...], str]]:
    return [(run.x, run.reason) for run in runs if run.status == "failed"]


def _failure_reporter(earlier: Sequence[Run]) -> Callable[[OptimizationResult], None]:
    """Return a callback that prints each new failure once."""
    reported = set(_failures(earlier))

    def report(so_far: OptimizationResult) -> None:
        for failure in _failures(so_far.runs):
            if failure not in reported:
                reported.add(failure)
                tqdm.write(f"A run failed. {failure[1]}\n", file=sys.stderr)

    return report


def _print_result(config: StudyConfig, result: OptimizationResult) -> None:
    best = None if result._finding or result.risk else result._best_run
    if result._finding:
        print(f"{result._finding}.")
    elif result.risk:
        print(f"The best design{'' if result.feasible else ', though unreliable'}:")
        for name, value in result.params.items():
            print(f"  {name} = {_formatted(value)}")
        print(result.risk)
    elif best is not None:
        title, row = "The best run", result.runs.index(best)
        if not result._is_scalar:
            title = f"The front has {len(result.pareto)} run(s). The compromise"
        print(f"{title}{'' if result.feasible else ', though none is feasible'}:")
        _print_run(config, result, best, None)
        assert result._settings is not None
        stages = fingerprints(result._settings, best, config.network.programs)
        if stages and (folder := find_folder(config.folder, stages, row)):
            print(f"Its files are in {_relative(folder.path)}.")
    if notice := outdated_notice(result.runs, best):
        print(f"\nWarning: {notice} See --outdated.")
    # An outage has been warned of in full.
    message = result.message.partition(" The last error")[0]
    failed = len(_failures(result.runs))
    finished = sum(run.status == "done" for run in result.runs)
    print(f"\n{finished} run(s) done, {failed} failed. {message}")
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


def _print_feasibility(result: OptimizationResult, row: int) -> None:
    """Say which output constraints a finished run violates."""
    assert result._settings is not None and result._study is not None
    data = StudyData(result._settings, result._study)
    if not (data.done[row] and data.settings.output_bounds):
        return
    sides = zip(data.settings.output_bounds, data.excess[row], strict=True)
    broken = [(side, excess) for side, excess in sides if excess > 0]
    print(f"This point {'violates' if broken else 'meets'} the output constraints.")
    formulas = data.settings.combinations
    layouts = {COMBINED: formulas.layout} if formulas else {}
    for (stage, column, sign, bound), excess in broken[: 3 * _SHOWN]:
        layout = layouts.get(stage) or data.study.layout(stage)
        value = sign * (bound + excess)
        limit = f"at {'most' if sign > 0 else 'least'} {sign * bound:.8g}"
        print(f"  {layout.labels[column]} is {value:.8g}, and must be {limit}.")
    if more := len(broken[3 * _SHOWN :]):
        print(f"  And {more} more.")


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
