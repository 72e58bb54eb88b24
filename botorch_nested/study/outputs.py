"""Reads outputs, whether a stage returned them or a user told them.

Any container first becomes a `Table`. `aligned` then puts its columns in the order
that the study has for the stage.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.study.names import Layout
from botorch_nested.study.tables import (
    OutputShapeError,
    as_array,
    is_records,
    is_series,
    labels_of,
    pick,
)


class Table(NamedTuple):
    """The `n x m` outputs of one stage, with their names if they came with any."""

    values: np.ndarray
    layout: Layout | None = None


class UnreadableOutputError(ValueError):
    """A stage's first result is not numeric, so its later ones would not be either.

    Attributes:
        returned: What the stage returned.
    """

    returned: Any = None

    @classmethod
    def of(cls, stage: str, reason: Any, returned: Any) -> UnreadableOutputError:
        """Return the error for what a stage gave.

        Args:
            stage: The stage's name.
            reason: Why its result cannot be read.
            returned: That result.
        """
        error = cls(
            f"Stage {stage!r} cannot be read. {reason} Return numbers or a mapping "
            "from names to numbers, and NaN for a run that fails. The run is still "
            "pending, and this error's `returned` holds what it gave."
        )
        error.returned = returned
        return error


def read_run(name: str, values: Any) -> Table:
    """Return the `1 x m` outputs of one run, which may have any shape.

    Args:
        name: What to call the outputs in an error.
        values: Numbers in any container. Its names are kept.
    """
    if isinstance(values, Table):
        return values
    if isinstance(values, list) and len(values) == 1 and is_records(values):
        values = values[0]
    labels = _names(name, values)
    if labels is not None and _holds_arrays(values):
        parts = {k: as_array(f"{name}[{k!r}]", pick(values, k))[None] for k in labels}
        return _side_by_side(name, parts, isinstance(values, Mapping))
    array = as_array(name, values)
    if not array.size:
        raise OutputShapeError(f"{name} is empty. Give at least one number.")
    if labels is not None and array.size > len(labels):
        rows = range(array.size // len(labels))
        labels = [f"{label}[{row}]" for row in rows for label in labels]
    return Table(array.reshape(1, -1), _of_numbers(labels))


def read_runs(name: str, values: Any, n: int) -> Table:
    """Return the `n x m` outputs of n runs.

    Args:
        name: What to call the outputs in an error.
        values: A table, a mapping of columns, or a list of rows.
        n: The number of runs.
    """
    if isinstance(values, Table):
        return values
    if isinstance(values, list | tuple) and len(values) == n > 1:
        has_gaps = any(map(_is_blank, values)) and not labels_of(values)
        if is_records(values) or has_gaps:
            return _stacked(name, [read_run(name, row) for row in values])
    if n == 1 and is_records(values):
        return read_run(name, list(values))
    labels = None if is_series(values) and n > 1 else _names(name, values)
    if labels is not None and _has_a_field_for_each_run(values, n):
        labels = None
    if labels is not None and _holds_arrays(values):
        parts = {k: _rows(f"{name}[{k!r}]", pick(values, k), n) for k in labels}
        return _side_by_side(name, parts, isinstance(values, Mapping))
    table = as_array(name, values)
    if table.ndim < 2 and (n == 1 or table.size == n):
        table = table.reshape(n, table.size if n == 1 else 1)
    if table.ndim != 2 or len(table) != n or not table.shape[1]:
        raise OutputShapeError(
            f"{name} has shape {table.shape} for {n} runs. Give one row for each run."
        )
    return Table(table, _of_numbers(labels))


def aligned(
    name: str, table: Table, layout: Layout | None, width: int | None
) -> np.ndarray:
    """Return a table's `n x width` values in the order that its stage has.

    Args:
        name: What to call the outputs in an error.
        table: The `n x m` outputs.
        layout: The stage's names, if it has any yet.
        width: Its number of outputs, if that is known yet.
    """
    values, given = table
    # A lone NaN stands for a whole row of missing outputs.
    if not np.isfinite(values).any():
        return values
    if given is not None and layout is not None:
        if given.is_mapping or not layout.is_positional:
            return _reordered(name, values, given, layout)
        width = layout.width
    if width not in (None, values.shape[1]):
        raise OutputShapeError(
            f"{name} has {values.shape[1]} values in a run, but earlier runs have "
            f"{width}. Give the same outputs every time."
        )
    return values


def matches_by_position_only(table: Table, layout: Layout) -> bool:
    """Whether labelled outputs are as many as those of `layout`, but are not the same.

    The labels of a Series may be data, such as which loads were the largest. The keys
    of a mapping always name its outputs.
    """
    values, given = table
    if given is None or given.is_mapping or layout.is_mapping:
        return False
    if given.width != layout.width:
        return False
    try:
        _reordered("outputs", values, given, layout)
    except OutputShapeError:
        return True
    return given.is_positional


def read_variances(
    name: str, values: Any, told: Table, layout: Layout | None
) -> np.ndarray:
    """Return the variances of told outputs, as `n x m` in the order of `layout`.

    They are `n x 1` if each run has one variance for all its outputs.

    Args:
        name: What to call the variances in an error.
        values: The variances, by name or in the order of `told`.
        told: The `n x m` outputs that they belong to.
        layout: The stage's names, if it has any.
    """
    n, width = told.values.shape
    labels = None if is_series(values) and n > 1 else labels_of(values)
    if labels is None:
        table = _variances(name, values, n, width)
        if table.shape[1] == 1:
            return table
        return aligned(name, Table(table, told.layout), layout, None)
    table = np.full((n, layout.width if layout else width), np.nan)
    for label in labels:
        if not (columns := layout.columns(label) if layout else []):
            raise ValueError(
                f"{name} names {label!r}, which is no output of that stage. Use the "
                "names that the outputs were given with."
            )
        table[:, columns] = _variances(name, pick(values, label), n, len(columns))
    return table


def _variances(name: str, values: Any, n: int, width: int) -> np.ndarray:
    given = as_array(name, values)
    table = given[:, None] if width == 1 and given.ndim == 1 else np.atleast_2d(given)
    if table.ndim > 2 or len(table) not in (1, n) or table.shape[1] not in (1, width):
        raise ValueError(
            f"{name} has shape {given.shape}. Give variances that broadcast to the "
            f"{n} x {width} outputs."
        )
    if (bad := (table < 0) | np.isinf(table)).any():
        raise ValueError(
            f"{name} holds {table[bad][0]}. Give variances of 0 or more, and NaN where "
            "one is not known."
        )
    return np.broadcast_to(table, (n, table.shape[1]))


def _names(name: str, values: Any) -> list[str] | None:
    labels = labels_of(values)
    if labels is None:
        return None
    if isinstance(values, Mapping) and not all(isinstance(k, str) for k in labels):
        raise ValueError(f"{name} has the keys {labels!s:.200}. Name them with text.")
    names = [str(label) for label in labels]
    # Labels that repeat cannot tell outputs apart.
    return names if len(set(names)) == len(names) else None


def _holds_arrays(values: Any) -> bool:
    """Whether one name may stand for several numbers, unlike a column of a table."""
    return isinstance(values, Mapping | tuple | np.ndarray | np.void)


def _has_a_field_for_each_run(values: Any, n: int) -> bool:
    """Whether a named tuple's fields can be the n runs, and cannot be outputs."""
    if not (isinstance(values, tuple) and len(values) == n > 1):
        return False
    try:
        return as_array("outputs", values).shape[1:2] != (n,)
    except ValueError:
        return False


