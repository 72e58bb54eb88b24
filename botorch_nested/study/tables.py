"""Reads the numbers and points that users give the loop, by name if they have names."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from botorch_nested.study.space import Space


class OutputShapeError(ValueError):
    """Outputs do not have the shape of the runs, or of earlier outputs."""


def as_array(name: str, values: Any) -> np.ndarray:
    """Return a float64 copy of any numbers.

    Args:
        name: What to call them in an error.
        values: Nested lists, an array, a tensor or a pandas object. None and masked
            values become NaN.
    """
    try:
        if np.iscomplexobj(table := _plain(values)):
            raise TypeError
        return np.array(table, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be real numbers, in rows of one length; got {values!r:.200}."
        ) from None


def labels_of(values: Any) -> list[Any] | None:
    """Return the names in a mapping, a table, a Series or a record, if it has any."""
    if isinstance(values, Mapping):
        return list(values)
    if isinstance(values, np.ndarray | np.void):
        return list(values.dtype.names) if values.dtype.names else None
    if isinstance(values, tuple):
        return list(getattr(values, "_fields", ())) or None
    labels = list(values.index if is_series(values) else getattr(values, "columns", ()))
    # Tables that were given no names number their columns.
    return labels if any(isinstance(label, str) for label in labels) else None


def pick(values: Any, label: Any) -> Any:
    """Return what one of `labels_of(values)` stands for."""
    return getattr(values, label) if isinstance(values, tuple) else values[label]


def is_series(values: Any) -> bool:
    """Whether this is a pandas Series, without importing pandas."""
    return hasattr(values, "iloc") and values.ndim == 1


def is_records(values: Any) -> bool:
    """Whether this is a list of rows that have names of their own."""
    return (
        isinstance(values, list | tuple)
        and labels_of(values) is None
        and any(not isinstance(row, float) and labels_of(row) for row in values)
    )


def in_order_of(X: Any, name: str, values: Any) -> Any:
    """Align the rows of a pandas table with those of X, if their indices match.

    Args:
        X: The points.
        name: What to call `values` in an error.
        values: Their outputs. Anything but a pandas object is returned as it is.
    """
    if not (hasattr(X, "iloc") and hasattr(values, "iloc")):
        return values
    wanted, given = list(X.index), list(values.index)
    if X.ndim == 1 and labels_of(X) or set(wanted) != set(given):
        return values
    if wanted != given:
        # Rows that are merely numbered may or may not be meant as labels.
        if list(range(len(wanted))) in (wanted, given) or not X.index.is_unique:
            raise ValueError(
                f"X and {name} have the same row labels in different orders. Sort both "
                "by their index, or pass .to_numpy() to match them by position."
            )
        values = values.loc[wanted]
    # These labels name runs, so they must not be taken for the names of outputs.
    return values.reset_index(drop=True)


def as_points(name: str, X: Any, space: Space, one: bool = False) -> np.ndarray:
    """Return `n x d` points. Whatever has names is read by variable name.

    Args:
        name: What to call the points in an error.
        X: An array, a mapping, a DataFrame or records. Categories may be text.
        space: The variables.
        one: Whether `name` describes a single point rather than a table.
    """
    if is_records(X):
        rows = [np.ravel(_by_variable(name, row, space)) for row in X]
        points = as_array(name, rows)
    else:
        points = _by_variable(name, X, space)
    if points.ndim < 2 and (space.dim == 1 or points.size in (0, space.dim)):
        points = points.reshape(-1, space.dim)
    if points.ndim != 2 or points.shape[1] != space.dim:
        raise ValueError(
            f"{name} has shape {points.shape}. Give n x {space.dim} points, with a "
            f"column for each of {space.names}."
        )
    bad = ~np.isfinite(points) | (space.log & (points <= 0))
    finite = np.nan_to_num(points)
    bad |= space.integer & (np.abs(finite - finite.round()) > 1e-6)
    points = space.tidied(points)
    for variable, values in space.choices.items():
        column = space.names.index(variable)
        # An unlisted value can be modelled only among ordered numbers.
        if space.unordered[column] or variable in space.categories:
            bad[:, column] |= ~np.isin(points[:, column], list(values))
    if bad.any():
        row, column = np.argwhere(bad)[0]
        where = name if one else f"Row {row} of {name}"
        raise ValueError(
            f"{where} has {space.names[column]} = {points[row, column]}, which "
            "that variable cannot take. Correct the row, or drop it."
        )
    return points


def as_coordinates(name: str, X: Any, space: Space, axis: int = -1) -> np.ndarray:
    """`as_array` for points, which encodes categories that are given as text.

    Args:
        name: What to call the points in an error.
        X: One point or several, without names.
        space: The variables.
        axis: The dimension of X along which the variables run.
    """
    if not (categorical := space.categories):
        return as_array(name, X)
    table = np.array(_plain(X), dtype=object)
    # With one variable, a flat list may be any number of points.
    cells = table.reshape(-1, 1) if space.dim == 1 else table
    if not cells.ndim or cells.shape[axis] != space.dim and space.dim > 1:
        return as_array(name, X)
    columns = np.moveaxis(cells, axis if space.dim > 1 else -1, 0)
    for variable in categorical:
        column = columns[space.names.index(variable), ...]
        try:
            for place, cell in np.ndenumerate(column):
                column[place] = space.encode(variable, cell)
        except ValueError as error:
            raise ValueError(f"{name} has {error}") from None
    return as_array(name, table)


def _by_variable(name: str, X: Any, space: Space) -> np.ndarray:
    labels = labels_of(X)
    if labels is None:
        return as_coordinates(name, X, space)
    by_text = {str(label): label for label in labels}
    shared = set(by_text) & set(space.names)
    is_row = (is_series(X) or isinstance(X, tuple)) and len(labels) == space.dim
    if isinstance(X, Mapping) or len(shared) >= (space.dim if is_row else 1):
        if missing := [variable for variable in space.names if variable not in by_text]:
            raise ValueError(f"{name} lacks the variable {missing[0]!r}. Add it.")
        if twice := [v for v in space.names if labels.count(by_text[v]) > 1]:
            raise ValueError(f"{name} has {twice[0]!r} twice. Drop one of them.")
        columns = [pick(X, by_text[variable]) for variable in space.names]
        return as_coordinates(name, columns, space, axis=0).T
    if (space.is_named or shared) and space.dim > 1:
        warnings.warn(
            f"{name} has the labels {labels!s:.200}, which are read in this order as "
            f"{space.names}. Rename them, or pass plain numbers.",
            stacklevel=2,
        )
    return as_coordinates(name, X, space)


def _plain(value: Any) -> Any:
    """Take numbers out of their containers, with NaN for each way to say "missing"."""
    if isinstance(value, float | int):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Tensor):
        tensor = value.detach().cpu()
        return (tensor if tensor.is_complex() else tensor.double()).numpy()
    if type(value).__name__ == "NAType":  # Of pandas.
        return np.nan
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "mM":
            raise TypeError("Dates and durations have no unit as numbers.")
        if value.dtype.kind == "O" or value.dtype.names:
            return _plain(value.tolist())
        if isinstance(value, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return value
