"""Finds a column of numbers in a table, among whatever else a file holds.

Titles, comments, rules and a row of units are passed over. A row that is cut short is
an error, and so is a table that seems to go on after some text: a curve must never lose
points unnoticed.
"""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from botorch_nested.programs.numerals import as_number, split_words, why_no_number

_BLANKS, _WIDE_GAPS = " ", "  "
_DELIMITERS = (";", "\t", "|", ",", _BLANKS)
_COMMENT = re.compile(r"\s*(#(?!N/A|NUM|DIV|VALUE|REF)|%|!|//)+\s*")
_RULE = re.compile(r"[-=+_|:~`\s,;\"]*|\s*\*+\s*")
_DIGITS = re.compile(r"[+-]?\d([\d.,'\u00a0\u202f]*\d)?|\*{3,}")
_OPEN_CELL = re.compile(r'(^|[,;\t]) *"([^"]|"")*$')
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}
# Units and remarks may stand between a heading and its numbers.
_LINES_TO_DATA = 3
_LINES_TO_HEADING = 100
_MARKERS = "Mark where the table lies with after and before"


class Line(NamedTuple):
    number: int
    text: str


class Cell(NamedTuple):
    line: int
    text: str

    def number(self, decimal: str) -> float:
        if (value := as_number(self.text, decimal)) is None:
            raise ValueError(f"line {self.line}: {why_no_number(self.text, decimal)}")
        return value


class Table(NamedTuple):
    """Where a table's rows start among the lines, and where a column lies in them."""

    start: int
    delimiter: str
    width: int
    column: int


def read_column(
    text: str, column: str | int, decimal: str = ".", first_line: int = 1
) -> list[float]:
    """Return the numbers under a heading, or in a column that is counted from 1."""
    lines = _lines(text, first_line)
    delimiters = [mark for mark in _DELIMITERS if mark != decimal]
    if isinstance(column, int):
        tables = [_numbered(lines, column, delimiters)]
    else:
        tables = _headed(lines, column, delimiters)
    # A heading may come again, as on the pages of a listing.
    ends = [table.start for table in tables[1:]]
    return [
        value
        for table, end in zip(tables, [*ends, None], strict=True)
        for value in _values(lines[table.start : end], table, decimal)
    ]


def read_labels(
    text: str, names: Sequence[str], first_line: int = 1
) -> dict[str, list[Cell]]:
    """Return the cells under each name that a heading has, in a file of one table.

    Its rows need hold no number, so all that follows the heading is taken for one.
    """
    lines, keys = _unwrapped(_lines(text, first_line)), set(map(_key, names))
    readings = [
        (len(keys & set(map(_key, heading))), position, delimiter, heading)
        for position, line in enumerate(lines[:_LINES_TO_HEADING])
        for delimiter, heading in _headings(line.text, _DELIMITERS)
    ]
    if not any(matches for matches, *_ in readings):
        raise ValueError(f"no heading has any of {list(names)}")
    _, start, delimiter, heading = max(readings, key=lambda reading: reading[0])
    places = {name: _place(name, heading, lines[start]) for name in names}
    columns: dict[str, list[Cell]] = {n: [] for n in names if places[n] is not None}
    for line in lines[start + 1 :]:
        if _COMMENT.match(line.text) or line.text == lines[start].text:
            continue
        cells = _cells(line.text, delimiter)
        if not len(_filled(cells)) <= len(heading) <= len(cells):
            raise ValueError(_misfit(line, cells, len(heading)))
        for name, column in columns.items():
            column.append(Cell(line.number, cells[places[name] or 0]))
    return columns


def _lines(text: str, first_line: int) -> list[Line]:
    numbered = enumerate(text.split("\n"), first_line)
    return [Line(*line) for line in numbered if not _RULE.fullmatch(line[1])]


def _unwrapped(lines: list[Line]) -> list[Line]:
    """Join the lines of a row that has a line break inside a quoted cell."""
    rows: list[Line] = []
    for line in lines:
        if rows and rows[-1].text.count('"') % 2 and _OPEN_CELL.search(rows[-1].text):
            rows[-1] = Line(rows[-1].number, f"{rows[-1].text} {line.text}")
        else:
            rows.append(line)
    if rows and rows[-1].text.count('"') % 2 and _OPEN_CELL.search(rows[-1].text):
        raise ValueError(f"the quote in line {rows[-1].number} is never closed")
    return rows


def _headed(lines: list[Line], name: str, delimiters: list[str]) -> list[Table]:
    """Return the tables whose heading has the name, and as many cells as their rows."""
    tables, complaint, key = [], "", _key(name)
    for position, line in enumerate(lines):
        if key not in _key(line.text.replace('""', '"')):
            continue
        for delimiter, heading in _headings(line.text, delimiters):
            if (column := _place(name, heading, line)) is None:
                continue
            start = _first_row(lines, position, delimiter, key)
            if start is None:
                continue
            cells = _cells(lines[start].text, delimiter)
            if len(_filled(cells)) <= len(heading) <= len(cells):
                tables.append(Table(start, delimiter, len(heading), column))
                break
            complaint = complaint or _misfit(lines[start], cells, len(heading))
    if not tables:
        raise ValueError(complaint or _no_heading(lines, name, delimiters))
    return tables


