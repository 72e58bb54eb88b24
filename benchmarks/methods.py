"""The optimisers under comparison. Each turns seeds into one trial a seed."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch

from benchmarks.ablations import ABLATIONS
from benchmarks.baselines import BASELINES, baseline_step
from benchmarks.hosts import ax_values, optuna_values, run_host
from benchmarks.problems import Problem
from botorch_nested import NestedOptimizer, Stage, ask_together
from botorch_nested.strategy.design import maximin_latin_hypercube

Trial = dict[str, object]
Method = Callable[[Problem, Sequence[int], str], list[Trial]]


def run_baseline(
    name: str, problem: Problem, seeds: Sequence[int], device: str
) -> list[Trial]:
    """Run a stock BoTorch loop from each seed's start."""
    function, trials = problem.make().to(device), []
    for seed in seeds:
        torch.manual_seed(seed)
        X = problem.start(seed).to(device)
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            for _ in range(problem.n_steps):
                X = torch.cat([X, baseline_step(name, function, X)])
        best = function(X).cummin(0).values[problem.n_init - 1 :]
        trials.append({"best": best.tolist(), "seconds": time.process_time() - began})
    return trials


def run_loop(
    problem: Problem,
    seeds: Sequence[int],
    device: str,
    nested: bool = True,
    as_published: bool = False,
    **options: object,
) -> list[Trial]:
    """Run `NestedOptimizer` from each seed's start, all in one tensor batch."""
    function = problem.make().to(device)
    last, optimizers = function.stages[-1].name, []
    stages = function.stages if nested else [Stage(last, range(function.dim))]

    def tell(optimizer: NestedOptimizer, X: torch.Tensor) -> None:
        outputs = function.evaluate_stages(X)
        optimizer.tell(X, {stage.name: outputs[stage.name] for stage in stages})

    for seed in seeds:
        if as_published:
            options |= {"kernel": "gauss", "trend": "constant", "transform": None}
        if as_published and problem.n_candidates:
            unit = maximin_latin_hypercube(problem.n_candidates, function.dim, seed)
            low, high = function.bounds
            options["candidates"] = low + (high - low) * low.new_tensor(unit)
        optimizers.append(
            NestedOptimizer(
                function.bounds,
                stages=stages,
                n_init=problem.n_init,
                seed=seed,
                **options,
            )
        )
        tell(optimizers[-1], problem.start(seed).to(device))
    began = time.process_time()
    for _ in range(problem.n_steps):
        for optimizer, X in zip(optimizers, ask_together(optimizers), strict=True):
            tell(optimizer, X)
    seconds = (time.process_time() - began) / len(seeds)
    curves = (o.result().best_so_far[problem.n_init - 1 :].tolist() for o in optimizers)
    return [{"best": curve, "seconds": seconds} for curve in curves]


def run_partial(
    inner_cost: int,
    outer_cost: int,
    problem: Problem,
    seeds: Sequence[int],
    device: str,
    like_full_runs: bool = False,
) -> list[Trial]:
    """Make partial runs until half of the full runs' cost is spent.

    With `like_full_runs`, they have the whole runs of the same start, and all the cost.
    """
    function, trials, unit = problem.make().to(device), [], inner_cost + outer_cost
    budget = (problem.n_init + problem.n_steps) * unit
    # The reverse ratio cannot even pay for the start with half, so it gets all.
    if inner_cost < outer_cost and not like_full_runs:
        budget /= 2
    costs = {"inner": inner_cost, "outer": outer_cost}
    for seed in seeds:
        began, X = time.process_time(), problem.start(seed).to(device)
        optimizer = NestedOptimizer(
            function.bounds, function.inner_dims, n_init=len(X), seed=seed, costs=costs
        )
        H, Y = function.run(X)
        optimizer.tell(X, H, Y if like_full_runs else None)
        best = {len(X): Y.min().item()} if like_full_runs else {}
        while job := optimizer.ask_stage(budget):
            optimizer.tell_stage(job, function.simulators[job.stage](*job.arguments))
            if job.stage == "outer":
                best[math.ceil(optimizer.spent / unit)] = optimizer.result().fun
        trials.append(
            {
                "best": list(best.values()),
                "cost_in_runs": list(best),
                "seconds": time.process_time() - began,
            }
        )
    return trials


_published = partial(run_loop, as_published=True)
PAPER_METHODS: dict[str, Method] = {
    "NEI": partial(_published, acquisition="paper"),
    "EI-GP": partial(_published, acquisition="gaussian", nested=False),
    "LCB-GP": partial(_published, acquisition="lcb", nested=False),
    "LCB-NGP": partial(_published, acquisition="lcb"),
    "EQI-GP": partial(_published, acquisition="eqi", nested=False),
    "EQI-NGP": partial(_published, acquisition="eqi"),
}
METHODS: dict[str, Method] = {
    "default": run_loop,
    "one-gp": partial(run_loop, nested=False),
    "partial-1-10": partial(run_partial, 1, 10),
    "partial-10-1": partial(run_partial, 10, 1),
    "partial-1-49": partial(run_partial, 1, 49, like_full_runs=True),
    **{name: partial(run_baseline, name) for name in BASELINES},
    "ax": partial(run_host, ax_values, False),
    "ax-nested": partial(run_host, ax_values, True),
    "optuna": partial(run_host, optuna_values, False),
    "optuna-nested": partial(run_host, optuna_values, True),
    **PAPER_METHODS,
    **{name: partial(run_loop, **options) for name, options in ABLATIONS.items()},
}
