"""The paper's two other acquisitions: a confidence bound and quantile improvement."""

from __future__ import annotations

import math
from statistics import NormalDist

from botorch.acquisition.objective import PosteriorTransform
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_nested.acquisition.base import SinglePointAcquisition, precise
from botorch_nested.acquisition.improvement import bounded_log, first_order_improvement
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.first_order import FirstOrderDistribution
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.numerics.warps import Warp


def srinivas_beta(step: int, d: int, delta: float = 0.1) -> float:
    """Return the schedule 2 log(d t^2 pi^2 / (6 delta)) of Srinivas et al. (2010)."""
    return 2 * math.log(d * step**2 * math.pi**2 / (6 * delta))


def _quantile(loss: FirstOrderDistribution, z: float, warp: Warp | None) -> Tensor:
    """Return the loss z deviations above its warped mean, in its own units."""
    value = loss.mean + z * safe_sqrt(loss.variance)
    return value if warp is None else warp.invert(value)


class NestedConfidenceBound(SinglePointAcquisition):
    """mean + sqrt(beta * variance), from the first-order moments.

    With `maximize=False` it is the paper's lower confidence bound, negated so that
    larger is still better. A transformed objective has its bound taken on the
    transformed scale, and brought back to the user's units.

    Args:
        model: A fitted `NestedModel` or `NetworkModel`.
        beta: The weight of the variance, at least 0.
        maximize: If False, lower values are better.
        posterior_transform: A `ScalarizedPosteriorTransform`, for several outputs.
        X_pending: `q x d` points under evaluation, taken to come out as predicted.

    Example:
        >>> acqf = NestedConfidenceBound(model, beta=4.0, maximize=False)
    """

    def __init__(
        self,
        model: NetworkModel,
        beta: float,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        if not beta >= 0:
            raise ValueError(f"beta is {beta}. Give a number of at least 0.")
        super().__init__(model, maximize, posterior_transform, X_pending)
        self.beta = beta

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x 1 x d` points to `batch` values."""
        loss, warp = self.warped_loss(X)
        return -_quantile(loss, -(self.beta**0.5), warp)[..., 0, 0].to(X)


class LogNestedQuantileImprovement(SinglePointAcquisition):
    """The log of the expected quantile improvement (EQI) of Picheny et al. (2013).

    One more run with noise variance t^2, where the variance is s^2, moves the cautious
    quantile to mean + z s t / sqrt(s^2 + t^2), give or take s^2 / sqrt(s^2 + t^2).
    Here that move has the shape of the first-order distribution instead of a Gaussian.
    With t = 0 this is `LogNestedAnalyticEI`. A transformed objective is treated on the
    transformed scale, whose derivative at the best quantile converts t and the result.

    Args:
        model: A fitted `NestedModel` or `NetworkModel`.
        X_baseline: The `n x d` runs so far, whose best quantile is the one to beat.
        noise_variance: t^2, in the objective's units.
        level: The level of the quantile, whose standard normal value is z.
        maximize: If False, improvement is a decrease.
        posterior_transform: A `ScalarizedPosteriorTransform`, for several outputs.
        X_pending: `q x d` points under evaluation, taken to come out as predicted.

    Example:
        >>> acqf = LogNestedQuantileImprovement(model, train_X, noise_variance=1e-4)
    """

    _log = True
    noise_variance: Tensor
    best_quantile: Tensor

    def __init__(
        self,
        model: NetworkModel,
        X_baseline: Tensor,
        noise_variance: float | Tensor = 0.0,
        level: float = 0.9,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        if not 0.5 <= level < 1:
            raise ValueError(f"level is {level}. Give one from 0.5 up to, but not, 1.")
        super().__init__(model, maximize, posterior_transform, None)
        self.z, self.X_baseline = NormalDist().inv_cdf(level), X_baseline
        self.register_buffer("noise_variance", precise(noise_variance, model))
        self.register_buffer("best_quantile", self._best_quantile())
        self.set_X_pending(X_pending)

    def _derive(self, changed: str) -> None:
        if changed != "X_pending":
            self.believer = self.model
            self.best_quantile = self._best_quantile()
        super()._derive(changed)

    def _best_quantile(self) -> Tensor:
        loss, warp = self.warped_loss(self.X_baseline.detach())
        return self.sign * _quantile(loss, self.z, warp).amin((-2, -1))

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x 1 x d` points to `batch` values."""
        (loss, warp), best = self.warped_loss(X), self.loss_to_beat(self.best_quantile)
        noise = self.noise_variance[..., None, None]
        if warp is not None:
            noise = noise * warp.derivative(best).square()
        shrink = safe_sqrt(loss.variance) / safe_sqrt(loss.variance + noise)
        moved = FirstOrderDistribution(
            loss.mean + self.z * shrink * noise.sqrt(),
            loss.c_h * shrink.unsqueeze(-1),
            loss.c_g * shrink,
            loss.c_hg * shrink.unsqueeze(-1),
        )
        value = first_order_improvement(moved.log_expected_improvement, best, warp)
        return bounded_log(value[..., 0, 0]).to(X)
