"""Parses numbers as solvers and spreadsheets write them, and refuses ambiguous ones."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

# The decimal point of a workbook's numeric cells. It holds under either decimal mark,
# so that these cells say nothing about the mark of the text cells.
STORED_POINT = "\u2024"

# Fortran writes D or Q for E, and drops the letter from a long exponent: 1.5-100.
_EXPONENT = r"[edq][+-]?\d+"
_REAL = rf"(?:\d+\.\d*|\.\d+)(?:{_EXPONENT}|[+-]\d+(?![\d.]))?"
_UNSIGNED = rf"(?:{_REAL}|\d+(?:{_EXPONENT})?|nan|inf(?:inity)?)"
NUMBER = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE | re.ASCII)

# Columns of a fixed width touch where a sign fills the gap: 1.0E+00-2.0E+00.
_TOUCHING = re.compile(rf"[+-]?{_REAL}(?:[+-]{_REAL})+", re.IGNORECASE | re.ASCII)
_REPEATED = re.compile(r"([1-9]\d{0,4})\*(.+)")
_LETTERLESS = re.compile(r"(?<=[\d.])(?=[+-])")
_BLANK_FOR_PLUS = re.compile(r"(?<=[\d.,][ED]) (?=\d\d)")
# As XFOIL writes it: 3.000 e 6.
_SPLIT_EXPONENT = re.compile(r"(?<=[\d.]) ?[eE] +(?=[+-]?\d{1,3}(?![\w.]))")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(( \d{3})+[.,]\d|[\u00a0\u202f]\d{3})")
# After a number, these change its value: 1.2 E-03, 1.2 x 10^3, 1 / 3.
_FACTOR = re.compile(rf"{_EXPONENT}|e[+-]|[x×*·/^]|[x×*·]10\S*|\*\*+", re.IGNORECASE)
_CLOSING = {"[": "]", "(": ")", "{": "}"}
_FULL_WIDTH = {0xFEE0 + code: chr(code) for code in range(33, 127)}
_SET_DECIMAL = "the option decimal (--decimal in suggest)"


class Cell(NamedTuple):
    """The text of a table's cell, with its place for errors."""

    text: str
    line: int
    column: str

    def error(self, predicate: str) -> ValueError:
        """Return an error that says where the cell is, and what is wrong with it."""
        place = f"line {self.line}, column {self.column!r}"
        return ValueError(f"{place}: {self.text!r:.60} {predicate}")


def parse_number(word: str, decimal: str = ".") -> float | None:
    """Return the value of a number without thousands separators, or else None."""
    if decimal == "," and "." in word:
        return None
    word = word.replace(decimal, ".").replace(STORED_POINT, ".").replace("\u2212", "-")
    if not NUMBER.fullmatch(word):
        return None
    return float(_LETTERLESS.sub("e", re.sub("[dq]", "e", word.lower())))


def parse_cell(text: str, decimal: str = ".") -> float | None:
    """Return the value of a cell that is one number, or else None.

    Delimiters mark where a cell ends, so unlike a printed line it may group thousands.
    """
    if not text.isascii():  # NFKC normalisation would turn 10² into 102.
        text = re.sub(r"\d", lambda digit: str(int(digit[0])), text)
        text = text.translate(_FULL_WIDTH)
    text = _BLANK_FOR_PLUS.sub("+", text.lstrip("'"))
    separator = "[" + ("," if decimal == "." else ".") + " \u00a0\u202f'\u2019]"
    thousands = rf"[+\u2212-]?[1-9]\d{{0,2}}({separator}\d{{3}})+(?!\d)"
    if grouped := re.match(thousands, text):
        text = re.sub(separator, "", grouped[0]) + text[grouped.end() :]
    return parse_number(text, decimal)


