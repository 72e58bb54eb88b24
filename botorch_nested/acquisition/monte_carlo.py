"""The expected improvement of q points, on samples of the full nested posterior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import qExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.monte_carlo import SampleReducingMCAcquisitionFunction
from botorch.acquisition.objective import (
    IdentityMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from torch import Tensor

from botorch_nested.acquisition.base import objective_scale, precise, require_network
from botorch_nested.acquisition.fast_path import FastPath
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.linalg import working_dtype

Constraints = list[Callable[[Tensor], Tensor]] | None

_RELATIVE_TAU = 1e-8
# Each draw is a prediction of the last stage, so it costs far more than one of a GP.
DEFAULT_DRAWS = 128


def _or_default(sampler: MCSampler | None) -> MCSampler:
    if sampler is None:
        return SobolQMCNormalSampler(torch.Size([DEFAULT_DRAWS]))
    return sampler


class qNestedExpectedImprovement(qExpectedImprovement):
    """E[max_j max(f(x_j) - best_f, 0)], with every stage sampled jointly over j.

    Unlike BoTorch's `qExpectedImprovement`, it keeps `best_f` in full precision.

    Args:
        model: A fitted `NestedModel` or `NetworkModel`.
        best_f: The best value so far.
        sampler: By default 128 Sobol draws.
        objective: Maps `S x batch x q x m` draws to `S x batch x q`.
        posterior_transform: A transform of the posterior, as in BoTorch.
        X_pending: `q x d` points under evaluation, which are sampled jointly.
        constraints: Functions of the draws that are feasible at or below 0. They can
            read h if the model is `model.with_intermediates()`.
        eta: The width of the constraints' sigmoid.
        maximize: If False, improvement is a decrease.

    Example:
        >>> acqf = qNestedExpectedImprovement(model, best_f=train_Y.max())
        >>> optimize_acqf(acqf, bounds, q=4, num_restarts=10, raw_samples=512)
    """

    def __init__(
        self,
        model: NetworkModel,
        best_f: float | Tensor,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        constraints: Constraints = None,
        eta: Tensor | float = 1e-3,
        maximize: bool = True,
    ) -> None:
        require_network(model, self)
        # The parent's constructor only adds a warning, and knows no subclass's name.
        SampleReducingMCAcquisitionFunction.__init__(
            self,
            model,
            _or_default(sampler),
            objective,
            posterior_transform,
            X_pending,
            constraints=constraints,
            eta=eta,
        )
        self.maximize = maximize
        self.register_buffer("best_f", precise(best_f, model))

    def _sample_forward(self, obj: Tensor) -> Tensor:
        return super()._sample_forward(_upwards(self, obj))


class qLogNestedExpectedImprovement(qLogExpectedImprovement):
    """The smoothed logarithm of `qNestedExpectedImprovement`.

    Args:
        model: A fitted `NestedModel` or `NetworkModel`.
        best_f: The best value so far.
        sampler: By default 128 Sobol draws.
        objective: Maps `S x batch x q x m` draws to `S x batch x q`.
        posterior_transform: A transform of the posterior, as in BoTorch.
        X_pending: `q x d` points under evaluation, which are sampled jointly.
        constraints: Functions of the draws that are feasible at or below 0. They can
            read h if the model is `model.with_intermediates()`.
        eta: The width of the constraints' sigmoid.
        maximize: If False, improvement is a decrease.
        **smoothing: `fat`, `tau_max` and `tau_relu`, as in `qLogExpectedImprovement`.
            By default `tau_relu` follows the scale of the outputs, so their units do
            not matter.

    Example:
        >>> acqf = qLogNestedExpectedImprovement(model, train_Y.min(), maximize=False)
    """

    def __init__(
        self,
        model: NetworkModel,
        best_f: float | Tensor,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        constraints: Constraints = None,
        eta: Tensor | float = 1e-3,
        maximize: bool = True,
        **smoothing: Any,
    ) -> None:
        require_network(model, self)
        best_f = precise(best_f, model)
        smoothing.setdefault("tau_relu", _RELATIVE_TAU * objective_scale(model, best_f))
        super().__init__(
            model,
            best_f,
            _or_default(sampler),
            objective,
            posterior_transform,
            X_pending,
            constraints,
            eta,
            **smoothing,
        )
        self.maximize, self.best_f = maximize, best_f

    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` points to `batch` values."""
        value = self._by_fast_path(X)
        return super().forward(X) if value is None else value.to(X)

    def _by_fast_path(self, X: Tensor) -> Tensor | None:
        if X.dim() < 3 or not self._is_plain:
            return None
        # The sampler's normals serve if it drew them for points of this shape.
        normals, draws = self.sampler.base_samples, self.sample_shape.numel()
        sign = -1.0 if self.maximize else 1.0
        best = sign * self.best_f.to(working_dtype(X.device))
        fast_path = FastPath.find(self.model, X, sign, best, draws)
        if fast_path is None or normals is None:
            return None
        if normals.shape != (draws, *[1] * (X.dim() - 1), fast_path.normals + 1):
            return None
        tau = float(self.tau_relu)
        return fast_path.sampled(normals.flatten(1), tau, super().forward)

    @property
    def _is_plain(self) -> bool:
        """Whether the value is the mean `fatplus` of the model's own output."""
        return (
            type(self) is qLogNestedExpectedImprovement
            and type(self.sampler) in (SobolQMCNormalSampler, IIDNormalSampler)
            and type(self.objective) is IdentityMCObjective
            and self.posterior_transform is None
            and self.X_pending is None
            and self._constraints is None
            and self._fat
        )

    def _sample_forward(self, obj: Tensor) -> Tensor:
        # In float32, the smoothing overflows on outputs far from `best_f`.
        exact = obj.to(working_dtype(obj.device))
        return super()._sample_forward(_upwards(self, exact)).to(obj)


def _upwards(acquisition: SampleReducingMCAcquisitionFunction, obj: Tensor) -> Tensor:
    """Mirror the samples in `best_f` if minimising."""
    if acquisition.maximize:
        return obj
    return 2 * acquisition.best_f.unsqueeze(-1).to(obj) - obj
