"""Reads the files that a config names: measurements, and tables of points."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from botorch_nested.cli.config.document import check_keys, get, get_path
from botorch_nested.programs.errors import OptionError, within
from botorch_nested.programs.outputs import Output
from botorch_nested.programs.reading.files import DataFile
from botorch_nested.programs.reading.listings import Listing
from botorch_nested.programs.reading.numbers import parse_number
from botorch_nested.programs.reading.streams import Section
from botorch_nested.programs.reading.tables import TableReader
from botorch_nested.study.space import Space

FILE_KEYS = ("file", "sheet", "encoding", "decimal", "after", "before")
DATA_KEYS = (*FILE_KEYS, "column", "json", "row", "last")


def read_data(table: dict[str, Any], here: Path) -> np.ndarray:
    """Return the numbers that a file has in a column, or under a JSON key.

    An empty cell and JSON's null are NaN.

    Args:
        table: A table of the config, with some of `DATA_KEYS`.
        here: The config's folder.
    """
    check_keys(table, DATA_KEYS)
    if "column" not in table and "json" not in table:
        raise OptionError("column", "it is missing. Give its name, or a number from 1.")
    file, output = _open(table, here)
    with file.text([output.column] if isinstance(output.column, str) else []) as text:
        if output.method == "column":
            values = np.ravel(Listing(output, blank="nan").read(text)[0])
        else:
            values = np.ravel(output.read(re.sub(r"\bnull(?=\s*[],])", "NaN", text)))
        if (is_infinite := np.isinf(values)).any():
            raise ValueError(f"value {is_infinite.argmax() + 1} is infinite. Delete it")
        if np.isnan(values).all():
            raise ValueError("every value is blank or NaN. Check the column")
    return values


def read_points(
    given: Any, here: Path, space: Space, outputs: Sequence[str] = ()
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return `n x d` points, and any outputs that are given with them.

    Args:
        given: A list of points, the name of their file, or a table that names it.
        here: The config's folder.
        space: The variables. A fixed one may be left out.
        outputs: The outputs that may be given too.
    """
    if isinstance(given, list):
        points = [_checked_point(point, space, outputs) for point in given]
    else:
        table = {"file": given} if isinstance(given, str) else given
        points = _points_in_file(table, here, space, outputs)
    if not points:
        raise ValueError("it has no points. Add some.")
    if any(point.keys() != points[0].keys() for point in points):
        raise ValueError("some points lack a value. Give each the same names.")
    lows = dict(zip(space.names, space.low, strict=True))
    X = [[space.encode(n, p.get(n, low)) for n, low in lows.items()] for p in points]
    told = [name for name in outputs if name in points[0]]
    return np.array(X), {n: np.array([p[n] for p in points], float) for n in told}


def read_point(assignments: Sequence[str], space: Space) -> np.ndarray:
    """Return the `d` point that texts such as "width=0.5" state."""
    point: dict[str, Any] = {}
    with within("--at"):
        for name, _, text in (assignment.partition("=") for assignment in assignments):
            if name in point:
                raise ValueError(f"{name!r} is there twice. Drop one.")
            number = None if name in space.categories else parse_number(text)
            point[name] = text if number is None else number
        X, _ = read_points([point], Path(), space)
    return X[0]


def _open(table: dict[str, Any], here: Path) -> tuple[DataFile, Output]:
    """Return the file that a table names, and its validated options for reading."""
    if (path := get_path(table, "file", here)) is None:
        raise OptionError("file", "it is missing. Name the file of the numbers.")
    options = {k: value for k, value in table.items() if k not in ("file", "sheet")}
    output = Output.of(path.name, options | {"take": "all"})
    sheet = get(table, "sheet", str)
    with within("file"):
        file = DataFile(path, sheet, output.encoding)
    if sheet is not None and not file.is_workbook:
        raise OptionError("sheet", f"{path.name} is not a workbook. Remove this key.")
    return file, output


def _points_in_file(
    table: dict[str, Any], here: Path, space: Space, outputs: Sequence[str]
) -> list[dict[str, Any]]:
    check_keys(table, FILE_KEYS)
    file, options = _open(table, here)
    free = _free_variables(space)
    optional = [name for name in (*space.names, *outputs) if name not in free]
    reader = TableReader(free, space.variables, optional, options.decimal)
    with file.text(free, reader.words) as text:
        points = reader.read(*Section(options).read(text)).values
        for line, point in points.items():
            has_failed = not all(math.isfinite(point.get(n) or 0) for n in outputs)
            for name in (name for name in point if point[name] is None):
                # A run that failed need not have its other outputs.
                if not (has_failed and name in outputs):
                    raise ValueError(f"line {line} has no {name!r}. Fill it in")
    return list(points.values())


def _checked_point(point: Any, space: Space, outputs: Sequence[str]) -> dict[str, Any]:
    if not isinstance(point, dict):
        raise ValueError(
            f"it holds {point!r:.60}. Give the name of a file, or write each point as "
            f"{{ {space.names[0]} = ... }}."
        )
    check_keys(point, [*space.names, *outputs])
    if missing := [name for name in _free_variables(space) if name not in point]:
        raise ValueError(f"a point has no {missing[0]!r}. Give every variable.")
    for name in space.names:
        get(point, name, *((str,) if name in space.categories else (int, float)))
    return point


def _free_variables(space: Space) -> list[str]:
    return [space.names[column] for column in np.flatnonzero(~space.fixed)]
