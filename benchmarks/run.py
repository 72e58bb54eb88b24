"""Run methods on problems, on Dask. Run it again to resume after a kill."""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from distributed import Client, as_completed
from tqdm import tqdm

from benchmarks import records
from benchmarks.methods import METHODS
from benchmarks.problems import PROBLEMS

GAP_FLOOR = 1e-12
QUICK_STEPS = 2

Job = tuple[str, str, list[int]]


def run_job(job: Job, device: str, quick: bool) -> list[dict]:
    """Run one method on one problem, and return a record for each seed."""
    torch.set_num_threads(1)
    name, method, seeds = job
    problem = replace(PROBLEMS[name], n_steps=QUICK_STEPS) if quick else PROBLEMS[name]
    function = problem.make()
    trials = METHODS[method](problem, seeds, device)
    for trial in trials:
        trial["seconds"] = round(trial["seconds"], 2)
        best = trial.pop("best")
        try:
            gaps = [max(value - function.optimal_value, GAP_FLOOR) for value in best]
            trial["log_gap"] = [round(math.log10(gap), 2) for gap in gaps]
        except NotImplementedError:  # The optimum is unknown.
            trial["best"] = [float(f"{value:.5g}") for value in best]
    label, machine = {"problem": name, "method": method}, records.environment(device)
    return [
        {**label, "seed": seed, **trial, **machine}
        for seed, trial in zip(seeds, trials, strict=True)
    ]


def remaining_jobs(options: argparse.Namespace) -> Iterator[Job]:
    """Yield what the results file lacks, early seeds of every pairing first."""
    done = {(r["problem"], r["method"], r["seed"]) for r in records.load(options.out)}
    for first in range(0, options.replications, options.stack):
        stack = range(first, min(first + options.stack, options.replications))
        for problem in options.problems:
            for method in options.methods:
                if seeds := [s for s in stack if (problem, method, s) not in done]:
                    yield problem, method, seeds


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS)[:5])
    add("--methods", nargs="+", choices=METHODS, default=["default"])
    add("--replications", type=int, default=20, help="runs seeds 0 to this less 1")
    add("--device", choices=["cpu", "cuda"], default="cpu")
    add("--stack", type=int, default=1, help="replications in one tensor batch")
    add("--scheduler", help="a Dask scheduler's address; default: a local cluster")
    add("--workers", type=int, help="processes of the local cluster")
    add("--quick", action="store_true", help="two replications of two steps")
    add("--out", type=Path, help="default: benchmarks/results/trials.jsonl")
    options = parser.parse_args(arguments)
    if options.device == "cuda" and not (
        options.scheduler or torch.cuda.is_available()
    ):
        parser.error("this machine has no CUDA device; use --device cpu")
    if options.quick:
        options.replications = 2
        if not options.out:
            parser.error("--quick needs --out, to keep short runs out of the results")
    options.out = options.out or records.RESULTS / "trials.jsonl"
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    jobs = list(remaining_jobs(options))
    if not jobs:
        return
    local = {
        "n_workers": options.workers,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(options.scheduler) if options.scheduler else Client(**local) as client:
        futures = [
            client.submit(run_job, job, options.device, options.quick, priority=-rank)
            for rank, job in enumerate(jobs)
        ]
        for future in tqdm(as_completed(futures), total=len(jobs), unit="job"):
            for record in future.result():
                records.append(options.out, record)


if __name__ == "__main__":
    main()
