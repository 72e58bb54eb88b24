"""Reads numbers from a table's cells, and writes text back safely."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

FAILED = "failed"
_FAILURE_WORDS = {FAILED, "fail", "nan", "inf", "+inf", "-inf"}

# The minus sign and the full-width forms. NFKC would also turn 10² into 102.
_PLAIN_SIGNS = {0x2212: "-"} | {0xFEE0 + code: chr(code) for code in range(33, 127)}
# Digits that belong to a unit: m2, s^-1, 1/s, 10^3 N, [1] and [0-1].
_DIGITS_OF_UNITS = re.compile(r"\[(1|0-1)\]|\b1 ?/|\b10(?=\^)|(?<=[^\W\d]|[\^*])-?\d\b")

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

    if unread[mark] and str(cells[unread[mark][0]]).startswith("="):
        raise ValueError(
            f"{describe(unread[mark][0])}, a formula whose result is not in the file. "
            "Recalculate it in a spreadsheet program and save it, or write the number."
        )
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


def are_units(cells: Sequence[Any]) -> bool:
    """Whether cells are words such as "mm" and "1/s", with no trace of a run."""
    filled = [cell for cell in cells if cell != ""]
    return bool(filled) and all(map(_is_unit, filled))


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run, or change."""
    if not isinstance(cell, str):
        return cell
    is_formula = cell.startswith(tuple("=+-@\t\r")) and _parse(cell, ".") is ...
    is_changed = re.fullmatch(r"0\d+|\d{16,}|\d+([-/:]\d+)+", cell)
    return f"'{cell}" if is_formula or is_changed else cell


def _is_unit(cell: Any) -> bool:
    if _parse(cell, ".") is not ... or cell.startswith("="):
        return False
    return not re.search(r"\d", _DIGITS_OF_UNITS.sub("", cell))


def _parse(cell: Any, mark: str) -> Any:
    """Return a `Cell`, or the ellipsis if it is none under this decimal mark."""
    if not isinstance(cell, str):
        return float(cell)
    text = cell.translate(_PLAIN_SIGNS).lstrip("'").casefold()
    if not text or text in _FAILURE_WORDS:
        return FAILED if text else None
    group = "[" + ("," if mark == "." else ".") + " \u00a0\u202f'\u2019]"
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    if not re.fullmatch(rf"[+-]?(?=[.,]?\d){whole}(\{mark}\d*)?(e[+-]?\d+)?", text):
        return ...
    return float(re.sub(group, "", text).replace(mark, "."))
