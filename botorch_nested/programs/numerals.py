"""Reads numbers as solvers print them, and refuses what could be read in two ways."""

from __future__ import annotations

import re

# Fortran writes D or Q for E, and drops the letter from a long exponent: 1.5-100.
_EXPONENT = r"[edq][+-]?\d+"
_REAL = rf"(?:\d+\.\d*|\.\d+)(?:{_EXPONENT}|[+-]\d+(?![\d.]))?"
_UNSIGNED = rf"(?:{_REAL}|\d+(?:{_EXPONENT})?|nan|inf(?:inity)?)"
NUMBER = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE | re.ASCII)

# Columns of a fixed width touch where a sign fills the gap: 1.0E+00-2.0E+00.
_TOUCHING = re.compile(rf"[+-]?{_REAL}(?:[+-]{_REAL})+", re.IGNORECASE | re.ASCII)
_REPEATED = re.compile(r"([1-9]\d{0,4})\*(.+)")
_LETTERLESS = re.compile(r"(?<=[\d.])(?=[+-])")
_BLANK_FOR_PLUS = re.compile(r"(?<=[\d.][ED]) (?=\d\d)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(( \d{3})+[.,]\d|[\u00a0\u202f]\d{3})")
# After a number, these change its value: 1.2 E-03, 1.2 x 10^3, 1 / 3.
_FACTOR = re.compile(rf"{_EXPONENT}|[x×*·/^]|[x×*·]10\S*|\*\*+", re.IGNORECASE)
_CLOSING = {"[": "]", "(": ")", "{": "}"}


def as_number(word: str, decimal: str = ".") -> float | None:
    """Return the number that a word is, if it is one."""
    if decimal == "," and "." in word:
        return None
    word = word.replace(decimal, ".").replace("\u2212", "-")
    if not NUMBER.fullmatch(word):
        return None
    return float(_LETTERLESS.sub("e", re.sub("[dq]", "e", word.lower())))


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

    Words may follow, such as a unit.
    """
    text = text.strip()
    if text[:1] in _CLOSING:
        return _bracketed(text, decimal)
    if _GROUPED.match(text):
        raise ValueError(
            f"{text!r:.60} could be one number or several. Print it without gaps "
            "between thousands, or a list in brackets"
        )
    values: list[float] = []
    for word in _listed(text, decimal):
        value = as_number(word, decimal)
        if value is None and word.endswith("."):  # The end of a sentence.
            value = as_number(word[:-1], decimal)
        if value is not None:
            values.append(value)
        elif not values or _FACTOR.fullmatch(word):
            raise ValueError(why_no_number(word if not values else text, decimal))
        else:
            break
    if not values:
        raise ValueError("the value is empty")
    return values


def why_no_number(word: str, decimal: str) -> str:
    """Say what is wrong with a word that should have been a number."""
    if not word:
        return "the value is empty"
    if "***" in word:
        return f"{word!r:.60} is a number that was too wide for the program's format"
    other = "," if decimal == "." else "."
    if as_number(word, other) is not None:
        return (
            f"{word!r:.60} is no number with the decimal mark '{decimal}'. If its "
            f"mark is '{other}', set decimal = \"{other}\""
        )
    if NUMBER.match(word):
        return (
            f"{word!r:.60} is not a plain number. Have it written as 1234.5 or -1.2e3, "
            "or pick the number out with a regex"
        )
    return f"{word!r:.60} is not a number"


def _listed(text: str, decimal: str) -> list[str]:
    """Split a list. A comma between digits parts only numbers that have points."""
    words = []
    for chunk in text.replace(";", " ").split():
        parts = chunk.strip(",").split(",")
        numbers = [part for part in parts if NUMBER.fullmatch(part)]
        is_list = len(numbers) < 2 or all("." in part for part in numbers)
        words += parts if is_list and decimal == "." else [chunk.strip(",")]
    return split_words(" ".join(words))


def _bracketed(text: str, decimal: str) -> list[float]:
    inside, closed, rest = text[1:].partition(_CLOSING[text[0]])
    if not closed:
        raise ValueError(f"the bracket of {text!r:.60} is never closed")
    words = split_words(re.sub(r"[,;]" if decimal == "." else r";|,\s", " ", inside))
    values = []
    for word in words or [""]:
        if word == "...":
            raise ValueError("the list is shortened with '...'. Print all of it")
        if (value := as_number(word, decimal)) is None:
            raise ValueError(why_no_number(word, decimal))
        values.append(value)
    return values
