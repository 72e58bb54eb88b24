"""Factorisations of matrices that are singular to rounding."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_NEVER_STALL = ("cpu",)


def working_dtype(device: torch.device) -> torch.dtype:
    """Return float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def common_shape(*shapes: Sequence[int]) -> torch.Size:
    """Broadcast shapes; PyTorch's own function is slower, and imports SymPy."""
    return torch.Size(np.broadcast_shapes(*shapes))


def identity_like(matrix: Tensor) -> Tensor:
    """Return the `n x n` identity for a `... x n` tensor."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def add_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """Return `... x n x n` matrices plus a `... x n` diagonal."""
    total = matrix.clone()
    total.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return total


def jittered_cholesky(matrix: Tensor, jitter: Tensor | float) -> Tensor:
    """Return lower Cholesky factors.

    Args:
        matrix: `... x n x n`, with a scale of about 1.
        jitter: What to add to the diagonals: a number, or `...`. It grows tenfold for
            as long as a matrix fails.
    """
    jitter = matrix.new_zeros(matrix.shape[:-2]) + jitter
    for _ in range(20):
        jittered = add_diagonal(matrix, jitter[..., None])
        root, failures = torch.linalg.cholesky_ex(jittered)
        if not failures.any():
            return root
        jitter = torch.where(failures > 0, 10 * jitter, jitter)
    raise torch.linalg.LinAlgError(
        "A covariance matrix cannot be factorised. Check the points and the "
        "hyperparameters for NaN or inf."
    )


def solve_lower(root: Tensor, right: Tensor) -> Tensor:
    """Solve `root @ x = right` for `... x n x n` lower-triangular roots."""
    return torch.linalg.solve_triangular(root, right, upper=False)


def inverse_from_root(root: Tensor) -> Tensor:
    """Invert `root @ root.mT`, for `... x n x n` lower-triangular roots."""
    if root.device.type in _NEVER_STALL:
        return torch.cholesky_inverse(root)
    # That takes a third of the arithmetic, but would stall a GPU on its error flag.
    inverse = solve_lower(root, identity_like(root))
    return inverse.mT @ inverse


def masked_qr(columns: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """Take the QR of the `... x t` active ones of `... x n x t` columns.

    Q is zero in the other columns and R stays invertible, so processes with different
    trends share one batch.
    """
    weights = active.to(columns).expand(*columns.shape[:-2], -1)
    padded = [columns * weights.unsqueeze(-2), torch.diag_embed(1 - weights)]
    Q, R = torch.linalg.qr(torch.cat(padded, -2))
    return Q[..., : columns.shape[-2], :] * weights.unsqueeze(-2), R
