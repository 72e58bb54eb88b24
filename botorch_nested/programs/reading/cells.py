"""Splits a table's lines into cells, finds its columns, and tells rows from text."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from botorch_nested.programs.reading.numbers import NUMBER, parse_cell, split_words

# Two delimiters are not literal: any whitespace, and bars that may also frame the row.
BLANKS, BARS = " ", "||"
COMMENT = re.compile(r"\s*(#(?!N/A|NUM|DIV|VALUE|REF)|%|!|//)+\s*")
# A blank line, a horizontal rule or a Markdown code fence.
SEPARATOR = re.compile(r"[-=+_|:~`\s,;\"]*|\s*\*+\s*")
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}
MARK_IT = "Mark where the table lies with after and before"
PAGE = re.compile(r"\bpage(?: no)?[ .:]*\d+(?: of \d+|/\d+)?\W*$", re.IGNORECASE)
_FURNITURE = re.compile(rf"{PAGE.pattern}|\bSUBCASE \d+ *$", re.IGNORECASE)
_STATISTIC = re.compile(r"(total|sum|mean|avg|rms|std|m(ax|in)(imum)?|at|node|value)\b")
_SPOILT = re.compile(r"n/?a|null|none|#\w.*|\?|.* \d+\.\d+", re.IGNORECASE)
_WARNING = re.compile(r"[^\d,;]{0,24}\bwarn(ing)?\b(:)?|\W*(note|info)\b", re.I)
# Meant as a number, readable or not: 1.2.3, ****, and accountants' (0.5) or 0.5-.
_DIGITS = re.compile(r"[+-]?\d([\d.,'\u00a0\u202f]*\d)?|\*{3,}|\(?\d+[.,]\d+[)-]")
_VECTOR = re.compile(rf"\(+((?:{NUMBER.pattern},? +)+{NUMBER.pattern})\)+", re.I)
_SAMPLE = 1000


class Line(NamedTuple):
    """A line of text, with its number in the file."""

    number: int
    text: str


def split_cells(text: str, delimiter: str) -> list[str]:
    """Return the stripped cells of a line, of which there is at least one."""
    if delimiter == BLANKS:
        return split_words(text) or [""]
    text = text.strip().strip("|") if delimiter == BARS else text
    try:
        cells = next(csv.reader([text], delimiter=delimiter[0], skipinitialspace=True))
    except csv.Error:  # A line too long to be a row.
        cells = []
    return [cell.strip() for cell in cells] or [""]


def split_header(
    text: str, delimiters: Sequence[str]
) -> Iterator[tuple[str, list[str]]]:
    """Yield each way to split a header, as the rows' delimiter and the names."""
    for delimiter in delimiters:
        if delimiter == BLANKS:  # Wide gaps may separate names of several words.
            yield BLANKS, re.split(r"\s{2,}|\t", text.strip())
        yield delimiter, split_cells(text, delimiter)


def uncommented(text: str) -> str:
    """Return a line without its comment mark, since a header may have one."""
    return text[mark.end() :] if (mark := COMMENT.match(text)) else text


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    return cells[: max((k for k, cell in enumerate(cells, 1) if cell), default=0)]


def is_summary(cell: str) -> bool:
    """Whether a cell marks its row as a total or an average."""
    return name_key(cell).rstrip(":") in _SUMMARIES


def name_key(name: str) -> str:
    """Normalise a name, so that its case, spacing and quotes do not matter."""
    text = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    return " ".join(text.replace('""', '"').strip("\"' ").split())


def find_name(name: str, among: Sequence[str]) -> list[int]:
    """Return the positions of a name: the exact matches, or else the normalised."""
    exact = [k for k, other in enumerate(among) if other == name]
    return exact or [k for k, o in enumerate(among) if name_key(o) == name_key(name)]


def find_column(name: str | int, header: Sequence[str], line: int) -> int | None:
    """Return the position of a column in the header on some line, if it is there."""
    if isinstance(name, int):
        return name - 1 if name <= len(header) else None
    positions = find_name(name, header)
    if len(positions) > 1:
        raise ValueError(
            f"line {line} has two columns named {name!r}. Rename one, or for an output "
            "give the column's number"
        )
    return positions[0] if positions else None


