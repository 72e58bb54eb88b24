"""The optimisers under comparison. Each turns seeds into one trial a seed."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import torch

from benchmarks.baselines import BASELINES, baseline_step
from benchmarks.problems import Problem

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


METHODS: dict[str, Method] = {name: partial(run_baseline, name) for name in BASELINES}
