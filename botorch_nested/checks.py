"""Turn what users pass into tensors, or say what is wrong with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_RUNS, MAX_VARIABLES, MAX_OUTPUTS = 5000, 200, 20_000
# Beyond this, and below its inverse, variances leave the range of a float.
LARGEST_VALUE = 1e100


class ConflictingRunsWarning(UserWarning):
    """A stage without noise gave different outputs for the same inputs."""

    @classmethod
    def about(
        cls, label: str, pairs: Sequence[tuple[int, int]]
    ) -> ConflictingRunsWarning:
        """Return the warning for these pairs of rows."""
        listed = ", ".join(f"{first} and {second}" for first, second in pairs[:5])
        more = f" (and {len(pairs) - 5} more pairs)" if len(pairs) > 5 else ""
        return cls(
            f"{label} has the same inputs but different outputs in rows "
            f"{listed}{more}, so its noise is learned. Pass noise='learn' if it is "
            "noisy, or correct them."
        )


def conflicting_rows(points: Tensor, values: Tensor) -> list[tuple[int, int]]:
    """List the rows that no interpolant can honour, in `B x n x k` data of scale 1."""
    # Equal rows have equal sums, which spares comparing every column of every pair.
    k = points.shape[-1]
    sums = points @ torch.linspace(0.5, 1, k, device=points.device).to(points)
    close = (sums[..., None] - sums[..., None, :]).abs().lt(k * 1e-9).triu_(1)
    batch, first, second = close.nonzero(as_tuple=True)
    if not len(batch):
        return []
    differ = (values[batch, first] - values[batch, second]).abs().amax(-1) > 1e-3
    differ &= (points[batch, first] - points[batch, second]).abs().amax(-1) < 1e-9
    return list(zip(first[differ].tolist(), second[differ].tolist(), strict=True))


def check_table(
    name: str, table: Any, rows_of: tuple[str, Tensor] | None = None
) -> None:
    """Require a finite `... x n x k` tensor.

    Args:
        name: What messages call the table.
        table: The value to check.
        rows_of: The name and value of a table whose rows and device it must match.
    """
    if not isinstance(table, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(table).__name__}. Pass "
            f"torch.as_tensor({name}, dtype=torch.double)."
        )
    if table.dim() < 2 or 0 in table.shape[-2:]:
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}, but must be n x k with a row for "
            "each run and at least one run. For a single column, use .unsqueeze(-1)."
        )
    if rows_of and table.shape[-2] != rows_of[1].shape[-2]:
        raise ValueError(
            f"{name} has {table.shape[-2]} rows but {rows_of[0]} has "
            f"{rows_of[1].shape[-2]}. Give both one row for each run."
        )
    if rows_of and table.device != rows_of[1].device:
        raise ValueError(
            f"{name} is on {table.device} but {rows_of[0]} is on {rows_of[1].device}. "
            "Move them to one device."
        )
    if table.shape[-2] > MAX_RUNS:
        raise ValueError(
            f"{name} has {table.shape[-2]} runs, and the limit of the exact model is "
            f"{MAX_RUNS}. Fit a subset, or give sparse models such as "
            "SingleTaskVariationalGP to NestedModel.from_models."
        )
    if not (usable := table.isfinite() & ~(table.abs() > LARGEST_VALUE)).all():
        index = tuple((~usable).nonzero()[0].tolist())
        raise ValueError(
            f"{name} holds {table[index].item()} in row {index[-2]}, column "
            f"{index[-1]}. Drop that run; what it did finish can go in `extra_data`."
        )


def check_variable_count(count: int) -> None:
    """Refuse more variables than the models can take."""
    if count > MAX_VARIABLES:
        raise ValueError(
            f"There are {count} variables, and the limit is {MAX_VARIABLES}. Fix those "
            "that matter least, or describe a shape by fewer parameters."
        )


def check_output_count(stage: str, count: int) -> None:
    """Refuse more outputs than the models can take."""
    if count > MAX_OUTPUTS:
        raise ValueError(
            f"Stage {stage!r} has {count} outputs, and the limit is {MAX_OUTPUTS}. "
            "Return a coarser grid, or only the part that later stages read."
        )


def as_bounds(bounds: Any, d: int | None = None, may_be_fixed: bool = False) -> Tensor:
    """Return `2 x d` bounds.

    Args:
        bounds: Such a tensor, a list of `(low, high)` pairs, or a mapping to pairs.
        d: The number of columns that they must cover, if known.
        may_be_fixed: Whether low may equal high.
    """
    if isinstance(bounds, np.ndarray) and bounds.shape == (2, 2):
        raise ValueError(
            "bounds is a 2 x 2 array, which could hold a pair in each row or in each "
            "column. Write a list of pairs, [(low1, high1), (low2, high2)], or "
            "torch.tensor([[low1, low2], [high1, high2]])."
        )
    names = list(bounds) if isinstance(bounds, Mapping) else None
    if isinstance(bounds, Tensor):
        table = bounds if bounds.is_floating_point() else bounds.double()
    else:
        try:
            pairs = np.array(list(bounds.values()) if names else bounds, dtype=float)
        except (TypeError, ValueError):
            pairs = np.empty(0)
        is_two_rows = isinstance(bounds, np.ndarray) and bounds.shape[-1:] != (2,)
        table = torch.from_numpy(pairs if is_two_rows else pairs.T.copy())
    if table.dim() < 2 or table.shape[-2] != 2 or table.shape[-1] == 0:
        raise ValueError(
            "bounds must be a 2 x d tensor, a list of (low, high) pairs, or a mapping "
            f"from names to such pairs; got {bounds!r}."
        )
    if d is not None and table.shape[-1] != d:
        raise ValueError(
            f"bounds covers {table.shape[-1]} columns but the inputs have {d}. Give a "
            "low and a high for every column."
        )
    low, high = table.unbind(-2)
    in_order = low <= high if may_be_fixed else low < high
    if (bad := ~(in_order & (high - low).isfinite())).any():
        index = tuple(bad.nonzero()[0].tolist())
        where = repr(names[index[-1]]) if names else f"column {index[-1]}"
        fixing = "equal to fix it" if may_be_fixed else "drop a variable that is fixed"
        raise ValueError(
            f"bounds of {where} are ({low[index].item()}, {high[index].item()}). Make "
            f"them finite with low below high, or {fixing}."
        )
    return table
