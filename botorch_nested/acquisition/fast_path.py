"""The log improvement of kriging stages and its gradient, in one pass of NumPy.

L-BFGS-B follows a thin ridge for hundreds of evaluations, mostly of one or two points.
The general route through `Propagator` and autograd gives the same numbers, and serves
every other model, device and size.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from botorch_nested.acquisition.improvement import LOWEST_LOG, TAIL_WEIGHT
from botorch_nested.graph import Stage
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gaussian import log_unit_improvement
from botorch_nested.numerics.quadrature import Integral
from botorch_nested.numerics.warped_improvement import MeanDerivative
from botorch_nested.posteriors.numpy_backend.propagation import (
    FirstOrder,
    Mixture,
    Node,
    connect,
)
from botorch_nested.posteriors.numpy_backend.tables import as_numpy

# With more features than this in all, arithmetic outweighs PyTorch's overhead.
_MOST_FEATURES = 2**20
# A draw whose log lies this far below the largest is left out of sum and gradient.
_VANISHING = 30

# An acquisition's general route from points to values.
Route = Callable[[Tensor], Tensor]
# `N` values, and their `N x d` gradients.
Scores = tuple[np.ndarray, np.ndarray]
# Maps `S x N` gains and deviations to log improvements, and to their gradients in both.
Logs = tuple[np.ndarray, np.ndarray, np.ndarray]
Terms = Callable[[np.ndarray, np.ndarray], Logs]


class FastPath:
    """Scores points under a network with a single objective.

    Its methods return `batch` log improvements. They take the general route too, which
    serves second derivatives.

    Args:
        X: `batch x 1 x d` points.
        nodes: The stages.
        sign: The loss is this times the objective.
        best: The loss to beat.

    Attributes:
        normals: How many a draw of all stages but the last takes.
    """

    def __init__(self, X: Tensor, nodes: list[Node], sign: float, best: float) -> None:
        self.X, self.nodes, self.sign, self.best = X, nodes, sign, best
        self.normals, warp = nodes[0].root.shape[-1], nodes[-1].model.output_warp
        self.warp = warp.rescaled(sign, 0.0) if warp and sign < 0 else warp
        self.warped_best = best if self.warp is None else self.warp.apply(best).item()

    @classmethod
    def find(
        cls, model: NetworkModel, X: Tensor, sign: float, best: Tensor, draws: int
    ) -> FastPath | None:
        """Return the fast path, if there is one and it pays.

        Args:
            model: The network.
            X: `batch x q x d` points.
            sign: The loss is this times the objective.
            best: The loss to beat.
            draws: How many predictions of each later stage a point costs.
        """
        is_searched = X.requires_grad and torch.is_grad_enabled() and X.is_cpu
        is_fixed = best.numel() == 1 and not best.requires_grad
        is_single = X.numel() > 0 and X.shape[-2:] == (1, model.dim)
        if not (is_searched and is_fixed and is_single and _is_plain(model)):
            return None
        tables, roots, size = [], [], 0
        for stage, member in zip(model.stages, model.models, strict=True):
            if (table := as_numpy(member.predictor)) is None:
                return None
            root = member.output_root
            roots.append(np.eye(member.num_outputs) if root is None else root.numpy())
            tables.append(table)
            size += table.size * (draws if stage.parents else 1)
        if X.shape[:-1].numel() * size > _MOST_FEATURES:
            return None
        return cls(X, connect(model.stages, tables, roots), sign, best.item())

    def first_order(self, general: Route) -> Tensor | None:
        """Integrate the first order, unless a later stage's outputs share kernels."""
        if any(node.inherited and node.model.sharing for node in self.nodes):
            return None
        return _WithGradient.apply(self.X, self._first_order, general)

    def full(
        self, normals: Tensor, sd_scale: float, tau: float, general: Route
    ) -> Tensor:
        """Average the last stage's improvement over `S x normals` draws of h."""
        terms = partial(self._expected, sd_scale=sd_scale, tau=tau)
        average = partial(self._average, normals=normals.numpy(), terms=terms)
        return _WithGradient.apply(self.X, average, general)

    def sampled(self, normals: Tensor, tau: float, general: Route) -> Tensor:
        """Average the gain's `fatplus` over `S x (normals + 1)` draws of h and g."""
        early, last = np.hsplit(normals.double().numpy(), [-1])
        terms = partial(self._sampled, normals=-self.sign * last, tau=tau)
        average = partial(self._average, normals=early, terms=terms)
        return _WithGradient.apply(self.X, average, general)

    def _first_order(self, X: np.ndarray) -> Scores:
        Z, sign = FirstOrder(self.nodes, X), self.sign
        gain = self.warped_best - sign * Z.mean
        integral = Integral(gain, sign * Z.c_h, Z.c_g, Z.c_hg)
        value = integral.value
        if self.warp is not None:
            value = value - np.log(self.warp.derivative(self.best).item())
        d_gain, d_c_h, d_c_g, d_c_hg = integral.gradients()
        return value, Z.gradient(-sign * d_gain, sign * d_c_h, d_c_g, d_c_hg)

    def _average(self, X: np.ndarray, normals: np.ndarray, terms: Terms) -> Scores:
        mixture = Mixture(self.nodes, X, normals)
        gain = self.warped_best - self.sign * mixture.mean
        logs, d_gain, d_deviation = terms(gain, mixture.deviation)
        top = logs.max(0)
        weights = np.exp(logs - top) * (logs > top - _VANISHING)
        size = weights.sum(0)
        weights /= size
        d_mean = -self.sign * weights * d_gain
        gradient = mixture.gradient(d_mean, weights * d_deviation)
        return top + np.log(size / len(normals)), gradient

    def _expected(
        self, gain: np.ndarray, deviation: np.ndarray, sd_scale: float, tau: float
    ) -> Logs:
        deviation = sd_scale * deviation
        u = gain / deviation
        logs, in_u = log_unit_improvement(u)
        logs += np.log(deviation)
        d_gain, d_deviation = in_u / deviation, (1 - in_u * u) / deviation
        if self.warp is not None:
            factor = MeanDerivative(self.warp, self.warped_best, gain, deviation)
            in_gain, in_deviation = factor.gradients()
            logs += factor.log_value
            d_gain, d_deviation = d_gain + in_gain, d_deviation + in_deviation
        distance = np.hypot(1, gain / tau)
        tail = np.log(TAIL_WEIGHT * tau) - 2 * np.log(distance)
        weight, in_tail = expit(logs - tail), -2 * gain / (tau * distance) ** 2
        d_gain = weight * d_gain + expit(tail - logs) * in_tail
        return np.logaddexp(logs, tail), d_gain, sd_scale * weight * d_deviation

    def _sampled(
        self, gain: np.ndarray, deviation: np.ndarray, normals: np.ndarray, tau: float
    ) -> Logs:
        gain, rate = gain + deviation * normals, 1.0
        if self.warp is not None:
            loss = self.warp.invert(self.warped_best - gain)
            gain, rate = self.best - loss, 1 / self.warp.derivative(loss)
        x = gain / tau
        tail = TAIL_WEIGHT / (1 + x * x)
        smoothed = np.logaddexp(x, 0) + tail
        d_gain = rate * (expit(x) - 2 * x * tail / (1 + x * x)) / (tau * smoothed)
        return np.log(tau * smoothed), d_gain, d_gain * normals


