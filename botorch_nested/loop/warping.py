"""Squares an output, about a point beyond its range, where that makes it smoother.

Distances, norms and RMS errors have a cone or a cusp at their extreme, which is often
where the optimum lies. No stationary kernel fits that, but their squares are smooth.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_nested.models.scaling import is_constant
from botorch_nested.models.trend import TrendBasis
from botorch_nested.numerics.estimation import MAX_FIT_ROWS, NO_NOISE
from botorch_nested.numerics.kernels import KERNELS
from botorch_nested.numerics.likelihood import Likelihood, Observations
from botorch_nested.numerics.linalg import masked_qr

# Pivots to try, with the output's range as 0 to 1.
PIVOTS = (-0.4, -0.1, -0.02, 1.02, 1.1, 1.4)
LENGTHSCALES = (0.12, 0.4, 1.5)
# The log likelihood that a warp must gain, since it has several chances to.
REQUIRED_GAIN = 5.0


class Warp(NamedTuple):
    """y -> t |t| for t = (y - pivot) / scale, where `active`. All are `R x 1 x m`."""

    active: Tensor
    pivot: Tensor
    scale: Tensor

    def apply(self, Y: Tensor) -> Tensor:
        t = (Y - self.pivot) / self.scale
        return torch.where(self.active, t * t.abs(), Y)

    def invert(self, W: Tensor) -> Tensor:
        t = W * W.abs().clamp_min(1e-30).rsqrt()
        return torch.where(self.active, self.pivot + self.scale * t, W)


@torch.no_grad()
def choose_warp(Z: Tensor, Y: Tensor) -> Warp:
    """Pick the likeliest warp, if any, of `R x n x m` outputs on `R x n x k` inputs."""
    low, high = Y.aminmax(dim=-2, keepdim=True)
    scale = (high - low).masked_fill(is_constant(Y), 1)
    stride = -(-Y.shape[-2] // MAX_FIT_ROWS)
    Z, t = Z[:, ::stride], ((Y - low) / scale)[:, ::stride]
    R, n, k = Z.shape
    trend = TrendBasis("auto", Z, None)
    basis = trend(Z, trend.sizes[-1])

    # (t - c)^2 = t^2 - 2 c t + c^2, so regression finds the c that fits the trend best.
    Q = masked_qr(basis, trend.active)[0]
    linear, square = (v - Q @ (Q.mT @ v) for v in (t, t.square()))
    c = (linear * square).sum(-2, True) / (2 * linear.square().sum(-2, True) + 1e-30)
    c = torch.where(c < 0.5, c.clamp_max(-1e-9), c.clamp_min(1 + 1e-9))
    pivots = torch.stack([c, *(torch.full_like(c, pivot) for pivot in PIVOTS)])

    distance = (t - pivots).abs()
    values = torch.cat([t[None], distance.square()])
    deviation, mean = torch.std_mean(values, -2, correction=0, keepdim=True)
    deviation = deviation.clamp_min(1e-30)
    log_jacobian = -n * deviation.log()
    log_jacobian[1:] += (2 * distance).log().sum(-2, True) - REQUIRED_GAIN
    columns = ((values - mean) / deviation).permute(1, 2, 0, 3).flatten(2)
    sizes = torch.tensor(trend.sizes, device=Z.device)
    data = Observations(
        (Z - trend.centre) / trend.width, columns, basis, trend.active, sizes
    )
    grid = Z.new_tensor(
        [[math.log(x * k**0.5)] * k + [NO_NOISE, 2] for x in LENGTHSCALES] * R
    )
    owner = torch.arange(R, device=Z.device).repeat_interleave(len(LENGTHSCALES))
    family = torch.full_like(owner, KERNELS.index("matern5_2"))
    loss = Likelihood(data[owner], family, grid).score().loss
    loss = loss.view(R, len(LENGTHSCALES), len(values), 1, -1).amin(1).transpose(0, 1)
    choice = (loss - log_jacobian).argmin(0)
    pivot = pivots.gather(0, (choice - 1).clamp_min(0)[None])[0]
    active = (choice > 0) & ~is_constant(Y)
    return Warp(active, low + scale * pivot, scale)
