"""Differentiable quantiles of a distribution with a known CDF and density."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_nested.numerics.gaussian import normal_quantile


def invert_cdf(
    cdf: Callable[[Tensor], Tensor],
    density: Callable[[Tensor], Tensor],
    level: Tensor,
    mean: Tensor,
    deviation: Tensor,
) -> Tensor:
    """Solve cdf(z) = level by Newton's method, kept inside a shrinking bracket.

    Args:
        cdf: Maps `...` values to probabilities.
        density: Its derivative.
        level: Probabilities that broadcast to `...`.
        mean: The `...` means, for the first bracket.
        deviation: The `...` standard deviations, likewise.
    """
    if not ((level > 0) & (level < 1)).all():
        raise ValueError("A quantile's level must lie strictly between 0 and 1.")
    with torch.no_grad():
        # Cantelli's inequality brackets the quantile of any distribution.
        odds = (level / (1 - level)).sqrt()
        low, high = mean - deviation / odds, mean + deviation * odds
        z = (mean + deviation * normal_quantile(level)).clamp(low, high)
        for _ in range(80):
            excess, pdf = cdf(z) - level, density(z)
            settled = excess.abs() <= 1e-9 * torch.minimum(level, 1 - level)
            settled |= high - low <= 1e-9 * deviation + 4e-16 * z.abs()
            if settled.all():
                break
            low, high = low.where(excess > 0, z), high.where(excess < 0, z)
            newton = z - excess / pdf
            step = newton.where((newton > low) & (newton < high), (low + high) / 2)
            z = z.where(settled, step)
    # The implicit function theorem gives the gradient; the value stays z.
    probability = cdf(z)
    return z - (probability - probability.detach()) / pdf.clamp_min(1e-12 / deviation)
