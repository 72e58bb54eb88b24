"""Whole loops of `NestedModel` and `optimize_acqf`, beside stock LogEI on one GP.

The methods take their steps in turn, so that a busy machine slows them alike. A step
is a fit from a cold start and a search. Finished loops are kept, and not run again.

With `--states`, the README's loop runs alone on each real simulator, and every method
is timed on its runs at a few steps.
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.optim import optimize_acqf
from scipy.stats import qmc
from torch import Tensor

import botorch_nested as nested
from benchmarks import records
from benchmarks.arena import botorch_loops
from benchmarks.arena.meter import Meter
from benchmarks.arena.problems import SEEN, TUNED, UNSEEN
from benchmarks.baselines import STOCK_SEARCH, stock_gp
from benchmarks.problems import PROBLEMS

NAMES = ("camel4d", "ackley6d", "rankine", "solar")
METHODS = ("ei-gp", "full", "analytic", "monte-carlo", "our-search")
STEPS, STARTS_PER_VARIABLE, GAP_FLOOR = 30, 5, 1e-12
RESULTS = records.RESULTS / "dropin.jsonl"
STATE_RESULTS = records.RESULTS / "dropin_states.jsonl"
REAL, TIMED_EVERY = SEEN | UNSEEN, 10


class Runs(NamedTuple):
    X: Tensor
    H: Tensor
    Y: Tensor


class Task(NamedTuple):
    """A problem to minimise; `simulate` maps `n x d` points to their H and Y."""

    simulate: Callable[[Tensor], tuple[Tensor, Tensor]]
    bounds: Tensor
    inner_dims: Sequence[int]
    minimum: float
    start: Tensor

    def runs(self, X: Tensor) -> Runs:
        return Runs(X, *self.simulate(X))


def make_task(name: str, seed: int) -> Task:
    """Return a test function as it is, or one of the arena's on the unit cube."""
    if name in PROBLEMS:
        f, start = PROBLEMS[name].make(), PROBLEMS[name].start(seed)
        return Task(f.run, f.bounds, f.inner_dims, f.optimal_value, start)
    chain = TUNED[name]()
    inner, outer = chain.columns

    def simulate(U: Tensor) -> tuple[Tensor, Tensor]:
        X = chain.from_unit(U.numpy())
        H = [chain.simulate(0, x[inner]) for x in X]
        Y = [chain.simulate(1, h, x[outer]) for h, x in zip(H, X, strict=True)]
        return torch.tensor(np.array(H)), torch.tensor(np.array(Y))

    design = qmc.LatinHypercube(chain.dim, rng=seed)
    start = torch.from_numpy(design.random(STARTS_PER_VARIABLE * chain.dim))
    cube = start.new_tensor([[0] * chain.dim, [1] * chain.dim])
    return Task(simulate, cube, inner, chain.minimum, start)


def acquisition_of(method: str, task: Task, runs: Runs) -> AcquisitionFunction:
    best = runs.Y.min()
    if method == "ei-gp":
        model = stock_gp(runs.X, runs.Y, interpolate=False)
        return LogExpectedImprovement(model, best, maximize=False)
    model = nested.NestedModel(*runs, task.inner_dims, bounds=task.bounds)
    nested.fit_nested_model(model)
    if method == "monte-carlo":
        return nested.qLogNestedExpectedImprovement(model, best, maximize=False)
    if method == "full":
        return nested.LogNestedAnalyticEI(model, best, False, **botorch_loops.FULL_FORM)
    return nested.LogNestedAnalyticEI(model, best, maximize=False)


def take_step(method: str, task: Task, runs: Runs) -> tuple[Tensor, int]:
    """Return the `1 x d` next point, and how often the acquisition was evaluated."""
    acquisition, calls, search = acquisition_of(method, task, runs), [], {}
    acquisition.register_forward_hook(lambda *_: calls.append(None))
    if method == "our-search":
        search["gen_candidates"] = nested.gen_nested_candidates
        search["ic_generator"] = nested.gen_nested_initial_conditions
    x, _ = optimize_acqf(acquisition, task.bounds, **STOCK_SEARCH, **search)
    return x, len(calls)


def run_loops(name: str, seed: int, methods: Sequence[str], steps: int) -> dict:
    """Return each method's seconds and evaluations by step, its warnings and gap."""
    task = make_task(name, seed)
    runs = dict.fromkeys(methods, task.runs(task.start))
    loops = {m: {"seconds": [], "evaluations": [], "warned": 0} for m in methods}
    for step in range(steps):
        for method, loop in loops.items():
            torch.manual_seed(1000 * seed + step)
            with warnings.catch_warnings(record=True, action="always") as caught:
                began = time.process_time()
                x, evaluations = take_step(method, task, runs[method])
                loop["seconds"].append(round(time.process_time() - began, 3))
            loop["evaluations"].append(evaluations)
            loop["warned"] += bool(caught)
            pairs = zip(runs[method], task.runs(x), strict=True)
            runs[method] = Runs(*map(torch.cat, pairs))
    for method, loop in loops.items():
        gap = max(runs[method].Y.min().item() - task.minimum, GAP_FLOOR)
        loop["log_gap"] = round(math.log10(gap), 2)
    return loops