def _is_plain(model: NetworkModel) -> bool:
    """Whether a model is two or more kriging stages, and nothing else."""
    # A subclass may predict, or gather a stage's inputs, in a way of its own.
    return (
        type(model).posterior is NetworkModel.posterior
        and len(model.stages) > 1
        and all(type(stage) is Stage for stage in model.stages)
        and all(len(set(s.parents)) == len(s.parents) for s in model.stages)
        and all(isinstance(member, KrigingModel) for member in model.models)
        and model.shows_lone_objective
    )


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, X: Tensor, evaluate: Callable[[np.ndarray], Scores], general: Route
    ) -> Tensor:
        points = X.detach().double().numpy()
        # Like PyTorch, say nothing of the branches that `where` throws away.
        with np.errstate(all="ignore"):
            value, gradient = evaluate(points.reshape(-1, X.shape[-1]))
        if value.min() < LOWEST_LOG:
            # This is `bounded_log`.
            excess = np.maximum(value / LOWEST_LOG, 1)
            value = np.where(excess > 1, LOWEST_LOG * (1 + np.log(excess)), value)
            gradient /= excess[:, None]
        ctx.general = general
        ctx.save_for_backward(X, torch.from_numpy(gradient.reshape(X.shape)))
        return torch.from_numpy(value.reshape(X.shape[:-2]))

    @staticmethod
    def backward(ctx: Any, d_value: Tensor) -> tuple[Tensor, None, None]:
        X, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():
            # The caller wants to differentiate the gradient, which takes a graph.
            total = ctx.general(X).sum()
            (gradient,) = torch.autograd.grad(total, X, create_graph=True)
        return d_value[..., None, None] * gradient, None, None
