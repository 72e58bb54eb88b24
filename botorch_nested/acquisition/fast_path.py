"""The log improvement of two kriging stages and its gradient, in one pass of NumPy.

L-BFGS-B follows a thin ridge for hundreds of evaluations, mostly of one or two points.
The general route through `Propagator` and autograd gives the same numbers, and serves
every other model, device and size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from botorch_nested.acquisition.improvement import LOWEST_LOG
from botorch_nested.graph import Stage
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gaussian import log_unit_improvement, safe_sqrt
from botorch_nested.numerics.gp.precision import EXTEND_BELOW
from botorch_nested.numerics.quadrature import Integral
from botorch_nested.numerics.warped_improvement import MeanDerivative
from botorch_nested.numerics.warps import Warp
from botorch_nested.posteriors.numpy_backend.jacobians import Jacobians
from botorch_nested.posteriors.numpy_backend.moments import Moments
from botorch_nested.posteriors.numpy_backend.tables import NumpyKriging, as_numpy

# With more features than this in all, arithmetic outweighs PyTorch's overhead.
_MOST_FEATURES = 2**18
# A draw whose log lies this far below the largest needs no extra digits.
_NEGLIGIBLE = 20
# Below this log improvement, any variance needs them.
_FAR_TAIL = -100
# How many deviations from its mean a draw may lie.
_MOST_DEVIATIONS = 5
# The weight of the tail in BoTorch's `fatplus`.
_TAIL = 0.1

# An acquisition's general route from points to values.
Route = Callable[[Tensor], Tensor]
# `N` values, and their `N x d` gradients.
Scores = tuple[np.ndarray, np.ndarray]
# Maps `S x N` gains and deviations to log improvements, and to their slopes in both.
Logs = tuple[np.ndarray, np.ndarray, np.ndarray]
Terms = Callable[[np.ndarray, np.ndarray], Logs]


@dataclass(frozen=True)
class FastPath:
    """Two stages with a single objective, whose loss is `sign` times the output.

    Its methods map the `batch x 1 x d` points to `batch` log improvements on `best`.
    They take the general route too, which serves second derivatives.

    Attributes:
        root: That of the correlation of the inner outputs, if they have one.
        warp: That of the loss, if it has one.
    """

    X: Tensor
    stages: tuple[Stage, ...]
    inner: NumpyKriging
    outer: NumpyKriging
    sign: float
    best: float
    root: np.ndarray | None
    warp: Warp | None

    @classmethod
    def find(
        cls, model: NetworkModel, X: Tensor, sign: float, best: Tensor, draws: int
    ) -> FastPath | None:
        """Return the fast path if there is one, and it pays at so many draws a point."""
        is_searched = X.requires_grad and torch.is_grad_enabled() and X.is_cpu
        is_fixed = best.numel() == 1 and not best.requires_grad
        is_single = X.numel() > 0 and X.shape[-2:] == (1, model.dim)
        if not (is_searched and is_fixed and is_single and _is_plain_pair(model)):
            return None
        inner, outer = (as_numpy(member.predictor) for member in model.models)
        if inner is None or outer is None:
            return None
        if X.shape[:-1].numel() * (inner.size + draws * outer.size) > _MOST_FEATURES:
            return None
        root = model.models[0].output_root
        root = None if root is None else root.numpy()
        warp = outer.output_warp and outer.output_warp.rescaled(sign, 0.0)
        return cls(X, model.stages, inner, outer, sign, best.item(), root, warp)

    @property
    def normals(self) -> int:
        """How many a draw of h takes."""
        return len(self.inner.runs) if self.root is None else self.root.shape[-1]

    @cached_property
    def warped_best(self) -> float:
        return self.best if self.warp is None else self.warp.apply(self.best).item()

    def first_order(self, general: Route) -> Tensor | None:
        """Integrate the first-order distribution, unless h is warped by a square."""
        if (warp := self.inner.output_warp) and warp.is_square is not None:
            return None
        return _WithGradient.apply(self.X, self._first_order, general)

    def full(self, nodes: Tensor, general: Route) -> Tensor:
        """Average the last stage's improvement over `S x normals` draws of h."""
        average = partial(self._average, nodes=nodes.numpy(), terms=self._expected)
        return _WithGradient.apply(self.X, average, general)

    def sampled(self, normals: Tensor, tau: float, general: Route) -> Tensor:
        """Average the gain's `fatplus` over `S x (normals + 1)` draws of h and g."""
        nodes, last = np.hsplit(normals.double().numpy(), [-1])
        terms = partial(self._sampled, normals=-self.sign * last, tau=tau)
        average = partial(self._average, nodes=nodes, terms=terms)
        return _WithGradient.apply(self.X, average, general)

    def _first_order(self, X: np.ndarray) -> Scores:
        h = self._inner_moments(X)
        H, rate = self._unwarped(h.mean.T)
        g = Jacobians(self.outer, self._outer_inputs(H, X))
        spread, c_g, p = h.deviation.T * rate, safe_sqrt(g.variance[0]), len(h.mean)
        # From the slopes of g's mean and variance to those of the loss and of c_g.
        units = np.empty((len(X), 2, 1))
        units[:, 0, 0], units[:, 1, 0] = self.sign, 0.5 / c_g
        slopes = units * g.slopes[0]
        c_h, c_hg = spread * slopes[:, 0, :p], spread * slopes[:, 1, :p]
        if self.root is not None:
            c_h, c_hg = c_h @ self.root, c_hg @ self.root
        integral = Integral(self.warped_best - self.sign * g.mean[0], c_h, c_g, c_hg)
        value = integral.value
        if self.warp is not None:
            value = value - np.log(self.warp.derivative(self.best).item())

        d_gain, d_c_h, d_c_g, d_c_hg = integral.gradients()
        d_c_g = d_c_g - (d_c_hg * c_hg).sum(-1) / c_g
        if self.root is not None:
            d_c_h, d_c_hg = d_c_h @ self.root.T, d_c_hg @ self.root.T
        d_slopes = np.zeros(slopes.shape)
        d_slopes[:, 0, :p], d_slopes[:, 1, :p] = spread * d_c_h, spread * d_c_hg
        d_inputs = d_c_g[:, None] * slopes[:, 1] - d_gain[:, None] * slopes[:, 0]
        d_inputs += g.through_slopes((units * d_slopes)[None])[0]
        d_spread = d_c_h * slopes[:, 0, :p] + d_c_hg * slopes[:, 1, :p]
        if (warp := self.inner.output_warp) is not None:
            d_inputs[:, :p] -= d_spread * spread * warp.relative_curvature(H)
        d_inputs[:, :p] *= rate
        return value, self._gradient(X, h, d_inputs, d_spread * rate)

    def _average(self, X: np.ndarray, nodes: np.ndarray, terms: Terms) -> Scores:
        h, shape = self._inner_moments(X), (len(nodes), len(X))
        nodes = (nodes if self.root is None else nodes @ self.root.T)[:, None]
        H, rate = self._unwarped(h.mean.T + h.deviation.T * nodes)
        Z = self._outer_inputs(H, X)
        g = Moments(self.outer, Z.reshape(-1, Z.shape[-1]))

        def read(shift: np.ndarray | float = 0) -> tuple[np.ndarray, ...]:
            gain = self.warped_best - self.sign * g.mean + shift
            return terms(gain.reshape(shape), g.deviation.reshape(shape))

        if g.share.min() < EXTEND_BELOW:
            rounding = _MOST_DEVIATIONS * g.rounding
            most, least = read(rounding)[0], read(-rounding)[0]
            g.polish((most > least.max(0) - _NEGLIGIBLE).ravel())
        logs, d_gain, d_deviation = read()
        if (is_far := logs.max(0) < _FAR_TAIL).any():
            # There the log is a multiple of 1 / variance, and has all of its rounding.
            g.polish((is_far & (logs > logs.max(0) - _NEGLIGIBLE)).ravel(), below=1.0)
            logs, d_gain, d_deviation = read()
        top = logs.max(0)
        shares = np.exp(np.maximum(logs - top, -80))
        size = shares.sum(0)

        shares /= size
        d_moments = (-self.sign * shares * d_gain, shares * d_deviation)
        d_draws = g.gradient(*(d.reshape(1, -1) for d in d_moments)).reshape(Z.shape)
        d_draws[..., : len(h.mean)] *= rate
        d_spread = (d_draws[..., : len(h.mean)] * nodes).sum(0)
        gradient = self._gradient(X, h, d_draws.sum(0), d_spread)
        return top + np.log(size / len(nodes)), gradient

    def _expected(self, gain: np.ndarray, deviation: np.ndarray) -> Logs:
        u = gain / deviation
        logs, slopes = log_unit_improvement(u)
        logs += np.log(deviation)
        d_gain, d_deviation = slopes / deviation, (1 - slopes * u) / deviation
        if self.warp is None:
            return logs, d_gain, d_deviation
        factor = MeanDerivative(self.warp, self.warped_best, gain, deviation)
        in_gain, in_deviation = factor.gradients()
        return logs + factor.log_value, d_gain + in_gain, d_deviation + in_deviation

    def _sampled(
        self, gain: np.ndarray, deviation: np.ndarray, normals: np.ndarray, tau: float
    ) -> Logs:
        gain, rate = gain + deviation * normals, 1.0
        if self.warp is not None:
            loss = self.warp.invert(self.warped_best - gain)
            gain, rate = self.best - loss, 1 / self.warp.derivative(loss)
        x = gain / tau
        bell = 1 / (1 + x * x)
        smoothed = np.logaddexp(x, 0) + _TAIL * bell
        slopes = rate * (expit(x) - (2 * _TAIL) * x * bell * bell) / (tau * smoothed)
        return np.log(tau * smoothed), slopes, slopes * normals

    def _unwarped(self, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return `... x p` inner outputs in the user's units, and their slopes."""
        if (warp := self.inner.output_warp) is None:
            return warped, 1.0
        return (H := warp.invert(warped)), 1 / warp.derivative(H)

    def _inner_moments(self, X: np.ndarray) -> Moments:
        h = Moments(self.inner, X.take(self.stages[0].inputs, -1))
        h.polish()
        return h

    def _outer_inputs(self, H: np.ndarray, X: np.ndarray) -> np.ndarray:
        p, own = H.shape[-1], self.stages[1].inputs
        Z = np.empty((*H.shape[:-1], p + len(own)))
        Z[..., :p], Z[..., p:] = H, X[:, own]
        return Z

    def _gradient(
        self, X: np.ndarray, h: Moments, d_inputs: np.ndarray, d_spread: np.ndarray
    ) -> np.ndarray:
        """Carry gradients in h's warped means, x' and h's `N x p` deviations to X."""
        p, gradient = len(h.mean), np.zeros(X.shape)
        gradient[:, self.stages[0].inputs] = h.gradient(d_inputs.T[:p], d_spread.T)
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
            (gradient,) = torch.autograd.grad(
                ctx.general(X).sum(), X, create_graph=True
            )
        return d_value[..., None, None] * gradient, None, None
