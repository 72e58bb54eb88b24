"""Reads numbers from a table's cells, and writes text back safely."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

FAILED = "failed"
_FAILURE_WORDS = {FAILED, "fail", "nan", "inf", "+inf", "-inf"}

Cell = float | str | None


def read_numbers(
    table: pd.DataFrame, columns: Sequence[str], decimal: str | None
) -> dict[int, list[Cell]]:
    """Return each line's cells as a number, None if empty, or `FAILED`.

    A file has one decimal mark. It is the one under which all its cells are numbers.
    """
    cells = {
        (line, name): table.at[line, name] for line in table.index for name in columns
    }
    readings = {
        mark: {place: _parse(cell, mark) for place, cell in cells.items()}
        for mark in (decimal or ".,")
    }
    unread = {
        m: [p for p, value in r.items() if value is ...] for m, r in readings.items()
    }
    mark = min(readings, key=lambda m: len(unread[m]))

    def describe(place: tuple[int, str]) -> str:
        (line, name), path = place, table.attrs["path"]
        return f"Line {line} of {path} has {cells[place]!r} under {name!r}"

    if unread[mark]:
        raise ValueError(
            f"{describe(unread[mark][0])}, which is not a number with the decimal mark "
            f"'{mark}'. Write a number, leave a pending result empty, or write "
            f"{FAILED}."
        )
    if not decimal and not unread[","] and not unread["."]:
        for place, value in readings["."].items():
            # Outside semicolon files, a point is a decimal point.
            usual = "," not in str(cells[place]) and table.attrs.get("delimiter") != ";"
            if value != readings[","][place] and not usual:
                raise ValueError(
                    f"{describe(place)}, which could be {value:g} or "
                    f"{readings[','][place]:g}. Pass --decimal . or --decimal , to say "
                    "which."
                )
    return {
        line: [readings[mark][line, name] for name in columns] for line in table.index
    }


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run, or change."""
    if not isinstance(cell, str):
        return cell
    is_formula = cell.startswith(tuple("=+-@\t\r")) and _parse(cell, ".") is ...
    is_changed = re.fullmatch(r"0\d+|\d{16,}|\d+([-/:]\d+)+", cell)
    return f"'{cell}" if is_formula or is_changed else cell


def _parse(cell: Any, mark: str) -> Any:
    """Return a `Cell`, or the ellipsis if it is none under this decimal mark."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell.lstrip("'").replace("\u2212", "-").casefold()
    if not text or text in _FAILURE_WORDS:
        return FAILED if text else None
    group = "[" + ("," if mark == "." else ".") + " \u00a0\u202f'\u2019]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    if not re.fullmatch(rf"[+-]?(?=[.,]?\d){whole}(\{mark}\d*)?(e[+-]?\d+)?", text):
        return ...
    return float(re.sub(group, "", text).replace(mark, "."))
