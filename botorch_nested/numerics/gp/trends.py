"""Polynomial trend bases, ordered so that each trend is a prefix of the next."""

from __future__ import annotations

import torch
from torch import Tensor

TRENDS = ("constant", "linear", "squares", "quadratic")


def trend_size(name: str, d: int) -> int:
    """Return how many basis functions a trend has on `d` inputs."""
    sizes = (1, 1 + d, 1 + 2 * d, (d + 1) * (d + 2) // 2)
    return sizes[TRENDS.index(name)]


def polynomial_basis(U: Tensor, size: int) -> Tensor:
    """Return the first `size` of 1, u_i, u_i^2, u_i u_j at `... x d` points."""
    d = U.shape[-1]
    blocks = [U.new_ones(*U.shape[:-1], 1)]
    if size > 1:
        blocks.append(U)
    if size > 1 + d:
        blocks.append(U.square())
    if size > 1 + 2 * d:
        rows, columns = torch.triu_indices(d, d, 1, device=U.device)
        blocks.append(U[..., rows] * U[..., columns])
    return torch.cat(blocks, -1)


def polynomial_gradients(U: Tensor, coefficients: Tensor) -> Tensor:
    """Return the `... x d` gradients of trends with `... x t` coefficients, t > 1."""
    d, size = U.shape[-1], coefficients.shape[-1]
    ends = [1, 1 + d, 1 + 2 * d]
    _, gradients, squares, crossed = coefficients.tensor_split(ends, -1)
    if size > 1 + d:
        gradients = gradients.addcmul(squares, U, value=2)
    if size > 1 + 2 * d:
        rows, columns = torch.triu_indices(d, d, 1, device=U.device)
        gradients = gradients.index_add(-1, rows, crossed * U.index_select(-1, columns))
        gradients = gradients.index_add(-1, columns, crossed * U.index_select(-1, rows))
    return gradients


def independent_columns(basis: Tensor) -> Tensor:
    """Mark the columns of a `... x n x t` basis that earlier ones do not span."""
    unit = basis / basis.norm(dim=-2, keepdim=True).clamp_min(1e-30)
    t = basis.shape[-1]
    # The ridge keeps a dependent column from using up a direction of its own.
    ridge = 1e-10 * torch.eye(t, dtype=basis.dtype, device=basis.device)
    padded = torch.cat([unit, ridge.expand(*basis.shape[:-2], t, t)], -2)
    R = torch.linalg.qr(padded, mode="r").R
    return R.diagonal(dim1=-2, dim2=-1).abs() > 1e-6