def read_numbers(
    cells: Sequence[Cell], decimal: str | None, points_may_group: bool = False
) -> list[float]:
    """Return the values of cells that share one decimal mark.

    Args:
        cells: The cells.
        decimal: The mark. By default it is the one under which all are numbers.
        points_may_group: Whether 1.250 is as ambiguous as 1,250 if both marks fit.
    """
    marks = decimal or ".,"
    values = {mark: [parse_cell(cell.text, mark) for cell in cells] for mark in marks}
    mark = min(values, key=lambda mark: values[mark].count(None))
    if None in values[mark]:
        cell = cells[values[mark].index(None)]
        raise cell.error(_why_no_number(cell.text, mark, is_stated=bool(decimal)))
    if not any(None in reading for reading in values.values()):
        for cell, *readings in zip(cells, *values.values(), strict=True):
            is_doubtful = "," in cell.text or ("." in cell.text and points_may_group)
            if is_doubtful and readings[0] != readings[-1]:
                raise cell.error(
                    f"could be {readings[0]:g} or {readings[1]:g}. Set {_SET_DECIMAL} "
                    'to "." or ","'
                )
    return [value for value in values[mark] if value is not None]


def split_words(line: str) -> list[str]:
    """Split at blanks, and between numbers that touch. Fortran's 3*0.0 is three."""
    words = []
    for word in _BLANK_FOR_PLUS.sub("+", line).split():
        if (repeat := _REPEATED.fullmatch(word)) and NUMBER.fullmatch(repeat[2]):
            words += [repeat[2]] * int(repeat[1])
        elif _TOUCHING.fullmatch(word):
            words += NUMBER.findall(word)
        else:
            words.append(word)
    return words


def leading_numbers(text: str, decimal: str = ".") -> list[float]:
    """Return the number, or the list of numbers, with which a text begins.

    Args:
        text: The rest of a printed line. Words may follow the numbers, such as a unit.
        decimal: The decimal mark.
    """
    text = _SPLIT_EXPONENT.sub("e", text.strip())
    if text[:1] in _CLOSING:
        return _bracketed(text, decimal)
    if _GROUPED.match(text):
        raise ValueError(
            f"{text!r:.60} could be one number or several. Print it without gaps "
            "between thousands, or a list in brackets"
        )
    values: list[float] = []
    for word in _split_list(text, decimal):
        value = parse_number(word, decimal)
        if value is None and word.endswith("."):  # The end of a sentence.
            value = parse_number(word[:-1], decimal)
        if value is not None:
            values.append(value)
        elif not values or _FACTOR.fullmatch(word):
            raise _no_number(text if values else word, decimal)
        else:
            break
    if not values:
        raise ValueError("the value is empty")
    return values


def _no_number(word: str, decimal: str) -> ValueError:
    return ValueError(f"{word!r:.60} {_why_no_number(word, decimal)}")


def _why_no_number(word: str, decimal: str, is_stated: bool = True) -> str:
    """Complete a sentence that begins with a word that should have been a number."""
    other = "," if decimal == "." else "."
    if not word:
        return "is empty"
    if "***" in word:
        return "is a number that was too wide for the program's format"
    if word.startswith("="):
        return (
            "is a formula whose result is not in the file. Recalculate it in a "
            "spreadsheet program and save it, or write the number"
        )
    if parse_number(word, other) is not None:
        fix = f'If its mark is "{other}", set {_SET_DECIMAL} to that'
        if not is_stated:
            fix = "Other cells have that mark, so write it the same way"
        return f'is not a number with the decimal mark "{decimal}". {fix}'
    if NUMBER.match(word):
        return (
            "is not a plain number. Have it written as 1234.5 or -1.2e3, or for an "
            "output pick the number out with a regex"
        )
    return "is not a number"


def _split_list(text: str, decimal: str) -> list[str]:
    """Split a list. A comma between digits only separates numbers with points."""
    words = []
    for chunk in text.replace(";", " ").split():
        parts = chunk.strip(",").split(",")
        numbers = [part for part in parts if NUMBER.fullmatch(part)]
        is_list = len(numbers) < 2 or all("." in part for part in numbers)
        words += parts if is_list and decimal == "." else [chunk.strip(",")]
    return split_words(" ".join(words))


def _bracketed(text: str, decimal: str) -> list[float]:
    inside, closed, _ = text[1:].partition(_CLOSING[text[0]])
    if not closed:
        raise ValueError(f"the bracket of {text!r:.60} is never closed")
    words = split_words(re.sub(r"[,;]" if decimal == "." else r";|,\s", " ", inside))
    values = []
    for word in words or [""]:
        if word == "...":
            raise ValueError("the list is shortened with '...'. Print all of it")
        if (value := parse_number(word, decimal)) is None:
            raise _no_number(word, decimal)
        values.append(value)
    return values
