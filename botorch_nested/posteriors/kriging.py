"""The Gaussian posterior of a kriging model."""

from __future__ import annotations

from functools import cached_property

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, RootLinearOperator
from torch import Tensor

from botorch_nested.posteriors.predictor import KrigingPredictor
from botorch_nested.posteriors.shared import SharedPredictor


class KrigingPosterior(GPyTorchPosterior):
    """A `GPyTorchPosterior` without GPyTorch's floors, which are in raw output units.

    The joint covariance is only formed if `distribution` or a sample needs it.
    """

    def __init__(
        self,
        predictor: KrigingPredictor | SharedPredictor,
        X: Tensor,
        noise: Tensor | None = None,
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
        mean, root = (part.to(self.dtype) for part in self._joint)
        if not self._is_mt:
            return MultivariateNormal(
                mean[..., 0], RootLinearOperator(root[..., 0, :, :])
            )
        covariance = BlockDiagLinearOperator(RootLinearOperator(root))
        return MultitaskMultivariateNormal(mean, covariance, interleaved=False)

    def rsample_from_base_samples(
        self, sample_shape: torch.Size, base_samples: Tensor
    ) -> Tensor:
        mean, root = self._joint
        normals = base_samples.to(mean).reshape(*sample_shape, *mean.shape)
        return correlate(mean, root, normals).to(self.dtype)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = self._X.new_empty(self._extended_shape(shape)).normal_()
        return self.rsample_from_base_samples(shape, normals)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._predictor.moments(self._X)
        return mean, variance if self._noise is None else variance + self._noise

    @cached_property
    def _joint(self) -> tuple[Tensor, Tensor]:
        mean, root = self._predictor.joint_root(self._X, self._noise)
        return mean[..., self._outputs], root[..., self._outputs, :, :]


def correlate(mean: Tensor, root: Tensor, normals: Tensor) -> Tensor:
    """Draw `... x q x m` samples from `... x m x q x q` roots, without copying them."""
    return mean + torch.einsum("...mij,...jm->...im", root, normals)
