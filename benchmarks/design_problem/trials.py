"""Runs the trials that are not stored yet, and compares the methods."""

import argparse
import logging
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from benchmarks import records
from benchmarks.design_problem.geothermal import GEOTHERMAL
from benchmarks.design_problem.lens import LENS
from benchmarks.design_problem.methods import METHODS
from benchmarks.interrupts import uninterrupted

PATH = records.RESULTS / "design_problem.jsonl"
PROBLEMS = {"lens": LENS, "geothermal": GEOTHERMAL}
BUDGET, SEEDS = 40, 20
# A trial of Ax takes six minutes, so it gets only the first seeds.
AX_SEEDS = 5


def run(
    problem: str,
    methods: Sequence[str],
    path: Path = PATH,
    budget: int = BUDGET,
    seeds: int = SEEDS,
) -> None:
    """Run the trials that the file lacks."""
    done = {(t["problem"], t["method"], t["seed"]) for t in records.load(path)}
    for method in methods:
        for seed in range(min(seeds, AX_SEEDS) if method == "Ax" else seeds):
            if (problem, method, seed) in done:
                continue
            torch.manual_seed(seed)
            began = time.process_time()
            with uninterrupted(), warnings.catch_warnings(action="ignore"):
                values = METHODS[method](PROBLEMS[problem], seed, budget)
            trial = {
                "problem": problem,
                "method": method,
                "seed": seed,
                "values": [round(value, 6) for value in values],
                "seconds": round(time.process_time() - began, 1),
            }
            versions = records.environment(also=("tmm", "optuna", "ax-platform"))
            records.append(path, trial | versions)


def table(trials: Sequence[dict], problem: str) -> list[dict]:
    """Compare the medians over the seeds of the best cost so far."""
    best, seconds = {}, {}
    for method in METHODS:
        own = [t for t in trials if (t["problem"], t["method"]) == (problem, method)]
        if own:
            best[method] = np.minimum.accumulate([t["values"] for t in own], axis=1)
            seconds[method] = np.median([trial["seconds"] for trial in own])
    medians = {method: np.median(curves, 0) for method, curves in best.items()}
    ends = {
        peer: min((c[-1] for m, c in medians.items() if peer in m), default=-np.inf)
        for peer in ("Optuna", "Ax")
    }
    rows = []
    for method, curve in medians.items():
        row = {problem: method, "seeds": len(best[method])}
        for n in (BUDGET // 2, BUDGET):
            low, middle, high = np.quantile(best[method][:, n - 1], [0, 0.5, 1])
            row[f"best of {n} runs"] = f"{middle:.3f} ({low:.3f}–{high:.3f})"
        for peer, end in ends.items():
            runs = (curve <= end).argmax() + 1 if curve[-1] <= end else f"over {BUDGET}"
            row[f"runs to {peer}'s end"] = runs
        rows.append(row | {"CPU seconds a run": f"{seconds[method] / BUDGET:.2f}"})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--output", type=Path, default=PATH)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    for problem in options.problems:
        run(problem, options.methods, options.output)
        print(records.markdown(table(records.load(options.output), problem)))