def _stock_policy(runs: botorch_loops.Runs) -> tuple[AcquisitionFunction, Tensor]:
    model = stock_gp(runs.X, runs.Y, interpolate=False)
    return LogExpectedImprovement(model, runs.Y.min(), maximize=False), runs.cube


def time_states(name: str, seed: int, methods: Sequence[str], steps: int) -> dict:
    """Return each method's seconds and warnings on some states of the README's loop."""
    chain, policies = REAL[name](), {"ei-gp": _stock_policy} | botorch_loops.POLICIES
    size = botorch_loops.design_size(chain)
    runs = botorch_loops.Runs(Meter(chain, size + steps, seed), size, seed)
    loops = {method: {"seconds": [], "warned": 0} for method in methods}

    def search(method: str) -> Tensor:
        return optimize_acqf(*policies[method](runs), **STOCK_SEARCH)[0]

    with warnings.catch_warnings(action="ignore"):
        search("ei-gp")  # The first one loads what BoTorch imports late.
    # These lie in the middle of equal parts of the loop.
    timed = range(min(TIMED_EVERY, steps) // 2, steps, TIMED_EVERY)
    for step in range(timed[-1] + 1):
        for method, loop in loops.items() if step in timed else ():
            torch.manual_seed(1000 * seed + step)
            with warnings.catch_warnings(record=True, action="always") as caught:
                began = time.process_time()
                search(method)
                loop["seconds"].append(round(time.process_time() - began, 3))
            loop["warned"] += bool(caught)
        if step < timed[-1]:
            torch.manual_seed(1000 * seed + step)
            runs.add(search("full")[0].numpy())
    return loops


def state_summary(trials: Sequence[dict]) -> list[dict]:
    """Return a row for each problem, with each method's time over that of `ei-gp`."""
    rows = []
    for name in dict.fromkeys(trial["problem"] for trial in trials):
        own = [trial["loops"] for trial in trials if trial["problem"] == name]
        row = {"problem": name}
        for method in METHODS[1:]:
            if together := [loops for loops in own if method in loops]:
                ours, stock = (
                    sum(sum(loops[key]["seconds"]) for loops in together)
                    for key in (method, "ei-gp")
                )
                row[method] = f"{ours / stock:.2f}"
        rows.append(row)
    return rows


def summary(trials: Sequence[dict]) -> list[dict]:
    """Return a row for each problem and method, with times over those of `ei-gp`."""
    rows = []
    for name in dict.fromkeys(trial["problem"] for trial in trials):
        own = [trial["loops"] for trial in trials if trial["problem"] == name]
        for method in METHODS:
            if together := [loops for loops in own if method in loops]:
                rows.append({"problem": name} | _row(together, method))
    return rows


def _row(trials: Sequence[dict], method: str) -> dict:
    def pooled(method: str, field: str) -> list[float]:
        return [value for loops in trials for value in loops[method][field]]

    ours, stock = pooled(method, "seconds"), pooled("ei-gp", "seconds")
    warned = sum(loops[method]["warned"] for loops in trials)
    gap = statistics.fmean(loops[method]["log_gap"] for loops in trials)
    return {
        "method": method,
        "median step": f"{statistics.median(ours) / statistics.median(stock):.2f}",
        "mean step": f"{sum(ours) / sum(stock):.2f}",
        "evaluations": f"{statistics.median(pooled(method, 'evaluations')):.0f}",
        "steps that warn": f"{warned} of {len(ours)}",
        "log10 gap": f"{gap:.1f}",
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, add_help=False)
    parser.add_argument("--states", action="store_true")
    if parser.parse_known_args(arguments)[0].states:
        names, methods, output = list(REAL), METHODS[1:-1], STATE_RESULTS
        measure, summarise = time_states, state_summary
    else:
        names, methods, output = NAMES, METHODS[1:], RESULTS
        measure, summarise = run_loops, summary
    parser.add_argument("-h", "--help", action="help")
    parser.add_argument("--problems", nargs="+", choices=names, default=names)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--output", type=Path, default=output)
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)

    def stored() -> list[dict]:
        trials = records.load(options.output)
        return [trial for trial in trials if trial["steps"] == options.steps]

    for seed in range(options.seeds):
        for name in options.problems:
            same = [t for t in stored() if (t["problem"], t["seed"]) == (name, seed)]
            done = {method for trial in same for method in trial["loops"]}
            if wanted := [method for method in options.methods if method not in done]:
                loops = measure(name, seed, ["ei-gp", *wanted], options.steps)
                trial = {"problem": name, "seed": seed, "steps": options.steps}
                record = trial | {"loops": loops} | records.environment()
                records.append(options.output, record)
    print(records.markdown(summarise(stored())))


if __name__ == "__main__":
    main()
