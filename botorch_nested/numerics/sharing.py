"""Hyperparameters for many outputs: fit a few, and let each of the rest follow one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from botorch_nested.numerics.columns import representatives
from botorch_nested.numerics.estimation import (
    NO_NOISE,
    Estimate,
    Prior,
    estimate,
    variance_inflation,
)
from botorch_nested.numerics.likelihood import Likelihood, Observations

LEADERS = 6


def estimate_shared(
    data: Observations, kernels: Sequence[str], learn_noise: bool, prior: Prior
) -> Estimate:
    """Like `estimate`, but with only a few different kernels among the m outputs.

    Each output takes the kernel and trend of the leader under which it is likeliest,
    and keeps a variance of its own.
    """
    m = data.values.shape[-1]
    leaders, _ = representatives(data.values.flatten(0, 1), LEADERS)
    known = data.known_noise
    few = replace(
        data,
        values=data.values[..., leaders],
        known_noise=None if known is None else known[..., leaders],
    )
    fitted = estimate(few, kernels, learn_noise, prior)
    inflation = variance_inflation(data, prior)
    ratio = fitted.noise / fitted.variance * inflation
    if few.known_noise is not None:
        ratio = few.known_noise.mean(-2) / fitted.variance * inflation

    losses, variances = [], []
    columns = torch.arange(data.basis.shape[-1], device=leaders.device)
    for k in range(LEADERS):
        rest = torch.stack(
            [ratio[:, k].log().clamp_min(NO_NOISE), fitted.power[:, k]], -1
        )
        everyone = replace(
            data,
            active=data.active & (columns < fitted.trend_size[:, k, None]),
            trend_sizes=data.trend_sizes[-1:],
            known_noise=None,
        )
        parameters = torch.cat([fitted.lengthscale[:, k].log(), rest], -1)
        score = Likelihood(everyone, fitted.family[:, k], parameters).score()
        losses.append(score.loss.sum(0).nan_to_num(torch.inf))
        variances.append(score.variance)
    choice = torch.stack(losses).argmin(0)
    variance = torch.stack(variances, 1)[
        :, choice, torch.arange(m, device=choice.device)
    ]
    followed = Estimate(*(field[:, choice] for field in fitted))
    noise = variance * ratio[:, choice] * learn_noise
    variance = variance * inflation
    if known is not None:
        variance = _with_round_ratio(variance, known.mean(-2))
    return followed._replace(variance=variance, noise=noise)


def _with_round_ratio(variance: Tensor, noise: Tensor) -> Tensor:
    """Round each variance to a power of 10 times its noise, so that outputs share."""
    rounded = noise * 10 ** (variance / noise).log10().round()
    return rounded.where(noise > 0, variance)