class Layout(NamedTuple):
    """How to split the rows from line `start` on, and the wanted cells' positions."""

    start: int
    delimiter: str
    width: int
    columns: list[int]
    is_numbered: bool  # Whether its rows begin with a number.
    spans: Sequence[tuple[int, int]] = ()  # Of the names, in fixed-width columns.

    def fits(self, cells: list[str]) -> bool:
        """Whether there is a cell for each column."""
        return len(trimmed(cells)) <= self.width <= len(cells)

    def is_row(self, text: str, must_fit: bool) -> bool:
        """Whether a line is a row, and not a page's header or "CPU time 12"."""
        fits = self.fits(cells := self.cells(text))
        if (must_fit and not fits) or _FURNITURE.search(text):
            return False
        is_prose = self.is_numbered and self.delimiter == BLANKS and cells[0].isalpha()
        has_number = fits and is_numeric(cells[self.columns[0]])
        return (has_number and not is_prose) or is_row(text, self.delimiter)

    def is_summary(self, cells: list[str]) -> bool:
        """Whether a row is a total, or among numbered rows any statistic; no title."""
        words = sum(map(str.isalpha, cells)) if self.delimiter == BLANKS else 0
        is_named = self.is_numbered and _STATISTIC.match(cells[0].lower())
        is_statistic = is_named and words < 3 and any(map(is_numeric, cells))
        is_total = (is_summary(cells[0]) and words < 4) or "*TOTALS*" in cells
        return is_total or bool(is_statistic)

    def wrong_width(self, line: Line) -> str:
        """Say that a row has too few or too many cells."""
        count = len(trimmed(split_row(line.text, self.delimiter)))
        return (
            f"line {line.number} has {count} cell(s) where the table has {self.width}. "
            f'{MARK_IT}; for decimal commas, set decimal = ","'
        )

    def cells(self, text: str) -> list[str]:
        """Split a row. A short one has blanks, if each word is under one name."""
        cells = split_row(text, self.delimiter)
        if self.spans and len(cells) < self.width and "\t" not in text:
            under = [
                [k for k, (a, b) in enumerate(self.spans) if a < end and start < b]
                for start, end in (word.span() for word in re.finditer(r"\S+", text))
            ]
            words = {k[0]: c for k, c in zip(under, cells, strict=False) if len(k) == 1}
            if len(words) == len(under) == len(cells) and 0 in words:
                return [words.get(k, "") for k in range(self.width)]
        return cells


def by_name(
    line: Line, below: list[Line], keys: Sequence[str | int], delimiters: list[str]
) -> Layout | str:
    """Return the layout under a header, or else any reason why it does not fit."""
    name = next(key for key in keys if isinstance(key, str))
    error, sparse = "", None
    for delimiter, header in _headers(line.text, delimiters):
        if find_column(name, header, line.number) is None:
            continue
        if (row := _first_row(below, delimiter, name_key(name))) is None:
            continue
        found = [find_column(key, header, line.number) for key in keys]
        if None in found:
            error = error or f"line {line.number} has no {keys[found.index(None)]!r}"
            continue
        cells, columns = split_row(row.text, delimiter), [k or 0 for k in found]
        width, is_numbered = len(header), is_numeric(cells[0])
        layout = Layout(row.number, delimiter, width, columns, is_numbered)
        # If the header is wrapped over two lines, a short row is the rest of a row.
        counts = [len(other.text.split()) for other in below]
        is_wrapped = row != below[0] and len(cells) > counts[0] == counts[-1]
        names = re.match("".join(f"(?>.*?({re.escape(n)}))" for n in header), line.text)
        if names and delimiter == BLANKS and "  " in line.text and not is_wrapped:
            layout = layout._replace(spans=names.regs[1:])
        if layout.fits(cells):
            return layout
        sparse = sparse or (layout if layout.fits(layout.cells(row.text)) else None)
        error = error or layout.wrong_width(row)
    return sparse or error


def by_number(line: Line, keys: Sequence[Any], delimiter: str) -> Layout | str:
    """Return the layout of the table that a line begins, if it is a row."""
    if not is_row(line.text, delimiter) or _FURNITURE.search(line.text):
        return ""
    if (width := len(cells := trimmed(split_row(line.text, delimiter)))) < max(keys):
        raise ValueError(
            f"line {line.number} has only {width} column(s). {MARK_IT}, if that line "
            "is no part of it"
        )
    columns = [key - 1 for key in keys]
    return Layout(line.number, delimiter, width, columns, is_numeric(cells[0]))


