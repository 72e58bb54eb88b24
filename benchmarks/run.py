"""Run methods on problems. Run it again to resume after a kill."""

import argparse
import math
import multiprocessing
from collections.abc import Iterator, Mapping, Sequence
from concurrent import futures
from dataclasses import replace
from pathlib import Path

import torch
from tqdm import tqdm

from benchmarks import records
from benchmarks.ablations import ABLATIONS
from benchmarks.arena import problems as arena_problems
from benchmarks.arena import trials as arena
from benchmarks.arena.botorch_loops import LOOPS
from benchmarks.arena.peers import PEERS
from benchmarks.arena.problems import CHAINS
from benchmarks.interrupts import uninterrupted
from benchmarks.methods import METHODS
from benchmarks.problems import PROBLEMS

GAP_FLOOR = 1e-12
QUICK_STEPS = 2
QUICK_RUNS = 8
PROBLEM_GROUPS = {
    "tuned": list(arena_problems.TUNED),
    "untouched": list(arena_problems.UNTOUCHED),
    "development": list(arena_problems.DEVELOPMENT),
    "held-out": list(arena_problems.HELD_OUT),
    "real": [*arena_problems.SEEN, *arena_problems.UNSEEN],
    "real-tuning": list(arena_problems.REAL_TUNING),
    "real-held-out": list(arena_problems.REAL_HELD_OUT),
    "more-wild": list(arena_problems.MORE_WILD),
    "rugged": list(arena_problems.RUGGED),
}
METHOD_GROUPS = {
    "peers": list(PEERS),
    "ablations": list(ABLATIONS),
    "botorch": list(LOOPS),
}

Job = tuple[str, str, list[int]]


@uninterrupted()
def run_job(job: Job, device: str, quick: bool) -> list[dict]:
    """Run one method on one problem, and return a record for each seed."""
    torch.set_num_threads(1)
    name, method, seeds = job
    if name in CHAINS:
        budget = QUICK_RUNS if quick else None
        trials = [arena.run_trial(name, method, seed, budget) for seed in seeds]
        machine = records.environment(also=arena.packages(name, method))
    else:
        trials = trials_from_shared_start(job, device, quick)
        machine = records.environment(device)
    return [
        {"problem": name, "method": method, "seed": seed, **trial, **machine}
        for seed, trial in zip(seeds, trials, strict=True)
    ]


def trials_from_shared_start(job: Job, device: str, quick: bool) -> list[dict]:
    """Run a problem whose initial design is the same for every method."""
    name, method, seeds = job
    problem = replace(PROBLEMS[name], n_steps=QUICK_STEPS) if quick else PROBLEMS[name]
    function = problem.make()
    trials = METHODS[method](problem, seeds, device)
    for trial in trials:
        trial["seconds"] = round(trial["seconds"], 2)
        best = trial.pop("best")
        trial["final_best"] = float(f"{best[-1]:.5g}")
        try:
            gaps = [max(value - function.optimal_value, GAP_FLOOR) for value in best]
            trial["log_gap"] = [round(math.log10(gap), 2) for gap in gaps]
        except NotImplementedError:  # The optimum is unknown.
            trial["best"] = [float(f"{value:.5g}") for value in best]
    return trials


def applies(method: str, problem: str) -> bool:
    return arena.applies(method, problem) if problem in CHAINS else method in METHODS


def results_file(problem: str, out: Path | None) -> Path:
    return out or (records.ARENA if problem in CHAINS else records.TRIALS)


def remaining_jobs(options: argparse.Namespace) -> Iterator[Job]:
    """Yield what the results files lack, early seeds of every pairing first."""
    files = {results_file(problem, options.out) for problem in options.problems}
    done = {
        (record["problem"], record["method"], record["seed"])
        for path in files
        for record in records.load(path)
    }
    for first in range(0, options.replications, options.stack):
        stack = range(first, min(first + options.stack, options.replications))
        for problem, method in options.pairings:
            if seeds := [s for s in stack if (problem, method, s) not in done]:
                yield problem, method, seeds


def finished(jobs: list[Job], options: argparse.Namespace) -> Iterator[list[dict]]:
    """Yield each job's records as it ends."""
    settings = options.device, options.quick
    if options.scheduler:
        from distributed import Client, as_completed

        with Client(options.scheduler) as client:
            running = [
                client.submit(run_job, job, *settings, priority=-rank)
                for rank, job in enumerate(jobs)
            ]
            yield from (future.result() for future in as_completed(running))
    elif options.workers > 1:
        # A forked process could not use CUDA.
        context = multiprocessing.get_context("spawn")
        pool = futures.ProcessPoolExecutor(options.workers, context)
        try:
            running = [pool.submit(run_job, job, *settings) for job in jobs]
            yield from (future.result() for future in futures.as_completed(running))
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield from (run_job(job, *settings) for job in jobs)


def expanded(names: Sequence[str], groups: Mapping[str, list[str]]) -> list[str]:
    members = (member for name in names for member in groups.get(name, [name]))
    return list(dict.fromkeys(members))


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    problems = [*PROBLEMS, *CHAINS, *PROBLEM_GROUPS]
    methods = [*(METHODS | arena.METHODS), *METHOD_GROUPS]
    add("--problems", nargs="+", choices=problems, default=list(PROBLEMS)[:5])
    add("--methods", nargs="+", choices=methods, default=["default"])
    add("--replications", type=int, default=20, help="runs seeds 0 to this less 1")
    add("--device", choices=["cpu", "cuda"], default="cpu")
    add("--stack", type=int, default=1, help="replications in one tensor batch")
    add("--scheduler", help="a Dask scheduler's address; default: this machine")
    add("--workers", type=int, default=1, help="processes on this machine")
    add("--quick", action="store_true", help="two very short replications")
    add("--out", type=Path, help="default: a file in benchmarks/results")
    options = parser.parse_args(arguments)
    if options.device == "cuda" and not (
        options.scheduler or torch.cuda.is_available()
    ):
        parser.error("this machine has no CUDA device; use --device cpu")
    if options.quick:
        options.replications = 2
        if not options.out:
            parser.error("--quick needs --out, to keep short runs out of the results")
    options.problems = expanded(options.problems, PROBLEM_GROUPS)
    options.methods = expanded(options.methods, METHOD_GROUPS)
    options.pairings = [
        (problem, method)
        for problem in options.problems
        for method in options.methods
        if applies(method, problem)
    ]
    paired = {name for pairing in options.pairings for name in pairing}
    if idle := [n for n in (*options.problems, *options.methods) if n not in paired]:
        parser.error(
            f"nothing to run for {', '.join(idle)}: the arena's problems take 'ours', "
            "its variants and the peers; the others take 'default' and the baselines"
        )
    if options.device == "cuda" and paired & set(CHAINS):
        parser.error("the arena's problems run on the CPU; use --device cpu")
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    jobs = list(remaining_jobs(options))
    if not jobs:
        return
    for results in tqdm(finished(jobs, options), total=len(jobs), unit="job"):
        for record in results:
            records.append(results_file(record["problem"], options.out), record)
            if "error" in record:
                tqdm.write(
                    "{method} on {problem}, seed {seed}: {error}".format(**record)
                )


if __name__ == "__main__":
    main()