def _headings(text: str, delimiters: Sequence[str]) -> Iterator[tuple[str, list[str]]]:
    """Yield each way to split a heading, with the delimiter of the rows under it."""
    texts = [text]
    if comment := _COMMENT.match(text):
        texts.insert(0, text[comment.end() :])
    for text in texts:
        for delimiter in delimiters:
            if delimiter == _BLANKS:
                yield _BLANKS, _cells(text, _WIDE_GAPS)  # Headings of several words.
            if delimiter == _BLANKS or delimiter in text:
                yield delimiter, _filled(_cells(text, delimiter))


def _place(name: str, heading: list[str], line: Line) -> int | None:
    places = [k for k, cell in enumerate(heading) if cell == name]
    places = places or [k for k, cell in enumerate(heading) if _key(cell) == _key(name)]
    if len(places) > 1:
        raise ValueError(
            f"line {line.number} has the heading {name!r} twice. Give the column's "
            "number instead"
        )
    return places[0] if places else None


def _first_row(lines: list[Line], heading: int, delimiter: str, key: str) -> int | None:
    skipped = 0
    for position in range(heading + 1, len(lines)):
        text = lines[position].text
        if _is_row(text, delimiter):
            return position
        skipped += not _COMMENT.match(text)
        if key in map(_key, _cells(text, delimiter)) or skipped == _LINES_TO_DATA:
            break
    return None


def _numbered(lines: list[Line], column: int, delimiters: list[str]) -> Table:
    """Return the first table, split in the way that shows the most numbers."""

    def count(delimiter: str) -> int:
        rows = [line.text for line in lines if _is_row(line.text, delimiter)]
        return sum(sum(map(_is_numeric, _cells(row, delimiter))) for row in rows)

    delimiter = max(delimiters, key=count)
    for position, line in enumerate(lines):
        if _is_row(line.text, delimiter):
            width = len(_filled(_cells(line.text, delimiter)))
            if width < column:
                raise ValueError(
                    f"line {line.number} has only {width} column(s). {_MARKERS}, if "
                    "that line is no part of it"
                )
            return Table(position, delimiter, width, column - 1)
    raise ValueError("there is no row of numbers")


def _values(lines: Sequence[Line], table: Table, decimal: str) -> Iterator[float]:
    interruption = None
    for line in lines:
        cells = _cells(line.text, table.delimiter)
        if _COMMENT.match(line.text) or _key(cells[0]).rstrip(":") in _SUMMARIES:
            continue
        fits = len(_filled(cells)) <= table.width <= len(cells)
        cell = cells[table.column] if fits else ""
        if not (_is_row(line.text, table.delimiter) or _is_numeric(cell)):
            interruption = interruption or line
        elif interruption and fits:
            raise ValueError(
                f"the table stops at line {interruption.number}, "
                f"{interruption.text.strip()!r:.60}, but line {line.number} looks like "
                f"more of it. {_MARKERS}"
            )
        elif interruption:
            continue
        elif not fits:
            raise ValueError(_misfit(line, cells, table.width))
        else:
            yield Cell(line.number, cell).number(decimal)


def _cells(text: str, delimiter: str) -> list[str]:
    if delimiter == _BLANKS:
        return split_words(text) or [""]
    if delimiter == _WIDE_GAPS:
        return re.split(r"\s{2,}|\t", text.strip())
    text = text.strip().strip("|") if delimiter == "|" else text
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # A line too long to be a row.
        cells = []
    return [cell.strip() for cell in cells] or [""]


def _is_row(text: str, delimiter: str) -> bool:
    """Whether a line is mostly numbers, however well they are written."""
    if _COMMENT.match(text) or "=" in text:
        return False
    cells = [cell for cell in _cells(text, delimiter) if cell]
    numeric = [_is_numeric(cell) for cell in cells]
    if delimiter != _BLANKS:
        return any(numeric) and (numeric[0] or 2 * sum(numeric) >= len(cells))
    # Between blanks, a remark such as "step 2" must not pass for a labelled row.
    return any(numeric) and 2 * sum(numeric) + numeric[0] > len(cells)


def _is_numeric(cell: str) -> bool:
    if _DIGITS.fullmatch(cell):
        return True
    return any(as_number(cell, mark) is not None for mark in ".,")


def _misfit(line: Line, cells: list[str], width: int) -> str:
    return (
        f"line {line.number} has {len(_filled(cells))} cell(s) where the table has "
        f'{width}. {_MARKERS}; for decimal commas, set decimal = ","'
    )


def _no_heading(lines: list[Line], name: str, delimiters: list[str]) -> str:
    complaint = f"there are no numbers under a heading {name!r}"
    for above, line in zip(lines, lines[1:], strict=False):
        if any(_is_row(line.text, delimiter) for delimiter in delimiters):
            return (
                f"{complaint}. The first numbers stand under "
                f"{above.text.strip()!r:.200}. Correct the name, or give the column's "
                "number"
            )
    return complaint


def _filled(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    count = max((k for k, cell in enumerate(cells, 1) if cell), default=0)
    return cells[:count]


def _key(name: str) -> str:
    """Return what is compared of a heading: not its case or its spacing."""
    text = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return " ".join(text.strip("\"' ").split())
