"""Reads a table of runs or points, whose columns are named after variables and outputs.

Everything under the header is taken for a row, since a row may hold no number at all.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from botorch_nested.programs.reading.cells import (
    BARS,
    BLANKS,
    COMMENT,
    SEPARATOR,
    Line,
    find_column,
    find_name,
    is_summary,
    name_key,
    split_cells,
    split_header,
    trimmed,
    uncommented,
)
from botorch_nested.programs.reading.numbers import Cell, parse_cell, read_numbers
from botorch_nested.study.variables.kinds import Choice, Variable

FAILED = "failed"
_DELIMITERS = (",", ";", "\t", "|", BARS, BLANKS)
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) *"([^"]|"")*$')
# Digits that belong to a unit: m2, s^-1, 1/s, 10^3 N, [1] and [0-1].
_DIGITS_OF_UNITS = re.compile(r"\[(1|0-1)\]|\b1 ?/|\b10(?=\^)|(?<=[^\W\d]|[\^*])-?\d\b")
# Fortran's 1.5-3 for 1.5e-3, which a person would more likely mean as a range.
_RANGE = re.compile(r"[.,]\d*[+-]\d{1,2}$")
_LINES_TO_HEADER = 100


class Table(NamedTuple):
    """A table, split in one way.

    Attributes:
        delimiter: What separates its cells.
        header: The names of all its columns.
        rows: The cells of each row, by line number.
        values: The wanted columns' values, by line number and name. A value is a
            category, a number, NaN for "failed", or None for an empty cell.
    """

    delimiter: str
    header: list[str]
    rows: dict[int, list[str]]
    values: Mapping[int, dict[str, Any]] = {}

    def lines_of_wrong_width(self) -> list[int]:
        """Return the lines whose cells cannot be assigned to the columns."""
        # Between blanks, nothing shows which cell of a short row is the missing one.
        least = len(self.header) if self.delimiter in (BLANKS, BARS) else 0
        return [
            line
            for line, cells in self.rows.items()
            if len(trimmed(cells)) > len(self.header) or len(cells) < least
        ]

    def cell(self, line: int, column: int) -> str:
        """Return the text of a cell, which is empty past the end of a short row."""
        return self.rows[line][column] if column < len(self.rows[line]) else ""


class TableReader:
    """Finds the table that has some columns, and reads their values.

    Args:
        names: The columns that must be there.
        variables: By name. The cells of a `Choice` of text are its categories.
        optional: Further columns to read if they are there.
        decimal: The decimal mark. By default the numbers have to show it.
        is_strict: Whether the table is kept by hand in a spreadsheet, and not written
            by a program. These are then refused as ambiguous: a row of totals, a
            commented-out run, `1.5-3`, and `1.250` between semicolons.
    """

    def __init__(
        self,
        names: Sequence[str],
        variables: Mapping[str, Variable | Choice],
        optional: Sequence[str] = (),
        decimal: str | None = None,
        is_strict: bool = False,
    ) -> None:
        self.required, self.names = names, [*names, *optional]
        self.decimal, self.is_strict = decimal, is_strict
        self.categories = {
            name: variable.values
            for name, variable in variables.items()
            if isinstance(variable, Choice) and variable.has_labels
        }
        # These help to tell the encoding of a file.
        self.words = [*optional, *chain(*self.categories.values())]

    def read(self, text: str, first_line: int = 1) -> Table:
        """Return the table in a text.

        Args:
            text: The table, with anything above its header. It may be empty.
            first_line: The number of its first line in the file.
        """
        lines = _join_quoted(text, first_line)
        if not lines:
            return Table(",", list(self.required), {})
        start, splits = self._header(lines)
        tables = [self._split(lines[start:], *split) for split in splits]
        table = min(tables, key=_implausibility)
        for line in table.lines_of_wrong_width():
            raise ValueError(
                f"line {line} has {len(trimmed(table.rows[line]))} cell(s) where the "
                f"header has {len(table.header)}. Correct it; with decimal commas, put "
                "semicolons between the cells"
            )
        columns = self._columns(table.header, lines[start])
        return table._replace(values=self._values(table, columns))

    def _header(self, lines: list[Line]) -> tuple[int, list[tuple[str, list[str]]]]:
        """Return the header's position, and the ways to split it that match best."""
        keys, required = (set(map(name_key, n)) for n in (self.names, self.required))
        texts = enumerate(name_key(line.text) for line in lines)
        likely = [k for k, text in texts if all(key in text for key in required)]
        found = []
        for position in likely or range(min(len(lines), _LINES_TO_HEADER)):
            whole = lines[position].text
            for text in dict.fromkeys([whole, uncommented(whole)]):
                for delimiter, header in split_header(text, _DELIMITERS):
                    present = set(map(name_key, header))
                    count = len(required & present), len(keys & present)
                    # A title or a comment may mention the names too.
                    is_plain = text == whole and delimiter != BLANKS
                    found.append((count, is_plain, position, (delimiter, header)))
        most, _, start, (_, header) = max(found, key=lambda item: item[:2])
        if missing := [name for name in self.required if not find_name(name, header)]:
            raise ValueError(
                f"there is no column {missing[0]!r}. The likeliest header is "
                f"{header!r:.300}. Correct the name, or if the letters look wrong set "
                "the option encoding (--encoding in suggest)"
            )
        return start, [split for n, _, k, split in found if (n, k) == (most, start)]

    def _columns(self, header: list[str], line: Line) -> dict[str, int]:
        found = {name: find_column(name, header, line.number) for name in self.names}
        return {name: column for name, column in found.items() if column is not None}

    def _split(self, lines: list[Line], delimiter: str, header: list[str]) -> Table:
        """Return the rows under the first line, without comments and units."""
        table, columns = Table(delimiter, header, {}), self._columns(header, lines[0])
        has_numbers = any(name not in self.categories for name in columns)
        # The header and its row of units. Concatenated files repeat them.
        headers = [trimmed(list(map(name_key, header)))]
        for number, text in lines[1:]:
            cells = split_cells(text, delimiter)
            keys = trimmed(list(map(name_key, cells)))
            used = {n: cells[k] for n, k in columns.items() if any(cells[k : k + 1])}
            has_value = any(self._is_value(*item) for item in used.items())
            # In a spreadsheet, a row may well begin with a name such as "#1".
            is_run = has_value and self.is_strict and delimiter != BLANKS
            is_comment = COMMENT.match(text) and not is_run
            is_separator = SEPARATOR.fullmatch(text) and not has_value
            if is_comment or is_separator or keys in headers or text == lines[0].text:
                continue
            is_first = not table.rows and len(headers) == 1
            if is_first and not has_value and _are_units(used.values(), has_numbers):
                headers.append(keys)
            else:
                table.rows[number] = cells
        return table

    def _is_value(self, name: str, text: str) -> bool:
        if name in self.categories:
            return bool(find_name(text, self.categories[name]))
        return any(parse_cell(_nan_if_failed(text), m) is not None for m in ".,")

    def _values(self, table: Table, columns: Mapping[str, int]) -> dict[int, dict]:
        values: dict[int, dict[str, Any]] = {}
        numeric = []
        for line, cells in table.rows.items():
            self._check_summary(line, cells)
            values[line] = dict.fromkeys(columns)
            for name, column in columns.items():
                cell = Cell(table.cell(line, column), line, name)
                if name in self.categories:
                    values[line][name] = _category(cell, self.categories[name])
                elif self.is_strict and _RANGE.search(cell.text):
                    raise cell.error("could be a range. Write one number, as in 1.5e-3")
                elif cell.text[:1].isalpha() and not self._is_value(name, cell.text):
                    raise cell.error(f'is not a number. Write one, or "{FAILED}"')
                elif cell.text.strip("'"):
                    numeric.append(cell._replace(text=_nan_if_failed(cell.text)))
        # Where cells are separated by semicolons, a point may group thousands.
        may_group = self.is_strict and table.delimiter == ";"
        numbers = read_numbers(numeric, self.decimal, points_may_group=may_group)
        for cell, number in zip(numeric, numbers, strict=True):
            values[cell.line][cell.column] = number
        return values

    def _check_summary(self, line: int, cells: list[str]) -> None:
        for text in filter(is_summary, cells[:2]):
            if not find_name(text, self.words):
                message = f"line {line} looks like a summary, not a run. Delete it"
                if self.is_strict:
                    raise ValueError(message)
                warnings.warn(f"In a table, {message} if it is one.", stacklevel=1)


