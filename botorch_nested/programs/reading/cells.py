"""Splits the lines of a table into cells, and finds columns by name."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from botorch_nested.programs.reading.numbers import split_words

# Two delimiters are not literal: any whitespace, and bars that may also frame the row.
BLANKS, BARS = " ", "||"
COMMENT = re.compile(r"\s*(#(?!N/A|NUM|DIV|VALUE|REF)|%|!|//)+\s*")
# A blank line, a horizontal rule or a Markdown code fence.
SEPARATOR = re.compile(r"[-=+_|:~`\s,;\"]*|\s*\*+\s*")
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}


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


def find_column(name: str, header: Sequence[str], line: int) -> int | None:
    """Return the position of a column in the header on some line, if it is there."""
    positions = find_name(name, header)
    if len(positions) > 1:
        raise ValueError(
            f"line {line} has two columns named {name!r}. Rename one, or for an output "
            "give the column's number"
        )
    return positions[0] if positions else None
