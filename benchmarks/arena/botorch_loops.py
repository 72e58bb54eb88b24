"""The README's BoTorch loop, and the loops that a BoTorch user would write instead.

Each starts from a Latin hypercube of 2 (d + 1) runs on the unit cube, takes its steps
with stock `optimize_acqf`, and leaves failed runs out of its data.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc
from torch import Tensor

import botorch_nested as nested
from benchmarks.arena.chain import Chain
from benchmarks.arena.meter import Meter
from benchmarks.arena.ours import stages_of
from benchmarks.baselines import STOCK_SEARCH

STEPS = 30
FULL_FORM = {"form": "full", "nodes": 16, "sd_scale": 0.4}


class Runs:
    """The runs of a problem that gave a result, beginning with a Latin hypercube."""

    def __init__(self, meter: Meter, count: int, seed: int) -> None:
        self.meter, self.chain, self._rows = meter, meter.chain, []
        self.cube = torch.tensor([[0.0], [1.0]]).double().repeat(1, self.chain.dim)
        for u in qmc.LatinHypercube(self.chain.dim, rng=seed).random(count):
            self.add(u)

    def add(self, u: np.ndarray) -> None:
        if outputs := self.meter.run_for_peer(u):
            self._rows.append((u, *outputs))
            tables = (np.array(part) for part in zip(*self._rows, strict=True))
            self.X, *self.outputs = map(torch.from_numpy, tables)
            self.Y = self.outputs[-1]

    def nested_model(self, **options: Any) -> nested.NetworkModel:
        """Fit a model of each stage. For two stages, that is a `NestedModel`."""
        stages = stages_of(self.chain)
        outputs = {s.name: Y for s, Y in zip(stages, self.outputs, strict=True)}
        model = nested.NetworkModel(stages, self.X, outputs, self.cube, **options)
        return nested.fit_nested_model(model)

    def stock_gp(self, Y: Tensor) -> SingleTaskGP:
        gp = SingleTaskGP(self.X, Y)
        return fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp)).model

    @property
    def pivot(self) -> Tensor:
        """The point below the best value about which stock loops take a logarithm."""
        return self.Y.min() - 0.3 * (self.Y.median() - self.Y.min())


# Returns the acquisition and the box of the next step.
Policy = Callable[[Runs], tuple[AcquisitionFunction, Tensor]]


def ei_gp_log(runs: Runs) -> tuple[AcquisitionFunction, Tensor]:
    Y = (runs.Y - runs.pivot).log()
    return LogExpectedImprovement(runs.stock_gp(Y), Y.min(), maximize=False), runs.cube


def turbo_log(runs: Runs) -> tuple[AcquisitionFunction, Tensor]:
    """LogEI on the logarithm, in the box of TuRBO-1 (Eriksson et al., 2019)."""
    y, d = runs.Y.ravel(), runs.chain.dim
    length, streak = 0.8, 0
    for i in range(design_size(runs.chain), len(y)):
        streak = max(streak, 0) + 1 if y[i] < y[:i].min() else min(streak, 0) - 1
        if streak == 3:
            length, streak = min(2 * length, 1.6), 0
        elif streak == -max(4, d):
            length, streak = length / 2, 0
    acquisition = ei_gp_log(runs)[0]
    scales = acquisition.model.covar_module.lengthscale.detach().ravel()
    reach = length / 2 * scales / scales.log().mean().exp()
    return acquisition, (runs.X[y.argmin()] + torch.stack([-reach, reach])).clamp(0, 1)


def drop_in(
    kind: type, runs: Runs, **options: Any
) -> tuple[AcquisitionFunction, Tensor]:
    return kind(runs.nested_model(), runs.Y.min(), maximize=False, **options), runs.cube


POLICIES: dict[str, Policy] = {
    "full": partial(drop_in, nested.LogNestedAnalyticEI, **FULL_FORM),
    "analytic": partial(drop_in, nested.LogNestedAnalyticEI),
    "monte-carlo": partial(drop_in, nested.qLogNestedExpectedImprovement),
    "turbo-log": turbo_log,
    "ei-gp-log": ei_gp_log,
}


def design_size(chain: Chain) -> int:
    return 2 * (chain.dim + 1)


def loop(policy: Policy, meter: Meter, seed: int) -> None:
    """Take steps until the meter's budget is spent."""
    torch.manual_seed(seed)
    runs = Runs(meter, design_size(meter.chain), seed)
    while meter.runs < meter.budget:
        runs.add(optimize_acqf(*policy(runs), **STOCK_SEARCH)[0][0].numpy())


LOOPS = {f"botorch-{name}": partial(loop, policy) for name, policy in POLICIES.items()}