def _implausibility(table: Table) -> tuple[bool, ...]:
    """Rank the ways to split a table, of which the smallest is the best."""
    is_ragged = any(len(cells) != len(table.header) for cells in table.rows.values())
    return bool(table.lines_of_wrong_width()), table.delimiter == BLANKS, is_ragged


def _join_quoted(text: str, first_line: int) -> list[Line]:
    """Return the lines that are not blank, joined where a quoted cell spans several."""
    lines: list[Line] = []
    is_open = False
    for number, part in enumerate(text.split("\n"), first_line):
        if is_open:
            lines[-1] = Line(lines[-1].number, f"{lines[-1].text}\n{part}")
            is_open = part.count('"') % 2 == 0
        elif part.strip(' \t,;"'):
            lines.append(Line(number, part))
            is_open = part.count('"') % 2 == 1 and bool(_OPEN_QUOTE.search(part))
    if is_open:
        raise ValueError(f"the quote in line {lines[-1].number} is never closed")
    return lines


def _are_units(cells: Collection[str], has_numbers: bool) -> bool:
    """Whether cells are words such as "mm" and "1/s"."""
    if any(re.search(r"^=|\d", _DIGITS_OF_UNITS.sub("", text)) for text in cells):
        return False
    # Where all columns are categorical, a plain word is a misspelt category.
    return any(has_numbers or text[0] in "[(" for text in cells)


def _nan_if_failed(text: str) -> str:
    return "nan" if name_key(text) in (FAILED, "fail") else text


def _category(cell: Cell, categories: Sequence[str]) -> str:
    if len(found := find_name(cell.text, categories)) != 1:
        raise cell.error(
            f"is not one of {list(categories)}. Correct it, or add it to the choices; "
            f"the constraint \"({cell.column} == '{cell.text}') <= 0\" then excludes it"
        )
    return categories[found[0]]
