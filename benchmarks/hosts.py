"""Ax and Optuna as methods of the runner, with their default optimisers and with ours.

Each makes its own initial design, and all get the same total number of runs.
"""

import logging
import time
import warnings
from collections.abc import Callable, Sequence

import torch

from benchmarks.problems import Problem
from botorch_nested.test_functions import NestedTestFunction


def ax_values(
    function: NestedTestFunction, budget: int, seed: int, nested: bool
) -> list[float]:
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    from botorch_nested.integrations.ax import configure_nested

    client, limits = Client(random_seed=seed), function.bounds.T.tolist()
    client.configure_experiment(
        [
            RangeParameterConfig(f"x{i}", tuple(pair), "float")
            for i, pair in enumerate(limits)
        ]
    )
    client.configure_optimization("-f")
    names = [f"h{k}" for k in range(function.run(function.bounds)[0].shape[-1])]
    if nested:
        configure_nested(
            client, names, [f"x{i}" for i in function.inner_dims], seed=seed
        )
    values = []
    for _ in range(budget):
        ((index, point),) = client.get_next_trials(1).items()
        H, Y = function.run(
            function.bounds.new_tensor([[point[f"x{i}"] for i in range(len(limits))]])
        )
        h = dict(zip(names, H[0].tolist(), strict=True)) if nested else {}
        client.complete_trial(index, {"f": Y.item(), **h})
        values.append(Y.item())
    return values


def optuna_values(
    function: NestedTestFunction, budget: int, seed: int, nested: bool
) -> list[float]:
    import optuna

    from botorch_nested.integrations.optuna import NestedSampler, report_intermediates

    def objective(trial: optuna.Trial) -> float:
        x = [
            trial.suggest_float(f"x{i}", *pair)
            for i, pair in enumerate(function.bounds.T.tolist())
        ]
        H, Y = function.run(function.bounds.new_tensor([x]))
        report_intermediates(trial, H)
        return Y.item()

    default = type(optuna.create_study().sampler)(seed=seed)
    ours = NestedSampler([f"x{i}" for i in function.inner_dims], seed=seed)
    study = optuna.create_study(sampler=ours if nested else default)
    study.optimize(objective, n_trials=budget)
    return [trial.value for trial in study.trials]


def run_host(
    host: Callable[..., list[float]],
    nested: bool,
    problem: Problem,
    seeds: Sequence[int],
    device: str,
) -> list[dict]:
    """Run a host's loop once for each seed. The hosts work on the CPU."""
    trials = []
    logging.disable(logging.WARNING)
    try:
        for seed in seeds:
            began = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                values = host(
                    problem.make(), problem.n_init + problem.n_steps, seed, nested
                )
            best = (
                torch.tensor(values, dtype=torch.double)
                .cummin(0)
                .values[problem.n_init - 1 :]
            )
            trials.append(
                {"best": best.tolist(), "seconds": time.process_time() - began}
            )
    finally:
        logging.disable(logging.NOTSET)
    return trials
