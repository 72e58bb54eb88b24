"""A kriging model's tables of runs, and their known noise."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_nested.graph import Noise
from botorch_nested.numerics.linalg import common_shape
from botorch_nested.numerics.warps import Warp


def checked_noise(noise: Noise, Y: Tensor) -> Tensor | None:
    """Return known variances in the shape of Y, or None if all are 0."""
    if noise is None:
        return None
    try:
        known = torch.as_tensor(noise, dtype=Y.dtype, device=Y.device).expand_as(Y)
    except (TypeError, ValueError, RuntimeError):
        known = Y.new_tensor(math.nan)
    if not (known.isfinite() & (known >= 0)).all():
        raise ValueError(
            "noise must be None, 'learn', or variances of at least 0 that broadcast to "
            f"the outputs' shape {tuple(Y.shape)}; got {noise!r}."
        )
    return known if known.any() else None


def warped_data(
    warp: Warp | None, Y: Tensor, noise: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Return outputs on their warped scale, and their known noise to first order."""
    if warp is None:
        return Y, noise
    return warp.apply(Y), None if noise is None else noise * warp.derivative(Y).square()


def more_rows(old: Tensor, new: Tensor) -> Tensor:
    """Join `... x n x k` and `... x q x k` tables, whose batch shapes broadcast."""
    batch = common_shape(old.shape[:-2], new.shape[:-2])
    return torch.cat([t.to(old).expand(*batch, -1, -1) for t in (old, new)], -2)
