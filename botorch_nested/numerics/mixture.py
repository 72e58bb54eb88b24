"""A nested output as a mixture of Gaussians, one for each draw of the inner stages."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_nested.numerics.gaussian import log_density, safe_sqrt
from botorch_nested.numerics.quantiles import invert_cdf


class GaussianMixture(NamedTuple):
    """Equally weighted components; the means and variances are `S x ...`."""

    means: Tensor
    variances: Tensor

    @property
    def mean(self) -> Tensor:
        return self.means.mean(0)

    @property
    def variance(self) -> Tensor:
        return (self.variances + (self.means - self.mean).square()).mean(0)

    def smoothed(self, bandwidth: float) -> GaussianMixture:
        """Blur the components into one another, keeping the mean and the variance."""
        offsets = self.means - self.mean
        blur = bandwidth**2 * offsets.square().mean(0)
        shrink = (1 - bandwidth**2) ** 0.5
        return GaussianMixture(self.mean + shrink * offsets, self.variances + blur)

    def cdf(self, value: Tensor) -> Tensor:
        u = (value - self.means) / safe_sqrt(self.variances)
        return torch.special.ndtr(u).mean(0)

    def density(self, value: Tensor) -> Tensor:
        deviations = safe_sqrt(self.variances)
        u = (value - self.means) / deviations
        return (log_density(u).exp() / deviations).mean(0)

    def quantile(self, level: Tensor) -> Tensor:
        deviation = safe_sqrt(self.variance)
        return invert_cdf(self.cdf, self.density, level, self.mean, deviation)