def delimiters(text: str, decimal: str | None, name: str) -> list[str]:
    """Return those to try on a header; without a name, that with the most numbers."""
    marks = [";", "\t", BARS, ",", BLANKS]
    if decimal == "," and not re.search(r'"[+-]?[\d.]+,\d', text):
        marks.remove(",")
    if name:
        return marks
    lines = text.split("\n")
    lines[_SAMPLE:] = lines[_SAMPLE :: len(lines) // _SAMPLE + 1]

    def count(delimiter: str) -> int:
        rows = [line for line in lines if is_row(line, delimiter)]
        cells = [cell for row in rows for cell in split_row(row, delimiter)]
        # Decimal commas between blanks would look like grouped numbers between commas.
        return sum(is_numeric(c) and (delimiter != "," or " " not in c) for c in cells)

    return [max(marks, key=count)]


def no_header(text: str, name: str) -> str:
    """Say that no table was found, and which header there is instead."""
    lines = text.split("\n")[:_SAMPLE]
    for above, line in pairwise(n for n in lines if not SEPARATOR.fullmatch(n)):
        if name and any(is_row(line, mark) for mark in delimiters("", None, name)):
            return (
                f"there is no column {name!r}. The first numbers stand under "
                f"{above.strip()!r:.200}. Correct the name, or give the column's number"
            )
    return "there is no row of numbers"


def split_row(text: str, delimiter: str) -> list[str]:
    """Return a row's cells. Between blanks, each component of a vector is one."""
    if delimiter == BLANKS and "(" in text:
        text = _VECTOR.sub(lambda vector: f" {vector[1].replace(',', '')} ", text)
    return split_cells(text, delimiter)


def is_row(text: str, delimiter: str) -> bool:
    """Whether a line is mostly numbers, however well they are written."""
    if COMMENT.match(text) or "=" in text:
        return False
    cells = [cell for cell in split_row(text, delimiter) if cell]
    # A line such as 100 200 that lacks the delimiter is not one grouped number.
    numeric = [is_numeric(c) and (len(cells) > 1 or " " not in c) for c in cells]
    if any(numeric):  # Beside a number, "n/a" is a bad cell and not a unit.
        numeric = [is_numeric(c) or bool(_SPOILT.fullmatch(c)) for c in cells]
    if delimiter != BLANKS:
        return any(numeric) and (numeric[0] or 2 * sum(numeric) >= len(cells))
    # Between blanks, a remark such as "step 2" must not pass for a row with a name.
    return any(numeric) and 2 * sum(numeric) + numeric[0] > len(cells)


def is_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number."""
    if _DIGITS.fullmatch(cell) or NUMBER.fullmatch(cell):
        return True
    return not cell.isalpha() and any(parse_cell(cell, m) is not None for m in ".,")


def is_remark(text: str) -> bool:
    """Whether a line is a comment or a warning, and not a row whose name is one."""
    if (match := _WARNING.match(text)) is None or match[2] or COMMENT.match(text):
        return bool(match or COMMENT.match(text))
    return not (is_row(text, BLANKS) or re.match(r'"? *[,;|\t]', text[match.end() :]))


def _headers(line: str, delimiters: list[str]) -> Iterator[tuple[str, list[str]]]:
    for text in dict.fromkeys([uncommented(line), line]):
        present = [mark for mark in delimiters if mark == BLANKS or mark[0] in text]
        for delimiter, header in split_header(text, present):
            yield delimiter, trimmed(header)
    # Names may be quoted, or grouped in parentheses; Tecplot's follow "VARIABLES =".
    text = re.sub(r"^\s*(\w+\s*=|\(labels)", "", uncommented(line))
    words = re.findall(r""""[^"]*"|'[^']*'|[^\s,()]+""", text)
    yield BLANKS, [word.strip("\"'") for word in words]


def _first_row(below: list[Line], delimiter: str, key: str) -> Line | None:
    """Return the first row, since units and remarks may stand above it."""
    for line in below:
        if is_row(line.text, delimiter):
            return line
        if key in map(name_key, split_cells(line.text, delimiter)):
            break
    return None
