"""Sums up the many columns of a curve or a field by a few of them.

Every column counts alike, whatever its units. So one that the others do not explain,
such as a scalar beside a field, is picked however many they are.
"""

from __future__ import annotations

import torch
from torch import Tensor

_TINY = 1e-300


def unit_columns(table: Tensor) -> Tensor:
    """Scale the columns of a `... x n x m` table to length 1, or leave them at 0."""
    return table / table.norm(dim=-2, keepdim=True).clamp_min(_TINY)


def representatives(table: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Pick `count` columns of an `n x m` table, and return `m x count` loadings too.

    Picks alternate between the column that explains most of what is left of the table,
    and the one of which most is left. The loadings are the coordinates of the unit
    columns in an orthonormal basis of the picked ones.
    """
    left = unit_columns(table)
    picks, loadings = [], []
    for index in range(count):
        score = left.square().sum(0)
        if index % 2 == 0:
            explained = ((left @ left.T) @ left * left).sum(0)
            score = explained / score.clamp_min(1e-20)
        pick = score.argmax(keepdim=True)
        axis = unit_columns(left[:, pick])
        loading = axis.T @ left
        left = left - axis * loading
        picks.append(pick)
        loadings.append(loading)
    return torch.cat(picks), torch.cat(loadings).T


def similar_groups(table: Tensor, count: int) -> Tensor:
    """Assign each of m columns to the most correlated of `count` representatives."""
    columns = unit_columns(table - table.mean(0))
    picks, _ = representatives(columns, count)
    return (columns.T @ columns[:, picks]).abs().argmax(-1)
