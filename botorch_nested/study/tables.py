"""Reads the tensors, arrays, lists and mappings that users give the loop."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from botorch_nested.study.space import Space


class OutputShapeError(ValueError):
    """Outputs do not have the shape of the runs, or of earlier outputs."""


def as_array(name: str, values: Any) -> np.ndarray:
    """Return a float64 copy of any numbers; None becomes NaN."""

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.detach().cpu().numpy()
        return (
            [plain(item) for item in value]
            if isinstance(value, list | tuple)
            else value
        )

    try:
        if np.iscomplexobj(table := plain(values)):
            raise TypeError
        return np.array(table, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be real numbers, in rows of one length; got {values!r:.200}."
        ) from None


def as_points(name: str, X: Any, space: Space, one: bool = False) -> np.ndarray:
    """Return `n x d` points. Mappings and DataFrames are read by variable name.

    With `one`, `name` describes a single point rather than a table.
    """
    columns = list(X) if isinstance(X, Mapping) else list(getattr(X, "columns", []))
    if isinstance(X, Mapping) or set(columns) & set(space.names):
        if missing := [variable for variable in space.names if variable not in columns]:
            raise ValueError(f"{name} lacks the variable {missing[0]!r}. Add it.")
        X = as_array(name, [X[variable] for variable in space.names]).T
    points = as_array(name, X)
    if points.ndim < 2 and (space.dim == 1 or points.size in (0, space.dim)):
        points = points.reshape(-1, space.dim)
    if points.ndim != 2 or points.shape[1] != space.dim:
        raise ValueError(
            f"{name} has shape {points.shape}. Give n x {space.dim} points, with a "
            f"column for each of {space.names}."
        )
    bad = ~np.isfinite(points) | (space.log & (points <= 0))
    bad |= space.integer & (
        np.abs(np.nan_to_num(points) - np.nan_to_num(points).round()) > 1e-6
    )
    if bad.any():
        row, column = np.argwhere(bad)[0]
        where = name if one else f"Row {row} of {name}"
        raise ValueError(
            f"{where} has {space.names[column]} = {points[row, column]}, which "
            "that variable cannot take. Correct the row, or drop it."
        )
    return points


def as_rows(name: str, values: Any, n: int, width: int | None) -> np.ndarray:
    """Return the `n x width` outputs of n runs; `width` is None if not yet known."""
    table = as_array(name, values)
    if table.ndim < 2 and (n == 1 or table.size == n):
        table = table.reshape(n, table.size if n == 1 else 1)
    if table.ndim != 2 or len(table) != n or not table.shape[1]:
        raise OutputShapeError(
            f"{name} has shape {table.shape} for {n} runs. Give one row for each run."
        )
    # A lone NaN stands for a whole row of missing outputs.
    if width not in (None, table.shape[1]) and np.isfinite(table).any():
        raise OutputShapeError(
            f"{name} has {table.shape[1]} values in a run, but earlier runs have "
            f"{width}. Give the same outputs every time."
        )
    return table


def as_variances(name: str, values: Any, n: int, width: int) -> np.ndarray:
    """Return `n x width` variances, or `n x 1` if a run has one for all outputs."""
    table = as_array(name, values)
    if width == 1 and table.ndim == 1:
        table = table[:, None]
    table = np.atleast_2d(table)
    if table.ndim > 2 or len(table) not in (1, n) or table.shape[1] not in (1, width):
        raise ValueError(
            f"{name} has shape {np.shape(values)}. Give variances that broadcast to "
            f"the {n} x {width} outputs."
        )
    if (bad := (table < 0) | np.isinf(table)).any():
        raise ValueError(
            f"{name} holds {table[bad][0]}. Give variances of 0 or more, and NaN where "
            "one is not known."
        )
    return np.broadcast_to(table, (n, table.shape[1]))
