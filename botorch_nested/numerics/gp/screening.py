"""A first choice of each output's warp, by likelihood under a few plain kernels.

An output that spans orders of magnitude drowns its small values; its logarithm does
not. Distances, norms and RMS errors have a cone at their extreme, which is often where
the optimum lies; their squares are smooth.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_nested.numerics.gp.kernels import KERNELS
from botorch_nested.numerics.gp.likelihood import NO_NOISE, Likelihood, Observations
from botorch_nested.numerics.linalg import masked_qr
from botorch_nested.numerics.warps import Warp

LOG_SKEWS = (0.0, -2.0, 2.0, -5.0, 5.0)
SQUARE_SKEWS = (-4.0, -2.4, -1.25, 1.25, 2.4, 4.0)
# The log likelihood that a square must gain, since it has several chances to.
SQUARE_PENALTY = 5.0
LENGTHSCALES = (0.12, 0.4, 1.5)
_NEAREST_PIVOT = 1e-9


def screen_output_warps(
    data: Observations, precision: float, squares: bool
) -> tuple[Tensor, Tensor]:
    """Return the `B x 1 x m` skews of the likeliest warps, and which are squares.

    Args:
        data: `B` data sets of m outputs. Those that `data.warped_outputs` leaves out
            get the identity.
        precision: That of the prior on a logarithm's skew.
        squares: Whether to try squares as well as logarithms.
    """
    assert data.warped_outputs is not None
    B, _, m = data.values.shape
    fixed = LOG_SKEWS + (SQUARE_SKEWS if squares else ())
    skews = data.values.new_tensor(fixed).view(-1, 1, 1, 1).expand(-1, B, 1, m)
    if squares:
        skews = torch.cat([skews, _fitted_square(data)[None]])
    order = torch.arange(len(skews), device=skews.device).view(-1, 1, 1, 1)
    is_square = order >= len(LOG_SKEWS)
    warp = Warp.over(data.values, skews, is_square)
    loss = _losses(data, warp.apply(data.values))
    loss -= warp.log_jacobian(data.values).unsqueeze(-2)
    loss += torch.where(is_square, SQUARE_PENALTY, 0.5 * precision * skews.square())
    choice = loss.nan_to_num(math.inf).argmin(0) * data.warped_outputs[:, None]
    return skews.gather(0, choice[None])[0], choice >= len(LOG_SKEWS)


def _fitted_square(data: Observations) -> Tensor:
    """Return the skew of the square that is closest to the trend."""
    plain = Warp.over(data.values, data.values.new_zeros(()))
    t = (data.values - plain.low) / plain.width
    # About a pivot c the square is t^2 - 2 c t + c^2, so a regression finds c.
    Q = masked_qr(data.basis, data.active)[0]
    linear, square = (v - Q @ (Q.mT @ v) for v in (t, t.square()))
    c = (linear * square).sum(-2, True) / (2 * linear.square().sum(-2, True) + 1e-30)
    distance = torch.where(c < 0.5, -c, c - 1).clamp_min(_NEAREST_PIVOT)
    return distance.reciprocal().log1p().copysign(0.5 - c)


def _losses(data: Observations, values: Tensor) -> Tensor:
    """Return `C x B x 1 x m` negative log likelihoods of `C x B x n x m` values."""
    B, d = len(data.points), data.lengthscales
    columns = values.permute(1, 2, 0, 3).flatten(2)
    grid = [[math.log(length * d**0.5)] * d + [NO_NOISE, 2] for length in LENGTHSCALES]
    owner = torch.arange(B, device=values.device).repeat_interleave(len(grid))
    family = [KERNELS.index("matern5_2")] * len(owner)
    fits = replace(data.without_warps(), values=columns, known_noise=None)[owner]
    loss = Likelihood(fits, family, values.new_tensor(grid * B)).score().loss
    return loss.view(B, len(grid), len(values), 1, -1).amin(1).transpose(0, 1)
