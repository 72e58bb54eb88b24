"""The Gaussian expected improvement in log space, and fixed normal nodes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_nested.numerics.arrays import Array, operations

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def log_density(u: Array) -> Array:
    """Return the log of the standard normal density."""
    return -0.5 * (u * u) - LOG_SQRT_2PI


def log_cdf(u: Tensor) -> Tensor:
    """Return the log of the standard normal CDF. MPS has no `log_ndtr`."""
    below, above = u.clamp_max(0) / -math.sqrt(2), u.clamp_min(0) / math.sqrt(2)
    lower_tail = (torch.special.erfcx(below) / 2).log() - below.square()
    return torch.where(u < 0, lower_tail, torch.log1p(torch.erfc(above) / -2))


def normal_quantile(level: Tensor) -> Tensor:
    """Invert the standard normal CDF, roughly in the far tails. MPS has no `ndtri`."""
    edge = 1 - torch.finfo(level.dtype).eps
    return math.sqrt(2) * torch.erfinv((2 * level - 1).clamp(-edge, edge))


def log_improvement(gain: Tensor, deviation: Tensor) -> Tensor:
    """Return log E[max(gain + deviation * N(0, 1), 0)], finite far into the tail."""
    return _LogUnitImprovement.apply(gain / deviation) + deviation.log()


def log_mean_exp(terms: Tensor) -> Tensor:
    """Return the log of the mean of exp(terms) over the first dimension."""
    return terms.logsumexp(0) - math.log(len(terms))


def safe_sqrt(variance: Array) -> Array:
    """Return a root that is positive and has a finite gradient, even at zero."""
    do = operations(variance)
    return do.sqrt(do.at_least(variance, do.finfo(variance.dtype).tiny ** 0.4))


def normal_nodes(count: int, dimension: int, like: Tensor, seed: int = 0) -> Tensor:
    """Return `count x dimension` quasi-random standard normal nodes.

    They come in opposite pairs, and have exactly unit covariance if there are enough.
    An average over them is then exact for polynomials up to the third degree.

    Args:
        count: An even number of nodes.
        dimension: Their dimension.
        like: Gives the dtype and the device.
        seed: That of the Sobol scrambling.
    """
    nodes = _normal_nodes(count, dimension, seed)
    return torch.tensor(nodes, dtype=like.dtype, device=like.device)


@lru_cache(maxsize=32)
def _normal_nodes(count: int, dimension: int, seed: int) -> np.ndarray:
    if dimension == 0:
        return np.zeros((1, 0))
    if dimension == 1:
        half = norm.ppf((np.arange(count // 2)[:, None] + 0.5) / count)
    else:
        half = norm.ppf(qmc.Sobol(dimension, rng=seed).random(count // 2))
    if len(half) >= dimension:
        left, _, right = np.linalg.svd(half, full_matrices=False)
        half = left @ right * math.sqrt(len(half))
    return np.concatenate([half, -half])


def log_unit_improvement(u: Array) -> tuple[Array, Array]:
    """Return log(phi(u) + u Phi(u)) and its derivative, from the Mills ratio."""
    do, x = operations(u), abs(u)
    mills = math.sqrt(math.pi / 2) * do.erfcx(x / math.sqrt(2))
    # 1 - x * mills cancels for large x, where its series takes over.
    series_from = do.finfo(u.dtype).eps ** -0.17
    inverse = (x * x) ** -1
    ratio = do.where(x < series_from, 1 - x * mills, inverse * (1 - 3 * inverse))
    log_phi = log_density(x)
    phi = do.exp(do.at_least(log_phi, -80))
    positive = u > 0
    factor = do.where(positive, x + phi * ratio, ratio)
    derivative = do.where(positive, 1 - phi * mills, mills) / factor
    return do.log(factor) + do.where(positive, 0, log_phi), derivative


class _LogUnitImprovement(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor) -> Tensor:
        value, derivative = log_unit_improvement(u)
        ctx.save_for_backward(derivative)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> Tensor:
        return d_output * ctx.saved_tensors[0]
