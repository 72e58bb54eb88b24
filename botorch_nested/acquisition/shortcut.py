"""The log improvement of two kriging stages and its gradient, in one pass of NumPy.

L-BFGS-B follows a thin ridge for hundreds of evaluations, mostly of one or two points.
The general route through `Propagator` and autograd gives the same numbers, and serves
every other model, device and size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_nested.graph import Stage
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gaussian import log_unit_improvement, safe_sqrt
from botorch_nested.numerics.quadrature import Integral
from botorch_nested.posteriors.host import HostKriging, Prediction, on_host

# With more entries than this in a Jacobian, arithmetic outweighs the overhead.
_MOST_ENTRIES = 2**18

# Maps `N x d` points to `N` values and their `N x d` gradients.
Evaluation = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Shortcut:
    """Two stages with a single objective, whose loss is `sign` times the output."""

    stages: tuple[Stage, ...]
    inner: HostKriging
    outer: HostKriging
    sign: float
    best: float

    @classmethod
    def find(
        cls, model: NetworkModel, X: Tensor, sign: float, best: Tensor, draws: int = 1
    ) -> Shortcut | None:
        """Return the shortcut for `batch x 1 x d` points, if there is one."""
        is_searched = X.requires_grad and torch.is_grad_enabled() and X.is_cpu
        is_fixed = best.numel() == 1 and not best.requires_grad
        if not (is_searched and is_fixed and X.numel() and _is_plain_pair(model)):
            return None
        model.check_points(X)
        inner, outer = (on_host(member.predictor) for member in model.models)
        if inner is None or outer is None:
            return None
        if X.shape[:-1].numel() * (inner.size + draws * outer.size) > _MOST_ENTRIES:
            return None
        return cls(model.stages, inner, outer, sign, best.item())

    def first_order(self, X: Tensor) -> Tensor:
        """Return the `batch` log improvements of the first-order distribution."""
        return _WithGradient.apply(X, self._first_order)

    def full(self, X: Tensor, nodes: Tensor) -> Tensor:
        """Return the `batch` log improvements, averaged over `S x p` draws of h."""
        return _WithGradient.apply(X, lambda x: self._full(x, nodes.numpy()))

    def _first_order(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = Prediction(self.inner, X.take(self.stages[0].inputs, -1))
        g = Prediction(self.outer, self._outer_inputs(h.mean.T, X))
        spread, c_g, p = safe_sqrt(h.variance.T), safe_sqrt(g.variance[0]), len(h.mean)
        # From the slopes of g's mean and variance to those of the loss and of c_g.
        units = np.empty((len(X), 2, 1))
        units[:, 0, 0], units[:, 1, 0] = self.sign, 0.5 / c_g
        slopes = units * g.slopes[0]
        c_h, c_hg = spread * slopes[:, 0, :p], spread * slopes[:, 1, :p]
        integral = Integral(self.best - self.sign * g.mean[0], c_h, c_g, c_hg)

        d_gain, d_c_h, d_c_g, d_c_hg = integral.gradients()
        d_c_g = d_c_g - (d_c_hg * c_hg).sum(-1) / c_g
        d_slopes = np.zeros(slopes.shape)
        d_slopes[:, 0, :p], d_slopes[:, 1, :p] = spread * d_c_h, spread * d_c_hg
        d_inputs = d_c_g[:, None] * slopes[:, 1] - d_gain[:, None] * slopes[:, 0]
        d_inputs += g.through_slopes((units * d_slopes)[None])[0]
        d_spread = d_c_h * slopes[:, 0, :p] + d_c_hg * slopes[:, 1, :p]
        return integral.value, self._gradient(X, h, d_inputs, d_spread / (2 * spread))

    def _full(self, X: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = Prediction(self.inner, X.take(self.stages[0].inputs, -1))
        spread, nodes, shape = safe_sqrt(h.variance.T), nodes[:, None], (-1, len(X))
        Z = self._outer_inputs(h.mean.T + spread * nodes, X)
        g = Prediction(self.outer, Z.reshape(-1, Z.shape[-1]))
        deviation = safe_sqrt(g.variance).reshape(shape)
        u = (self.best - self.sign * g.mean.reshape(shape)) / deviation
        log_values, slopes = log_unit_improvement(u)
        terms = log_values + np.log(deviation)
        top = terms.max(0)
        shares = np.exp(np.maximum(terms - top, -80))
        size = shares.sum(0)

        d_terms = shares / (size * deviation)
        d_moments = np.empty((*u.shape, 1, 2))
        d_moments[..., 0, 0] = -self.sign * d_terms * slopes
        d_moments[..., 0, 1] = d_terms * (1 - slopes * u) / (2 * deviation)
        d_draws = (d_moments @ g.slopes.reshape(*u.shape, 2, -1))[..., 0, :]
        d_spread = (d_draws[..., : len(h.mean)] * nodes).sum(0)
        gradient = self._gradient(X, h, d_draws.sum(0), d_spread / (2 * spread))
        return top + np.log(size / len(nodes)), gradient

    def _outer_inputs(self, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        p, own = H.shape[-1], self.stages[1].inputs
        Z = np.empty((*H.shape[:-1], p + len(own)))
        Z[..., :p], Z[..., p:] = H, X[:, own]
        return Z

    def _gradient(
        self, X: np.ndarray, h: Prediction, d_inputs: np.ndarray, d_variance: np.ndarray
    ) -> np.ndarray:
        """Carry gradients in g's inputs and in the `N x p` variances of h back to X."""
        p, gradient = len(h.mean), np.zeros(X.shape)
        through_mean = d_inputs.T[:p, :, None] * h.slopes[:, :, 0]
        through_variance = d_variance.T[..., None] * h.slopes[:, :, 1]
        gradient[:, self.stages[0].inputs] = (through_mean + through_variance).sum(0)
        gradient[:, self.stages[1].inputs] += d_inputs[:, p:]
        return gradient


def _is_plain_pair(model: NetworkModel) -> bool:
    """Whether a model is one kriging stage that feeds another, and nothing more."""
    # A subclass may predict, or gather a stage's inputs, in a way of its own.
    return (
        type(model).posterior is NetworkModel.posterior
        and [type(stage) for stage in model.stages] == [Stage, Stage]
        and len(model.stages[1].parents) == 1
        and all(isinstance(member, KrigingModel) for member in model.models)
        and model.shows_lone_objective
    )


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, evaluate: Evaluation) -> Tensor:
        points = X.detach().double().numpy()
        # Like PyTorch, say nothing of the branches that `where` throws away.
        with np.errstate(all="ignore"):
            value, gradient = evaluate(points.reshape(-1, X.shape[-1]))
        ctx.save_for_backward(torch.from_numpy(gradient.reshape(X.shape)))
        return torch.from_numpy(value.reshape(X.shape[:-2]))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_value: Tensor) -> tuple[Tensor, None]:
        return d_value[..., None, None] * ctx.saved_tensors[0], None
