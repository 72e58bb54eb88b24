"""Fills `{{name}}` in input decks and commands. Nothing in them is ever evaluated."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.programs.errors import did_you_mean

_BRACES = '{{"{{"}}'
_PLACEHOLDER = re.compile(rf"{re.escape(_BRACES)}|\{{\{{([^{{}}\n]*)\}}\}}")
_PARTS = re.compile(r"\s*(.+?)(?:\[(-?\d+)\])?\s*(?::(.*?))?\s*")
_FORMAT = re.compile(r"([<>]?)\+?(0?\d{1,3})?(\.\d{1,2})?([eEfFgGd]?)")
_UNCLOSED = re.compile(r"\{\{\s*[^\W\d][\w.:]*\s*(\}(?!\})|$)", re.MULTILINE)


class Field(NamedTuple):
    """A placeholder: `{{name}}`, `{{name[element]}}` or `{{name:form}}`."""

    name: str
    element: int | None
    form: str
    line: int


@dataclass(frozen=True)
class Template:
    """A text with placeholders. Errors name `where` it is, and a file's line."""

    text: str
    where: str
    is_file: bool = False

    @property
    def fields(self) -> list[Field]:
        """The placeholders, or an error that says which is malformed."""
        if unclosed := _UNCLOSED.search(self.text):
            raise ValueError(
                f"{self.place(self._line(unclosed))} has {unclosed[0]!r}. Close it "
                f"with }}}}, or write {_BRACES} for two plain braces."
            )
        matches = _PLACEHOLDER.finditer(self.text)
        return [self._field(match) for match in matches if match[0] != _BRACES]

    def place(self, line: int) -> str:
        """Say where a line is, for an error."""
        return f"line {line} of {self.where}" if self.is_file else self.where

    def mention(self, field: Field) -> str:
        """Return the start of an error about a placeholder."""
        return f"{self.place(field.line)} has {{{{{field.name}}}}}"

    def filled(self, values: Mapping[str, Any]) -> str:
        """Return the text with values in it. Blanks separate an array's elements."""

        def replacement(match: re.Match[str]) -> str:
            if match[0] == _BRACES:
                return "{{"
            return " ".join(self.written(self._field(match), values))

        return _PLACEHOLDER.sub(replacement, self.text)

    def arguments(self, values: Mapping[str, Any]) -> list[str]:
        """Return one argument of a command, or several for an array by itself."""
        match = _PLACEHOLDER.fullmatch(self.text)
        if match and match[0] != _BRACES:
            return self.written(self._field(match), values)
        return [self.filled(values)]

    def written(self, field: Field, values: Mapping[str, Any]) -> list[str]:
        """Return the text of a placeholder's value, or of each of its elements."""
        start = self.mention(field)
        if field.name not in values:
            raise ValueError(
                f"{start}, which is unknown. {did_you_mean(field.name, values)}"
            )
        value = values[field.name]
        items = [value] if isinstance(value, str) else np.ravel(value).tolist()
        if field.element is not None:
            if not -len(items) <= field.element < len(items):
                raise ValueError(
                    f"{start}, which has no element {field.element}. Use 0 to "
                    f"{len(items) - 1}."
                )
            items = [items[field.element]]
        try:
            return [formatted(item, field.form) for item in items]
        except ValueError as error:
            raise ValueError(f"{start}, but {error}.") from None

    def _field(self, match: re.Match[str]) -> Field:
        line, parts = self._line(match), _PARTS.fullmatch(match[1])
        if parts is None or not _FORMAT.fullmatch(form := (parts[3] or "").strip()):
            raise ValueError(
                f"{self.place(line)} has {match[0]!r}. Write {{{{name}}}}, "
                "{{name:10}} for a width, or a format such as {{name:10.3f}}; or "
                f"{_BRACES} for two plain braces."
            )
        return Field(parts[1], int(parts[2]) if parts[2] else None, form, line)

    def _line(self, match: re.Match[str]) -> int:
        return self.text.count("\n", 0, match.start()) + 1


def literal(text: str) -> str:
    """Escape text, so that a template gives it unchanged."""
    return text.replace("{{", _BRACES)


def formatted(value: str | float, form: str) -> str:
    """Write a value in one of Python's formats, and never wider than that says.

    Args:
        value: A number or text.
        form: A format specification. A width alone holds as many digits as fit.
    """
    side, digits, precision, kind = _FORMAT.findall(form)[0]
    width = int(digits or 0)
    if isinstance(value, str):
        if precision or kind or "+" in form:
            raise ValueError(f"the text {value!r} cannot take the format {form}")
        text = format(value, f"{side}{width or ''}")
    elif kind == "d":
        if precision or value % 1:
            raise ValueError(f"{value} cannot take the format {form}. Use .0f to round")
        text = format(int(value), form)
    elif precision or kind:
        text = format(float(value), form)
    else:
        sign = "+" if "+" in form and value >= 0 else ""
        text = sign + _shortest(value, width - len(sign) if width else 0)
        is_padded = digits.startswith("0")
        text = text.zfill(width) if is_padded else f"{text:{side or '>'}{width or ''}}"
    if width and len(text) > width:
        raise ValueError(
            f"{text} is wider than {width} characters. Widen the field, or give the "
            "width alone"
        )
    return text


def _shortest(value: float, width: int) -> str:
    """Write a number exactly, or as nearly as a width allows.

    A real number keeps its point, without which Fortran would assume decimals.
    """
    if isinstance(value, int):
        return str(value)
    exact = repr(value)
    if "." not in exact:
        exact = exact.replace("e", ".0e")
    if not width or len(exact) <= width:
        return exact
    fitting = [text for text in _notations(value) if len(text) <= width]
    nearest = min(fitting, key=lambda text: abs(float(text) - value), default=exact)
    # A field that keeps no digit at all is an error, not a rounding.
    return nearest if abs(float(nearest) - value) <= abs(value) / 2 else exact


def _notations(value: float) -> Iterator[str]:
    for decimals in range(20):
        plain = f"{value:#.{decimals}f}"
        yield plain
        if decimals:
            yield re.sub(r"^(-?)0\.", r"\1.", plain)
        mantissa, _, exponent = f"{value:#.{decimals}e}".partition("e")
        yield f"{mantissa}e{int(exponent or 0)}"
