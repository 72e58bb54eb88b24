"""The goal of one objective, and its expected improvement."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from botorch_nested.acquisition import quantile
from botorch_nested.acquisition.analytic import LogNestedAnalyticEI
from botorch_nested.models.diagnostics import gaussianity_test
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.goals.base import Goal
from botorch_nested.strategy.step import ANCHORS, Step, stack
from botorch_nested.strategy.surrogate import Surrogate

# The noise variance that EQI assumes, as a share of the objective's variance.
EQI_NOISE_SHARE = 1e-4


class Optimum(Goal):
    """Finds the feasible point with the best objective."""

    can_stack = True

    def acquisition(self, surrogate: Surrogate) -> Acquisition:
        if self.settings.acquisition in ("auto", "full"):
            return ExpectedImprovement(surrogate)
        return PublishedAcquisition(surrogate)


class ExpectedImprovement(Acquisition):
    """The full form of the expected improvement, times the chance to be feasible.

    Attributes:
        best_loss: The `R` losses to improve on, or None while no run is feasible.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        super().__init__(surrogate)
        self.best_loss = best = self._best_loss()
        if best is not None:
            best = (best - self.step.margin * self.spread)[:, None, None]
        self.propagator, warp = self.propagator.warped(self.readout)
        if warp is not None:
            self.thresholds = warp.apply(self.thresholds)
            warp = warp.map(lambda part: part[..., :1])
        self.improvement = self.improvement._replace(
            best=best,
            warp=warp,
            limits=self.thresholds[..., 1:] if self.bounds else None,
        )

    def _best_loss(self) -> Tensor | None:
        steps, first = self.surrogate.steps, self.step
        if not (first.data.is_feasible.any() or first.is_local):
            return None if self.bounds else self.surrogate.observed_losses().amax(-1)
        if first.data.is_noisy:
            # The best run may only have been lucky.
            means = self.surrogate.means(stack(steps, _contenders))[..., 0]
            best = means.nan_to_num(math.inf).amin(-1)
        else:
            y = stack(steps, lambda step: step.data.objectives[step.ranking[0], 0])
            best = self.settings.sign * y + stack(steps, lambda step: step.penalty)
        if self.pending.numel():
            predicted = self.surrogate.means(self.pending)
            allowed = (predicted[..., 1:] <= predicted.new_tensor(self.bounds)).all(-1)
            best = best.minimum(predicted[..., 0].where(allowed, math.inf).amin(-1))
        return best


class PublishedAcquisition(ExpectedImprovement):
    """One of the paper's acquisitions, in place of the full form."""

    def __init__(self, surrogate: Surrogate) -> None:
        super().__init__(surrogate)
        assert self.best_loss is not None  # These take no constraints.
        self._function, self.is_smooth = self._published(self.best_loss), True

    def score(self, U: Tensor, screening: bool = False) -> Tensor:
        return self._function(U.unsqueeze(-2))

    def _published(self, best_loss: Tensor) -> Callable[[Tensor], Tensor]:
        settings, model = self.settings, self.model.subset_output([0])
        name, maximize = settings.acquisition, settings.sign < 0
        if name == "lcb":
            count = max(len(self.step.data.runs) - settings.n_init, 0) + 1
            beta = quantile.srinivas_beta(count, settings.space.dim)
            bound = quantile.NestedConfidenceBound(model, beta, maximize)
            # The search's tolerance is absolute, as suits logarithms.
            return lambda X: 1e6 * (bound(X) + best_loss) / self.spread
        if name == "eqi":
            U = stack(self.surrogate.steps, lambda step: step.data.U[step.data.done])
            noise = EQI_NOISE_SHARE * self.spread.square()
            return quantile.LogNestedQuantileImprovement(
                model, U, noise, maximize=maximize
            )
        if name == "paper":
            test = len(self.step.shared) > 2 and gaussianity_test(self.surrogate.model)
            name = "gaussian" if test and test.is_gaussian else "product"
        return LogNestedAnalyticEI(model, settings.sign * best_loss, maximize, name)


def _contenders(step: Step) -> np.ndarray:
    """Return the feasible runs that a model might rate highest, as unit points."""
    rows = step.ranking[step.data.is_feasible[step.ranking]]
    if step.is_local:  # Stacked steps need equal shapes.
        rows = np.resize(rows if len(rows) else step.ranking, 2 * ANCHORS)
    return step.data.U[rows]
