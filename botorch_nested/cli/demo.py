"""Optimise a study from the paper, beside plain BoTorch from the same start."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

    from botorch_nested.test_functions import NestedTestFunction

STUDIES = {"smooth1d": "Smooth1D", "spike1d": "Spike1D", "camel4d": "Camel4D"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--study", choices=STUDIES, default="camel4d")
    parser.add_argument("--steps", type=int, default=15, help="runs after the start")
    parser.add_argument("--seed", type=int, default=0)


def run(options: argparse.Namespace) -> None:
    import torch

    from botorch_nested import test_functions
    from botorch_nested.loop.driver import minimize_network
    from botorch_nested.options import whole_number

    function = getattr(test_functions, STUDIES[options.study])()
    steps = whole_number("--steps", options.steps, 1)
    start, seed = 10 * function.dim, options.seed
    # Threads only slow down matrices this small.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        problem = function.simulators, function.stages, function.bounds
        result = minimize_network(*problem, start + steps, n_init=start, seed=seed)
        nested = result.X
        plain = _plain_botorch(function, nested[:start], steps, seed)
    finally:
        torch.set_num_threads(threads)
    print(f"{options.study}: {start} shared starting runs, then {steps} steps each.")
    print(f"The true minimum is {function.optimal_value:.10f}.\n")
    print(f"{'':18}{'best f':>14}{'gap':>10}   best point")
    for label, X in (("botorch_nested", nested), ("plain BoTorch EI", plain)):
        value, row = function(X).min(0)
        point = ", ".join(f"{x:.5f}" for x in X[row].tolist())
        gap = value - function.optimal_value
        print(f"{label:18}{value:14.10f}{gap:10.1e}   ({point})")


def _plain_botorch(
    function: NestedTestFunction, X: Tensor, steps: int, seed: int
) -> Tensor:
    """Add runs to `n x d` X by LogEI on one default GP, which never sees h."""
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood
    from tqdm import trange

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        for _ in trange(steps):
            Y = -function(X).unsqueeze(-1)
            gp = SingleTaskGP(X, Y, input_transform=Normalize(function.dim))
            fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
            improvement = LogExpectedImprovement(gp, Y.max())
            x, _ = optimize_acqf(
                improvement, function.bounds, q=1, num_restarts=10, raw_samples=512
            )
            X = torch.cat([X, x])
    return X
