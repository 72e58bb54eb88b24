"""The posterior of a network's outputs, which is not Gaussian."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import torch
from botorch.acquisition.objective import (
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.posteriors import Posterior
from botorch.sampling import IIDNormalSampler, MCSampler, SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_nested.numerics.first_order import FirstOrderDistribution, VarianceParts
from botorch_nested.numerics.mixture import GaussianMixture
from botorch_nested.numerics.warps import Warp
from botorch_nested.posteriors.propagation import Propagator

MOMENT_NODES = 128
QUANTILE_NODES = 1024
# A pass over the draws is quickest with about so many values, which fit the CPU's
# cache. But each pass predicts the first stages again, so it takes at least a few.
_CHUNK_VALUES, _FEWEST_DRAWS, _MOST_VALUES = 2**18, 4, 2**20


class NestedPosterior(Posterior):
    """Draw each stage's outputs, then the next stage at that draw.

    Samples are joint over the q points. `mean`, `variance`, `cdf`, `density` and
    `quantile` describe the same distribution, point by point: they integrate the last
    stage exactly and the earlier ones over fixed nodes, so they are deterministic and
    differentiable. `first_order` is the paper's approximation. All are `batch x q x o`,
    in the user's units.

    Args:
        propagator: The network.
        X: `batch x q x d` points.
        readout: `total outputs x o` weights.
        offset: What is added to the o outputs.
        dtype: That of the results.
    """

    def __init__(
        self,
        propagator: Propagator,
        X: Tensor,
        readout: Tensor,
        offset: Tensor | float,
        dtype: torch.dtype,
    ) -> None:
        self._propagator, self._X = propagator, X
        self._readout, self._offset, self._dtype = readout, offset, dtype

    @property
    def device(self) -> torch.device:
        return self._X.device

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def batch_shape(self) -> torch.Size:
        return self._X.shape[:-2]

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self._X.shape[:-1], max(sum(self._propagator.normals), 1)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    @property
    def mean(self) -> Tensor:
        return self._coarse.mean.to(self.dtype)

    @property
    def variance(self) -> Tensor:
        return self._coarse.variance.to(self.dtype)

    @property
    def ends_uncertain(self) -> bool:
        """Whether the last stage adds uncertainty, unlike a known function."""
        return self._propagator.normals[-1] > 0

    @property
    def warp(self) -> Warp | None:
        """The last stage's transform, with `apply`, `invert` and `derivative`.

        It is None if there is none, or if an output is a sum of several.
        """
        return self._on_warped_scale[1]

    @cached_property
    def warped(self) -> NestedPosterior:
        """The posterior of `warp.apply` of the outputs; without a warp, of themselves.

        Its `first_order`, which the acquisitions use, linearises at the medians of h.
        """
        propagator, readout = self._on_warped_scale[0], self._readout
        return NestedPosterior(propagator, self._X, readout, self._offset, self.dtype)

    @cached_property
    def first_order(self) -> FirstOrderDistribution:
        """The distribution with every stage linearised, in the working precision."""
        Z = self._propagator.first_order(self._X, self._readout)
        return FirstOrderDistribution(Z.mean + self._offset, Z.c_h, Z.c_g, Z.c_hg)

    @property
    def variance_parts(self) -> VarianceParts:
        """The inner, outer and combined parts of the first-order variance."""
        parts = self.first_order.variance_parts
        return VarianceParts(*(part.to(self.dtype) for part in parts))

    @property
    def distribution(self) -> torch.distributions.Distribution:
        raise _NotGaussianError(
            "A nested posterior is not Gaussian, so it has no `distribution`. Use a "
            "Monte Carlo acquisition or objective, or `posterior.first_order`."
        )

    mvn = distribution

    def mixture(self, nodes: int) -> GaussianMixture:
        """Return the `S x batch x q x o` moments given `nodes` upstream draws.

        Those of `warped` describe Gaussians.
        """
        normals = self._propagator.nodes(nodes, self._X)
        chunks = normals.split(self._draws_in_a_pass)
        parts = [self._propagator.mixture(self._X, c, self._readout) for c in chunks]
        means, variances = (torch.cat(part) for part in zip(*parts, strict=True))
        return GaussianMixture(means + self._offset, variances)

    def cdf(self, value: Tensor | float) -> Tensor:
        """Return the probability of staying below `value`; a 1-d `value` stacks."""
        cdf, warp = self._fine.smoothed(0.01).cdf, self.warp
        return self._for_each(lambda v: cdf(warp.apply(v) if warp else v), value)

    def density(self, value: Tensor | float) -> Tensor:
        """Return the density, smoothed over the nodes; a 1-d `value` stacks."""
        density, warp = self._fine.smoothed(0.1).density, self.warp
        if warp is None:
            return self._for_each(density, value)
        return self._for_each(
            lambda v: density(warp.apply(v)) * warp.derivative(v), value
        )

    def quantile(self, value: Tensor | float) -> Tensor:
        """Return the quantile at the level `value`; a 1-d `value` stacks."""
        quantile, warp = self._fine.smoothed(0.01).quantile, self.warp
        if warp is None:
            return self._for_each(quantile, value)
        return self._for_each(lambda level: warp.invert(quantile(level)), value)

    def rsample_from_base_samples(
        self, sample_shape: torch.Size, base_samples: Tensor
    ) -> Tensor:
        """Map `sample_shape x base_sample_shape` normals to samples."""
        if base_samples.shape[: len(sample_shape)] != tuple(sample_shape):
            raise ValueError(
                f"base_samples has shape {tuple(base_samples.shape)}, which does not "
                f"begin with sample_shape {tuple(sample_shape)}."
            )
        shape = (*sample_shape, *self.base_sample_shape)
        normals = base_samples.to(self._X).expand(shape)
        normals = normals[..., : sum(self._propagator.normals)]
        chunks = normals.split(self._draws_in_a_pass) if sample_shape else [normals]
        draws = [self._propagator.sample(self._X, c) @ self._readout for c in chunks]
        return (torch.cat(draws) + self._offset).to(self.dtype)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Return `sample_shape x batch x q x o` reparameterised samples."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = self._X.new_empty(shape + self.base_sample_shape).normal_()
        return self.rsample_from_base_samples(shape, normals)

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        return torch.Size([*sample_shape, *self._X.shape[:-1], self._readout.shape[-1]])

    @property
    def _draws_in_a_pass(self) -> int:
        size = max(self._X.shape[:-1].numel(), 1) * self._propagator.outputs
        quickest = _CHUNK_VALUES if self._X.is_cpu else _MOST_VALUES
        return max(quickest // size, min(_FEWEST_DRAWS, _MOST_VALUES // size), 1)

    @cached_property
    def _coarse(self) -> GaussianMixture:
        return self.mixture(MOMENT_NODES)

    @cached_property
    def _fine(self) -> GaussianMixture:
        return self.warped.mixture(QUANTILE_NODES)

    @cached_property
    def _on_warped_scale(self) -> tuple[Propagator, Warp | None]:
        return self._propagator.warped(self._readout, self._offset)

    def _for_each(
        self, function: Callable[[Tensor], Tensor], value: Tensor | float
    ) -> Tensor:
        values = torch.as_tensor(value, dtype=self._X.dtype, device=self.device)
        if values.dim() == 1 and len(values) > 1:
            return torch.stack([function(v) for v in values]).to(self.dtype)
        return function(values).to(self.dtype)


class _NotGaussianError(UnsupportedError, AttributeError):
    """Also an AttributeError, so that `hasattr` keeps working."""


def network_posterior(
    network: Propagator,
    X: Tensor,
    points: Tensor,
    readout: Tensor,
    transform: PosteriorTransform | None,
) -> NestedPosterior:
    """Return the transformed posterior at X, given as `points` in working precision."""
    offset = 0.0
    if isinstance(transform, ScalarizedPosteriorTransform):
        weights, offset = transform.weights, transform.offset
        if len(weights) != readout.shape[-1]:
            raise ValueError(
                f"The transform has {len(weights)} weights for {readout.shape[-1]} "
                "outputs. Give one weight for each."
            )
        readout, transform = readout @ weights.to(readout)[:, None], None
    dtype = X.dtype if X.is_floating_point() else points.dtype
    posterior = NestedPosterior(network, points, readout, offset, dtype)
    return posterior if transform is None else transform(posterior=posterior, X=X)


@GetSampler.register(NestedPosterior)
def _default_sampler(
    posterior: NestedPosterior, sample_shape: torch.Size, *, seed: int | None = None
) -> MCSampler:
    fits_sobol = posterior.base_sample_shape[-2:].numel() <= SobolEngine.MAXDIM
    sampler = SobolQMCNormalSampler if fits_sobol else IIDNormalSampler
    return sampler(sample_shape=sample_shape, seed=seed)
