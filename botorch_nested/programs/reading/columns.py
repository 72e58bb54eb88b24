"""Finds a column of numbers in a listing, among whatever else a solver wrote there.

Titles, comments, horizontal rules and a row of units are skipped. A truncated row is
an error, and so is a table that seems to go on after some text: a curve must never lose
points unnoticed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from botorch_nested.programs.reading.cells import (
    BARS,
    BLANKS,
    COMMENT,
    SEPARATOR,
    Line,
    find_column,
    is_summary,
    name_key,
    split_cells,
    split_header,
    trimmed,
    uncommented,
)
from botorch_nested.programs.reading.numbers import Cell, parse_cell, read_numbers

# Meant as a number, readable or not: 1.2.3, ****, and accountants' (0.5) or 0.5-.
_DIGITS = re.compile(r"[+-]?\d([\d.,'\u00a0\u202f]*\d)?|\*{3,}|\(?\d+[.,]\d+[)-]")
_QUOTED_COMMA = re.compile(r'"[+-]?[\d.]+,\d')
# Units and remarks may stand between a header and its numbers.
_LINES_TO_DATA = 3
_MARK_IT = "Mark where the table lies with after and before"


class Table(NamedTuple):
    """Where a table's rows start among the lines, and where a column lies in them."""

    start: int
    delimiter: str
    width: int
    column: int


def read_column(
    text: str, column: str | int, decimal: str | None = None, first_line: int = 1
) -> list[float]:
    """Return the numbers in a column.

    Args:
        text: The listing.
        column: The column's name, or its number from 1 in the first table.
        decimal: The decimal mark. By default the numbers have to show it.
        first_line: The number of the text's first line in its file.
    """
    numbered = enumerate(text.split("\n"), first_line)
    lines = [Line(*line) for line in numbered if not SEPARATOR.fullmatch(line[1])]
    delimiters = [";", "\t", BARS, ",", BLANKS]
    if decimal == "," and not _QUOTED_COMMA.search(text):
        delimiters.remove(",")
    if isinstance(column, int):
        tables = [_by_number(lines, column, delimiters)]
    else:
        tables = _by_name(lines, column, delimiters)
    # A header may come again, as on each page of a listing.
    ends = [table.start for table in tables[1:]]
    cells = [
        Cell(cell, line, str(column))
        for table, end in zip(tables, [*ends, None], strict=True)
        for line, cell in _column_cells(lines[table.start : end], table)
    ]
    # Without a header to show the delimiter, 0,5 100,5 might be two numbers.
    if isinstance(column, int) and tables[0].delimiter == ",":
        for cell in (cell for cell in cells if " " in cell.text):
            raise cell.error('is not one number. For decimal commas, set decimal = ","')
    return read_numbers(cells, decimal)


def _by_name(lines: list[Line], name: str, delimiters: list[str]) -> list[Table]:
    """Return the tables whose header has the name, and as many cells as their rows."""
    tables, error, key = [], "", name_key(name)
    for position, line in enumerate(lines):
        if key not in name_key(line.text):
            continue
        for delimiter, header in _headers(line.text, delimiters):
            if (column := find_column(name, header, line.number)) is None:
                continue
            if (start := _first_row(lines, position, delimiter, key)) is None:
                continue
            cells = split_cells(lines[start].text, delimiter)
            if len(trimmed(cells)) <= len(header) <= len(cells):
                tables.append(Table(start, delimiter, len(header), column))
                break
            error = error or _wrong_width(lines[start], cells, len(header))
    if not tables:
        raise ValueError(error or _no_header(lines, name, delimiters))
    return tables


def _headers(line: str, delimiters: list[str]) -> Iterator[tuple[str, list[str]]]:
    for text in dict.fromkeys([uncommented(line), line]):
        present = [mark for mark in delimiters if mark == BLANKS or mark[0] in text]
        for delimiter, header in split_header(text, present):
            yield delimiter, trimmed(header)