def _is_blank(row: Any) -> bool:
    return row is None or row is np.ma.masked or (isinstance(row, float) and row != row)


def _of_numbers(labels: list[str] | None) -> Layout | None:
    return None if labels is None else Layout.of(dict.fromkeys(labels, ()))


def _rows(name: str, values: Any, n: int) -> np.ndarray:
    """Return one output with a leading dimension of n runs."""
    part = as_array(name, values)
    if part.shape[:1] == (n,):
        return part
    if n > 1:
        raise OutputShapeError(
            f"{name} has shape {part.shape} for {n} runs. Give one row for each run."
        )
    return part[None]


def _side_by_side(name: str, parts: dict[str, np.ndarray], is_mapping: bool) -> Table:
    if not any(part.size for part in parts.values()):
        raise OutputShapeError(f"{name} is empty. Give at least one number.")
    layout = Layout.of({key: part.shape[1:] for key, part in parts.items()}, is_mapping)
    columns = [part.reshape(len(part), -1) for part in parts.values()]
    return Table(np.concatenate(columns, -1), layout)


def _stacked(name: str, rows: list[Table]) -> Table:
    """Join single runs, in the order of outputs of the first that is whole."""
    first = min(rows, key=lambda row: not np.isfinite(row.values).all())
    width, layout = first.values.shape[1], first.layout
    given = [row for row in rows if np.isfinite(row.values).any()]
    has_mappings = any(row.layout and row.layout.is_mapping for row in rows)
    labels_vary = layout and any(matches_by_position_only(r, layout) for r in given)
    if layout and labels_vary and not has_mappings:
        layout = replace(layout, is_positional=True)
    table = np.full((len(rows), width), np.nan)
    for position, row in enumerate(rows):
        values = aligned(f"Row {position} of {name}", row, layout, width)
        if values.shape[1] == width:
            table[position] = values[0]
    return Table(table, layout)


def _reordered(
    name: str, values: np.ndarray, given: Layout, layout: Layout
) -> np.ndarray:
    if (given.names, given.shapes) == (layout.names, layout.shapes):
        return values
    if set(given.names) == set(layout.names):
        table = np.full((len(values), layout.width), np.nan)
        for key, (columns, shape) in layout.places.items():
            source, given_shape = given.places[key]
            if [k for k in given_shape if k != 1] == [k for k in shape if k != 1]:
                table[:, columns] = values[:, source]
            elif np.isfinite(values[:, source]).any():
                raise OutputShapeError(
                    f"{name} gives {key!r} the shape {given_shape}, but earlier runs "
                    f"have {shape}. Give the same outputs every time."
                )
        return table
    # A table has a column for each element of an array.
    column_of = {label: column for column, label in enumerate(given.labels)}
    if set(column_of) != set(layout.labels):
        raise OutputShapeError(
            f"{name} has the outputs {list(given.names)!s:.200}, but earlier runs have "
            f"{list(layout.names)!s:.200}. Give the same outputs every time."
        )
    return values[:, [column_of[label] for label in layout.labels]]
