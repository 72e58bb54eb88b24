"""BoTorch's multi-fidelity knowledge gradient, and SMT's multi-fidelity kriging.

Both begin with 4 (d + 1) coarse runs, of which d + 1 are also run at the true level.
They model a logarithm of the objective, as the strongest single-level peers do.
"""

from __future__ import annotations

from functools import partial
from itertools import count

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    InverseCostWeightedUtility,
    LogExpectedImprovement,
    PosteriorMean,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import AffineFidelityCostModel, SingleTaskMultiFidelityGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import differential_evolution
from scipy.stats import norm, qmc

from benchmarks.fidelity.meter import Meter

# Both take seconds a step, and would take hundreds of coarse ones. After so many steps,
# they only propose runs at the true level.
MOST_FREE_STEPS = 25


class _Runs:
    """A peer's unit points with their level, 0 or 1, in the last column."""

    def __init__(self, meter: Meter, seed: int) -> None:
        self.meter, d = meter, meter.chain.dim
        self.X, self.y = np.empty((0, d + 1)), np.empty(0)
        shared, rest = (
            qmc.LatinHypercube(d, rng=np.random.default_rng([seed, k])).random(
                k * d + k
            )
            for k in (1, 3)
        )
        for points, level in ((shared, 0), (rest, 0), (shared, 1)):
            for u in points:
                self.add(u, level)

    def add(self, u: np.ndarray, level: float) -> None:
        self.y = np.append(self.y, self.meter.objective(u, level > 0.5))
        self.X = np.vstack([self.X, np.append(u, round(level))])

    @property
    def logs(self) -> np.ndarray:
        lead = self.y - self.y.min()
        return np.log(lead + 0.3 * np.median(lead))


def knowledge_gradient(meter: Meter, seed: int) -> None:
    """As in BoTorch's tutorial on discrete fidelities (Wu et al., 2019).

    After its free steps it goes on with LogEI. Its last run is its recommendation, the
    optimum of the posterior mean.
    """
    runs, d = _Runs(meter, seed), meter.chain.dim
    box = torch.tensor([[0.0], [1.0]], dtype=torch.double).expand(2, d + 1)
    costs = AffineFidelityCostModel({d: 1 - meter.levels.cost}, meter.levels.cost)
    for step in count():
        X, Y = torch.from_numpy(runs.X), -torch.from_numpy(runs.logs)[:, None]
        model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[d])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        is_last = meter.left < 2
        score = PosteriorMean(model)
        if step >= MOST_FREE_STEPS and not is_last:
            score = LogExpectedImprovement(model, Y[X[:, -1] == 1].max())
        at_truth = FixedFeatureAcquisitionFunction(score, d + 1, [d], [1.0])
        u, value = optimize_acqf(at_truth, box[:, :d], 1, 5, raw_samples=256)
        if is_last or step >= MOST_FREE_STEPS:
            runs.add(u[0].numpy(), 1)
            continue
        gradient = qMultiFidelityKnowledgeGradient(
            model,
            num_fantasies=16,
            current_value=value,
            cost_aware_utility=InverseCostWeightedUtility(costs),
            project=partial(
                project_to_target_fidelity, target_fidelities={d: 1.0}, d=d + 1
            ),
        )
        options = {"maxiter": 30, "num_inner_restarts": 2, "raw_inner_samples": 64}
        x, _ = optimize_acqf_mixed(
            gradient,
            box,
            q=1,
            num_restarts=2,
            raw_samples=32,
            fixed_features_list=[{d: 0.0}, {d: 1.0}],
            options=options,
        )
        runs.add(x[0, :d].numpy(), x[0, d].item())


def multi_fidelity_kriging(meter: Meter, seed: int) -> None:
    """EI on SMT's MFK, with the choice of level of Meliani et al. (2019).

    That is the most variance removed over the squared cost, and a run at the true
    level comes with a coarse one.
    """
    from smt.applications.mfk import MFK

    runs, d, cost = _Runs(meter, seed), meter.chain.dim, meter.levels.cost
    for step in count():
        is_fine = runs.X[:, -1] == 1
        model = MFK(print_global=False, n_start=1, nugget=1e-10, seed=seed)
        model.set_training_values(runs.X[~is_fine, :d], runs.logs[~is_fine], name=0)
        model.set_training_values(runs.X[is_fine, :d], runs.logs[is_fine])
        model.train()
        u = differential_evolution(
            partial(_minus_improvement, model, runs.logs[is_fine].min()),
            [(0, 1)] * d,
            maxiter=40,
            polish=False,
            rng=seed,
            updating="deferred",
            vectorized=True,
        ).x
        variances, factors = model.predict_variances_all_levels(u[None])
        of_coarse = variances[0, 0] * np.ravel(factors[0])[0]
        is_coarse = of_coarse / cost**2 > variances[0, 1] / (1 + cost) ** 2
        runs.add(u, 0)
        if not is_coarse or step >= MOST_FREE_STEPS:
            runs.add(u, 1)


def _minus_improvement(model: object, best: float, U: np.ndarray) -> np.ndarray:
    gain = best - model.predict_values(U.T)[:, 0]
    sd = np.sqrt(model.predict_variances(U.T)[:, 0].clip(min=1e-20))
    return -(gain * norm.cdf(gain / sd) + sd * norm.pdf(gain / sd))