def _first_row(lines: list[Line], header: int, delimiter: str, key: str) -> int | None:
    skipped = 0
    for position in range(header + 1, len(lines)):
        text = lines[position].text
        if _is_row(text, delimiter):
            return position
        skipped += not COMMENT.match(text)
        if (
            key in map(name_key, split_cells(text, delimiter))
            or skipped == _LINES_TO_DATA
        ):
            break
    return None


def _by_number(lines: list[Line], column: int, delimiters: list[str]) -> Table:
    """Return the first table, split in the way that shows the most numbers."""

    def count(delimiter: str) -> int:
        rows = [line.text for line in lines if _is_row(line.text, delimiter)]
        cells = [cell for row in rows for cell in split_cells(row, delimiter)]
        # Decimal commas between blanks would look like grouped numbers between commas.
        return sum(_is_numeric(c) and (delimiter != "," or " " not in c) for c in cells)

    delimiter = max(delimiters, key=count)
    for position, line in enumerate(lines):
        if _is_row(line.text, delimiter):
            width = len(trimmed(split_cells(line.text, delimiter)))
            if width < column:
                raise ValueError(
                    f"line {line.number} has only {width} column(s). {_MARK_IT}, if "
                    "that line is no part of it"
                )
            return Table(position, delimiter, width, column - 1)
    raise ValueError("there is no row of numbers")


def _column_cells(lines: Sequence[Line], table: Table) -> Iterator[tuple[int, str]]:
    """Yield the line number and the text of each cell in the column."""
    interruption = None
    for line in lines:
        cells = split_cells(line.text, table.delimiter)
        if COMMENT.match(line.text) or is_summary(cells[0]):
            continue
        fits = len(trimmed(cells)) <= table.width <= len(cells)
        cell = cells[table.column] if fits else ""
        if not (_is_row(line.text, table.delimiter) or _is_numeric(cell)):
            interruption = interruption or line
        elif interruption and fits:
            raise ValueError(
                f"the table stops at line {interruption.number}, "
                f"{interruption.text.strip()!r:.60}, but line {line.number} looks like "
                f"more of it. {_MARK_IT}"
            )
        elif interruption:
            continue
        elif not fits:
            raise ValueError(_wrong_width(line, cells, table.width))
        else:
            yield line.number, cell


def _is_row(text: str, delimiter: str) -> bool:
    """Whether a line is mostly numbers, however well they are written."""
    if COMMENT.match(text) or "=" in text:
        return False
    cells = [cell for cell in split_cells(text, delimiter) if cell]
    # A line such as 100 200 that lacks the delimiter is not one grouped number.
    numeric = [_is_numeric(c) and (len(cells) > 1 or " " not in c) for c in cells]
    if delimiter != BLANKS:
        return any(numeric) and (numeric[0] or 2 * sum(numeric) >= len(cells))
    # Between blanks, a remark such as "step 2" must not pass for a row with a name.
    return any(numeric) and 2 * sum(numeric) + numeric[0] > len(cells)


def _is_numeric(cell: str) -> bool:
    if _DIGITS.fullmatch(cell):
        return True
    return any(parse_cell(cell, mark) is not None for mark in ".,")


def _wrong_width(line: Line, cells: list[str], width: int) -> str:
    return (
        f"line {line.number} has {len(trimmed(cells))} cell(s) where the table has "
        f'{width}. {_MARK_IT}; for decimal commas, set decimal = ","'
    )


def _no_header(lines: list[Line], name: str, delimiters: list[str]) -> str:
    message = f"there are no numbers under the header {name!r}"
    for above, line in zip(lines, lines[1:], strict=False):
        if any(_is_row(line.text, delimiter) for delimiter in delimiters):
            return (
                f"{message}. The first numbers stand under "
                f"{above.text.strip()!r:.200}. Correct the name, or give the column's "
                "number"
            )
    return message
