"""Reads the files that a study names: measurements, and tables of points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_nested.cli.config.document import check_keys, get, within
from botorch_nested.cli.workbooks import read_sheets
from botorch_nested.programs.outputs import OptionError, Output
from botorch_nested.programs.tables import read_labels
from botorch_nested.programs.text import choices, decoded

if TYPE_CHECKING:
    from botorch_nested.study.space import Space

FILE_KEYS = ("file", "sheet", "encoding", "decimal", "after", "before")
DATA_KEYS = (*FILE_KEYS, "column", "json")


def read_data(table: dict[str, Any], here: Path) -> np.ndarray:
    """Return the numbers that `file` has in a `column`, or under a `json` key."""
    check_keys(table, DATA_KEYS)
    if "column" not in table and "json" not in table:
        raise OptionError(
            "column", "it is missing. Give a heading, or a number from 1."
        )
    source = _Source(table, here)
    try:
        values = np.ravel(source.output.read(source.text))
    except ValueError as error:
        raise ValueError(f"in {source.path}, {error}.") from None
    if not np.isfinite(values).all():
        raise ValueError(
            f"value {np.isfinite(values).argmin() + 1} in {source.path} is not finite. "
            "Delete its row."
        )
    return values


def read_points(
    document: dict[str, Any], key: str, here: Path, space: Space, outputs: Sequence[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """Return `n x d` points, and those of the `outputs` that stand beside them."""
    given = get(document, key, list, str, dict)
    if given is None:
        return None
    with within(key):
        if isinstance(given, list):
            columns = _listed(given, [*space.names, *outputs])
        else:
            table = {"file": given} if isinstance(given, str) else given
            check_keys(table, FILE_KEYS)
            columns = _Source(table, here).columns(space, outputs)
        count = len(next(iter(columns.values()), []))
        if not count or any(len(cells) != count for cells in columns.values()):
            raise ValueError("some points lack a value. Give each the same names.")
        X = [_coordinates(name, columns, count, space) for name in space.names]
        told = {n: np.array(columns[n], dtype=float) for n in outputs if n in columns}
        return np.column_stack(X), told


class _Source:
    """A data file as text, and how to read it."""

    def __init__(self, table: dict[str, Any], here: Path) -> None:
        if (name := get(table, "file", str)) is None:
            raise OptionError("file", "it is missing. Name the file of the numbers.")
        self.path = here / Path(name.replace("{{here}}", str(here))).expanduser()
        self.options = {k: v for k, v in table.items() if k not in ("file", "sheet")}
        self.output = Output.checked(self.path.name, self.options)
        try:
            content = self.path.read_bytes()
        except OSError as error:
            raise OptionError(
                "file", f"cannot read {self.path}: {error.strerror}. Check the name."
            ) from None
        sheet = get(table, "sheet", str)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise OptionError("file", "it is an old workbook. Save it as xlsx or CSV.")
        if content.startswith(b"PK\x03\x04"):
            self.text = self._sheet(content, sheet)
        elif sheet is not None:
            raise OptionError("sheet", f"{self.path.name} is no workbook. Remove this.")
        else:
            self.text = decoded(content, self.output.encoding)

    def columns(self, space: Space, outputs: Sequence[str]) -> dict[str, list[Any]]:
        """Return the columns that are named after variables or outputs."""
        text, first_line = self.output.section(self.text)
        columns: dict[str, list[Any]] = {}
        try:
            labels = read_labels(text, [*space.names, *outputs], first_line)
            for name, cells in labels.items():
                is_label = name in space.categories
                columns[name] = [
                    cell.text if is_label else cell.number(self.output.decimal)
                    for cell in cells
                ]
        except ValueError as error:
            raise ValueError(f"in {self.path}, {error}.") from None
        return columns

    def _sheet(self, content: bytes, only: str | None) -> str:
        """Return a sheet as lines of cells, under the numbers of its rows."""
        sheets = {n: r for n, r in read_sheets(self.path, content, only).items() if r}
        if len(sheets) != 1:
            raise OptionError("sheet", f"choose among the sheets {list(sheets)}.")
        (rows,) = sheets.values()
        lines = [""] * rows[-1][0]
        width = max(len(cells) for _, cells in rows)
        for number, cells in rows:
            texts = [*map(self._cell, cells), *[""] * (width - len(cells))]
            lines[number - 1] = "\t".join(texts)
        return "\n".join(lines)

    def _cell(self, cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).replace(".", self.output.decimal)
        return "" if cell is None else " ".join(str(cell).split())


def _listed(points: list[Any], known: Sequence[str]) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for point in points:
        if not isinstance(point, dict):
            raise ValueError(
                f"it holds {point!r:.60}. Write each point as {{ {known[0]} = ... }}, "
                "or give the name of a file."
            )
        check_keys(point, known)
        for name, value in point.items():
            columns.setdefault(name, []).append(value)
    return columns


def _coordinates(
    name: str, columns: Mapping[str, list[Any]], count: int, space: Space
) -> list[float]:
    column = space.names.index(name)
    if name not in columns:
        if space.fixed[column]:
            return [space.low[column]] * count
        raise ValueError(f"the points have no {name!r}. Give every variable.")
    positions = {
        label: number for number, label in space.categories.get(name, {}).items()
    }
    for cell in columns[name]:
        if positions and not (isinstance(cell, str) and cell in positions):
            raise ValueError(f"{name} is {cell!r}. {choices(cell, positions)}")
        if not positions and type(cell) not in (int, float):
            raise ValueError(f"{name} is {cell!r}. Give a number.")
    return [positions.get(cell, cell) for cell in columns[name]]
