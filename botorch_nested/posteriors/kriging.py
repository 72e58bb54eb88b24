"""The posterior of a kriging model: Gaussian, or a warp of one."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, RootLinearOperator
from torch import Tensor

from botorch_nested.numerics.gaussian import log_density, normal_quantile, safe_sqrt
from botorch_nested.numerics.warps import Warp
from botorch_nested.posteriors.predictor import KrigingPredictor
from botorch_nested.posteriors.shared import SharedPredictor

Predictor = KrigingPredictor | SharedPredictor


class TangentPredictor:
    """Extends a predictor's moments at the first of q points by its exact gradients.

    Between points that are very close, the predictor's own rounding would swamp the
    differences. These are exact, and cost hardly more than one point.
    """

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.output_warp = predictor, predictor.output_warp

    def moments(self, X: Tensor, fused: bool = False) -> tuple[Tensor, Tensor]:
        first = X[..., :1, :]
        mean, variance, gradients = self.predictor.gradients(first, fused)
        of_mean, of_variance = gradients[..., 0, :, :, :].unbind(-3)
        changed = variance + (X - first) @ of_variance
        return mean + (X - first) @ of_mean, changed.maximum(variance / 2)


class AddedNoise(NamedTuple):
    """Variances that broadcast to `q x m`, on the warped scale or in user's units."""

    variance: Tensor
    is_warped: bool

    def warped(self, predictor: Predictor, X: Tensor) -> Tensor:
        """Return them on the warped scale at `... x q x d` points, to first order."""
        warp = predictor.output_warp
        if warp is None or self.is_warped:
            return self.variance
        return self.variance * warp.derivative(warp.invert(predictor.means(X))).square()


def warped_moments(
    predictor: Predictor, X: Tensor, noise: AddedNoise | None, fused: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the `... x q x m` means and variances on the warped scale."""
    mean, variance = predictor.moments(X, fused)
    return mean, variance if noise is None else variance + noise.warped(predictor, X)


def user_moments(
    predictor: Predictor, X: Tensor, noise: AddedNoise | None, fused: bool = False
) -> tuple[Tensor, Tensor]:
    """Return them in the user's units."""
    warp = predictor.output_warp
    if warp is None:
        return warped_moments(predictor, X, noise, fused)
    if noise is None or noise.is_warped:
        return warp.moments(*warped_moments(predictor, X, noise, fused))
    mean, variance = warp.moments(*predictor.moments(X, fused))
    return mean, variance + noise.variance


class KrigingPosterior(GPyTorchPosterior):
    """A `GPyTorchPosterior` without GPyTorch's floors, which are in raw output units.

    The joint covariance is only formed if `distribution` or a sample needs it.

    Args:
        predictor: The factorised model.
        X: `batch x q x d` points.
        noise: Observation noise to add, if any.
        output_indices: The outputs to keep; by default all.
    """

    def __init__(
        self,
        predictor: Predictor,
        X: Tensor,
        noise: AddedNoise | None = None,
        output_indices: list[int] | None = None,
    ) -> None:
        self._predictor, self._X, self._noise = predictor, X.to(predictor.offset), noise
        self._outputs = list(output_indices or range(predictor.m))
        self._dtype = X.dtype if X.is_floating_point() else self._X.dtype
        self._is_mt = len(self._outputs) > 1

    @property
    def device(self) -> torch.device:
        return self._X.device

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def mean(self) -> Tensor:
        return self._moments[0][..., self._outputs].to(self.dtype)

    @property
    def variance(self) -> Tensor:
        return self._moments[1][..., self._outputs].to(self.dtype)

    @cached_property
    def distribution(self) -> MultivariateNormal:
        mean, root = (part.to(self.dtype) for part in self._gaussian)
        if not self._is_mt:
            covariance = RootLinearOperator(root[..., 0, :, :])
            return MultivariateNormal(mean[..., 0], covariance)
        covariance = BlockDiagLinearOperator(RootLinearOperator(root))
        return MultitaskMultivariateNormal(mean, covariance, interleaved=False)

    def rsample_from_base_samples(
        self, sample_shape: torch.Size, base_samples: Tensor
    ) -> Tensor:
        mean = self._joint[0]
        normals = base_samples.to(mean).reshape(*sample_shape, *mean.shape)
        return self.draw(normals).to(self.dtype)

    def draw(self, normals: Tensor) -> Tensor:
        """Turn standard normals that broadcast against the means into samples."""
        return self._in_user_units(correlate(*self._joint, normals))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = self._X.new_empty(self._extended_shape(shape)).normal_()
        return self.rsample_from_base_samples(shape, normals)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return user_moments(self._predictor, self._X, self._noise)

    @cached_property
    def _joint(self) -> tuple[Tensor, Tensor]:
        noise = self._noise and self._noise.warped(self._predictor, self._X)
        mean, root = self._predictor.joint_root(self._X, noise)
        return mean[..., self._outputs], root[..., self._outputs, :, :]

    @property
    def _gaussian(self) -> tuple[Tensor, Tensor]:
        return self._joint

    def _in_user_units(self, values: Tensor) -> Tensor:
        return values


class WarpedPosterior(KrigingPosterior):
    """The posterior of outputs that are Gaussian on a warped scale.

    Samples, moments, quantiles and densities are those of the outputs themselves.
    `distribution` is the Gaussian with their moments, and with the warped correlations.
    """

    def quantile(self, value: Tensor) -> Tensor:
        """Return the marginal quantiles at the level `value`; several levels stack."""
        if value.numel() > 1:
            return torch.stack([self.quantile(level) for level in value])
        mean, deviation = self._marginals
        warped = mean + deviation * normal_quantile(value.to(mean))
        return self._in_user_units(warped).to(self.dtype)

    def density(self, value: Tensor) -> Tensor:
        """Return the marginal densities at `value`; several values stack."""
        if value.numel() > 1:
            return torch.stack([self.density(one) for one in value])
        (mean, deviation), value = self._marginals, value.to(self._X)
        density = log_density((self._warp.apply(value) - mean) / deviation).exp()
        return (density * self._warp.derivative(value) / deviation).to(self.dtype)

    @cached_property
    def _warp(self) -> Warp:
        assert self._predictor.output_warp is not None
        return self._predictor.output_warp.map(lambda part: part[..., self._outputs])

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        mean, variance = warped_moments(self._predictor, self._X, self._noise)
        return mean[..., self._outputs], safe_sqrt(variance[..., self._outputs])

    @property
    def _gaussian(self) -> tuple[Tensor, Tensor]:
        mean, variance = (part[..., self._outputs] for part in self._moments)
        root = self._joint[1]
        factor = safe_sqrt(variance).mT / root.norm(dim=-1)
        return mean, root * factor.unsqueeze(-1)

    def _in_user_units(self, values: Tensor) -> Tensor:
        return self._warp.invert(values)


def correlate(mean: Tensor, root: Tensor, normals: Tensor) -> Tensor:
    """Draw `... x q x m` samples from `... x m x q x q` roots, without copying them."""
    return mean + torch.einsum("...mij,...jm->...im", root, normals)
