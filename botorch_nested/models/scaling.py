"""Centres and spreads that make every computation independent of the units."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_nested.checks import LARGEST_VALUE


def is_constant(table: Tensor) -> Tensor:
    """Mark the columns of a `... x n x k` table that vary by rounding at most."""
    low, high = table.aminmax(dim=-2, keepdim=True)
    rounding = 8 * torch.finfo(table.dtype).eps * high.abs()
    return high - low <= rounding + 1 / LARGEST_VALUE


def input_scaling(X: Tensor, bounds: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the `... x 1 x d` midpoints and widths of the columns of X.

    `... x 2 x k` bounds stand in for the data in the last k columns.
    """
    low, high = X.aminmax(dim=-2, keepdim=True)
    centre = (low + high) / 2
    width = torch.where(is_constant(X), _size(high), high - low)
    if bounds is not None:
        k = bounds.shape[-1]
        centre[..., -k:] = bounds.mean(-2, keepdim=True)
        width[..., -k:] = bounds.diff(dim=-2)
    return centre, width


def output_scaling(Y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `... x 1 x m` means and deviations of the columns of Y."""
    deviation, mean = torch.std_mean(Y, -2, correction=0, keepdim=True)
    constant, first = is_constant(Y), Y[..., :1, :]
    return first.where(constant, mean), (1e-6 * _size(first)).where(constant, deviation)


def order_along_line(points: Tensor) -> Tensor:
    """Sort `... x n x d` points along an oblique line, whatever their row order."""
    squares = torch.arange(2, points.shape[-1] + 2, device=points.device)
    return (points @ squares.to(points).sqrt()).argsort(-1)


def _size(value: Tensor) -> Tensor:
    return value.abs().where(value.abs() > 1 / LARGEST_VALUE, 1)
