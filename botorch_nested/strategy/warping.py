"""Transforms an output where that makes it far easier to model.

Distances, norms and RMS errors have a cone or a cusp at their extreme, which is often
where the optimum lies; their squares are smooth. An objective that spans orders of
magnitude drowns its best values; its logarithm does not. Both are taken about a pivot
beyond the output's range, so that neither depends on the output's zero.
"""

from __future__ import annotations

import math
from dataclasses import replace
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
SQUARE_PIVOTS = (-0.4, -0.1, -0.02, 1.02, 1.1, 1.4)
LOG_PIVOTS = (-0.001, -0.03, 1.001, 1.03)
LENGTHSCALES = (0.12, 0.4, 1.5)
# The log likelihood that a warp must gain, since it has several chances to.
REQUIRED_GAIN = 5.0


class Warp(NamedTuple):
    """An increasing map of the `active` outputs. All fields are `R x 1 x m`.

    With t = (y - pivot) / scale it is t |t|, or `log_side` log |t| where that is not 0.
    """

    active: Tensor
    pivot: Tensor
    scale: Tensor
    log_side: Tensor

    def apply(self, Y: Tensor) -> Tensor:
        t, side = (Y - self.pivot) / self.scale, self.log_side
        warped = torch.where(side != 0, side * t.abs().log(), t * t.abs())
        return torch.where(self.active, warped, Y)

    def invert(self, W: Tensor) -> Tensor:
        t, side = W * W.abs().clamp_min(1e-30).rsqrt(), self.log_side
        if side.any():
            t = torch.where(side != 0, side * (side * W).clamp_max(50).exp(), t)
        return torch.where(self.active, self.pivot + self.scale * t, W)


@torch.no_grad()
def choose_warp(Z: Tensor, Y: Tensor, logs: bool = False) -> Warp:
    """Pick the likeliest warp, if any, of `R x n x m` outputs on `R x n x k` inputs.

    `logs` allows logarithms, which suit the objective alone: undone for a later stage,
    one would bar its output from ever passing the pivot.
    """
    low, high = Y.aminmax(dim=-2, keepdim=True)
    scale = (high - low).masked_fill(is_constant(Y), 1)
    stride = -(-Y.shape[-2] // MAX_FIT_ROWS)
    Z, t = Z[:, ::stride], ((Y - low) / scale)[:, ::stride]
    trend = TrendBasis("auto", Z, None)
    sizes = torch.tensor(trend.sizes, device=Z.device)
    points, basis = (Z - trend.centre) / trend.width, trend(Z, trend.sizes[-1])
    data = Observations(points, t, basis, trend.active, sizes)

    fixed = SQUARE_PIVOTS + (LOG_PIVOTS if logs else ())
    pivots = torch.stack(
        [_fitted_pivot(data), *(torch.full_like(low, c) for c in fixed)]
    )
    squares = 1 + len(SQUARE_PIVOTS)
    squared, logged = (t - pivots).abs().tensor_split([squares])
    loss = _losses(data, torch.cat([t[None], squared.square(), logged.log()]))
    slopes = torch.cat([2 * squared, 1 / logged])
    loss[1:] += REQUIRED_GAIN - slopes.log().sum(-2, keepdim=True)
    choice = loss.argmin(0)
    pivot = pivots.gather(0, (choice - 1).clamp_min(0)[None])[0]
    active = (choice > 0) & ~is_constant(Y)
    log_side = (choice > squares) * (0.5 - pivot).sign()
    return Warp(active, low + scale * pivot, scale, log_side)


def _fitted_pivot(data: Observations) -> Tensor:
    """Return the c outside 0 to 1 whose (t - c)^2 is closest to the trend."""
    # That is t^2 - 2 c t + c^2, so a regression finds c.
    Q, t = masked_qr(data.basis, data.active)[0], data.values
    linear, square = (v - Q @ (Q.mT @ v) for v in (t, t.square()))
    c = (linear * square).sum(-2, True) / (2 * linear.square().sum(-2, True) + 1e-30)
    return torch.where(c < 0.5, c.clamp_max(-1e-9), c.clamp_min(1 + 1e-9))


def _losses(data: Observations, values: Tensor) -> Tensor:
    """Return `C x R x 1 x m` negative log likelihoods of `C x R x n x m` values."""
    R, n, k = data.points.shape
    deviation, mean = torch.std_mean(values, -2, correction=0, keepdim=True)
    deviation = deviation.clamp_min(1e-30)
    columns = ((values - mean) / deviation).permute(1, 2, 0, 3).flatten(2)
    grid = [[math.log(length * k**0.5)] * k + [NO_NOISE, 2] for length in LENGTHSCALES]
    owner = torch.arange(R, device=values.device).repeat_interleave(len(grid))
    family = torch.full_like(owner, KERNELS.index("matern5_2"))
    fits = replace(data, values=columns)[owner]
    loss = Likelihood(fits, family, values.new_tensor(grid * R)).score().loss
    loss = loss.view(R, len(grid), len(values), 1, -1).amin(1).transpose(0, 1)
    return loss + n * deviation.log()
